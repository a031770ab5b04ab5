"""What an aggregator keeps in its journal, beside a ledger like that of any agent.

That ledger's first row is the aggregator itself, at the price that it is paid. Each member then has
a row, at the price that the aggregator pays.
"""

from typing import ClassVar

from protocol.arrays import WireFloats, WireInts
from protocol.journal import Record


class Aggregation(Record):
    """Marks a ledger as an aggregator's."""

    kind: ClassVar = "Aggregation"


class MemberAwards(Record):
    """What the ISO's outcome would say of the members, and the ledger's entry does not."""

    kind: ClassVar = "MemberAwards"
    absent: list[str]
    offers: WireInts  # Of reserve: for each, its reserve times the count of members, plus its own.
    allowances: WireFloats | None = None  # By member, under a cap.


class LimitStart(Record):
    """What later auctions start from, if the aggregator has a limit. Arrays are by slot."""

    kind: ClassVar = "LimitStart"
    flow: WireFloats
    spread: WireFloats  # The market's price less the members'.
    mean_spread: float
