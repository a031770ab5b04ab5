"""Every stored format and the wire, with their versions and the steps from each to the next.

To change a format, add a step to its list. Readers then open every earlier version through it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from protocol.errors import in_file

Document = dict[str, Any]
Migration = Callable[[Document, str], Document]  # Also given a record's kind or a message's type.


@dataclass(frozen=True)
class Format:
    migrations: Sequence[Migration] = ()  # The first leads from version 1 to version 2.

    @property
    def current(self) -> int:
        return len(self.migrations) + 1

    def reads(self, version: object) -> bool:
        return version in range(1, self.current + 1)

    def readable(self, version: Any, source: str) -> int:
        if not self.reads(version):
            known = "1" if self.current == 1 else f"1 to {self.current}"
            where = in_file(source).inside("format_version")
            raise where.error(f"is {version!r}, but this release reads {known}; upgrade gridbid")
        return int(version)

    def migrated(self, document: Document, version: int, kind: str = "") -> Document:
        for migration in self.migrations[version - 1 :]:
            document = migration(document, kind)
        return document

    def read(self, document: Document, source: str) -> Document:
        """A document that states its own `format_version`, or else has the first."""
        version = self.readable(document.get("format_version", 1), source)
        if version == self.current:
            return document
        return self.migrated(document, version) | {"format_version": self.current}


def _journal_2(record: Document, kind: str) -> Document:
    """Version 2 also has optional fields that a reader of version 1 would refuse."""
    return {"groups": record["cohorts"]} if kind == "Checkpoint" else record


def _with_optional_fields(record: Document, _: str) -> Document:
    """Versions 3 to 6 only add such fields, and in 6 the records of live markets and feedback."""
    return record


SCENARIO = Format()  # Also the parties' files and keys.
RESULT = Format()
LAUNCH = Format()
INVENTORY = Format()
JOURNAL = Format([_journal_2, *[_with_optional_fields] * 4])
WIRE = Format()

# What a market may need of every agent beyond version 1 of the wire, and how a refusal says it.
FEATURES = {
    "blocks": "an agent to send block bids, since it commits units",
    "emissions": "an agent to account for its emissions",
    "emissions_prices": "an agent to follow a carbon price that varies in time",
    "joining": "an agent to join a run that has already begun",
    "live": "an agent to take awards that were settled without it, since it runs on a clock",
    "pay_as_bid": "an agent to state its asks, since it pays as bid",
    "price_limits": "an agent to take a cut in its award, since it has a price cap or floor",
    "redispatch": "an agent to bid in a zonal auction and again for redispatch",
    "time_of_day": "an agent to follow a chain whose transitions vary with the time of day",
    "two_settlement": "an agent to bid a day ahead and again in real time",
    "unequal_periods": "an agent to plan over periods of unequal length or weight",
}
