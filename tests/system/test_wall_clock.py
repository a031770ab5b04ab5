"""Live markets, with real processes. No test depends on how fast the machine is."""

import re
import signal
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from support import cli, column, rows, run, summary, until, write
from support.feeders import two_ends
from support.pilot import GRID, assert_settled_once, by_agent, live, room

PRICES = [0.1, 0.1, 0.4, 0.4, 0.2, 0.5]
VARYING = GRID | {"price": PRICES}
STORE = {"name": "store", "kind": "battery", "max_power": 2, "capacity": 5, "initial_energy": 2}
HOUSE = {"name": "house", "kind": "load", "demand": [1, 2, 3, 4, 5, 6]}


@pytest.mark.slow
def test_with_no_one_late_it_is_the_ordinary_market(pilot):
    plant = {"name": "plant", "kind": "generator", "max_power": 50, "cost_quadratic": 0.02}
    document = live(6, 0.7, plant, HOUSE, room("room", 20), tail=0, reply_seconds=0.45)
    found = pilot.split(document).start_all().merged("plant", "house", "room")
    assert found["live"]["periods"] == 6
    assert not found["live"]["stopped"]
    assert len(assert_settled_once()) == 3
    del document["market"]["clock_speed"], document["market"]["reply_seconds"]
    run(write(document), "--processes", 0, out="local")
    results = [(row["result"], row["late"]) for row in rows("gates")]
    same = [*results, None].index(next((r for r in results if r != ("converged", "0")), None))
    assert same
    for table, key, each in (("prices", "price", 1), ("dispatch", "power", 3)):
        ours, usual = (column(table, key, out)[: same * each] for out in ("out", "local"))
        assert ours == pytest.approx(usual, abs=1e-3)


def test_paused_and_killed_agents_keep_their_plans_and_come_back(pilot):
    pilot.split(live(6, 0.25, VARYING, HOUSE, STORE, endless=True)).start_all().goes_on(3)
    pilot.parties["house"].process.suspend()
    pilot.parties["store"].kill()
    pilot.goes_on(7)
    clock = pilot.status()["clock"]
    assert {name for name, _ in clock["missed"]} >= {"house", "store"}
    pilot.parties["house"].process.resume()
    pilot.start("store")
    until(lambda: pilot.status()["counts"] == {"connected": 3})
    pilot.goes_on(2)
    found = pilot.stop("grid", "house", "store")
    assert found["status"] == "cleared"
    assert found["live"]["stopped"]
    assert found["welfare"] is not None
    assert len(assert_settled_once()) == 3

    power, gates = by_agent(), rows("gates")
    late = {int(row["period"]) for row in rows("late") if row["agent"] == "house"}
    bid = [t for t in power["house"] if t not in late and gates[t]["result"] == "converged"]
    away = max((t for t in bid if {*range(t + 1, t + 6)} <= late), default=None)
    assert away is not None
    assert max(bid) > away + 5
    uncut = [t for t in range(away, away + 6) if not float(gates[t]["cut"])]
    planned = {t: -HOUSE["demand"][t % 6] * (t < away + 4) for t in uncut}
    assert {t: power["house"][t] for t in uncut} == pytest.approx(planned)
    # The store's state has followed every award, also those made while it was dead.
    energy = by_agent("states", "value")["store"]
    awarded = 2 - np.cumsum([*power["store"].values()])
    assert [*energy.values()] == pytest.approx(awarded[[*energy]], abs=1e-3)
    assert any(power["store"].values())


@pytest.mark.slow
def test_real_time_runs_on_while_the_iso_is_down(pilot):
    market = {"endless": True, "clock_speed": 1, "step_minutes": 0.25 / 60}
    pilot.split(live(6, 1, VARYING, HOUSE, **market)).start_all().goes_on(3)
    pilot.parties["iso"].kill()
    time.sleep(1)
    pilot.start("iso")
    until(lambda: pilot.status().get("counts") == {"connected": 2})
    pilot.goes_on(2)
    found = pilot.stop("grid", "house")
    assert found["live"]["kept_plans"] >= 3
    assert found["live"]["longest_delay"] > 0.5
    assert len(assert_settled_once()) == 2
    assert any("kept the last plans" in note for note in summary("apart/iso/results")["notes"])


@pytest.mark.slow
def test_kept_plans_obey_an_ac_power_flow(pilot):
    """In its first periods, which have passed, no one has a plan."""
    feeder, began = two_ends(), datetime.now(UTC) - timedelta(seconds=1)
    market = {"endless": True, "clock_speed": 1, "step_minutes": 0.25 / 60, "price_cap": 900}
    document = live(6, 1, *feeder["agents"], start=began.isoformat(), **market)
    pilot.split(document | {"network": feeder["network"]}).start_all()
    until(lambda: pilot.status().get("counts") == {"connected": 2})
    pilot.goes_on(3)
    pilot.parties["iso"].kill()
    time.sleep(0.5)
    pilot.start("iso")
    until(lambda: pilot.status().get("counts") == {"connected": 2})
    assert pilot.stop("upstream", "town")["live"]["unbalanced"] == 0
    power, voltages = by_agent(), column("voltages", "voltage", bus="b")
    kept = [int(row["period"]) for row in rows("gates") if row["result"] == "kept plans"]
    assert {round(power["town"][t], 3) for t in kept} == {0, -0.475}
    for t in kept:
        sent = power["upstream"][t]
        assert -power["town"][t] == pytest.approx(sent - 0.1 * sent**2, abs=1e-5)
        assert voltages[t] == pytest.approx(1 - 0.1 * sent, abs=1e-5)


@pytest.mark.slow
def test_a_stopped_market_goes_on_with_resume(pilot):
    pilot.split(live(6, 0.2, VARYING, STORE, endless=True)).start_all().goes_on(2)
    first = pilot.stop("grid", "store")["live"]["periods"]
    before = by_agent()["store"]
    pilot.start_all().goes_on(first + 2)
    assert pilot.stop("grid", "store")["live"]["periods"] > first
    assert before.items() <= by_agent()["store"].items()
    assert len(assert_settled_once()) == 2
    cli("report", "out")
    assert "Gates" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_page_shows_the_clock_the_members_and_missed_deadlines(pilot, browser):
    name = "<b>house</b>"
    market = {"endless": True, "start": "2030-01-15T00:00:00", "timezone": "UTC"}
    pilot.split(live(6, 0.3, VARYING, HOUSE | {"name": name}, **market)).start_all().goes_on(2)
    pilot.invite(STORE)
    next(party for own, party in pilot.parties.items() if "house" in own).kill()
    page, errors = browser.new_page(), []
    page.on("pageerror", errors.append)
    page.goto(pilot.url)
    until(lambda: f"{name} (" in page.inner_text("#figures"))
    shown = dict(row.split("\t") for row in page.inner_text("#figures").splitlines())
    assert re.fullmatch(r"2030-01-\d\d \S+, at 12,000 times real time", shown["Clock"])
    assert shown["Members"] == "2"
    assert "The market is live" in page.inner_text("h1")
    assert "store" in page.inner_text("#agents .admitted")
    pilot.parties["iso"].process.terminate()
    until(lambda: "was stopped after" in page.inner_text("h1"))
    page.close()
    assert not errors


@pytest.mark.slow
def test_a_market_that_is_stopped_before_its_first_period(pilot):
    pilot.split(live(6, 1, GRID)).start("iso", "--report").says("This is a live market")
    until(lambda: pilot.state("grid") == "waiting")
    pilot.parties["iso"].process.terminate()
    assert "stopped after 0 periods" in pilot.parties["iso"].ends()


@pytest.mark.slow
def test_a_market_that_no_one_joins_keeps_the_real_date_and_stops_cleanly(pilot):
    began = datetime.now(UTC) - timedelta(minutes=50)
    market = {"clock_speed": 1, "step_minutes": 15, "start": began.isoformat(), "endless": True}
    pilot.split(live(6, 1, GRID, **market)).start("iso")
    until(lambda: pilot.status()["settled"] == 4)
    assert 500 < pilot.status()["clock"]["seconds_to_gate"] < 595
    pilot.parties["iso"].process.send_signal(signal.SIGINT)
    assert "stopped after 4 periods" in pilot.parties["iso"].ends()
    assert column("dispatch", "power", "apart/iso/results") == [0] * 4
