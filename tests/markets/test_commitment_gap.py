"""Small markets prove their gap, and the relaxation that does it never passes a MILP's optimum."""

import tomllib
from contextlib import suppress

import pytest
from support import FAULTS, in_process, seeds
from support.unit_markets import converter_market, lumpy_market, unit_market

from gridbid.central import planner
from iso_server.commitment import patterns, search
from iso_server.commitment.column_generation import Goal
from iso_server.commitment.rounds import TenderOverError


def proves_its_gap(market):
    best = planner.optimum(in_process.scenario(market, gap=1e-5)).welfare
    outcome, welfare = in_process.clear(in_process.scenario(market))
    assert outcome.commitment.gap <= 0.01
    assert 1.01 * best <= welfare <= best * (1 - 2e-5)
    assert best <= -outcome.commitment.bound * (1 - 2e-5)
    return welfare


def test_four_units_with_two_reserves():
    market = tomllib.loads((FAULTS / "units/small-commitment-gap-stalls/market.toml").read_text())
    assert proves_its_gap(market) == pytest.approx(-383_980, rel=1e-5)


@pytest.mark.parametrize("seed", seeds(quick=0, slow=4, campaign=100))
def test_a_few_large_units_with_reserves_or_a_cap(seed):
    proves_its_gap(lumpy_market(seed))


def every_kind_of_market(seed):
    if seed % 5 == 3:
        return converter_market(seed, on_off=seed % 2)
    market = unit_market(seed)
    for reserve in market.get("reserves", [])[2:]:
        reserve["spinning"] = False
    if seed % 5 == 4:
        backstop = {"name": "backstop", "kind": "generator", "max_power": float("inf")}
        place = {"bus": 0} if "network" in market else {}
        dearest = 20 * market["agents"][0]["cost_linear"]
        market["agents"].append(backstop | place | {"cost_linear": dearest})
    return market


@pytest.mark.parametrize("seed", seeds(quick=2, slow=20, campaign=400))
def test_the_bound_with_patterns_is_never_above_the_optimum(seed, monkeypatch):
    """A run reports no bound past its best schedule, which would hide a wrong one."""
    market, bounds, run = every_kind_of_market(seed), [], search.Search.run

    def run_and_bound(self, hull):
        with suppress(TenderOverError):
            run(self, hull)
        if self.best:
            self._rounds.most = 10_000
            tight, duals = patterns.tightened(self._rounds, self._relaxation, hull.duals)
            goal = Goal(1e-7, self.best.cost + 0.01 * tight.size(self.best.cost), rounds=300)
            for told in (tight.free, self.best.on):
                bounds.append(tight.solve(told, duals, goal).bound * tight.constraints.money)
            bounds.append(self.best.cost * tight.constraints.money)

    monkeypatch.setattr(search.Search, "run", run_and_bound)
    best = planner.optimum(in_process.scenario(market, gap=1e-6), 60)
    outcome, _ = next(in_process.auctions(in_process.scenario(market, gap=1e-3)))
    assert outcome.status == {"optimal": "cleared"}.get(best.status, best.status)
    if best.welfare is not None:
        free, held, cost = bounds[-3:]
        slack = 1e-5 * max(abs(best.welfare), 1e-2 * in_process.turnover(outcome))
        assert free <= -best.welfare + slack
        assert held <= cost + slack
