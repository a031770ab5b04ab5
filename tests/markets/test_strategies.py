"""Strategies: their offers reach the auction, their profits are true, their faults are named."""

import doctest
import json
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from support import column, in_process, quick_first, rows, seeds, until
from support.feature_markets import agent, market_with
from support.pooled_markets import pooled_market
from support.strategies import FILE, pivotal

import gridbid
from gridbid.runs import in_process as sessions
from gridbid.runs.launcher import pack
from iso_server.records import Outcome
from protocol.journal import Journal

RESTLESS = f"{FILE}:Restless"


def prices(market, **settings):
    return gridbid.run(market, processes=0, **settings).prices.price.tolist()


def giving(offers):
    class Fixed(gridbid.Strategy):
        def offers(self, auction):
            return offers

    return Fixed


class BySchedule(gridbid.Strategy):
    markups: list[float]

    def offers(self, auction):
        own = {"markup": np.array(self.markups)[auction.periods], "cost_factor": 1.2}
        plants = (name for name, each in auction.agents.items() if each.kind != "load")
        return {name: own | {"withhold": 0.1} for name in plants}


@pytest.mark.parametrize(
    ("mode", "features"),
    quick_first(
        2,
        [
            ("lookahead", ("storage",)),
            ("two-settlement", ("units", "reserves")),
            ("greedy", ("fleet", "network", "pay-as-bid")),
            ("policy-lookahead", ("public chain", "converter")),
        ],
    ),
)
def test_a_strategy_sends_just_what_the_same_offers_in_a_scenario_would(
    mode, features, monkeypatch
):
    stated, played = (market_with(mode, *features) for _ in range(2))
    markups = [3.0, 11.0, 7.0, 7.0]
    for document in (stated, played):
        document["market"] |= {"tail": 0} if "lookahead" in mode else {}
        if mode == "two-settlement":  # A unit looks beyond its window, at the last step's offer.
            document["market"]["lookahead"] = 4
        for each in document["agents"][1:]:
            each["owner"] = "east" if each["kind"] in ("generator", "battery", "fleet") else "west"
    for each in (each for each in stated["agents"] if each.get("owner") == "east"):
        each["offer"] = {"markup": markups, "cost_factor": 1.2, "withhold": 0.1}
    played["owners"] = [
        {"name": "east", "strategy": BySchedule, "parameters": {"markups": markups}}
    ]
    assert in_process.traffic(played, monkeypatch) == in_process.traffic(stated, monkeypatch)


class Repricing(gridbid.Strategy):
    def offers(self, auction):
        own = {"markup": 3.0 * auction.periods, "cost_factor": 1.2}
        return dict.fromkeys(auction.agents, own)


@pytest.mark.parametrize("seed", seeds(quick=1, slow=4, campaign=60))
def test_a_pool_reprices_its_members_as_the_same_offers_in_a_scenario_would(seed):
    stated, played = (pooled_market(seed) for _ in range(2))
    for document in (stated, played):
        document["market"] |= {"mode": "lookahead", "lookahead": 2, "tail": 0}
        plants = [each for each in document["agents"] if each["kind"] == "generator"]
        for each in plants[::2]:
            each |= {"owner": "east", "offer": {"cost_factor": 2}}
    markups = [3.0 * period for period in range(stated["market"]["periods"])]
    for each in (each for each in stated["agents"] if "owner" in each):
        each["offer"] = {"markup": markups, "cost_factor": 1.2}
    played["owners"] = [{"name": "east", "strategy": Repricing}]
    found, expected = (
        in_process.results(in_process.scenario(document), Path(name))
        for name, document in (("played", played), ("stated", stated))
    )
    for key in ("offered_welfare", "price_mean"):
        assert found[key] == pytest.approx(expected[key], rel=1e-4)


def test_offers_change_in_a_pool_and_fields_that_are_left_out_keep_the_scenarios():
    class Rising(gridbid.Strategy):
        def offers(self, auction):
            period = auction.periods[0]
            return {name: {"markup": 2 * period} for name in auction.agents} if period != 2 else {}

    market = gridbid.Scenario(4, mode="greedy", owners=[{"name": "east", "strategy": Rising}])
    market.add("town", "load", demand=15)
    for k in range(16):
        own = {"owner": "east", "offer": {"markup": 1, "cost_factor": 2}} if k < 8 else {}
        market.add(f"plant {k}", "generator", max_power=10, cost_linear=10 + 20 * k, **own)
    found = gridbid.run(market, processes=0, out="out")
    assert found.prices.price.tolist() == pytest.approx([60, 62, 61, 66], abs=1e-3)
    assert found.welfare == pytest.approx(-4 * (10 * 10 + 5 * 30), rel=1e-5)
    assert found.summary["offered_welfare"] == pytest.approx(2 * found.welfare - 15 * 9, rel=1e-5)
    made = [(row["period"], row["field"], row["value"]) for row in rows("offers")[::8]]
    assert made == [("0", "markup", "0.0"), ("1", "markup", "2.0"), ("3", "markup", "6.0")]


@pytest.mark.parametrize(
    ("mode", "features"),
    quick_first(
        2,
        [
            ("two-settlement", ("units", "forecasts", "carbon price", "paths")),
            ("greedy", ("pools", "pay-as-bid", "price limits")),
            ("two-settlement", ("outages", "reserves", "support")),
            ("two-settlement", ("flow-based", "storage")),
            ("lookahead", ("zonal", "paths")),
            ("lookahead", ("convex-hull", "storage", "varying carbon price", "paths")),
            ("policy-lookahead", ("private chain", "converter", "fleet", "custom", "network")),
        ],
    ),
)
def test_profits_add_up_to_the_settlements_surplus(mode, features):
    document = market_with(mode, *features)
    for each in document["agents"][1:]:
        each["owner"] = "east"
    document["owners"] = [{"name": "east", "strategy": RESTLESS, "parameters": {"log": "heard"}}]
    found = in_process.results(in_process.scenario(document))
    heard = [json.loads(line) for line in Path("heard").read_text().splitlines()]
    paths = document["market"].get("paths", 1)
    assert found["status"] == "cleared"
    assert len(heard) == paths * (4 + (mode == "two-settlement"))
    assert [*heard[0]] == [each["name"] for each in document["agents"][1:]]
    for row in rows("settlement")[1:]:
        earned = sum(profits[row["agent"]] for profits in heard) / paths
        assert earned == pytest.approx(float(row["surplus"]) - float(row.get("levy", 0)), abs=1e-6)


def test_what_a_strategy_is_shown():
    class Watching(gridbid.Strategy):
        def offers(self, auction):
            agents = {
                name: [own.kind, own.offer_fields, *(x if x is None else x.tolist() for x in pair)]
                for name, own in auction.agents.items()
                for pair in [(own.available, own.cost)]
            }
            self.note(auction.stage, auction.periods.tolist(), auction.hour_of_day, agents)
            steps = len(auction.periods)
            return (
                {"gas": {"markup": [4, 8]}} if auction.stage == "day-ahead" and steps == 2 else {}
            )

        def learn(self, award):
            self.note(award.prices["gas"].tolist(), award.power["gas"].tolist(), award.profits)

        def note(self, *values):
            with Path("seen").open("a") as file:
                print(json.dumps(values), file=file)

    owners = [{"name": "east", "strategy": Watching}]
    clock = {"step_minutes": 30, "start": "2024-05-01T06:30:00", "lookahead": 2}
    market = gridbid.Scenario(4, mode="two-settlement", owners=owners, **clock)
    market.add("town", "load", demand=50)
    market.add("gas", "generator", max_power=99, cost_curve=[[0, 0], [99, 2970]], owner="east")
    wind = {"forecast": [10, 20, 5, 5], "actual": [12, 1, 2, 3]}
    market.add("wind", "renewable", available=wind, owner="east")
    gridbid.run(market, processes=0, out="out")
    seen = [json.loads(line) for line in Path("seen").read_text().splitlines()]
    fields = ["cost_factor", "markup", "withhold"]
    own = {"gas": ["generator", fields, [99, 99], [30, 30]]}
    own["wind"] = ["renewable", fields, [15, 5], [0, 0]]
    assert seen[0] == ["day-ahead", [0, 2], 6.5, own]
    assert [*seen[1][0], *seen[1][1]] == pytest.approx([34, 38, 35, 45], abs=1e-3)
    own["wind"][2] = [12, 20]  # Only the present period's actual is known.
    assert seen[2] == ["real-time", [0, 1], 6.5, own]
    expected = {"gas": (35 * 34 + 3 * 30 - 38 * 30) / 2, "wind": (15 * 34 - 3 * 30) / 2}
    assert seen[3][2] == pytest.approx(expected, abs=1e-2)
    assert column("day_ahead_offers", "value") == [4, 4, 8, 8]


@pytest.mark.parametrize(("features", "auctions"), [((), 10), (("flow-based",), 18)])
def test_an_auction_that_is_held_again_is_not_learned_twice(features, auctions):
    """The agents write each auction down, and then the ISO fails before it commits it."""
    document = market_with("two-settlement", "storage", "paths", *features, "strategies")
    built = in_process.scenario(document)
    undisturbed = [outcome.prices.tolist() for outcome, _ in in_process.auctions(built)]
    with Journal(None) as iso, Journal(None) as ledger:
        session = sessions.session(built, iso, [(*pack(built, 1), ledger)])
        hold = session._hold
        session._hold = lambda *given, **more: hold(*given, **more) and hold(*given, **more)
        session.run()
        again = [iso.require(Outcome, step).prices.tolist() for step in range(iso.count(Outcome))]
    assert again == undisturbed
    assert len({str(each) for each in again}) == auctions


@pytest.mark.slow
def test_the_central_check_takes_the_offers_that_were_made():
    market = pivotal(3, strategy=RESTLESS)
    market.add("town 2", "load", demand=15)
    central = gridbid.run(market, processes=0, paths=2, check=True).summary["central"]
    assert central["offered"]
    assert central["gap"] == pytest.approx(0, abs=1e-5)  # Its periods are independent.


def test_the_fixed_markup_and_the_one_that_follows_scarcity():
    fixed = pivotal(1, strategy="markup", parameters={"markup": 7})
    runs = gridbid.sweep(fixed, {"owner.east.parameters.markup": ["100%", 20]}, processes=0)
    assert runs.price_mean.tolist() == pytest.approx([62, 75], abs=1e-3)
    market = pivotal(4, strategy="scarcity", parameters={"max_markup": 20, "learning_rate": 1})
    market.agent("town")["demand"] = [40, 75, 90, 10]
    assert prices(market) == pytest.approx([55, 55, 65, 71], abs=1e-3)


@pytest.mark.parametrize("seed", seeds(quick=1, slow=2, campaign=5))
def test_the_learner_finds_the_offer_just_under_the_backstop(seed):
    parameters = {"max_markup": 48, "levels": 13, "half_life": 2}
    found = prices(pivotal(40, strategy="q-learning", parameters=parameters), seed=seed)
    assert sorted(found[:13]) == pytest.approx([*range(55, 84, 4), *[85] * 5], abs=1e-3)
    assert found[-5:] == pytest.approx([83] * 5, abs=1e-3)


@pytest.mark.slow
def test_the_learner_tells_situations_apart_and_judges_a_day_ahead_by_the_whole_day():
    parameters = {"max_markup": 40, "levels": 3, "half_life": 0.01, "parts_of_day": 2}
    market = pivotal(10, strategy="q-learning", parameters=parameters)
    market.market["step_minutes"] = 720
    market.agent("backstop")["cost_linear"] = [85, 100] * 5
    assert prices(market)[-4:] == pytest.approx([75, 95] * 2, abs=1e-3)
    market.agent("backstop")["cost_linear"] = [90, 100] * 5  # 2 * 20 is less than 40 + 0.
    market.agent("town")["demand"] = [10, 80] * 5
    gridbid.run(market, processes=0, mode="two-settlement", out="out")
    assert column("offers", "value")[-4:] == column("day_ahead_offers", "value")[-4:] == [40] * 4


def test_a_class_an_instance_and_a_dataclass_take_parameters():
    @dataclass
    class Plain(gridbid.Strategy):
        markup: float = 1.0
        step: float = 1.0

        def offers(self, auction):
            self.markup += self.step
            return {"gas": {"markup": self.markup}}

    for strategy, expected in ((Plain, [58, 60]), (instance := Plain(5), [62, 64])):
        market = pivotal(2, strategy=strategy, parameters={"step": 2})
        assert prices(market) == pytest.approx(expected, abs=1e-3)
    assert instance == Plain(5)
    with pytest.raises(gridbid.InputError, match="to be saved, its strategy must be"):
        market.save("market.toml")


def test_the_example_in_the_docstring():
    (example,) = doctest.DocTestFinder(recurse=False).find(gridbid.Strategy)
    assert doctest.DocTestRunner().run(example) == (0, 6)


def test_a_class_from_python_is_blamed_at_its_line():
    class Wrong(gridbid.Strategy):
        def offers(self, auction):
            return auction.agents["backstop"]

    line = Wrong.offers.__code__.co_firstlineno + 1
    with pytest.raises(gridbid.InputError, match=f"test_strategies.py, line {line}: KeyError"):
        prices(pivotal(1, strategy=Wrong))


FAULTY = """import threading
import gridbid

class Faulty(gridbid.Strategy):
    def offers(self, auction):
        if auction.periods[0] == 2:
            {offers}
        return {{}}

    def learn(self, award):
        if award.periods[0] == 2:
            {learn}
"""


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ({"offers": "1 / 0"}, "own.py, line 7: ZeroDivisionError"),
        ({"learn": "raise SystemExit(1)"}, "own.py, line 12: SystemExit"),
        ({"offers": "while True: pass"}, "own.py, line 7: was still running after 1 s"),
        ({"offers": "return None"}, "own.py, line 5: offers returned None"),
        ({"learn": "self.lock = threading.Lock()"}, "own.py: its attributes cannot be saved"),
    ],
)
def test_a_fault_is_named_and_what_was_committed_is_kept(code, words):
    Path("own.py").write_text(FAULTY.format(**{"offers": "pass", "learn": "pass"} | code))
    hangs, before = "while" in str(code), set(threading.enumerate())
    market = pivotal(4, strategy="own.py:Faulty", strategy_seconds=1 if hangs else 60)
    with pytest.raises(gridbid.InputError, match="owner 'east': strategy: .*" + words):
        gridbid.run(market, processes=0, out="out")
    assert column("prices", "price") == pytest.approx([55, 55], abs=1e-3)
    if hangs:  # The loop has been stopped.
        own = [thread.ident for thread in set(threading.enumerate()) - before]
        until(lambda: all("own.py" not in repr(sys._current_frames().get(ident)) for ident in own))


@pytest.mark.parametrize(
    ("offers", "words"),
    [
        ({"backstop": {"markup": 1}}, "named 'backstop', which it does not own"),
        ({"gas": 5}, "gave 5 for 'gas'"),
        ({"gas": {"price": 5}}, "a price that is not a field"),
        ({"gas": {"markup": "5"}}, "is '5'; give a number"),
        ({"gas": {"markup": True}}, "is True; give a number"),
        ({"gas": {"markup": np.nan}}, "is nan"),
        ({"gas": {"markup": [1, 2, 3]}}, r"shape \(3,\); give a number, or 2 of them"),
        ({"gas": {"cost_factor": -1}}, "is -1; it must be from 0"),
        ({"gas": {"cost_factor": [1, 2]}}, "cannot vary beside cost_curve"),
        ({"gas": {"withhold": 0.5}}, "faster than ramp_down"),
        ({"store": {"markup": -1}}, "charge and discharge at once"),
        ({"town": {"markup": 1}}, "does not apply to the kind 'load'"),
    ],
)
def test_nonsense_is_refused(offers, words):
    market = pivotal(2, strategy=giving(offers))
    market.agent("gas").update(ramp_down=10, cost_curve=[[0, 0], [100, 50]])
    market.agent("town")["owner"] = "east"
    market.add("store", "battery", max_power=1, capacity=1, initial_energy=0, owner="east")
    with pytest.raises(
        gridbid.InputError, match=r"test_strategies.py, line \d+: offers .*" + words
    ):
        prices(market, mode="lookahead")


@pytest.mark.parametrize(
    ("owner", "words"),
    [
        ({"strategy": "q-lerning"}, "did you mean 'q-learning'"),
        ({"strategy": "q-learning"}, "parameters: max_markup: is missing"),
        ({"strategy": "markup", "parameters": {"markup": 1, "cap": 2}}, "cap: is not a known key"),
        ({"strategy": RESTLESS, "parameters": {"log": 1}}, "parameters: log: is 1; give text"),
        ({"strategy": RESTLESS, "price_impact": 1}, "is given beside price_impact"),
        ({"strategy": f"{FILE}:Absent"}, "defines no class 'Absent'"),
        ({"strategy": f"{FILE}:Path"}, "must derive from gridbid.Strategy"),
        ({"strategy": 5}, "is 5; give a name"),
        ({"parameters": {"markup": 1}}, "is given without a strategy"),
    ],
)
def test_a_wrong_table_is_refused(owner, words):
    with pytest.raises(gridbid.InputError, match="owner 'east': .*" + words):
        prices(pivotal(1, **owner))


@pytest.mark.parametrize("mode", ["plan", "policy", "free-storage"])
def test_modes_with_one_auction_refuse_it(mode):
    with pytest.raises(gridbid.InputError, match=f"strategy: needs an auction .* {mode} mode"):
        in_process.scenario(market_with(mode, "strategies"))


def test_an_owner_with_nothing_to_mark_up_is_refused():
    document = market_with("greedy", "strategies")
    agent(document, "town")["owner"] = agent(document, "coal").pop("owner")
    with pytest.raises(gridbid.InputError, match="none of the owner's agents takes a markup"):
        in_process.scenario(document)
