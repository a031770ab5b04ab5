"""`--check` while it solves: the live page, Ctrl-C, and a solver that is killed."""

import os
import signal
from pathlib import Path

import psutil
import pytest
from support import alive, pair, run, summary, until, write
from support.browsing import Tab
from support.live_pages import address_of

pytestmark = pytest.mark.slow

# Its model holds up the central solve, and no other process, in the way that is filled in.
HOLDING = """
import os, pathlib, sys, time, warnings
import gridbid
class Holding(gridbid.Agent):
    def model(self, m):
        if "gridbid.central.planner" in sys.modules:
            warnings.warn("a library's advice")
            pathlib.Path("pid").write_text(str(os.getpid()))
            pathlib.Path("pid").rename("solving")
            {hold}
        m.inject(m.variable(low=0, high=1))
"""
UNTIL_RELEASED = 'while not os.path.exists("release"): time.sleep(0.05)'
IN_COMPILED_CODE = "sum(range(10**12))"  # As in a solver, Python handles no signal meanwhile.


def checking(start, hold, *flags):
    Path("holding.py").write_text(HOLDING.format(hold=hold))
    market = pair()
    market["agents"].append({"name": "holding", "kind": "holding.py:Holding"})
    launcher = start("run", write(market), "--check", "--out", "out", "--processes", 1, *flags)
    until(Path("solving").exists, 120)
    return launcher, psutil.Process(int(Path("solving").read_text()))


def test_the_live_page_says_that_it_is_checking_and_then_gives_the_verdict(start, browser):
    launcher, _ = checking(start, UNTIL_RELEASED, "--live")
    tab = Tab(browser, address_of(launcher))
    tab.page.get_by_text("It is now being checked against a central solve.").wait_for()
    cleared = f"The market of 3 agents cleared in {summary()['rounds']} rounds."
    assert tab.page.inner_text("h1").startswith(cleared)
    assert tab.page.locator("#agents summary").all_inner_texts() == ["3 finished"]
    Path("release").touch()
    tab.page.get_by_text(f"{cleared} The central check agrees.").wait_for(timeout=90_000)
    assert "advice" not in launcher.ends()
    assert summary()["central"]["welfare"] == pytest.approx(-(81 + 100 + 121) / 2, rel=1e-5)
    tab.assert_sound()


def test_ctrl_c_ends_the_solve_and_keeps_the_markets_results(start):
    run(write(pair(), "earlier.toml"), "--processes", 1)
    launcher, solver = checking(start, IN_COMPILED_CODE, "--overwrite")
    os.killpg(launcher.process.pid, signal.SIGINT)
    assert "stopped before it had a verdict" in launcher.ends(130, 20)
    assert not alive([solver])
    assert (summary()["status"], summary()["agents"]) == ("cleared", 3)
    assert "central" not in summary()
    assert not Path("out/.gridbid-replaced").exists()


def test_a_solve_that_is_killed_confirms_nothing(start):
    launcher, solver = checking(start, UNTIL_RELEASED)
    solver.kill()
    assert "--check could not confirm this result" in launcher.ends(3)
    assert summary()["status"] == "cleared"
