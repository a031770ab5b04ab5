"""What every device provides."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from agent_client.devices.offer_tables import (
    NO_OFFER,
    OfferField,
    OfferTable,
    SeriesTable,
    SupportField,
    withheld,
)
from agent_client.model.comfort import Comfort
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import Context, PublicSeries, SeriesValues, first_flagged
from agent_client.model.stages import Problem, ReserveRoom
from agent_client.model.stores import StoreTerms
from protocol.arrays import Floats
from protocol.errors import FieldError
from protocol.market import (
    LARGEST_NUMBER,
    NO_LIMIT,
    Bus,
    Market,
    Name,
    PowerFactor,
    Strict,
    Uncertainty,
)
from protocol.products import Product

Number = Annotated[float, Field(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
Magnitude = Annotated[float, Field(ge=0, le=LARGEST_NUMBER)]
Retention = Annotated[float, Field(ge=0, le=100)]
Efficiency = Annotated[float, Field(ge=1e-6, le=1)]
StatePoints = Annotated[
    int, Field(ge=3, le=1001, description="In free-storage mode, the points of its state grid.")
]
EmissionRate = Annotated[Magnitude, Field(description="Emissions per unit of energy injected.")]
STATE_POINTS = 41
LABELS = ("owner", "technology")
CONNECTION = ("reactive", "power_factor")  # The ISO knows these, and they change no bid.


@dataclass(frozen=True)
class DeviceModel:
    """A device in cvxpy. Power and utility have one entry a node; utility is for the whole slot."""

    power: Any
    utility: Any
    constraints: list[Any]
    reserves: dict[str, Any] = field(default_factory=dict)  # The power held, by name.
    emissions: Any = None  # Per hour.
    on: Any = None  # A unit's commitment, which must be whole numbers.
    injected: Any = None  # What it injects, if `power` is net of what it withdraws.


def _not_here(_: object) -> None:
    """An agent's own `feedback` is set after validation, so only an inner table comes this way."""
    raise ValueError("belongs to a whole agent; move it to the agent's own table")


FeedbackField = Annotated[
    Any, AfterValidator(_not_here), WithJsonSchema({"type": ["string", "object"]})
]


class Identity(Strict):
    """What every agent's table holds."""

    name: Name = Field(description="Any text, different for each agent.")
    kind: str = Field(description='One of those below, or your own, as "FILE.py:CLASS".')
    bus: Bus | None = Field(None, description="Where it connects, in a market with a network.")
    uncertainty: Uncertainty | None = Field(
        None, description="Its own Markov chain, which no one else sees."
    )
    owner: Name | None = Field(
        None, description="A label by which results are grouped. `[[owners]]` may list it."
    )
    technology: Name | None = Field(None, description="A label by which results are grouped.")
    redispatch: bool = Field(True, description="With false, it keeps its zonal schedule.")
    feedback: FeedbackField = Field(
        None, description='Where its measurements come from: a JSON file, or "FILE.py:CLASS".'
    )
    reactive: PublicSeries | None = Field(
        None, description="Under an AC power flow, the reactive power that it always draws."
    )
    power_factor: PowerFactor | None = Field(
        None,
        description="Under an AC power flow, it also draws `tan(acos(power_factor))` times its net "
        "consumption. A negative one leads.",
    )

    @field_validator("uncertainty")
    @classmethod
    def _covers(cls, chain: Uncertainty | None, info: ValidationInfo) -> Uncertainty | None:
        if chain:
            chain.check_path(market_of(info))
        return chain


class Participant(Identity):
    """An agent that can take part: a device, a fleet or a user's own model."""

    def series(self) -> dict[str, SeriesValues]:
        return {
            name: value for name, value in vars(self).items() if isinstance(value, SeriesValues)
        }

    def has_forecasts(self) -> bool:
        series = self.series().values()
        return any(each.forecast is not None or each.actual is not None for each in series)

    def may_be_surprised(self) -> bool:
        """Whether it plans on forecasts, as `foreseen` and `day_ahead` make it do."""
        on_forecasts = any(each.actual is not None for each in self.series().values())
        return on_forecasts or self.feedback is not None

    def is_controller(self) -> bool:
        return False

    @property
    def in_control_loop(self) -> bool:
        """Whether it has a controller or feedback, and so needs a group of its own."""
        return self.feedback is not None

    def depends_on_state(self) -> bool:
        """Whether any of its series varies with the state of a Markov chain."""
        return any(each.table[0].size > 1 for each in self.series().values())

    def with_series(self, change: Callable[[SeriesValues], SeriesValues]) -> Self:
        def changed(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: changed(item) for key, item in value.items()}
            if isinstance(value, SeriesTable):
                return value.with_series(change)
            return change(value) if isinstance(value, SeriesValues) else value

        # Unlike model_copy, this leaves behind whatever was cached from the old series.
        return self.model_construct(**changed(dict(self)))

    def foreseen(self) -> Self:
        """Itself as a rolling mode sees it: on forecasts, but for the present period."""
        return self.with_series(SeriesValues.foreseen) if self.has_forecasts() else self

    def day_ahead(self, span: int) -> Self:
        """Itself on forecasts, where one period stands for `span`. Raises InputError."""
        return self.with_series(lambda each: each.day_ahead(span))

    @property
    def keeps_schedule(self) -> bool:
        return not self.redispatch

    def label(self) -> str:
        """Its kind, as results show it."""
        return self.kind

    def groups(self) -> dict[str, str]:
        """Those of its owner and its technology that it has."""
        return {key: name for key in LABELS if (name := getattr(self, key)) is not None}

    def code(self) -> str:
        """The source of any model that is not gridbid's own."""
        return ""

    def reserve_names(self) -> list[str]:
        """Those that it offers."""
        return list(vars(self).get("reserves", ()))

    def emits(self) -> bool:
        return False

    def run_totals(self) -> list[str]:
        """Its fields that limit a total over the run, and so need one auction for all of it."""
        return []

    def notes(self, market: Market) -> list[str]:
        """What is allowed in its table, but is likely to be a mistake."""
        return []

    def is_unit(self) -> bool:
        """Whether it is on or off in each period."""
        return False

    def has_on_off(self) -> bool:
        """Whether it has small on/off devices, which take turns."""
        return any(part.is_on_off() for part in self.parts())

    def is_memoryless(self) -> bool:
        """Whether what it does in one period has no bearing on another."""
        return False

    def far_buses(self) -> list[str]:
        """Those of its terminals after the first. They are sorted, as the ISO's roster has them."""
        return []

    def reactive_by_bus(self) -> list[float | list[float] | None]:
        """The reactive power that it always draws, at each of its terminals."""
        return [self.reactive, *[None] * len(self.far_buses())]

    def devices(self) -> int:
        return 1

    def parts(self) -> list["Device"]:
        """The built-in devices that it consists of. A fleet's batch counts as one."""
        return []

    @abstractmethod
    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        """Its model in cvxpy, from its initial state, for the central check."""


class Device(Participant):
    """A built-in kind. It states its model twice: for the kernel and, independently, in cvxpy.

    In a fleet, each number below may be a column with one row a device, so `size` and `problem`
    use only operations that broadcast.
    """

    state_name: ClassVar[str | None] = None  # What its state is called, unless it is the power.
    greedy_heeds_prices: ClassVar[bool] = False
    # The fields of `offer` and of `support` that this kind takes.
    offer_fields: ClassVar[tuple[str, ...]] = ("cost_factor",)
    support_schemes: ClassVar[tuple[str, ...]] = ()
    has_offer_curve: ClassVar[bool] = False  # Its offer in each period is its own cost of power.
    limit_name: ClassVar[str] = "max_power"  # The field that `withhold` is a share of.

    offer: OfferField = None
    support: SupportField = None

    @model_validator(mode="after")
    def _can_make_its_offer(self) -> Self:
        if self.offer or self.support:
            for table, name, cause in self.offer_problems():
                raise field_error(self, table, FieldError(f"{name}: {cause}", path=(name,)))
        return self

    def offer_problems(self) -> Iterator[tuple[str, str, str]]:
        """What it cannot do of its `offer` and `support`: the table, the field and the cause."""
        for table, given, taken in (
            ("offer", self.offer, self.offer_fields),
            ("support", self.support, self.support_schemes),
        ):
            for name in (name for name in (given.series() if given else ()) if name not in taken):
                others = f"it takes only {' or '.join(taken)}" if taken else "remove it"
                yield table, name, f"does not apply to the kind {self.kind!r}; {others}"
        factor, limits = self.stated_offer.cost_factor, self.power_limits()
        if factor and not factor.is_steady and (steady := self.steady_costs()):
            yield "offer", "cost_factor", f"cannot vary beside {steady[0]}; give one number"
        if self.stated_offer.withhold and (not limits or limits[1].bound >= NO_LIMIT):
            yield "offer", "withhold", f"is a share of {self.limit_name}; give that a finite limit"

    @property
    def stated_offer(self) -> OfferTable:
        return self.offer or NO_OFFER

    @property
    def on_tariff(self) -> bool:
        return self.support is not None and self.support.tariff is not None

    def departs_from_truth(self) -> bool:
        """Whether the costs that it offers may differ from its true ones."""
        offer, support = self.stated_offer, self.support
        return bool(offer.cost_factor or offer.markup or (support and support.strike is None))

    def parts(self) -> list["Device"]:
        return [self]

    def series(self) -> dict[str, SeriesValues]:
        found = super().series()
        for name, table in (("offer", self.offer), ("support", self.support)):
            found |= (
                {f"{name}.{key}": each for key, each in table.series().items()} if table else {}
            )
        return found

    def power_limits(self) -> tuple[SeriesValues, SeriesValues] | None:
        """The power that it cannot withhold, and all that is available, if it has such a limit."""
        return None

    def withholding(self) -> Self:
        """Itself, with only the power that it offers."""
        if (share := self.stated_offer.withhold) is None or not (limits := self.power_limits()):
            return self
        return self.having(**{self.limit_name: withheld(limits[1], share, limits[0])})

    def having(self, **fields: Any) -> Self:
        """Unlike model_copy, this leaves behind whatever was cached from the old fields."""
        return self.model_construct(**dict(self) | fields)

    def repriced(self, **fields: Any) -> Self:
        """With other costs or another offer. It shares what was worked out from its limits."""
        return self.model_copy(update=fields)

    def steady_costs(self) -> list[str]:
        """The fields of those of its costs that cannot be scaled period by period."""
        priced = any(np.any(each.cost) for each in self.reserve_offers().values())
        return ["the cost of reserves"] * priced

    def further_costs_times(self, factor: float | Floats) -> dict[str, Any]:
        """Its fields for the costs that `problem` leaves out, multiplied by `factor`."""
        offers = self.reserve_offers().items()
        dearer = {name: own.model_copy(update={"cost": own.cost * factor}) for name, own in offers}
        return {"reserves": dearer} if dearer else {}

    def injected_share(self, tree: ScenarioTree) -> float | Floats:
        """By node, the energy that it injects for each unit of the power in its `problem`."""
        return 1.0

    def values_demand(self) -> bool:
        """Whether its `problem` says what it loses by consuming less."""
        return False

    @abstractmethod
    def size(self) -> float | Floats:
        """Its largest or typical power. This sets its first bid's slope."""

    @abstractmethod
    def problem(self, tree: ScenarioTree) -> Problem:
        """The model for the kernel, from the device's initial state."""

    def greedy_problem(self, problem: Problem, tree: ScenarioTree, start: Any) -> Problem | None:
        """In greedy mode, what it solves from the state `start`, in place of `problem`."""
        return None

    def reserve_offers(self) -> dict[str, Any]:
        offers: dict[str, Any] = vars(self).get("reserves", {})
        return offers

    def reserve_room(self, tree: ScenarioTree) -> ReserveRoom:
        """For a kind that has `reserves`."""
        return ReserveRoom(0.0, 0.0)

    def store_terms(self, tree: ScenarioTree) -> StoreTerms | None:
        """What the kernel cannot solve of a store's problem, if anything."""
        return None

    def beyond_stages(self) -> list[str]:
        """Its fields that `problem` cannot state."""
        return self.run_totals()

    def energy_range(self) -> tuple[float | Floats, float | Floats]:
        """The least and the most that it may inject over the run."""
        return -np.inf, np.inf

    def emission_rate(self) -> float | Floats:
        rate: float | Floats = vars(self).get("emissions", 0.0)
        return rate

    def emits(self) -> bool:
        rate = self.emission_rate()
        return bool(rate.any() if isinstance(rate, np.ndarray) else rate)

    def is_on_off(self) -> bool:
        """Whether it can run only at full power. Its `problem` and `model` are then relaxations."""
        return False

    def least_periods(self, hours: float) -> tuple[Any, Any] | None:
        """If it is on/off: how long it stays on, and off. None if it runs once, without a break."""
        return None

    def solved_alone(self) -> bool:
        """Whether it may need an iterative solver, whose slopes other agents should not share."""
        return False

    def pool_side(self) -> int:
        """If it can bid in a pool, 1 for a seller and -1 for a buyer. Otherwise 0.

        It must have no memory, finite limits, and no power of the other sign.
        """
        return 0

    def sheds(self) -> bool:
        """Whether it is demand that can go unserved."""
        return False

    def is_cyclic(self) -> bool:
        """Whether it ends in the state that it began in."""
        return False

    def chooses_start(self) -> bool:
        """Whether that state is still to be chosen."""
        return False

    def start_range(self, tree: ScenarioTree) -> tuple[float | Floats, float | Floats]:
        """What it is chosen from."""
        return 0.0, 0.0

    def started_at(self, state: float | Floats) -> Self:
        """Itself, once that state is known. Only a cyclic device changes."""
        return self

    def price_ceiling(self, tree: ScenarioTree, problem: Problem | None = None) -> float | Floats:
        """The price above which its response to `problem`, or to its own, might have no bound."""
        return np.inf

    def reading(self, state: Floats) -> Floats:
        """The kernel's state in the user's terms."""
        return state

    def comfort_kept(self, tree: ScenarioTree, state: Floats) -> Comfort | None:
        """If it serves rooms, how they fare. `state` is the kernel's, in the tree's first nodes."""
        return None

    def edge_value(self, tree: ScenarioTree) -> float | Floats:
        """By node: the hourly worth that it plans with for a unit of its state, but never earns."""
        return 0.0

    def missed_target(self, state: Floats) -> str | None:
        """What it falls short of, if it ends the run in this state after a wrong forecast."""
        return None

    def uncurtailed(self) -> tuple[str, SeriesValues] | None:
        """The name and the series of the power that it has, or wants, before any is curtailed."""
        return None

    def shed(self, tree: ScenarioTree, power: Floats) -> Floats | None:
        """By node, the demand that this power leaves unserved, if it can shed any."""
        return None

    def unending(self) -> Self:
        """Itself, with no final state to reach."""
        return self

    def state_grid(self, tree: ScenarioTree) -> Floats | None:
        """In free-storage mode, the kernel's states that it keeps to. None if it has no memory."""
        return None

    def stuck(self, period: int) -> tuple[str, str]:
        """The field to blame, and the remedy, when no control keeps it within its limits."""
        return "kind", f"cannot keep within its own limits in period {period}; widen them"

    def _refuse(self, name: str, wrong: Any, cause: str, *related: str) -> None:
        """`wrong` is by period and state, and `cause` has a `{}` for where it first holds."""
        if wrong.any():
            raise field_error(self, name, first_flagged(wrong, cause, related=related))


def spaced(low: float, high: float, centre: float, knee: float, points: int) -> Floats:
    """Points that are even within `knee` of the centre, and ever further apart beyond it."""
    ends = np.arcsinh((np.array([low, high]) - centre) / knee)
    grid: Floats = centre + knee * np.sinh(np.linspace(ends[0], ends[1], points))
    grid[[0, -1]] = low, high
    return grid


def market_of(info: ValidationInfo) -> Market:
    assert isinstance(info.context, Context)
    return info.context.market


def field_error(device: Identity, name: str, cause: str | ValueError) -> ValidationError:
    """For a check of several fields that blames one of them."""
    error: Any = {
        "type": "value_error",
        "loc": (name,),
        "input": getattr(device, name),
        "ctx": {"error": ValueError(cause) if isinstance(cause, str) else cause},
    }
    return ValidationError.from_exception_data(type(device).__name__, [error])


def repeats(tree: ScenarioTree) -> float | Floats:
    """How many times each node's costs count. Only a plan for the whole run can have weights."""
    return tree.probability if tree.whole else 1.0


def previous(values: Any, tree: ScenarioTree, start: float) -> Any:
    """A cvxpy expression at each node's parent, or `start` at a root."""
    import cvxpy as cp

    return cp.hstack([values, np.array([start])])[tree.parent % (len(tree) + 1)]


def variable(tree: ScenarioTree, size: float | Floats, *, nonneg: bool = False) -> Any:
    """A cvxpy variable at each node, scaled so that solvers see numbers near 1 in any unit."""
    import cvxpy as cp

    return (float(size) or 1.0) * cp.Variable(len(tree), nonneg=nonneg)
