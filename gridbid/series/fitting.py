"""Fits a Markov chain to a series."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.cluster.vq import ClusterError, kmeans2, vq

from gridbid.files.toml_writer import as_toml
from gridbid.series.aligning import averaged, in_order
from gridbid.series.reading import Readings
from gridbid.series.spec import Spec
from protocol import clock
from protocol.arrays import Floats, Ints
from protocol.errors import InputError, in_file

MAX_PASSES = 200
_NAMES = {2: ["low", "high"], 3: ["low", "middle", "high"]}


@dataclass(frozen=True)
class Fit:
    states: list[str]
    levels: Floats  # The mean of the values in each state.
    transition: Floats
    path: Ints  # Each value's state.
    explained: float  # The share of the variance that the levels keep.

    def by_part(self, part: Ints, parts: int) -> Floats:
        """A matrix for each part of the day, given that in which each value lies.

        A state that never leaves in some part takes its row for the whole day.
        """
        counts = np.zeros((parts, *self.transition.shape))
        np.add.at(counts, (part[:-1], self.path[:-1], self.path[1:]), 1)
        counts += ~counts.any(axis=2, keepdims=True) * self.transition
        shares: Floats = counts / counts.sum(axis=2, keepdims=True)
        return shares


def fit(values: Floats, count: int) -> Fit:
    """Levels by k-means from evenly spread starts, and transitions by counting."""
    distinct = np.unique(values)
    if len(distinct) < count:
        raise InputError(
            f"the series has only {len(distinct)} different values; ask for fewer states"
        )
    levels = distinct[((np.arange(count) + 0.5) * len(distinct) / count).astype(int)]
    try:
        path = kmeans2(values, levels, MAX_PASSES, minit="matrix", missing="raise")[1]
    except ClusterError:  # A state fell empty. Each of the starts is a value, so none is empty.
        path = vq(values, levels)[0]
    path = path.astype(np.int64)
    levels = np.bincount(path, values) / np.bincount(path)
    counts = np.zeros((count, count))
    np.add.at(counts, (path[:-1], path[1:]), 1)
    if not counts[path[-1]].any():  # Seen only in the last period, so let it lead to the first.
        counts[path[-1], path[0]] = 1
    return Fit(
        _NAMES.get(count) or [f"level-{number + 1}" for number in range(count)],
        levels,
        counts / counts.sum(axis=1, keepdims=True),
        path,
        1 - float(np.var(values - levels[path]) / np.var(values)),
    )


def _clock(readings: Readings, spec: Spec, minutes: float, parts: int) -> tuple[str, str | None]:
    """When the first period begins, and the zone whose clock tells the time of day."""
    if readings.starts is None:
        raise in_file(readings.name).error("has no times, so no time of day; drop --parts-of-day")
    if readings.zoned and not spec.timezone:
        raise in_file(readings.name).error("--parts-of-day needs the local clock; give --timezone")
    if parts * minutes > clock.DAY_MINUTES:
        raise InputError(
            f"{parts} parts of a day are shorter than the step of {minutes:g} minutes; "
            "lower --parts-of-day"
        )
    first = datetime.fromtimestamp(0, UTC) + timedelta(seconds=float(readings.starts[0]))
    if readings.zoned:
        return first.astimezone(clock.zone(spec.timezone or "UTC")).isoformat(), spec.timezone
    return first.replace(tzinfo=None).isoformat(), None


def as_scenario(
    readings: Readings,
    spec: Spec,
    count: int,
    minutes: float,
    name: str,
    realized: int | None,
    parts_of_day: int = 1,
) -> str:
    """The fitted chain and its levels, as tables to add to a scenario."""
    if readings.starts is None or readings.ends is None:
        values = in_order(readings, spec, minutes / 60)
    else:
        edges = np.arange(readings.starts[0], readings.ends[-1] + 1e-3, 60 * minutes)
        values = averaged(readings, spec, edges, spec.timezone) if len(edges) > 1 else np.zeros(0)
    chain = fit(values, count)
    moves, same = {"transition": chain.transition.round(9).tolist()}, "step_minutes"
    if parts_of_day > 1:
        start, zone = _clock(readings, spec, minutes, parts_of_day)
        elapsed = np.arange(len(values), dtype=float) * minutes
        part = clock.parts_of_day(start, zone, elapsed, parts_of_day)
        moves = {"time_of_day_transitions": chain.by_part(part, parts_of_day).round(9).tolist()}
        same += f", and start = {start}" + (f' with timezone = "{zone}"' if zone else "")
    uncertainty = {"states": chain.states, **moves, "initial": chain.states[chain.path[0]]}
    if realized:
        if realized > len(values):
            raise in_file(readings.name).error(f"has only {len(values)} periods; lower --realized")
        uncertainty["realized"] = [chain.states[state] for state in chain.path[:realized]]
    levels = {s: float(f"{level:.7g}") for s, level in zip(chain.states, chain.levels, strict=True)}
    agent = {"name": name, "kind": "renewable", "available": {"by_state": levels}}
    comment = (
        f"Fitted to {len(values):,} periods of {minutes:g} minutes of {spec.column or spec.file}; "
        f"use the same {same}. The levels keep {chain.explained:.0%} of its variance."
    )
    return as_toml({"uncertainty": uncertainty, "agents": [agent]}, [comment], versioned=False)
