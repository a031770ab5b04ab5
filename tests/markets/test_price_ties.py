"""The price in a tie, and the note that says so, against merit orders and linear programmes."""

import tomllib

import numpy as np
import pytest
from support import FAULTS, column, in_process, rows, seeds
from support.tied_markets import GRIDS, RING, price_ranges, tied_market

from gridbid.results import figures, wording


def fault(name):
    return tomllib.loads((FAULTS / "prices" / name).read_text())


def results(market, **settings):
    """The summary, and the advice that goes with it."""
    summary = in_process.results(in_process.scenario(market, **settings))
    assert summary["status"] == "cleared"
    return summary, " ".join(wording.advice(summary))


def plant(name, most, cost, **more):
    return {"name": name, "kind": "generator", "max_power": most, "cost_linear": cost, **more}


def load(demand, name="load", **more):
    return {"name": name, "kind": "load", "demand": demand, **more}


@pytest.mark.parametrize("mode", ["plan", "greedy", "lookahead"])
def test_the_price_is_the_marginal_offer_however_near_it_began(mode):
    summary, advice = results(fault("degenerate-price-missed/m.toml"), mode=mode)
    assert column("prices", "price") == pytest.approx([116.8, 82.2, 82.2, 66.1], rel=1e-5)
    assert summary["price_not_unique"] == {"count": 3, "periods": [1, 2, 3], "nearest_zero": True}
    assert "The price in periods 1, 2, 3 is not unique" in advice


@pytest.mark.parametrize("mode", ["plan", "greedy"])
def test_a_period_with_no_trade_is_listed(mode):
    summary, _ = results(fault("idle-price-not-flagged/s.toml"), mode=mode)
    assert column("prices", "price") == pytest.approx([0, 0.3], abs=1e-6)
    assert summary["price_not_unique"] == {"count": 1, "periods": [0], "nearest_zero": True}


@pytest.mark.parametrize(("offer", "idle"), [(30, 0), (-30, -30)])
def test_a_window_with_no_trade_does_not_keep_the_last_price(offer, idle):
    market = {"market": {"periods": 3}, "agents": [load([5, 0, 5]), plant("gas", 20, offer)]}
    summary, _ = results(market, mode="greedy")
    assert column("prices", "price") == pytest.approx([offer, idle, offer], abs=1e-4)
    assert summary["price_not_unique"]["periods"] == [1]


def test_a_tie_is_listed_where_the_price_is_already_the_marginal_offer():
    agents = [load([50, 100, 100]), plant("coal", 100, 20), plant("gas", 100, 80)]
    summary, _ = results({"market": {"periods": 3}, "agents": agents}, mode="greedy")
    assert column("prices", "price") == pytest.approx([20, 20, 20], rel=1e-5)
    assert summary["price_not_unique"]["periods"] == [1, 2]


def test_the_note_names_only_the_bus_with_the_tie():
    agents = [load(50, bus="north"), plant("coal", 100, 20, bus="north")]
    agents += [load([30, 40], "town", bus="south"), plant("gas", 40, 60, bus="south")]
    network = {"buses": ["north", "south"]}
    summary, advice = results({"market": {"periods": 2}, "agents": agents, "network": network})
    assert summary["price_not_unique_at"] == {"energy": True, "buses": ["south"], "products": []}
    assert "The price at the bus 'south' in period 1 is not unique" in advice
    assert "buses_without_trade" not in summary


@pytest.mark.parametrize("size", [1e-7, 1e-4])
def test_assets_that_were_not_built_blur_no_price(size):
    without, _ = in_process.clear(
        in_process.scenario(fault("unbuilt-assets-blur-prices/without.toml"))
    )
    market = fault("unbuilt-assets-blur-prices/scenario.toml")
    electrolyser, fuel_cell, cavern = market["agents"][3:]
    electrolyser["max_power"], fuel_cell["max_power"], cavern["capacity"] = size, size, 5 * size
    summary, advice = results(market)
    prices = column("prices", "price", bus="power")
    assert prices == pytest.approx([20, 20, 80, 80, 80, 20], rel=1e-5)
    assert summary["welfare"] == pytest.approx(-22600, rel=1e-6)
    assert summary["rounds"] <= 2 * without.rounds
    assert "price_not_unique" not in summary
    assert summary["buses_without_trade"] == ["h2"]
    assert "traded at the bus 'h2'" in advice
    assert dict(figures.figures(summary))["Mean price"].startswith("50, variance 900 ")


def test_a_probe_names_the_agents_that_it_leaves_out():
    summary, advice = results(fault("probe-silent-zero/s.toml"), probe=0.01)
    assert summary["probe"] == {"consumers": 0, "left_out": ["grid", "home"]}
    assert "leaves out 'grid', 'home'" in advice
    assert "found no consumer" in advice


def test_a_probe_measures_a_load_that_is_an_agent_of_its_own():
    market = fault("probe-silent-zero/s.toml")
    devices = market["agents"].pop()["devices"]
    market["agents"] += [{"name": each["kind"]} | each for each in devices]
    for agent in market["agents"][1:]:
        del agent["count"]
    market["agents"].append(load(1, "priced out", value=0.095))
    summary, _ = results(market, probe=0.01)
    assert [row["agent"] for row in rows("response")] == ["load"] * 2
    assert column("response", "du_dprice") == pytest.approx([10, 10])
    assert summary["probe"] == {"consumers": 1, "left_out": ["grid", "priced out"]}


@pytest.mark.parametrize("seed", seeds(quick=5, slow=40, campaign=400))
def test_prices_and_notes_match_the_ranges_of_a_linear_programme(seed):
    market = tied_market(seed)
    low, high = price_ranges(market)
    width = high - low
    for mode in ("plan", "greedy"):
        outcomes = [
            outcome for outcome, _ in in_process.auctions(in_process.scenario(market, mode=mode))
        ]
        assert {outcome.status for outcome in outcomes} == {"cleared"}
        prices = np.hstack([outcome.prices.reshape(len(low), -1) for outcome in outcomes])
        error = 1e-5 * max(np.abs(prices).max(), market["agents"][-1]["value"] / 100)
        # In a ring one price may fall only as another rises, so no end is nearest zero for all.
        expected = np.clip(prices if GRIDS[seed % len(GRIDS)] == RING else 0, low, high)
        assert prices == pytest.approx(expected, abs=error)
        tied, listed = width > 1e-3 * error, np.zeros(low.shape[1], bool)
        for outcome in filter(lambda outcome: outcome.not_unique, outcomes):
            periods = outcome.slots.period[outcome.not_unique]
            listed[periods] = True
            assert tied[outcome.not_unique_rows][:, periods].any(axis=1).all()
        assert not (listed & ~tied.any(axis=0)).any()
        assert listed[(width > 2 * error).any(axis=0)].all()
