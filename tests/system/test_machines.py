"""The ISO and the agents as separate commands: starting, failing and going on."""

import random
import re
import shutil
import signal
import stat
import time
from pathlib import Path

import pytest
from support import (
    EXAMPLES,
    campaign_size,
    cli,
    column,
    pair,
    rows,
    run,
    seeds,
    summary,
    until,
    write,
)
from support.parties import Apart, rolling, same_as, under_way

from gridbid.deploy.split import folder_names


@pytest.mark.parametrize(
    "order",
    [
        ("store", "plant", "load", "iso"),
        pytest.param(("iso", "load", "plant", "store"), marks=pytest.mark.slow),
    ],
)
def test_start_order_changes_nothing(start, port, order):
    run(rolling(8), "--paths", 2, out="local")
    apart = Apart(start, port, "market.toml", "--paths", 2)
    for name in order:
        apart.start(name).parties[name].says("Waiting for" if name == "iso" else "looking for")
    apart.merged()
    same_as("local")
    assert summary("apart/iso/results")["welfare"] is None
    assert column("settlement", "surplus", "apart/agents/store/results") == pytest.approx(
        column("settlement", "surplus", agent="store")
    )


def test_folders_are_private_and_stand_alone(start, port):
    shutil.copytree(EXAMPLES, "source")
    apart = Apart(start, port, "source/building.toml")
    expected = run("source/building.toml", out="local")["welfare"]
    shutil.rmtree("source")
    for path in [
        Path("apart/iso"),
        *Path("apart/iso").rglob("*"),
        *Path("apart/agents").rglob("*"),
    ]:
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0
    assert [path.parent.name for path in Path("apart/agents").glob("*/*.py")] == ["office"]
    assert apart.start().merged()["welfare"] == pytest.approx(expected)


def test_any_name_makes_a_safe_folder():
    names = ["plain-1", "../up", "a/b", "A", "a", "CON", "风电", "..", "$(x)", "-rf", "x" * 200]
    folders = folder_names(names)
    assert folders[0] == "plain-1"
    assert len({folder.lower() for folder in folders}) == len(names)
    for folder in folders:
        assert folder.isascii()
        assert folder[0].isalnum()
        assert folder.replace("-", "").replace("_", "").isalnum()


def test_parties_who_trust_no_one(start, port):
    cli("split", write({"market": {"periods": 3}}), "--out", "apart", "--port", port)
    for agent in pair()["agents"]:
        folder = Path("apart/agents", agent["name"])
        cli("keygen", folder)
        table = Path(write({"agents": [agent]})).read_text().replace("format_version = 1", "")
        (folder / "agent.toml").write_text(Path("apart/iso/invitation.toml").read_text() + table)
        cli("admit", "apart/iso", agent["name"], folder / "public.key")
    assert "each needs its own" in cli("admit", "apart/iso", "twin", folder / "public.key", code=2)
    assert "--overwrite" in cli("keygen", folder, code=2)
    for party in [
        start("iso", "apart/iso"),
        *(start("agent", f) for f in Path("apart/agents").iterdir()),
    ]:
        party.ends()
    assert "unknown without the ledgers of 'load'" in cli(
        "merge", "apart/iso", folder, "--out", "part"
    )
    cli("merge", "apart", "--out", "out")
    assert summary()["welfare"] == pytest.approx(-182.5, rel=1e-5)


@pytest.mark.slow
def test_a_silent_agent_is_named_and_may_come_back(start, port):
    run(rolling(150), out="local")
    apart = under_way(Apart(start, port, "market.toml", grace=8).start())
    apart.parties["store"].kill()
    apart.parties["iso"].says("'store' is silent")
    apart.start("store").merged()
    same_as("local")


@pytest.mark.slow
def test_after_the_grace_the_run_stops_and_can_resume(start, port):
    run(rolling(150), out="local")
    apart = under_way(Apart(start, port, "market.toml", grace=2).start())
    apart.parties["store"].process.send_signal(signal.SIGSTOP)
    assert "lost 'store'" in apart.parties["iso"].ends(4)
    apart.parties["load"].ends(4)
    apart.parties["plant"].ends(4)
    apart.parties["store"].kill()
    assert 0 < len(rows("prices", "apart/iso/results")) < 150
    apart.start().merged()
    same_as("local")


def test_a_market_may_go_on_without_a_lost_agent(start, port):
    apart = under_way(Apart(start, port, rolling(150, on_lost="continue"), grace=2).start())
    apart.parties.pop("store").kill()
    (lost,) = apart.merged()["lost_agents"]
    assert "WITHOUT 'store'" in apart.parties["iso"].output
    assert not any(column("dispatch", "power", agent="store")[lost["period"] :])
    assert len(rows("prices")) == 150


def test_agents_leave_when_the_iso_has_gone(start, port):
    apart = under_way(Apart(start, port, rolling(2000), grace=2).start())
    apart.parties.pop("iso").kill()
    for agent in apart.parties.values():
        assert "has gone" in agent.ends(4)


@pytest.mark.slow
def test_a_slow_solve_is_not_death():
    source = "import time, gridbid\nclass Slow(gridbid.Agent):\n  def model(self, m):\n"
    Path("slow.py").write_text(f"{source}    time.sleep(3)\n    m.inject(m.variable(0, 1))\n")
    market = pair()
    market["agents"].append({"name": "slow", "kind": "slow.py:Slow"})
    run(write(market), "--grace", 1.5)
    assert column("prices", "price") == pytest.approx([9, 10, 11], rel=1e-5)


def test_a_changed_scenario_is_not_resumed(start):
    launcher = start("run", rolling(5000), "--out", "out", "--no-report")
    until(lambda: re.search(r"auction \d\d+ of", launcher.output))
    launcher.process.terminate()
    launcher.ends(130)
    before, text = summary(), Path("market.toml").read_text()
    for old, new in (("capacity = 20", "capacity = 21"), ("lookahead = 4", "lookahead = 5")):
        Path("market.toml").write_text(text.replace(old, new))
        assert "cannot resume" in cli("run", "market.toml", "--out", "out", "--resume", code=2)
        assert summary() == before


@pytest.mark.slow
def test_parties_killed_at_random_moments_rejoin(start, port):
    kills = campaign_size(slow=8, campaign=24)
    run(rolling(63 * kills), out="local")
    rng, apart = random.Random(0), under_way(Apart(start, port, "market.toml").start())
    for _ in range(kills):
        time.sleep(rng.uniform(0.2, 1.0))
        victim = rng.choice(["iso", *apart.names])
        assert apart.parties[victim].process.poll() is None
        apart.parties[victim].kill()
        apart.start(victim)
    apart.merged()
    same_as("local")


@pytest.mark.parametrize("seed", seeds(quick=0, slow=8, campaign=20))
def test_a_run_killed_at_a_random_moment_resumes(start, seed):
    run(rolling(60), "--seed", seed, out="local")
    rng, launcher = random.Random(seed), start("run", "market.toml", "--seed", seed, "--out", "out")
    name = rng.choice(["iso", "host-0", "host-1", "host-2"])
    victim = until(lambda: launcher.holder(f"{name}.sqlite"))
    time.sleep(rng.uniform(0, 0.5))
    if seed % 4:
        victim.kill()
        launcher.ends(4)
    else:
        launcher.kill()
    assert summary()["status"] == "interrupted"
    run("market.toml", "--resume")
    same_as("local")


@pytest.mark.slow
def test_a_load_whose_bid_stands_is_missed_if_it_goes(start, port):
    run(rolling(150), out="local")
    apart = under_way(Apart(start, port, "market.toml", grace=8).start())
    apart.parties["load"].kill()
    apart.parties["iso"].says("'load' is silent")
    apart.start("load").merged()
    same_as("local")
