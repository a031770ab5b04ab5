"""Controllers and feedback with real processes: in one command, and as separate parties."""

from pathlib import Path

import numpy as np
import pytest
from support import column, in_process, rows, run, summary, until, write
from support.parties import Apart, same_as

CODE = Path(in_process.__file__).with_name("controllers.py")
LOW, HIGH, MARGIN, PENALTY = 20, 23, 0.5, 8


def winter(periods, *, senses=True, diary="house.txt"):
    """The model plans within a margin, which is for one period's error."""
    hour = np.arange(periods) / 2
    hook = {"diary": str(Path(diary).absolute()), "senses": senses}
    house = {
        "name": "house",
        "kind": "thermal_load",
        "heating": 0.5,
        "retention": 0.96,
        "outdoor_temperature": 5,
        "max_power": 6,
        "initial_temperature": 21,
        "setpoint": 21,
        "discomfort_cost": 0.1,
        "min_temperature": LOW + MARGIN,
        "max_temperature": HIGH - MARGIN,
        "feedback": {"hook": f"{CODE}:House", "parameters": hook},
    }
    town = {"name": "town", "kind": "load", "demand": (12 + 8 * np.sin(hour / 2)).tolist()}
    plant = {"name": "plant", "kind": "generator", "cost_linear": 20, "cost_quadratic": 0.5}
    clock = {"periods": periods, "step_minutes": 30, "mode": "lookahead", "lookahead": 6}
    return {"market": clock | {"imbalance_penalty": PENALTY}, "agents": [house, town, plant]}


@pytest.mark.parametrize("senses", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_building_unlike_its_model_keeps_its_limits_only_with_feedback(senses):
    found = run(write(winter(48, senses=senses)))
    periods, temperature, register = np.loadtxt("house.txt").T
    assert periods.tolist() == [*range(48)]
    if senses:
        assert LOW <= temperature.min() <= temperature.max() <= HIGH
    else:
        assert temperature.min() < LOW - 2

    awards = np.array(column("dispatch", "power", agent="house")) / 2
    off, taken = np.array(column("metered", "imbalance")), np.diff([0, *register])
    assert awards + off == pytest.approx(-taken, abs=1e-9)
    assert off.max() < -0.02

    prices, (house, *_) = np.array(column("prices", "price")), rows("settlement")
    bill = -float(house["payment"]) - float(house["imbalance_payment"])
    assert bill == pytest.approx(prices @ taken - PENALTY * off.sum())
    to_iso = [float(r["amount"]) * (1 if r["payee"] == "ISO" else -1) for r in rows("transfers")]
    assert sum(to_iso) == pytest.approx(-(prices + PENALTY) @ off, rel=1e-3)
    assert found["surplus"]["iso"] == pytest.approx(sum(to_iso))
    assert sum(found["surplus"].values()) == pytest.approx(found["welfare"])


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["house", "iso"])
def test_parties_on_their_own_repeat_what_was_measured_after_a_kill(start, port, victim):
    def market(diary):
        document = winter(30, diary=diary)
        pump = {"name": "pump", "kind": f"{CODE}:Threshold", "limit": 35, "power": 2}
        document["agents"].append(pump)
        return write(document)

    whole = run(market("whole.txt"), "--processes", 0, out="whole")
    apart = Apart(start, port, market("house.txt")).start()
    until(lambda: Path("house.txt").exists() and len(Path("house.txt").read_text()) > 300)
    apart.parties[victim].kill()
    assert len(Path("house.txt").read_text().splitlines()) < 29
    merged = apart.start(victim).merged()
    same_as("whole")
    assert rows("metered") == rows("metered", "whole")
    assert merged["controllers"] == whole["controllers"]
    assert set(Path("house.txt").read_text().split("\n")) == set(
        Path("whole.txt").read_text().split("\n")
    )

    paid = column("settlement", "imbalance_payment", agent="house")
    assert column("settlement", "imbalance_payment", "apart/iso/results", agent="house") == paid
    assert [summary("apart/agents/house/results")["imbalance_payment"]] == pytest.approx(paid)
    at_the_iso = b"".join(p.read_bytes() for p in Path("apart/iso").rglob("*") if p.is_file())
    assert b"temperature" not in at_the_iso


@pytest.mark.slow
def test_a_run_resumes_with_a_fresh_forecast_and_keeps_the_old_one_where_it_was_used(start):
    town = {"name": "town", "kind": "load", "demand": 1}
    town["feedback"] = {"file": "town.json", "awards": "award.json", "wait_seconds": 60}
    grid = {"name": "grid", "kind": "grid", "price": 30, "max_import": 99}
    source = write({"market": {"periods": 2, "mode": "lookahead"}, "agents": [town, grid]})
    Path("town.json").write_text('{"period": 0, "demand": [4, 5]}')
    first = start("run", source, "--out", "out", "--no-report")
    until(Path("award.json").exists)
    first.kill()
    Path("town.json").write_text('{"period": 1, "demand": [7], "metered": -4.5}')
    town["feedback"]["wait_seconds"] = 0
    run(write({"market": {"periods": 2, "mode": "lookahead"}, "agents": [town, grid]}), "--resume")
    assert column("dispatch", "power", agent="town") == pytest.approx([-4, -7])
    assert column("metered", "payment") == pytest.approx([-15], abs=0.01)
