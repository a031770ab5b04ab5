"""Measured states, revised forecasts and metered energy, from hooks and from files."""

import json
import threading
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, column, in_process, rows, summary, until
from support.feature_markets import market_with
from support.random_markets import random_market

import gridbid
from agent_client.control import measuring
from agent_client.control.records import Measurement

CODE = Path(in_process.__file__).with_name("controllers.py")
STORE = {"max_power": 2, "capacity": 10, "initial_energy": 1, "final_energy": 0}


def market(periods=3, mode="lookahead", **settings):
    scenario = gridbid.Scenario(periods, mode=mode, **settings)
    return scenario.add("grid", "grid", price=30, max_import=99, max_export=99)


def run(scenario, **options):
    return gridbid.run(scenario, out="out", **{"processes": 0, "overwrite": True} | options)


def giving(readings):
    class Given(gridbid.Feedback):
        def measure(self, period):
            return readings.get(period)

    return Given


def power(agent="own"):
    return pytest.approx(column("dispatch", "power", agent=agent), abs=1e-3)


def warned(words):
    return [note for note in summary()["notes"] if words in note]


@pytest.mark.parametrize("mode", ["greedy", "lookahead", "policy-lookahead", "two-settlement"])
def test_a_revised_forecast_holds_until_it_is_revised_or_runs_out(mode):
    hook = giving({0: {"demand": [5, 6, 7, 8]}, 1: {"demand": 9}})
    demand = {"forecast": 1, "actual": 2}
    run(market(5, mode).add("own", "load", demand=demand, feedback=hook))
    assert power() == [-5, -9, -7, -8, -2]


ROOM = {"heat_gain": 1, "max_power": 9, "comfort": [20, 22], "initial_temperature": 21}
MEASURED = [
    ("battery", STORE, "energy", "initial_energy", 7),
    (
        "thermal_load",
        ROOM | {"cooling": 1, "discomfort_cost": 9},
        "temperature",
        "initial_temperature",
        25,
    ),
    (
        "thermal_load",
        ROOM | {"cooling": -1, "discomfort_cost": 9},
        "temperature",
        "initial_temperature",
        12,
    ),
    (
        "generator",
        {"max_power": 30, "ramp_up": 2, "initial_power": 1},
        "power",
        "initial_power",
        11,
    ),
]


@pytest.mark.parametrize(("kind", "fields", "state", "field", "value"), MEASURED)
@pytest.mark.parametrize("period", [0, 2])
def test_a_measured_state_is_as_if_the_run_began_there(kind, fields, state, field, value, period):
    prices = [40, 20, 10, 50, 35][period:]
    begun = market(len(prices)).add("own", kind, **fields | {field: value})
    begun.agent("grid")["price"] = prices
    run(begun)
    expected = column("dispatch", "power", agent="own")
    hook = giving({period: {state: value}})
    measured = market(5).add("own", kind, **fields, feedback=hook)
    measured.agent("grid")["price"] = [40, 20, 10, 50, 35]
    run(measured)
    assert column("dispatch", "power", agent="own")[period:] == pytest.approx(expected, abs=1e-3)


def test_a_state_of_the_period_before_is_carried_forward_by_the_model():
    """It sold 1 in period 0, so if it began with 3 and not 1, it has 2 left."""
    hook = giving({1: {"period": 0, "energy": 3}})
    scenario = market().add("own", "battery", **STORE | {"max_power": 9}, feedback=hook)
    scenario.agent("grid")["price"] = [50, 40, 30]
    run(scenario)
    assert power() == [1, 2, 0]


def test_a_fleet_is_measured_device_by_device():
    batches = [{"kind": "load", "count": 1, "demand": 1}, {"kind": "battery", "count": 2, **STORE}]
    hook = giving({0: {"energy_2": [0.5, 2], "demand_1": 4}})
    run(market(1).add("own", "fleet", devices=batches, feedback=hook))
    assert power() == [2.5 - 4]


@pytest.mark.parametrize("period", [0, 1])
def test_sites_are_measured_by_their_devices_names(period):
    devices = [{"kind": "load", "demand": 1}, {"kind": "battery", **STORE, "initial_energy": 0}]
    hook = giving({period: {"battery.energy": [0.5, 2], "load.demand": 4}})
    own = {"count": 2, "peak_charge": 0.01, "devices": devices, "feedback": hook}
    scenario = market(period + 1).add("own", "site", **own)
    scenario.agent("grid")["price"] = [40, 30][: period + 1]
    run(scenario)
    assert power() == [-2] * period + [2.5 - 8]


def test_sites_at_several_buses_take_no_feedback():
    document = market_with("plan", "network", "sites")
    document["agents"][-1]["feedback"] = "meter.json"
    with pytest.raises(gridbid.InputError, match=r"feedback: .* at several buses"):
        in_process.scenario(document)


@pytest.mark.parametrize("period", [0, 1])
def test_an_on_off_heat_pump_starts_when_its_room_is_found_cold(period):
    room = {"heating": 1, "retention": 1, "heat_gain": 0, "max_power": 2, "on_off": True}
    room |= {"initial_temperature": 21, "setpoint": 21, "discomfort_cost": 99}
    run(market().add("own", "thermal_load", **room, feedback=giving({period: {"temperature": 19}})))
    assert power() == [-2 * (t == period) for t in range(3)]


@pytest.mark.slow
def test_a_custom_agent_takes_states_and_forecasts():
    kind, hook = f"{EXAMPLES / 'building.py'}:Building", {1: {"wall": 5, "outdoor": [-10, -10]}}
    run(market().add("own", kind, outdoor=5, feedback=giving(hook)))
    (_, air, _), (_, wall, _) = (column("states", "value", quantity=k) for k in ("air", "wall"))
    assert wall == pytest.approx(5 + 0.1 * (air - wall) + 0.01 * (-10 - wall), abs=1e-4)


def test_a_controller_takes_them_as_attributes():
    hook = giving({1: {"power": 3}, 2: {"limit": 10}})
    run(market().add("own", f"{CODE}:Threshold", limit=40, feedback=hook))
    assert power() == [-1, -3, 0]


def test_a_state_beyond_the_limits_is_brought_as_near_as_it_can_be():
    run(market(2).add("own", "battery", **STORE, feedback=giving({0: {"energy": 15}})))
    assert column("states", "value")[0] == pytest.approx(10, abs=0.01)
    assert warned("cannot keep within its own limits from the measured state")


@pytest.mark.parametrize("seed", range(12))
def test_every_series_of_every_kind_can_be_revised_to_what_it_was(seed):
    built = in_process.scenario(random_market(seed))
    for agent in built.agents:
        for label, batch in measuring._batches(agent):
            for name, series in measuring.device_series(batch.stacked).items():
                if series.table.shape[1:] == (1, 1):
                    reading = {label.of(name): series.table[:1, 0, 0]}
                    found = measuring.updated(
                        Measurement(), reading, agent, {}, (0, 0), built.market
                    )
                    assert list(found.forecasts) == [label.of(name)]


@pytest.mark.parametrize(
    ("reading", "words"),
    [
        ({"demnad": 1}, "did you mean 'demand'"),
        ({"demand": -1}, "demand is -1 in period 0"),
        ({"demand": [1, float("nan")]}, "demand has nan"),
        ({"demand": "1"}, "give a number"),
        (5, "return a dict"),
    ],
)
def test_a_hooks_bad_reading_stops_the_run(reading, words):
    with pytest.raises(gridbid.InputError) as refusal:
        run(market().add("own", "load", demand=1, feedback=giving({0: reading})))
    assert words in str(refusal.value)


@pytest.mark.parametrize("mode", ["plan", "lookahead", "two-settlement"])
def test_imbalances_are_settled_and_the_money_adds_up(mode):
    class Meter(gridbid.Feedback):
        def meter(self, period):
            return [-3, -0.5, None, -1][period]

    scenario = market(4, mode, imbalance_penalty=10, step_minutes=30)
    result = run(scenario.add("own", "load", demand=2, feedback=Meter))
    assert column("metered", "imbalance") == pytest.approx([-2, 0.5, 0])
    assert column("settlement", "imbalance_payment") == pytest.approx(
        [0, -2 * 40 + 0.5 * 20], abs=0.01
    )
    (paid,) = (row for row in rows("transfers") if row["kind"] == "imbalance_payment")
    assert (paid["payer"], paid["payee"]) == ("own", "ISO")
    assert summary()["surplus"]["iso"] == pytest.approx(70, abs=0.01)
    assert sum(summary()["surplus"].values()) == pytest.approx(result.welfare)
    assert summary()["metered"] == {"short": 2, "long": 0.5, "unmetered_periods": {"own": 1}}


def with_file(text, periods=3, **table):
    if text is not None:
        Path("own.json").write_bytes(text if isinstance(text, bytes) else text.encode())
    run(market(periods).add("own", "load", demand=1, feedback={"file": "own.json"} | table))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "cannot be read: No such file"),
        ("", "is half-written"),
        ('{"period": 0, "demand": [4, 4', "is half-written"),
        (b"\xff\xfe\xfd", "is half-written"),
        ('{"period": 7, "demand": 4}', "is early: it is for period 7"),
        ('{"period": "0", "demand": 4}', "give a whole number"),
        ('{"period": 0, "demand": NaN}', "demand has nan"),
        ('{"period": 0, "demand": -4}', "demand is -4"),
        ('{"period": 0, "demand": 4, "demand": 5}', "one name twice"),
        ('{"period": 0, "Demand": 4}', "did you mean 'demand'"),
        ("[4]", "must hold one object"),
    ],
)
def test_a_file_that_cannot_be_used_leaves_the_model_and_a_warning(text, words):
    with_file(text, 1)
    assert power() == [-1]
    assert len(warned(words)) == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("stamp", [{"period": 0}, {}])
def test_a_stale_file_still_gives_its_forecasts(encoding, stamp):
    with_file(
        json.dumps(stamp | {"demand": [4, 5]}, indent=1).replace("\n", "\r\n").encode(encoding)
    )
    assert power() == [-4, -5, -1]
    assert len(warned("is stale")) == 1


def test_a_stale_state_is_not_taken_again():
    Path("own.json").write_text('{"energy": 3}')
    scenario = market().add("own", "battery", **STORE, feedback="own.json")
    scenario.agent("grid")["price"] = [50, 40, 30]
    run(scenario)
    assert power() == [2, 1, 0]


def test_another_program_keeps_in_step_through_two_files():
    """It writes in place and in two halves, as a careless program would."""

    def simulate():
        for period in range(4):
            reading = {"period": period, "demand": 2 + period}
            if period:
                until(lambda: last_award().get("period") == reading["period"] - 1, 20)  # noqa: B023
                reading["metered"] = last_award()["energy"] - period
            with Path("own.json").open("w") as file:
                file.write(json.dumps(reading)[:9])
                file.flush()
                threading.Event().wait(0.03)
                file.write(json.dumps(reading)[9:])

    def last_award():
        return json.loads(Path("award.json").read_text()) if Path("award.json").exists() else {}

    (simulator := threading.Thread(target=simulate, daemon=True)).start()
    with_file(None, awards="award.json", wait_seconds=20)
    simulator.join(20)
    assert power() == [-2, -3, -4]
    assert column("metered", "metered") == pytest.approx([-3, -5, -7])
    assert not warned("own.json")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"feedback": "own.csv"}, "give a .json file"),
        ({"feedback": 5}, "gridbid.Feedback"),
        ({"feedback": {}}, "either a file or a hook"),
        ({"feedback": {"file": "a.json", "awards": "a.json"}}, "already in use"),
        ({"feedback": {"hook": f"{CODE}:Drifting", "wait_seconds": 1}}, "does not apply to a hook"),
        ({"feedback": f"{CODE}:House"}, "diary"),
        ({"feedback": f"{EXAMPLES / 'building.py'}:Building"}, "derive from gridbid.Feedback"),
        (
            {"devices": [{"kind": "load", "count": 1, "demand": 1, "feedback": "a.json"}]},
            "a whole agent",
        ),
    ],
)
def test_bad_tables_are_refused(fields, words):
    fields = {"devices": [{"kind": "load", "count": 1, "demand": 1}]} | fields
    with pytest.raises(gridbid.InputError, match=words):
        run(market().add("own", "fleet", **fields))


@pytest.mark.slow
def test_a_custom_agents_own_field_of_that_name_stays_its_own():
    class Own(gridbid.Agent):
        feedback: float

        def model(self, m):
            m.inject(-self.feedback * np.ones(m.steps))

    run(market(1).add("own", Own, feedback=4))
    assert power() == [-4]


def test_awards_replace_no_file_of_the_users():
    Path("award.json").write_text('{"mine": 1}')
    with pytest.raises(gridbid.InputError, match="not an award that gridbid wrote"):
        with_file("{}", awards="award.json")
    assert Path("award.json").read_text() == '{"mine": 1}'
