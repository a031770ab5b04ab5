"""The report, as a browser shows it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import CASES, cli, need_module, need_tools, pair, write
from support.product_cases import hard_reserve, uncertain, with_both

from gridbid.report.data import Panel, panel

HOSTILE = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "$\\frac{$ 风电"]


def hostile():
    market = pair(currency=HOSTILE[0], power_unit=HOSTILE[1], mode="free-storage")
    market["uncertainty"] = {
        "states": HOSTILE,
        "transition": [[0.2, 0.3, 0.5]] * 3,
        "initial": HOSTILE[0],
    }
    market["agents"][0] |= {"name": HOSTILE[1], "demand": {"by_state": dict.fromkeys(HOSTILE, 3)}}
    market["agents"][1]["name"] = HOSTILE[0]
    return write(market)


def crowd():
    rng, market = np.random.default_rng(0), pair(48)
    store = {"kind": "battery", "max_power": 0.01, "capacity": 0.03, "initial_energy": 0}
    market["agents"] += [
        store | {"name": f"store {k}", "wear_cost": rng.random()} for k in range(998)
    ]
    return write(market)


PAGES = {
    "town": (lambda: ["run", "example:town"], 0, 5, "cleared in"),
    "tree": (lambda: ["run", "example:policy"], 0, 5, "range over histories"),
    "network": (lambda: ["run", "example:network"], 0, 4, "coast-city"),
    "crowd": (lambda: ["run", crowd()], 0, 4, "985 more agents"),
    "shortage": (lambda: ["run", CASES / "shortage.toml"], 3, 2, "period 2 is 20 short"),
    "stopped": (lambda: ["run", "example:town", "--max-rounds", 5], 3, 2, "did NOT clear"),
    "modes": (
        lambda: ["compare", "example:policy", "--modes", "policy,greedy"],
        0,
        3,
        "Welfare lost",
    ),
    "products": (lambda: ["run", write(uncertain(with_both()))], 0, 7, "Reserve held: down"),
    "units": (lambda: ["run", "example:commitment"], 0, 7, "lost opportunity, convex-hull"),
    "no commitment": (lambda: ["run", "example:lumpy", "--max-rounds", 5], 3, 0, "no commitment"),
    "unheld": (lambda: ["run", write(hard_reserve())], 3, 1, "Reserve that cannot be held"),
    "names": (lambda: ["run", hostile()], 0, 4, HOSTILE[0]),
}


@pytest.fixture(scope="module")
def browser():
    need_module("playwright")
    need_tools("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_in_chromium(browser, name):
    command, code, charts, words = PAGES[name]
    cli(*command(), "--out", "out", code=code)
    report, page, events = Path("out/report.html").absolute(), browser.new_page(), []
    for event in ("console", "pageerror", "dialog", "request"):
        page.on(event, lambda happened: events.append(getattr(happened, "url", happened)))
    page.goto(report.as_uri())
    assert events == [report.as_uri()]
    assert words in page.inner_text("body")
    assert page.locator("script, img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.locator("svg").count() == charts
    for chart in page.locator("svg").all():
        assert chart.bounding_box()["height"] > 150
        assert chart.locator("path[clip-path]").count() > 2 or chart.locator("image").count()
    assert report.stat().st_size < 400_000


def test_it_is_rebuilt_from_the_tables_with_names_as_text():
    cli("run", hostile(), "--out", "out")
    first = Path("out/report.html").read_text(encoding="utf-8")
    shutil.rmtree("out/journal")
    cli("report", "out")
    assert Path("out/report.html").read_text(encoding="utf-8") == first
    assert "<script" not in first
    assert "<img" not in first


def test_an_agent_that_emits_only_in_later_windows_is_drawn():
    Path("emissions.csv").write_text("period,node,agent,emissions\n0,0,a,1\n1,1,b,2\n2,2,a,3\n")
    table = panel(Path(), "emissions", "emissions", "agent", missing=0)
    assert (table.labels, table.values.tolist()) == ([("a",), ("b",)], [[1, 0, 3], [0, 2, 0]])


def test_a_fan_weighs_nodes_by_their_chance():
    values = np.array([[5.0, 1, 9, 4]])
    table = Panel([("bus",)], values, np.array([0, 1, 1, 1]), np.array([1, 0.05, 0.15, 0.8]), [])
    assert table.quantiles(values, [0, 0.1, 0.9, 1]).tolist() == [[5, 1], [5, 4], [5, 9], [5, 9]]
    assert table.mean(values) == pytest.approx(np.array([[5, 4.6]]))
