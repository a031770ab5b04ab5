"""Balancing the best round of an auction that its gate cut short."""

import numpy as np
import pytest
from support import seeds
from support.grid_audit import Grid

from iso_server.live.balancing import Room, balanced
from iso_server.network import model_of
from iso_server.network.topology import Network
from protocol.rules import after_cut

ONE_BUS, NO_LINKS = model_of(None), np.zeros(0)


def at_one_bus(*agents):
    """Each agent is its power, its slope, its least and greatest bids, and its last plan."""
    room = Room(*np.array(agents, float).T)
    found = balanced(ONE_BUS, np.zeros(len(agents), int), room, NO_LINKS)
    return after_cut(found.power, found.cut_share)


def test_the_flat_offer_moves_first_and_only_as_far_as_it_has_bid():
    load, steep = (-10, 0, -10, -10, -10), (2, 0.01, 0, 9, 2)
    assert at_one_bus(load, steep, (5, 100, 0, 9, 5)) == pytest.approx([-10, 2, 8], abs=0.1)
    assert at_one_bus(load, steep, (5, 100, 0, 6, 5)) == pytest.approx([-10, 4, 6])


def test_the_last_plan_comes_before_a_cut_which_is_pro_rata():
    loads = (-6, 0, -6, -6, -6), (-2, 0, -2, -2, -2)
    assert at_one_bus(*loads, (1, 1, 1, 2, 9)) == pytest.approx([-6, -2, 8])
    assert at_one_bus(*loads, (1, 1, 1, 2, 4)) == pytest.approx([-3, -1, 4])
    assert at_one_bus(*loads) == pytest.approx([0, 0])
    assert at_one_bus(*loads, (16, 1, 12, 16, 16)) == pytest.approx([-6, -2, 8])
    assert at_one_bus((0, 0, 0, 0, 0)) == [0]


@pytest.mark.parametrize("seed", seeds(quick=6, slow=40, campaign=200))
def test_any_bids_on_any_grid_end_within_its_limits(seed):
    rng, buses, unit = np.random.default_rng(seed), [*"abcde"], 10.0 ** (seed % 5 - 2)
    lines = [
        {"name": a + b, "from_bus": a, "to_bus": b, "reactance": rng.uniform(0.05, 0.2)}
        | {"limit": unit * rng.uniform(2, 20), "resistance": 0.05}
        for a, b in ("ab", "bc", "cd", "da", "ac")
    ]
    link = {"name": "link", "from_bus": "d", "to_bus": "e", "max_power": 5 * unit}
    network = {"buses": buses, "lines": lines, "links": [link | {"efficiency": 0.9}]}
    network |= {"losses": bool(seed % 2), "base_power": 100 * unit}
    bus, (low, power, high) = rng.integers(0, 5, 12), np.sort(rng.normal(0, 1, (3, 12)), axis=0)
    low, power, high = unit * (np.array([low, power, high]) + rng.normal(0, 10, 12))
    room = Room(power, unit * 10 ** rng.uniform(-6, 2, 12), low, high, power)
    model = model_of(Network.model_validate(network)).during(np.zeros(1, int))
    found = balanced(model, bus, room, unit * rng.uniform(-9, 9, 1))

    (flow,), close = found.link_flows, 1e-6 * unit
    assert ((low - close <= found.power) & (found.power <= high + close)).all()
    assert abs(flow) <= 5 * unit + close
    injection = np.bincount(bus, after_cut(found.power, found.cut_share[bus]), 5)
    injection[3:] += -flow, 0.9 * flow
    grid = Grid(network, 0)
    flows = grid.flows(net := grid.after_losses(injection))
    assert grid.leaves.T @ flows == pytest.approx(net, abs=10 * close)
    assert (np.abs(flows) <= [line["limit"] + 10 * close for line in lines]).all()
    assert np.abs(found.surplus).max() < 10 * close
