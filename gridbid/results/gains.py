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


def sides(rows: Iterable[Row]) -> Iterator[tuple[int, list[Row], list[Row]]]:
    """For each run: its number, and those who gain and who lose beyond rounding, most first."""
    for run, group in groupby(rows, itemgetter("run")):
        own = sorted(group, key=lambda row: -abs(row["surplus_change"]))
        noise = 1e-5 * max(abs(row["surplus"]) for row in own)
        gainers = [row for row in own if row["surplus_change"] > noise]
        yield run, gainers, [row for row in own if row["surplus_change"] < -noise]


def no_agents(first: Row, run: Row) -> dict[str, float]:
    """From two rows of a comparison: changes in what agents pay to no other agent."""

    def paid(row: Row) -> dict[str, float]:
        return {
            "congestion rent": row.get("congestion_rent") or 0.0,
            "paid for emissions": (row.get("total_emissions") or 0.0)
            * (row.get("emissions_price") or 0.0),
            "paid out for reserves": row.get("reserve_payments") or 0.0,
            "uplift paid out": row.get("uplift") or 0.0,
        }

    before, noise = paid(first), 1e-6 * abs(first["welfare"]) + 0.005
    found = {name: amount - before[name] for name, amount in paid(run).items()}
    return {name: change for name, change in found.items() if abs(change) > noise}
