"""transfers.csv, which says who pays whom."""

from collections.abc import Iterator, Mapping

from gridbid.results.aggregators import AggregatorResults
from gridbid.results.run import Run
from gridbid.results.settlement_table import is_known
from gridbid.results.tables import safe
from gridbid.settlement.transfers import Party, TransferKind
from protocol.arrays import Floats

TRANSFERS = "transfers"
# An agent may be called "ISO" or "state", so each party's type stands beside its name.
_HEADER = ("payer", "payee", "kind", "amount", "payer_type", "payee_type")


def write(
    run: Run,
    totals: dict[str, Floats],
    others: Mapping[TransferKind, Party],
    aggregators: AggregatorResults,
) -> None:
    """`others` has the party that agents deal with, for each kind of transfer that was made."""

    def rows() -> Iterator[list[object]]:
        for kind in (kind for kind in TransferKind if kind in others and kind in totals):
            paid = [
                (run.header.agents[row], "agent", amount)
                for row, amount in zip(run.firsts, totals[kind].tolist(), strict=True)
                if is_known(run, row, kind)
            ]
            paid += [(name, "aggregator", amount) for name, amount in aggregators.receipts(kind)]
            for name, sort, amount in paid:
                if amount:
                    other: tuple[str, str] = others[kind], others[kind]
                    if others[kind] == "ISO" and (above := aggregators.above.get(name)):
                        other = safe(above), "aggregator"
                    sides = [other, (safe(name), sort)]
                    payer, payee = sides if amount > 0 else reversed(sides)
                    yield [payer[0], payee[0], kind.value, abs(amount), payer[1], payee[1]]

    run.tables.add(TRANSFERS, _HEADER, rows())
