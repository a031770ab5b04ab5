"""Best responses with reserves, emissions, series and energy limits, against the cvxpy models."""

import cvxpy as cp
import numpy as np
import pytest
from support import random_markets, seeds, varying_devices
from support.product_markets import offers
from support.random_markets import clock, maybe

from agent_client import devices
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import Context
from agent_client.solvers.kernel_subproblem import KernelSubproblem
from gridbid.central.solver import maximise
from protocol import slots
from protocol.market import Market
from protocol.products import Product

RESERVES = [
    Product(name="spin", kind="up", hours=0.5),
    Product(name="fast", kind="up", hours=0.1),
    Product(name="back", kind="down", hours=2.0),
]


def draw_prices(rng, linear, quadratic, *, quantities_only):
    quadratic[:] = 0 if quantities_only else 10 ** rng.uniform(-1, 1, quadratic.shape)
    prices = rng.normal(rng.choice([-5, 0, 10]), 10, linear.shape)
    linear[:] = -(prices.round(-1) if maybe(rng, 0.3) else prices)


def compare(rng, public, fields, *, quantities_only):
    """Its responses to several prices in turn are worth what the best in cvxpy is."""
    market = Market.model_validate(public)
    table = {"name": "device", **fields}
    device = devices.KINDS[fields["kind"]].model_validate(table, context=Context(market, RESERVES))
    tree = ScenarioTree.of(slots.tree(market, 0, market.periods, 0), market)
    subproblem = KernelSubproblem([device], tree, None, RESERVES)
    model, weight = device.model(tree, RESERVES), tree.weight
    linear, quadratic = subproblem.inputs()
    for _ in range(3):
        draw_prices(rng, linear, quadratic, quantities_only=quantities_only)
        for column in subproblem.reserves.values():
            draw_prices(rng, column.linear, column.quadratic, quantities_only=quantities_only)
        if column := subproblem.emissions:
            column.linear[:] = -rng.uniform(0, 10) * column.unit
        traded = [(linear, quadratic, subproblem.respond(linear, quadratic), model.power)]
        for reserve, held in subproblem.reserves.items():
            amount = model.reserves[reserve.name]
            traded.append((held.linear, held.quadratic, held.quantity, amount))
        if column:
            amount = model.emissions / -column.unit[0]
            traded.append((column.linear, column.quadratic, column.quantity, amount))
        earned = subproblem.review(len(tree)).utility[0] @ weight
        best = tree.probability @ model.utility
        for b, r, found, amount in traded:
            earned -= (b * found + r * found**2 / 2)[0] @ weight
            best -= (weight * b[0]) @ amount
            if r.any():
                best -= (weight * r[0] / 2) @ cp.square(amount)
        optimum = maximise(best, model.constraints).welfare
        assert earned == pytest.approx(optimum, rel=2e-6, abs=1e-4)


def some_offers(rng, fields):
    usable = [each for each in RESERVES if each.kind == "up" or fields["kind"] != "load"]
    return offers(rng, [{"name": each.name} for each in usable], 5.0, 10.0)


@pytest.mark.parametrize("kind", ["generator", "renewable", "load"])
@pytest.mark.parametrize("seed", seeds(quick=3, slow=20, campaign=300))
def test_the_reserve_kernel(kind, seed):
    rng = np.random.default_rng([seed, 5])
    public = clock(rng, uncertain=seed % 2 == 1)
    fields = random_markets.device(rng, public, kind, 5.0, 10.0)
    fields = {"generator": {"max_power": 20.0}, "load": {"value": 12.0}}.get(kind, {}) | fields
    compare(
        rng, public, fields | {"reserves": some_offers(rng, fields)}, quantities_only=seed % 3 == 0
    )


@pytest.mark.parametrize("kind", ["generator", "battery"])
@pytest.mark.parametrize("seed", seeds(quick=9, slow=60, campaign=900))
def test_series_and_energy_limits(kind, seed):
    rng = np.random.default_rng([seed, 6])
    public = clock(rng, uncertain=seed % 3 == 1)
    if seed % 3 == 2:
        public = varying_devices.unequal(rng, public)
    if kind == "generator":
        fields = varying_devices.generator(rng, public, 5.0, 10.0, totals=seed % 3 != 1)
        fields = {"kind": kind, "max_power": 20.0} | fields
    else:
        fields = {"kind": kind} | varying_devices.battery(rng, public, 5.0, 10.0)
    if maybe(rng, 0.3):
        fields["reserves"] = some_offers(rng, fields)
    if maybe(rng, 0.2) and "min_power" not in fields:
        fields["emissions"] = rng.uniform(-1 if kind == "battery" else 0, 1)
    compare(rng, public, fields, quantities_only=maybe(rng, 0.4))


@pytest.mark.parametrize("kind", random_markets.KINDS)
@pytest.mark.parametrize("seed", seeds(quick=1, slow=6, campaign=60))
def test_periods_of_unequal_length_and_weight(kind, seed):
    rng = np.random.default_rng([seed, 7])
    public = clock(rng, uncertain=False) | {"periods": 8}
    fields = random_markets.device(rng, public, kind, 5.0, 10.0)
    compare(rng, varying_devices.unequal(rng, public), fields, quantities_only=False)
