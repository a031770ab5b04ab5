"""A transfer is money that one party pays to another. Every statement is a sum of transfers."""

from enum import StrEnum
from typing import Literal, NamedTuple

from protocol.arrays import Floats

Party = Literal["agents", "ISO", "state"]


class TransferKind(StrEnum):
    """Each value names a column, which settlement.csv and the report gain once it is paid."""

    ENERGY = "payment"
    DAY_AHEAD_ENERGY = "day_ahead_payment"
    REAL_TIME_ENERGY = "real_time_payment"
    RESERVE = "reserve_payment"
    EMISSIONS = "emissions_payment"
    UPLIFT = "uplift"


class Transfer(NamedTuple):
    """Between every agent and one other party. A negative amount goes from payee to payer."""

    payer: Party
    payee: Party
    kind: TransferKind
    amount: Floats  # By pricing rule and terminal, or by terminal if the rules do not differ.

    @property
    def to_agents(self) -> Floats:
        return self.amount if self.payee == "agents" else -self.amount
