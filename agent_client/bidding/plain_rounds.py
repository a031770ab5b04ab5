"""A round of one device with no products, from the call's bytes to the bid's.

With a process for each agent, every round starts with cold caches, and each line of Python costs
several times what it otherwise would. So this does the least that it can. Whatever it does not
know to be valid, it leaves untouched for the general path, which also words any complaint.
"""

import struct
from typing import Any

from msgpack import Packer

from agent_client.bidding.bidder import CompiledBidder
from agent_client.native import bid_rule
from agent_client.solvers.kernel_solver import KernelSolver
from protocol.arrays import Floats
from protocol.versions import WIRE

MAX_NODES = 5000  # A longer solve must leave the connection free for signs of life.
_KEYS = {"v", "run", "seq", "type", "prices", "scale", "pace", "mix", "firm", "repeat"}
_HEAD = struct.Struct(f"{bid_rule.MIX}d")


def _bytes(array: Floats) -> memoryview:
    return array.data.cast("B")


class PlainRounds:
    def __init__(
        self, bidder: CompiledBidder, solver: KernelSolver, prices: Floats, run: str
    ) -> None:
        """`prices` is the array that the bidder reads."""
        self.prices, self.scale = prices, 0.0  # The scale is that of the last round answered.
        self._prices, self._call = _bytes(prices), _bytes(bidder.call)
        self._begin, self._solver = bidder.begin, solver
        (self._propose,), (self._revise,) = bidder.proposals, bidder.revisions
        lines = {name: _bytes(getattr(bidder, name)) for name in ("quantity", "price", "slope")}
        self._bid = {"v": WIRE.current, "type": "bid", "run": run, "seq": 0, **lines}
        self._pack = Packer(buf_size=32 * prices.size + 256).pack

    def answer(self, call: dict[Any, Any]) -> bytes | None:
        """`call` is an unpacked message of this version and run, with a new `seq`."""
        try:
            scale, pace, mix = call["scale"], call["pace"], call["mix"]
            firm, repeat = call.get("firm", False), call.get("repeat", False)
            if not (
                call.keys() <= _KEYS
                and call["type"] == "prices"
                and type(scale) is type(pace) is float
                and type(firm) is type(repeat) is bool
                and not len(mix) % 8
            ):
                return None
            self._call[_HEAD.size : _HEAD.size + len(mix)] = mix
            self._prices[:] = call["prices"]
        except (KeyError, TypeError, ValueError):
            return None
        _HEAD.pack_into(self._call, 0, scale, pace, firm, repeat, len(mix) // 8)
        if not self._begin():
            return None
        self._propose()
        self._solver.solve()
        self._revise()
        self.scale, self._bid["seq"] = scale, call["seq"]
        reply: bytes = self._pack(self._bid)
        return reply
