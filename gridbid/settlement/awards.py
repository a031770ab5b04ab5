"""What settlement needs to know of one auction, from the ISO's journal or from an agent's."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from agent_client.ledger import SITE_FIGURES, OutageEntry
from protocol.arrays import Floats, Ints
from protocol.market import Market
from protocol.slots import Slots


class Claims(NamedTuple):
    """What the supported agents may claim, as `agent_client.offers.support` divides it up."""

    rows: Ints  # Their terminals.
    parts: Floats  # By part, one of those terminals, and slot.


class Meters(NamedTuple):
    energy: Floats  # Injected, by terminal and slot. NaN where there is no reading.
    penalty: float


class SiteFigures(NamedTuple):
    """The expected totals of the sites at one terminal."""

    row: int
    on_retail: bool
    figures: Floats  # By site, and as `agent_client.ledger.SITE_FIGURES` lists them.

    def total(self, *names: str) -> float:
        return float(self.figures[:, [SITE_FIGURES.index(name) for name in names]].sum())


@dataclass(frozen=True)
class Valuation:
    """What only the agents know. It is zero, or missing, for an agent without a ledger."""

    utility: Floats  # By terminal and slot.
    regret: Floats  # By pricing rule and terminal.
    shed: Floats | None  # Power, by terminal and slot.
    outages: Sequence[OutageEntry]
    # By terminal: the expected utility that its offers state, less the true one.
    departure: Floats | None = field(default=None, kw_only=True)
    claims: Claims | None = field(default=None, kw_only=True)
    sites: Sequence[SiteFigures] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Awards:
    """The pricing rule that is paid comes first. With on/off units, the other rule follows."""

    market: Market  # Every party knows it, so the rates of public charges belong there.
    slots: Slots
    path: int | None
    power: Floats  # By terminal and slot.
    prices: Floats  # By pricing rule, terminal and slot.
    reserves: Floats  # By reserve, terminal and slot.
    reserve_prices: Floats  # By pricing rule, reserve and slot.
    upward: Sequence[bool]  # By reserve.
    emitted: Floats | None  # By terminal.
    emissions_prices: Sequence[float]  # By pricing rule.
    units: Ints | None  # The terminals of on/off units.
    valuation: Valuation
    carbon_cost: Floats | None = None  # By terminal, if the carbon price varies in time.
    as_bid: Floats | None = None  # By terminal and slot, the hourly payments of pay-as-bid.
    # By terminal, in redispatch at cost. It is NaN for an agent that was lost before it could say.
    move_costs: Floats | None = None
    meters: Meters | None = field(default=None, kw_only=True)

    def during(self, slots: Slots) -> Self:
        """The power, the reserves, their prices and any claims in some of its periods."""
        columns = slots.period - self.slots.period[0]
        names = ("power", "prices", "reserves", "reserve_prices")
        part = replace(self, slots=slots, **{k: getattr(self, k)[..., columns] for k in names})
        if (claims := self.valuation.claims) is None:
            return part
        claims = Claims(claims.rows, claims.parts[..., columns])
        return replace(part, valuation=replace(self.valuation, claims=claims))
