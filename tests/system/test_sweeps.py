"""What a sweep can set, who gains in it, and resuming one."""

import signal
import tomllib
from pathlib import Path

import pytest
from support import EXAMPLES, cli, column, pair, rows, summary, until, write

import gridbid
from gridbid.runs import trials
from gridbid.scenario.document import Draft


def swept(example, key, value):
    document = tomllib.loads((EXAMPLES / f"{example}.toml").read_text())
    (trial,) = trials.sweep(Draft(document, folder=EXAMPLES), {key: [value]}, {})
    return trial.scenario


@pytest.mark.parametrize(
    ("example", "key", "value", "found", "expected"),
    [
        ("network", "coast-city.limit", "200%", lambda s: s.network.lines[2].limit, 160),
        ("network", "network.lines.coast-city.limit", 9, lambda s: s.network.lines[2].limit, 9),
        ("network", "coast-city.limit", "none", lambda s: s.network.lines[2].limit, None),
        ("network", "cable.max_power", "50%", lambda s: s.network.links[0].max_power, 7.5),
        ("network", "network.base_power", 10, lambda s: s.network.base_power, 10),
        ("fleet", "aggregator.devices.2.count", "110%", lambda s: s.agents[0].devices(), 1030),
        (
            *("fleet", "aggregator.devices.2.capacity.uniform", [7, 7]),
            *(lambda s: s.agents[0].batches[1].stacked.capacity.max(), 7),
        ),
        ("fleet", "agents.solar.available", "50%", lambda s: s.agents[2].available.peak, 1500),
        ("policy", "uncertainty.initial", "calm", lambda s: s.uncertainty.initial, "calm"),
        ("emissions", "emissions.cap", "none", lambda s: s.products.emissions, None),
        ("emissions", "emissions.cap", None, lambda s: s.products.emissions, None),
        ("network", "gas.commitment.startup_cost", 5, lambda s: s.settings.commitment, True),
        ("town", "market.currency", "5%", lambda s: s.market.currency, "5%"),
    ],
)
def test_any_field_can_be_swept(example, key, value, found, expected):
    assert found(swept(example, key, value)) == expected


def test_a_percentage_scales_a_series_in_a_file_or_by_state():
    Path("load.csv").write_text("mw\n2\n4\n6\n")
    market = pair()
    market["agents"][0]["demand"] = {"forecast": 1, "actual": {"file": "load.csv", "column": "mw"}}
    (trial,) = trials.sweep(Draft(market), {"load.demand": ["150%"]}, {})
    demand = trial.scenario.agents[0].demand
    assert (demand.table.ravel().tolist(), demand.forecast.item()) == ([3, 6, 9], 1.5)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("coast-cty.limit", 1, "coast-city"),
        ("wind.must_take", "80%", "has no value for it"),
        ("emissions.cap", "80%", "no agent emits"),
        ("coast-city.limt", "80%", "did you mean 'limit'"),
        ("coast-city.limt", "none", "did you mean 'limit'"),
        ("pricing", "marginal", "did you mean 'market.pricing'"),
        ("wind.kind", "80%", "no number or series"),
    ],
)
def test_what_cannot_be_set_is_named(key, value, message):
    with pytest.raises(gridbid.InputError, match=message):
        swept("network", key, value)


def two_buses():
    line = {"name": "tie", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit": 5}
    market = gridbid.Scenario(2, network={"buses": ["a", "b"], "lines": [line]})
    market.add("coal", "generator", bus="a", max_power=20, cost_linear=10, emissions=2)
    return market.add("=city", "load", bus="b", demand=8, value=100)


def test_who_gains_from_a_larger_line():
    """With 5, the city sheds 3 and pays its value. With 10, it pays coal's cost for all 8."""
    limits = {"tie.limit": [-1, "100%", "200%"]}
    table = gridbid.sweep(two_buses(), limits, out="out", by_agent=True).set_index(["run", "agent"])
    figures = ["surplus", "emissions", "shed", "surplus_change", "emissions_change", "shed_change"]
    assert table.index.tolist() == [(2, "coal"), (2, "=city"), (3, "coal"), (3, "=city")]
    assert table[figures].to_numpy().ravel() == pytest.approx(
        [
            *(0, 20, 0, 0, 0, 0),
            *(-1600, 0, 6, 0, 0, 0),
            *(0, 32, 0, 0, 12, 0),
            *(-160, 0, 0, 1440, 0, -6),
        ],
        abs=0.02,
    )
    _, before, after = summary()["comparison"]
    rent = after["congestion_rent"] - before["congestion_rent"]
    assert table.surplus_change.sum() + rent == pytest.approx(after["welfare"] - before["welfare"])
    assert rows("comparison_agents")[1]["agent"] == "'=city"


@pytest.mark.slow
def test_modes_compare_by_agent_over_the_whole_run():
    market = pair(4)
    market["agents"][0]["demand"] = 10
    said = cli("compare", write(market), "--modes", "plan,free-storage,greedy", "--out", "out")
    assert column("comparison_agents", "surplus") == pytest.approx([-400, 200] * 3, rel=1e-4)
    assert said.count("gains: no one") == 2


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("dask", [False, True])
def test_an_interrupted_sweep_resumes(start, stop, dask, request):
    write(pair(300, mode="lookahead", lookahead=2))
    sweep = ["sweep", "market.toml", "--set", "plant.cost_linear=0,1,2,3,4,5", "--no-report"]
    sweep += ["--cluster", request.getfixturevalue("cluster")[0]] if dask else []
    launcher, first = start(*sweep), Path("results/runs/run-1")
    until(lambda: (first / "summary.json").exists() and summary(first)["status"] == "cleared")
    if not dask:
        until(Path("results/runs/run-2/journal/host-1.sqlite").exists)
    launcher.process.send_signal(stop)
    launcher.process.wait(60)
    assert summary("results")["status"] == "interrupted"
    written = (first / "prices.csv").stat().st_mtime_ns
    assert "add --resume" in cli(*sweep, "--out", "results", code=2)
    changed = [word.replace("4,5", "4,6") for word in sweep]
    assert "another study" in cli(*changed, "--out", "results", "--resume", code=2)
    cli(*sweep, "--resume")
    assert (first / "prices.csv").stat().st_mtime_ns == written
    demand = pair(300)["agents"][0]["demand"]
    expected = [-sum(d * d / 2 + cost * d for d in demand) for cost in range(6)]
    assert column("comparison", "welfare", "results") == pytest.approx(expected, rel=1e-5)
    assert not Path("results-2").exists()


@pytest.mark.slow
def test_a_cap_in_percent_is_one_of_what_the_market_would_emit():
    """It emits 188 with no cap, and abates at 50 a tonne. The file's own cap is 152."""
    said = cli("sweep", "example:emissions", "--set", "emissions.cap=none,80%,120", "--out", "out")
    assert column("comparison", "total_emissions") == pytest.approx([188, 150.4, 120], rel=1e-5)
    assert "welfare changes by -1,880.0" in said
    refused = cli("sweep", "example:five-bus", "--set", "emissions.cap=80%", code=2)
    assert "example:five-bus: [emissions]" in refused
    assert "--mode plan" in refused


def test_a_percentage_scales_the_series_of_each_swept_start():
    days = [f"2026-01-0{day} 00:00,{10 * day}" for day in (1, 2, 3)]
    Path("load.csv").write_text("\n".join(["time,mw", *days]))
    market = pair(1, step_minutes=1440, start="2026-01-01T00:00")
    market["agents"][0]["demand"] = {"file": "load.csv", "column": "mw"}
    values = {"load.demand": ["200%"], "market.start": ["2026-01-01T00:00", "2026-01-03T00:00"]}
    found = trials.sweep(Draft(market), values, {})
    assert [trial.scenario.agents[0].demand.peak for trial in found] == [20, 60]
