"""summary.json, as types. docs/results.md says what each key means.

Fields are in the file's order. A field is written only if it was set, even if it was set to None.
"""

from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from iso_server.config import Settings
from iso_server.stages import MODES, Mode, mode_of
from protocol.errors import InputError
from protocol.market import Market

CTRL_C = "stopped by the user"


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


class Document(Entry):
    status: str

    @property
    def failed(self) -> bool:
        return self.status != "cleared"


class Summary(Document):
    """The summary of one run."""

    mode: str = ""
    method: str = ""
    agents: int = 0
    rounds: int = 0
    max_imbalance: float | None = None
    welfare: float | None = None
    offered_welfare: float | None = None  # Where offers depart from the truth.
    auctions: int | None = None  # None if the run wrote no tables.
    most_rounds: int = 0
    tolerance: float = Settings.model_fields["tolerance"].default
    certificate: Certificate = Field(default_factory=Certificate)
    turnover: float = 0.0
    market: MarketFacts = Field(default_factory=MarketFacts)
    reserves: list[ReserveTotals] = []
    emissions: EmissionsTotals | None = None
    cut: CutTotals | None = None
    support: SupportTotals | None = None
    comfort: ComfortTotals | None = None
    on_off: OnOffTotals | None = None
    sites: SiteBillTotals | None = None
    surplus: PartySurpluses | None = None
    controllers: ControllerTotals | None = None
    metered: MeteredTotals | None = None
    aggregators: AggregatorTotals | None = None
    failed_auction: FailedAuction | None = None
    shortfalls: list[Shortfall] = []
    commitment: CommitmentTotals | None = None
    price_mean: float | None = None
    price_variance: float = 0.0
    price_load_weighted: float | None = None
    backtest: Backtest | None = None
    lookahead: int | None = None
    tail: int | None = None
    two_settlement: TwoSettlementTotals | None = None
    redispatch: RedispatchTotals | None = None
    paths: PathMeans | None = None
    committed_periods: int = 0
    congestion_rent: float | None = None  # None without a network.
    most_congested: list[str] = []
    binding_outages: list[BindingOutage] = []
    losses: LossTotals | None = None
    voltage: VoltageTotals | None = None
    violations: list[Violations] = []
    bus_coordinates: int = 0
    price_not_unique: TiedPeriods | None = None
    price_not_unique_at: TiedPrices | None = None
    buses_without_trade: list[str] = []
    traded_price_mean: float = 0.0
    traded_price_variance: float = 0.0
    probe: Probed | None = None
    lost_agents: list[LostAgent] = []
    members: MemberChanges | None = None
    live: GateTotals | None = None
    missing_ledgers: list[str] = []
    reason: str | None = None
    input: str = ""
    processes: int | None = None
    notes: list[str] = []
    central: CentralCheck | None = None

    @classmethod
    def begun(cls, status: str, market: Market, settings: Settings, agents: int) -> Self:
        summary = cls(status=status, agents=agents, rounds=0, max_imbalance=None, welfare=None)
        summary.mode, summary.method = mode_of(settings).name, settings.method
        summary.market = MarketFacts(**market.model_dump(exclude={"uncertainty"}))
        return summary

    @classmethod
    def unfinished(cls, market: Market, settings: Settings, agents: int) -> Self:
        """What a reader finds if the process that would write the summary is killed."""
        summary = cls.begun("interrupted", market, settings, agents)
        summary.reason = "the run has not finished"
        return summary

    @property
    def kind_of_mode(self) -> Mode:
        """What its mode is like. Ask this, and never test the mode's name."""
        return MODES[self.mode]

    @property
    def objective(self) -> float | None:
        """What the auctions maximise: the welfare that the offers state."""
        return self.welfare if self.offered_welfare is None else self.offered_welfare

    @property
    def disagrees(self) -> bool:
        """Whether the central check contradicts this result."""
        return bool(self.central and self.central.agrees is False)

    @property
    def failed(self) -> bool:
        return super().failed or self.disagrees

    @property
    def stopped_by_user(self) -> bool:
        return self.reason == CTRL_C


class MarketPowerSearch(Entry):
    runs: int
    trials: int
    max_markup: float
    tick: float


class MarketPower(Entry):
    owners: list[dict[str, Any]]  # The rows of market_power.csv.
    hhi: float | None
    hhi_capacity: float | None
    lerner: float | None
    search: MarketPowerSearch
    equilibrium: str | None = None
    passes: int | None = None


class Flexibility(Entry):
    first_period: int
    end_period: int
    window: str  # In words.
    agents: int
    baseline_peak: float
    on_network: bool
    curve: list[dict[str, float]]  # The rows of flexibility.csv for all the agents together.


class StudySummary(Document):
    """The summary of a sweep, a comparison or a study of market power or flexibility."""

    input: str = ""
    market: MarketFacts = Field(default_factory=MarketFacts)  # Only its units.
    runs: dict[str, str] = {}  # The digest of each run's scenario, by its folder.
    comparison: list[dict[str, Any]]  # The rows of comparison.csv, whose columns the user chose.
    market_power: MarketPower | None = None
    flexibility: Flexibility | None = None
    notes: list[str] = []


class AgentSummary(Document):
    """The summary of one agent's ledger. Its further keys are its settlement's columns."""

    agent: str
    input: str = ""
    market: MarketFacts = Field(default_factory=MarketFacts)
    notes: list[str] = []

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude={"notes"}, exclude_unset=True) | {"notes": self.notes}


AnySummary = Summary | StudySummary | AgentSummary


def typed(document: dict[str, Any], folder: Path) -> AnySummary:
    fields = {key: value for key, value in document.items() if key != "format_version"}
    kind = StudySummary if "comparison" in fields else Summary
    try:
        return AgentSummary(**fields) if "agent" in fields else kind(**fields)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{folder}: summary.json is not as gridbid wrote it, at {key}") from None
