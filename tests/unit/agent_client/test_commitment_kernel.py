"""A unit's dynamic programme, against a MILP of the same unit."""

from dataclasses import replace

import numpy as np
import pytest
from support import in_process, seeds
from support.product_markets import offers
from support.random_markets import maybe
from support.unit_markets import cost_of_schedule, unit

from agent_client.model.scenario_tree import ScenarioTree
from agent_client.solvers.commitment_solver import CommitmentSolver
from agent_client.solvers.unit_rules import Overrides, UnitRules
from gridbid.central.milp import maximise_whole
from protocol import slots
from protocol.blocks import FREE


def random_case(rng):
    periods = int(rng.integers(1, 20))
    clock = {"periods": periods}
    table = unit(rng, clock, 100.0, 20.0)
    if maybe(rng, 0.3):
        clock["period_minutes"] = rng.choice([30.0, 60, 120], periods).tolist()
        clock["weights"] = rng.uniform(0.5, 3, periods).tolist()
    if maybe(rng, 0.3):  # Limits that move, and outages.
        table["max_power"] = (rng.uniform(100, 130, periods) * (rng.random(periods) > 0.1)).tolist()
        table["max_power"][0] = 100.0
        table["min_power"] = (table["min_power"] * rng.uniform(0.7, 1, periods)).tolist()
    for key in ("startup_min_power", "shutdown_min_power"):
        if maybe(rng, 0.2):
            table["commitment"][key] = rng.uniform(20, 70)
    reserves = [
        {"name": f"r{k}", "direction": way, "requirement": 0, "duration_minutes": 10}
        for k, way in enumerate(["up", "down", "up"][: rng.integers(0, 4)])
    ]
    table["reserves"] = offers(rng, reserves, 100.0, 20.0)
    for reserve in reserves[::2]:
        reserve["spinning"] = maybe(rng, 0.5)
    for key in ("startup_power", "shutdown_power"):
        if maybe(rng, 0.15):
            table["commitment"][key] = "min_power"
    if maybe(rng, 0.3):  # Trips and derates.
        cut = np.where(rng.random(periods) < 0.25, rng.random(periods), 1)
        table["max_power"] = {
            "forecast": table["max_power"],
            "actual": (cut * table["max_power"]).tolist(),
        }
    return in_process.scenario({"market": clock, "reserves": reserves, "agents": [table]})


# With the last, HiGHS's presolve cuts off the optimum.
@pytest.mark.parametrize("seed", [*seeds(quick=12, slow=150, campaign=3000), 391])
def test_a_schedule_is_feasible_and_as_profitable_as_a_milp_finds(seed):
    rng = np.random.default_rng([seed, 15])
    built = random_case(rng)
    market, (plant,) = built.market, built.agents
    tree = ScenarioTree.of(slots.chain(market, 0, market.periods, 0), market)
    tree = replace(tree, trips=seed % 4 < 2)
    products = built.products.traded(capped=False) or []
    prices = 30 + np.cumsum(rng.normal(0, 15, len(tree))) + rng.normal(0, 20, len(tree))
    others = np.maximum(rng.normal(5, 15, (len(products), len(tree))), 0)
    told = np.where(rng.random(len(tree)) < 0.15 * (seed % 2), rng.integers(0, 2, len(tree)), FREE)

    solver = CommitmentSolver(UnitRules([plant], tree, None), products)
    if tree.trips and solver.rules.unsteady:
        solver.rules.override(0, Overrides.UNFORESEEN)
    (unable,) = solver.respond(prices[None], others, told[None].astype(np.uint8))

    model = plant.model(tree, products)
    profit = tree.probability @ model.utility + (tree.weight * prices) @ model.power
    for product, paid in zip(products, others, strict=True):
        profit += (tree.weight * paid) @ model.reserves.get(product.name, 0 * paid)
    limits = [*model.constraints, model.on >= (told == 1), model.on <= (told != 0)]
    best = maximise_whole(
        profit, limits, [model.on], 1e-8, 60, None if unable else solver.profits()[0]
    )
    assert unable == (best.status == "infeasible")
    if unable:
        return
    assert solver.profits()[0] == pytest.approx(best.welfare, rel=1e-6, abs=1e-2)
    pinned = [(model.power, solver.supply[0, :, 0])]
    for k, product in enumerate(products, 1):
        if product.name in model.reserves:
            pinned.append((model.reserves[product.name], solver.supply[0, :, k]))
    cost = cost_of_schedule(model, tree, solver.on[0], *pinned)
    assert solver.costs.sum() == pytest.approx(cost, rel=1e-6, abs=1e-2)
