"""Six agents and four periods, as gridbid and as PyPSA build and solve them from Python."""

import logging

import gridbid

DEMAND, WIND = [60.0, 95.0, 130.0, 80.0], [35.0, 10.0, 5.0, 50.0]
PLANTS = {"coal": (60, 25), "gas": (45, 55), "peaker": (50, 110)}  # Capacity and cost.


def with_gridbid():
    market = gridbid.Scenario(len(DEMAND)).add("town", "load", demand=DEMAND)
    market.add("wind", "renewable", available=WIND)
    market.add("store", "battery", max_power=10, capacity=20, initial_energy=0)
    for name, (capacity, cost) in PLANTS.items():
        market.add(name, "generator", max_power=capacity, cost_linear=cost)
    result = gridbid.run(market, processes=0)
    return -result.welfare, result.prices.price.tolist()


def with_pypsa():
    import pypsa

    pypsa.options.general.allow_network_requests = False
    logging.disable(logging.WARNING)
    network = pypsa.Network()
    network.set_snapshots(range(len(DEMAND)))
    network.add("Bus", "bus")
    network.add("Load", "town", bus="bus", p_set=DEMAND)
    network.add("Generator", "wind", bus="bus", p_nom=1, p_max_pu=WIND)
    network.add("StorageUnit", "store", bus="bus", p_nom=10, max_hours=2)
    capacities, costs = zip(*PLANTS.values(), strict=True)
    network.add("Generator", [*PLANTS], bus="bus", p_nom=[*capacities], marginal_cost=[*costs])
    options = {"io_api": "direct", "include_objective_constant": False, "log_to_console": False}
    network.optimize(solver_name="highs", **options)
    logging.disable(logging.NOTSET)
    return network.objective, network.buses_t.marginal_price["bus"].tolist()
