"""Real processes over real sockets: what they learn, and how they end."""

import os
import re
import signal
import struct
import sys
from functools import partial
from pathlib import Path

import msgpack
import numpy as np
import pytest
from support import (
    CASES,
    alive,
    call,
    cli,
    column,
    need,
    pair,
    quick_first,
    rows,
    summary,
    until,
    write,
)

from gridbid import importers
from gridbid.deploy.operator import Operator
from gridbid.results.folder import ResultFolder
from gridbid.runs import runner
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.launcher import Quiet
from gridbid.scenario import building
from iso_server.transport.sockets import ServerSockets

SECRETS = {"cost_quadratic": 0.4718281828, "ramp_up": 57.29577951, "cost_fixed": 16.18033988}
# A bid that reaches a limit shows it, so the plant runs out of headroom just before this one.
OFFER, RATE = {"max": 98.69604401, "cost": 1.202056903}, 0.5772156649
PRODUCT_KEYS = {"has", "needs", "offers", "product_prices", "emissions_price"}
OFFER_KEYS = {"product", "agents", "quantity", "price", "slope", "unrest"}
PUBLIC_KEYS = {
    "hello": {"session", "run"},
    "bid": {"run", "seq", "quantity", "price", "slope", "unrest", "standing"},
    "ack": {"run", "seq"},
    "welcome": {"run", "journal", "market", "agents", "rows", "grace"},
    "open": {"run", "seq", "terms", "prices", "scale", "tail_prices"}
    | {"standing", "reviews", "metering"},
    "prices": {"run", "seq", "prices", "scale", "pace", "mix", "firm", "repeat"},
    "award": {"run", "seq", "cleared"},
    "end": {"run", "seq", "status", "steps", "metering"},
    "alive": set(),
}


def secretive(periods):
    market = pair(periods, mode="lookahead", lookahead=3)
    market["agents"][1] |= SECRETS
    states = ["secret-off", "secret-on"]
    own = {"states": states, "transition": [[0.5, 0.5]] * 2, "initial": states[0]}
    market["agents"][0] |= {
        "uncertainty": own,
        "demand": {"by_private_state": dict(zip(states, (3, 9), strict=True))},
    }
    return write(market)


def secretive_with_products(emissions):
    market = pair()
    market["agents"][1] |= SECRETS | {"emissions": RATE, "reserves": {"spin": OFFER}}
    market["agents"].append({"name": "import", "kind": "grid", "price": 9, "max_import": 20})
    reserves = [{"name": "spin", "requirement": 2}]
    return write(market | {"reserves": reserves, "emissions": emissions})


def leaks(data):
    spellings = [
        s
        for x in (*SECRETS.values(), OFFER["max"], RATE)
        for s in (struct.pack("<d", x), struct.pack(">d", x), str(x).encode())
    ]
    return [secret for secret in (*spellings, b"secret-on") if secret in data]


def recorded(source, start, port, monkeypatch):
    """The ISO's summary, and every message that it sent or received."""
    cli("split", source, "--out", "apart", "--port", port)
    traffic = []

    def sending(sockets, route, data, *, send):
        traffic.append(data)
        send(sockets, route, data)

    def receiving(sockets, most, *, receive=ServerSockets.received):
        for key, route, data in receive(sockets, most):
            traffic.append(data)
            yield key, route, data

    for name in ("publish", "send"):
        record = partial(sending, send=getattr(ServerSockets, name))
        monkeypatch.setattr(
            ServerSockets, name, lambda *arguments, record=record: record(*arguments)
        )
    monkeypatch.setattr(ServerSockets, "received", receiving)
    agents = [start("agent", folder) for folder in Path("apart/agents").iterdir()]
    with (results := ResultFolder(Path("out"))).claimed():
        found = Operator(Path("apart/iso"), {}, None).serve(results, 20, lambda _: None)
    for agent in agents:
        agent.ends()
    return found.as_dict(), traffic


def test_only_prices_bids_and_housekeeping_cross(start, port, monkeypatch):
    found, traffic = recorded(secretive(6), start, port, monkeypatch)
    assert (found["status"], found["welfare"]) == ("cleared", None)
    messages = [msgpack.unpackb(data) for data in traffic]
    assert {message["type"] for message in messages} >= set(PUBLIC_KEYS) - {"alive"}
    for message in messages:
        assert set(message) - {"v", "type"} <= PUBLIC_KEYS[message["type"]]
    files = [
        path for name in ("apart/iso", "out", "apart/agents/load") for path in Path(name).rglob("*")
    ]
    held = {path: path.read_bytes() for path in files if path.is_file()}
    at_iso = b"".join(
        [*traffic, *(data for path, data in held.items() if "load" not in path.parts)]
    )
    assert not leaks(at_iso)
    assert b"generator" not in at_iso
    assert leaks(b"".join(held.values())) == [b"secret-on"]


def test_an_owner_sends_only_bids(start, port, monkeypatch):
    market = pair(4, mode="lookahead", lookahead=2)
    store = {"name": "store", "kind": "battery", "max_power": 2, "capacity": 3, "initial_energy": 1}
    market["agents"][1:] = [each | {"owner": "cartel"} for each in (market["agents"][1], store)]
    owner = {"name": "cartel", "price_impact": 0.6931471806, "contracted": 2.6854520011}
    found, traffic = recorded(write(market | {"owners": [owner]}), start, port, monkeypatch)
    assert (found["status"], found["welfare"]) == ("cleared", None)
    public = PUBLIC_KEYS | {"open": PUBLIC_KEYS["open"] | {"pools"}}  # As two agents share a key.
    for message in map(msgpack.unpackb, traffic):
        assert set(message) - {"v", "type"} <= public[message["type"]]
    others = ("apart/iso", "out", "apart/agents/load")
    files = [path for name in others for path in Path(name).rglob("*") if path.is_file()]
    seen = b"".join([*traffic, *map(Path.read_bytes, files)])
    own = Path("apart/agents/cartel/agent.toml").read_bytes()
    for key, value in owner.items():
        assert str(value).encode() in own
        packed = [] if key == "name" else [struct.pack(form, value) for form in ("<d", ">d")]
        assert not any(secret in seen for secret in (str(value).encode(), *packed))
    assert not any(word in seen for word in (b"price_impact", b"contracted"))
    # What the ISO sees is the owner's offer: its plant's marginal cost, and its mark-up.
    plant, stored = (np.array(column("dispatch", "power", agent=a)) for a in ("plant", "store"))
    markup = owner["price_impact"] * (plant + stored - owner["contracted"])
    assert column("prices", "price") == pytest.approx(plant + markup, rel=1e-4)


@pytest.mark.parametrize("emissions", quick_first(1, [{"cap": 10}, {"price": 2}]))
def test_no_cost_limit_or_emission_rate_crosses_with_products(start, port, monkeypatch, emissions):
    found, traffic = recorded(secretive_with_products(emissions), start, port, monkeypatch)
    assert found["status"] == "cleared"
    # Under a price, the ISO is not even told how much was emitted.
    total = pytest.approx(10, rel=1e-4) if "cap" in emissions else None
    assert found["emissions"]["total"] == total
    messages = [msgpack.unpackb(data) for data in traffic]
    for message in messages:
        assert set(message) - {"v", "type"} <= PUBLIC_KEYS[message["type"]] | PRODUCT_KEYS
    offers = [offer for message in messages for offer in message.get("offers", [])]
    assert {offer["product"] for offer in offers} == {0, "cap" in emissions}
    assert all(set(offer) <= OFFER_KEYS for offer in offers)
    others = ("apart/iso", "out", "apart/agents/load", "apart/agents/import")
    files = [path for name in others for path in Path(name).rglob("*") if path.is_file()]
    assert not leaks(b"".join([*traffic, *map(Path.read_bytes, files)]))
    assert len(leaks(Path("apart/agents/plant/agent.toml").read_bytes())) == 5
    # A bid's price is a marginal cost, so a linear cost shows there, as for energy. Nowhere else.
    for part in (*messages, *offers):
        for key in part.keys() - {"offers", "price", "product_prices"}:
            assert not any(
                struct.pack(form, OFFER["cost"]) in msgpack.packb(part[key])
                for form in ("<d", ">d")
            )


@pytest.mark.slow
def test_equal_offers_send_the_same_bids_whatever_the_true_costs(start, port, monkeypatch):
    def bids(folder, **fields):
        market = pair()
        market["agents"][1] |= fields
        Path(folder).mkdir()
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            _, traffic = recorded(write(market), start, port, patch)
        sent = [message for message in map(msgpack.unpackb, traffic) if message["type"] == "bid"]
        return {msgpack.packb(message | {"run": ""}) for message in sent}

    offer = {"cost_factor": 2, "markup": 5, "withhold": 0.5}
    true = {"cost_quadratic": 0.25, "cost_linear": 3, "max_power": 200}
    offering = bids("offering", **true, offer=offer, support={"premium": 4})
    assert len(offering) > 3
    assert offering == bids("truthful", cost_linear=7)


def memory(process):
    parts = []
    with Path(f"/proc/{process.pid}/mem").open("rb", 0) as file:
        maps = Path(f"/proc/{process.pid}/maps").read_text()
        for first, end in re.findall(r"(?m)^(\w+)-(\w+) rw", maps):
            file.seek(int(first, 16))
            parts.append(file.read(int(end, 16) - int(first, 16)))
    return b"".join(parts)


def running(start, *flags):
    """A long run, once it is under way."""
    launcher = start("run", secretive(20_000), "--out", "out", "--no-report", *flags)
    launcher.says("auction ")
    return launcher


def test_no_process_inherits_anothers_data(start):
    need(
        sys.platform == "linux" and os.geteuid() == 0,
        "root on Linux, to read its own children's memory",
    )
    launcher = running(start)
    parties = [launcher.holder(f"{name}.sqlite") for name in ("iso", "host-0", "host-1")]
    for process in parties:
        process.suspend()
    iso, load, plant = (leaks(memory(process)) for process in parties)
    assert (iso, load) == ([], [b"secret-on"])
    assert plant
    assert b"secret-on" not in plant


def test_ctrl_c_ends_every_process(start):
    launcher = running(start)
    family = launcher.family()
    assert len(family) == 4  # The nursery, the ISO and two agents.
    os.killpg(launcher.process.pid, signal.SIGINT)
    launcher.ends(130, 20)
    assert not alive(family)
    assert summary()["status"] == "interrupted"


@pytest.mark.parametrize(("journal", "name"), [("host-1", "'plant'"), ("iso", "the ISO")])
def test_a_crash_ends_the_run(start, journal, name):
    launcher = running(start)
    family = launcher.family()
    launcher.holder(f"{journal}.sqlite").kill()
    assert f"lost {name}" in launcher.ends(4, 20)
    assert not alive(family)


def test_a_killed_launcher_leaves_no_process(start):
    launcher = running(start)
    family = launcher.family()
    launcher.process.kill()
    until(lambda: not alive(family), 20)
    assert summary()["status"] == "interrupted"


def test_two_runs_at_once_do_not_clash(start):
    for launcher in [
        start("run", CASES / f"{name}.toml", "--no-report") for name in ("paper", "town")
    ]:
        launcher.ends()
    assert {summary(folder)["agents"] for folder in ("results", "results-2")} == {10, 12}


def test_where_there_is_no_fork():
    built = building.build(importers.read(write(pair())))
    with ForkServer(fork=False) as fork_server:
        found = runner.run(
            built, ResultFolder(Path("out")), runner.Options(report=False), fork_server, Quiet()
        )
    assert found.welfare == pytest.approx(-182.5, rel=1e-5)
    assert len(rows("dispatch")) == 6


def test_heavy_libraries_stay_out_of_the_iso_and_the_agents():
    code = (
        "import sys; from gridbid.runs import jobs; jobs.warm_up(); "
        "import gridbid.cli, gridbid.runs.runner, gridbid.deploy.member, gridbid.deploy.operator; "
        "print(sorted({'cvxpy', 'pandas', 'matplotlib', 'numba', 'scipy'} & set(sys.modules)))"
    )
    assert call(sys.executable, "-c", code).strip() == "[]"


def test_a_damaged_kernel_cache_is_rebuilt(tmp_path):
    code = (
        "import numpy as np; from agent_client.native import tree_passes as passes; "
        "from protocol.native import loader; "
        "order = np.zeros(3, 'i8'); "
        "loader.bind(passes.leaves_first, np.arange(3) - 1, np.zeros((2, 4), 'i8'), order)(); "
        "print(order)"
    )
    environment = os.environ | {"GRIDBID_CACHE_DIR": str(tmp_path / "cache")}
    assert call(sys.executable, "-c", code, env=environment).strip() == "[2 1 0]"
    (cached,) = (tmp_path / "cache").iterdir()
    cached.write_bytes(cached.read_bytes()[:200])
    assert call(sys.executable, "-c", code, env=environment).strip() == "[2 1 0]"
