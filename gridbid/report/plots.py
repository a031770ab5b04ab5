"""The report's charts in matplotlib, for notebooks and papers."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridbid.report import sections
from gridbid.report.charts import Chart
from gridbid.report.data import ResultTables
from gridbid.results.summary import AnySummary
from protocol.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED = 40
AXIS_LETTERS = 70  # About so many fit side by side.


def _name(set_ticks: Any, names: Sequence[str], **style: Any) -> None:
    if len(names) <= MOST_NAMED:
        set_ticks(range(len(names)), names, parse_math=False, **style)


def _draw(axes: Any, chart: Chart) -> None:
    count = len(chart.traces[0].values)
    edges = chart.first + np.arange(count + 1) - 0.5 * (chart.columns is not None)
    axes.set_title(chart.title, loc="left", parse_math=False, pad=24)
    caption = textwrap.fill(chart.caption, 125, max_lines=2)
    axes.text(0, 1.02, caption, transform=axes.transAxes, size=7, parse_math=False, va="bottom")
    axes.set_xlabel(chart.x_label, parse_math=False)
    if chart.heat:
        extent = 0, count, len(chart.traces) - 0.5, -0.5
        rows = [trace.values for trace in chart.traces]
        axes.imshow(
            rows, "Blues", vmin=0, vmax=1, aspect="auto", interpolation="none", extent=extent
        )
        _name(axes.set_yticks, [trace.name for trace in chart.traces])
        axes.tick_params("y", labelsize=min(9, 130 / min(len(rows), MOST_NAMED)))
        return
    above, below, drawn = np.zeros(count), np.zeros(count), []
    for place, trace in enumerate(chart.traces):
        values, colour = trace.values.clip(*chart.clip or (-np.inf, np.inf)), trace.colour
        if trace.kind == "line":
            drawn += axes.plot(chart.first + np.arange(count), values, color=colour)
        elif trace.kind == "step":
            drawn.append(axes.stairs(values, edges, baseline=None, color=colour, lw=trace.width))
        elif trace.kind == "bar" and count <= MOST_NAMED:
            width = 0.7 / len(chart.traces)
            left = np.arange(count) - 0.35 + place * width
            drawn.append(axes.bar(left, values, width, align="edge", color=colour))
        else:
            low = 0 * values if trace.low is None else trace.low
            if trace.kind == "layer":
                low = np.where(values < 0, below, above)
                above, below = above + values.clip(min=0), below + values.clip(max=0)
                values = low + values
            drawn.append(axes.stairs(values, edges, baseline=low, fill=True, color=colour))
    axes.margins(x=0.02 * (chart.columns is not None))
    axes.set_yscale("log" if chart.log else "linear")
    axes.set_ylim(*chart.limits)
    if chart.columns:
        crowded = max(map(len, chart.columns)) * len(chart.columns) > AXIS_LETTERS
        _name(axes.set_xticks, chart.columns, **{"rotation": 30, "ha": "right"} if crowded else {})
    if chart.traces[0].name:
        legend = axes.legend(drawn, ["x"] * len(drawn), loc="upper left", bbox_to_anchor=(1, 1))
        for text, trace in zip(legend.get_texts(), chart.traces, strict=True):
            text.set(text=trace.name, parse_math=False, fontsize="small")


def plot(folder: Path, summary: AnySummary, wanted: Sequence[str]) -> "Figure":
    """A pyplot figure of the charts whose titles have any of these words."""
    parts = sections.contents(ResultTables(folder), summary)[1]
    charts = [part for part in parts if isinstance(part, Chart) and part.traces]
    if not charts:
        raise InputError("these results have nothing to plot")
    chosen = [] if wanted else [c for c in charts if c.main] or charts[:1]
    for words in wanted:
        starting = [c for c in charts if c.title.lower().startswith(words.lower())]
        if not (found := starting or [c for c in charts if words.lower() in c.title.lower()]):
            titles = listing([chart.title.partition(" (")[0] for chart in charts], 30)
            raise InputError(f"no chart is called {words!r}; choose from {titles}")
        chosen += found
    from matplotlib import pyplot

    size = 9, 3 * len(chosen)
    figure, panels = pyplot.subplots(len(chosen), figsize=size, layout="constrained", squeeze=False)
    for axes, chart in zip(panels[:, 0], chosen, strict=True):
        _draw(axes, chart)
    if "inline" in pyplot.get_backend():  # Or a notebook would show it twice.
        pyplot.close(figure)
    return figure
