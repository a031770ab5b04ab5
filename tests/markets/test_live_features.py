"""Each feature of test_feature_pairs.py beside a wall clock, over real sockets.

Auctions get so few rounds that they close on their best one, however fast the machine is.
"""

import numpy as np
import pytest
from support import campaign_size, cli, feeders, grid_audit, pair, rows, run, write
from support.feature_markets import FEATURES, market_with
from support.pilot import LIMITS, assert_settled_once, by_agent, live

CLOCK = {"clock_speed": 3600 / 0.4, "reply_seconds": 0.25, "price_cap": 900, "price_floor": -90}
REFUSED = {
    **dict.fromkeys(("units", "convex-hull", "outages", "forced outages"), "on/off units"),
    **dict.fromkeys(("outage uplift", "non-spinning", "on/off converter"), "on/off units"),
    **{name: name for name in ("reserves", "zonal", "flow-based", "pay-as-bid", "paths", "probe")},
    **{name: name for name in ("cap", "weights")},
    **dict.fromkeys(("aggregators", "aggregator limits"), "aggregator"),
    "on/off devices": "on/off devices",
    "energy limit": "max_energy",
    "unequal periods": "period_minutes",
}
SAMPLE = ["losses", "ac", "contingencies", "converter", "fleet", "owners"]
OTHERS = [name for name in FEATURES if name not in (*REFUSED, *SAMPLE)]


def on_the_clock(mode, feature):
    market = market_with(mode, feature)
    return market | {"market": CLOCK | market["market"]}


@pytest.mark.slow
@pytest.mark.parametrize("feature", SAMPLE + OTHERS[: campaign_size(slow=0, campaign=None)])
def test_the_best_round_is_balanced_and_can_be_run(feature):
    mode = "policy-lookahead" if "chain" in feature else "lookahead"
    market = on_the_clock(mode, feature)
    found = run(write(market), "--max-rounds", 7, "--processes", 2, "--report")
    assert found["live"]["periods"] == 4
    assert found["live"]["best_round"]
    assert not found["live"]["unbalanced"]
    if feature == "ac":
        feeders.assert_physical(market)
    elif feature == "ignored limits":
        worst, _ = grid_audit.audit(market)
        assert max(worst["balance"], worst["flows"]) < 1e-5 < worst["limits"]
    elif "network" in market:
        grid_audit.assert_physical(market)
    else:
        assert_settled_once()
    if "surplus" in found:
        assert sum(found["surplus"].values()) == pytest.approx(found["welfare"])
    coal = np.array([*by_agent()["coal"].values()])
    assert 0 <= coal.min() <= coal.max() <= 60 + 1e-6
    if all(row["late"] == "0" and row["result"] != "kept plans" for row in rows("gates")):
        assert not [note for note in found["notes"] if "nearest that it can run" in note]


@pytest.mark.parametrize("feature", REFUSED)
def test_a_feature_is_refused_by_name(feature):
    source = write(on_the_clock("lookahead", feature))
    assert REFUSED[feature] in cli("split", source, "--out", "apart", code=2)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"mode": "plan"}, "plan mode does not"),
        ({"mode": "two-settlement"}, "two-settlement mode does not"),
        ({"method": "subgradient"}, "subgradient"),
        ({"price_floor": None}, "add price_cap and price_floor"),
        ({"clock_speed": 1e6}, "lower it"),
        ({"clock_speed": 0}, "clock_speed"),
        ({"auction_seconds": 2}, "longer than a period"),
        ({"reply_seconds": 0.9}, "reply_seconds"),
        ({"clock_speed": None, "endless": True}, "add clock_speed"),
        ({"clock_speed": None, "gate_seconds": 0}, "add clock_speed"),
    ],
)
def test_bad_settings_are_explained(fields, words):
    source = write(live(3, 1, *pair()["agents"], **fields))
    assert words in cli("split", source, "--out", "apart", code=2)


def test_what_gridbid_run_cannot_hold():
    agents = pair()["agents"]
    assert "one process" in cli("run", write(live(3, 1, *agents)), "--processes", 0, code=2)
    assert "gridbid iso" in cli("run", write(live(3, 1, *agents, endless=True)), code=2)
    past = pair(mode="greedy", clock_speed=1, start="2020-01-01T00:00:00", **LIMITS)
    assert "keeps the real date" in cli("run", write(past), code=2)
