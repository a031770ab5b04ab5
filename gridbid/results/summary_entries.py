"""The entries that a run's summary.json has for its features, as types."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class Entry(BaseModel):
    """Keeps unknown keys, so that a later release's summary still opens."""

    model_config = ConfigDict(extra="allow", defer_build=True)

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)


class MarketFacts(Entry):
    periods: int = 0
    step_minutes: float = 60.0
    endless: bool | None = None  # Then `periods` are those that were settled.
    period_minutes: list[float] | None = None
    weights: list[float] | None = None
    timezone: str | None = None
    start: str | None = None
    power_unit: str | None = None
    currency: str | None = None


class Certificate(Entry):
    regret: float | None = None
    imbalance: float | None = None
    price_gap: float | None = None


class ReserveTotals(Entry):
    name: str
    mean_price: float
    shortage: float


class EmissionsTotals(Entry):
    total: float | None
    price: float | None
    cap: float | None


class CutTotals(Entry):
    demand: float
    supply: float
    periods: int
    held_prices: bool = False


class SupportTotals(Entry):
    paid: float
    levied: float


class ControllerTotals(Entry):
    auctions: int
    reviews: int
    unsettled_auctions: int
    unreviewed_auctions: int  # Their gates closed before the controllers were shown the prices.
    unsettled_agents: list[str]
    unsettled_periods: list[int]  # In which such auctions begin.
    regret: float


class MeteredTotals(Entry):
    short: float
    long: float
    unmetered_periods: dict[str, int]  # Of the agents that have a meter.


class ComfortTotals(Entry):
    rooms: int
    rooms_outside: int
    hours_outside: float
    degree_hours: float
    lowest: float
    highest: float
    agents: list[str]  # Those whose rooms left their bands, the worst first.


class OnOffTotals(Entry):
    devices: int
    lost_opportunity: float
    bound: float | None = None
    gap: float | None = None
    relaxed_bound: float | None = None


class LossTotals(Entry):
    energy: float
    surplus: float
    negative_prices: bool = False


class Extreme(Entry):
    value: float
    name: str  # Of the bus or the branch.
    period: int
    limit: float | None = None


class VoltageTotals(Entry):
    lowest: Extreme
    highest: Extreme
    binding_periods: int = 0


class Violations(Entry):
    """The limits of one kind that are broken, in a market that ignores them."""

    kind: str
    periods: int
    elements: int
    worst: Extreme


class BindingOutage(Entry):
    outage: str
    branch: str


class SiteBillTotals(Entry):
    count: int
    mean_bill: float
    lowest_bill: float
    highest_bill: float
    mean_peak: float


class PartySurpluses(Entry):
    agents: float
    iso: float
    state: float
    aggregators: float = 0.0
    network: float | None = None
    suppliers: float | None = None


class AggregatorTotals(Entry):
    count: int
    surplus: float


class FailedAuction(Entry):
    path: int | None
    period: int
    stage: str | None = None


class Shortfall(Entry):
    period: int | None
    node: int | None
    state: str | None
    bus: str | None
    short: float
    product: str | None = None
    branch: str | None = None
    outage: str | None = None
    limit: str | None = None  # Of an AC grid: overload, low_voltage or high_voltage.


class RuleTotals(Entry):
    price_mean: float
    uplift: float | None
    regret: float | None


class CommitmentTotals(Entry):
    bound: float | None
    gap: float | None
    wanted_gap: float
    pricing: str
    units: int
    rounds: int
    nodes: int
    found: bool
    outage_hours: dict[str, float] = {}
    hull_bound: float | None = None
    hull_gap: float = 0.0
    local_bound: bool = False
    dispatch_regret: float | None = None
    rules: dict[str, RuleTotals] = {}


class TwoSettlementTotals(Entry):
    day_ahead_hours: float
    day_ahead_step_minutes: float
    day_ahead_price_mean: float | None = None
    day_ahead_welfare: float | None = None
    demand: int | float = 0
    shed: int | float = 0
    available: int | float = 0
    curtailed: int | float = 0
    starts: int | float | None = None
    real_time_starts: int | float = 0
    day_ahead_congestion_rent: float | None = None


class RedispatchTotals(Entry):
    design: str
    rule: str
    zones: int
    cost: float
    energy: float
    zonal_welfare: float | None = None  # Of the zonal schedule, by the offers.


class Estimate(Entry):
    mean: float
    standard_error: float | None


class PathMeans(Entry):
    count: int
    welfare: Estimate | None = None
    price_mean: Estimate | None = None
    price_variance: Estimate | None = None
    rms_imbalance: Estimate | None = None
    max_imbalance: Estimate | None = None
    storage_needed: Estimate | None = None


class Backtest(Entry):
    mae: float
    rmse: float
    correlation: float | None
    bias: float


class TiedPeriods(Entry):
    count: int
    periods: list[int]
    nearest_zero: bool


class TiedPrices(Entry):
    energy: bool
    buses: list[str]
    products: list[str]


class Probed(Entry):
    consumers: int
    left_out: list[str]


class LostAgent(Entry):
    agent: str
    period: int


class MemberChanges(Entry):
    joined: list[str]  # After the run began.
    revoked: list[str]


class GateTotals(Entry):
    """Counts of a live market's periods, and how long after their gates the results were known."""

    periods: int
    converged: int
    best_round: int
    kept_plans: int
    cut_to_balance: int  # Of those that did not converge.
    unbalanced: int
    missed_deadlines: int
    late_gates: int
    longest_delay: float
    stopped: bool  # By its operator, and not at a last period.


class CentralCheck(Entry):
    welfare: float | None
    status: str = ""
    solver: str | None = None
    meaning: str = ""
    offered: bool = False  # Its figures are of the offers, and not of the true costs.
    bound: float | None = None
    gap: float | None = None
    burns_power: bool = False  # Its relaxation of the losses is inexact.
    agrees: bool | None = None
    zonal_welfare: float | None = None  # The optimum of the zonal auction.
    zonal_gap: float | None = None
