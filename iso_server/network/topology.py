"""The grid as a scenario states it. Only the ISO is given it."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
    model_validator,
)

from iso_server.network import ac_fields
from iso_server.network.ac_fields import HeldVoltage, Shunt, VoltageBand
from iso_server.network.zone_tables import Border, FlowBased, Zones, check_zones
from protocol.errors import FieldError
from protocol.market import LARGEST_NUMBER, Bus, Name, Strict

MAX_BUSES = 15_000


def _a_limit(power: float) -> float:
    if not (abs(power) <= LARGEST_NUMBER or math.isinf(power)):
        raise ValueError(f"is {power:g}; give a number within {LARGEST_NUMBER:g}, or inf")
    return power


Power = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_a_limit)]


def _zero_or_one(value: object) -> int:
    if not (isinstance(value, int | float) and value in (0, 1)):
        raise ValueError(f"is {value!r:.60}; give 1 for in service, or 0 for out of service")
    return int(value)


# A list is told from a number at once, so that a fault is reported for just one of the two.
_BY_FORM = Discriminator(lambda value: "series" if isinstance(value, list) else "number")
_SERIES = WithJsonSchema({"type": ["number", "array", "object"], "format": "series"})
_Flag = Annotated[int, BeforeValidator(_zero_or_one)]
_Periods = Field(min_length=1)
Limit = Annotated[
    Annotated[Power, Tag("number")] | Annotated[list[Power], _Periods, Tag("series")],
    _BY_FORM,
    _SERIES,
]
InService = Annotated[
    Annotated[_Flag, Tag("number")] | Annotated[list[_Flag], _Periods, Tag("series")],
    _BY_FORM,
    _SERIES,
]
SlackVoltage = Annotated[
    Annotated[HeldVoltage, Tag("number")] | Annotated[list[HeldVoltage], _Periods, Tag("series")],
    _BY_FORM,
    _SERIES,
]
Outages = Annotated[
    Annotated[Literal["all"], Tag("number")] | Annotated[list[Name], Tag("series")], _BY_FORM
]
SERIES_FIELDS = ("limit", "emergency_limit", "in_service")

Point = Annotated[
    list[Annotated[float, Field(ge=-1e12, le=1e12)]], Field(min_length=2, max_length=2)
]


def _widest(limit: float | list[float] | None, reverse: float | None) -> tuple[float, float]:
    high = math.inf if limit is None else max(limit) if isinstance(limit, list) else limit
    return -(high if reverse is None else reverse), high


def _check_room(field: str, limit: float | list[float] | None, reverse: float | None) -> None:
    least = min(limit) if isinstance(limit, list) else limit
    low, high = _widest(least, reverse)
    if low > high or math.inf in (low, -high):
        period = limit.index(high) if isinstance(limit, list) else None
        when = "" if period is None else f" in period {period}"
        problem = f"{field} is negative{when}, so no flow is allowed; give a magnitude"
        raise FieldError(problem, path=(field,), period=period) if when else ValueError(problem)


class Branch(Strict):
    name: Name = Field(description="Any text, different for each line, transformer and link.")
    from_bus: Bus = Field(description="A positive flow leaves this bus")
    to_bus: Bus = Field(description="and reaches this one.")


class Line(Branch):
    """Carries `base_power * (from angle - to angle - phase_shift) / (reactance * tap_ratio)`."""

    reactance: float = Field(
        ge=-1e12,
        le=1e12,
        description="Per unit, on the network's base. At 0, the line fixes the angle between its "
        "ends, and carries any flow within its limits.",
    )
    resistance: float | None = Field(
        None,
        ge=-1e12,
        le=1e12,
        description="Per unit. With losses, the line loses `resistance * flow^2 / base_power`, "
        "and half of that is drawn at each end.",
    )
    limit: Limit | None = Field(
        None,
        description="Power. The most it carries either way. Under ac, its apparent power at either "
        "end.",
    )
    reverse_limit: Power | None = Field(
        None, description="Power. The most it carries toward from_bus, if that is not limit."
    )
    emergency_limit: Limit | None = Field(
        None,
        description="Power. The most it carries either way after a contingency. If left out, its "
        "normal limits apply then too.",
    )
    in_service: InService | None = Field(
        None, description="1 by default. In a period where it is 0, the line is absent."
    )
    charging: float | None = Field(
        None, ge=-1e12, le=1e12, description="Under ac, its whole shunt susceptance, per unit."
    )
    conductance: float | None = Field(
        None, ge=-1e12, le=1e12, description="Under ac, its whole shunt conductance, per unit."
    )
    tap_ratio: float = Field(1.0, ge=1e-3, le=1e3, description="Of a transformer.")
    phase_shift: float = Field(0.0, ge=-360, le=360, description="Degrees, of a transformer.")

    @property
    def is_coupler(self) -> bool:
        return abs(self.reactance) < 1e-12

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest flow in any period."""
        return _widest(self.limit, self.reverse_limit)

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        _check_room("limit", self.limit, self.reverse_limit)
        if self.emergency_limit is not None:
            _check_room("emergency_limit", self.emergency_limit, None)
        return self


class Interface(Strict):
    """A limit on a weighted sum of flows, which holds before any contingency."""

    name: Name = Field(description="Any text, different for each interface.")
    branches: dict[Name, Annotated[float, Field(ge=-1e6, le=1e6)]] = Field(
        min_length=1, description="The weight of each line or transformer: `{ NAME = weight }`."
    )
    limit: Limit = Field(description="Power. The most that the sum may be, either way.")
    reverse_limit: Power | None = Field(
        None, description="Power. The most that the sum may be below zero, if that is not limit."
    )

    @property
    def bounds(self) -> tuple[float, float]:
        return _widest(self.limit, self.reverse_limit)

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        _check_room("limit", self.limit, self.reverse_limit)
        return self


class Link(Branch):
    """A controllable DC link. It takes a flow from one bus and gives `efficiency` of it."""

    max_power: Power = Field(description="Power. The largest flow.")
    min_power: Power | None = Field(
        None, description="Power. The least flow: -max_power if left out, or 0 with losses."
    )
    efficiency: float = Field(1.0, gt=0, le=1, description="The share of the flow that arrives.")

    @property
    def least(self) -> float:
        if self.min_power is not None:
            return self.min_power
        return -self.max_power if self.efficiency == 1 else 0.0

    @model_validator(mode="after")
    def _physical(self) -> Self:
        if self.least > self.max_power or math.inf in (self.least, -self.max_power):
            raise ValueError("max_power is below min_power; raise it")
        if self.least < 0 and self.efficiency < 1:
            raise ValueError("a lossy link would make energy in reverse; use one link each way")
        return self


def _closing_loops(couplers: list[Line]) -> list[Line]:
    """The lines of zero reactance that a spanning forest of them leaves out.

    Kirchhoff's current law fixes the flows on the forest, but not the flow round a loop, which the
    ISO chooses. The forest takes the widest first, so an unlimited one closes an unlimited loop.
    """
    groups: dict[str, dict[str, float]] = {}  # The buses joined to each bus, and their angles.
    closing, unlimited = [], (-math.inf, math.inf)
    for line in sorted(couplers, key=lambda b: (b.bounds != unlimited, b.bounds[0] - b.bounds[1])):
        near, far = (groups.setdefault(bus, {bus: 0.0}) for bus in (line.from_bus, line.to_bus))
        excess = near[line.from_bus] - far[line.to_bus] - line.phase_shift
        if near is far:
            if abs(excess) > 1e-9:
                raise ValueError(
                    f"{line.name!r} closes a loop of zero reactance whose phase shifts do not "
                    "add up to 0, so its flow is infinite; give it a reactance"
                )
            closing.append(line)
            continue
        if len(near) < len(far):
            near, far, excess = far, near, -excess
        for bus, angle in far.items():
            near[bus], groups[bus] = angle + excess, near
    return closing


class Network(Strict):
    """A DC or an AC power flow. Lines and transformers have the same fields."""

    buses: list[Bus] = Field(min_length=1, max_length=MAX_BUSES, description="The buses' names.")
    base_power: float = Field(100.0, gt=0, le=1e12, description="Power. The base of reactances.")
    lines: list[Line] = Field([], description="Written as [[network.lines]].")
    transformers: list[Line] = Field([], description="Written as [[network.transformers]].")
    links: list[Link] = Field([], description="Written as [[network.links]].")
    interfaces: list[Interface] | None = Field(
        None, description="Written as [[network.interfaces]]."
    )
    power_flow: Literal["dc", "ac"] | None = Field(
        None, description="dc by default. ac has voltages, reactive power and losses."
    )
    enforce_limits: bool | None = Field(
        None,
        description="With false, the market ignores ratings and voltage limits, and the run "
        "reports those that are broken.",
    )
    losses: bool | None = Field(
        None, description="With true, lines and transformers lose power by their resistance."
    )
    contingencies: Outages | None = Field(
        None,
        description='"all", or a list of lines and transformers. After the outage of any one, '
        "every other must be within its emergency_limit.",
    )
    slack: Bus | None = Field(
        None,
        description="The bus whose price is the energy component of its island's LMPs. By "
        "default, each island's first bus. Under ac it holds its voltage, and supplies reactive "
        "power for free.",
    )
    slack_voltage: SlackVoltage | None = Field(
        None, description="Under ac, the voltage of each slack bus, per unit. 1 by default."
    )
    voltage: VoltageBand | None = Field(
        None, description="Under ac, the limits of every bus, per unit: `[low, high]`."
    )
    bus_voltages: dict[Bus, VoltageBand] | None = Field(
        None, description="Some buses' own limits, in place of voltage: `{ BUS = [low, high] }`."
    )
    shunts: dict[Bus, Shunt] | None = Field(
        None,
        description="Under ac, the power that a bus's shunt draws at 1 per unit: "
        "`{ BUS = [real, reactive] }`. A capacitor's reactive power is negative.",
    )
    ratings: Literal["power", "current"] | None = Field(
        None,
        description="Under ac, what a branch's limit bounds: its apparent power by default, or "
        "its current, stated as the power at 1 per unit.",
    )
    dc_only: list[Annotated[str, Field(max_length=1000)]] | None = Field(
        None,
        description="What an importer found that ac cannot model. ac is refused while it is here.",
    )
    coordinates: dict[Bus, Point] | None = Field(
        None,
        description="For the report's map, of some buses or all: `{ BUS = [x, y] }`. "
        "Longitude comes before latitude.",
    )
    zones: Zones | None = Field(
        None, description="For the zonal designs: `{ ZONE = [buses] }`. One zone if left out."
    )
    borders: list[Border] | None = Field(
        None,
        description="Written as [[network.borders]]. Two zones without one may trade the sum of "
        "the limits of the branches between them.",
    )
    flow_based: FlowBased | None = Field(None, description="Written as [network.flow_based].")

    @property
    def passive(self) -> list[Line]:
        return [*self.lines, *self.transformers]

    @property
    def branches(self) -> list[Line | Link]:
        return [*self.passive, *self.links]

    @property
    def is_ac(self) -> bool:
        return self.power_flow == "ac"

    @property
    def enforces_limits(self) -> bool:
        return self.enforce_limits is not False

    @property
    def voltage_limits(self) -> list[list[float]]:
        """By bus, the lowest and the highest."""
        own, others = self.bus_voltages or {}, self.voltage or [0.0, math.inf]
        return [own.get(bus, others) for bus in self.buses]

    @property
    def outages(self) -> list[int]:
        """The places of the contingencies in `passive`."""
        if not (named := self.contingencies) or named == "all":
            return list(range(len(self.passive))) if named else []
        names = set(named)
        return [row for row, line in enumerate(self.passive) if line.name in names]

    def series(self) -> Iterator[tuple[Line | Interface, str, list[Any]]]:
        """Each field that varies in time, with its owner."""
        owners: list[Line | Interface] = [*self.passive, *(self.interfaces or ())]
        for owner in owners:
            for field in SERIES_FIELDS:
                if isinstance(values := owner.__dict__.get(field), list):
                    yield owner, field, values

    @property
    def unused_fields(self) -> list[str]:
        """Of its lines. Earlier releases did not import them, and their runs must still resume."""
        under_dc = [*ac_fields.LINE_FIELDS, *["resistance"] * (not self.losses)]
        return under_dc * (not self.is_ac) + ["emergency_limit"] * (not self.contingencies)

    def as_cleared(self) -> "Network":
        """Without the data that have no bearing on the market."""
        unused = ["coordinates", *(() if self.is_ac else ac_fields.NETWORK_FIELDS)]
        unused += ["slack"] * (not (self.is_ac or self.losses or self.contingencies))
        return self._without(self.unused_fields, unused)

    def without_limits(self) -> "Network":
        return self._without(["limit", "reverse_limit"], ["interfaces"])

    def _without(self, of_lines: list[str], own: list[str]) -> "Network":
        blank = dict.fromkeys(of_lines)
        kept = {
            kind: [line.model_copy(update=blank) for line in getattr(self, kind)]
            for kind in ("lines", "transformers")
        }
        return self.model_copy(update=kept | dict.fromkeys(own))

    @property
    def loop_couplers(self) -> list[Line]:
        """One line of zero reactance from each loop of them. The power flow leaves these out."""
        return [] if self.is_ac else _closing_loops([b for b in self.passive if b.is_coupler])

    @property
    def controlled(self) -> list[Link]:
        """The branches whose flow the ISO chooses: links, and then couplers that close a loop."""
        loops = [(b.name, b.from_bus, b.to_bus, b.bounds) for b in self.loop_couplers]
        return self.links + [
            Link(name=name, from_bus=start, to_bus=end, min_power=low, max_power=high, efficiency=1)
            for name, start, end, (low, high) in loops
            if math.isfinite(low) or math.isfinite(high)
        ]

    @model_validator(mode="after")
    def _joined_up(self) -> Self:
        named = {"bus": self.buses, "branch": [branch.name for branch in self.branches]}
        named["interface"] = [interface.name for interface in self.interfaces or ()]
        for what, names in named.items():
            for name, count in Counter(names).most_common(1):
                if count > 1:
                    raise ValueError(f"names the {what} {name!r} twice; give each its own name")
        known = set(self.buses)
        for field in ("coordinates", "bus_voltages", "shunts"):
            for bus in (bus for bus in getattr(self, field) or () if bus not in known):
                raise ValueError(f"has {field} for the bus {bus!r}; add it to buses")
        if self.slack is not None and self.slack not in known:
            raise ValueError(f"has the slack bus {self.slack!r}; add it to buses")
        for branch in self.branches:
            start, end = branch.from_bus, branch.to_bus
            if start not in known or end not in known:
                bus = end if start in known else start
                raise ValueError(f"{branch.name!r} ends at the bus {bus!r}; add it to buses")
            if start == end:
                raise ValueError(f"{branch.name!r} joins {end!r} to itself; remove it")
        check_zones(known, self.zones or {}, self.borders or (), self.flow_based)
        _ = self.loop_couplers  # Refuses a loop whose phase shifts do not cancel.
        return self
