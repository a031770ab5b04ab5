"""Admitting and revoking members of a running market, with and without a clock."""

import shutil
import tomllib
from contextlib import suppress
from pathlib import Path

import msgpack
import pytest
import zmq
from support import FAULTS, cli, column, quick_first, rows, until
from support.pilot import GRID, assert_settled_once, by_agent, live, room

from agent_client import preload

NEW = {"name": "new", "kind": "load", "demand": 2}
ISO = "apart/iso"


def unclocked(periods=20_000, **market):
    document = tomllib.loads((FAULTS / "features/admit-while-running/m.toml").read_text())
    document["market"] |= {"periods": periods, **market}
    document["agents"][0]["price"] = 0.1
    return document


def key_of(name):
    return Path(f"apart/agents/{name}/public.key").read_text().strip()


class Listener:
    """Holds both sockets open with an agent's key, and keeps all that it is sent."""

    def __init__(self, context, port, name):
        keys = tomllib.loads(Path(f"apart/agents/{name}/secret.key").read_text())
        self._sockets, self.heard = [context.socket(zmq.SUB), context.socket(zmq.DEALER)], []
        for offset, socket in enumerate(self._sockets):
            socket.curve_serverkey = Path(ISO, "public.key").read_bytes().strip()
            socket.curve_publickey, socket.curve_secretkey = (
                keys[half].encode() for half in ("public", "secret")
            )
            socket.connect(f"tcp://127.0.0.1:{port + offset}")
        self._sockets[0].subscribe(b"")

    def hello(self, run="", **more):
        hello = {"v": 1, "type": "hello", "session": "listener", "run": run, **more}
        with suppress(zmq.Again):
            self._sockets[1].send(msgpack.packb(hello), zmq.NOBLOCK)

    def types(self):
        """Of what has come since it was last asked."""
        known = len(self.heard)
        for socket in self._sockets:
            while socket.poll(0):
                self.heard.append(msgpack.unpackb(socket.recv_multipart()[-1]))
        return {message["type"] for message in self.heard[known:]}


@pytest.fixture
def context():
    context = zmq.Context()
    yield context
    context.destroy(0)


def finished(pilot, *names):
    """Interrupts a run with no clock, and merges what was committed."""
    pilot.parties["iso"].process.terminate()
    pilot.parties["iso"].ends(130)
    for name in names:
        pilot.parties[name].kill()
    cli("merge", "apart", "--out", "out", "--no-report", code=4)


@pytest.mark.slow
def test_a_newcomer_joins_a_run_with_no_clock_and_it_resumes(pilot):
    pilot.split(unclocked()).start_all().goes_on(2)
    Path("apart/agents/new").mkdir()
    invitation = Path(ISO, "invitation.toml").read_text()
    own = '[[agents]]\nname = "new"\nkind = "load"\ndemand = 2\n'
    Path("apart/agents/new/agent.toml").write_text(invitation + own)
    cli("keygen", "apart/agents/new")
    cli("admit", ISO, "new", "apart/agents/new/public.key")
    pilot.invite(NEW | {"name": "never"})
    pilot.goes_on(2)  # No auction waits for them.
    pilot.start("new")
    pilot.parties["iso"].says("'new' has joined")
    pilot.goes_on(2)
    pilot.parties["iso"].kill()
    cli("revoke", ISO, "a")
    pilot.start("iso")
    assert "revoked" in pilot.parties["a"].ends(4)
    until(lambda: pilot.state("new") == "connected")
    pilot.goes_on(2)
    assert (pilot.state("a"), pilot.state("never")) == ("revoked", "admitted")
    finished(pilot, "grid", "new")
    events = [(row["agent"], row["event"]) for row in rows("members")]
    assert events == [("new", "joined"), ("a", "revoked")]
    (joined, revoked), power = column("members", "period"), by_agent()
    assert set(power) == {"grid", "a", "new"}
    assert power["new"] == {t: -2 * (t >= joined) for t in power["grid"]}
    assert all((own == 0) == (t >= revoked) for t, own in power["a"].items())
    for t, supply in power["grid"].items():
        assert supply == pytest.approx(-power["a"][t] - power["new"][t], abs=1e-4)


@pytest.mark.slow
def test_members_come_and_go_on_an_ac_feeder(pilot):
    document = unclocked()
    line = {"name": "line", "from_bus": "head", "to_bus": "end", "resistance": 0.01}
    network = {"buses": ["head", "end"], "lines": [line | {"reactance": 0.01}]}
    document["network"] = network | {"power_flow": "ac", "base_power": 10}
    grid, old = document["agents"]
    grid["bus"] = "head"
    old |= {"bus": "end", "power_factor": 0.9, "reactive": 0.3}
    pilot.split(document).start_all().goes_on(1)
    for name, factor in (("new", 0.9), ("other", 0.8)):
        pilot.invite(NEW | {"name": name, "bus": "end"})
        cli("admit", ISO, name, "--replace", "--power-factor", factor, "--", key_of(name))
    assert "would change the AC model" in pilot.start("other").ends(4)
    pilot.start("new")
    pilot.parties["iso"].says("'new' has joined")
    pilot.goes_on(2)
    pilot.parties["iso"].kill()
    cli("revoke", ISO, "a")
    pilot.start("iso")
    until(lambda: pilot.state("new") == "connected")
    pilot.goes_on(2)
    finished(pilot, "grid", "new")
    # The newcomer draws reactive power by its own factor, beside the fixed draw that was left.
    drawn = complex(2, 0.3 + 2 * (1 / 0.9**2 - 1) ** 0.5) / 10
    voltage = column("voltages", "voltage", bus="end")[-1]
    losses = 10 * 0.01 * abs(drawn / voltage) ** 2
    assert [*by_agent()["grid"].values()][-1] == pytest.approx(2 + losses, abs=1e-5)


def test_members_come_and_go_in_a_live_market(pilot):
    pilot.split(live(4, 0.2, GRID, room("a"), endless=True)).start_all().goes_on(2)
    pilot.invite(room("b", 18))
    pilot.start("b")
    until(lambda: pilot.state("b") == "connected")
    pilot.goes_on(3)
    assert cli("revoke", ISO, "a") == "Revoked a.\n"
    assert "its key has been revoked" in pilot.parties["a"].ends(4)
    pilot.parties["iso"].kill()
    pilot.start("iso")
    until(lambda: pilot.state("b") == "connected")
    pilot.goes_on(2)
    found = pilot.stop("grid", "b")
    assert found["members"] == {"joined": ["b"], "revoked": ["a"]}
    assert "lost_agents" not in found
    assert {*assert_settled_once()} == {"grid", "a", "b"}
    # It starts from its own initial temperature, in whichever period it joins.
    (first, warmth), *_ = by_agent("states", "value")["b"].items()
    assert first >= column("members", "period", agent="b")[0] > 0
    assert warmth == pytest.approx(18 - 1 - 0.6 * by_agent()["b"][first], abs=1e-4)


@pytest.mark.parametrize("clock", quick_first(1, [True, False]))
def test_a_revoked_key_hears_nothing_more(pilot, context, clock):
    document = live(4, 0.2, GRID, room("a"), endless=True) if clock else unclocked()
    pilot.split(document).start_all().goes_on(1)
    listener = Listener(context, pilot.port, "a")
    if not clock:  # A live market broadcasts nothing.
        until(lambda: "prices" in listener.types())
    cli("revoke", ISO, "a")
    pilot.parties["a"].ends(4)
    pilot.goes_on(2)
    listener.types()
    listener.hello()
    pilot.goes_on(3)
    again = Listener(context, pilot.port, "a")
    again.hello()
    pilot.goes_on(3)
    assert listener.types() == {"refusal"}
    assert not again.types()


@pytest.mark.parametrize("clock", [pytest.param(c, marks=pytest.mark.slow) for c in (True, False)])
def test_wrong_revoked_and_reused_keys_at_a_running_iso(pilot, clock):
    document = live(4, 0.2, GRID, room("a"), endless=True) if clock else unclocked()
    pilot.split(document).start_all().goes_on(1)
    for name in ("wrong", "new", "gone"):
        pilot.invite(NEW | {"name": name})
    cli("keygen", "apart/agents/wrong", "--overwrite")
    assert "has not admitted" in pilot.start("wrong").ends(2)
    cli("revoke", ISO, "gone")
    assert "has not admitted" in pilot.start("gone").ends(2)

    # A key bids only under its own name, and a second process with it ejects the first.
    shutil.copytree("apart/agents/new", "apart/agents/copy")
    first = pilot.start("new")
    first.says("joined the market")
    shutil.copy("apart/agents/new/secret.key", "apart/agents/wrong")
    assert "admitted this key as 'new', not 'wrong'" in pilot.start("wrong").ends(2)
    assert "another process has joined with the same key" in first.ends(4)
    pilot.start("new").says("joined the market")
    until(lambda: pilot.state("new") == "connected")
    pilot.goes_on(2)

    # A key that is replaced is revoked, and the member goes on with the new one.
    cli("keygen", "apart/agents/copy", "--overwrite")
    cli("admit", ISO, "new", "apart/agents/copy/public.key", "--replace")
    assert "its key has been revoked" in pilot.parties["new"].ends(4)
    pilot.start("copy")
    until(lambda: pilot.state("new") == "connected")
    pilot.goes_on(2)


def test_the_roster_refuses_wrong_revoked_and_reused_keys(pilot):
    pilot.split(unclocked(12))
    revoked, replaced = key_of("a"), key_of("grid")
    cli("revoke", ISO, "a")
    cli("keygen", "apart/agents/grid", "--overwrite")
    cli("admit", ISO, "grid", "--replace", "--", key_of("grid"))
    before = Path(ISO, "iso.toml").read_text()
    for flags, name, key, cause in (
        ((), "b", "," * 40, "is not a key"),
        ((), "b", revoked, "has been revoked"),
        ((), "a", revoked, "has been revoked"),
        (("--share-key",), "b", revoked, "has been revoked"),
        (("--replace",), "grid", revoked, "has been revoked"),
        (("--replace",), "grid", replaced, "has been revoked"),
        ((), "b", key_of("grid"), "two agents have the key"),
    ):
        assert cause in cli("admit", *flags, "--", ISO, name, key, code=2)
    assert "already been revoked" in cli("revoke", ISO, "a", code=2)
    assert "did you mean 'grid'" in cli("revoke", ISO, "gird", code=2)
    assert "already admitted" in cli("invite", ISO, "grid", "--out", "mine", code=2)
    assert "not an empty folder" in cli("invite", ISO, "b", "--out", "apart", code=2)
    assert Path(ISO, "iso.toml").read_text() == before
    assert not Path("mine").exists()


@pytest.mark.slow
def test_a_roster_that_is_being_edited_revokes_no_one(pilot):
    pilot.split(unclocked()).start_all().goes_on(1)
    text = (file := Path(ISO, "iso.toml")).read_text()
    for broken, cause in (
        (text[: text.rindex("[[roster]]")], "no longer has 'a'"),
        ("[", "not valid TOML"),
    ):
        file.write_text(broken)
        pilot.parties["iso"].says(cause)
        pilot.goes_on(2)
        assert pilot.state("a") == "connected"


@pytest.mark.slow
def test_a_mode_that_takes_no_newcomer_says_so_and_resumes(pilot):
    pilot.split(unclocked(4800, mode="two-settlement")).start_all().goes_on(1)
    assert "two-settlement mode" in cli("invite", ISO, "b", "--out", "b")
    pilot.invite(NEW)
    assert "wait for the next run" in pilot.start("new").ends(4)
    pilot.parties["iso"].kill()
    pilot.start("iso").says("is left out")
    pilot.goes_on(2)


@pytest.mark.slow
def test_a_newcomer_holds_reserve_on_a_network_with_units(pilot):
    def plant(name, cost):
        own = {"max_power": 10, "cost_linear": cost, "reserves": {"up": {"cost": cost / 10}}}
        return {"name": name, "kind": "generator", "bus": "y", **own}

    line = {"name": "l", "from_bus": "x", "to_bus": "y", "reactance": 0.1, "limit": 9}
    document = {
        "market": {"periods": 5000, "mode": "greedy"},
        "network": {"buses": ["x", "y"], "lines": [line]},
        "reserves": [{"name": "up", "direction": "up", "requirement": 1}],
        "agents": [plant("dear", 5) | {"commitment": {}}, NEW | {"bus": "x"}],
    }
    preload.warm_up_units()  # It may have to be compiled, which takes long.
    preload.warm_up_reserves()
    pilot.split(document).start_all().goes_on(1)
    pilot.invite(plant("cheap", 1))
    pilot.start("cheap")
    pilot.parties["iso"].says("'cheap' has joined")
    pilot.goes_on(2)
    finished(pilot, "dear", "new", "cheap")
    (joined,) = column("members", "period")
    for name, table, key, amount in (
        ("cheap", "dispatch", "power", 2),
        ("dear", "reserves", "amount", 1),
    ):
        for t, found in by_agent(table, key)[name].items():
            assert found == pytest.approx(amount * ((t >= joined) == (name == "cheap")), abs=1e-3)
