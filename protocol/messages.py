"""Every message that crosses the wire. docs/protocol.md explains each field.

Two-dimensional arrays travel flat, row by row, with one column a slot.
"""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from protocol.arrays import WireCodes, WireFloats, WireInts
from protocol.blocks import Pricing
from protocol.market import Market, Strict
from protocol.products import MAX_RESERVES, Product
from protocol.rules import MarketRules
from protocol.slots import Slots

LARGEST_COUNT = 2**53
MAX_REVIEWS = 1000
Count = Annotated[int, Field(ge=0, lt=LARGEST_COUNT)]
Token = Annotated[str, Field(max_length=64)]
Status = Literal["cleared", "not_cleared", "infeasible", "interrupted"]
Behaviour = Literal["optimal", "greedy", "stationary", "replay"]
RedispatchRule = Literal["cost", "market"]


def _key(name: str) -> Any:
    """Marks a field whose key on the wire differs from its name."""
    return Field(validation_alias=name, serialization_alias=name)


# How far the parts of a summed bid are from the announced prices.
DualResidual = Annotated[WireFloats | None, _key("unrest")]


class Wire(Strict):
    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)


class FromIso(Wire):
    """Agents skip keys that they do not know, so that later ISOs may add some."""

    model_config = ConfigDict(extra="ignore")


class Terms(FromIso):
    """What an auction is for. It is the same for every agent."""

    step: Count  # How many auctions have been committed before this one.
    slots: Slots
    binds: Count  # How many of the leading slots an award commits.
    path: Count | None = None  # The simulated path, if this auction is played on one.
    behaviour: Behaviour = "optimal"
    branch: bool = False  # Plan against private randomness itself, not its mean.
    tail: Count = 0  # Periods to look past the slots, at a frozen price.
    basis: Count | None = None  # The step whose bids to start from,
    origin: WireInts | None = None  # and which of its slots each slot starts from.
    last: bool = False  # No auction will build on this one.
    quantities_only: Annotated[bool, _key("bare")] = False  # Bids have no price and no slope.
    costs: bool = True  # If not, agents heed their limits and the prices, and nothing else.
    # What is traded beside energy: any reserves, and then any allowances.
    products: list[Product] | None = Field(default=None, max_length=MAX_RESERVES + 1)
    forecasts: bool | None = None  # Only the present period's actual is known, if even that is.
    drawdown: bool | None = None  # Stores need keep no energy for after the window.
    stage: Token | None = None  # Its name, in a market with several. It is only for the record.
    span: int | None = Field(default=None, ge=1)  # A day ahead: the periods in each slot.
    day_ahead: Count | None = None  # In real time: the step of the day-ahead auction that binds.
    quick_start: bool | None = None  # In real time: quick units may run beyond their commitment.
    # With it, units may also be off in their commitment, and ask this for each unit of energy.
    early_stop: float | None = Field(default=None, gt=0)
    outage_uplift: bool | None = None  # In real time: uplift covers a buy-back during an outage.
    zonal: bool | None = None  # The award changes no state, and the next auction redispatches it.
    redispatch: RedispatchRule | None = None  # How moves from the last award are paid.
    revision: Count | None = None  # Which of their schedules controllers hold, if not the first.
    # In a live market, as Unix times: when the auction closes, and when its first slot begins.
    gate: float | None = None
    begins: float | None = None
    under_way: Count | None = None  # The period that the clock is in, as the auction opens.
    schedules: Count | None = None  # After turns: the pass whose schedules on/off devices keep.

    @property
    def settles_twice(self) -> bool:
        """Whether it is a day-ahead auction, or a real-time one that follows it."""
        return bool(self.span) or self.day_ahead is not None


class Welcome(FromIso):
    type: Literal["welcome"] = "welcome"
    run: Token  # Changes whenever the ISO starts.
    journal: Token  # Stays the same when a run is resumed.
    market: Market
    agents: list[str]
    rows: list[int]  # For each agent, its row of the prices.
    grace: float
    needs: list[str] | None = None  # Features of the protocol that every agent must have.
    rules: MarketRules | None = None


class Call(FromIso):
    """A message that each host must answer once. The ISO repeats it until then."""

    run: Token
    seq: Count


class Open(Call):
    type: Literal["open"] = "open"
    terms: Terms
    prices: WireFloats
    scale: float = Field(gt=0)
    tail_prices: WireFloats | None = None
    product_prices: WireFloats | None = None  # Each product's, one after another.
    emissions_price: float | None = None  # If it is fixed.
    size_limit: float | None = Field(default=None, gt=0)
    standing: bool | None = None  # The bid may say that it stands.
    pools: bool | None = None  # Agents of one host at one bus may share a row of the bid.
    reviews: bool | None = None  # The bid may ask for reviews.
    metering: bool | None = None  # And it may report metered energy.
    # After block bids, and to each host alone: when its units are on, and a plan to start from.
    on: WireCodes | None = None
    anchors: WireFloats | None = None  # By agent, power and then each reserve, and slot.


class BlockCall(Call):
    """Asks one host for block bids. With `terms`, it begins unit commitment afresh."""

    type: Literal["tender"] = "tender"
    terms: Terms | None = None
    tail_prices: WireFloats | None = None
    emissions_price: float | None = None
    prices: WireFloats
    product_prices: WireFloats | None = None
    scale: float = Field(gt=0)
    volume: float | None = Field(default=None, gt=0)  # The order of magnitude of all trade.
    costs: bool = True
    segment: int | None = Field(default=None, ge=1)  # Units cut their blocks every so many slots.
    cut_convex: bool | None = None  # With `terms`: convex agents may cut their blocks there too.
    instructions: WireCodes | None = None  # By unit, and period of the slots and the tail.
    on_prices: WireFloats | None = None  # Likewise: what a unit is to count as earned by being on.


class Prices(Call):
    type: Literal["prices"] = "prices"
    prices: WireFloats
    scale: float = Field(gt=0)
    pace: float = Field(ge=0, le=1)
    mix: WireFloats
    product_prices: WireFloats | None = None
    size_limit: float | None = Field(default=None, gt=0)  # If given, the bidding rule restarts.
    firm: bool | None = None  # Soft slopes stiffen.
    repeat: bool | None = None  # The mixed bid is wanted again.


class Review(Call):
    """Shows controllers what their schedules came to, and lets them choose others."""

    type: Literal["review"] = "review"
    revision: Count  # The schedules that led to these prices.
    next_revision: int = Field(ge=1, le=MAX_REVIEWS)  # The number of those to be chosen now.
    prices: WireFloats
    tick: float = Field(gt=0)  # Prices that differ by no more count as the same.
    trial_prices: WireFloats  # An unsettled controller chooses at these,
    share: float = Field(ge=0, le=1)  # if its turn comes, which it does with this probability.


class Turn(Call):
    """Asks one agent to give its on/off devices their best real schedules. Arrays are by slot.

    A `change` in their power earns `prices * change - impact * change^2 / 2`. It pays `below` for
    each unit by which it is under `lowest`, and `above` for each unit over `highest`.
    """

    type: Literal["turn"] = "turn"
    agent: Count  # Its place in the welcome's list.
    prices: WireFloats
    impact: WireFloats
    lowest: WireFloats
    below: WireFloats
    highest: WireFloats
    above: WireFloats
    repair: bool | None = None  # Only devices that can ease those limits need change.


class Award(Call):
    type: Literal["award"] = "award"
    cleared: bool
    # After block bids: the convex-hull prices, and whether those or the last ones are paid.
    hull_prices: WireFloats | None = None
    hull_product_prices: WireFloats | None = None
    pricing: Pricing | None = None
    # By bus and slot: the share of each withdrawal that is cut, or if negative, of each injection.
    cut: WireFloats | None = None
    buyers_prices: WireFloats | None = None  # By binding slot, in pay-as-bid's second award.


class Settled(FromIso):
    """A live market's award. It is already final, and is sent until a hello shows it stored."""

    type: Literal["settled"] = "settled"
    run: Token
    terms: Terms
    prices: WireFloats  # By bus and slot.
    scale: float = Field(gt=0)
    tail_prices: WireFloats | None = None
    emissions_price: float | None = None
    power: WireFloats  # By agent, in the first slot and before any cut.
    cut: WireFloats | None = None  # By bus, in the first slot, and otherwise as in `Award`.
    plan: WireFloats | None = None  # By agent and slot: what it keeps if it is late from now on.
    first: bool | None = None  # These agents have no earlier award.
    late: bool | None = None  # They were not in time, and kept their last plan.
    metered: bool | None = None  # The readings that came with their bid are recorded.


class End(Call):
    type: Literal["end"] = "end"
    status: Status
    steps: Count
    metering: bool | None = None  # The ack may report metered energy.
    under_way: Count | None = None  # As in `Terms`.


class Alive(FromIso):
    type: Literal["alive"] = "alive"


class Refusal(FromIso):
    type: Literal["refusal"] = "refusal"
    reason: str


class Hello(Strict):
    """Asks to join, and afterwards shows that the host lives."""

    type: Literal["hello"] = "hello"
    session: Token  # Changes whenever the host starts.
    run: Token = ""  # From the last welcome.
    has: list[Token] | None = None  # Those of the welcome's `needs` that it has.
    step: Count | None = None  # In a live market: one more than that of its last stored award.


class ProductBid(Wire):
    """A bid's lines for one product, with a row for each of `agents`."""

    product: Count  # Its place in the terms' list.
    agents: WireInts  # Places in the welcome's list, rising.
    quantity: WireFloats
    price: WireFloats
    slope: WireFloats
    dual_residual: DualResidual = None


class Metered(Strict):
    """The energy that agents really injected, as parallel arrays."""

    agents: WireInts
    paths: WireInts
    periods: WireInts
    energy: WireFloats


class Bid(Wire):
    """One row an agent: `quantity` at `price`, and `slope` more per unit of price."""

    type: Literal["bid"] = "bid"
    run: Token
    seq: Count
    quantity: WireFloats
    price: WireFloats | None = None
    slope: WireFloats | None = None
    dual_residual: DualResidual = None
    offers: list[ProductBid] | None = Field(default=None, max_length=MAX_RESERVES + 1)
    rows: WireInts | None = None  # In a first bid with pools: each agent's row.
    standing: WireCodes | None = None  # By row: 1 if its quantity is the same at any prices.
    # From an aggregator: what the ISO cannot see, and its stopping test needs.
    volume: float | None = Field(default=None, gt=0, le=1e30)  # Of the trade among its members.
    least_price: float | None = Field(default=None, gt=0, le=1e30)  # A smaller one is as zero.
    mismatch: float | None = Field(default=None, ge=0, le=1e30)  # Of its members' power and this.
    reviews: bool | None = None  # In a first bid: it has controllers, which want reviews.
    metered: Metered | None = None  # Likewise in a first bid.
    turns: WireInts | None = None  # In a first bid: the agents that need turns, by their places.


class TurnBid(Strict):
    """The change in an agent's power after its turn, and what it asks for that change."""

    type: Literal["turn_bid"] = "turn_bid"
    run: Token
    seq: Count
    change: WireFloats
    ask: float


class BlockBid(Strict):
    """One schedule an agent, and the price that it asks for it."""

    type: Literal["block_bid"] = "block_bid"
    run: Token
    seq: Count
    forms: WireCodes
    supply: WireFloats  # By agent, power and then each reserve, and slot.
    asks: WireFloats  # One for each block.
    emissions: WireFloats | None = None  # Likewise, under a cap.
    on: WireCodes | None = None  # By unit, and period of the slots and the tail.
    joints: WireInts | None = None  # By unit and cut. Segments with the same one may be joined.
    unable: WireInts | None = None  # Units that cannot follow their instructions, by place in `on`.


class ReviewAnswer(Strict):
    unsettled: WireInts  # The agents that want another schedule at the review's prices.
    regret: float = Field(ge=0, le=1e30)  # The most that they could gain by it, in all.
    same_as: Count  # The first revision with the very schedules that have now been chosen.


class Ack(Strict):
    type: Literal["ack"] = "ack"
    run: Token
    seq: Count
    # After the award of a bid with pools: by agent and binding slot, or every slot if it failed.
    power: WireFloats | None = None
    asks: WireFloats | None = None  # After pay-as-bid's first award: by agent and binding slot.
    move_costs: WireFloats | None = None  # After the award of redispatch at cost: by agent.
    review: ReviewAnswer | None = None
    metered: Metered | None = None  # After `end`.


Reply = Bid | BlockBid | TurnBid | Ack
Notice = Welcome | Settled | Alive | Refusal  # From the ISO, and not answered by a `Reply`.
Message = Notice | Open | Prices | BlockCall | Review | Turn | Award | End | Hello | Reply
