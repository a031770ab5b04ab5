"""Lossy DC links in a loop between islands, where the cheapest use of a surplus is to lose it."""

import numpy as np
import pytest
from support import column, in_process, seeds


def link(start, end, efficiency, max_power=3000.0):
    ends = {"name": start + end, "from_bus": start, "to_bus": end}
    return ends | {"efficiency": efficiency, "max_power": max_power}


def steep_rise(surplus, buses, links):
    """The plant can only meet period 2 if it makes a `surplus` in period 1."""
    agents = [
        {"name": "town", "kind": "load", "bus": "a", "demand": [4000, 4000, 5500 + surplus]},
        {"name": "plant", "kind": "generator", "bus": "a", "cost_linear": 30, "ramp_up": 1500},
    ]
    for bus in buses:
        own = {"kind": "generator", "bus": bus}
        agents += [
            own | {"name": f"peaker {bus}", "cost_linear": 900, "max_power": 20_000},
            own | {"name": f"dump {bus}", "cost_linear": -50, "min_power": -20_000, "max_power": 0},
        ]
    network = {"buses": [*buses], "links": links}
    return {"market": {"periods": 3}, "agents": agents, "network": network}


def test_a_surplus_of_3_takes_a_flow_of_60_and_costs_nothing():
    market = steep_rise(3, "ab", [link("a", "b", 1), link("b", "a", 0.95)])
    assert in_process.results(in_process.scenario(market))["status"] == "cleared"
    assert column("prices", "price", bus="a") == pytest.approx([30, 0, 60], abs=1e-2)
    assert column("flows", "flow", branch="ba")[1] == pytest.approx(60, abs=0.2)


@pytest.mark.parametrize("seed", seeds(quick=1, slow=3, campaign=60))
def test_rings_and_pairs_of_links(seed):
    rng, buses = np.random.default_rng(seed), "abcd"[: 2 + seed % 3]
    ends = [*zip(buses, buses[1:] + buses[0], strict=True)]
    ends += [(end, start) for start, end in ends] if len(buses) > 2 and seed % 2 else []
    efficiencies = [0.95, *rng.choice([1, 0.97, 0.95], len(ends) - 1).tolist()]
    links = [
        link(*pair, efficiency, rng.uniform(2000, 5000))
        for pair, efficiency in zip(ends, efficiencies, strict=True)
    ]
    market = steep_rise(10 ** rng.uniform(-1, 2.5), buses, links)
    assert in_process.gap_to_planner(in_process.scenario(market))[1] <= 1e-5
