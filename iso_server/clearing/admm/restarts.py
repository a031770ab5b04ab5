"""When the iteration starts afresh from the present quantities, and with what limit on sizes."""

import math

from iso_server.bids import Bids, rounded_up
from iso_server.clearing.admm.residuals import Residuals
from protocol.bidding import FIRST_SLOPE

STALL_ROUNDS = 60  # Without the residual halving. Each restart makes the next wait longer.
STALL_GROWTH = 1.5
OVERSIZE = 1e4  # A bidder this much larger than all trade would hold the prices back.
HEADROOM = 3.0
MAX_RESIZES = 8  # Where nothing is traded, the volume falls for ever.
LEAST_LIMIT = 1e-12
LEAST_VOLUME = 1e-35  # Slopes for smaller sizes would be too small to send.


class Restarts:
    def __init__(self, size_limit: float | None, pace: float = 1.0) -> None:
        """Slopes that change at a slower `pace` get longer to cure a stall themselves."""
        self.size_limit = self._first_limit = size_limit
        self._largest = 0.0  # The largest size that any bidder's slopes go by.
        self._first_patience = STALL_ROUNDS / pace
        self._best, self._waited, self._patience = math.inf, 0, self._first_patience
        self._resizes = self.stalls = 0

    def due(self, bids: Bids, residuals: Residuals, scale: float) -> bool:
        """Whether to restart after this round."""
        volume = residuals.peak_volume
        self._largest = self._largest or float(bids.slope.max()) * scale / FIRST_SLOPE
        self._largest = max(self._largest, residuals.largest)
        residual = max(residuals.imbalance, residuals.gap)
        self._waited += 1
        if residual < self._best / 2:
            self._best, self._waited = residual, 0

        misfit = self._largest > OVERSIZE * volume or volume > (self.size_limit or math.inf)
        if volume > LEAST_VOLUME and misfit and self._resizes < MAX_RESIZES:
            self._resizes += 1
        elif self._waited > self._patience:
            self._patience *= STALL_GROWTH
            self.stalls += 1
        else:
            return False
        return True

    def begin(self, residuals: Residuals) -> float:
        """Note a restart, and return the size limit to announce with it."""
        volume = max(residuals.peak_volume or self._largest or 1.0, LEAST_VOLUME)
        self.size_limit = rounded_up(HEADROOM * volume)
        self._largest = min(self._largest, self.size_limit)
        self._best, self._waited = math.inf, 0
        return self.size_limit

    def wait_anew(self) -> None:
        self._best, self._waited, self._patience = math.inf, 0, self._first_patience

    @property
    def next_limit(self) -> float | None:
        """The next auction's size limit. An auction with no trade leaves it as it was."""
        idle = self._resizes >= MAX_RESIZES or (self.size_limit or 1.0) < LEAST_LIMIT
        return self._first_limit if idle else self.size_limit
