"""What block bids are made of. docs/protocol.md describes their messages."""

from typing import Literal

import numpy as np

from protocol.arrays import Codes, Flags

Pricing = Literal["marginal", "convex-hull"]

# An instruction to a unit, for one period.
OFF, ON, FREE = range(3)

# The form of an agent's blocks. Any mix of a convex agent's is feasible, and so is a mix of a
# unit's that are on in the same periods. A `BY_SLOT` agent offers a convex block for each slot. A
# `JOINED` row is a further terminal of the row before it, and is mixed as that one is.
CONVEX, BY_SLOT, UNIT, JOINED = range(4)

# An agent with no limit holds itself to about this many times the market's volume, by a quadratic
# cost so slight that it moves the bound by less than the inverse, as a share.
FAR = 1e6


def block_starts(forms: Codes, slots: int, segment: int | None) -> Flags:
    """By agent and slot, whether a block begins there."""
    length = np.select([forms == BY_SLOT, forms == UNIT], [1, segment or slots], slots)
    starts: Flags = np.arange(slots) % length[:, None] == 0
    return starts
