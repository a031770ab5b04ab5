"""PyPSA networks: the optimum that PyPSA finds, from tables however they were saved."""

import logging
import re
import shutil
from pathlib import Path

import pytest
from support import EXPECTED, ROOT, campaign_size, cli, in_process, need_module, run, shared
from support.pypsa_networks import saved_with_optimum

from gridbid import InputError, importers
from gridbid.central import planner
from gridbid.scenario.building import build

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
FAULTS = ROOT / "tests/data/faults/importers"
TOWN = "pypsa-empty-rows-traceback"  # 40 and then 60 MW, at 10 a MWh.
OWN_LIMITS = "so the network is infeasible|discharging keeps to them all|but its other limits"
HARD = (9, 10, 36, 42, 158, 192, 225, 229)  # Stores with no limit on their power.
START = "2024-01-15T00:00:00"


@pytest.fixture(autouse=True)
def pypsa():
    module = need_module("pypsa")
    module.options.general.allow_network_requests = False
    return module


def read(fault=TOWN, leave_out=(), **tables):
    """A fault's folder, with some tables replaced. Two underscores stand for a hyphen."""
    shutil.copytree(FAULTS / fault / "net", "net", dirs_exist_ok=True)
    for name, text in tables.items():
        data = text if isinstance(text, bytes) else text.encode()
        Path("net", f"{name.replace('__', '-')}.csv").write_bytes(data)
    return importers.read("net", leave_out)


def cost(draft):
    outcome, welfare = in_process.clear(build(draft))
    return -welfare if outcome.status == "cleared" else outcome.status


@pytest.mark.parametrize(
    ("fault", "expected", "note"),
    [
        ("pypsa-1-0-phase-shift", 1203.74, None),
        ("pypsa-carrier-not-ac", 1000, '"electricity" will not work'),
        ("pypsa-empty-rows-traceback", 1000, None),
        ("pypsa-full-store-loss", 2500, None),
        ("pypsa-load-silently-zero", 1000, "'Town' as 'town'"),
        ("pypsa-radial-line-no-x", 2600, "PyPSA warns: The following lines have zero x"),
        ("pypsa-start-up-ramp", 2800, None),
    ],
)
def test_the_cost_is_pypsas(fault, expected, note):
    draft = read(fault)
    assert cost(draft) == pytest.approx(expected, rel=1e-5)
    assert note in " ".join(draft.notes) if note else not draft.notes


def test_a_line_with_no_impedance_in_a_loop_takes_all_the_flow():
    lines = "name,bus0,bus1,x,s_nom\nshort,a,b,0,60\nlong,a,b,0.1,100"
    assert cost(read("pypsa-radial-line-no-x", lines=lines)) == pytest.approx(2600, rel=1e-5)


def test_a_unit_runs_from_zero_without_its_commitment():
    draft = read("pypsa-leave-out-commitment", ["commitment"])
    assert cost(draft) == pytest.approx(1000, rel=1e-5)


def test_a_unit_may_still_start_and_stop_without_its_commitment():
    header = "name,bus,p_nom,marginal_cost,committable,up_time_before,ramp_limit_up"
    units = f"{header},ramp_limit_start_up\ngas,b,100,10,True,0,0.1,0.4"
    assert cost(read(leave_out=["commitment"], generators=units)) == pytest.approx(1000, rel=1e-5)


def test_p_set_does_not_lift_a_limit():
    said = r"generators.csv: line 2: p_set of Generator 'small' is 30, .* 0 to 10, .* infeasible"
    with pytest.raises(InputError, match=said):
        read("pypsa-p-set-past-limit")


@pytest.mark.parametrize(
    "tables",
    [
        {"generators": "Name;Bus;P Nom;Marginal Cost;active\ngas;B;1.000,0;10,0;WAHR\n"},
        {"generators": "Plants\n\nmarginal_cost,p_nom,bus,name\n$,MW,,\n10,inf,b,gas\n,9,,Total"},
        {"generators": "name\tbus\tp_nom\tmarginal_cost\r\ngäs\tb\t99\t10\r\n".encode("utf-16")},
        {"generators": "name,bus,p_nom,marginal_cost,active\ngas,b,99,10,yes\nold,b,99,1,no"},
        {"generators": "bus,p_nom,marginal_cost\ngas,b,100,10"},
        {"buses": f'name,location\nb,"{"1 2, " * 50_000}"'},
        {"loads__p_set": "sep=;\n;town\n0;40,0\n1;60,0\n;\n"},
        {"loads__p_set": ",town\n0,40\n  \n1,60"},
        {"loads__p_set": "town\n40\n60"},
        {"loads__p_set": "```csv\ntown, snapshot\n40, 0\n60, 1\n100, Total\n```"},
        {"loads": "name,bus\n007,b", "loads__p_set": ",007\n0,40\n1,60"},
        {"snapshots": " ; Snapshot\n0; 15.01.2024 00:00\n1; 15.01.2024 01:00"},
        {"snapshots": "snapshot,objective\n1/15/2024 12:00 AM,1\n1/15/2024 1:00 AM,1"},
        {"snapshots": ",snapshot\n0,45306\n1,45306.04167"},
    ],
)
def test_tables_as_people_save_them(tables):
    draft = read(**tables)
    assert cost(draft) == pytest.approx(1000, rel=1e-5)
    assert draft.document["market"]["start"] == START
    assert draft.document["agents"][-1]["demand"] == [40, 60]


def test_snapshots_keep_their_offset_through_a_clock_change():
    draft = read(snapshots="snapshot\n2024-10-27 02:00+02:00\n2024-10-27 02:00+01:00")
    assert draft.document["market"]["start"] == "2024-10-27T02:00:00+02:00"


@pytest.mark.parametrize(
    ("tables", "note"),
    [
        ({"loads__p_set": ",town\n2024-01-15 01:00,60\n2024-01-15 00:00,40"}, "matched by"),
        ({"loads__p_set": ",town\n2019-01-15 00:00,40\n2019-01-15 01:00,60"}, "by position"),
        ({"loads__p_set": ",town,gone\n0,40,1\n1,60,1"}, "'gone', but the loads have no such"),
        ({"generators_p_max_pu": ",gas\n0,1\n1,1"}, "Did you mean generators-p_max_pu.csv?"),
        ({"generators": "name,bus,p_nom,marginal_costs\ngas,b,99,10"}, "mean 'marginal_cost'?"),
        ({"generators": "name,bus,p_nom,p_max_pu\ngas,b,99,n/a"}, "line 2: p_max_pu of Gen"),
        ({"snapshots": ",snapshot\n0,2024-01-15 00:00\n1,2024-01-15 03:00"}, "have no times"),
        ({"snapshots": ",snapshot\n0,2024-01-15 00:00\n1,2024-01-15 O1:00"}, "line 3"),
        ({"snapshots": ",snapshot\n0,01/02/2024 00:00\n1,01/02/2024 01:00"}, "day-first or"),
        ({"stores": "name,bus", "stores__e_max_pu": ",s\n0,1\n1,1"}, "stores have no such"),
        ({"buses": "name\nb\nspare"}, "PyPSA warns: The following buses have no attached"),
    ],
)
def test_what_is_doubtful_has_a_note(tables, note):
    draft = read(**tables)
    assert draft.document["agents"][-1]["demand"] == [40, 60]
    assert note in " ".join(draft.notes)


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"loads__p_set": ",twon\n0,40\n1,60"}, "p_set.csv: has p_set for 'twon'.*mean 'town'"),
        ({"loads__p_set": ",town\n0,40\n1,"}, "p_set.csv: line 3: p_set of Load 'town' is missing"),
        ({"loads__p_set": ",town\n0,40\n1,#REF!"}, "line 3: p_set of Load 'town' is '#REF!'"),
        ({"loads__p_set": ",town\n0,40"}, "p_set.csv: has 1 rows .* 2 snapshots"),
        ({"loads__p_set": ";town\n0;1.234\n1;2.345"}, "line 2: .*'town'.* decimal mark"),
        ({"generators": "name,bus\ngas,b\n\ngas,b"}, "line 4: repeats the name 'gas' of line 2"),
        ({"generators": "name,bus\ngas,c"}, "generators.csv: line 2: bus of Generator 'gas'"),
        ({"generators": "name,bus,p_nom,type\ngas,b,1,500,ccgt"}, "line 2: 'gas' has 5 cells"),
        ({"generators": 'name,bus,type\ngas,b,"ccgt\noil,b,gt'}, "line 2: opens a quote"),
        ({"generators": "name,bus,active\ngas,b,maybe"}, "line 2: active of Generator 'gas'"),
        ({"stores": "name,bus,e_nom,e_set\ns,b,5,6"}, "line 2: e_set of Store 's' is 6, outside"),
        ({"links": "name,bus0,bus1,bus2\nl,b,b,c"}, "line 2: bus2 of Link 'l' is 'c'"),
        ({"global_constraints": "name,sense\nco2,<"}, "line 2: sense of GlobalConstraint 'co2'"),
        ({"global_constraints": "name,carrier_attribute\nco2,nox"}, "no such column"),
        ({"snapshots": "snapshot,objective\na,1\nb,0"}, "b has the objective weighting 0"),
        ({"snapshots": ",snapshot\n0,noon\n1,noon"}, "snapshots.csv: line 3: repeats"),
        ({"snapshots": ",period,timestep\n0,2030,0\n1,2040,0"}, "investment periods"),
        ({"links": "name,bus0,bus1,bus2,delay2\nl,b,b,b,1"}, "--leave-out delay2"),
    ],
)
def test_what_would_be_lost_is_refused_by_name(tables, said):
    with pytest.raises(InputError, match=said):
        read(**tables)


def test_a_series_for_nothing_is_refused_in_netcdf_too(pypsa):
    pypsa.Network(FAULTS / "pypsa-load-silently-zero/net").export_to_netcdf("network.nc")
    with pytest.raises(InputError, match="did you mean 'town'"):
        importers.read("network.nc")


def test_reading_leaves_logging_and_the_folder_as_they_were():
    logger = logging.getLogger("pypsa")
    before = logger.level, logger.propagate, list(logger.handlers), list(logging.root.handlers)
    read()
    assert (logger.level, logger.propagate, logger.handlers, logging.root.handlers) == before
    saved, copied = (
        {path.name: path.read_bytes() for path in folder.iterdir()}
        for folder in (FAULTS / TOWN / "net", Path("net"))
    )
    assert copied == saved


def test_all_that_is_refused_is_named_at_once():
    with pytest.raises(InputError) as refusal:
        read(
            generators="name,bus,p_nom_extendable,committable\ngas,b,True,False\ncoal,b,False,True",
            buses="name\na\nb",
            links="name,bus0,bus1,p_nom,committable\ncable,a,b,10,True",
            storage_units="name,bus,efficiency_store,p_store_set\ncell,b,1.2,1",
            stores="name,bus,standing_loss\ntank,b,2",
        )
    for said in (
        *("efficiency_store of StorageUnit 'cell'", "standing_loss of Store 'tank'"),
        *("Run n.optimize() and save", "Give p_set"),
        "--leave-out extendable,p_store_set",
    ):
        assert said in str(refusal.value)
    assert "cable" not in str(refusal.value)


DEAR = "name,bus,p_nom,marginal_cost,carrier\ngas,b,100,10,gas\nclean,b,100,30,"
FAR = {"buses": "name\nb\nc", "generators": "name,bus,p_nom,marginal_cost\ngas,c,500,10"}
SOLVED = (
    "name,bus,p_nom,p_nom_extendable,p_nom_opt,marginal_cost\ngas,b,99,True,50,10\noil,b,99,,,30"
)
CARRIERS = "name,co2_emissions,nox\ngas,0.5,2"


@pytest.mark.parametrize(
    ("feature", "tables", "whole", "without"),
    [
        ("extendable", {"generators": SOLVED}, 1200, 1000),
        ("cyclic", {"stores": "name,bus,e_nom,e_initial,e_cyclic\ns,b,9,9,True"}, 1000, 910),
        ("weightings", {"snapshots": "snapshot,objective\na,1\nb,3"}, 2200, 1000),
        ("sign", {"generators": "name,bus,p_nom,marginal_cost,sign\ngas,b,99,10,2"}, 500, 1000),
        (
            "global-constraints",
            {
                "generators": DEAR,
                "carriers": CARRIERS,
                "global_constraints": "name,carrier_attribute,sense,constant\n"
                "co2,co2_emissions,<=,45\nnox,nox,==,160",
            },
            1400,
            1000,
        ),
        (
            "marginal_cost",
            FAR | {"links": "name,bus0,bus1,p_nom,marginal_cost\nl,c,b,99,2"},
            1200,
            1000,
        ),
        ("link-gain", FAR | {"links": "name,bus0,bus1,p_nom,efficiency\nl,c,b,99,2"}, 500, 1000),
        (
            "multi-output",
            FAR | {"links": "Name;Bus0;Bus1;Bus 2;P Nom;Efficiency 2\nl;c;b;B;99;0,25"},
            800,
            1000,
        ),
        (
            "lossy-reverse",
            FAR
            | {"links": "name,bus0,bus1,p_nom,p_min_pu,efficiency\nl,c,b,99,0,1\nm,b,c,999,-1,.5"},
            500,
            1000,
        ),
    ],
)
def test_a_feature_counts_unless_it_is_left_out(feature, tables, whole, without):
    assert cost(read(**tables)) == pytest.approx(whole, rel=1e-5)
    draft = read(leave_out=[feature], **tables)
    assert cost(draft) == pytest.approx(without, rel=1e-5)
    assert f"Left out {feature}: " in draft.notes[0]


def test_storage_may_start_above_its_capacity():
    assert cost(read(stores="name,bus,e_nom,e_initial\ns,b,5,30")) == pytest.approx(700, rel=1e-5)


def test_a_network_that_changed_after_its_solve_is_refused():
    units = "name,bus,p_nom_extendable,p_nom_min,p_nom_opt\ngas,b,True,80,60"
    with pytest.raises(InputError, match=r"changed after its solve \('gas'\)"):
        read(generators=units)


@pytest.mark.parametrize("name", ["ac-dc-meshed-solved.nc", "storage-hvdc-solved.nc", "scigrid-de"])
def test_pypsas_own_examples(name):
    found = run(shared(f"data/pypsa/{name}"), "--processes", 2)
    assert -found["welfare"] == pytest.approx(EXPECTED["pypsa_cost"][name], rel=1e-5)
    assert ("optimal capacities" in " ".join(found["notes"])) == ("solved" in name)


def test_an_unsolved_example_is_refused_with_both_remedies():
    said = cli("run", shared("data/pypsa/storage-hvdc"), code=2)
    assert "n.optimize()" in said
    assert said.rstrip().endswith("--leave-out extendable")


@pytest.mark.parametrize("seed", sorted({*range(campaign_size(slow=4, campaign=300)), *HARD}))
def test_random_networks_have_pypsas_optimum(pypsa, seed):
    path, status, optimum = saved_with_optimum(pypsa, seed, ".")
    if status == "infeasible":
        assert infeasible(path)
        return
    # Solved centrally first, so that a fault in the reading is told from one in the clearing.
    draft = importers.read(path)
    found = planner.optimum(build(draft))
    assert (found.status, status) == ("optimal", "optimal")
    assert -found.welfare == pytest.approx(optimum, rel=1e-6)
    assert cost(draft) == pytest.approx(optimum, rel=1e-5)


def infeasible(path):
    """One part that cannot keep its own limits is named as bad input, before any price is found."""
    try:
        return cost(importers.read(path)) == "infeasible"
    except InputError as error:
        return bool(re.search(OWN_LIMITS, str(error)))
