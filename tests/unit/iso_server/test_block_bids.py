"""Block bids, as they come off the wire."""

import msgpack
import numpy as np
import pytest

from iso_server.transport.bid_collector import AgentHost
from iso_server.transport.block_collector import BlockCollector, BlockRequest
from protocol import codec, slots
from protocol.blocks import BY_SLOT, CONVEX, FREE, JOINED, OFF, ON, UNIT
from protocol.market import Market
from protocol.messages import Terms


def floats(*values):
    return np.array(values, "<f8").tobytes()


BID = {
    "forms": bytes([UNIT, BY_SLOT]),
    "supply": floats(5, 0, -3, -4),
    "asks": floats(70, 1, 2),
    "on": bytes([1, 0]),
}


class LastTwoOfThree:
    """A host that bids for a unit and a load, over two slots."""

    fields = BID

    def call_each(self, compose, accept):
        host = AgentHost("key", ["unit", "load"], np.array([1, 2]), (0,), [0, 0])
        self.heard = codec.decode(codec.encode(compose("r", 0, host)))
        bid = {"v": 1, "type": "block_bid", "run": "r", "seq": 0} | self.fields
        self.refusal = accept(host, codec.decode(msgpack.packb(bid)))


def collected(first=None, second=None):
    host = LastTwoOfThree()
    terms = Terms(step=0, slots=slots.chain(Market(periods=2), 0, 2, 0), binds=2)
    collector = BlockCollector(host, 3, terms, None, None)
    host.fields = BID | (first or {})
    bids = collector.collect(BlockRequest(np.zeros((1, 2)), 1.0, None))
    if second is not None:
        host.fields, told = BID | second, np.array([[OFF, OFF], [ON, FREE], [FREE, FREE]], np.uint8)
        bids = collector.collect(BlockRequest(np.zeros((1, 2)), 1.0, None, told))
    return host, bids


def test_blocks_go_to_their_own_rows_and_a_host_hears_only_its_own_instructions():
    host, bids = collected(second={})
    assert host.refusal is None
    assert host.heard.instructions.tolist() == [ON, FREE]
    assert bids.supply[:, 0].tolist() == [[0, 0], [5, 0], [-3, -4]]
    assert bids.asks.tolist() == [[0, 0], [70, 0], [1, 2]]
    assert bids.on.tolist() == [[0, 0], [1, 0], [0, 0]]


def ints(*values):
    return np.array(values, "<i4").tobytes()


def with_a_store(*rounds):
    """Bids for a unit and a store, with a cut between the two slots."""
    host = LastTwoOfThree()
    terms = Terms(step=0, slots=slots.chain(Market(periods=2), 0, 2, 0), binds=2)
    collector = BlockCollector(host, 3, terms, None, None)
    collector.segment = 1
    for joints, asks in rounds:
        own = {"forms": bytes([UNIT, CONVEX]), "joints": ints(*joints), "asks": floats(*asks)}
        host.fields = BID | own
        bids = collector.collect(BlockRequest(np.zeros((1, 2)), 1.0, None))
    return host.refusal, bids


CUT, WHOLE = ([7, 4], [70, 0, 1, 2]), ([7], [70, 0, 3])


@pytest.mark.parametrize(
    ("bid", "joint", "asks"),
    [(CUT, 4, [1, 2]), (WHOLE, -1, [3, 0]), (([7, -1], WHOLE[1]), -1, [3, 0])],
)
def test_a_convex_agent_may_cut_its_block_or_not(bid, joint, asks):
    refusal, bids = with_a_store(bid, bid)
    assert refusal is None
    assert bids.joints[1:, 0].tolist() == [7, joint]
    assert bids.asks[2].tolist() == asks


@pytest.mark.parametrize(
    ("rounds", "words"),
    [
        ([CUT, WHOLE], "throughout the search"),
        ([WHOLE, CUT], "throughout the search"),
        ([(CUT[0], WHOLE[1])], "one ask a block"),
        ([([7, 4, 4], CUT[1])], "all convex agents or none"),
    ],
)
def test_a_convex_agent_with_faulty_cuts_is_refused(rounds, words):
    refusal, bids = with_a_store(*rounds)
    assert words in refusal
    assert not bids.supply.any()


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({"forms": b""}, None, "forms must be valid"),
        ({"forms": bytes([UNIT, 9])}, None, "forms must be valid"),
        ({"forms": bytes([JOINED, CONVEX])}, None, "forms must be valid"),
        ({"forms": bytes([BY_SLOT, JOINED])}, None, "forms must be valid"),
        ({}, {"forms": bytes([CONVEX, BY_SLOT])}, "the same throughout"),
        ({"supply": floats(1)}, None, "2 x 1 x 2 entries"),
        ({"asks": floats(1, 2)}, None, "one ask a block"),
        ({"emissions": floats(1, 2, 3)}, None, "just under a cap"),
        ({"asks": floats(1, 2, 1e31)}, None, "beyond 1e+30"),
        ({"joints": bytes(4)}, None, "a joint for each unit and cut"),
        ({"on": None}, None, "must say when they are on"),
        ({"on": bytes([1, 2])}, None, "entries of 0 or 1"),
        ({"on": bytes([1])}, None, "entries of 0 or 1"),
        ({"unable": bytes(4)}, None, "only to follow instructions"),
        ({}, {"unable": bytes([1, 0, 0, 0])}, "only its own units"),
        ({}, {"on": bytes([0, 0])}, "must follow their instructions"),
    ],
)
def test_a_faulty_bid_is_refused_whole(first, second, words):
    host, bids = collected(first, second)
    assert words in host.refusal
    assert not bids.supply.any()
