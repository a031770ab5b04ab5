"""Controllers and feedback in a live market. No test depends on how fast the machine is."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from support import column, in_process, rows, summary, until
from support.pilot import GRID, assert_settled_once, by_agent, live, room

CODE = Path(in_process.__file__).with_name("controllers.py")
PLANT = {"name": "plant", "kind": "generator", "max_power": 50, "cost_quadratic": 0.05}
pytestmark = pytest.mark.slow


def told(kind):
    entries = map(json.loads, Path("diary").read_text().splitlines())
    return [entry[1:] for entry in entries if entry[0] == kind]


def test_a_controller_joins_is_killed_and_hears_every_award(pilot):
    """The price is a tenth of the demand. At a demand of 4, the pump has no equilibrium."""
    town = {"name": "town", "kind": "load", "demand": [1, 4, 9, 2]}
    pilot.split(live(4, 0.5, PLANT, town, endless=True, lookahead=2)).start_all().goes_on(2)
    pump = {"name": "pump", "kind": f"{CODE}:Threshold", "limit": 0.5, "power": 2}
    pilot.invite(pump | {"diary": str(Path("diary").absolute())})
    for _ in range(2):
        pilot.start("pump")
        until(lambda: pilot.state("pump") == "connected")
        pilot.goes_on(5)
        pilot.parties["pump"].kill()
        pilot.goes_on(2)
    pilot.start("pump")
    until(lambda: pilot.state("pump") == "connected")
    found = pilot.stop("plant", "town", "pump")
    assert len(assert_settled_once()) == 3
    power, heard = by_agent()["pump"], {period: own for period, own, _ in told("awarded")}
    assert heard == {period: power[period] for period in range(min(heard), len(power))}
    asked = {(period, wanted[0]) for period, wanted in told("asked")}
    on_time = [
        int(r["period"]) for r in rows("gates") if (r["result"], r["late"]) == ("converged", "0")
    ]
    on_time = [period for period in on_time if period >= min(heard)]
    assert on_time
    assert all((period, power[period]) in asked for period in on_time)
    assert found["controllers"]["unsettled_agents"] == ["pump"]


MENDED = """
import gridbid
class Pump(gridbid.Controller):
    power: float = 1
    heard: int = 0
    def schedule(self, prices):
        return [-self.power] * {length}
    def measure(self, period):
        return {{"heard": float("")}}
    def awarded(self, award):
        self.heard += 1
        print("heard", award.period, award.past, self.heard, flush=True)
"""


def test_a_controller_is_mended_and_retuned_while_the_market_runs(pilot):
    """Its sensor never works, which does not stop it."""
    pilot.split(live(4, 0.3, GRID, room("a"), endless=True))
    pilot.start_all().goes_on(1)
    pilot.invite({"name": "pump", "kind": "pump.py:Pump"})
    folder = Path("apart/agents/pump")
    (folder / "pump.py").write_text(MENDED.format(length=99))
    assert "returned 99 values" in pilot.start("pump").ends(2)
    (folder / "pump.py").write_text(MENDED.format(length="len(prices)"))
    (first := pilot.start("pump")).says("a power of -1 ")
    first.kill()
    pilot.goes_on(3)
    with (folder / "agent.toml").open("a") as file:
        file.write("power = 2\n")
    (second := pilot.start("pump")).says("a power of -2 ")
    pilot.stop("grid", "a", "pump")
    assert second.output.count("goes without that reading") == 1
    assert "it goes on with the new data" in second.output
    assert "nearest that it can run" not in second.output
    heard = re.findall(r"heard (\d+) (\w+) (\d+)", second.output)
    assert (heard[0][1], heard[-1][1]) == ("True", "False")
    since = min(by_agent(folder=folder / "results")["pump"])
    assert all(int(count) == int(period) - since + 1 for period, _, count in heard)


def test_every_period_is_metered_once_through_a_restart_of_the_iso(pilot):
    farm = {"name": "farm", "kind": "load", "demand": 1, "feedback": f"{CODE}:Drifting"}
    pilot.split(live(14, 0.3, GRID, farm, imbalance_penalty=0.1)).start_all().goes_on(4)
    pilot.parties["iso"].kill()
    pilot.start("iso")
    pilot.merged("grid", "farm")
    assert column("metered", "period") == [*range(14)]
    assert column("metered", "imbalance") == pytest.approx([-0.25] * 14)
    (paid,) = column("settlement", "imbalance_payment", agent="farm")
    assert paid == pytest.approx(-0.25 * (sum(column("prices", "price")) + 14 * 0.1))
    assert summary("apart/agents/farm/results")["imbalance_payment"] == pytest.approx(paid)
    power = by_agent()["farm"]
    assert sum(power[t] == pytest.approx(-2 - t) for t in power) >= 7


def test_a_sensor_that_reads_the_period_under_way_is_carried_forward_by_the_model(pilot):
    """The room is 1 degree colder than its model at the start of period 3."""
    Path("sensor.py").write_text(
        "import gridbid\n"
        "class Sensor(gridbid.Feedback):\n"
        "    def __init__(self):\n"
        "        self.starts = [21.0]\n"
        "    def awarded(self, award):\n"
        "        lost = 1 + (award.period == 2)\n"
        "        self.starts.append(self.starts[-1] - lost - 0.6 * award.energy)\n"
        "    def measure(self, period):\n"
        "        return {'period': period - 1, 'temperature': self.starts[max(period - 1, 0)]}\n"
    )
    house = room("room") | {"feedback": "sensor.py:Sensor"}
    pilot.split(live(8, 0.4, GRID, house)).start_all().merged("grid", "room")
    power = np.array([*by_agent()["room"].values()])
    true = 21 + np.cumsum(-1 - 0.6 * power) - (np.arange(8) >= 2)
    error = np.array(column("states", "value", quantity="temperature")) - true
    assert error[[0, 1, 2, 3, 7]] == pytest.approx([0, 0, 1, 1, 0], abs=1e-3)
