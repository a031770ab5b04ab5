"""Builds a fleet from its table: each field is shared, drawn at random, or read from a file."""

import hashlib
from dataclasses import replace
from itertools import combinations
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from agent_client.devices import KINDS, Device
from agent_client.devices.base import CONNECTION, LABELS, Identity, Number
from agent_client.devices.fleet import Batch, Fleet, row_of
from agent_client.devices.offer_tables import OfferTable, SeriesTable
from agent_client.model.series import NESTING, Context, Series, SeriesValues
from gridbid.files.python_values import whole
from gridbid.files.validation import suggest, validated
from gridbid.scenario.document import Table
from gridbid.scenario.plants import PLANT_FIELDS
from protocol.arrays import Floats
from protocol.errors import Place, in_field
from protocol.market import Strict

MAX_DEVICES = 1_000_000
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
_SOURCES = ("uniform", "normal", "integers", "choice", "each")
_KINDS = [kind for kind in KINDS if kind != "converter"]  # A fleet is at one bus.
# The fields that a fleet's devices cannot have, and why.
BARRED = {
    **dict.fromkeys(
        ("bus", "name", "uncertainty", "redispatch", *LABELS, *CONNECTION),
        "belongs to the whole fleet; move it there",
    ),
    "commitment": "a fleet sends one summed bid, so it cannot hold on/off units; make each an "
    "agent of its own",
    "demand_curve": "a fleet's loads cannot have steps; use an elasticity, or a table of loads "
    "with a value for each step",
}


class FleetTable(Identity):
    """Many devices of one party. They are solved together, and it sends one summed bid."""

    kind: Literal["fleet"]
    seed: int = Field(0, ge=0, lt=2**63, description="With its name, fixes its devices' draws.")
    devices: list[Table] = Field(
        min_length=1,
        description="One [[agents.devices]] table for each kind, with a count or a table file.",
    )
    offer: Table | None = Field(
        None, description="The offer of each batch that has none, as far as its kind takes it."
    )
    support: Table | None = Field(None, description="Likewise, its plants' support.")

    def passed_on(self, batch: Table) -> Table:
        """What a batch takes from the fleet's own `offer` and `support`."""
        if (kind := KINDS.get(str(batch.get("kind")))) is None:
            return {}
        unfit = {*OfferTable.model_fields} - {*kind.offer_fields}
        offer = {key: value for key, value in (self.offer or {}).items() if key not in unfit}
        tables = {"offer": offer, "support": kind.support_schemes and self.support}
        return {name: table for name, table in tables.items() if table and name not in batch}


class Varying(Strict):
    """A number that differs from device to device."""

    uniform: Pair | None = Field(None, description="Drawn evenly from [low, high].")
    normal: Pair | None = Field(None, description="Drawn with [mean, standard deviation].")
    integers: Pair | None = Field(None, description="A whole number from [first, last].")
    choice: list[Number] | None = Field(None, min_length=1, description="Drawn from this list.")
    each: Number | list[Number] | None = Field(None, description="One number, or one a device.")
    within: Pair | None = Field(None, description="Clips it to [low, high].")
    of: Any = Field(
        None, description="Multiplies it by a series, or by the field or profile so named."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(getattr(self, name) is not None for name in _SOURCES) != 1:
            raise ValueError(f"give exactly one of {', '.join(_SOURCES)}")
        for pair in (self.uniform, self.integers, self.within, self.normal and [0, self.normal[1]]):
            if pair and pair[0] > pair[1]:
                raise ValueError(
                    "has a range that runs backwards, or a negative deviation; mend it"
                )
        return self

    def column(self, count: int, label: str) -> Floats:
        """Only `random` is used, because NumPy's other streams may change between releases."""
        seed = int.from_bytes(hashlib.sha256(label.encode()).digest()[:16])
        chance, turn = np.random.default_rng(seed).random((count, 2)).T
        if self.uniform:
            values = self.uniform[0] + chance * (self.uniform[1] - self.uniform[0])
        elif self.normal:
            spread = np.sqrt(-2 * np.log1p(-chance)) * np.cos(2 * np.pi * turn)
            values = self.normal[0] + self.normal[1] * spread
        elif self.integers:
            values = np.floor(self.integers[0] + chance * (np.ptp(self.integers) + 1))
        elif self.choice:
            values = np.array(self.choice)[(chance * len(self.choice)).astype(int)]
        else:
            values = np.broadcast_to(np.array(self.each, float), count)
        low, high = self.within or (-np.inf, np.inf)
        return np.array(np.clip(values, low, high))[:, None]


class _Shape(Identity):
    of: Series


class BatchReader:
    def __init__(
        self,
        table: Table,
        owner: Table,
        context: Context,
        where: Place,
        seed: str,
        *,
        noun: str = "device",
        model: type[Identity] | None = None,
    ) -> None:
        """Messages call each row a `noun`. With a `model`, the table is that and no device."""
        self._owner, self._context, self._where, self._seed = owner, context, where, seed
        self._given = {k: v for k, v in table.items() if k != "count"}
        self._count, kind = table.get("count", 0), table.get("kind")
        self._noun, self._columns = noun, list[Floats]()
        self._kind: type[Any] = model or self._device_kind(table, kind)

    def _device_kind(self, table: Table, kind: object) -> type[Device]:
        where, holder = self._where, "fleet" if self._noun == "device" else self._noun
        if not isinstance(kind, str) or kind not in KINDS:
            problem = "is missing" if kind is None else f"{kind!r} is not a kind that a fleet takes"
            raise where.inside("kind").error(f"{problem}; {suggest(kind, _KINDS)}")
        if type(self._count) is not int or not 1 <= self._count <= MAX_DEVICES:
            raise where.inside("count").error(
                f"give a whole number from 1 to {MAX_DEVICES:,}, or a table"
            )
        for name in (name for name in BARRED if name in table):
            raise where.inside(name).error(BARRED[name])
        for name in PLANT_FIELDS.get(kind, Strict).model_fields.keys() & table.keys():
            raise where.inside(name).error(
                f"a {holder}'s {kind}s cannot have it; scale a series with `of`, or list the "
                "plants as agents, with `table` in [[agents]]"
            )
        points = (point for point in table.get("cost_curve") or [] if isinstance(point, list))
        if any(isinstance(value, dict) for point in points for value in point):
            raise where.inside("cost_curve").error("cannot vary within a batch; use cost_linear")
        return KINDS[kind]

    def _value(self, value: Any, where: Place, seen: tuple[str, ...] = ()) -> Any:
        """`where` is within the batch. `seen` are the fields that `of` has led through."""
        if isinstance(value, list):
            items = enumerate(value)
            return [self._value(v, where.inside(f"[{k}]", k, joint=""), seen) for k, v in items]
        if where.path == ("reserves",) and isinstance(value, dict):
            return {k: self._offer(v, where.inside(k, joint=".")) for k, v in value.items()}
        if where.path in (("offer",), ("support",)):
            return self._offer(value, where)
        if not isinstance(value, dict) or {*NESTING} & set(value):
            return value
        seed, count = f"{self._seed}/{where}", self._count
        where = self._where.inside(where.label, *where.path)
        varying = validated(Varying, value, where)
        if isinstance(varying.each, list) and len(varying.each) != count:
            raise where.error(
                f"has {len(varying.each)} values for {count} {self._noun}s; give one each"
            )
        column, other = varying.column(count, seed), varying.of
        if isinstance(other, str) and (other in self._given or other not in self._context.profiles):
            known = other in self._given and other not in seen
            other = (
                self._value(self._given[other], in_field(other), (*seen, other)) if known else None
            )
            if not isinstance(other, int | float | np.ndarray):
                raise where.inside("of").error(
                    f"{varying.of!r} must name a profile, or another field with a number"
                )
        if other is None or isinstance(other, int | float | np.ndarray):
            self._columns.append(column * (1 if other is None else other))
            return self._columns[-1]
        if column.min() < 0:
            raise where.error(f"multiplies a series by {column.min():g}; add within = [0, ...]")
        self._columns.append(column)
        shape = validated(_Shape, self._owner | {"of": other}, where, self._context)
        return replace(shape.of, times=column)

    def _offer(self, offer: Any, where: Place) -> Any:
        if not isinstance(offer, dict):
            return offer
        return {k: self._value(v, where.inside(k, joint=".")) for k, v in offer.items()}

    def _extreme_rows(self) -> list[int]:
        """The devices to validate: those at an extreme of a field, or of a pair of fields.

        Every rule bounds one field or compares two, so if any device breaks it, one of these does.
        """
        columns = [column[:, 0] for column in self._columns]
        tests = [*columns, *(column % 1 for column in columns)]
        for a, b in combinations(columns, 2):
            tests += [a - b, np.arctan2(a, b), np.arctan2(b, a)]
        return sorted({0, *(int(f(test)) for test in tests for f in (np.argmin, np.argmax))})

    def stacked(self) -> Any:
        """One instance of its kind, whose numbers are columns."""
        fields = {name: self._value(value, in_field(name)) for name, value in self._given.items()}
        for row in self._extreme_rows():
            own = {name: whole(row_of(value, row)) for name, value in fields.items()}
            where = self._where.of_device(row, self._noun)
            where = self._where if self._noun != "device" and not self._columns else where
            sample = validated(self._kind, self._owner | own, where, self._context, barred=BARRED)
        plain = (name for name, value in sample if isinstance(value, SeriesValues))
        for name in sample.series() if isinstance(sample, Device) else plain:
            outer, _, inner = name.partition(".")
            given = fields[outer][inner] if inner else fields.get(name)
            if isinstance(given, list) and any(map(np.ndim, given)):
                raise self._where.inside(name).error(
                    "varies by device within a list of periods; draw one factor for each "
                    "device, and give the list as its `of`"
                )
        stacked = {k: self._stacked(fields.get(k), value) for k, value in sample}
        return self._kind.model_construct(**stacked)

    def read(self) -> Batch:
        device: Device = self.stacked()
        try:
            device.withholding()
        except ValueError as error:
            raise self._where.inside("offer").inside("withhold").error(str(error)) from None
        factor = device.stated_offer.cost_factor
        if factor and np.ptp(factor.times) and vars(device).get("cost_curve"):
            where = self._where.inside("offer").inside("cost_factor")
            raise where.error("cannot vary within a batch beside a cost_curve; give one number")
        return Batch(self._count, device)

    def _stacked(self, given: Any, sample: Any) -> Any:
        """A field for the whole batch, from what was given and one device's validated value."""
        if isinstance(sample, SeriesValues):
            if isinstance(given, np.ndarray):
                return SeriesValues(np.ones((1, 1, 1)), given)
            return given if isinstance(given, SeriesValues) else sample
        if isinstance(sample, SeriesTable):
            series = sample.series().items()
            return sample.model_copy(update={k: self._stacked(given[k], v) for k, v in series})
        if isinstance(sample, dict) and given:
            return {
                name: offer.model_copy(
                    update={k: self._stacked(given[name].get(k), v) for k, v in offer}
                )
                for name, offer in sample.items()
            }
        if isinstance(sample, list) and isinstance(given, np.ndarray):
            return [given] * len(sample)
        if isinstance(sample, list) and isinstance(given, list):
            parts = zip(given * (len(sample) // len(given)), sample, strict=True)
            return [self._stacked(*part) for part in parts]
        return given if isinstance(given, np.ndarray) else sample


def read_fleet(table: Table, context: Context, where: Place) -> Fleet:
    fleet = validated(FleetTable, table, where, context)
    owner = {key: table[key] for key in Identity.model_fields if key in table}
    owner = {key: value for key, value in owner.items() if key not in CONNECTION}
    batches = []
    for name in ("offer", "support"):
        if getattr(fleet, name) and not any(name in fleet.passed_on(b) for b in fleet.devices):
            raise where.inside(name).error("applies to none of the fleet's devices; remove it")
    for number, batch in enumerate(fleet.devices, 1):
        seed = f"{fleet.seed}/{fleet.name}/{number}"
        given = batch | fleet.passed_on(batch)
        batches.append(BatchReader(given, owner, context, where.batch(number - 1), seed).read())
    shared = {name: getattr(fleet, name) for name in Identity.model_fields}
    return Fleet.model_construct(**shared, batches=batches)
