"""The paper's five figures, from measurements, and as SVG that a page can hold."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from gridbid.paper.measuring import BY_A, BY_NOISE, GROWTHS, NOISES, Measured
from gridbid.report.charts import COLOURS

NAMES = ("price-convergence", "demand-response", "demand-response-mpc", "price-variance", "utility")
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
_METHODS = {
    "adaptive": "adaptive (gridbid's default)",
    "subgradient": "subgradient (the paper's rule)",
}


def _panels(count: int) -> tuple[Figure, Any]:
    figure = Figure((9, 3), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def _by_round(panels: dict[str, list[Any]], line: str, label: str) -> Figure:
    """A panel for each title, in which each of its traces is a numbered `line`."""
    figure, all_axes = _panels(len(panels))
    for axes, (title, traces) in zip(all_axes, panels.items(), strict=True):
        for number, (values, colour) in enumerate(zip(traces, COLOURS, strict=False)):
            axes.plot(np.arange(len(values)) + 1, values, color=colour, label=f"{line} {number}")
        axes.locator_params("x", integer=True)
        axes.set(title=title, xlabel="iteration", ylabel=label)
    all_axes[0].legend()
    return figure


def _against(measured: Measured, name: str, label: str) -> Figure:
    figure, panels = _panels(2)
    sweeps = ("a, with no noise", GROWTHS, BY_A), ("noise, with a = 1", NOISES, BY_NOISE)
    for axes, (across, places, cases) in zip(panels, sweeps, strict=True):
        paired = {x: measured.paired(*case, name) for x, case in zip(places, cases, strict=True)}
        xs = [x for x, pairs in paired.items() if len(pairs)]
        for column, scheme in enumerate(("iterative", "greedy")):
            draws, colour = [paired[x][:, column] for x in xs], COLOURS[column]
            axes.plot(xs, [d.mean() for d in draws], "o-", ms=4, color=colour, label=scheme)
            low, high = [d.min() for d in draws], [d.max() for d in draws]
            axes.fill_between(xs, low, high, color=colour, alpha=0.15, lw=0)
        axes.set(xlabel=across, ylabel=label)
    panels[0].legend()
    return figure


def figures(measured: Measured) -> Iterator[tuple[str, str, str, Figure]]:
    """Each with its file's name, its title and its caption."""
    spread = "Means and ranges over the draws on which both schemes cleared."
    traces, norm = measured.traces, "norm of the consumers' bids"
    prices = {title: [*traces[method][0][0].T[:4]] for method, title in _METHODS.items()}
    bids = {title: [one[:, -1] for (one,) in traces[method]] for method, title in _METHODS.items()}
    windows = {"": [trace[:, -1] for trace in traces["mpc"][0][1:5]]}
    made = (
        (
            "Convergence of prices",
            "The first four, on the first draw.",
            _by_round(prices, "period", "price"),
        ),
        ("Demand response, deterministic", "By iteration.", _by_round(bids, "draw", norm)),
        ("Demand response, MPC", "The first four windows.", _by_round(windows, "window", norm)),
        ("Variance of prices", spread, _against(measured, "price_variance", "price variance")),
        ("Total utility", spread, _against(measured, "welfare", "total utility")),
    )
    for name, described in zip(NAMES, made, strict=True):
        yield name, *described


def svg(figure: Figure) -> str:
    text = io.StringIO()
    with warnings.catch_warnings(action="ignore"):  # The browser has glyphs that matplotlib lacks.
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        FigureCanvasSVG(figure).print_svg(text, metadata=blank)  # type: ignore[no-untyped-call]
    drawing = text.getvalue()[text.getvalue().index("<svg") :]
    drawing = re.sub(r' xmlns(:\w+)?="[^"]*"|<style.*?</style>', "", drawing, flags=re.DOTALL)
    drawing = re.sub(r"font-family: [^;\"]*;? ?", "", drawing)
    return re.sub(r'(?<= d=")[^"]*', lambda path: re.sub(r"(\.\d)\d+|\n", r"\1", path[0]), drawing)
