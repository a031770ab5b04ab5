"""The live page never shows old figures as current. One run serves all these tests."""

import os
import re
import signal
from contextlib import contextmanager

import pytest
from support import GRIDBID, Background, pair, until, write
from support.browsing import Tab, figure
from support.live_pages import address_of, news, status

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def launcher(tmp_path_factory):
    """An endless run, in which each auction first commits a unit that must run."""
    folder, market = tmp_path_factory.mktemp("run"), pair(20_000, mode="greedy")
    market["agents"][0]["demand"] = 12
    market["agents"][1]["commitment"] = {"startup_cost": 5}
    source = write(market, folder / "market.toml")
    command = [*GRIDBID, "run", source, "--live", "--out", folder / "out"]
    yield (started := Background(command, folder / "log"))
    started.kill()


@pytest.fixture
def tab(launcher, browser):
    opened = Tab(browser, address_of(launcher))
    opened.section("Periods settled").wait_for(timeout=90_000)
    yield opened
    opened.page.close()


def figures(tab):
    return dict(row.split("\t") for row in tab.page.inner_text("#figures").strip().split("\n"))


def age(tab):
    return int(re.search(r"These figures are (\d+) seconds old", tab.page.inner_text("#age"))[1])


def assert_old_until(tab, seconds, headline):
    tab.page.locator("main.old").wait_for()
    until(lambda: age(tab) >= seconds)
    assert tab.page.inner_text("h1") == headline


def assert_follows_again(tab):
    before = figures(tab)["Rounds"]
    tab.page.locator("#age").wait_for(state="hidden")
    until(lambda: figures(tab)["Rounds"] != before)
    assert "auction" in tab.page.inner_text("h1")


@contextmanager
def paused(send):
    send(signal.SIGSTOP)
    try:
        yield
    finally:
        send(signal.SIGCONT)


def test_it_reconnects_after_five_seconds_offline(tab):
    tab.page.unroute("**/*")
    tab.page.context.set_offline(True)
    assert_old_until(tab, 5, "The run does not answer.")
    tab.page.context.set_offline(False)
    assert_follows_again(tab)


def test_it_gives_the_age_of_the_figures_while_the_whole_run_is_paused(launcher, tab):
    with paused(lambda sent: os.killpg(launcher.process.pid, sent)):
        assert_old_until(tab, 4, "The run does not answer.")
    assert_follows_again(tab)
    tab.assert_sound()


def test_it_gives_their_age_while_only_the_iso_is_paused(launcher, tab):
    with paused(launcher.holder("iso.sqlite").send_signal):
        assert_old_until(tab, 3, "The ISO has sent nothing new.")
    assert_follows_again(tab)


def test_a_commitment_search_shows_its_own_figures(launcher, tab):
    address, agent = address_of(launcher), launcher.holder("host-0.sqlite")

    def shown_if_halted_in_a_search():
        rounds = status(address)["rounds"]
        until(lambda: status(address)["rounds"] != rounds)
        with paused(agent.send_signal):
            halted = until(
                lambda: (now := news(address))["since_round"] > 0.6 > 2 * now["age"] and now
            )
            if (halted["latest"] or {}).get("activity") != "commitment search":
                return None
            until(lambda: "Time since the last round" in figures(tab))
            return news(address)["latest"], tab.page.inner_text("h1"), figures(tab)

    latest, headline, shown = until(shown_if_halted_in_a_search, 200)
    auction = figure(shown["Auctions held"].split()[0]) + 1
    assert auction > 1
    assert headline == f"Searching for a commitment in auction {auction:,.0f} of 20,000."
    assert not {"Imbalance", "Latest mean price"} & shown.keys()
    # The gap of the search before this one is in the chart, and must not stand in for it.
    assert (shown["Commitment gap"] == "none yet") == (latest["gap"] is None)
    assert {"Cost of the best commitment", "Lower bound on that cost"} <= shown.keys()
