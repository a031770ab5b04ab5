"""A device's series: a number for each period, public state and private state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, PlainValidator, ValidationInfo, WithJsonSchema

from protocol.arrays import Floats
from protocol.errors import FieldError, listing
from protocol.market import LARGEST_NUMBER, Market
from protocol.products import Product
from protocol.slots import averaged

FORMS = (
    'a number, a list with one number a period, { file = "...", column = "..." }, '
    "{ forecast = ..., actual = ... }, { by_state = { ... } } or { by_private_state = { ... } }"
)
_AXES = {"by_state": 1, "by_private_state": 2}
SIDES = ("forecast", "actual")
NESTING = (*_AXES, *SIDES)  # The keys of a series that holds other series.


@dataclass(frozen=True)
class Context:
    """What validating a device needs to know."""

    market: Market
    reserves: Sequence[Product] = ()
    on_forecasts: bool = False  # Read forecasts alone, since they must keep the same rules.
    profiles: Mapping[str, Any] = field(default_factory=dict)  # Series, as they were written.
    profiles_used: set[str] = field(default_factory=set)  # Validation adds to it.

    def reserve(self, name: str) -> Product:
        for product in self.reserves:
            if product.name == name:
                return product
        known = listing([product.name for product in self.reserves], 12)
        remedy = f"choose from {known}" if known else "add a [[reserves]] table for it"
        raise ValueError(f"{name!r} is not a reserve of this market; {remedy}")


@dataclass(frozen=True, eq=False)
class SeriesValues:
    """A series, validated. As it is read, `table` is the actual, and any forecast lies beside it.

    In a rolling mode the two change places, so that nothing but `ScenarioTree.values` can see an
    actual, and that only in the present period.
    """

    table: Floats  # By period, public state and private state. An axis of length 1 is constant.
    times: float | Floats = 1.0  # In a fleet, a column of factors, one for each device.
    forecast: Floats | None = None
    actual: Floats | None = None

    @classmethod
    def constant(cls, value: float) -> "SeriesValues":
        return cls(np.array(value, ndmin=3))

    @cached_property
    def peak(self) -> float | Floats:
        return float(np.abs(self.table).max()) * np.abs(self.times)

    @property
    def bound(self) -> float:
        """The largest magnitude, of its forecast too."""
        return float(max(np.abs(table).max() for table in self.tables) * np.max(np.abs(self.times)))

    @property
    def tables(self) -> list[Floats]:
        return [table for table in (self.table, self.forecast, self.actual) if table is not None]

    @property
    def is_steady(self) -> bool:
        """Whether each device has one value, whatever the period, the state and the forecast."""
        return sum(table.size for table in self.tables) == 1

    @property
    def shape(self) -> "SeriesValues":
        """Without a fleet's factors."""
        return replace(self, times=1.0)

    def scaled(self, factor: float | Floats) -> "SeriesValues":
        return replace(self, times=self.times * factor)

    @classmethod
    def combined(cls, formula: Callable[..., Floats], *parts: "SeriesValues") -> "SeriesValues":
        """A formula of a single device's series, applied to their forecasts and actuals alike."""

        def side(tables: list[Floats | None]) -> Floats | None:
            if all(table is None for table in tables):
                return None
            pairs = zip(tables, parts, strict=True)
            return formula(*(part.table if table is None else table for table, part in pairs))

        forecast, actual = side([p.forecast for p in parts]), side([p.actual for p in parts])
        return cls(formula(*(part.table for part in parts)), forecast=forecast, actual=actual)

    def changed(self, change: Callable[[Floats], Floats]) -> "SeriesValues":
        forecast = None if self.forecast is None else change(self.forecast)
        return SeriesValues(change(self.table), forecast=forecast)

    def foreseen(self) -> "SeriesValues":
        """As a rolling mode sees it."""
        if self.forecast is None:
            return self
        return SeriesValues(self.forecast, self.times, actual=self.table)

    def day_ahead(self, span: int) -> "SeriesValues":
        """Its forecast, in steps of `span` periods."""
        table = self.foreseen().table
        table = averaged(table, span) if len(table) > 1 else table
        # The forecast stands in for the actual, which shows that it may yet prove wrong.
        return SeriesValues(table, self.times, actual=None if self.forecast is None else table)


def first_flagged(mask: Any, cause: str, **fields: Any) -> FieldError:
    """The error for a table's first flagged entry. `cause` has a `{}` for its period."""
    return _in_period(cause, int(np.argwhere(mask)[0, 0]) if len(mask) > 1 else None, **fields)


def _in_period(cause: str, period: int | None, **fields: Any) -> FieldError:
    when = "" if period is None else f" in period {period}"
    return FieldError(when.join(cause.rsplit("{}", 1)), period=period, **fields)


def _number(value: object, period: int | None = None) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        quotes = ", without quotes" * isinstance(value, str)
        raise _in_period(f"has {value!r}{{}}; write a number{quotes}", period)
    if isinstance(value, float) and not math.isfinite(value):
        raise _in_period(f"is {value}{{}}; give a finite number", period)
    if abs(value) > LARGEST_NUMBER:
        raise _in_period(f"is beyond {LARGEST_NUMBER:g}{{}}; use a larger unit", period)
    return float(value)


def _listed(values: list[Any], periods: int) -> SeriesValues:
    if len(values) != periods:
        raise ValueError(
            f"has {len(values)} values, but the market has {periods} periods; "
            "give one value a period, or a single number"
        )
    table = np.array(values) if {*map(type, values)} == {float} else None
    if table is None or not np.abs(table).max() <= LARGEST_NUMBER:
        table = np.array([_number(value, t) for t, value in enumerate(values)])
    return SeriesValues(table.reshape(-1, 1, 1))


def _by_state(key: str, branches: object, context: Context, chains: dict[str, Any]) -> SeriesValues:
    if key not in chains:
        raise ValueError(f"nests {key} inside {key}; keep only the outer one")
    if chains[key] is None:
        block = "[uncertainty]" if key == "by_state" else "[agents.uncertainty]"
        raise ValueError(f"uses {key}, which needs a valid {block} block; add one")
    states = chains[key].states
    if not isinstance(branches, dict) or set(branches) != set(states):
        given = f", not {list(branches)}" if isinstance(branches, dict) else ""
        raise ValueError(f"{key} must give a series for each of the states {states}{given}")
    inner = {other: chain for other, chain in chains.items() if other != key}
    parts = {}
    for state in states:
        try:
            parts[state] = _parse(branches[state], context, inner)
        except ValueError as error:
            raise FieldError.within(f"state {state!r}", error, key, state) from None

    def joined(series: list[SeriesValues]) -> Floats:
        return np.concatenate(np.broadcast_arrays(*(s.table for s in series)), axis=_AXES[key])

    actuals = list(parts.values())
    if all(part.forecast is None for part in actuals):
        return SeriesValues(joined(actuals))
    return SeriesValues(joined(actuals), forecast=joined([part.foreseen() for part in actuals]))


def _with_forecast(sides: dict[str, Any], context: Context, chains: dict[str, Any]) -> SeriesValues:
    tables = []
    for side in SIDES:
        if side not in sides:
            raise ValueError(f"has no {side}; give both a forecast and an actual")
        try:
            values = _parse(sides[side], replace(context, on_forecasts=False), chains)
        except ValueError as error:
            raise FieldError.within(f"its {side}", error, side) from None
        if values.forecast is not None:
            raise ValueError(f"nests a forecast inside its {side}; keep only the outer one")
        tables.append(values.table)
    if context.on_forecasts:
        return SeriesValues(tables[0])
    return SeriesValues(tables[1], forecast=tables[0])


def _profile(name: str, context: Context, chains: dict[str, Any]) -> SeriesValues:
    if name not in context.profiles:
        raise ValueError(
            f"has {name!r:.60}, which is not in [profiles]; write a number, without quotes, or "
            f"choose from {listing(list(context.profiles), 12)}"
        )
    context.profiles_used.add(name)
    return _parse(context.profiles[name], context, chains)


def _parse(value: object, context: Context, chains: dict[str, Any]) -> SeriesValues:
    if isinstance(value, str) and context.profiles:
        return _profile(value, context, chains)
    if isinstance(value, list):
        return _listed(value, context.market.periods)
    if not isinstance(value, dict):
        return SeriesValues.constant(_number(value))
    if len(value) == 1 and (key := next(iter(value))) in _AXES:
        return _by_state(key, value[key], context, chains)
    if value and set(value) <= set(SIDES):
        return _with_forecast(value, context, chains)
    raise ValueError(f"has the keys {list(value)}; a series is {FORMS}")


def read_series(value: object, info: ValidationInfo) -> SeriesValues:
    context = info.context
    assert isinstance(context, Context)
    if isinstance(value, SeriesValues):
        return SeriesValues(value.foreseen().table, value.times) if context.on_forecasts else value
    private = (info.data or {}).get("uncertainty")
    chains = {"by_state": context.market.uncertainty, "by_private_state": private}
    return _parse(value, context, chains)


def magnitudes(values: SeriesValues) -> SeriesValues:
    negative = values.table < 0
    if negative.any():
        value = float(values.table[negative][0])
        cause = f"is {value:g}{{}}; it is a magnitude, so give 0 or more"
        raise first_flagged(negative, cause, value=value)
    return values


def within(low: float, high: float, words: str, values: SeriesValues) -> SeriesValues:
    outside = (values.table < low) | (values.table > high)
    if outside.any():
        value = float(values.table[outside][0])
        raise first_flagged(outside, f"is {value:g}{{}}; it must be {words}", value=value)
    return values


def _known_in_advance(value: object, info: ValidationInfo) -> float | list[float]:
    values = read_series(value, info)
    if values.forecast is not None or values.table[0].size > 1:
        raise ValueError(
            "may vary in time, but not by state or from its forecast; give a number, a list with "
            'one number a period, or { file = "...", column = "..." }'
        )
    listed: list[float] = values.table.ravel().tolist()
    return listed if len(listed) > 1 else listed[0]


SCHEMA = WithJsonSchema({"type": ["number", "array", "object"], "format": "series"})
Series = Annotated[SeriesValues, PlainValidator(read_series), SCHEMA]
PublicSeries = Annotated[float | list[float], PlainValidator(_known_in_advance), SCHEMA]
OptionalSeries = Series | None
Magnitudes = Annotated[Series, AfterValidator(magnitudes)]
ZERO = SeriesValues.constant(0.0)
