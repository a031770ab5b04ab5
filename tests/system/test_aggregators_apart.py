"""Aggregators with real processes: in one command, on separate machines, killed and resumed."""

import shutil
import socket
import tomllib
from pathlib import Path

import pytest
from support import cli, column, rows, run, summary, until, write
from support.aggregator_markets import street
from support.feature_markets import CONTROL
from support.parties import Apart, rolling, same_as, under_way

pytestmark = pytest.mark.slow
MEMBERS = (b"secret-store", b"secret-engine", b"inner-lane", b"max_import")


@pytest.fixture
def ports(port):
    """The first of six free ports, away from those that other tests are given."""
    for first in range(port + 500, port + 900, 6):
        try:
            for number in range(first, first + 6):
                socket.create_server(("127.0.0.1", number)).close()
        except OSError:
            continue
        return first
    return None


def nested(periods, **settings):
    """A store and an engine behind two aggregators, of which the outer has a limit."""
    market = tomllib.loads(Path(rolling(periods, **settings)).read_text(encoding="utf-8"))
    market["agents"][2]["name"] = "secret-store"
    engine = {"name": "secret-engine", "kind": "generator", "max_power": 9, "cost_quadratic": 1}
    market["agents"].append(engine)
    market["aggregators"] = [
        {"name": "district", "members": ["inner-lane", "secret-engine"], "max_export": 5},
        {"name": "inner-lane", "members": ["secret-store"], "max_import": 3},
    ]
    return write(market)


def test_one_command_gives_each_party_a_process_and_checks_and_reports():
    said = cli("run", write(street()), "--out", "out", "--check")
    assert summary()["central"]["agrees"], said
    assert column("aggregators", "surplus") == pytest.approx([250], abs=0.05)
    assert len(list(Path("out/journal").glob("host-*.sqlite"))) == 4
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "Aggregators" in page
    assert "prices" in page.partition("Members")[2][:20]


def test_on_separate_machines_killed_parties_rejoin_and_the_iso_learns_no_member(start, ports):
    run(source := nested(24), "--processes", 0, out="local")
    apart = under_way(Apart(start, ports, source).start())
    for name in ("secret-store", "district"):
        apart.parties[name].kill()
        apart.start(name).parties[name].says("joined the market")
    apart.merged()
    assert "'secret-store' has rejoined" in apart.parties["inner-lane"].output
    same_as("local")
    assert column("aggregators", "surplus") == pytest.approx(
        column("aggregators", "surplus", "local")
    )
    own = summary("apart/aggregators/district/results")
    assert [own["surplus"]] == pytest.approx(
        column("aggregators", "surplus", aggregator="district")
    )
    assert own["surplus"] > 1
    assert summary("apart/agents/secret-engine/results")["payment"] == pytest.approx(
        column("settlement", "payment", agent="secret-engine")[0]
    )

    def held(folder):
        return b"".join(path.read_bytes() for path in Path(folder).rglob("*") if path.is_file())

    of_the_iso = held("apart/iso") + apart.parties["iso"].output.encode()
    assert b"district" in of_the_iso
    assert not [word for word in (*MEMBERS, b"max_export") if word in of_the_iso]
    of_the_district = held("apart/aggregators/district")
    private = (b"secret-store", b"cost_quadratic", b"generator", b"max_import")
    assert not [word for word in private if word in of_the_district]
    assert b"max_export" not in held("apart/agents/secret-engine")

    shutil.rmtree("apart/aggregators/inner-lane/results")
    said = cli("merge", "apart", "--out", "partial", code=2)
    assert "not that of the aggregator" in " ".join(said.split())


def test_a_run_resumes_after_each_kill_unless_a_limit_has_changed(start):
    run(source := nested(24), "--processes", 0, out="local")
    journal = Path("out/journal/iso.sqlite-wal")
    for victim, name in ((3, "secret-engine"), (4, "the aggregator 'district'")):
        launcher = start("run", source, "--out", "out", "--no-report", "--resume")
        until(lambda: journal.exists() and journal.stat().st_size > 100_000)
        launcher.holder(f"host-{victim}.sqlite").kill()
        assert name in launcher.ends(4)
        assert 0 < summary()["committed_periods"] < 24
    text = Path(source).read_text(encoding="utf-8").replace("max_export = 5", "max_export = 6")
    Path("other.toml").write_text(text, encoding="utf-8")
    assert "changed since" in cli("run", "other.toml", "--out", "out", "--resume", code=2)
    run(source, "--resume")
    same_as("local")


def test_an_aggregator_goes_on_without_a_lost_member(start):
    source = nested(20, on_lost="continue")
    launcher = start("run", source, "--out", "out", "--no-report", "--grace", 3)
    journal = Path("out/journal/iso.sqlite-wal")
    until(lambda: journal.exists() and journal.stat().st_size > 100_000)
    launcher.holder("host-3.sqlite").kill()
    launcher.ends()
    (lost,) = summary()["lost_agents"]
    power = column("dispatch", "power", agent=lost["agent"])
    assert (lost["agent"], power[0] > 1, any(power[lost["period"] :])) == ("secret-engine", 1, 0)
    assert sum(summary()["surplus"].values()) == pytest.approx(summary()["welfare"])


def test_an_aggregator_sets_itself_up_from_an_invitation(start, ports):
    market = street(mode="plan")
    plant, *members = market.pop("agents")
    cli(
        "split",
        write({"market": market["market"], "agents": [plant]}),
        "--out",
        "apart",
        "--port",
        ports,
    )
    Path("own").mkdir()
    told = tomllib.loads(Path("apart/iso/invitation.toml").read_text(encoding="utf-8"))
    own = {"name": "street", "host": "127.0.0.1", "max_import": 25}
    write(
        told | {"aggregator": own, "listen": {"bind": "127.0.0.1", "port": ports + 2}},
        "own/aggregator.toml",
    )
    cli("keygen", "own")
    cli("admit", "apart/iso", "street", "own/public.key")
    assert "has no members" in cli("aggregator", "own", code=2)
    assert "own bus" in cli("admit", "own", "far", "apart/iso/public.key", "--bus", "b", code=2)
    for member in members:
        assert "next new run" in cli("invite", "own", member["name"], "--out", member["name"])
        file = Path(member["name"], "agent.toml")
        write(tomllib.loads(file.read_text(encoding="utf-8")) | {"agents": [member]}, file)
    commands = [("iso", "apart/iso", "--no-report"), ("aggregator", "own")]
    commands += [("agent", folder) for folder in ("apart/agents/plant", "homes", "engine")]
    for party in [start(*command) for command in commands]:
        party.ends()
    assert [row["agent"] for row in rows("settlement", "apart/iso/results")] == ["plant", "street"]
    assert column("dispatch", "price", "engine/results") == pytest.approx([20, 30], abs=1e-3)
    assert summary("own/results")["surplus"] == pytest.approx(250, abs=0.05)


def test_an_aggregator_on_its_own_machine_refuses_a_live_market(start, ports):
    cli(
        "split",
        write(street(max_import=None, mode="greedy", price_cap=90, price_floor=0)),
        "--out",
        "apart",
        "--port",
        ports,
    )
    file = Path("apart/iso/iso.toml")
    file.write_text(file.read_text().replace("[market]", "[market]\nclock_speed = 600"))
    start("iso", "apart/iso", "--no-report")
    said = start("aggregator", "apart/aggregators/street").ends(2)
    assert "aggregator 'street': a live market" in said


def test_an_aggregator_on_its_own_machine_refuses_a_controller(start, ports):
    cli("split", write(street()), "--out", "apart", "--port", ports)
    file = Path("apart/agents/homes/agent.toml")
    rule = {"name": "homes", "kind": f"{CONTROL}:Threshold", "limit": 50}
    write(tomllib.loads(file.read_text(encoding="utf-8")) | {"agents": [rule]}, file)
    start("iso", "apart/iso", "--no-report")
    for name in ("plant", "homes", "engine"):
        start("agent", f"apart/agents/{name}")
    said = start("aggregator", "apart/aggregators/street").ends(2)
    assert "cannot hold a controller or an agent with feedback; let 'homes' bid" in said


def test_compose_keeps_members_off_the_isos_network():
    import yaml

    cli("split", nested(4), "--out", "apart", "--aggregator-host", "district=district.example")
    file = yaml.safe_load(Path("apart/docker-compose.yml").read_text(encoding="utf-8"))
    services = file["services"]
    assert services["aggregator-district"]["networks"] == ["market", "aggregator-district"]
    assert services["agent-secret-store"]["networks"] == ["aggregator-inner-lane"]
    assert services["aggregator-inner-lane"]["command"][4] == "aggregator-district"
    assert file["networks"]["aggregator-inner-lane"] == {"internal": True}
    assert "district.example" in Path("apart/agents/secret-engine/agent.toml").read_text()
    again = ("split", write(street()), "--out", "apart", "--overwrite")
    cli(*again)
    assert [folder.name for folder in Path("apart/aggregators").iterdir()] == ["street"]
    assert "did you mean 'street'" in cli(*again, "--aggregator-host", "stret=a.example", code=2)
