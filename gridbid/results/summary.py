"""summary.json, as types. docs/results.md says what each key means.

Fields are in the file's order. A field is written only if it was set, even if it was set to None.
"""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError

from gridbid.results.summary_entries import (
    AggregatorTotals,
    Backtest,
    BindingOutage,
    CentralCheck,
    Certificate,
    ComfortTotals,
    CommitmentTotals,
    ControllerTotals,
    CutTotals,
    EmissionsTotals,
    Entry,
    FailedAuction,
    GateTotals,
    LossTotals,
    LostAgent,
    MarketFacts,
    MemberChanges,
    MeteredTotals,
    OnOffTotals,
    PartySurpluses,
    PathMeans,
    Probed,
    RedispatchTotals,
    ReserveTotals,
    Shortfall,
    SiteBillTotals,
    SupportTotals,
    TiedPeriods,
    TiedPrices,
    TwoSettlementTotals,
    Violations,
    VoltageTotals,
)
from iso_server.config import Settings
from iso_server.stages import MODES, Mode, mode_of
from protocol.errors import InputError
from protocol.market import Market

CTRL_C = "stopped by the user"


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
    reserves: list[ReserveTotals] = Field(default_factory=list)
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
    shortfalls: list[Shortfall] = Field(default_factory=list)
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
    most_congested: list[str] = Field(default_factory=list)
    binding_outages: list[BindingOutage] = Field(default_factory=list)
    losses: LossTotals | None = None
    voltage: VoltageTotals | None = None
    violations: list[Violations] = Field(default_factory=list)
    bus_coordinates: int = 0
    price_not_unique: TiedPeriods | None = None
    price_not_unique_at: TiedPrices | None = None
    buses_without_trade: list[str] = Field(default_factory=list)
    traded_price_mean: float = 0.0
    traded_price_variance: float = 0.0
    probe: Probed | None = None
    lost_agents: list[LostAgent] = Field(default_factory=list)
    members: MemberChanges | None = None
    live: GateTotals | None = None
    missing_ledgers: list[str] = Field(default_factory=list)
    reason: str | None = None
    input: str = ""
    processes: int | None = None
    notes: list[str] = Field(default_factory=list)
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
    runs: dict[str, str] = Field(default_factory=dict)  # Each scenario's digest, by its folder.
    comparison: list[dict[str, Any]]  # The rows of comparison.csv, whose columns the user chose.
    market_power: MarketPower | None = None
    flexibility: Flexibility | None = None
    notes: list[str] = Field(default_factory=list)


class AgentSummary(Document):
    """The summary of one agent's ledger. Its further keys are its settlement's columns."""

    agent: str
    input: str = ""
    market: MarketFacts = Field(default_factory=MarketFacts)
    notes: list[str] = Field(default_factory=list)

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
