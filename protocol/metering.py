"""Metered energy, as agents report it and as both sides keep it."""

from typing import ClassVar

from protocol.journal import Record
from protocol.messages import Metered

MAX_BACKLOG = 64  # The most periods that an agent goes on asking its meter about.


class MeterReadings(Record):
    """Those that were reported during one auction. They are of earlier auctions' periods."""

    kind: ClassVar = "MeterReadings"
    readings: Metered
    penalty: float  # The market's `imbalance_penalty`.
