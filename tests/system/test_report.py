"""The report, as a browser shows it."""

import io
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import CASES, EXAMPLES, cli, column, pair, plant_lists, run, write
from support.browsing import HOSTILE, Tab
from support.product_cases import hard_reserve, uncertain, with_both

import gridbid
from gridbid.report import write_report
from gridbid.report.data import Panel, ResultTables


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


def owned():
    market = pair(price_cap=50, start="2026-01-01T00:00")
    plant = market["agents"].pop()
    market["agents"] += [plant | {"name": name, "owner": name} for name in HOSTILE[:2]]
    return write(market)


PAGES = {
    "town": (lambda: ["run", "example:town"], 0, 6, "cleared in"),
    "tree": (lambda: ["run", "example:policy"], 0, 6, "range over histories"),
    "network": (lambda: ["run", "example:network"], 0, 5, "coast-city"),
    "crowd": (lambda: ["run", crowd()], 0, 5, "985 more agents"),
    "shortage": (lambda: ["run", CASES / "shortage.toml"], 3, 2, "period 2 is 20 short"),
    "stopped": (lambda: ["run", "example:town", "--max-rounds", 5], 3, 2, "did NOT clear"),
    "modes": (
        lambda: ["compare", "example:policy", "--modes", "policy,greedy"],
        0,
        4,
        "Who gains",
    ),
    "products": (lambda: ["run", write(uncertain(with_both()))], 0, 8, "Reserve held: down"),
    "units": (lambda: ["run", "example:commitment"], 0, 9, "lost opportunity, convex-hull"),
    "no commitment": (lambda: ["run", "example:lumpy", "--max-rounds", 5], 3, 0, "no commitment"),
    "unheld": (lambda: ["run", write(hard_reserve())], 3, 1, "Reserve that cannot be held"),
    "plants": (lambda: ["run", plant_lists.write()], 0, 6, "By technology"),
    "market power": (
        lambda: ["market-power", owned(), "--equilibrium", "--trials", 3, "--passes", 1],
        0,
        10,
        HOSTILE[0],
    ),
    "flexibility": (
        lambda: ["flexibility", "example:heat-pumps", "--window", "17-20", "--processes", 0],
        0,
        4,
        "By agent",
    ),
    "names": (lambda: ["run", hostile()], 0, 4, HOSTILE[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_in_chromium(browser, name):
    command, code, charts, words = PAGES[name]
    cli(*command(), "--out", "out", code=code)
    for width in (1000, 380):
        tab = Tab(browser, "out/report.html", width)
        assert words in tab.page.inner_text("body")
        assert tab.page.locator(".uplot").count() == charts
        for chart in tab.page.locator(".u-over").all():
            assert chart.bounding_box()["height"] > 40
            assert tab.point(chart)
        tab.assert_sound()
    assert Path("out/report.html").stat().st_size < 600_000


def first_cells(section):
    return section.locator("tbody td:first-child").all_inner_texts()


@pytest.mark.slow
def test_hover_zoom_search_sort_and_download(browser):
    market = pair(48, start="2026-03-28T00:00", timezone="Europe/Berlin")
    market["agents"].append({"name": "=pump", "kind": "load", "demand": 2})
    cli("run", write(market), "--out", "out")
    tab = Tab(browser, "out/report.html")
    page = tab.page
    # The price is the demand, 12 + period % 7. The clocks go forward after period 25.
    assert tab.hover("Prices", 3.5 / 48) == "2026-03-28 03:00, period 3 Prices 15"
    assert tab.hover("Dispatch", 30.5 / 48) == "2026-03-29 07:00, period 30 demand 14 plant 14"

    tab.hover("Prices", 10.5 / 48)
    page.mouse.down()
    tab.hover("Prices", 19.5 / 48)
    page.mouse.up()
    assert "periods 10 to 19" in page.inner_text("#zoom")
    assert "period 10 " in tab.hover("Dispatch", 0.01)
    page.get_by_title("Later").click()
    assert "period 29 " in tab.hover("Dispatch", 0.99)
    page.get_by_title("Show all periods").click()
    assert "period 47 " in tab.hover("Dispatch", 0.99)

    page.fill("#search", "PUM")
    page.keyboard.press("Enter")
    assert "energy: -96" in page.inner_text(".facts")
    assert tab.hover("Look up").endswith("=pump -2")
    assert tab.download("Look up").startswith(
        "period,time,'=pump\n0,2026-03-28T00:00:00+01:00,-2\n"
    )
    found = [float(row["Prices"]) for row in tab.records("Prices")]
    assert found == pytest.approx(column("prices", "price"), rel=1e-6)

    table = tab.section("Settlement")
    assert first_cells(table) == ["plant", "load", "=pump"]
    table.get_by_role("button", name="energy").click()
    assert first_cells(table) == ["plant", "=pump", "load"]
    table.get_by_role("button", name="energy").click()
    assert first_cells(table) == ["load", "=pump", "plant"]
    tab.assert_sound()


def hostile_network():
    """Power costs 10 in the west and 50 in the east. The line is full in the second period."""
    west, east, name = HOSTILE
    line = {"name": west, "from_bus": west, "to_bus": east, "reactance": 0.1, "limit": 5}
    network = {"buses": [west, east], "lines": [line], "coordinates": {west: [0, 0], east: [1, 0]}}
    market = gridbid.Scenario(2, network=network, currency=west, power_unit=east)
    market.add(west, "generator", bus=west, max_power=20, cost_linear=10)
    market.add(east, "generator", bus=east, max_power=20, cost_linear=50)
    market.add(name, "load", bus=east, demand=[3, 9])
    return market


@pytest.mark.slow
def test_the_map_follows_its_slider_and_names_stay_text(browser):
    gridbid.run(hostile_network(), out="out").report()
    tab, (west, east, name) = Tab(browser, "out/report.html"), HOSTILE
    page, canvas = tab.page, tab.page.locator(".map canvas")
    edge = 44 / canvas.bounding_box()["width"]
    assert "schematic" not in page.inner_text("body")
    assert "1 of 1 branches at a limit" in page.inner_text(".map")
    assert tab.point(canvas, edge) == f"bus {west} price ({west}/{east}h) 10"
    assert tab.point(canvas, 1 - edge).endswith(" 50")
    price = f"price ({west}/{east}h) at"
    assert tab.point(canvas) == (
        f"branch {west} flow ({east}) {west} → {east} 5 of 5 "
        f"{price} {west} 10 {price} {east} 50 rent ({west}), ranked 1 200"
    )
    assert first_cells(page.locator(".ranking")) == [west]
    page.get_by_label("Time").fill("0")
    assert "0 of 1 branches at a limit" in page.inner_text(".map")
    assert tab.point(canvas, 1 - edge).endswith(" 10")
    page.mouse.down()
    page.mouse.up()
    assert f"bus {east} mean price" in page.inner_text(".facts")
    page.fill("#search", "风")
    assert page.locator(".found button").all_inner_texts() == [name]
    assert tab.hover("Dispatch", 0.9) == f"period 1 demand 9 {east} 4 {west} 5"
    assert first_cells(page.locator("section", has_text="% of time")) == [west]
    tab.assert_sound()


@pytest.mark.slow
def test_a_reverse_limit_and_unequal_periods(browser):
    market, (west, east, _) = hostile_network(), HOSTILE
    market.market |= {"period_minutes": [60, 180], "start": "2026-03-01T00:00"}
    line = {"from_bus": east, "to_bus": west, "limit": 100, "reverse_limit": 5}
    market.network["lines"][0] |= line
    tab = Tab(browser, gridbid.run(market, out="out").report())
    assert column("flows", "reverse_limit") == [5, 5]
    assert f"{west} → {east} 5 of 5 price" in tab.point(tab.page.locator(".map canvas"))
    cells = tab.page.locator("section", has_text="% of time").locator("td").all_inner_texts()
    assert cells[3:6] == ["100", "5", "75"]
    tab.page.fill("#search", east)
    tab.page.locator(".found button").last.click()
    assert re.search(r"mean price.*: 40\b", tab.page.inner_text(".facts"))
    assert tab.page.evaluate("clock.time(2)") == "2026-03-01 04:00"
    tab.assert_sound()


@pytest.mark.slow
def test_a_line_that_may_not_run_backwards(browser):
    market, (west, east, _) = hostile_network(), HOSTILE
    market.network["lines"][0] |= {"from_bus": east, "to_bus": west, "reverse_limit": 0}
    tab = Tab(browser, gridbid.run(market, out="out").report())
    assert column("flows", "reverse_limit") == [0, 0]
    assert f"{west} → {east} 0 of 0 price" in tab.point(tab.page.locator(".map canvas"))


@pytest.mark.slow
def test_where_energy_is_free_rounding_is_zero_and_small_amounts_show(browser):
    market = gridbid.Scenario(6).add("sun", "renewable", available=10)
    market.add("homes", "load", demand=[1, 2, 3, 4, 5, 6])
    market.add("pump", "load", demand=1, elasticity=-0.5, reference_price=0.05)
    tab = Tab(browser, gridbid.run(market, out="out").report())
    assert {row["Prices"] for row in tab.records("Prices")} == {"0"}
    assert "0.675" in tab.section("Settlement").inner_text()
    market.save("market.toml")
    said = cli("sweep", "market.toml", "--set", "sun.available=10,13", "--no-report")
    assert "gains: no one\n    loses: no one" in said


@pytest.mark.slow
def test_a_sweep_shows_who_gains(browser):
    west, east, name = HOSTILE
    gridbid.sweep(hostile_network(), {f"network.lines.{west}.limit": [5, 7, 10]}, out="out")
    tab = Tab(browser, gridbid.Result("out").report())
    assert tab.hover("Who gains", 0.1).startswith(name)
    table = tab.section("Each agent")
    table.get_by_label("Run").select_option(index=1)
    assert table.locator("tbody tr").first.inner_text().split("\t")[:3] == [name, "load", "360.00"]
    assert {*first_cells(table)} == {west, east, name}
    tab.assert_sound()


@pytest.mark.slow
def test_a_long_table_filters_and_pages(browser):
    cli("run", crowd(), "--out", "out")
    tab = Tab(browser, "out/report.html")
    table = tab.section("Settlement")
    table.get_by_role("button", name="Show more").click()
    assert len(first_cells(table)) == 150
    table.get_by_label("Filter agents").fill("store 99")
    table.get_by_role("button", name="agent").click()
    assert first_cells(table)[:3] == ["store 99", "store 199", "store 299"]
    assert len(tab.download("Settlement").splitlines()) == 1 + len(first_cells(table))
    tab.assert_sound()


def stretched(periods, agents, buses):
    """A real run's summary, with made-up tables of this size."""
    gridbid.run("example:network", out="out")
    rng, period = np.random.default_rng(0), np.arange(periods)
    branches = [f"l{k},{k // 2},{k},100" for k in range(1, buses)]
    for name, header, labels, values in (
        ("prices", "bus,price", range(buses), "{}"),
        ("dispatch", "agent,power", range(agents), "{}"),
        ("flows", "branch,from_bus,to_bus,limit,flow,congested,rent", branches, "{},0,1"),
    ):
        with Path(f"out/{name}.csv").open("w") as file:
            file.write(f"period,node,{header}\n")
            for t in period:
                cells = zip(
                    labels, rng.uniform(-50, 100, len(labels)).round(4).tolist(), strict=True
                )
                file.writelines(f"{t},{t},{label},{values.format(x)}\n" for label, x in cells)
    Path("out/states.csv").unlink()
    return write_report(Path("out"))


@pytest.mark.slow
@pytest.mark.parametrize("size", [(8760, 100, 30), (336, 1000, 2), (48, 1000, 10_000)])
def test_a_large_run_is_aggregated_and_says_so(browser, size):
    report = stretched(*size)
    assert report.stat().st_size < 10**7
    tab = Tab(browser, report)
    assert "means over blocks of" in tab.page.inner_text("body")
    assert "period " in tab.hover("Dispatch")
    tab.assert_sound()


def test_paths_that_are_left_out_and_agents_that_are_grouped_are_mentioned(monkeypatch):
    market = pair(2, mode="greedy", paths=3)
    plant = market["agents"].pop()
    market["agents"] += [plant | {"name": f"plant {k}"} for k in range(30)]
    cli("run", write(market), "--out", "out", "--processes", 1)
    assert "added up by kind" in (whole := Path("out/report.html").read_text())
    assert "cover only" not in whole
    monkeypatch.setattr("gridbid.report.data.MAX_ROWS", 70)
    assert "cover only the first 2 paths" in write_report(Path("out")).read_text()


def test_it_is_rebuilt_from_the_tables_with_names_as_text():
    cli("run", hostile(), "--out", "out")
    first = Path("out/report.html").read_text(encoding="utf-8")
    shutil.rmtree("out/journal")
    cli("report", "out")
    assert Path("out/report.html").read_text(encoding="utf-8") == first
    assert first.count("<script") == first.count("</script") == 2
    assert "<img" not in first


def test_a_result_shows_itself_and_plots():
    result = gridbid.run(hostile_network())
    shown = result._repr_html_()
    assert "cleared in" in shown.partition("<iframe")[0]
    assert "<script" not in shown
    figure = result.plot()
    figure.savefig(io.BytesIO())
    assert [axes.get_title("left")[:6] for axes in figure.axes] == ["Prices", "Dispat"]
    assert figure.axes[0].patches[1].get_data().values == pytest.approx([10, 50], rel=1e-5)
    assert len(result.plot("convergence").axes) == 1
    with pytest.raises(gridbid.InputError, match="choose from 'Prices', 'Dispatch'"):
        result.plot("weather")


@pytest.mark.slow
def test_the_bars_of_uplift_add_up_to_each_rules_total():
    result = gridbid.run("example:commitment", processes=1)
    (axes,) = result.plot("uplift").axes
    rules = result.summary["commitment"]["rules"]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [*rules]
    totals = [sum(bars.datavalues) for bars in axes.containers]
    assert totals == pytest.approx([rule["uplift"] for rule in rules.values()], rel=1e-4)
    assert min(totals) > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:More than 20 figures")
@pytest.mark.parametrize("name", ["commitment", "free-storage", "reserves", "policy"])
def test_every_chart_can_be_plotted(name):
    run(EXAMPLES / f"{name}.toml", "--processes", 1)
    figure = gridbid.Result("out").plot("")
    figure.savefig(io.BytesIO())
    assert len(figure.axes) >= 3
    assert all(axes.has_data() for axes in figure.axes)


def test_coordinates_are_checked_and_may_change_before_a_resume():
    market = hostile_network()
    gridbid.run(market, out="out")
    market.network["coordinates"] = {HOSTILE[0]: [2, 3]}
    assert gridbid.run(market, out="out", resume=True).status == "cleared"
    for places, message in (({"x": [0, 0]}, "for the bus 'x'"), ({HOSTILE[0]: [1]}, "at least 2")):
        market.network["coordinates"] = places
        with pytest.raises(gridbid.InputError, match=message):
            gridbid.run(market)


def test_an_agent_that_emits_only_in_later_windows_is_drawn():
    Path("emissions.csv").write_text("period,node,agent,emissions\n0,0,a,1\n1,1,b,2\n2,2,a,3\n")
    table = ResultTables(Path()).panel("emissions", "emissions", "agent", missing=0)
    assert (table.labels, table.values.tolist()) == ([("a",), ("b",)], [[1, 0, 3], [0, 2, 0]])


def test_a_fan_weighs_nodes_by_their_chance():
    values = np.array([[5.0, 1, 9, 4]])
    table = Panel([("bus",)], values, np.array([0, 1, 1, 1]), np.array([1, 0.05, 0.15, 0.8]), [])
    assert table.quantiles(values, [0, 0.1, 0.9, 1]).tolist() == [[5, 1], [5, 4], [5, 9], [5, 9]]
    assert table.mean(values) == pytest.approx(np.array([[5, 4.6]]))
