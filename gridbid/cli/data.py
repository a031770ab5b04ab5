"""Commands that read users' series files."""

import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from gridbid.cli import flags
from gridbid.cli.flags import option
from gridbid.cli.terminal import say
from protocol.errors import InputError

if TYPE_CHECKING:
    from gridbid.series.reading import Readings
    from gridbid.series.spec import Spec

ROWS_A_WRITE = 50_000


@dataclass
class SeriesFile:
    """A column of a file, and how to read it."""

    file: Annotated[
        str, Argument(metavar="FILE", help="A CSV, XLSX or EPW file, or example:NAME.csv.")
    ]
    column: str | None = option("NAME", "The header of the values, unless each hour has one.")
    where: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Keep only such rows.")] = (
        None
    )
    timezone: str | None = option("TZ", "The zone of timestamps that state none.")
    stamps: str | None = option("start|end", "Which end a stamp marks.")
    dates: str | None = option("ORDER", "day-first or month-first.")
    decimal: str | None = option("MARK", "The decimal mark: . or ,")
    encoding: str | None = option("NAME", "A code page, such as cp1250.")
    sheet: str | None = option("NAME", "The workbook's sheet.")
    time_column: str | None = option("NAME", "The column of times.")
    year: int | None = option("YYYY", "For dates with none, or a typical year.")
    missing: Annotated[
        list[str] | None, Option(metavar="MARK", help="A number or word for a gap; or none.")
    ] = None


def _mark(text: str) -> float | str:
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def _read(source: SeriesFile, **more: Any) -> "tuple[Readings, Spec]":
    from gridbid.files.validation import validated
    from gridbid.scenario.examples import locate
    from gridbid.series.reading import read
    from gridbid.series.spec import Spec

    fields = flags.given(**vars(source) | more)
    fields["where"] = dict(flags.pair(text, "--where") for text in fields.get("where", []))
    if "missing" in fields:
        fields["missing"] = [_mark(text) for text in fields["missing"] if text != "none"]
    spec = validated(Spec, fields, "option")
    return read(locate(spec.file), spec), spec


def series(source: SeriesFile) -> None:
    """Print a column of a file as CSV: each interval's start in UTC, and its value."""
    readings, file = _read(source)[0], source.file
    import numpy as np

    starts = None
    if readings.yearless:
        say(
            f"{file} gives no year, or several, so times are left empty; --year sets one.",
            error=True,
        )
    elif readings.starts is None:
        say(f"{file} has no dates, so times are left empty.", error=True)
    elif not readings.zoned:
        raise InputError(f"{file}: its stamps have no time zone; give --timezone")
    else:
        starts = readings.starts
    sys.stdout.write("time,value\n")
    for at in range(0, len(readings.values), ROWS_A_WRITE):
        block = slice(at, at + ROWS_A_WRITE)
        values = ["" if math.isnan(x) else repr(x) for x in readings.values[block].tolist()]
        times = [""] * len(values)
        if starts is not None:
            times = np.datetime_as_string(starts[block].astype("M8[s]"), timezone="UTC").tolist()
        sys.stdout.write("".join(map("{},{}\n".format, times, values)))


def fit(
    source: SeriesFile,
    states: Annotated[int, Option(min=2, max=64, metavar="N", help="How many states.")] = 3,
    step_minutes: Annotated[float, Option(min=1, max=1e6, help="The market's step.")] = 60,
    parts_of_day: Annotated[
        int, Option(min=1, max=96, metavar="N", help="Fit transitions for each of N equal parts.")
    ] = 1,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write here, not to the screen.")
    ] = None,
    name: Annotated[str, Option(help="The agent that gets the levels.")] = "wind",
    realized: Annotated[
        int | None, Option(min=1, metavar="N", help="Also write the first N periods' real states.")
    ] = None,
    scale: Annotated[float, Option(help="Multiplies every value.")] = 1.0,
    energy: Annotated[bool, Option("--energy", help="Values are energy per interval.")] = False,
    fill: str | None = option("HOW", "interpolate, previous or zero."),
    overwrite: flags.Overwrite = False,
) -> None:
    """Fit a Markov chain to a series, and write its [uncertainty] block and by_state levels."""
    readings, spec = _read(source, year=source.year or 2001, scale=scale, energy=energy, fill=fill)
    from gridbid.files.toml_writer import write_new
    from gridbid.series import fitting

    text = fitting.as_scenario(readings, spec, states, step_minutes, name, realized, parts_of_day)
    if out:
        write_new(out, text, overwrite=overwrite)
        say(f"Wrote {out}. Add a [market] and the other agents to run it.")
    else:
        sys.stdout.write(text)
