"""Transfers of money between parties, and the settlement rules that make them from awards.

To add a payment, give it a `TransferKind`. Yield it from `charges` if it is due on delivery in
every mode, or else post it from its stage's `settle`, in `gridbid.results.stages`.
"""

from collections.abc import Iterator
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np

from gridbid.settlement.awards import Awards
from protocol.arrays import Flags, Floats

Party = Literal["agents", "ISO", "state", "network", "suppliers"]


class TransferKind(StrEnum):
    """Each value names a column, which settlement.csv and the report gain once it is paid."""

    ENERGY = "payment"
    DAY_AHEAD_ENERGY = "day_ahead_payment"
    REAL_TIME_ENERGY = "real_time_payment"
    REDISPATCH = "redispatch_payment"
    IMBALANCE = "imbalance_payment"
    RESERVE = "reserve_payment"
    EMISSIONS = "emissions_payment"
    UPLIFT = "uplift"
    SUPPORT = "support_payment"
    LEVY = "levy"
    NETWORK = "network_charge"
    SUPPLIER = "supplier_payment"


ENERGY_PAYMENTS = (
    TransferKind.ENERGY,
    TransferKind.DAY_AHEAD_ENERGY,
    TransferKind.REAL_TIME_ENERGY,
    TransferKind.REDISPATCH,
)


class Transfer(NamedTuple):
    """Between every agent and one other party. A negative amount goes from payee to payer."""

    payer: Party
    payee: Party
    kind: TransferKind
    amount: Floats  # By pricing rule and terminal, or by terminal if the rules do not differ.

    @property
    def other_party(self) -> Party:
        return self.payer if self.payee == "agents" else self.payee

    @property
    def to_agents(self) -> Floats:
        return self.amount if self.payee == "agents" else -self.amount


def at_market_prices(
    awards: Awards, kind: TransferKind = TransferKind.ENERGY, sold: Awards | None = None
) -> Iterator[Transfer]:
    """The ISO pays for energy and reserves, apart from what an earlier auction has `sold`."""
    power, reserves, weight = awards.power, awards.reserves, awards.slots.weight
    if sold:
        power, reserves = power - sold.power, reserves - sold.reserves
    hourly = awards.prices * power if awards.as_bid is None else awards.as_bid
    yield Transfer("ISO", "agents", kind, hourly @ weight)
    if len(reserves):
        amount = np.einsum("krs,rts->kt", awards.reserve_prices * weight, reserves)
        yield Transfer("ISO", "agents", TransferKind.RESERVE, amount)


def charges(awards: Awards) -> Iterator[Transfer]:
    """What agents pay on delivery, in every mode, whichever auction sold the energy."""
    if awards.emitted is not None:
        amount = np.outer(awards.emissions_prices, awards.emitted)
        amount = amount if awards.carbon_cost is None else awards.carbon_cost
        yield Transfer("agents", "state", TransferKind.EMISSIONS, amount)
    if sites := awards.valuation.sites:
        network, retail = np.zeros((2, len(awards.power)))
        for own in sites:
            network[own.row] = own.total("import_charge", "export_charge", "peak_charge")
            retail[own.row] = own.on_retail * own.total("energy_cost")
        yield Transfer("agents", "network", TransferKind.NETWORK, network)
        if any(own.on_retail for own in sites):
            yield Transfer("agents", "suppliers", TransferKind.SUPPLIER, retail)


def passed_to_suppliers(transfer: Transfer, on_retail: Flags) -> Iterator[Transfer]:
    """A site on a retail tariff hands on whatever the market pays or charges it for energy."""
    if transfer.kind in ENERGY_PAYMENTS and on_retail.any():
        yield Transfer("agents", "suppliers", TransferKind.SUPPLIER, transfer.to_agents * on_retail)
