"""The figures that a report shows and saves are those of the result tables."""

import shutil
from pathlib import Path

import pytest
from support import column, rows
from support.browsing import Tab, cells, figure

import gridbid

pytestmark = pytest.mark.slow


class Capture(gridbid.Agent):
    def model(self, m):
        power = m.variable(low=1, high=1)
        m.inject(power)
        m.emit(-0.5 * power)


@pytest.fixture(scope="module")
def autumn(tmp_path_factory):
    """Prices of 0.04 and then 10,000, on the night when the clocks go back."""
    market = gridbid.Scenario(5, start="2026-10-25T00:00", timezone="Europe/Berlin")
    market.add("hydro", "generator", max_power=10, cost_linear=0.04)
    market.add("peaker", "generator", max_power=100, cost_linear=10_000, emissions=1)
    market.add("capture", Capture)
    market.add("city", "load", demand=[5, 5, 20, 20, 20])
    market.add("lamp", "load", demand=[1, 0, 0, 0, 0])
    return gridbid.run(market, out=tmp_path_factory.mktemp("autumn"), processes=1).report()


def test_a_small_figure_beside_a_huge_one_is_not_shown_as_zero(browser, autumn):
    tab = Tab(browser, autumn)
    small, huge = (figure(tab.hover("Prices", across).split()[-1]) for across in (0.1, 0.9))
    assert (small, huge) == pytest.approx((0.04, 10_000), rel=1e-2)
    lamp = next(row for row in cells(tab.section("Settlement")) if row[0] == "lamp")
    assert lamp[3] == "-0.04"
    saved = {row["agent"]: float(row["payment"]) for row in tab.records("Settlement")}
    (paid,) = column("settlement", "payment", autumn.parent, agent="lamp")
    assert saved["lamp"] == pytest.approx(paid, abs=1e-5)
    tab.assert_sound()


def test_times_carry_their_offset_across_the_autumn_clock_change(browser, autumn):
    tab = Tab(browser, autumn)
    times = [row["time"] for row in tab.records("Prices")]
    assert times == [row["time"] for row in rows("prices", autumn.parent)]
    assert times[2:4] == ["2026-10-25T02:00:00+02:00", "2026-10-25T02:00:00+01:00"]
    shown = [tab.hover("Prices", across).partition(",")[0][11:] for across in (0.3, 0.5, 0.7, 0.9)]
    assert shown == ["01:00", "02:00 UTC+02:00", "02:00 UTC+01:00", "03:00"]


def test_other_charts_save_what_they_cut_off_or_draw_below_zero(browser, autumn):
    tab = Tab(browser, autumn)
    taken_up = [float(row["capture"]) for row in tab.records("Emissions")]
    assert taken_up == pytest.approx([-0.5] * 5, rel=1e-4)
    gaps = column("convergence", "gap", autumn.parent)
    assert max(gaps) > 10  # Which is above the chart's top.
    assert [float(row["price gap"]) for row in tab.records("Convergence")] == pytest.approx(
        gaps, rel=1e-5
    )


def test_the_towns_dispatch_is_saved_with_the_batterys_charging(browser):
    result = gridbid.run("example:town", out="out", processes=1)
    tab = Tab(browser, result.report())
    saved, power = tab.records("Dispatch"), column("dispatch", "power", agent="battery")
    assert min(power) < -1
    assert [float(row["battery"]) for row in saved] == pytest.approx(power, abs=1e-5)
    for row in saved:
        supply = sum(float(row[key]) for key in row.keys() - {"period", "demand"})
        assert supply == pytest.approx(float(row["demand"]), abs=1e-3)
    assert tab.saved_as == "report-dispatch.csv"
    tab.download("Settlement")
    assert tab.saved_as == "report-settlement.csv"
    (axes,) = result.plot("dispatch").axes
    assert min(patch.get_data().values.min() for patch in axes.patches) == pytest.approx(
        min(power), abs=1e-4
    )


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """The dear plant is idle, so the second run differs from the first only by rounding."""
    market = gridbid.Scenario(3).add("city", "load", demand=[1000, 1100, 1200])
    market.add("plant", "generator", max_power=5000, cost_quadratic=0.05)
    market.add("dear", "generator", max_power=50, cost_linear=500)
    market.add("lamp", "load", demand=0.01)
    folder = tmp_path_factory.mktemp("sweep") / "a study #1"
    values = {"plant.cost_linear": [0, 2], "dear.max_power": [50, 3000]}
    gridbid.sweep(market, values, out=folder, processes=1)
    return gridbid.Result(folder).report()


def test_a_sweep_shows_the_change_in_welfare_and_links_to_each_run(browser, sweep):
    tab = Tab(browser, sweep)
    changes = [float(row["change in welfare"]) for row in tab.records("The runs")]
    assert changes == pytest.approx([0, 0, -6600.06, -6600.06], rel=1e-4)
    assert [row[2:5] for row in cells(tab.section("The runs"))][1] == ["run-2", "cleared", "0"]
    tab.assert_sound()
    tab.page.unroute("**/*")
    tab.page.get_by_role("link", name="run-3").click()
    tab.page.wait_for_url("**/runs/run-3/report.html")
    assert f"{column('comparison', 'welfare', sweep.parent)[2]:,.2f}" in tab.page.inner_text("h1")


def test_a_sweep_draws_no_bar_for_rounding_but_shows_a_small_agents_change(browser, sweep):
    tab = Tab(browser, sweep)
    table = tab.section("Each agent")
    assert any(column("comparison_agents", "surplus_change", sweep.parent, run="2"))
    assert {row[2] for row in cells(table)} == {"0"}
    assert table.locator("td.bar").count() == 0
    assert [row["Welfare lost"] for row in tab.records("Welfare lost")][:2] == ["0", "0"]
    table.get_by_label("Run").select_option(index=1)
    assert {row[0]: row[2] for row in cells(table)}["lamp"] == "-0.06"
    assert {row["run"] for row in tab.records("Each agent")} == {
        "plant.cost_linear = 2, dear.max_power = 50"
    }


def test_a_sweeps_links_hold_from_elsewhere_and_go_with_its_runs(sweep):
    shutil.copytree(sweep.parent, "a #1")
    assert (
        '"../a%20%231/runs/run-4/report.html"'
        in gridbid.Result("a #1").report("b/c.html").read_text()
    )
    shutil.rmtree("a #1/runs")
    assert "run-4/report.html" not in gridbid.Result("a #1").report().read_text()
    assert not Path("a #1/runs").exists()
