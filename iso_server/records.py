"""What the ISO keeps in its journal."""

from typing import Any, ClassVar, Literal, Self

import numpy as np

from iso_server.config import Settings
from iso_server.network.connections import Connections
from iso_server.network.grid_model import GridModel
from iso_server.network.topology import Network
from iso_server.products import Emissions, Reserve
from protocol.arrays import Floats, Ints, WireCodes, WireFloats, WireInts
from protocol.journal import Journal, Record
from protocol.market import Market, Strict, Uncertainty
from protocol.messages import Status, Terms
from protocol.slots import Slots

NO_COST = 1e300  # In a commitment's trace, for a cost or a bound that is not yet known.


class RunHeader(Record):
    """What a run is. Resuming needs the same one."""

    kind: ClassVar = "Charter"
    journal: str
    market: Market
    settings: Settings
    uncertainty: Uncertainty | None = None
    network: Network | None = None
    agents: list[str]
    buses: list[int]  # Each agent's.
    reserves: list[Reserve] | None = None
    emissions: Emissions | None = None
    connections: Connections | None = None


class Members(Record):
    """The roster from this step on, if it has changed. A name never gives up its place."""

    kind: ClassVar = "Members"
    agents: list[str]
    buses: list[int]
    revoked: list[str]


def latest_members(journal: Journal) -> Members | None:
    return journal.read(Members, journal.count(Members) - 1)


def read_header(journal: Journal, **known: Any) -> RunHeader | None:
    """The run's header, with every agent that has joined since it began."""
    header, members = journal.read(RunHeader, **known), latest_members(journal)
    if header and members:
        return header.model_copy(update={"agents": members.agents, "buses": members.buses})
    return header


class ClockStart(Record):
    kind: ClassVar = "ClockStart"
    first_period: float  # When it begins, as a Unix time.


GateResult = Literal["converged", "best round", "kept plans"]


class GateClosure(Strict):
    """How a live auction closed, and what is needed to send its awards at any later time."""

    result: GateResult
    imbalance: float | None = None  # Of the round that was taken, as is `gap`.
    gap: float | None = None
    moved: float  # The power by which awards differ from that round's bids, before any cut.
    delay: float  # Seconds from the gate until the result was known. It is negative if on time.
    late: WireInts  # The agents that kept their last plan.
    terms: Terms
    prices: WireFloats  # By bus and slot of the whole window.
    scale: float
    tail_prices: WireFloats | None = None
    emissions_price: float | None = None
    uncut: WireFloats | None = None  # By agent, its power before a cut, if there is one.
    cut_share: WireFloats | None = None  # By bus.


class KeptPlans(Strict):
    """What the members of a live market are awarded if they are late. Each is by agent."""

    power: WireFloats  # And by slot of the last window.
    until: WireInts  # The first period that its plan does not cover.
    since: WireInts  # The step of its first award, or -1.


class ProductOutcome(Strict):
    """An auction's reserves and allowances."""

    prices: WireFloats  # By reserve and slot.
    shortage: WireFloats  # Likewise. If infeasible, the least that any dispatch leaves.
    offers: WireInts  # For each, its reserve times the count of agents, plus its agent.
    held: WireFloats  # By offer and slot.
    allowance_price: float | None = None
    allowances: WireFloats | None = None  # What each agent bought.
    excess_emissions: float | None = None  # If infeasible, the least above the cap.


class GridLimits(Strict):
    """Some limits of the grid, with a figure for each, as parallel arrays."""

    slot: WireInts
    outage: WireInts  # The line whose outage it follows, or -1.
    monitored: WireInts  # Its place among the lines, and then the interfaces or AC buses.
    amount: WireFloats

    @classmethod
    def of(cls, grid: GridModel, slot: Ints, keys: Ints, amount: Floats) -> Self:
        outage, monitored = grid.named(keys)
        return cls(slot=slot, outage=outage, monitored=monitored, amount=amount)

    def place(self, entry: int) -> tuple[int, int, int]:
        return int(self.slot[entry]), int(self.outage[entry]), int(self.monitored[entry])

    def columns(self, span: int) -> Ints:
        """For each, the places of its periods, if every slot has `span` of them."""
        return self.slot[:, None] * span + np.arange(span)


class AcOutcome(Strict):
    """The state of an AC grid, by bus and slot."""

    voltages: WireFloats
    angles: WireFloats  # In radians.
    reactive_prices: WireFloats
    loss_factors: WireFloats  # By node. Times the slack bus's price, the price of marginal losses.
    voltage_prices: WireFloats  # By node, the part of its price that voltage limits cause.


class CommitmentOutcome(Strict):
    """An auction's unit commitment. Costs are minus welfare, and None where there is none."""

    units: WireInts
    on: WireCodes  # By unit and binding slot.
    cost: float | None = None
    bound: float | None = None
    gap: float | None = None
    hull_bound: float | None = None
    hull_gap: float | None = None
    nodes: int
    trace: WireFloats  # By round: the cost and the bound.
    # Under the pricing rule that is not paid: by bus and then reserve, and binding slot.
    other_prices: WireFloats
    other_allowance_price: float | None = None
    local_bound: bool | None = None  # It rests on the losses' tangent where a price is negative.


class CriticalBranches(Strict):
    """Those that bind in a flow-based auction, with an entry for each line and binding slot."""

    slots: WireInts
    lines: WireInts
    flows: WireFloats  # What the trade between zones is taken to put on the line.
    margins: WireFloats


class ControllerOutcome(Strict):
    """How far an auction's controllers settled."""

    reviews: int
    unsettled: list[int]  # The agents that want another schedule at the final prices.
    regret: float  # The most that all the controllers could gain at those prices.
    unreviewed: bool | None = None  # A live gate closed before they were shown those prices.


class TrialBids(Strict):
    """What some agents bid when the price in a window was changed, after their award."""

    changes: list[float]
    power: WireFloats  # By trial, agent and slot. The first trial changes nothing.
    unsettled: list[int]  # The agents whose bids were still moving when a trial ended.


class Outcome(Record):
    """One auction. Arrays have a column for each binding slot, or for all if it did not clear."""

    kind: ClassVar = "Outcome"
    status: Status
    path: int | None = None
    slots: Slots | None = None
    prices: WireFloats  # By bus.
    power: WireFloats  # By agent.
    link_flows: WireFloats
    # By bus: what is left over. If infeasible, the least that any dispatch leaves.
    surplus: WireFloats
    overloads: WireFloats | None = None  # By line, if no dispatch keeps the grid within limits.
    insecure: GridLimits | None = None  # If infeasible: limits after outages, or an AC grid's.
    losses: WireFloats | None = None  # By the bus at which they are drawn.
    shadow_prices: GridLimits | None = None  # If the grid has contingencies or interfaces.
    ac: AcOutcome | None = None
    rounds: int
    trace: WireFloats  # By round: imbalance, gap, norm of the consumers' bids, and first prices.
    absent: list[str]
    # Binding slots where other prices support the dispatch too, and whether these are the least.
    not_unique: list[int] | None = None
    lowest: bool | None = None
    not_unique_rows: list[int] | None = None  # Of `all_prices`, in any of those slots.
    products: ProductOutcome | None = None
    commitment: CommitmentOutcome | None = None
    response: WireFloats | None = None  # By agent: du/dprice in the same slot.
    cross_response: WireFloats | None = None  # All consumers' du in a slot, by the slot probed.
    consumers: list[int] | None = None  # The agents whose response those two hold.
    unmeasured: list[int] | None = None  # Others that buy at some time, or at a lower price.
    # By bus, where the price limits bind: the demand that was cut, or minus the supply.
    cut: WireFloats | None = None
    held_prices: bool | None = None  # Some passed a limit with nothing to cut, and were clipped.
    asks: WireFloats | None = None  # By agent and for an hour, under pay-as-bid.
    stage: str | None = None  # As the terms name it. Earlier releases left it out.
    span: int | None = None  # Of a day-ahead auction: the periods in each slot.
    critical: CriticalBranches | None = None
    move_costs: WireFloats | None = None  # By agent, as stated in redispatch at cost.
    controllers: ControllerOutcome | None = None
    trials: TrialBids | None = None
    closure: GateClosure | None = None  # In a live market.
    unscheduled: bool | None = None  # Only the relaxation of its on/off devices could clear.

    @property
    def cleared(self) -> bool:
        return self.status == "cleared"

    @property
    def all_prices(self) -> Floats:
        """By bus and then product, and slot. An auction that binds no slot keeps none."""
        if self.slots is None:
            return np.zeros((0, 0))
        rows, products = [self.prices], self.products
        if products:
            rows.append(products.prices)
        if products and products.allowance_price is not None:
            rows.append(np.full(len(self.slots), products.allowance_price))
        return np.concatenate(rows).reshape(-1, len(self.slots))


class DayAheadStart(Strict):
    """What real time, and the next day, keep of a day-ahead auction."""

    first: int  # Its first period.
    span: int
    prices: WireFloats  # By bus and then reserve, and slot.
    scale: float
    volume: float  # The order of magnitude of its trade.


class ZonalCommitment(Strict):
    """What the commitment search of redispatch takes from the zonal auction."""

    on: WireCodes  # By unit and period. It is tried first.
    surplus: WireFloats  # By bus and slot, the imbalance that was tolerated, and still is.


class WarmStart(Record):
    """What later auctions start from."""

    kind: ClassVar = "WarmStart"
    prices: WireFloats  # By bus and slot.
    mean_prices: WireFloats
    scale: float
    size_limit: float | None = None
    peak_scale: float = 0.0  # The highest `scale` so far.
    emissions_price: float | None = None
    day_ahead: DayAheadStart | None = None
    # Only a zonal auction leaves these, for its redispatch.
    tail_prices: WireFloats | None = None
    commitment: ZonalCommitment | None = None
    plans: KeptPlans | None = None  # In a live market.


class RunStatus(Record):
    kind: ClassVar = "Verdict"
    status: Status
    steps: int
    reason: str = ""
