"""The compiled bidding rule and its short path, against the plain statement of each."""

import msgpack
import numpy as np
import pytest

from agent_client import devices
from agent_client.bidding import bidder as compiled
from agent_client.bidding.host import Host
from agent_client.ledger import LedgerEntry
from agent_client.model.series import Context
from protocol import bidding, codec, slots
from protocol.bidding import EXACT_RANGE, MEMORY, RoundParameters
from protocol.journal import Journal
from protocol.market import Market
from protocol.messages import Award, Open, Prices, Terms


def some_round(rng, number):
    mix = rng.uniform(0.1, 1, rng.integers(1, min(number, MEMORY) + 1)) if number else np.zeros(0)
    flags = {name: bool(number and rng.random() < 0.2) for name in ("firm", "repeat")}
    return RoundParameters(float(rng.choice([16, 32])), rng.random(), mix / mix.sum(), **flags)


@pytest.mark.parametrize(("large_cells", "error"), [(10**5, 1e-7), (0, 1e-2)])
@pytest.mark.parametrize("seed", range(5))
def test_the_compiled_rule_is_the_protocols(seed, large_cells, error, monkeypatch):
    """Past `LARGE_CELLS`, past bids are kept in single precision."""
    monkeypatch.setattr(compiled, "LARGE_CELLS", large_cells)
    rng = np.random.default_rng(seed)
    size, (cost, curve) = rng.uniform(5, 50, 4), rng.uniform([[[5]], [[0.1]]], 30, (2, 4, 3))

    def respond(linear, quadratic):
        return np.clip(-(cost + linear) / (quadratic + curve / 30), 0, size[:, None])

    prices, (linear, quadratic) = np.zeros((1, 3)), np.zeros((2, 4, 3))
    plain = bidding.Bidder(size, np.zeros((4, 3)), 16.0)
    fast = compiled.CompiledBidder(
        size, np.zeros((4, 3)), 16.0, EXACT_RANGE, prices, linear, quadratic
    )
    for number in range(30):
        prices[:], parameters = rng.uniform(0, 40, 3), some_round(rng, number)
        plain.bid(respond, prices.copy(), parameters)
        fast.propose(parameters)
        fast.revise(respond(linear, quadratic))
        for name in ("quantity", "price", "slope"):
            expected = getattr(plain, name)
            assert getattr(fast, name) == pytest.approx(expected, rel=error, abs=error * 1e-3)


MARKET = Market(periods=3)
BATTERY = {"name": "b", "kind": "battery", "max_power": 5, "capacity": 8, "initial_energy": 4}


def opened(journal):
    battery = devices.KINDS["battery"].model_validate(BATTERY, context=Context(MARKET))
    host = Host(MARKET, [battery], [0], [0], journal)
    terms = Terms(step=0, slots=slots.chain(MARKET, 0, 3, 0), binds=3)
    host.answer(Open(run="r", seq=0, terms=terms, prices=np.ones(3), scale=16.0))
    return host


@pytest.mark.parametrize("hull", [None, np.full(3, 7.0)])
def test_the_short_path_gives_the_same_bids_and_ledger(hull):
    rng = np.random.default_rng(0)
    with Journal(None) as first, Journal(None) as second:
        general, short = opened(first), opened(second)
        for number in range(1, 30):
            rule = {k: v for k, v in vars(some_round(rng, number)).items() if v is not False}
            call = Prices(run="r", seq=number, prices=rng.uniform(0, 40, 3), **rule)
            expected = codec.unpack(codec.encode(general.answer(call)))
            if number % 7:
                seq, found = short.plain_rounds.answer(codec.encode(call), number - 1)
                assert seq == number
            else:
                found = codec.encode(short.answer(call))
            assert codec.unpack(found) == expected
        for host in (general, short):
            host.answer(Award(run="r", seq=30, cleared=True, hull_prices=hull))
        entries = [journal.read(LedgerEntry, 0) for journal in (first, second)]
        assert entries[0].model_dump() == entries[1].model_dump()


def floats(*values):
    return np.array(values, "<f8").tobytes()


GOOD = {"v": 1, "type": "prices", "run": "r", "seq": 1, "scale": 16.0, "pace": 1.0}
GOOD |= {"prices": floats(9, 1, 30), "mix": floats(1)}


@pytest.mark.parametrize(
    "fault",
    [
        *({"prices": each} for each in (floats(1, 2), floats(1, 2, np.nan), "x" * 24, [0] * 24, 1)),
        *({"mix": each} for each in (floats(0.5, 0.5), floats(np.inf), floats(*[1] * 11), b"1")),
        *({"scale": each} for each in (0.0, -1.0, np.inf, np.nan, "16", None)),
        *({"pace": each} for each in (-0.1, 1.1, np.nan)),
        *({"seq": 0}, {"seq": 1.0}, {"seq": 2**63}, {"v": 2}, {"v": True}, {"run": "another"}),
        *({"type": "open"}, {"firm": 1}, {"size_limit": 10.0}, {"from_a_later_iso": 1}),
    ],
)
def test_the_short_path_leaves_alone_what_it_cannot_vouch_for(fault):
    with Journal(None) as first, Journal(None) as second:
        tried, fresh = opened(first).plain_rounds, opened(second).plain_rounds
        assert tried.answer(msgpack.packb(GOOD | fault), 0) is None
        good = msgpack.packb(GOOD)
        assert tried.answer(good, 0) == fresh.answer(good, 0) is not None
