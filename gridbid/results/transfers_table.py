"""transfers.csv, which says who pays whom."""

from collections.abc import Iterator, Mapping

from gridbid.results.run import Run
from gridbid.results.settlement_table import is_known
from gridbid.settlement.transfers import Party, TransferKind
from protocol.arrays import Floats

TRANSFERS = "transfers"
# An agent may be called "ISO" or "state", so each party's type stands beside its name.
_HEADER = ("payer", "payee", "kind", "amount", "payer_type", "payee_type")


def write(run: Run, totals: dict[str, Floats], others: Mapping[TransferKind, Party]) -> None:
    """`others` has the party that agents deal with, for each kind of transfer that was made."""

    def rows() -> Iterator[list[object]]:
        for kind in (kind for kind in TransferKind if kind in others and kind in totals):
            for row, amount in zip(run.firsts, totals[kind].tolist(), strict=True):
                if amount and is_known(run, row, kind):
                    sides = [(others[kind], others[kind]), (run.agents[row], "agent")]
                    payer, payee = sides if amount > 0 else reversed(sides)
                    yield [payer[0], payee[0], kind.value, abs(amount), payer[1], payee[1]]

    run.tables.add(TRANSFERS, _HEADER, rows())
