"""All that the ISO is given: the public market, the grid, how to clear, and who may bid."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from iso_server.network.topology import Network
from iso_server.products import Products
from protocol.arrays import Ints
from protocol.blocks import Pricing
from protocol.keys import Key, KeyPair
from protocol.market import Market, Minutes, Name, Strict, Uncertainty

ModeName = Literal[
    "plan", "policy", "lookahead", "policy-lookahead", "free-storage", "greedy", "two-settlement"
]
Method = Literal["adaptive", "subgradient"]
MAX_AGENTS = 20_000
DEFAULT_GAP = 0.01


class Settings(Strict):
    """How the market is cleared. All but first_path, outage_uplift and on_lost have a flag."""

    mode: ModeName | None = Field(
        None,
        description="Which auctions are held. By default plan; policy with a public chain; "
        "policy-lookahead if an agent has a chain of its own.",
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
    pricing: Pricing | None = Field(
        None, description="With units, the prices that are paid: marginal by default."
    )
    outage_uplift: bool | None = Field(
        None,
        description="In two-settlement, whether uplift also covers what a unit buys back during "
        "its own outage: false by default.",
    )
    on_lost: Literal["stop", "continue"] = Field(
        "stop", description="Whether to go on without an agent that stays silent."
    )

    @property
    def wanted_gap(self) -> float:
        return DEFAULT_GAP if self.gap is None else self.gap

    @property
    def paid_rule(self) -> Pricing:
        return self.pricing or "marginal"


class Admission(Strict):
    """An agent as the ISO knows it. Agents that share a key share a process."""

    name: Name
    key: Key
    bus: str | None = None


@dataclass(frozen=True)
class Timeouts:
    """Seconds that the ISO waits."""

    grace: float = 60.0  # For a silent agent.
    start: float = 600.0  # For the next agent to join.
    solve: float = 3600.0  # For an agent that lives but does not answer.


@dataclass(frozen=True)
class IsoConfig:
    market: Market
    settings: Settings
    uncertainty: Uncertainty | None
    network: Network | None
    roster: list[Admission]
    keys: KeyPair
    products: Products


def agent_buses(config: IsoConfig) -> Ints:
    index = {name: bus for bus, name in enumerate(config.network.buses if config.network else [])}
    return np.array([index.get(agent.bus or "", 0) for agent in config.roster])
