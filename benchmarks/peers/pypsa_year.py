"""PyPSA with HiGHS on the folded German year. It prints the cost, with shed load at its value."""

import sys
import tomllib
from pathlib import Path

import pandas as pd
import pypsa

pypsa.options.general.allow_network_requests = False

source = Path(sys.argv[1])
scenario = tomllib.loads(source.read_text())
periods = scenario["market"]["periods"]
load, store, *plants = scenario["agents"]


def table(name):
    found = pd.read_csv(source.with_name(name), index_col="time")
    return found.set_index(pd.to_datetime(found.index, utc=True))


hourly = table("hourly.csv")[:periods]
costs = table("costs.csv").reindex(hourly.index, method="ffill").reset_index(drop=True)
hourly = hourly.reset_index(drop=True)
thermal = pd.Series({p["name"]: p["max_power"] for p in plants if p["kind"] == "generator"})
farms = {p["name"]: p for p in plants if p["kind"] == "renewable"}

network = pypsa.Network()
network.set_snapshots(range(periods))
network.add("Bus", "bus")
network.add("Load", "demand", bus="bus", p_set=hourly.demand)
network.add("Generator", "shed", bus="bus", p_nom=hourly.demand.max(), marginal_cost=load["value"])
network.add("Generator", thermal.index, bus="bus", p_nom=thermal, marginal_cost=costs)
network.add(
    "Generator",
    [*farms],
    bus="bus",
    p_nom=[farm["available"]["scale"] for farm in farms.values()],
    p_max_pu=pd.DataFrame({name: hourly[f["available"]["column"]] for name, f in farms.items()}),
    marginal_cost=[farm["cost_linear"] for farm in farms.values()],
)
power, hours = store["max_power"], store["capacity"] / store["max_power"]
network.add(
    "StorageUnit",
    "store",
    bus="bus",
    p_nom=power,
    max_hours=hours,
    state_of_charge_initial=store["initial_energy"],
    efficiency_store=store["charge_efficiency"],
    efficiency_dispatch=store["discharge_efficiency"],
)


def as_in_gridbid(network, _):
    """A store shares each hour between charging and discharging, and ends as full as it began."""
    model = network.model
    both = model["StorageUnit-p_store"] + model["StorageUnit-p_dispatch"]
    model.add_constraints(both <= power, name="shared hour")
    last = model["StorageUnit-state_of_charge"].isel(snapshot=-1)
    model.add_constraints(last >= store["initial_energy"], name="final energy")


options = {"io_api": "direct", "include_objective_constant": False}
status, _ = network.optimize(solver_name="highs", extra_functionality=as_in_gridbid, **options)
assert status == "ok"
print("cost", network.objective, "mean price", network.buses_t.marginal_price["bus"].mean())
