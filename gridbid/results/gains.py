"""Who gains and who loses in a study: each agent's figures in each run, beside the first run's."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from gridbid.results.tables import plain, records

Row = dict[str, Any]
TABLE = "comparison_agents"
FIGURES = ("surplus", "emissions", "shed")
_CHANGES = tuple(f"{key}_change" for key in FIGURES)
COLUMNS = ("agent", "kind", *FIGURES, *_CHANGES)


def of_run(shares: Sequence[tuple[Path, float]]) -> dict[str, Row]:
    """By agent: a weighted sum of the settlements in these folders."""
    agents: dict[str, Row] = {}
    for folder, weight in shares:
        for row in records(folder, "settlement"):
            blank = {"kind": plain(row["kind"])} | dict.fromkeys(FIGURES, 0.0)
            own = agents.setdefault(plain(row["agent"]), blank)
            for key in FIGURES:
                own[key] += weight * float(row.get(key) or 0)
    return agents


def beside(first: dict[str, Row], agents: dict[str, Row]) -> Iterator[list[Any]]:
    """Rows of `COLUMNS`. An agent that the first run lacks had nothing there."""
    for name, own in agents.items():
        changes = (own[key] - first.get(name, {}).get(key, 0.0) for key in FIGURES)
        yield [name, own["kind"], *(own[key] for key in FIGURES), *changes]


def changes(folder: Path) -> tuple[int, list[Row]]:
    """From a study's table: the number of the first run that cleared, and all later runs' rows."""
    found = [
        {"run": int(row["run"]), "agent": plain(row["agent"]), "kind": plain(row["kind"])}
        | {key: float(row[key]) for key in (*FIGURES, *_CHANGES)}
        for row in records(folder, TABLE)
    ]
    first: Any = found[0]["run"] if found else 0
    return first, [row for row in found if row["run"] != first]


def largest(rows: Iterable[Row], count: int) -> Iterator[tuple[int, list[Row], list[Row]]]:
    """For each run: its number, and those who gain most and who lose most, beyond rounding."""
    for run, group in groupby(rows, itemgetter("run")):
        own = sorted(group, key=itemgetter("surplus_change"))
        noise = 1e-5 * max(abs(row["surplus"]) for row in own)
        gainers = [row for row in own[: -count - 1 : -1] if row["surplus_change"] > noise]
        yield run, gainers, [row for row in own[:count] if row["surplus_change"] < -noise]
