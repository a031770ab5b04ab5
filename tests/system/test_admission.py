"""A real ISO, and a client of our own that breaks one rule at a time."""

import struct
import tomllib
from contextlib import suppress
from pathlib import Path

import msgpack
import pytest
import zmq
from support import cli, column, pair, quick_first, summary, write

DEMAND = (-10.0, -11.0, -12.0)


def floats(*values):
    return struct.pack(f"<{len(values)}d", *values)


class Client:
    """Plays the agent `load`, from docs/protocol.md alone."""

    def __init__(self, context, port, keys=None):
        own = tomllib.loads(Path("apart/agents/load/secret.key").read_text())
        public, secret = keys or (own["public"].encode(), own["secret"].encode())
        self.prices, self.bids = context.socket(zmq.SUB), context.socket(zmq.DEALER)
        self.poller, self.run, self.seq = zmq.Poller(), "", -1
        self.bids.routing_id = b"plant"  # Claims to be the other agent, which must not matter.
        for offset, socket in enumerate((self.prices, self.bids)):
            socket.curve_serverkey = Path("apart/iso/public.key").read_bytes().strip()
            socket.curve_publickey, socket.curve_secretkey = public, secret
            socket.connect(f"tcp://127.0.0.1:{port + offset}")
            self.poller.register(socket, zmq.POLLIN)
        self.prices.subscribe(b"")

    def send(self, **fields):
        with suppress(zmq.Again):  # A socket that was refused has nowhere to queue it.
            self.bids.send(msgpack.packb({"v": 1, **fields}), zmq.NOBLOCK)

    def hello(self):
        self.send(type="hello", session="one", run=self.run)

    def hear(self, milliseconds=200):
        return [msgpack.unpackb(s.recv_multipart()[-1]) for s, _ in self.poller.poll(milliseconds)]

    def honest(self, call):
        reply = {"type": "ack", "run": call["run"], "seq": call["seq"]}
        if "prices" not in call:
            return reply
        firm = {"quantity": floats(*DEMAND), "price": call["prices"], "slope": floats(*[1e-9] * 3)}
        return reply | firm | {"type": "bid"}

    def play(self, mischief=lambda *_: None):
        """Before its third reply, it hands that reply to `mischief`."""
        for _ in range(3000):
            if not (heard := self.hear()):
                self.hello()
            for message in heard:
                if message["type"] == "welcome":
                    self.run = message["run"]
                    self.hello()
                elif message.get("seq", -1) >= max(self.seq, 0):
                    if message["seq"] == 3 != self.seq:
                        mischief(self, self.honest(message))
                    self.seq = message["seq"]
                    self.send(**self.honest(message))
                    if message["type"] == "end":
                        return
        raise AssertionError("the market never ended")


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy(0)


@pytest.fixture
def iso(start, port):
    cli("split", write(pair()), "--out", "apart", "--port", port)
    start("agent", "apart/agents/plant")
    return start("iso", "apart/iso", "--out", "out", "--no-report", "--grace", 8)


def undisturbed(iso):
    said = iso.ends()
    assert column("prices", "price") == pytest.approx([10, 11, 12], rel=1e-5)
    return said


WRONG = floats(-50, -50, -50)
MISCHIEF = {
    "stale": lambda c, bid: c.send(**bid | {"seq": 1, "quantity": WRONG}),
    "it is stale": lambda c, bid: c.send(**bid | {"run": "another", "quantity": WRONG}),
    "oversize": lambda c, bid: c.send(**bid | {"quantity": bytes(80_000)}),
    "oversize frame": lambda c, bid: c.bids.send(bytes(3_000_000)),
    "not msgpack": lambda c, bid: c.bids.send(b"\xc1"),
    "more than one frame": lambda c, bid: c.bids.send_multipart([b"plant", msgpack.packb(bid)]),
    "NaN": lambda c, bid: c.send(**bid | {"quantity": floats(float("nan"), 0, 0)}),
    "beyond 1e+30": lambda c, bid: c.send(**bid | {"price": floats(-1e300, 0, 0)}),
    "1 x 3 entries": lambda c, bid: c.send(**bid | {"quantity": WRONG * 2}),
    "slopes must be positive": lambda c, bid: c.send(**bid | {"slope": floats(1, 0, 1)}),
    "bad ('agent',)": lambda c, bid: c.send(**bid | {"agent": "plant", "quantity": WRONG}),
    "only the ISO": lambda c, bid: c.send(
        type="end", run=bid["run"], seq=3, status="cleared", steps=1
    ),
}


@pytest.mark.parametrize("reason", quick_first(3, MISCHIEF))
def test_a_bad_message_is_dropped_and_logged(iso, context, port, reason):
    def mischief(client, bid):
        for _ in range(1 + 5 * ("stale" in reason)):  # Each call that the ISO repeated excuses one.
            MISCHIEF[reason](client, bid)

    Client(context, port).play(mischief)
    assert reason in undisturbed(iso)


def test_a_second_bid_cannot_replace_the_first_or_stand_for_another_agent(iso, context, port):
    def twice(client, bid):
        client.send(**bid)
        for _ in range(6):
            client.send(**bid | {"quantity": WRONG})

    Client(context, port).play(twice)
    assert "dropped a message from 'load'" in undisturbed(iso)
    assert column("dispatch", "power", agent="load") == list(DEMAND)


def test_an_unknown_key_can_neither_bid_nor_read(iso, context, port):
    stranger = Client(context, port, zmq.curve_keypair())
    plain = context.socket(zmq.SUB)
    plain.subscribe(b"")
    plain.connect(f"tcp://127.0.0.1:{port}")
    iso.says("refused the unknown key")

    def intrude(_, bid):
        stranger.send(**bid | {"quantity": WRONG})

    Client(context, port).play(intrude)
    undisturbed(iso)
    assert not stranger.hear()
    assert not plain.poll(0)


def test_an_agent_with_an_unknown_key_is_told(iso):
    cli("keygen", "apart/agents/load", "--overwrite")
    assert "has not admitted" in cli("agent", "apart/agents/load", code=2)


def test_another_version_is_told(iso, context, port):
    client = Client(context, port)
    client.send(type="hello", session="one", v=2)
    (refusal,) = client.hear(30_000)
    assert refusal["reason"] == "the ISO speaks protocol version 1, not 2"
    client.play()
    undisturbed(iso)


@pytest.mark.slow
def test_an_agent_that_sends_only_nonsense_counts_as_lost(iso, context, port):
    client = Client(context, port)
    client.honest = lambda call: {
        "type": "bid",
        "run": call["run"],
        "seq": call["seq"],
        "quantity": b"",
    }
    while iso.process.poll() is None:
        for message in client.hear():
            client.run = message.get("run", client.run)
            if "seq" in message:
                client.send(**client.honest(message))
        client.hello()
    assert "lost 'load'" in iso.ends(4)
    assert summary()["status"] == "interrupted"


def test_an_agent_hears_only_its_own_bus(start, context, port):
    market = pair()
    market["network"] = {
        "buses": ["a", "b"],
        "lines": [{"name": "l", "from_bus": "a", "to_bus": "b", "reactance": 1}],
    }
    market["agents"][0]["bus"], market["agents"][1]["bus"] = "a", "b"
    cli("split", write(market), "--out", "apart", "--port", port)
    assert "reactance" not in Path("apart/agents/load/agent.toml").read_text()
    start("agent", "apart/agents/plant")
    iso = start("iso", "apart/iso", "--out", "out", "--no-report")
    client, topics = Client(context, port), set()
    client.prices.subscribe((1).to_bytes(4))

    def hear(milliseconds=200):
        frames = [socket.recv_multipart() for socket, _ in client.poller.poll(milliseconds)]
        topics.update(parts[0] for parts in frames if len(parts) == 2)
        return [msgpack.unpackb(parts[-1]) for parts in frames]

    client.hear = hear
    client.play()
    iso.ends()
    assert topics == {bytes(4)}
