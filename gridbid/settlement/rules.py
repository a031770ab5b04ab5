"""The settlement rules, which turn an auction's awards into transfers."""

from collections.abc import Iterator

import numpy as np

from gridbid.settlement.awards import Awards
from gridbid.settlement.transfers import Transfer, TransferKind


def at_market_prices(
    awards: Awards, kind: TransferKind = TransferKind.ENERGY, sold: Awards | None = None
) -> Iterator[Transfer]:
    """The ISO pays for energy and reserves, apart from what an earlier auction has `sold`."""
    power, reserves, weight = awards.power, awards.reserves, awards.slots.weight
    if sold:
        power, reserves = power - sold.power, reserves - sold.reserves
    yield Transfer("ISO", "agents", kind, (awards.prices * power) @ weight)
    if len(reserves):
        amount = np.einsum("krs,rts->kt", awards.reserve_prices * weight, reserves)
        yield Transfer("ISO", "agents", TransferKind.RESERVE, amount)


def charges(awards: Awards) -> Iterator[Transfer]:
    """What agents pay on delivery, in every mode, whichever auction sold the energy."""
    if awards.emitted is not None:
        amount = np.outer(awards.emissions_prices, awards.emitted)
        yield Transfer("agents", "state", TransferKind.EMISSIONS, amount)
