"""The grid model's rows, and that they are all that the ISO knows of a limit."""

import numpy as np
import pytest
from support import in_process

from iso_server.clearing import context
from iso_server.network import model_of
from iso_server.network.dc_grid import DcGrid
from iso_server.network.grid_model import BrokenLimits, Rows
from iso_server.network.topology import Network
from protocol.products import ALLOWANCES, Product, ProductRows


def triangle(**limit):
    lines = [{"name": a + b, "from_bus": a, "to_bus": b, "reactance": 0.1} for a, b in ("ab", "bc")]
    lines.append({"name": "ac", "from_bus": "a", "to_bus": "c", "reactance": 0.1} | limit)
    return {"buses": [*"abc"], "lines": lines}


def test_a_broken_limit_comes_with_its_row():
    grid = model_of(Network.model_validate(triangle(limit=80, reverse_limit=50)))
    injection = np.outer([1, 0, -1], [150.0, 120.0, -90.0])  # Two thirds take the direct line.
    broken = grid.broken(injection, 1e-9)
    assert list(broken) == [0, 2]
    for slot, sign, target, excess in ((0, -1, 80, 20), (2, 1, -50, 10)):
        rows = grid.limit_rows(slot, broken[slot].keys, broken[slot].sign)
        assert (rows.sign, rows.target) == ([sign], [target])
        assert broken[slot].excess == pytest.approx([excess])
        assert rows.factors @ injection[:, slot] == pytest.approx([target - sign * excess])
    assert list(grid.broken(injection, -1e-9)) == [0, 1, 2]


def test_a_single_bus_has_one_balance_and_no_limits():
    grid = model_of(None)
    assert [part.tolist() for part in grid.balance(0)] == [[[1]], [0], [0]]
    assert not grid.broken(np.ones((1, 3)), -1.0)


class LimitedExports(DcGrid):
    """The first bus may inject at most 100, which is no line's limit."""

    def __init__(self, network, connections):
        super().__init__(network)
        self.bidding_lines = None

    def limit_rows(self, slot, keys, sign):
        return Rows(np.eye(1, self.buses), np.array([100.0]), sign)

    def broken(self, injection, margin, slots=None):
        excess = injection[:1] - 100
        return {
            slot: BrokenLimits(np.array([99]), -np.ones(1), excess[:, slot])
            for slot in np.flatnonzero(excess[0] > margin).tolist()
        }


@pytest.mark.parametrize("unit", [{}, {"min_power": 60, "commitment": {"startup_cost": 5}}])
def test_prices_and_commitment_obey_a_limit_that_only_the_model_knows(unit, monkeypatch):
    monkeypatch.setattr(context, "model_of", LimitedExports)
    plant = {"kind": "generator", "max_power": 200}
    agents = [
        plant | {"name": "coal", "bus": "a", "cost_linear": 10},
        plant | {"name": "gas", "bus": "b", "cost_linear": 40} | unit,
        {"name": "city", "kind": "load", "bus": "c", "demand": [80, 170]},
    ]
    market = {"market": {"periods": 2}, "network": triangle(), "agents": agents}
    outcome, _ = in_process.clear(in_process.scenario(market))
    assert outcome.power == pytest.approx([80, 100, 0, 70, -80, -170], abs=1e-3)
    assert outcome.prices == pytest.approx([10, 10, 10, 40, 10, 40], rel=1e-4)


def test_each_product_has_its_rows():
    spin = Product(name="spin", kind="up")
    rows, bids = ProductRows.of([spin, ALLOWANCES], energy=3, each=2), np.arange(7)
    assert [bids[part].tolist() for part in (rows.energy, rows.reserves, rows.allowance)] == [
        [0, 1, 2],
        [3, 4],
        [5, 6],
    ]
    assert rows.allowance_price(bids[:, None]) == 5
    assert ProductRows.of([spin], energy=3).allowance_price(bids[:, None]) is None
