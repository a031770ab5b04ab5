"""Sites with real processes: on a machine of their own, and resumed."""

import tomllib
from pathlib import Path

import pytest
from support import column, rows, run, summary, write
from support.feature_markets import market_with
from support.parties import Apart, lose_a_host, rolling, same_as

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("ac", [False, True])
def test_sites_on_their_own_machine_keep_their_bills_there(start, port, ac):
    market = market_with("lookahead", "network", "sites")
    market["agents"][-1]["names"] = ["Oak house", "Elm house", "Ash house", "Yew house"]
    if ac:
        market["network"]["power_flow"] = "ac"
        market["agents"][-1] |= {"reactive": 0.5, "power_factor": 0.9}
    run(source := write(market), out="local")
    apart = Apart(start, port, source)
    assert apart.start().merged()["sites"] == pytest.approx(summary("local")["sites"])
    same_as("local")
    own = "apart/agents/street/results"
    assert [row["bus"] for row in rows("sites", own)] == [*"aabb"]
    assert column("sites", "bill", own) == pytest.approx(column("sites", "bill", "local"))
    for file in (file for file in Path("apart/iso").rglob("*") if file.is_file()):
        for word in (b"Oak house", b"battery", b"peak_charge", b"network_charge"):
            assert word not in file.read_bytes(), file


def test_a_resumed_run_remembers_each_months_peak(start):
    market = tomllib.loads(Path(rolling(40, start="2025-01-31T00:00:00")).read_text("utf-8"))
    demand = [9.0, *[1.0 + t % 3 for t in range(39)]]
    site = {"name": "works", "kind": "site", "peak_charge": 7, "count": 2}
    market["agents"].append(site | {"devices": [{"kind": "load", "demand": demand}]})
    lose_a_host(start, source := write(market), 0)
    assert 0 < summary()["committed_periods"] < 40
    run(source, "--resume")
    assert column("sites", "peak_charge") == pytest.approx([7 * (9 + 3)] * 2)
