"""The AC power flow and the importer, against pandapower's own power flow and OPF."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
import simbench
from support import cli, shared, summary
from support.pandapower_networks import (
    add_plant,
    assert_same_power_flow,
    from_scenario,
    of_every_kind,
)

import gridbid
from gridbid.importers.pandapower import reader, tables
from protocol.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore")
LOW_VOLTAGE, MEDIUM_VOLTAGE = "1-LV-rural1--2-sw", "1-MV-rural--2-sw"
SUNNY, DARK = "2016-05-28", "2016-01-21"
simbench_net = cache(simbench.get_simbench_net)


def cleared(net, **options):
    pp.to_json(net, "net.json")
    return gridbid.run("net.json", processes=0, **options)


def assert_no_dearer_than_runopp(net, cost):
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = -999.0, 999.0
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    tight = dict.fromkeys(["PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL"], 1e-8)
    try:
        pp.runopp(net, init="pf", numba=False, OPF_VIOLATION=1e-7, **tight)
    except pp.OPFNotConverged:  # Which start it converges from depends on the machine's rounding.
        pp.runopp(net, init="flat", numba=False, OPF_VIOLATION=1e-7, **tight)
    assert -2e-3 <= (cost - net.res_cost) / abs(net.res_cost) <= 1e-4


def binds(net, side):
    free = net.bus.index.difference(net.ext_grid.bus)
    return (net.res_bus.vm_pu - net.bus[f"{side}_vm_pu"])[free].abs().min() < 1e-5


def test_every_kind_of_element():
    solved = cleared(of_every_kind()).to_pandapower()
    assert_same_power_flow(solved)
    pp.runpp(net := of_every_kind(), numba=False)
    for table in ("load", "sgen", "storage"):
        expected = net[f"res_{table}"].to_numpy()
        assert solved[f"res_{table}"].fillna(0).to_numpy() == pytest.approx(expected, abs=1e-6)


def test_costs_and_prices_as_in_runopp():
    net = pandapower.networks.case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.94
    add_plant(net, 17, 1, 30, 20)
    add_plant(net, 31, 2, 45)
    limits = {"min_p_mw": 0.1, "max_p_mw": 0.9, "min_q_mvar": 0.1, "max_q_mvar": 0.1}
    load = pp.create_load(net, 24, 0.5, controllable=True, **limits)
    pp.create_poly_cost(net, load, "load", -40, cp2_eur_per_mw2=-15)
    solved = cleared(net, check=True).to_pandapower()
    assert binds(assert_same_power_flow(solved), "min")
    assert_no_dearer_than_runopp(net, solved.res_cost)
    for price in ("lam_p", "lam_q"):
        assert solved.res_bus[price][1:].tolist() == pytest.approx(net.res_bus[price][1:], abs=0.02)


@pytest.mark.parametrize("side", ["min", "max"])
@pytest.mark.parametrize("case", ["matpower/case33bw.m", "more/case69.m", "more/case141.m"])
def test_matpowers_feeders(case, side):
    """Plants at the weakest buses hold the voltage up, or free ones push it too high."""
    scenario = gridbid.load(shared(f"data/{case}"))
    pp.runpp(net := from_scenario(scenario), numba=False)
    low, size = 0.95 if side == "min" else 0.9, net.load.p_mw.sum()
    net.bus[["min_vm_pu", "max_vm_pu"]] = low, 1.03
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    scenario.agent("gen-1").update(min_power=-99, max_power=99)
    for k, bus in enumerate(net.res_bus.vm_pu.sort_values().index[:15:3].tolist()):
        costs = (35 + 3 * k, 10 / size) if side == "min" else (k, 1 / size)
        plant = add_plant(net, bus, size / 3, *costs)
        fields = dict(zip(("cost_linear", "cost_quadratic"), costs, strict=True))
        scenario.add(f"plant-{plant}", "generator", bus=bus, max_power=size / 3, **fields)
    result = gridbid.run(scenario, processes=0, power_flow="ac", voltage=[low, 1.03])
    net.sgen.p_mw = result.dispatch.power[result.dispatch.agent.str.startswith("plant")].tolist()
    pp.runpp(net, tolerance_mva=1e-7, numba=False)
    voltage = net.res_bus.vm_pu
    assert result.table("voltages").voltage.tolist() == pytest.approx(voltage.tolist(), abs=1e-5)
    assert voltage.between(low - 1e-5, 1.03 + 1e-5).all()
    assert binds(net, side)
    assert_no_dearer_than_runopp(net, -result.welfare)


def stressed(code, side):
    """With limits that bind, and dear engines at some loads."""
    net = copy.deepcopy(simbench_net(code))
    free = net.bus.vn_kv < net.bus.vn_kv.max()
    low, high = (1.019, 1.04) if code == LOW_VOLTAGE else (1.017, 1.055)
    net.bus.loc[free, ["min_vm_pu", "max_vm_pu"]] = low if side == "min" else 0.9, high
    net.sgen[["controllable", "min_p_mw", "min_q_mvar", "max_q_mvar"]] = True, 0.0, 0.0, 0.0
    net.sgen["max_p_mw"] = net.sgen.p_mw
    net.ext_grid[["min_p_mw", "max_p_mw", "controllable"]] = -99.0, 99.0, False
    net.load["controllable"] = net.storage["controllable"] = False
    pp.create_poly_cost(net, 0, "ext_grid", 80)
    for k, bus in enumerate(net.load.bus.unique()[::3]):
        add_plant(net, bus, 3 * net.load.p_mw.mean(), 120 + k)
    return net


@pytest.mark.parametrize(("day", "hour", "side"), [(SUNNY, 12, "max"), (DARK, 18, "min")])
@pytest.mark.parametrize("code", [LOW_VOLTAGE, MEDIUM_VOLTAGE])
def test_a_day_and_an_hour_on_simbench(code, day, hour, side):
    net = stressed(code, side)
    first = net.profiles["load"].time.tolist().index(".".join(day.split("-")[::-1]) + " 00:00")
    net.profiles = {name: table[first : first + 96] for name, table in net.profiles.items()}
    result = cleared(net, step_minutes=60)
    flows = {k: assert_same_power_flow(result.to_pandapower(net, k)) for k in (3, 9, 15, hour)}
    assert binds(flows[hour], side)

    def shape(table, names):
        return net.profiles[table][names][4 * hour : 4 * hour + 4].mean().to_numpy()

    net.load.p_mw *= shape("load", net.load.profile + "_pload")
    net.load.q_mvar *= shape("load", net.load.profile + "_qload")
    net.storage.p_mw *= shape("storage", net.storage.profile)
    sunlit = net.sgen.profile.notna()
    net.sgen.loc[sunlit, "max_p_mw"] *= shape("renewables", net.sgen.profile[sunlit])
    net.sgen.min_p_mw = net.sgen.max_p_mw.clip(upper=0)
    assert net.res_load.p_mw.tolist() == pytest.approx(net.load.p_mw.tolist(), abs=1e-7)
    net.sgen.p_mw, net["profiles"] = net.sgen.min_p_mw, {}
    solved = cleared(net).to_pandapower()
    assert binds(assert_same_power_flow(solved), side)
    net.trafo.shift_degree = 0.0  # It only turns every angle, and runopp fails with it.
    assert_no_dearer_than_runopp(net, solved.res_cost)


def test_a_simbench_code_with_its_profiles_on_a_day_when_clocks_change():
    flags = ["--start", "2016-03-27", "--no-enforce-limits", "--processes", 2]
    cli("run", f"simbench:{LOW_VOLTAGE}", *flags, "--out", "out")
    assert summary()["market"]["periods"] == 92
    net = gridbid.Result("out").to_pandapower(copy.deepcopy(simbench_net(LOW_VOLTAGE)), 50)
    assert_same_power_flow(net, limits=False)
    row = net.profiles["load"].time.tolist().index("27.03.2016 13:30")
    for (table, column), values in simbench.get_absolute_values(net, True).items():
        found = net[f"res_{table}"][column].to_numpy(float)
        assert found == pytest.approx(values.loc[row].to_numpy(), abs=1e-7)
    with pytest.raises(InputError, match="no SimBench grid '1-LV-rural1'"):
        gridbid.load("simbench:1-LV-rural1")


def test_two_islands_each_with_its_own_external_grid():
    net = pandapower.networks.mv_oberrhein()
    assert_same_power_flow(cleared(net).to_pandapower(net), limits=False)
    assert np.isfinite(net.res_ext_grid.p_mw).sum() == 2


def test_what_cannot_be_modelled_is_named():
    net = tables.from_object(pandapower.networks.example_multivoltage(), "net")
    with pytest.raises(InputError, match=r"--leave-out trafo3w,xward,.*voltage-control"):
        reader.read(net, ())
