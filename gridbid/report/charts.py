"""Charts, in matplotlib. Legends are left to the page, where names can wrap and stay text."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from protocol.arrays import Floats

COLOURS = (
    *("#2f6db3", "#e8912d", "#3f9b6b", "#c9514f", "#8a6bbf", "#4fb3c4"),
    *("#c7b33e", "#d67fb1", "#8b6a52", "#9aa3ad", "#1f4466", "#a6cf8c"),
)
INK = "#1d242b"
MAX_POINTS = 500
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "gridbid",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a939c",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ec",
}


def thinned(rows: Floats, combine: Any = np.add) -> tuple[Floats, Floats]:
    """Edges, and values that hold between them. A long run is shown in blocks of periods."""
    count = rows.shape[-1]
    starts = np.arange(0, count, -(-count // MAX_POINTS))
    edges = np.append(starts, count)
    values = combine.reduceat(rows, starts, axis=-1) / (np.diff(edges) if combine is np.add else 1)
    return edges.astype(float), np.append(values, values[..., -1:], axis=-1)


class Chart:
    """Use it within `styled`."""

    def __init__(self, x_label: str, height: float = 2.7) -> None:
        self._figure = Figure((9, height))
        self.axes = self._figure.add_axes((0.07, 0.42 / height, 0.915, 1 - 0.54 / height))
        self.axes.set_xlabel(x_label)
        self.axes.xaxis.set_major_locator(
            MaxNLocator(12, integer=True, steps=[1, 2, 3, 6, 10], min_n_ticks=1)
        )
        self.axes.margins(x=0)
        self.legend: list[tuple[str, str]] = []  # A colour and its meaning.

    def steps(self, values: Floats, name: str, colour: str, width: float = 1.6) -> None:
        edges, held = thinned(values)
        self.axes.step(edges, held, where="post", color=colour, lw=width)
        self.legend.append((colour, name))

    def band(
        self, low: Floats, high: Floats, name: str, colour: str, *, extremes: bool = False
    ) -> None:
        edges, lower = thinned(low, np.minimum if extremes else np.add)
        upper = thinned(high, np.maximum if extremes else np.add)[1]
        self.axes.fill_between(edges, lower, upper, step="post", color=colour, lw=0)
        self.legend.append((colour, name))

    def fan(self, quantiles: Floats, mean: Floats, over: str) -> None:
        """`quantiles` are the least, the two outer quartiles, and the greatest."""
        self.band(quantiles[0], quantiles[3], f"range over {over}", "#dbe7f5", extremes=True)
        self.band(quantiles[1], quantiles[2], "middle half", "#a5c3e6")
        self.steps(mean, "mean", COLOURS[0])

    def name_columns(self, names: Sequence[str]) -> None:
        room = max(4, 130 // len(names))
        short = [name if len(name) <= room else f"{name[: room - 1]}…" for name in names]
        self.axes.set_xticks(np.arange(len(names)) + 0.5, short)

    def name_rows(self, names: Sequence[str]) -> None:
        short = [name if len(name) <= 20 else f"{name[:19]}…" for name in names]
        self.axes.set_yticks(np.arange(len(names)) + 0.5, short)
        box, left = self.axes.get_position(), max(0.07, 0.02 + 0.009 * max(map(len, short)))
        self.axes.set_position((left, box.y0, box.x1 - left, box.height))

    def bars(self, values: Floats, names: Sequence[str] = (), errors: Floats | None = None) -> None:
        if len(values) > 60:
            self.band(np.minimum(values, 0), np.maximum(values, 0), "", COLOURS[0], extremes=True)
            self.legend.pop()
            return
        self.axes.bar(
            np.arange(len(values)) + 0.5 * bool(names), values, 0.7, yerr=errors, color=COLOURS[0]
        )
        self.axes.margins(x=0.03)
        if names:
            self.name_columns(names)

    def svg(self) -> str:
        low, high = self.axes.get_ylim()
        if self.axes.get_yscale() == "linear":
            if high - low < 1e-3 * abs(high):  # Or rounding would be drawn as if it were a signal.
                self.axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
            if max(abs(low), abs(high)) >= 1e5:
                self.axes.yaxis.set_major_formatter(EngFormatter(sep=""))
        return svg(self._figure)


def styled() -> Any:
    return matplotlib.rc_context(STYLE)


def warm_up() -> None:
    """Load the font and the drawing code, as the first chart otherwise would."""
    chart = Chart("")
    chart.axes.plot([0, 1])
    chart.svg()


def svg(figure: Figure) -> str:
    text = io.StringIO()
    with warnings.catch_warnings(action="ignore"):  # The browser has glyphs that matplotlib lacks.
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        FigureCanvasSVG(figure).print_svg(text, metadata=blank)  # type: ignore[no-untyped-call]
    drawing = text.getvalue()[text.getvalue().index("<svg") :]
    drawing = re.sub(r' xmlns(:\w+)?="[^"]*"|<style.*?</style>', "", drawing, flags=re.DOTALL)
    drawing = re.sub(r"font-family: [^;\"]*;? ?", "", drawing)
    return re.sub(r'(?<= d=")[^"]*', lambda path: re.sub(r"(\.\d)\d+|\n", r"\1", path[0]), drawing)
