"""Plant lists, fuels and profiles: what is read, and how a mistake is named."""

import math
import time
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import in_process, plant_lists
from support.plant_lists import PLANTS, SCENARIO

import gridbid
from gridbid import importers
from gridbid.scenario.building import build
from gridbid.studies import cases
from gridbid.studies.case_tables import read_cases
from protocol.errors import InputError


def built(plants=PLANTS, scenario=SCENARIO):
    return build(importers.read(plant_lists.write(plants, scenario)))


def refusal(*arguments, **options):
    with pytest.raises(InputError) as caught:
        built(*arguments, **options)
    return caught.value


def listed(text, **shared):
    """The agents' tables, before they are validated."""
    Path("list.csv").write_text(text, encoding="utf-8")
    return gridbid.Scenario(2).add_table("list.csv", **shared).agents


def values(series):
    return series.table.ravel().tolist()


def digest(scenario, *rows):
    return scenario.fingerprint(list(rows or range(len(scenario.agents))))


def test_a_fuel_adds_to_the_cost_and_the_rate():
    coal, gas, _, wind, town = built().agents
    assert (values(coal.cost_linear), coal.emissions) == ([22], pytest.approx(0.8))
    assert (values(gas.cost_linear), gas.emissions) == ([41, 41, 61, 61], 0.4)
    assert values(wind.available) == [40, 20, 10, 0]
    assert values(town.demand) == [60, 90, 80, 100]
    assert gas.groups() == {"owner": "North", "technology": "gas"}


def test_forecasts_and_states_pass_through_a_fuel_and_a_share():
    plant = {"name": "plant", "kind": "generator", "fuel": "gas", "efficiency": 0.5}
    plant |= {"max_power": [10, 20], "availability": "share", "emissions": 0.1}
    plant["cost_linear"] = {"by_state": {"a": 1, "b": 2}}
    chain = {"states": ["a", "b"], "transition": [[0.5, 0.5]] * 2, "initial": "a"}
    market = {
        "market": {"periods": 2, "mode": "lookahead"},
        "uncertainty": chain,
        "fuels": {"gas": {"price": {"forecast": 10, "actual": [10, 30]}, "emissions": 0.2}},
        "profiles": {"share": {"forecast": 1, "actual": [1, 0.5]}},
        "agents": [plant],
    }
    (found,) = in_process.scenario(market).agents
    assert values(found.cost_linear) == [21, 22, 61, 62]
    assert values(found.foreseen().cost_linear) == [21, 22]
    assert (values(found.max_power), values(found.foreseen().max_power)) == ([10, 10], [10, 20])
    assert found.emissions == 0.5


def test_dotted_columns_fill_in_the_tables_that_rows_share():
    first, second = listed(
        "Name,Max Power (MW),commitment.min_up_hours,commitment.must_run,reserves.Spin A.max,bus\n"
        "007,10,3,TRUE,2,01\n"
        "=b,inf,,,-,2\n",
        kind="generator",
        commitment={"min_up_hours": 1, "startup_cost": 5},
    )
    assert first == {
        "name": "007",
        "kind": "generator",
        "max_power": 10,
        "bus": "01",
        "commitment": {"min_up_hours": 3, "startup_cost": 5, "must_run": True},
        "reserves": {"Spin A": {"max": 2}},
    }
    assert second["commitment"] == {"min_up_hours": 1, "startup_cost": 5}
    assert (second["name"], second["max_power"], "reserves" in second) == ("=b", math.inf, False)


def test_a_cell_may_hold_a_list_a_percentage_or_a_profile():
    first, second = listed(
        'name,kind,availability,cost_curve\na,generator,90%,"[[0, 0], [5, 9]]"\nb,renewable,sun,\n'
    )
    assert (first["availability"], first["cost_curve"]) == (0.9, [[0, 0], [5, 9]])
    assert (second["kind"], second["availability"]) == ("renewable", "sun")


def test_a_list_as_a_german_spreadsheet_saves_it():
    text = (
        "Kraftwerke;;;\n\nname;max_power;efficiency;Baujahr\n;MW;-;\n"
        "Nord;1.200;0,4;1975\nSüd;830,5;0,35;1990\nSumme;2.030,5;;\n\nQuelle: eigene;;;\n"
    )
    assert listed(text) == [
        {"name": "Nord", "max_power": 1200, "efficiency": 0.4},
        {"name": "Süd", "max_power": 830.5, "efficiency": 0.35},
    ]


def test_plants_and_owners_called_total_are_no_totals():
    text = "owner,name,max_power,ramp_up\nA,a,10,1\nTotal,b,20,\nB,Total Leuna,7,\n,Max,3,\n"
    assert [agent["name"] for agent in listed(text)] == ["a", "b", "Total Leuna", "Max"]


def test_a_workbook_is_read_as_its_text_would_be():
    book = openpyxl.Workbook()
    book.active.append(["about these plants"])
    sheet = book.create_sheet("plants")
    for line in PLANTS.splitlines():
        sheet.append([float(c) if c[:1].isdigit() else c or None for c in line.split(",")])
    book.save("plants.xlsx")
    scenario = SCENARIO.replace("plants.csv", "plants.xlsx")
    assert digest(built(scenario=scenario)) == digest(built())
    sheet["G3"] = "=1+1"
    book.save("plants.xlsx")
    assert "G3 is a formula with no saved result" in str(refusal(scenario=scenario))


@pytest.mark.parametrize(
    ("old", "new", "line", "column", "words"),
    [
        ("40,0.5", "40,50", 3, "efficiency", "must be at most 1"),
        ("40,0.5", "forty,0.5", 3, "max_power", "'forty', which is not in [profiles]"),
        ("40,0.4", "n/a,0.4", 4, "max_power", "'n/a'"),
        ("40,0.4", "40,", 4, "efficiency", "is missing"),
        ("North,coal", "North,cole", 2, "fuel", "did you mean 'coal'?"),
        ("gas 2,", ",", 4, "name", "is missing"),
        ("gas 2,", "gas 1,", 4, "name", "is a duplicate"),
        ("cost_linear", "capacity", 2, "capacity", "is not a known key"),
        ("cost_linear", "commitment.min_up", 2, "commitment.min_up", "'min_up_hours'?"),
    ],
)
def test_a_bad_cell_is_named_by_file_line_and_column(old, new, line, column, words):
    error = refusal(PLANTS.replace(old, new))
    assert f"plants.csv: line {line}, column {column!r}" in str(error)
    assert words in str(error)
    assert (error.file, error.line) == ("plants.csv", line)


def test_a_mistake_in_the_scenario_keeps_its_own_line_after_a_list():
    lines = SCENARIO.splitlines()
    error = refusal(scenario=SCENARIO.replace("max_power = 40", "max_power = -40"))
    assert (error.file, error.line) == ("market.toml", lines.index("max_power = 40") + 1)
    shared = refusal(scenario=SCENARIO.replace('fuel = "gas"', 'fuel = "gaz"'))
    line = lines.index('fuel = "gas"') + 1
    assert f"(plants.csv: line 3; market.toml: line {line})" in str(shared)


def test_a_loaded_scenario_names_the_cell_only_while_it_holds_that_value():
    market = gridbid.load(plant_lists.write(PLANTS.replace("40,0.5", "40,5")))
    with pytest.raises(InputError, match="line 3, column 'efficiency'"):
        market.save("saved.toml")
    market.agent("gas 1")["efficiency"] = 6
    with pytest.raises(InputError, match=r"is 6.*line 3\)"):
        market.save("saved.toml")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('availability = "wind"', 'availability = "wnd"', "choose from 'wind', 'town'"),
        ('availability = "wind"', "availability = 80", "a share of max_power"),
        ('availability = "wind"', "availabilty = 1", "did you mean 'availability'?"),
        ('availability = "wind"', "", "availability: is missing"),
        ("max_power = 40", "", "max_power: is missing"),
        ("max_power = 40", "max_power = inf", "max_power: is infinite"),
        ("max_power = 40", "available = 40", "cannot be used with available"),
        ('fuel = "gas"', "", "fuel: is missing, but the plant has an efficiency"),
        ("coal = { price = 8, emissions = 0.32 }", "coal = 8", "as { price = 20 }"),
        ("price = 8,", "prize = 8,", "did you mean 'price'?"),
        ("wind = [1, 0.5, 0.25, 0]", "wind = [1]", "[profiles]: wind: has 1 values"),
        ("[34.5, 40, 70, 77]", "{ forecast = 1, actual = 2 }", "no states and no forecast"),
        ("[34.5, 40, 70, 77]", "[1, 2]", "observed_price: has 2 values"),
        ('"plants.csv"', '"months.csv"', "has no column 'name'"),
        ('kind = "generator"', 'kind = "fleet"', "belongs in its [[agents.devices]]"),
    ],
)
def test_a_mistake_in_the_scenario_is_refused(old, new, words):
    assert words in str(refusal(scenario=SCENARIO.replace(old, new)))


def test_a_column_is_never_dropped_in_silence():
    assert "did you mean 'efficiency'?" in str(refusal(PLANTS.replace("efficiency", "eficiency")))
    assert "two columns for 'fuel'" in str(refusal(PLANTS.replace("owner", "Fuel")))
    assert "Did you mean 'technology'?" in built(PLANTS.replace("technology", "techology")).notes[0]
    assert "no limit on 'gas 1'" in built(PLANTS.replace("40,0.5", ",0.5")).notes[0]
    assert "line 5: has only one cell" in str(refusal(PLANTS + "from the register\n"))


def test_two_spellings_of_one_label_are_pointed_out():
    (note,) = built(PLANTS.replace("gas,South", "Gas,South")).notes
    assert note.startswith("The technology is spelt as 'gas', 'Gas'")


def test_a_fleet_refuses_a_fuel_by_name_and_keeps_its_labels():
    batch = {"kind": "generator", "count": 2, "max_power": 1}
    fleet = {"name": "f", "kind": "fleet", "owner": "A", "devices": [batch]}
    market = {"market": {"periods": 1}, "fuels": {"gas": {"price": 1}}, "agents": [fleet]}
    assert in_process.scenario(market).agents[0].groups() == {"owner": "A"}
    batch["fuel"] = "gas"
    with pytest.raises(InputError, match="fuel: a fleet's generators cannot have it"):
        in_process.scenario(market)


OWN_FIELDS = """\
import gridbid

class Shop(gridbid.Agent):
    owner: int = 0
    table: str = ""
    fuel: str = "wood"

    def model(self, m):
        m.inject(-m.variable(low=0, high=self.owner))
"""


def test_a_custom_agent_keeps_its_own_fields():
    Path("shop.py").write_text(OWN_FIELDS)

    def shop(**fields):
        table = {"name": "shop", "kind": "shop.py:Shop", "table": "oak", "technology": "retail"}
        return in_process.scenario({"market": {"periods": 1}, "agents": [table | fields]})

    (agent,) = shop(owner=3).agents
    assert agent.values == {"owner": 3, "table": "oak", "fuel": "wood"}
    assert agent.groups() == {"technology": "retail"}
    assert digest(shop(owner=3)) != digest(shop(owner=4))
    row = listed("name,kind,owner,table\nshop,shop.py:Shop,3,12\n")[0]
    assert (row["owner"], row["table"]) == (3, "12")


def test_a_fingerprint_follows_what_an_agent_names_and_not_its_labels():
    first, dearer = built(), built(scenario=SCENARIO.replace("price = 8", "price = 9"))
    assert [digest(first, k) == digest(dearer, k) for k in range(5)] == [False, *[True] * 4]
    calmer = built(scenario=SCENARIO.replace("0.25, 0]", "0.2, 0]"))
    assert [digest(first, k) == digest(calmer, k) for k in range(5)] == [*[True] * 3, False, True]
    assert digest(built(PLANTS.replace("North", "West"))) == digest(first)


def test_a_saved_scenario_needs_no_other_file():
    first = built()
    gridbid.load("market.toml").save("saved/market.toml")
    again = build(importers.read("saved/market.toml"))
    assert digest(again) == digest(first)
    assert again.observed_price.tolist() == plant_lists.OBSERVED
    assert [agent.groups() for agent in again.agents] == [a.groups() for a in first.agents]


def test_a_year_of_hundreds_of_plants_is_read_quickly():
    rows = [f"plant {k},gas,100,{0.3 + k / 2000},wind" for k in range(340)]
    Path("year.csv").write_text("\n".join(["name,fuel,max_power,efficiency,availability", *rows]))
    draws = np.random.default_rng(0).random(8760)
    market = gridbid.Scenario(8760, fuels={"gas": {"price": draws}}, profiles={"wind": draws})
    began = time.process_time()
    digest(build(market.add_table("year.csv", "generator")._draft()))
    assert time.process_time() - began < 2


def swept(values=None, listed_cases=({},)):
    draft = importers.read(plant_lists.write())
    return cases.sweep(draft, values or {}, {}, listed_cases=listed_cases)


def capacities(case):
    return [agent.size() for agent in case.scenario.agents[:4]]


def test_a_sweep_reaches_fuels_profiles_technologies_and_owners():
    (case,) = swept({"fuels.gas.price": ["150%"], "fuels.c*.price": [4], "profiles.town": ["50%"]})
    coal, gas, *_, town = case.scenario.agents
    assert (values(coal.cost_linear), values(gas.cost_linear)) == ([12], [61, 61, 91, 91])
    assert values(town.demand) == [30, 45, 40, 50]
    assert capacities(*swept({"technology.gas.max_power": ["50%"]})) == [50, 20, 20, 40]
    narrower = {"owner.South.max_power": ["200%"], "gas 2.max_power": [1]}
    assert capacities(*swept(narrower)) == [50, 40, 1, 80]


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("technology.gaz.max_power", "no technology 'gaz'; did you mean 'gas'?"),
        ("fuels.oil.price", "no fuel 'oil'"),
        ("North.max_power", "did you mean 'owner.North.max_power'?"),
    ],
)
def test_a_sweep_of_an_unknown_group_is_refused(key, words):
    with pytest.raises(InputError) as caught:
        swept({key: [1]})
    assert words in str(caught.value)


def test_listed_cases_are_crossed_with_the_grid():
    Path("cases.csv").write_text("case,coal.max_power,owner.South.max_power\n2030,,\nexit,0,150%\n")
    found = swept({"gas 1.max_power": [5, 6]}, read_cases(Path("cases.csv")))
    assert list(map(capacities, found)) == [
        *([50, 5, 40, 40], [50, 6, 40, 40], [0, 5, 60, 60], [0, 6, 60, 60])
    ]
    assert list(found[0].labels.values()) == ["2030", "unchanged", "unchanged", 5]
    with pytest.raises(InputError, match="both swept and set by a case"):
        swept({"coal.max_power": [1]}, [{"coal.max_power": 2}])
