"""Who gains and who loses in a study: each agent's figures in each run, beside the first run's."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from agent_client.devices.base import LABELS
from gridbid.report.wording import LEAST_AMOUNT, Row
from gridbid.results.tables import plain, records

TABLE = "comparison_agents"
ON_PATHS = ", on the simulated paths"
FIGURES = ("surplus", "emissions", "shed")
_CHANGES = tuple(f"{key}_change" for key in FIGURES)
COLUMNS = ("agent", "kind", *FIGURES, *_CHANGES)
_NO_AGENTS = {  # With the sign that each has in welfare, beside the agents' surpluses.
    "congestion_rent": ("congestion rent", 1),
    "redispatch_cost": ("to pay for redispatch", -1),
    "loss_surplus": ("loss surplus", 1),
    "allowances": ("revenue from emissions", 1),
    "emissions_cost": ("harm from priced emissions", -1),
    "reserve_payments": ("to pay for reserves", -1),
    "reserve_shortage_cost": ("cost of reserve shortages", -1),
    "uplift": ("uplift to pay", -1),
    "state_support": ("support for the state to pay", -1),
    "network_charges": ("in network charges", 1),
    "supplier_surplus": ("for suppliers", 1),
}


def on_paths(rows: Sequence[Row]) -> bool:
    """Whether some runs have an expected welfare, and others only that of their paths.

    All are then compared on the paths.
    """
    played = [row for row in rows if row["path_welfare"] is not None]
    return len({row["welfare"] == row["path_welfare"] for row in played}) > 1


def welfare(row: Row, *, played: bool) -> float:
    return float(row["path_welfare" if played and row["path_welfare"] is not None else "welfare"])


def _groups(row: dict[str, str]) -> Row:
    return {key: plain(row.get(key, "")) for key in ("kind", *LABELS)}


def of_run(shares: Sequence[tuple[Path, float]], table: str) -> dict[str, Row]:
    """By agent: a weighted sum of the settlements in these folders."""
    agents: dict[str, Row] = {}
    for folder, weight in shares:
        for row in records(folder, table):
            blank = _groups(row) | dict.fromkeys(FIGURES, 0.0)
            own = agents.setdefault(plain(row["agent"]), blank)
            for key in FIGURES:
                own[key] += weight * float(row.get(key) or 0)
    return agents


def beside(
    first: dict[str, Row], agents: dict[str, Row], labels: Sequence[str] = ()
) -> Iterator[list[Any]]:
    """Rows of `COLUMNS`, then `labels`. An agent that either run lacks has nothing there."""
    gone = {k: own | dict.fromkeys(FIGURES, 0.0) for k, own in first.items() if k not in agents}
    for name, own in (agents | gone).items():
        changes = (own[key] - first.get(name, {}).get(key, 0.0) for key in FIGURES)
        yield [name, own["kind"], *(own[key] for key in FIGURES), *changes, *map(own.get, labels)]


def _amount(cell: str) -> float:
    return 0.0 if abs(value := float(cell)) < LEAST_AMOUNT else value


def changes(folder: Path) -> tuple[int, list[Row]]:
    """From a study's table: the number of the first run that cleared, and all later runs' rows."""
    found = [
        {"run": int(row["run"]), "agent": plain(row["agent"])}
        | _groups(row)
        | {key: _amount(row[key]) for key in (*FIGURES, *_CHANGES)}
        for row in records(folder, TABLE)
    ]
    first: Any = found[0]["run"] if found else 0
    return first, [row for row in found if row["run"] != first]


def sides(rows: Iterable[Row]) -> Iterator[tuple[int, list[Row], list[Row]]]:
    """For each run: its number, and those who gain and who lose, most first.

    Changes that look like rounding are left out, unless together they would be missed in a sum.
    """
    for run, group in groupby(rows, itemgetter("run")):
        own = sorted(group, key=lambda row: -abs(row["surplus_change"]))
        noise = 1e-5 * max(abs(row["surplus"]) for row in own)
        large = [row for row in own if abs(row["surplus_change"]) > noise]
        small = sum(row["surplus_change"] for row in own[len(large) :])
        least = 1e-3 * noise if large and abs(small) > noise else noise
        own = [row for row in own if abs(row["surplus_change"]) > least]
        gainers = [row for row in own if row["surplus_change"] > 0]
        yield run, gainers, [row for row in own if row["surplus_change"] < 0]


def groupings(rows: Sequence[Row], *, many: bool) -> list[str]:
    """What to add agents up by: the labels that they have, or else their kinds if they are many."""
    return [key for key in reversed(LABELS) if any(row[key] for row in rows)] or ["kind"] * many


def by_group(rows: Iterable[Row], key: str) -> dict[str, float]:
    """Each group's change in surplus, the largest gain first. Unlabelled agents go by kind."""
    sums: dict[str, float] = {}
    for row in rows:
        group = row[key] or f"{row['kind']} (no {key})"
        sums[group] = sums.get(group, 0.0) + row["surplus_change"]
    return dict(sorted(sums.items(), key=lambda pair: -pair[1]))


def no_agents(
    rows: Sequence[Row], first: int, changes: Sequence[Row]
) -> Iterator[tuple[int, dict[str, float]]]:
    """Each later run's number, and the parts of its change in welfare that are no agent's."""
    base, played = rows[first - 1], on_paths(rows)
    noise = 1e-6 * abs(base["welfare"]) + 0.005
    for run, own in groupby(changes, itemgetter("run")):
        parts = _parts(base, rows[run - 1])
        if played:  # The rows' other figures are not all of the paths.
            rest = welfare(rows[run - 1], played=True) - welfare(base, played=True)
            parts = {"no agent's": rest - sum(row["surplus_change"] for row in own)}
        yield run, {name: change for name, change in parts.items() if abs(change) > noise}


def _parts(first: Row, run: Row) -> dict[str, float]:
    def amounts(row: Row) -> list[float]:
        row = {key: value or 0.0 for key, value in row.items()}
        row["allowances"] = row.get("total_emissions", 0.0) * row.get("emissions_price", 0.0)
        return [row.get(key, 0.0) for key in _NO_AGENTS]

    both = zip(_NO_AGENTS.values(), amounts(first), amounts(run), strict=True)
    return {
        f"{'more' if now > before else 'less'} {name}": sign * (now - before)
        for (name, sign), before, now in both
    }
