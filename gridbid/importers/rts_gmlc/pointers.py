"""timeseries_pointers.csv and simulation_objects.csv: each forecast and actual, for some days."""

import math
from collections.abc import Collection, Mapping
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridbid.importers.rts_gmlc.series import TimeSeriesFile, resampled
from gridbid.importers.rts_gmlc.tables import CsvRow, CsvTable, find, members, optional_table
from gridbid.series.tables.headers import near_match, unread_note
from gridbid.series.tables.sheets import folded
from protocol.arrays import Floats
from protocol.clock import DAY_MINUTES
from protocol.errors import InputError, in_file, listing
from protocol.market import MAX_PERIODS

DAY_AHEAD, REAL_TIME = SIMULATIONS = ("DAY_AHEAD", "REAL_TIME")
_CATEGORIES = {"generator": "Generator", "area": "Area", "region": "Area", "reserve": "Reserve"}
_PARAMETERS = {
    folded(name): name
    for name in ("PMax MW", "PMin MW", "Natural_Inflow", "MW Load", "Requirement")
}


class Key(NamedTuple):
    category: str
    name: str
    parameter: str


def as_series(sides: Floats) -> Any:
    """A scenario's series, from a row of forecasts and a row of actuals."""
    forecast, actual = (side.tolist() if len(side) > 1 else float(side[0]) for side in sides)
    return forecast if forecast == actual else {"forecast": forecast, "actual": actual}


def constant(value: float) -> Floats:
    return np.full((2, 1), value)


def _date(start: str) -> date:
    try:
        moment = datetime.fromisoformat(str(start).strip())
    except ValueError:
        raise InputError(f"--start is {start!r}; give a date such as 2020-07-10") from None
    if moment.time() != datetime.min.time():
        raise InputError(f"--start is {start!r}, but days begin at midnight; give only the date")
    return moment.date()


class Pointers:
    """What the folder has series for, and how its two simulations are set."""

    def __init__(self, folder: Path, path: Path, notes: list[str]) -> None:
        self.folder, self.name = folder, str(path)
        self.rows: dict[Key, dict[str, CsvRow]] = {}
        for record in CsvTable(path, "Simulation", notes).records():
            simulation = record.name("Simulation").upper()
            if simulation not in SIMULATIONS:
                raise record.fault("Simulation", f"is {simulation!r}; give DAY_AHEAD or REAL_TIME")
            category, parameter = record.name("Category"), record.name("Parameter")
            key = Key(
                _CATEGORIES.get(folded(category), category),
                record.name("Object"),
                _PARAMETERS.get(folded(parameter), parameter),
            )
            first = self.rows.setdefault(key, {}).setdefault(simulation, record)
            if first.name("Data File") != record.name("Data File"):
                cause = f"differs from line {first.line}, for the same series; remove one"
                raise record.fault("Data File", cause)
        table = optional_table(folder, "simulation_objects.csv", "Simulation_Parameters", notes)
        settings = table.by("Simulation_Parameters") if table else {}
        self._settings = {folded(name): record for name, record in settings.items()}
        for name in ("Period_Resolution", "Reserve_Products"):
            if folded(name) not in self._settings and (near := near_match(name, settings)):
                where = in_file(settings[near].table.sheet.name, settings[near].line)
                notes.append(unread_note(where, f"the row {near!r}", name))

    def stated_per_day(self, simulation: str) -> int | None:
        if not (record := self._settings.get("period_resolution")):
            return None
        text = record.name(simulation)
        seconds = int(text) if text.isdecimal() and len(text) < 9 else 0
        if not seconds or seconds % 60 or 60 * DAY_MINUTES % seconds:
            cause = f"is {text!r:.40}; give the seconds in a period, such as 3600 or 300"
            raise record.fault(simulation, cause)
        return 60 * DAY_MINUTES // seconds

    def scheduled(self, simulation: str) -> list[str] | None:
        """The reserve products of that simulation, if they are listed."""
        record = self._settings.get("reserve_products")
        return members(record.text(simulation)) if record else None


class Series:
    """The wanted series, over the days of the run."""

    def __init__(
        self,
        pointers: Pointers,
        wanted: Collection[Key],
        start: str | None,
        days: int | None,
        step_minutes: float | None,
    ) -> None:
        self.step = 60 if step_minutes is None else step_minutes
        if self.step not in [minutes for minutes in range(1, 61) if 60 % minutes == 0]:
            raise InputError(
                f"a step of {self.step:g} minutes does not divide an hour into whole minutes; "
                "give one such as 5, 15 or 60"
            )
        self.days = 1 if days is None else days
        if self.days < 1:
            raise InputError(f"--days is {days}; give 1 or more")
        self._per_day = DAY_MINUTES // int(self.step)
        self.periods = self.days * self._per_day
        self.notes: list[str] = []
        self._pointers, self._asked = pointers, None if start is None else _date(start)
        self._files: dict[Path, TimeSeriesFile] = {}
        self._found: dict[str, Path | None] = {}
        self._absent: dict[str, None] = {}
        self._sources = {key: self._open(key) for key in pointers.rows if key in wanted}
        if not self._files:
            raise in_file(pointers.name).error(
                "points to no series that is read, so the case has no dates; add a DAY_AHEAD "
                "series of an Area's MW Load"
            )
        self.start = self._first_day(say_range=days is None or start is None)
        self._note_stand_ins()
        if step_minutes is None and (finest := max(self._counts(REAL_TIME), default=24)) > 24:
            self.notes.append(
                f"Real-time series have periods of {DAY_MINUTES // finest} minutes, and are "
                f"averaged to hours. --step-minutes {DAY_MINUTES // finest} keeps them."
            )

    def _open(self, key: Key) -> dict[str, TimeSeriesFile]:
        found, rows = {}, self._pointers.rows[key]
        for simulation, record in rows.items():
            if (file := record.name("Data File")) not in self._found:
                self._found[file] = find(self._pointers.folder, file)
            if path := self._found[file]:
                if path not in self._files:
                    stated = self._pointers.stated_per_day(simulation)
                    held = self.days if self.periods <= MAX_PERIODS else 0
                    self._files[path] = TimeSeriesFile(path, stated, self._asked, held)
                found[simulation] = self._files[path]
            elif simulation == REAL_TIME and DAY_AHEAD in rows:
                self._absent[file.replace("\\", "/").rpartition("/")[2]] = None
            else:
                cause = f"is {file!r}, which does not exist; give a path from this file's folder"
                raise record.fault("Data File", cause)
        return found

    def _counts(self, simulation: str) -> list[int]:
        return [each[simulation].per_day for each in self._sources.values() if simulation in each]

    def _first_day(self, *, say_range: bool) -> date:
        latest = max(self._files.values(), key=lambda file: file.first)
        earliest = min(self._files.values(), key=lambda file: file.last)
        first, last, folder = latest.first, earliest.last, self._pointers.folder
        if first > last:
            raise in_file(folder).error(
                f"its series share no whole day: {earliest.name} ends on {last}, and {latest.name} "
                f"begins on {first}"
            )
        start, span = self._asked or first, f"from {first} to {last}"
        if not first <= start <= last:
            raise in_file(folder).error(f"has series {span}, so --start cannot be {start}")
        if self.days > (most := (last - start).days + 1):
            raise in_file(folder).error(
                f"has series {span}, so from {start} --days can be at most {most}"
            )
        if self.periods > MAX_PERIODS:
            raise InputError(
                f"{self.days} days are {self.periods} periods, above the limit of {MAX_PERIODS}; "
                "give fewer --days, or a longer step"
            )
        if say_range:
            length = "1 day is" if self.days == 1 else f"{self.days} days are"
            self.notes.append(
                f"{length} read from {start}. The series run {span}; --start and --days choose."
            )
        return start

    def _note_stand_ins(self) -> None:
        if self._absent:
            self.notes.append(
                f"The real-time files {listing(list(self._absent), 12)} are absent, so their "
                "day-ahead forecasts stand in for them."
            )
        for lacking, other in (SIMULATIONS, SIMULATIONS[::-1]):
            names = [
                key.name
                for key in self._sources
                if lacking not in self._pointers.rows[key] and key.category != "Reserve"
            ]
            if names:
                self.notes.append(
                    f"There is no {lacking} pointer for {listing(list(dict.fromkeys(names)))}, "
                    f"so the {other} series stands in."
                )

    @property
    def market(self) -> Mapping[str, Any]:
        ahead = DAY_MINUTES // max(self._counts(DAY_AHEAD), default=24)
        ahead = math.lcm(ahead, int(self.step))
        return {
            "periods": self.periods,
            "step_minutes": float(self.step),
            "start": f"{self.start}T00:00:00",
        } | ({"day_ahead_step_minutes": float(ahead)} if ahead != 60 else {})

    def get(self, key: Key, *other_names: str) -> Floats | None:
        """A row of forecasts and a row of actuals. The column may go by one of `other_names`."""
        if not (files := self._sources.get(key)):
            return None
        sides = []
        for simulation, file in sorted(files.items()):
            values = file.values((key.name, *other_names), self.start, self.days)
            if key.category != "Area" and values.min() < 0:
                at = int(values.argmin())
                day, period = divmod(at, file.per_day)
                raise in_file(file.name).error(
                    f"the {simulation} {key.parameter} of {key.name!r} is {values[at]:g} in period "
                    f"{period + 1} of {self.start + timedelta(day)}; give 0 or more"
                )
            sides.append(resampled(values, file.per_day, self._per_day))
        return np.array([sides[0], sides[-1]])
