"""Every pair of a mode, a pricing rule and features either clears or is refused by name.

To cover a new feature, add it to FEATURES in support/feature_markets.py.
"""

from itertools import combinations
from pathlib import Path
from zlib import crc32

import pytest
from support import campaign_size, column, in_process, rows, write
from support.feature_markets import FEATURES, PERIODS, market_with

import gridbid
from gridbid.central import planner
from gridbid.report import write_report
from gridbid.results import offers_table
from gridbid.results.folder import ResultFolder
from gridbid.results.sites import retail_power
from gridbid.results.summary import Summary
from iso_server.stages import MODES
from protocol.errors import InputError

# A refusal must hold one of a feature's words, or the name of the mode that cannot serve it.
WORDS = {
    **dict.fromkeys(("units", "convex-hull", "outages", "outage uplift"), "commitment"),
    **dict.fromkeys(("non-spinning", "on/off converter", "forced outages"), "commitment"),
    "ac": "power_flow",
    "ignored limits": "enforce_limits",
    "cap": "cap",
    "on/off devices": "on/off devices",
    "private chain": "uncertainty",
    "energy limit": "max_energy",
    "unequal periods": "period_minutes",
    "probe": "probe",
    "owners": "price_impact",
    "observed price": "observed_price",
    "pay-as-bid": "pay-as-bid",
    "strategies": "strategy",
    **dict.fromkeys(("aggregators", "aggregator limits"), "aggregator"),
}
NAMES, PAIRS = list(MODES), list(combinations(FEATURES, 2))


def closed_loop_adds_up(found, out, features):
    """These have no central solve."""
    paths, cut = found.get("paths", {"count": 1})["count"], "price limits" in features
    if "controller" in features:
        power = column("dispatch", "power", out, agent="pump")
        assert cut or set(power) <= {0, -6}
        paid_nodally = not {"zonal", "flow-based"} & set(features)
        if paid_nodally and not (cut or found["controllers"]["unsettled_auctions"]):
            prices = [float(r["price"]) for r in rows("prices", out) if r["bus"] in ("a", "main")]
            assert all(
                abs(p - 52) < 0.02 or u == -6 * (p < 52) for u, p in zip(power, prices, strict=True)
            )
    if "feedback" in features:
        assert column("metered", "imbalance", out) == pytest.approx([-0.25] * PERIODS * paths)
        (paid,) = column("settlement", "imbalance_payment", out, agent="farmhouse")
        if "weights" not in features:
            assert sum(column("metered", "payment", out)) == pytest.approx(paid * paths)


def clears_or_is_refused(mode, *features):
    """Returns whether it cleared."""
    try:
        built = in_process.scenario(market_with(mode, *features))
    except InputError as error:
        words = [mode, *(WORDS[each] for each in features if each in WORDS)]
        refusal = str(error)
    else:
        found = in_process.results(built, out := Path(mode))
        assert found["status"] == "cleared"
        if "controller" in features or "feedback" in features:
            closed_loop_adds_up(found, out, features)
        else:
            made, taken = offers_table.read(out, built), retail_power(out, built, Summary(**found))
            checked = planner.check(built, found, made=made, taken=taken)
            assert checked["agrees"]
        if "on/off devices" in features:
            assert set(column("on_off", "power", out, agent="hall")) <= {0, -5}
        if "surplus" in found:
            assert sum(found["surplus"].values()) == pytest.approx(found["welfare"])
        ResultFolder(out).write_summary(Summary(**found | {"notes": []}))
        write_report(out)
        return True
    assert any(word in refusal for word in words), refusal
    return False


@pytest.mark.parametrize(
    ("mode", "feature"),
    [
        pytest.param(mode, feature, marks=[pytest.mark.slow] * (feature != "convex-hull"))
        for mode in NAMES
        for feature in FEATURES
    ],
)
def test_each_feature_in_each_mode(mode, feature):
    clears_or_is_refused(mode, feature)


@pytest.mark.slow
@pytest.mark.parametrize("feature", [*FEATURES][:: campaign_size(slow=4, campaign=1)])
def test_market_power_beside_each_feature(feature):
    """In the first mode that takes both. The kept run must show the profit that is claimed."""
    first = crc32(feature.encode()) % len(NAMES)
    for mode in NAMES[first:] + NAMES[:first]:
        market = market_with(mode, feature)
        plant = next(agent for agent in market["agents"] if agent["kind"] == "generator")
        owner = plant.setdefault("owner", "firm")
        try:
            table = gridbid.market_power(write(market), owners=[owner], trials=3, out=mode)
        except InputError as error:
            refusal = str(error)
        else:
            groups = rows("groups", f"{mode}/runs/run-3")
            (kept,) = (float(row["surplus"]) for row in groups if row["name"] == owner)
            contracted = any("contracted" in each for each in market.get("owners", ()))
            assert contracted or table.best_profit[0] == pytest.approx(kept, abs=0.1)
            assert table.gain[0] >= 0
            return
        assert mode in refusal or WORDS.get(feature, feature) in refusal, refusal


@pytest.mark.slow
@pytest.mark.parametrize("feature", [*FEATURES][:: campaign_size(slow=6, campaign=1)])
def test_flexibility_beside_each_feature(feature):
    """A job that the window's price drives out must be done in the periods around it."""
    mode = "policy" if "chain" in feature else "plan"
    market = market_with(mode, feature)
    job = {"name": "job", "kind": "deferrable_load", "max_power": 2, "start": 0, "end": 4}
    market["agents"].append(job | {"energy": 5} | ({"bus": "a"} if "network" in market else {}))
    try:
        table = gridbid.flexibility(write(market), "1-2", prices=[-900, 900], processes=0)
    except InputError as error:
        refusal = str(error)
    else:
        own = table[table.name == "job"]
        assert (own.baseline - own.reduction).tolist() == pytest.approx([2, 0], abs=1e-3)
        if feature != "weights":
            rebound = own.rebound_before + own.rebound_after
            assert rebound.tolist() == pytest.approx(own.energy.tolist(), abs=1e-3)
        return
    assert mode in refusal or WORDS.get(feature, feature) in refusal, refusal


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS[:: campaign_size(slow=3, campaign=1)], ids=" + ".join)
def test_each_pair_of_features(pair):
    """CI takes a third of the pairs, each in one mode. The campaign takes all, in every mode."""
    first, wanted = crc32(repr(pair).encode()) % len(NAMES), campaign_size(slow=1, campaign=99)
    for mode in NAMES[first:] + NAMES[:first]:
        if not (wanted := wanted - clears_or_is_refused(mode, *pair)):
            break


@pytest.mark.parametrize("feature", ["sites", "retail"])
def test_the_check_gives_each_site_the_offers_that_its_strategy_made(feature):
    assert clears_or_is_refused("two-settlement", feature, "strategies")
