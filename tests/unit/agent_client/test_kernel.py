"""The kernel against each device's cvxpy model."""

import cvxpy as cp
import numpy as np
import pytest
from support import quick_first, seeds
from support.heat_pumps import heat_pump
from support.random_markets import KINDS, clock, device

from agent_client import devices
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import Context
from agent_client.solvers.kernel_solver import KernelSolver
from protocol import slots
from protocol.market import Market

EXACT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def build(fields, public):
    market = Market.model_validate(public)
    built = devices.KINDS[fields["kind"]].model_validate(fields, context=Context(market))
    return built, ScenarioTree.of(slots.tree(market, 0, market.periods, 0), market)


def respond(built, tree, base, rise):
    solver = KernelSolver([built.problem(tree)], tree.parent, tree.weight)
    power = solver.respond(base[None], rise[None])[0].copy()
    costs, breaches = solver.audit()
    assert breaches.max() < 1e-9
    return power, -tree.weight @ costs[0], solver.states()[0]


def compare(built, tree, base, rise):
    power, utility, _ = respond(built, tree, base, rise)
    model = built.model(tree)
    own = tree.probability @ model.utility
    bill = (tree.weight * base) @ model.power
    bill += (tree.weight * rise / 2) @ cp.square(model.power)
    best = cp.Problem(cp.Maximize(own - bill), model.constraints).solve(**EXACT)
    earned = utility - tree.weight @ (base * power + rise * power**2 / 2)
    assert earned == pytest.approx(best, rel=1e-7, abs=1e-6)
    if rise.all():
        assert power == pytest.approx(model.power.value, abs=2e-3)
    # The kernel's plan must also be feasible, and worth what the kernel says, in cvxpy's model.
    close = [cp.abs(model.power - power) <= 1e-9]
    worth = cp.Problem(cp.Maximize(own), model.constraints + close).solve(solver=cp.CLARABEL)
    assert worth == pytest.approx(utility, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("shape", ["chain", "tree"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", quick_first(12, range(30)))
def test_agrees_with_cvxpy(kind, shape, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    public = clock(rng, uncertain=shape == "tree")
    if seed % 10 == 1:
        public["periods"] = 1
    fields = device(rng, public, kind, 0.0 if seed % 10 == 0 else rng.uniform(1, 10), 10.0)
    if kind == "generator" and seed % 3 == 0:
        fields.setdefault("max_power", 20.0)
    built, tree = build(fields, public)
    price = rng.normal(rng.choice([-10, 0, 10]), 10, len(tree))
    if seed % 2:
        price = price.round(-1)  # Ties, and prices of exactly zero.
    # Every third seed has no proximal term, as under the subgradient method.
    rise = 10 ** rng.uniform(-1, 2, len(tree)) * (seed % 3 > 0)
    compare(built, tree, -price - rise * rng.uniform(-5, 5, len(tree)), rise)


BATTERY = {"name": "b", "kind": "battery", "max_power": 10, "capacity": 20, "initial_energy": 20}


@pytest.mark.parametrize("minutes", [15, 30, 60, 120])
@pytest.mark.parametrize("efficiency", [1, 1 - 1e-12, 0.9, 0.5])
@pytest.mark.parametrize("rise", [0.0, 0.5])
def test_full_battery_at_negative_prices(minutes, efficiency, rise):
    fields = BATTERY | {"charge_efficiency": efficiency, "wear_cost": 0.5}
    built, tree = build(fields, {"periods": 5, "step_minutes": minutes})
    compare(built, tree, np.array([30.0, 5, -20, 0, 40]), np.full(5, rise))


def test_a_full_lossy_battery_burns_energy_when_paid_to():
    # Charging c and discharging d = c / 2 leaves it full, and c + d = 10.
    built, tree = build(BATTERY | {"charge_efficiency": 0.5}, {"periods": 1})
    power, _, energy = respond(built, tree, np.array([1.0]), np.zeros(1))
    assert power == pytest.approx([-10 / 3])
    assert energy == pytest.approx([20])


def test_a_final_energy_that_is_only_just_reachable():
    fields = BATTERY | {"max_power": 0.1, "initial_energy": 0, "final_energy": 0.3}
    built, tree = build(fields, {"periods": 3})
    power, _, _ = respond(built, tree, np.array([-5.0, -9, -1]), np.ones(3))
    assert power == pytest.approx([-0.1] * 3)


@pytest.mark.parametrize(("retention", "periods"), [(3, 96), (0.9, 8760), (1, 2000)])
def test_long_or_unstable_rooms_hold_their_temperature_on_free_power(retention, periods):
    holding = (retention - 1) * 22 + 5
    room = {"name": "r", "kind": "thermal_load", "heat_gain": 5, "cooling": 1, "max_power": 60}
    room |= {"comfort": [20, 24], "initial_temperature": 22, "retention": retention}
    built, tree = build(room, {"periods": periods})
    power, _, _ = respond(built, tree, np.zeros(periods), np.zeros(periods))
    assert power == pytest.approx(np.full(periods, -holding), abs=1e-9)


def test_huge_limits_cost_no_precision():
    plant = {"name": "g", "kind": "generator", "min_power": -1e12, "max_power": 1e12}
    plant |= {"cost_quadratic": 0.5, "ramp_up": 1, "initial_power": 0}
    built, tree = build(plant, {"periods": 3})
    power, _, _ = respond(built, tree, np.array([-0.1, -0.3, -9]), np.zeros(3))
    assert power == pytest.approx([1, 2, 3], abs=1e-12)
    power, _, _ = respond(built, tree, np.array([-0.1, -0.3, -1.7]), np.zeros(3))
    assert power == pytest.approx([0.1, 0.5, 1.5], abs=1e-12)


@pytest.mark.parametrize("kind", ["battery", "ev", "deferrable_load", "thermal_load", "heat pump"])
@pytest.mark.parametrize("seed", seeds(quick=6, slow=40, campaign=1000))
def test_a_warm_start_gives_the_dynamic_programmes_response(kind, seed):
    rng = np.random.default_rng([seed, 16])
    public = clock(rng, uncertain=False) | {"periods": int(rng.integers(2, 25))}
    if kind == "heat pump":
        fields = heat_pump(rng, public, soft=True) | {"violation_cost": rng.uniform(1, 20)}
    else:
        fields = device(rng, public, kind, rng.uniform(1, 10), 10.0)
    built, tree = build(fields, public)
    warm, cold = (KernelSolver([built.problem(tree)], tree.parent, tree.weight) for _ in range(2))
    price, rise = (
        rng.normal(rng.choice([-3, 10]), 10, len(tree)),
        10 ** rng.uniform(-1, 2, len(tree)),
    )
    for _ in range(40):
        price += rng.normal(0, 10 ** rng.uniform(-4, 0.5), len(tree))
        cold.solution[:] = 1  # Both controls at once, which no warm start takes.
        expected = cold.respond(-price[None], rise[None])
        assert warm.respond(-price[None], rise[None]) == pytest.approx(expected, abs=1e-8)
        assert warm.audit()[0].sum() == pytest.approx(cold.audit()[0].sum(), rel=1e-8, abs=1e-7)
        assert warm.audit()[1].max() < 1e-9


@pytest.mark.parametrize("shape", ["chain", "tree"])
@pytest.mark.parametrize("seed", seeds(quick=4, slow=20, campaign=300))
def test_a_heat_pump_agrees_with_cvxpy(shape, seed):
    rng = np.random.default_rng([seed, 17])
    public = clock(rng, uncertain=shape == "tree")
    built, tree = build(heat_pump(rng, public), public)
    rise = 10 ** rng.uniform(-2, 0, len(tree)) * (seed % 3 > 0)
    compare(built, tree, -rng.normal(0.2, 0.3, len(tree)) + rise, rise)
