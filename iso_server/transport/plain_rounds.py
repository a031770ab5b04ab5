"""A fast path for a small round with no products, from the prices to the call's bytes and back.

The message classes take longer than such a round's own work, so this skips them. Any reply that it
does not know to be valid is left to the general path, which says what is wrong with it.
`python benchmarks tuning` measures the gain.
"""

import numpy as np
from msgpack import Packer

from iso_server.bids import Bids, too_flat, too_large
from iso_server.transport.standing import StandingBids
from protocol import codec
from protocol.arrays import Floats, Ints
from protocol.bidding import RoundParameters
from protocol.versions import WIRE

MAX_CELLS = 5000  # In a larger round, the message classes take no time to speak of.
_KEYS = {"v", "type", "run", "seq", "quantity", "price", "slope"}


class PlainRounds:
    """One auction's later rounds. `begin` starts each."""

    def __init__(self, rows: dict[str, Ints], standing: StandingBids) -> None:
        """`rows` are each host's in the bids, by its key."""
        self._rows, self._standing, self._pack = rows, standing, Packer().pack

    def begin(self, prices: Floats, parameters: RoundParameters, bids: Bids) -> None:
        """Replies are entered in `bids`."""
        self._prices, self._bids = prices.astype("<f8", copy=False), bids
        self._rule = {
            "scale": float(parameters.scale),
            "pace": float(parameters.pace),
            "mix": parameters.mix.astype("<f8", copy=False).tobytes(),
            **{key: True for key in ("firm", "repeat") if getattr(parameters, key)},
        }

    def encode(self, run: str, seq: int, buses: list[int]) -> bytes:
        self._due = WIRE.current, "bid", run, seq
        call = {"v": WIRE.current, "run": run, "seq": seq, "type": "prices"}
        call["prices"] = self._prices.take(buses, axis=0).tobytes()
        encoded: bytes = self._pack(call | self._rule)
        return encoded

    def enter(self, key: str, data: bytes) -> bool:
        """Whether `data` is this host's valid bid for the round. If not, nothing is changed."""
        rows, bids = self._rows[key], self._bids
        try:
            bid = codec.unpack(data)
            parts = bid["quantity"], bid["price"], bid["slope"]
            if not (
                bid.keys() == _KEYS
                and (bid["v"], bid["type"], bid["run"], bid["seq"]) == self._due
                and type(bid["v"]) is type(bid["seq"]) is int
                and {*map(len, parts)} == {8 * len(rows) * bids.quantity.shape[1]}
            ):
                return False
            values = np.frombuffer(b"".join(parts), "<f8")
        except (codec.MalformedError, LookupError, TypeError):
            return False
        quantity, price, slope = values.reshape(3, len(rows), -1)
        if too_large(values) or too_flat(slope) or self._standing.has_changed(key, quantity):
            return False
        bids.quantity[rows], bids.price[rows], bids.slope[rows] = quantity, price, slope
        return True
