"""All that the ISO is given: the public market, the grid, how to clear, and who may bid."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from iso_server.network.connections import Connections
from iso_server.network.topology import Network
from iso_server.products import Emissions, Products
from protocol.arrays import Ints
from protocol.blocks import Pricing
from protocol.keys import Key, KeyPair
from protocol.market import LARGEST_NUMBER, Market, Minutes, Name, PowerFactor, Strict, Uncertainty
from protocol.messages import MAX_REVIEWS, RedispatchRule
from protocol.rules import MarketRules

ModeName = Literal[
    "plan", "policy", "lookahead", "policy-lookahead", "free-storage", "greedy", "two-settlement"
]
Design = Literal["nodal", "zonal", "flow-based"]
Method = Literal["adaptive", "subgradient"]
Price = Annotated[float, Field(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
MAX_AGENTS = 20_000
DEFAULT_GAP = 0.01
DEFAULT_REVIEWS = 50


class Settings(Strict):
    """How the market is cleared. Most of these also have a flag."""

    mode: ModeName | None = Field(
        None,
        description="Which auctions are held. By default plan; policy with a public chain; "
        "policy-lookahead if an agent has a chain of its own.",
    )
    design: Design | None = Field(
        None,
        description="What the market's auctions see of the grid: all of it by default. Redispatch "
        "follows zonal and flow-based ones.",
    )
    redispatch: RedispatchRule | None = Field(
        None, description="How a move is paid: at its cost by default, or at its nodal price."
    )
    method: Method = Field("adaptive", description="How the ISO moves prices.")
    tolerance: float = Field(
        1e-6, ge=1e-12, le=0.5, description="The imbalance and price gap allowed, as shares."
    )
    max_rounds: int = Field(3000, ge=1, le=10**7, description="The most rounds in one auction.")
    lookahead: int | None = Field(
        None,
        ge=1,
        description="Periods in a window: 24 by default, or 4 in policy-lookahead and "
        "two-settlement.",
    )
    tail: int | None = Field(
        None, ge=0, description="Periods seen past a window, at a frozen price; lookahead if unset."
    )
    day_ahead_hours: float | None = Field(
        None,
        ge=24,
        le=1e6,
        description="In two-settlement, how far each day-ahead auction looks: 36 by default.",
    )
    day_ahead_step_minutes: Minutes | None = Field(
        None,
        description="In two-settlement, the day-ahead step: 60 by default, or step_minutes if "
        "that is longer.",
    )
    paths: int = Field(1, ge=1, le=100_000, description="How many random paths to simulate.")
    first_path: int = Field(0, ge=0, le=10**9, description="The first path's number.")
    seed: int = Field(0, ge=0, lt=2**63, description="Fixes every random draw.")
    step_size: float = Field(
        0.1, gt=0, le=1e12, description="For subgradient: price change per unit of imbalance."
    )
    step_rule: Literal["constant", "diminishing"] = Field(
        "constant", description="For subgradient: diminishing divides by the round's square root."
    )
    probe: float | None = Field(
        None, gt=0, le=1e12, description="In plan mode, measure du/dprice with this price step."
    )
    commitment: bool | None = Field(
        None,
        description="Whether the ISO commits on/off units. By default, whether an agent has "
        "[agents.commitment].",
    )
    gap: float | None = Field(
        None, ge=0, le=1, description="With units, the share of welfare to prove: 0.01 by default."
    )
    pricing: Literal[Pricing, "pay-as-bid"] | None = Field(
        None,
        description="What is paid: marginal prices by default, convex-hull prices with units, or "
        "pay-as-bid without them.",
    )
    price_floor: Price | None = Field(
        None, description="No price is lower. At this price, supply that finds no buyer is cut."
    )
    price_cap: Price | None = Field(
        None, description="No price is higher. At this price, unmet demand is cut pro rata."
    )
    support_paid_by: Literal["state", "loads"] | None = Field(
        None, description="Who pays for support: the state by default, or loads, by their energy."
    )
    outage_uplift: bool | None = Field(
        None,
        description="In two-settlement, whether uplift also covers what a unit buys back during "
        "its own outage: false by default.",
    )
    max_reviews: int | None = Field(
        None,
        ge=1,
        le=MAX_REVIEWS,
        description="How often controllers may revise their schedules in one auction: 50 by "
        "default.",
    )
    imbalance_penalty: float | None = Field(
        None,
        ge=0,
        le=LARGEST_NUMBER,
        description="Metered energy that is short of the award costs the price plus this, and "
        "energy beyond it earns the price less this: 0 by default.",
    )
    on_lost: Literal["stop", "continue"] = Field(
        "stop", description="Whether to go on without an agent that stays silent."
    )
    clock_speed: float | None = Field(
        None,
        ge=1e-3,
        le=1e9,
        description="Makes the market live: its periods pass so many times as fast as the wall "
        "clock. 1 is real time.",
    )
    gate_seconds: float | None = Field(
        None,
        ge=0,
        le=1e7,
        description="In a live market, how long before its period an auction closes, by the wall "
        "clock. By default a tenth of a period, and at most 5.",
    )
    auction_seconds: float | None = Field(
        None,
        ge=0.01,
        le=1e7,
        description="In a live market, how long before its gate an auction opens. By default four "
        "fifths of a period, and at most 30.",
    )
    reply_seconds: float | None = Field(
        None,
        ge=1e-3,
        le=1e7,
        description="In a live market, how long a member may hold up a round before it is late. "
        "By default a quarter of auction_seconds.",
    )

    @field_validator("price_cap")
    @classmethod
    def _above_floor(cls, cap: float | None, info: ValidationInfo) -> float | None:
        floor = info.data.get("price_floor")
        if cap is not None and floor is not None and cap <= floor:
            raise ValueError(f"is {cap:g}, which is not above price_floor ({floor:g}); raise it")
        return cap

    @property
    def is_zonal(self) -> bool:
        """Whether its auctions see only zones, with either kind of limit between them."""
        return self.design not in (None, "nodal")

    @property
    def is_live(self) -> bool:
        """Whether its auctions keep to a wall clock."""
        return self.clock_speed is not None

    @property
    def pays_as_bid(self) -> bool:
        return self.pricing == "pay-as-bid"

    @property
    def wanted_gap(self) -> float:
        return DEFAULT_GAP if self.gap is None else self.gap

    @property
    def most_reviews(self) -> int:
        return self.max_reviews or DEFAULT_REVIEWS

    @property
    def paid_rule(self) -> Pricing:
        return "convex-hull" if self.pricing == "convex-hull" else "marginal"


def market_rules(settings: Settings, emissions: Emissions | None) -> MarketRules:
    return MarketRules(
        price_cap=settings.price_cap,
        price_floor=settings.price_floor,
        emissions_prices=emissions.varying_prices if emissions else None,
        pay_as_bid=settings.pays_as_bid or None,
        levy=settings.support_paid_by == "loads" or None,
        imbalance_penalty=settings.imbalance_penalty,
    )


class Admission(Strict):
    """An agent as the ISO knows it. Agents that share a key share a process."""

    name: Name
    key: Key
    bus: str | None = None
    reactive: Price | list[Price] | None = None
    power_factor: PowerFactor | None = None


@dataclass(frozen=True)
class Timeouts:
    """Seconds that the ISO waits."""

    grace: float = 60.0  # For a silent agent.
    start: float = 600.0  # For the next agent to join.
    solve: float = 3600.0  # For an agent that lives but does not answer.


@dataclass(frozen=True)
class PriceTrials:
    """Changes of price to put to the agents after the first award. They bind no one."""

    first: int  # The first period in which the price changes.
    end: int  # The first period after those.
    changes: list[float]  # If there are none, the ISO chooses some to suit the prices.
    agents: list[int]  # The rows whose bids are kept.


@dataclass(frozen=True)
class IsoConfig:
    market: Market
    settings: Settings
    uncertainty: Uncertainty | None
    network: Network | None
    roster: list[Admission]
    keys: KeyPair
    products: Products
    trials: PriceTrials | None = None
    # At the buses of revoked members, the fixed reactive power with which the run began.
    kept_reactive: dict[str, list[float]] = field(default_factory=dict)

    @property
    def rules(self) -> MarketRules:
        return market_rules(self.settings, self.products.emissions)

    @property
    def connections(self) -> Connections | None:
        """Under an AC power flow."""
        if not (self.network and self.network.is_ac):
            return None
        own, _ = Connections.of(self.network, self.roster)
        return own.model_copy(update={"reactive": own.reactive | self.kept_reactive})


def agent_buses(config: IsoConfig) -> Ints:
    """Each agent's row of prices. Under an AC power flow, that is its node."""
    if config.network and config.network.is_ac:
        return Connections.of(config.network, config.roster)[1]
    index = {name: bus for bus, name in enumerate(config.network.buses if config.network else [])}
    return np.array([index.get(agent.bus or "", 0) for agent in config.roster])
