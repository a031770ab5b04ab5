"""Reading sites: their tables, their draws, and what they refuse."""

import copy
from pathlib import Path

import pytest
from support import in_process, rows
from support.site_markets import home

from gridbid.scenario import field_paths
from protocol.errors import InputError

STORE = {"kind": "battery", "max_power": 1, "capacity": 4, "initial_energy": 1}
LOAD = {"kind": "load", "demand": 1}


def read(text, **fields):
    Path("homes.csv").write_bytes(text.encode())
    devices = [{"kind": "load", "demand": {"of": [1, 2, 3]}}, STORE | {"name": "Cellar"}]
    document = home(table="homes.csv", devices=devices, **fields)
    del document["agents"][1]["max_import"], devices[1]["capacity"]
    document["agents"][0]["bus"] = "1"
    lines = [{"name": bus, "from_bus": "1", "to_bus": bus, "reactance": 0.1} for bus in ("2", "03")]
    return in_process.scenario(document | {"network": {"buses": ["1", "2", "03"], "lines": lines}})


def spread(pattern, count=3):
    devices = [{"kind": "load", "demand": {"each": [1, 2, 3][:count], "of": "shape"}}]
    document = home(count=count, bus={"of": pattern}, devices=devices)
    document["agents"][0]["bus"] = "1"
    places = {"shop [a]": "3", "shop [b]": "2", "shop [c]": "3", "mill": "1"}
    document["agents"] += [LOAD | {"name": name, "bus": bus} for name, bus in places.items()]
    lines = [{"name": bus, "from_bus": "1", "to_bus": bus, "reactance": 0.1} for bus in "23"]
    document |= {"network": {"buses": [*"123"], "lines": lines}, "profiles": {"shape": [1, 0, 2]}}
    return in_process.scenario(document)


def test_sites_take_the_buses_of_other_agents_and_scale_a_profile():
    in_process.results(spread("shop [*"))
    found = [(row["bus"], float(row["imported"])) for row in rows("sites")]
    assert found == [("3", pytest.approx(3)), ("3", pytest.approx(9)), ("2", pytest.approx(6))]
    with pytest.raises(InputError, match="no agent at a bus has a name like 'mil'; did you mean"):
        spread("mil")


def test_fewer_sites_than_buses_are_spread_along_the_list():
    assert spread("*", count=2).agents[1].site_buses == ["1", "3"]


@pytest.mark.parametrize(
    "text",
    [
        "name,bus,max_import,load.demand,cellar.capacity\nOak,2,5,0.5,4\nElm,03,6,1.5,8\n",
        "\ufeffSite;Bus;Max import (kW);Load demand;devices.2.capacity\r\n"
        "Oak;2;5;0,5;4\r\n\r\nElm;03;6;1,5;8\r\n",
    ],
)
def test_a_table_makes_one_agent(text):
    (_, site) = read(text).agents
    assert (site.site_names, site.site_buses) == (["Oak", "Elm"], ["2", "03"])
    oak, elm = site.by_bus()
    assert (oak.max_import.peak, elm.max_import.peak) == (5, 6)
    load, store = elm.parts()
    assert (load.demand.peak, store.capacity) == (4.5, 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,load.demand,cellar.capacity\n2,1,4\n,1,4\n", r"line 3: 'bus' is empty"),
        ("bus,load.demand,cellar.capacity\n2,1,4\n7,1,4\n", r"bus: '7' is not in the network"),
        ("bus,load.demand,cellar.capacity\n2,1,4\n2,1,-5\n", r"site 2: capacity.*line 3"),
        ("bus,load.demand,cellar.capacity,max_import\n2,1,4,1\n2,1,4,-1\n", r"max_import.*line 3"),
        ("bus,load.demand,celar.capacity\n2,1,4\n", r"did you mean 'cellar.capacity'"),
        ("bus,load.demand,capacity\n2,1,4\n", r"did you mean 'cellar.capacity'"),
        ("name,bus,load.demand,cellar.capacity\na,2,1,4\na,2,1,4\n", r"has 'a' twice"),
        ("bus,load.demand,cellar.capacity,import_charge\n2,1,4,0\n", r"import_charge: is also a"),
        ("bus,load.demand,cellar.capacity,power_factor\n2,1,4,1\n", r"'power_factor' is the same"),
    ],
)
def test_a_bad_table_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"export_charge": -0.06}, "export_charge: and import_charge add up to less than 0"),
        ({"retail_price": 0.1, "retail_export_price": 0.2}, "exports earn more than imports cost"),
        ({"retail_export_price": 0.2}, "retail_price: is missing"),
        ({"peak_charge": [1, 2, 3]}, "peak_charge: cannot vary in time"),
        ({"max_imprt": 3}, "did you mean 'max_import'"),
        ({"count": 0}, "count: is 0"),
        ({"count": 10**6, "market": {"periods": 96}}, "above the limit"),
        ({"count": 2, "names": ["a"]}, "names: has 1 for 2 sites"),
        ({"bus": ["a", "b"]}, "lists 2 buses for 1 site;"),
        ({"devices": []}, "devices: has 0 values"),
        ({"devices": [{"kind": "site"}]}, "'site' is not a kind that a site takes"),
        ({"devices": [{"kind": ["load"]}]}, "is not a kind that a site takes"),
        ({"devices": [LOAD | {"count": 2}]}, "count: belongs to the whole site"),
        ({"devices": [LOAD | {"name": "a"}] * 2}, "two are called 'a'"),
        ({"devices": [STORE | {"reserves": {"spin": {}}}]}, "reserves: a site cannot hold"),
        ({"devices": [STORE | {"cost_quadratic": 1}]}, "cost_quadratic: cannot be used behind"),
        ({"devices": [{"kind": "generator"}]}, "max_power: is missing"),
        ({"market": {"mode": "free-storage"}}, "free-storage has no long-run model of 'site'"),
    ],
)
def test_a_bad_site_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        in_process.scenario(home(**copy.deepcopy(fields)))


@pytest.mark.parametrize("key", ["capacity", "battery.capacity", "devices.2.capacity"])
def test_a_sweep_finds_a_sites_device(key):
    found = field_paths.locate(home(devices=[LOAD, STORE]), [f"home.{key}"])
    assert found == {f"home.{key}": [("agents", 1, "devices", 1, "capacity")]}
