"""A chart as data. The page draws it in the browser, and `plots` in matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from protocol.arrays import Floats

COLOURS = (
    *("#2f6db3", "#e8912d", "#3f9b6b", "#c9514f", "#8a6bbf", "#4fb3c4"),
    *("#c7b33e", "#d67fb1", "#8b6a52", "#9aa3ad", "#1f4466", "#a6cf8c"),
)
INK = "#1d242b"
# Layers are stacked, on both sides of zero. An area is filled from zero, and a band from `low`.
Kind = Literal["step", "line", "layer", "area", "band", "bar"]


@dataclass(frozen=True)
class Trace:
    kind: Kind
    name: str
    colour: str
    values: Floats
    low: Floats | None = None
    width: float = 1.6
    extremes: bool = False  # A block of periods shows its extreme, and not its mean.


@dataclass
class Chart:
    x_label: str
    height: int = 260  # Pixels.
    in_time: bool = False  # Its x axis is the market's periods.
    columns: Sequence[str] | None = None  # Or it has these names.
    first: int = 0  # Or it counts from here.
    limits: tuple[float | None, float | None] = (None, None)
    clip: tuple[float, float] | None = None  # Values beyond are drawn here, but read as they are.
    log: bool = False
    whole: bool = False  # Its values are counts.
    heat: bool = False  # Each trace is a row, shaded by its value from 0 to 1.
    traces: list[Trace] = field(default_factory=list)
    title: str = ""
    caption: str = ""
    main: bool = False  # `Result.plot` draws it by default.

    def add(self, kind: Kind, values: Floats, name: str, colour: str, **more: Any) -> None:
        self.traces.append(Trace(kind, name, colour, values, **more))

    def steps(self, values: Floats, name: str, colour: str, width: float = 1.6) -> None:
        self.add("step", values, name, colour, width=width)

    def fan(self, quantiles: Floats, mean: Floats, over: str) -> None:
        """`quantiles` are the least, the two outer quartiles, and the greatest."""
        least, low, high, most = quantiles
        self.add("band", most, f"range over {over}", "#dbe7f5", low=least, extremes=True)
        self.add("band", high, "middle half", "#a5c3e6", low=low)
        self.steps(mean, "mean", COLOURS[0])

    def has_negative_layer(self) -> bool:
        """Whether any layer is below zero by more than rounding."""
        layers = np.array([trace.values for trace in self.traces if trace.kind == "layer"])
        return bool(layers.min(initial=0) < -1e-6 * np.abs(layers).max(initial=0))

    def titled(self, title: str, caption: str, *, main: bool = False) -> "Chart":
        self.title, self.caption, self.main = title, caption, main
        return self


def bars(x_label: str, names: Sequence[str], values: Floats, height: int = 260) -> Chart:
    chart = Chart(x_label, height, columns=names)
    chart.add("bar", values, "", COLOURS[0])
    return chart


def block_for(values: int, most: int) -> int:
    """How many periods to take together, so that no more than `most` values are left."""
    needed = -(-values // most)
    return next((size for size in (1, 2, 3, 4, 6, 12) if size >= needed), -(-needed // 24) * 24)


def in_blocks(rows: Floats, block: int, combine: Any = np.add) -> Floats:
    """Means over blocks of columns, or what another ufunc makes of them."""
    if block == 1:
        return rows
    starts = np.arange(0, rows.shape[-1], block)
    combined: Floats = combine.reduceat(rows, starts, axis=-1)
    return combined / np.diff(starts, append=rows.shape[-1]) if combine is np.add else combined
