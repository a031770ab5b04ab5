"""The page that follows a run."""

import json
import signal
import socket
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from support import cli, in_process, pair, until, write
from support.browsing import HOSTILE, Tab
from support.live_pages import address_of, ask, status
from support.parties import Apart

from gridbid import live
from gridbid.live import LivePage
from gridbid.results.folder import ResultFolder
from gridbid.results.summary import Summary
from gridbid.runs import runner
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.launcher import Quiet
from iso_server.clearing.admm.residuals import Residuals
from iso_server.commitment.rounds import CostBounds
from iso_server.status import StatusLog

SLOW = """
import sys, time
import gridbid
class Tortoise(gridbid.Agent):
    def model(self, m):
        if "gridbid.cli.commands" not in sys.modules and not hasattr(sys, "rested"):
            sys.rested = time.sleep(4)
        m.inject(m.variable(low=0, high=1))
"""


def test_it_answers_only_its_own_address_with_its_token():
    with LivePage("127.0.0.1", "title") as page:
        token, port = urlsplit(page.url).path, urlsplit(page.url).port
        assert ask(page.url)[0] == ask(page.url, Host=f"localhost:{port}")[0] == 200
        for path in ("/", "/status", "//status", f"{token[:-2]}/", f"{token}other", f"/x{token}"):
            assert ask(page.url, path) == (404, b"")
        for host in ("example.org", f"localhost.example.org:{port}", "[", ""):
            assert ask(page.url, Host=host) == (404, b"")
        for method in ("POST", "PUT", "DELETE", "OPTIONS"):
            assert ask(page.url, method=method) == (501, b"")
    with LivePage("", "title") as other:
        assert other.url.startswith("http://127.0.0.1:")
        assert urlsplit(other.url).path != token


def test_prices_are_those_of_the_agents_buses():
    log = StatusLog(1, np.array([0, 0, 2]))
    log.add_round(Residuals(1, 1, 1, np.zeros(1)), np.array([[10.0], [0], [40]]))
    assert log.recent[0][3:] == (10, 20, 40)


def last_status(source, processes=1, **options):
    built, seen = in_process.scenario(source), []
    with ForkServer() as fork_server:
        own = runner.Options(processes, report=False, on_status=seen.append, **options)
        found = runner.run(built, ResultFolder(Path("out")), own, fork_server, Quiet())
    return found.as_dict(), seen[-1]


@pytest.mark.parametrize("processes", [0, 1])
def test_a_resumed_run_shows_what_was_settled_before(processes):
    market = pair(mode="lookahead", lookahead=2)
    for resume in (False, True):
        found, shown = last_status(market, processes, resume=resume)
        assert (shown.settled, shown.rounds) == (3, found["rounds"])
        assert shown.prices == pytest.approx([10, 11, 12], rel=1e-4)


def test_a_proof_of_infeasibility_is_not_shown_as_a_balance():
    market = pair(1)
    market["agents"][0]["demand"] = 150
    found, shown = last_status(market)
    assert (found["status"], shown.rounds) == ("infeasible", found["rounds"])
    assert np.nanmin(np.array(shown.recent)[:, 0]) > 0.1


def test_an_agents_own_error_is_not_shown():
    with pytest.raises(ValueError, match="secret"), LivePage("", "title") as page:  # noqa: PT012
        page.finish(Summary(status="not_cleared", reason="its secret"))
        raise ValueError("its secret")
    assert b"secret" not in page.answer("localhost", f"{urlsplit(page.url).path}status")[1]


@pytest.mark.parametrize(
    ("central", "verdict", "failed"),
    [
        ({"welfare": 271.8, "agrees": True}, "agrees.", False),
        ({"welfare": 271.8, "agrees": False}, "DISAGREES, so do not rely on this result.", True),
        ({"welfare": None, "agrees": False}, "could not confirm this result.", True),
        ({"welfare": None, "bound": 271.8}, "could not confirm this result.", False),
    ],
)
def test_the_central_checks_verdict_is_shown_without_any_welfare(central, verdict, failed):
    summary = {"status": "cleared", "rounds": 3, "agents": 2, "welfare": 314.1}
    with LivePage("", "title") as page:
        page.begin_check(Summary(**summary))
        page.finish(Summary(**summary, central=central))
    news = json.loads(page.answer("localhost", f"{urlsplit(page.url).path}status")[1])
    cleared = "The market of 2 agents cleared in 3 rounds."
    assert news["checking"] == f"{cleared} It is now being checked against a central solve."
    headline = f"{cleared} The central check {verdict}"
    assert news["ending"] == {"headline": headline, "failed": failed}


def test_an_auction_begins_with_no_figures_of_the_one_before():
    log, prices = StatusLog(1, np.array([0])), np.array([[30.0]])
    log.add_round(CostBounds(cost=100, bound=98), None)
    log.add_round(Residuals(0.5, 1, 1, np.zeros(1)), prices)
    assert (log.current.mean_price, log.current.search.gap) == (30, 0.02)
    outcome = SimpleNamespace(rounds=2, status="cleared", span=None, slots=None, stage=None)
    log.add_outcome(outcome, stationary=False)
    assert log.current is None
    log.add_round(Residuals(0.5, 1, 1, np.zeros(1)), prices)
    assert log.current.search is None


def test_stalled_connections_are_dropped(monkeypatch):
    monkeypatch.setattr(live._Handler, "timeout", 0.2)
    with LivePage("127.0.0.1", "title") as page:
        with socket.create_connection(("127.0.0.1", urlsplit(page.url).port), 20) as stalled:
            assert stalled.recv(1) == b""
        assert ask(page.url)[0] == 200


def test_a_bad_or_taken_address_is_refused(port):
    market = write(pair())
    assert "give HOST" in cli("run", market, "--live-address", "127.0.0.1:x", code=2)
    with socket.create_server(("127.0.0.1", port)):
        assert "cannot serve" in cli("run", market, "--live-address", port, code=2)


def long_market(**settings):
    market = pair(100_000, mode="lookahead", lookahead=2, **settings)
    market["agents"][0]["demand"] = 12
    market["agents"].append({"name": HOSTILE[1], "kind": "renewable", "available": 2})
    market["agents"][1] |= {"cost_fixed": 16.18033988}
    return write(market)


@pytest.mark.slow
def test_a_run_goes_on_past_browsers_that_never_read(start):
    launcher = start("run", long_market(), "--live", "--out", "out")
    address = address_of(launcher)
    parts, stalled = urlsplit(address), []
    for k in range(live.MAX_CONNECTIONS - 2):
        stalled.append(socket.create_connection((parts.hostname, parts.port), 20))
        stalled[-1].sendall(
            f"GET {parts.path} HTTP/1.0\r\nHost: localhost\r\n{k % 2 * chr(10)}".encode()
        )
    first = until(lambda: status(address).get("settled"))
    until(lambda: status(address)["settled"] > first + 20)


@pytest.mark.slow
def test_a_run_is_followed_until_an_agent_is_lost(start, browser):
    launcher = start("run", long_market(), "--live", "--out", "out", "--no-report")
    tab = Tab(browser, address_of(launcher))
    tab.page.get_by_text("3 connected").wait_for()
    tab.section("Periods settled").wait_for()
    assert "round" in tab.hover("Imbalance")
    launcher.holder("host-2.sqlite").kill()
    tab.page.locator("h1.failed").wait_for()
    assert tab.page.inner_text("#agents .lost p") == HOSTILE[1]
    assert tab.page.inner_text("#agents .finished p") == "load, plant"
    launcher.ends(4)
    tab.assert_sound()


@pytest.mark.slow
def test_the_iso_shows_who_waits_falls_silent_and_is_lost(start, port, browser):
    apart = Apart(start, port, long_market(on_lost="continue"))
    iso = start("iso", "apart/iso", "--no-report", "--grace", 6, "--live")
    tab = Tab(browser, address := address_of(iso), 400)
    page, (odd,) = tab.page, {*apart.names} - {"iso", "load", "plant"}
    apart.start("load", "plant")
    page.get_by_text("1 waiting").wait_for()
    apart.start(odd)
    page.get_by_text("3 connected").wait_for()
    until(lambda: status(address)["settled"] > 3)
    assert status(address)["prices"][0] in (None, pytest.approx(10, rel=1e-4))
    apart.parties[odd].process.send_signal(signal.SIGSTOP)
    assert page.inner_text("#agents .silent p") == HOSTILE[1]
    assert page.inner_text("#agents .lost p") == HOSTILE[1]
    until(lambda: status(address)["recent"][4][-1] == pytest.approx(12, rel=1e-3))
    public = {"step", "steps", "tolerance", "rounds", "recent", "settled", "prices", "periods"}
    assert status(address).keys() == public | {"block", "agents", "counts"}
    iso.process.send_signal(signal.SIGTERM)
    page.locator("h1.failed").wait_for()
    iso.ends(130)
    tab.assert_sound()


@pytest.mark.slow
def test_an_agent_that_solves_slowly_is_shown_as_slow_and_the_gap_is_shown(start, browser):
    Path("slow.py").write_text(SLOW)
    market = pair()
    market["agents"][1]["commitment"] = {"startup_cost": 5}
    market["agents"].append({"name": "tortoise", "kind": "slow.py:Tortoise"})
    launcher = start("run", write(market), "--live", "--grace", 2, "--out", "out")
    tab = Tab(browser, address_of(launcher))
    assert tab.page.inner_text("#agents .slow p") == "tortoise"
    tab.page.get_by_text("cleared in").wait_for(timeout=90_000)
    assert tab.section("Commitment gap").is_visible()
    launcher.ends()
    tab.assert_sound()
