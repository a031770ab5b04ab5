"""Reserve that a unit holds while it is off, against arithmetic and a central MILP."""

import pytest
from support import column, in_process, seeds
from support.unit_audit import audit_units
from support.unit_markets import matches_a_milp, unit_market

from protocol.errors import InputError


def standing_by(rules=None, *, spinning=False, **peaker):
    """The base plant is full, so only the peaker can hold the 30 of reserve."""
    fields = {"min_power": 10, "max_power": 50, "cost_linear": 60, "cost_fixed": 100}
    fields |= {"reserves": {"stand": {"cost": 2}}, "commitment": rules or {}}
    agents = [
        {"name": "town", "kind": "load", "demand": 100},
        {"name": "base", "kind": "generator", "max_power": 100, "cost_linear": 20},
        {"name": "peaker", "kind": "generator"} | fields | peaker,
    ]
    reserve = {"name": "stand", "requirement": 30, "shortage_cost": 9, "spinning": spinning}
    return {"market": {"periods": 3, "gap": 1e-5}, "reserves": [reserve], "agents": agents}


@pytest.mark.parametrize("mode", ["plan", "greedy", "two-settlement"])
@pytest.mark.parametrize(
    ("market", "held"),
    [
        (standing_by(), [30, 30, 30]),
        (standing_by(spinning=True), [0, 0, 0]),
        (standing_by({"startup_power": 20}), [20, 20, 20]),
        (standing_by({"min_down_hours": 3, "initial_hours": 1}), [0, 0, 30]),
        (standing_by({"min_down_hours": 1}, initial_power=10), [0, 30, 30]),
        (standing_by(max_power=[50, 0, 25]), [30, 0, 25]),
    ],
)
def test_a_unit_that_is_free_to_start_holds_it_while_off(market, held, mode):
    found = in_process.results(in_process.scenario(market, mode=mode))
    assert column("commitment", "on") == [0, 0, 0]
    assert column("reserves", "amount", agent="peaker") == pytest.approx(held, abs=1e-3)
    cost = 300 * 20 + 2 * sum(held) + 9 * (90 - sum(held))
    assert found["welfare"] == pytest.approx(-cost, rel=1e-5)
    audit_units(market)


@pytest.mark.parametrize("seed", seeds(quick=1, slow=10, campaign=200))
def test_a_small_market_matches_a_milp(seed):
    markets = (unit_market(100 * seed + k) for k in range(100))
    market = next(each for each in markets if each.get("reserves"))
    market["reserves"][0]["spinning"] = False
    matches_a_milp(market)


def test_it_is_refused_downward_and_noted_without_units():
    market = standing_by(commitment=None)
    assert "so spinning has no effect" in in_process.scenario(market).notes[0]
    market["reserves"][0]["direction"] = "down"
    with pytest.raises(InputError, match="'stand': spinning: is false, but a unit that is off"):
        in_process.scenario(market)
