"""PyPSA's committable generators and links, against PyPSA's own MILP."""

import numpy as np
import pandas as pd
import pytest
from support import FAULTS, in_process, need_module, seeds
from support.random_markets import maybe

import gridbid
from gridbid import importers
from gridbid.scenario.building import build

pytestmark = pytest.mark.slow


@pytest.fixture
def pypsa():
    module = need_module("pypsa")
    module.options.general.allow_network_requests = False
    return module


def committable(rng, periods):
    fields = {"p_nom": rng.uniform(40, 100), "p_min_pu": float(rng.choice([0, 0.3, 0.5]))}
    options = {
        "stand_by_cost": rng.uniform(0, 300),
        "start_up_cost": rng.uniform(0, 1500),
        "shut_down_cost": rng.uniform(0, 300),
        "min_up_time": int(rng.integers(1, 5)),
        "min_down_time": int(rng.integers(1, 5)),
        "up_time_before": int(rng.integers(0, 4)),
        "ramp_limit_up": rng.uniform(0.2, 0.8),
        "ramp_limit_down": rng.uniform(0.2, 0.8),
        "ramp_limit_start_up": rng.uniform(0.4, 1),
        "ramp_limit_shut_down": rng.uniform(0.4, 1),
    }
    fields |= {name: value for name, value in options.items() if maybe(rng, 0.6)}
    if fields.get("up_time_before") == 0 and maybe(rng, 0.7):
        fields["down_time_before"] = int(rng.integers(1, 4))
        fields["p_max_pu"] = np.where(np.arange(periods) == rng.integers(periods), 0.1, 1.0)
    elif maybe(rng, 0.5):
        fields["p_init"] = fields["p_nom"] * rng.uniform(0.5, 1)
    return fields | {"committable": True, "marginal_cost": rng.uniform(10, 60)}


def network_of(pypsa, seed):
    rng, network = np.random.default_rng([seed, 16]), pypsa.Network()
    periods, hours = int(rng.integers(3, 9)), int(rng.choice([1, 1, 3]))
    network.set_snapshots(pd.date_range("2024-01-15", periods=periods, freq=f"{hours}h"))
    network.snapshot_weightings.loc[:, :] = hours
    network.add("Bus", ["a", "b"])
    network.add("Line", "line", bus0="a", bus1="b", x=0.1, s_nom=rng.uniform(40, 150))
    for bus in "ab":
        network.add("Load", f"town {bus}", bus=bus, p_set=rng.uniform(20, 120, periods))
        network.add("Generator", f"dear {bus}", bus=bus, p_nom=200, marginal_cost=300)
        network.add("Generator", f"dump {bus}", bus=bus, p_nom=400, p_min_pu=-1, p_max_pu=0)
    for k in range(rng.integers(2, 5)):
        network.add("Generator", f"unit {k}", bus="ab"[k % 2], **committable(rng, periods))
    if maybe(rng, 0.4):
        network.add("StorageUnit", "store", bus="a", p_nom=20, max_hours=3)
        network.snapshot_weightings["objective"] = hours * float(rng.choice([1, 4]))
    return network


def optimum(network):
    network.optimize(solver_options={"mip_rel_gap": 1e-7, "output_flag": False})
    return network.objective


@pytest.mark.parametrize("seed", seeds(quick=0, slow=3, campaign=100))
def test_the_cost_is_pypsas(pypsa, seed):
    (network := network_of(pypsa, seed)).export_to_netcdf("net.nc")
    outcome, welfare = in_process.clear(build(importers.read("net.nc"), {"gap": 1e-5}))
    assert outcome.status == "cleared"
    assert -welfare == pytest.approx(optimum(network), rel=2e-5)


def with_links(pypsa, seed):
    rng, network = np.random.default_rng([seed, 17]), network_of(pypsa, seed)
    periods = len(network.snapshots)
    network.add("Bus", ["gas", "heat"])
    network.add("Generator", "well", bus="gas", p_nom=1000, marginal_cost=5)
    network.add("Load", "rooms", bus="heat", p_set=rng.uniform(10, 60, periods))
    network.add("Generator", "boiler", bus="heat", p_nom=100, marginal_cost=90)
    network.add("Generator", "vent", bus="heat", p_nom=400, p_min_pu=-1, p_max_pu=0)
    ports = {"bus1": "a", "efficiency": 0.5, "bus2": "heat", "efficiency2": 0.4}
    network.add("Link", "chp", bus0="gas", **ports, **committable(rng, periods))
    network.add("Link", "cable", bus0="a", bus1="b", p_nom=40, p_min_pu=0.5, committable=True)
    network.add("Process", "burner", bus0="gas", bus1="heat", **committable(rng, periods))
    return network


@pytest.mark.parametrize("seed", seeds(quick=0, slow=2, campaign=40))
def test_committable_links_and_processes_cost_what_pypsa_finds(pypsa, seed):
    (network := with_links(pypsa, seed)).export_to_netcdf("net.nc")
    outcome, welfare = in_process.clear(build(importers.read("net.nc"), {"gap": 1e-5}))
    assert outcome.status == "cleared"
    assert -welfare == pytest.approx(optimum(network), rel=2e-5)


@pytest.mark.parametrize(
    ("folder", "cost"),
    [
        ("units/unit-out-for-whole-run/pypsa", 24_000),
        ("importers/pypsa-unit-cannot-stop-from-p-init/dear", 26_000),
        ("importers/pypsa-unit-cannot-stop-from-p-init/surplus", 5_200),
        ("importers/pypsa-unit-in-global-constraint/operational-limit", 16_000),
        ("importers/pypsa-unit-in-global-constraint/equality", 16_000),
        ("importers/pypsa-unit-in-global-constraint/varying-efficiency", 16_480),
    ],
)
def test_units_that_are_out_stop_at_once_or_count_in_a_constraint(pypsa, folder, cost):
    _, welfare = in_process.clear(build(importers.read(FAULTS / folder), {"gap": 1e-6}))
    assert -welfare == pytest.approx(cost, rel=1e-5)


def town(pypsa, **fields):
    network = pypsa.Network()
    network.set_snapshots(range(3))
    network.add("Bus", "a")
    network.add("Load", "town", bus="a", p_set=[10, 80, 10])
    network.add("Generator", "dear", bus="a", p_nom=100, marginal_cost=50)
    coal = {"p_nom": 100, "p_min_pu": 0.5, "marginal_cost": 10, "start_up_cost": 100}
    network.add("Generator", "coal", bus="a", committable=True, **coal | fields)
    network.export_to_netcdf("net.nc")
    return network


def test_the_commitment_is_written_back(pypsa):
    network = town(pypsa)
    network.add("Bus", "b")
    network.add("Load", "works", bus="b", p_set=[0, 0, 0])
    network.add("Link", "cable", bus0="a", bus1="b", p_nom=9, p_min_pu=0.5, committable=True)
    network.export_to_netcdf("net.nc")
    solved = gridbid.run("net.nc", processes=1).to_pypsa()
    assert solved.links_t.status["cable"].tolist() == [0, 0, 0]
    assert solved.links_t.shut_down["cable"].tolist() == [1, 0, 0]
    assert solved.objective == pytest.approx(20 * 50 + 80 * 10 + 100)
    assert solved.generators_t.status.to_dict("list") == {"dear": [1, 1, 1], "coal": [0, 1, 0]}
    assert solved.generators_t.start_up["coal"].tolist() == [0, 1, 0]
    assert solved.generators_t.shut_down["coal"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    "fields", [{"stand_by_cost": [1, 2, 3]}, {"sign": 2}, {"p_set": 60}, {"p_nom_mod": 50}]
)
def test_what_a_unit_cannot_state_is_refused_by_name(pypsa, fields):
    town(pypsa, **fields)
    with pytest.raises(gridbid.InputError, match=f"{next(iter(fields))} of Generator 'coal'"):
        importers.read("net.nc")
