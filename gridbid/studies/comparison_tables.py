"""A study's runs side by side: comparison.csv, comparison_agents.csv and the summary."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from gridbid.report import gains, wording
from gridbid.report.wording import Row
from gridbid.results.paths import estimate
from gridbid.results.settlement_table import OF_PATHS, TABLE
from gridbid.results.summary import StudySummary, Summary
from gridbid.results.tables import Tables, records, safe
from gridbid.results.voltages import HIGH, LOW, OVERLOAD
from gridbid.scenario.document import BuiltScenario
from gridbid.studies.cases import Case
from protocol.errors import InputError

Parts = list[tuple[Summary, Path]]  # A case's results: one for each share of its paths.
TABLES = ("comparison", gains.TABLE)
BAD_INPUT = "bad_input"
_OF_PATHS = ("welfare", "price_mean", "price_variance")
FIGURES = (
    "status",
    "welfare",
    "path_welfare",
    "standard_error",
    *_OF_PATHS[1:],
    "rounds",
    "reason",
)


class Unwritten(Summary):
    """Stands in for the summary of a run that wrote none."""


def _weights(parts: Parts) -> list[float]:
    counts = [max(summary.paths.count, 1) if summary.paths else 1 for summary, _ in parts]
    return [count / sum(counts) for count in counts]


def _further_figures(summary: Summary, folder: Path) -> Row:
    """Those of whichever products, stages, grid and units a run has."""
    own: Row = {f"reserve_price_{each.name}": each.mean_price for each in summary.reserves}
    if emissions := summary.emissions:
        own |= {"total_emissions": emissions.total, "emissions_price": emissions.price}
        if emissions.cap is None and emissions.price:
            own["emissions_cost"] = own["total_emissions"] * emissions.price
    if summary.reserves:
        settled = list(records(folder, TABLE))
        own["reserve_payments"] = sum(float(row.get("reserve_payment", 0)) for row in settled)
        if any(reserve.shortage for reserve in summary.reserves):
            costs = sum(float(row["utility"]) for row in settled) - (summary.welfare or 0.0)
            own["reserve_shortage_cost"] = costs - own.get("emissions_cost", 0.0)
    if days := summary.two_settlement:
        own["day_ahead_price_mean"] = days.day_ahead_price_mean
    if backtest := summary.backtest:
        own |= {f"backtest_{key}": value for key, value in backtest.as_dict().items()}
    if support := summary.support:
        own |= {"support": support.paid, "state_support": support.paid - support.levied}
    if sites := summary.sites:
        own |= {"mean_bill": sites.mean_bill, "highest_bill": sites.highest_bill}
    if surplus := summary.surplus:
        own |= {"network_charges": surplus.network, "supplier_surplus": surplus.suppliers}
    if sites and summary.comfort:
        own["degree_hours"] = summary.comfort.degree_hours
    if voltage := summary.voltage:
        own |= {"lowest_voltage": voltage.lowest.value, "highest_voltage": voltage.highest.value}
    if summary.voltage or summary.violations:
        broken = {each.kind: each.periods for each in summary.violations}
        kinds = (OVERLOAD, LOW, HIGH) if summary.voltage else (OVERLOAD,)
        own |= {f"{kind}_periods": broken.get(kind, 0) for kind in kinds}
    if cut := summary.cut:
        own |= {"demand_cut": cut.demand, "supply_cut": cut.supply}
    own["congestion_rent"] = summary.congestion_rent
    if losses := summary.losses:
        own |= {"losses": losses.energy, "loss_surplus": losses.surplus}
    if moved := summary.redispatch:
        own |= {"redispatch_cost": moved.cost, "redispatch_energy": moved.energy}
    if (units := summary.commitment) and units.rules:
        own |= {"uplift": units.rules[units.pricing].uplift, "commitment_gap": units.gap}
    return {key: value for key, value in own.items() if value is not None}


def _length(built: BuiltScenario) -> int:
    """What turns a run's totals into those of the whole market, if they are long-run rates."""
    return built.market.periods if built.mode.stationary else 1


def figures(case: Case, parts: Parts) -> Row:
    row: Row = case.labels | dict.fromkeys(FIGURES)
    if isinstance(case.scenario, InputError):
        return row | {"status": BAD_INPUT, "reason": str(case.scenario)}
    summary = next((s for s, _ in parts if s.status != "cleared"), parts[0][0])
    row["status"] = summary.status
    if isinstance(summary, Unwritten):
        return row | {"reason": summary.reason}
    row["rounds"] = sum(s.rounds for s, _ in parts)
    if summary.status != "cleared":
        return row | {"reason": wording.outcome(summary)}
    row |= summary.model_dump(include={*_OF_PATHS})
    row["welfare"] *= _length(case.scenario)
    means: Row = {}
    for weight, part in zip(_weights(parts), parts, strict=True):
        means |= {k: means.get(k, 0.0) + weight * v for k, v in _further_figures(*part).items()}
    if summary.paths and (paths := [p for _, folder in parts for p in records(folder, "paths")]):
        welfare, mean, variance = (estimate([float(p[k]) for p in paths]) for k in _OF_PATHS)
        row |= {"path_welfare": welfare.mean, "standard_error": welfare.standard_error}
        row |= {"price_mean": mean.mean, "price_variance": variance.mean}
        if case.scenario.mode.rolling:
            row["welfare"] = welfare.mean
    return row | means


def _storable(value: Any) -> Any:
    """JSON has no infinity, date or class, which a swept value can be."""
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return str(value)
    return value


def _labels_of_agents(cases: Sequence[Case]) -> list[str]:
    built = (case.scenario for case in cases if isinstance(case.scenario, BuiltScenario))
    return sorted({key for each in built for agent in each.agents for key in agent.groups()})


def write(tables: Tables, cases: Sequence[Case], rows: list[Row], results: list[Parts]) -> None:
    def cells(values: Iterable[Any]) -> list[Any]:
        return [safe(value) if isinstance(value, str) else value for value in values]

    tables.add("comparison", cells(rows[0]), (cells(row.values()) for row in rows))
    groups = _labels_of_agents(cases)
    header, first = cells(["run", *cases[0].labels, *gains.COLUMNS, *groups]), None
    tables.add(gains.TABLE, header, [])
    played = gains.on_paths(rows)
    for number, (case, row, parts) in enumerate(zip(cases, rows, results, strict=True), 1):
        if row["status"] == "cleared" and isinstance(built := case.scenario, BuiltScenario):
            replayed = played and built.mode.replays
            length, table = (1, OF_PATHS) if replayed else (_length(built), TABLE)
            weights = zip(parts, _weights(parts), strict=True)
            agents = gains.of_run([(path, length * w) for (_, path), w in weights], table)
            first, labels = first or agents, case.labels.values()
            lines = (cells([number, *labels, *own]) for own in gains.beside(first, agents, groups))
            tables.add(gains.TABLE, header, lines)


def aligned(rows: Sequence[Row]) -> list[Row]:
    """Each with every column that any of them has."""
    columns = dict.fromkeys(key for row in rows for key in row)
    return [columns | row for row in rows]


def conclude(summary: StudySummary, rows: list[Row], notes: Iterable[str]) -> None:
    summary.status = next((row["status"] for row in rows if row["status"] != "cleared"), "cleared")
    summary.comparison = [{k: _storable(v) for k, v in row.items()} for row in rows]
    summary.notes = [*notes, *wording.comparison_notes(rows)]
