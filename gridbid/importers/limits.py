"""Other tools' limits as a scenario states them."""

from typing import Any

import numpy as np

from protocol.arrays import Floats
from protocol.market import LARGEST_NUMBER


def scaled(share: float | Floats, size: float) -> Floats:
    """No share of an unlimited size is 0, and a limit too large to state is no limit."""
    with np.errstate(all="ignore"):
        limit = np.where((share == 0) | (size == 0), 0.0, np.multiply(share, size))
        return np.where(abs(limit) < LARGEST_NUMBER, limit, limit * np.inf)


def unlimited_if_huge(limit: float) -> float:
    """As `scaled` does, for one number."""
    return limit if abs(limit) < LARGEST_NUMBER else limit * np.inf


def fixed_angle(reactance: float, degrees: float) -> dict[str, Any]:
    """The fields of a line that carries nothing, and so holds the angle between its ends."""
    return {"reactance": reactance, "limit": 0.0} | ({"phase_shift": degrees} if degrees else {})
