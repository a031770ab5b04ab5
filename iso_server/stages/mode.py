"""What every mode provides: what it needs of a market, and which stages it holds."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from iso_server.config import IsoConfig, Settings
from iso_server.network.topology import Network
from iso_server.products import Products
from iso_server.stages.stage import Stage
from protocol.errors import Cause, Place, in_field
from protocol.market import Market
from protocol.slots import MAX_SLOTS

MAX_COMMITTED = 200  # Periods. The master problem's time grows fast with them.


class Mode(ABC):
    """Code outside this package asks a mode for these facts, and never tests its name."""

    name: ClassVar[str]
    # One window is cleared for each period. Its result is then a path, not a planner's optimum.
    rolling: ClassVar[bool] = False
    has_lookahead: ClassVar[bool] = False  # The setting `lookahead` applies.
    has_day_ahead: ClassVar[bool] = False  # Each day also clears ahead, and settles twice.
    branches: ClassVar[bool] = False  # Prices form a tree over the public chain's histories.
    stationary: ClassVar[bool] = False  # It clears the long run, so welfare is a rate.
    has_paths: ClassVar[bool] = True  # It simulates paths of the chains.
    takes_private_chains: ClassVar[bool] = True
    takes_probe: ClassVar[bool] = False
    takes_units: ClassVar[bool] = False
    takes_unequal_periods: ClassVar[bool] = False

    @property
    def replays(self) -> bool:
        """Whether the first auction is the result, and later ones only play it along paths."""
        return self.has_paths and not self.rolling

    @property
    def takes_newcomers(self) -> bool:
        """Whether each period has an auction that needs nothing of an agent's earlier ones."""
        return self.rolling and not self.has_day_ahead

    def window(self, settings: Settings, market: Market) -> int:
        """How many periods one auction prices, until the market's end cuts it short."""
        return market.periods

    def tail(self, settings: Settings, market: Market) -> int:
        """How many more periods agents plan over, at a frozen price."""
        return 0

    def largest_auction(self, settings: Settings, market: Market) -> int:
        """In slots."""
        window = self.window(settings, market)
        return window if market.endless else min(window, market.periods)

    def longest_auction(self, settings: Settings, market: Market) -> int:
        """In steps of time, with its tail."""
        return min(self.window(settings, market) + self.tail(settings, market), market.periods)

    def refusals(
        self, settings: Settings, market: Market, network: Network | None
    ) -> Iterator[Cause]:
        """Why it cannot serve a market, from public facts alone."""
        if settings.probe and not self.takes_probe:
            yield "probe measures demand response in plan mode only; drop it"
        if settings.commitment and not self.takes_units:
            yield (
                f"commitment: {self.name} mode cannot commit on/off units; use --mode plan, or "
                "with uncertainty, lookahead or greedy"
            )
        if settings.commitment and (seen := self.longest_auction(settings, market)) > MAX_COMMITTED:
            yield (
                f"commitment: one auction would cover {seen:,} periods, above the limit of "
                f"{MAX_COMMITTED:,} with on/off units; use --mode lookahead, with a shorter window"
            )
        if settings.commitment and (settings.probe or settings.method == "subgradient"):
            what = "probe" if settings.probe else "the subgradient method"
            yield f"commitment: {what} cannot be used beside on/off units; drop it"
        yield from self._rule_refusals(settings)
        if (market.period_minutes or market.weights) and not self.takes_unequal_periods:
            yield in_field(
                "period_minutes" if market.period_minutes else "weights", "market"
            ).error(f"{self.name} mode needs periods of one length and weight; use --mode plan")
        if (nodes := self.largest_auction(settings, market)) > MAX_SLOTS:
            count = f"{nodes:,}" if nodes < 1e15 else f"at least {min(nodes, 10**300):.1e}"
            yield (
                f"the tree of public states has {count} nodes, above the limit of {MAX_SLOTS:,}; "
                "use --mode policy-lookahead with a short --lookahead, lookahead or free-storage"
            )

    def _rule_refusals(self, settings: Settings) -> Iterator[Cause]:
        for name in ("price_cap", "price_floor"):
            where = in_field(name, "market")
            if getattr(settings, name) is not None and self.stationary:
                yield where.error(
                    f"{self.name} mode balances only on average, so it cannot cut demand or supply "
                    "in a period; choose another mode"
                )
            if getattr(settings, name) is not None and settings.method == "subgradient":
                yield where.error("the subgradient method cannot keep to it; use --method adaptive")
        if settings.pays_as_bid and (self.stationary or self.has_day_ahead):
            yield in_field("pricing", "market").error(
                f"pay-as-bid needs one auction to settle each period, which {self.name} mode does "
                "not have; choose another mode"
            )
        if settings.pays_as_bid and settings.commitment:
            yield in_field("pricing", "market").error(
                "pay-as-bid cannot be used with commitment, since a start has no place on an offer "
                "curve; use marginal or convex-hull"
            )

    def product_refusals(self, settings: Settings, products: Products) -> Iterator[Cause]:
        """Why it, or the method, cannot trade a market's reserves or emissions."""
        if self.stationary and (products.reserves or products.emissions):
            table = "[[reserves]]" if products.reserves else "[emissions]"
            yield f"{self.name} trades energy alone, and cannot take {table}; choose another mode"
        if self.rolling and products.cap is not None:
            yield in_field("cap", "emissions").error(
                f"{self.name} mode sees one window at a time, and cannot share a "
                "cap among them; use --mode plan, or give a price instead, such as the one that "
                "plan or policy finds"
            )
        for name in products.without_duration():
            where = Place(f"reserve {name!r}", path=("reserves", name))
            yield where.inside("duration_minutes").error(
                "is missing, and with period_minutes there is no one step to take for it; give it"
            )
        what = "[[reserves]]" if products.reserves else "an emissions cap"
        if products.traded(capped=True) and settings.method == "subgradient":
            yield f"the subgradient method cannot clear {what}; use --method adaptive"
        if products.traded(capped=True) and settings.probe:
            yield f"probe cannot measure demand response beside {what}; drop it"

    @abstractmethod
    def stages(self, config: IsoConfig) -> list[Stage]:
        """Those that a run holds, in order."""
