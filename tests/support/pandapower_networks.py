"""Networks for pandapower, and its verdict on a run's dispatch."""

import copy

import numpy as np
import pandapower as pp
import pytest

ELEMENTS = ("load", "sgen", "storage")


def of_every_kind():
    """One of each thing that the importer reads. tests/data/pandapower.json is this, solved."""
    net = pp.create_empty_network(sn_mva=2, f_hz=60)
    for k, kv in enumerate([110, *[20] * 7, 0.4, 0.4, 20, 20]):
        pp.create_bus(net, kv, min_vm_pu=0.8, max_vm_pu=1.2, geodata=(k, k % 3))
    net.bus.loc[11, "in_service"] = False
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-2, parallel=2)
    small = {"tap_side": "lv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 2.5}
    small |= {"tap_step_degree": 10, "tap_changer_type": "Ratio", "shift_degree": 150}
    pp.create_transformer_from_parameters(net, 4, 8, 0.63, 21, 0.41, 1.2, 6, 1.4, 0.5, **small)
    shifter = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_step_degree": 0.3}
    shifter["tap_changer_type"] = "Ideal"
    pp.create_transformer_from_parameters(net, 3, 7, 10, 20, 20, 0.5, 8, 0, 0, **shifter)
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    for start, end in ((1, 2), (3, 4), (4, 5), (5, 1), (6, 7), (2, 4), (5, 11), (1, 10)):
        pp.create_line(net, start, end, 2 + start, cable, parallel=1 + (start == 1), df=0.9)
    net.line.loc[0, "g_us_per_km"], net.line.loc[7, "in_service"] = 5.0, False
    pp.create_switch(net, 2, 3, "b")
    pp.create_switch(net, 5, 6, "b", z_ohm=0.5)
    pp.create_switch(net, 4, 5, "l", closed=False)
    pp.create_impedance(net, 8, 9, 0.01, 0.02, sn_mva=0.5, gf_pu=0.001, bf_pu=0.002)
    pp.create_shunt(net, 5, q_mvar=-0.3, p_mw=0.01, step=2, vn_kv=21)
    for bus, power in ((2, 1.0), (3, 2.0), (7, 1.5), (9, 0.3), (10, 1.0)):
        pp.create_load(net, bus, power, power / 3, scaling=0.9)
    pp.create_load(net, 4, 50, in_service=False)
    pp.create_sgen(net, 6, 0.8, 0.1)
    pp.create_storage(net, 4, -0.2, 1, q_mvar=0.05)
    return net


def from_scenario(scenario):
    """A radial MATPOWER case, on a base of 1 kV."""
    net, grid = pp.create_empty_network(sn_mva=scenario.network["base_power"]), scenario.network
    pp.create_buses(net, len(grid["buses"]), 1.0, index=[*map(int, grid["buses"])])
    for line in grid["lines"]:
        ohms = (line.get(key, 0) / grid["base_power"] for key in ("resistance", "reactance"))
        ends = int(line["from_bus"]), int(line["to_bus"])
        if line["reactance"] < 1e-6:  # case141 has one such, with which runopp does not converge.
            pp.create_switch(net, *ends, "b")
        else:
            pp.create_line_from_parameters(net, *ends, 1, *ohms, 0, 1e3)
    pp.create_ext_grid(net, 1, min_p_mw=-99, max_p_mw=99, min_q_mvar=-99, max_q_mvar=99)
    for load in (agent for agent in scenario.agents if agent["kind"] == "load"):
        pp.create_load(net, int(load["bus"]), load["demand"], load["reactive"], controllable=False)
    return net


def add_plant(net, bus, most, linear, quadratic=0.0):
    limits = {"min_p_mw": 0, "max_p_mw": most, "min_q_mvar": 0, "max_q_mvar": 0}
    plant = pp.create_sgen(net, bus, 0, controllable=True, **limits)
    pp.create_poly_cost(net, plant, "sgen", linear, cp2_eur_per_mw2=quadratic)
    return plant


def assert_same_power_flow(solved, *, limits=True):
    """Runs pandapower's power flow on the dispatch that was written into `solved`."""
    net = copy.deepcopy(solved)
    for table in ELEMENTS:
        net[table][["p_mw", "q_mvar"]] = net[f"res_{table}"][["p_mw", "q_mvar"]].fillna(0)
        net[table]["scaling"] = 1.0
    pp.runpp(net, tolerance_mva=1e-8, numba=False, init="dc")
    size = net.res_bus.p_mw.abs().sum()
    for table in ("bus", "line", "trafo", "impedance", "shunt", "ext_grid"):
        theirs, ours = net[f"res_{table}"].dropna(), solved[f"res_{table}"]
        theirs = theirs[net[table].in_service[theirs.index]]
        for column in theirs.columns.difference(["lam_p", "lam_q"]):
            allowed = {"vm": 1e-5, "va": 1e-3, "lo": 1e-2}.get(column[:2], 1e-5 * size)
            found = ours.loc[theirs.index, column].to_numpy()
            assert found == pytest.approx(theirs[column].to_numpy(), abs=allowed), (table, column)
    if limits:
        voltage = net.res_bus.vm_pu
        assert not (voltage < net.bus.min_vm_pu - 1e-5).any()
        assert not (voltage > net.bus.max_vm_pu + 1e-5).any()
        assert np.nanmax([*net.res_line.loading_percent, *net.res_trafo.loading_percent]) < 100.001
    return net
