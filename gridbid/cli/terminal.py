"""What commands print. Users' text is never read as markup or as an escape sequence."""

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridbid.live import LivePage
    from gridbid.results.summary import Summary
    from iso_server.session import Progress

LOG_SECONDS = 2.0
EXIT_CODES = {"cleared": 0, "bad_input": 2, "not_cleared": 3, "infeasible": 3, "interrupted": 4}
CTRL_C_EXIT = 130
_ESCAPES = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if code != 10}


def say(text: str, style: str = "", *, error: bool = False) -> None:
    stream, text = sys.stderr if error else sys.stdout, text.translate(_ESCAPES)
    if style and stream.isatty():
        from rich.console import Console
        from rich.text import Text

        Console(stderr=error, soft_wrap=True).print(Text(text, style))
    else:
        print(text, file=stream, flush=True)


def complain(text: str) -> None:
    say(f"error: {text}", "red", error=True)


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "yellow" * (record.levelno >= logging.WARNING), error=True)


def show_log() -> None:
    log = logging.getLogger("gridbid")
    log.addHandler(_Log())
    log.setLevel(logging.INFO)


class Display(AbstractContextManager["Display"]):
    """Progress: one live line on a terminal, and a plain line now and then in a log."""

    def __init__(self) -> None:
        self._live: Any = None
        self._shown = -LOG_SECONDS

    def __exit__(self, *_: object) -> None:
        self._stop()

    def _stop(self) -> None:
        if self._live:
            self._live.stop()
            self._live = None

    def note(self, text: str) -> None:
        self._stop()
        say(text)

    def warn(self, text: str) -> None:
        self._stop()
        say(text, "yellow", error=True)

    def progress(self, progress: "Progress") -> None:
        on_terminal = sys.stdout.isatty()
        if time.monotonic() - self._shown < (0.09 if on_terminal else LOG_SECONDS):
            return
        self._shown = time.monotonic()
        line = f"round {progress.round}: imbalance {progress.imbalance:.1e}, gap {progress.gap:.1e}"
        if standing := progress.standing:
            known = {"best cost": standing.cost, "bound": standing.bound}
            parts = [
                f"{name} {value:,.8g}" for name, value in known.items() if math.isfinite(value)
            ]
            parts += [f"gap {standing.gap:.3%}"] * math.isfinite(standing.gap)
            line = f"block round {progress.round}: {', '.join(parts) or 'finding prices'}"
        if progress.steps > 1:
            line = f"auction {progress.step + 1} of {progress.steps}, {line}"
        elif not progress.steps:  # The market has no end.
            line = f"period {progress.step}, {line}"
        if not on_terminal:
            say(line)
            return
        if not self._live:
            from rich.status import Status

            self._live = Status(line)
            self._live.start()
        self._live.update(line)


def show_table(rows: list[dict[str, Any]], labels: int = 0) -> None:
    """With `labels`, a wide table comes in parts, each of which repeats so many first columns."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from gridbid.report.wording import cell

    console = Console(width=None if sys.stdout.isatty() else 200)
    keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    width = {key: 2 + max(len(key), *(len(cell(row[key])) for row in rows)) for key in keys}
    parts = [keys[: labels + 1]]
    for key in keys[labels + 1 :]:
        if labels and sum(width[each] for each in (*parts[-1], key)) > console.width:
            parts.append(keys[:labels])
        parts[-1].append(key)
    for part in parts:
        table = Table(box=None)
        for key in part:
            words = any(isinstance(row[key], str) for row in rows)
            table.add_column(
                Text(key.translate(_ESCAPES)), justify="left" if words else "right", overflow="fold"
            )
        for row in rows:
            table.add_row(*(Text(cell(row[key]).translate(_ESCAPES)) for key in part))
        console.print(table)


def conclude(summary: "Summary", folder: Path) -> int:
    """Print a summary, and return the exit code that it earns."""
    from gridbid.report import wording
    from gridbid.report.advice import Alert, advice
    from gridbid.report.figures import figures

    code = EXIT_CODES[summary.status]
    say(wording.outcome(summary), "bold red" if code else "bold green", error=bool(code))
    rows = [*figures(summary)]
    width = max(len(name) for name, _ in rows)
    for name, value in rows:
        say(f"  {name:<{width}}  {value}")
    for line in advice(summary):
        say(line, "bold red" * isinstance(line, Alert), error=bool(code))
    report = folder / "report.html"
    say(f"Results are in {folder}" + (f"; open {report}" if report.exists() else ""))
    if summary.stopped_by_user:
        return CTRL_C_EXIT
    return 3 if summary.disagrees else code


@contextmanager
def live_page(wanted: bool, address: str | None, title: str) -> Iterator["LivePage | None"]:
    if not wanted and address is None:
        yield None
        return
    from gridbid.live import LivePage

    with LivePage(address or "127.0.0.1", title) as page:
        say(f"Watch it at {page.url}")
        yield page
