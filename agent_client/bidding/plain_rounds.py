"""A fast path for a round of one device with no products, from the call's bytes to the bid's.

With a process for each agent, every round starts with cold caches, and each line of Python costs
several times what it otherwise would. So this skips the message classes. Any call that it does
not know to be valid is left to the general path. `python benchmarks tuning` measures the gain.
"""

import struct
from typing import Self

from msgpack import Packer

from agent_client.bidding.price_rounds import PriceRounds
from agent_client.native import bid_rule
from agent_client.solvers.kernel_solver import KernelSolver
from protocol import codec
from protocol.messages import LARGEST_COUNT
from protocol.versions import WIRE

MAX_NODES = 5000  # A longer solve must leave the connection free for heartbeats.
_KEYS = {"v", "run", "seq", "type", "prices", "scale", "pace", "mix", "firm", "repeat"}
_HEAD = struct.Struct(f"{bid_rule.MIX}d")
_VERSION = WIRE.current


class PlainRounds:
    @classmethod
    def of(cls, rounds: PriceRounds, run: str) -> Self | None:
        """None unless the host has one device, which the kernel solves with no further terms."""
        (first, *others), terms = rounds.bidders, rounds.terms
        if others or first.summed or terms.quantities_only or terms.products or not first.kernel:
            return None
        devices, nodes = first.kernel.power.shape
        return cls(rounds, first.kernel, run) if devices == 1 and nodes <= MAX_NODES else None

    def __init__(self, rounds: PriceRounds, solver: KernelSolver, run: str) -> None:
        self._rounds, self._solver, self._run = rounds, solver, run
        bidder, prices = rounds.bidders[0].energy, rounds.bidders[0].prices
        self._heard, self._begin = rounds.prices._replace(energy=prices), bidder.begin
        self._prices, self._call = prices.data.cast("B"), bidder.call.data.cast("B")
        (self._propose,), (self._revise,) = bidder.proposals, bidder.revisions
        lines = {key: getattr(bidder, key).data.cast("B") for key in ("quantity", "price", "slope")}
        self._bid = {"v": _VERSION, "type": "bid", "run": run, "seq": 0, **lines}
        self._pack = Packer(buf_size=32 * prices.size + 256).pack

    def answer(self, data: bytes, last_seq: int) -> tuple[int, bytes] | None:
        """The call's `seq` and the encoded bid, if `data` is a new and valid call for prices."""
        try:
            call = codec.unpack(data)
            seq, scale, pace, mix = call["seq"], call["scale"], call["pace"], call["mix"]
            firm, repeat = call.get("firm", False), call.get("repeat", False)
            if not (
                call.keys() <= _KEYS
                and (call["v"], call["run"], call["type"]) == (_VERSION, self._run, "prices")
                and type(seq) is type(call["v"]) is int
                and last_seq < seq < LARGEST_COUNT
                and type(scale) is type(pace) is float
                and type(firm) is type(repeat) is bool
                and not len(mix) % 8
            ):
                return None
            self._call[_HEAD.size : _HEAD.size + len(mix)] = mix
            self._prices[:] = call["prices"]
        except (codec.MalformedError, LookupError, TypeError, ValueError):
            return None
        _HEAD.pack_into(self._call, 0, scale, pace, firm, repeat, len(mix) // 8)
        if not self._begin():
            return None
        self._propose()
        self._solver.solve()
        self._revise()
        self._rounds.prices, self._rounds.scale, self._bid["seq"] = self._heard, scale, seq
        return seq, self._pack(self._bid)
