"""Plants and loads that share a process and a bus bid as one, with the same result."""

from pathlib import Path

import numpy as np
import pytest
from support import column, in_process, quick_first, run, seeds, summary, until, write
from support.pooled_markets import pooled_market

import gridbid
from agent_client.bidding import pools
from agent_client.ledger import Checkpoint
from gridbid.central import planner
from gridbid.runs import in_process as sessions
from gridbid.runs.launcher import pack
from iso_server import session
from iso_server.transport import pools as iso_pools
from protocol.journal import Journal


@pytest.fixture
def pooled(monkeypatch):
    """How many agents have had their power from a pool's award."""
    counts, fault = [], iso_pools.Pooling.fault

    def counted(self, *arguments):
        counts.append(len(self.agents) - len(self.leaders))
        return fault(self, *arguments)

    monkeypatch.setattr(iso_pools.Pooling, "fault", counted)
    return counts


def staircase(demand, **market):
    """Ten plants of 10 each, at costs of 10, 20 and so on."""
    plants = [
        {"name": f"p{k}", "kind": "generator", "max_power": 10, "cost_linear": 10 * k}
        for k in range(1, 11)
    ]
    load = {"name": "load", "kind": "load", "demand": demand}
    return {"market": {"periods": len(demand), **market}, "agents": [load, *plants]}


def test_a_merit_order_on_paper(pooled):
    found = in_process.results(in_process.scenario(staircase([25, 30, 99])))
    assert pooled == [9]
    assert column("prices", "price") == pytest.approx([30, 30, 100], rel=1e-5)
    assert column("dispatch", "power", agent="p3") == pytest.approx([5, 10, 10], abs=1e-3)
    assert found["welfare"] == pytest.approx(-(450 + 600 + 5400), rel=1e-5)
    assert found["price_not_unique"]["periods"] == [1]


def test_equal_offers_share_pro_rata(pooled):
    market = staircase([22])
    market["agents"][3] |= {"cost_linear": 20, "max_power": 30}
    in_process.results(in_process.scenario(market))
    assert column("dispatch", "power")[1:5] == pytest.approx([10, 3, 9, 0], abs=1e-3)
    assert pooled


def test_a_shortage_is_proved(pooled):
    outcome, _ = next(in_process.auctions(in_process.scenario(staircase([50, 130]))))
    assert (outcome.status, bool(pooled)) == ("infeasible", True)
    assert outcome.surplus == pytest.approx([0, -30], abs=1e-4)
    assert outcome.power.reshape(11, 2)[1:, 1] == pytest.approx(10)


def test_a_huge_limit_in_a_pool_costs_no_accuracy(pooled):
    market = staircase([25, 95])
    market["agents"][10]["max_power"] = 5e4
    market["agents"].append({"name": "x", "kind": "generator", "max_power": 1e12})
    market["agents"][-1]["cost_linear"] = 900
    found = in_process.results(in_process.scenario(market))
    assert pooled == [9]
    assert found["welfare"] == pytest.approx(-(450 + 5000), rel=1e-5)
    assert found["certificate"]["regret"] <= 1e-5 * found["turnover"]


@pytest.mark.parametrize("seed", seeds(quick=4, slow=24, campaign=300))
def test_a_seeded_market_matches_the_central_solve(pooled, seed):
    built = in_process.scenario(pooled_market(seed, uncertain=seed % 4 == 3))
    found = in_process.results(built)
    assert found["status"] == "cleared"
    assert min(pooled) >= 14
    assert abs(planner.check(built, found)["gap"]) <= 1e-5
    # Where every price is zero, so is the turnover.
    assert found["certificate"]["regret"] <= 1e-5 * found["turnover"] + 1e-12


def without_ties(market):
    """With rising costs, only one dispatch is optimal."""
    for agent in market["agents"]:
        if agent["kind"] == "generator":
            agent["cost_quadratic"] = 0.3
        elif agent["kind"] == "renewable":
            agent["cost_linear"] = -20 - int(agent["name"].split()[1]) / 10
    return market


@pytest.mark.parametrize(
    "mode", quick_first(2, ["plan", "lookahead", "greedy", "policy", "policy-lookahead"])
)
def test_each_agents_statement_is_as_without_pools(monkeypatch, pooled, mode):
    market = without_ties(pooled_market(6, uncertain=mode != "plan"))
    market["agents"] = [agent for agent in market["agents"] if agent["kind"] != "battery"]
    if mode == "lookahead":
        for agent in market["agents"]:
            if agent["kind"] == "load":
                actual = [1.1 * value for value in agent["demand"]]
                agent["demand"] = {"forecast": agent["demand"], "actual": actual}
    built = in_process.scenario(market, mode=mode, tolerance=1e-8)
    in_process.results(built, "pools")
    assert pooled
    monkeypatch.setattr(pools, "LEAST_MEMBERS", 10**6)
    pooled.clear()
    in_process.results(built, "apart")
    assert not pooled
    for key in ("energy", "payment", "utility", "surplus", "emissions", "emissions_payment"):
        expected = column("settlement", key, "apart")
        assert column("settlement", key, "pools") == pytest.approx(expected, rel=1e-4, abs=1e-2)
    shed = [gridbid.Result(folder).settlement.shed.fillna(0) for folder in ("pools", "apart")]
    assert shed[0].tolist() == pytest.approx(shed[1].tolist(), abs=1e-3)


def test_windows_are_cut_from_curves_that_are_made_ahead(monkeypatch, pooled):
    monkeypatch.setattr(pools, "PERIODS_AHEAD", 5)
    demand = np.arange(3.5, 100, 7).tolist()
    market = staircase(demand, mode="lookahead", lookahead=3, paths=2)
    market["agents"][1]["cost_linear"] = [200] * 6 + [10] * 8  # At first it is the dearest.
    in_process.results(in_process.scenario(market))
    prices = [10 * (value // 10 + 1 + (k < 6)) for k, value in enumerate(demand)]
    assert column("prices", "price") == pytest.approx(prices * 2, rel=1e-4)
    assert pooled


def test_a_run_begun_without_pools_goes_on_without(monkeypatch, pooled):
    built = in_process.scenario(pooled_market(4, network=False), mode="lookahead", lookahead=2)
    with Journal(None) as iso, Journal(None) as ledger:
        hosts = [(*pack(built, 1), ledger)]
        with monkeypatch.context() as earlier:
            earlier.setattr(session, "_allows_pools", lambda *_: False)
            auctions = sessions.session(built, iso, hosts).auctions()
            assert next(auctions).cleared & next(auctions).cleared
        assert sessions.session(built, iso, hosts).run().status == "cleared"
        assert not pooled
        assert not ledger.require(Checkpoint, 0).pooled


def test_the_result_does_not_depend_on_the_processes():
    write(without_ties(pooled_market(1)))
    found = [run("market.toml", "--processes", count, out=str(count)) for count in (0, 2, 12)]
    for each, count in zip(found[1:], ("2", "12"), strict=True):
        assert each["welfare"] == pytest.approx(found[0]["welfare"], abs=1e-6 * each["turnover"])
        prices = column("prices", "price", "0")
        assert column("prices", "price", count) == pytest.approx(prices, rel=1e-4)


@pytest.mark.slow
def test_a_killed_run_resumes_with_the_same_tables(start):
    market = staircase(np.random.default_rng(0).uniform(20, 90, 400).tolist(), mode="lookahead")
    store = {"max_power": 9, "capacity": 30, "initial_energy": 9, "charge_efficiency": 0.9}
    market["agents"].append({"name": "store", "kind": "battery", **store})
    run(write(market), "--processes", 1, out="whole")
    running = start("run", "market.toml", "--out", "out", "--no-report", "--processes", 1)
    log = Path("out/journal/iso.sqlite-wal")
    until(lambda: log.exists() and log.stat().st_size > 300_000, 100)
    running.kill()
    assert summary()["status"] == "interrupted"
    run("market.toml", "--resume")
    assert Path("out/dispatch.csv").read_text() == Path("whole/dispatch.csv").read_text()
