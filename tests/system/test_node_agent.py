"""An agent in another language, written from docs/protocol.md, in a real market."""

import re
import shutil
from pathlib import Path

import pytest
from support import EXAMPLES, call, cli, column, in_process, need_tools, pair, summary, write
from support.pilot import GRID, assert_settled_once, by_agent, live

from gridbid.central import planner

pytestmark = pytest.mark.slow

ISO, LOAD, PLANT = "parties/iso", "parties/agents/load", "parties/agents/plant"
RESULTS = f"{ISO}/results"
DEMAND = [10.0, 14.0, 6.0, 12.0]


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """The command for the agent, installed outside the checkout."""
    need_tools("node", "npm")
    folder = tmp_path_factory.mktemp("node-agent")
    for name in ("agent.mjs", "package.json"):
        shutil.copy(EXAMPLES / "node-agent" / name, folder)
    call("npm", "install", "--no-audit", "--no-fund", cwd=folder)
    return ["node", folder / "agent.mjs"]


def split(port, *flags, **plant):
    """A load, and a plant whose marginal cost is 2 plus its power."""
    market = pair(len(DEMAND))
    market["agents"][0]["demand"] = DEMAND
    market["agents"][1] |= {"cost_linear": 2, **plant}
    cli("split", write(market), "--out", "parties", "--port", port, *flags)


def start_all(start, node):
    return start("iso", ISO, "--no-report"), start("agent", LOAD), start(PLANT, program=node)


def assert_cleared():
    assert summary(RESULTS)["status"] == "cleared"
    prices = column("prices", "price", RESULTS)
    assert prices == pytest.approx([2 + power for power in DEMAND], abs=1e-3)
    assert column("dispatch", "power", RESULTS, agent="plant") == pytest.approx(DEMAND, abs=1e-3)


@pytest.mark.parametrize(
    ("mode", "method"), [("plan", "adaptive"), ("plan", "subgradient"), ("lookahead", "adaptive")]
)
def test_the_price_is_the_plants_marginal_cost(node, start, port, mode, method):
    window = ["--lookahead", 2] if mode == "lookahead" else []
    split(port, "--mode", mode, "--method", method, *window)
    for party in start_all(start, node):
        party.ends()
    assert_cleared()
    found = summary(RESULTS)
    assert (found["mode"], found["method"]) == (mode, method)


def test_a_shortage_is_named(node, start, port):
    split(port, max_power=13)
    iso, _, plant = start_all(start, node)
    assert "period 1" in iso.ends(3)
    assert "infeasible" in plant.ends(3)


def with_a_rival(direction, emissions, **clock):
    """The plant's room binds in some periods, and its offer's limit in others."""
    market = pair(len(DEMAND), **clock)
    load, plant = market["agents"]
    load["demand"] = DEMAND
    plant |= {"max_power": 8, "emissions": 0.9, "reserves": {"spin": {"max": 4.5, "cost": 0.5}}}
    rival = {"name": "rival", "kind": "generator", "cost_linear": 3, "cost_quadratic": 1}
    market["agents"].append(
        rival | {"max_power": 50, "emissions": 0.2, "reserves": {"spin": {"cost": 6}}}
    )
    market["reserves"] = [
        {"name": "unsold", "requirement": 1, "shortage_cost": 7, "duration_minutes": 5},
        {"name": "spin", "direction": direction, "requirement": 5, "duration_minutes": 5},
    ]
    return market | {"emissions": emissions}


@pytest.mark.parametrize(
    "market",
    [
        with_a_rival("up", {"cap": 90}, period_minutes=[30, 60, 120, 60], weights=[1, 2, 3, 9]),
        with_a_rival("down", {"price": 12}),
    ],
    ids=["up-capped", "down-priced"],
)
def test_it_offers_reserve_and_pays_for_its_emissions(node, start, port, market):
    cli("split", write(market), "--out", "parties", "--port", port)
    for party in *start_all(start, node), start("agent", "parties/agents/rival"):
        party.ends()
    built = in_process.scenario(market)
    outcome, welfare = in_process.clear(built)
    assert welfare == pytest.approx(planner.optimum(built).welfare, rel=1e-5)
    products, close = outcome.products, {"abs": 2e-3}
    assert column("prices", "price", RESULTS) == pytest.approx(outcome.prices, **close)
    assert column("dispatch", "power", RESULTS, agent="plant") == pytest.approx(
        outcome.power.reshape(3, -1)[1], **close
    )
    held = column("reserves", "amount", RESULTS, agent="plant")
    assert held == pytest.approx(products.held.reshape(2, -1)[0], **close)
    assert 0 < min(held) < 4.4 < max(held)
    price = products.allowance_price or market["emissions"]["price"]
    assert summary(RESULTS)["emissions"]["price"] == pytest.approx(price, **close)


def test_it_rejoins_an_iso_that_restarted(node, start, port):
    split(port)
    iso, plant = start("iso", ISO, "--no-report"), start(PLANT, program=node)
    plant.says("Joined")
    iso.kill()
    for party in start("iso", ISO, "--no-report", "--resume"), start("agent", LOAD), plant:
        party.ends()
    assert plant.output.count("Joined") == 2
    assert_cleared()


def test_it_gives_up_on_an_iso_that_has_gone(node, start, port):
    split(port)
    iso, plant = start("iso", ISO, "--grace", 2), start(PLANT, program=node)
    plant.says("Joined")
    iso.kill()
    assert "silent" in plant.ends(4)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"generator"', '"battery"', 'kind must be "generator"'),
        ("max_power = 100", "max_power = 100\nmin_power = 5", "does not support min_power"),
        ("max_power = 100", "max_power = [9, 8, 7, 6]", "max_power must be one number"),
    ],
)
def test_it_refuses_a_plant_that_it_cannot_model(node, port, old, new, complaint):
    split(port)
    path = Path(PLANT, "agent.toml")
    path.write_text(path.read_text().replace(old, new))
    assert complaint in call(*node, PLANT, code=2, timeout=30)


def test_it_joins_a_live_market_that_is_under_way(node, start, pilot):
    load = {"name": "load", "kind": "load", "demand": DEMAND}
    pilot.split(live(4, 0.3, load, GRID | {"price": 40}, endless=True, price_cap=100))
    pilot.start_all().goes_on(2)
    pilot.invite(pair()["agents"][1] | {"max_power": 8})
    plant = start("apart/agents/plant", program=node)
    plant.says("Period")
    pilot.goes_on(4)
    pilot.stop("load", "grid")
    heard = {int(t): float(u) for t, u in re.findall(r"Period (\d+): (\S+)", plant.ends())}
    assert_settled_once()
    assert {t: u for t, u in by_agent()["plant"].items() if t >= min(heard)} == pytest.approx(heard)
    assert max(heard.values()) == pytest.approx(8)
