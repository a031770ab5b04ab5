"""PyPSA with HiGHS on a pglib-uc day, or on a network folder.

A day gets one cost segment a unit, which is less than gridbid solves.
"""

import json
import sys
from pathlib import Path

import pandas as pd
import pypsa

pypsa.options.general.allow_network_requests = False


def day(path):
    data = json.loads(path.read_text())
    network = pypsa.Network()
    network.set_snapshots(range(data["time_periods"]))
    network.add("Bus", "bus")
    network.add("Load", "demand", bus="bus", p_set=data["demand"])
    units = pd.DataFrame(
        data["thermal_generators"].values(), index=list(data["thermal_generators"])
    )
    size = units.power_output_maximum.clip(lower=1e-9)
    network.add(
        "Generator",
        units.index,
        bus="bus",
        p_nom=size,
        p_min_pu=units.must_run * units.power_output_minimum / size,
        marginal_cost=units.piecewise_production.map(lambda points: points[-1]["cost"]) / size,
        ramp_limit_up=units.ramp_up_limit / size,
        ramp_limit_down=units.ramp_down_limit / size,
    )
    if farms := data["renewable_generators"]:
        low, high = (
            pd.DataFrame({name: farm[f"power_output_{end}"] for name, farm in farms.items()})
            for end in ("minimum", "maximum")
        )
        network.add("Generator", high.columns, bus="bus", p_nom=1, p_min_pu=low, p_max_pu=high)
    return network


source = Path(sys.argv[1])
network = pypsa.Network(source) if source.is_dir() else day(source)
status, _ = network.optimize(solver_name="highs", io_api="direct", include_objective_constant=False)
assert status == "ok"
print("cost", network.objective)
