"""What the report says, in order, and its tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.report import commitment, html, market, products, two_settlement
from gridbid.report.charts import Chart, styled
from gridbid.report.data import panel
from gridbid.report.market import Summary, unit
from gridbid.results import wording
from gridbid.results.notes import beside_advice
from gridbid.results.tables import plain, records
from protocol.arrays import Floats

SETTLED = {
    "energy": "energy",
    "payment": "money",
    "day_ahead_payment": "money",
    "real_time_payment": "money",
    "reserve_payment": "money",
    "emissions": "",
    "emissions_payment": "money",
    "uplift": "money",
    "utility": "money",
    "surplus": "money",
}


def _settlement(folder: Path, summary: Summary) -> Iterator[str]:
    found = list(records(folder, "settlement"))
    if not any(float(row["energy"]) or float(row.get("reserve_payment", 0)) for row in found):
        return
    words = [key for key in ("agent", "kind", "bus") if key in found[0]]
    figures = [key for key in SETTLED if key in found[0]]
    values = np.array([[row[key] or "nan" for key in figures] for row in found], float)
    # Digits that the tolerance leaves open would only hide the ones that matter.
    largest = np.maximum(np.nan_to_num(np.abs(values)).max(axis=0), 1e-9)
    digits = np.maximum(4 - np.floor(np.log10(largest)), 2).astype(int).tolist()
    rows = [
        [plain(found[row][key]) for key in words]
        + [
            None if np.isnan(x) else wording.Fixed(x, d)
            for x, d in zip(values[row].tolist(), digits, strict=True)
        ]
        for row in np.argsort(-np.abs(values[:, 1]), kind="stable")[: html.MAX_ROWS]
    ]
    header = words + [key.replace("_", " ") + unit(summary, SETTLED[key]) for key in figures]
    caption = "Largest payment first. Energy and payment are positive for a seller."
    if "day_ahead_payment" in figures:
        caption += " Payment is the sum of the next two columns."
    if "surplus" in figures:
        caption += (
            " Surplus is all payments plus utility; serving a plain load counts as no utility."
        )
    yield html.heading("Settlement", caption) + html.ranked(header, rows, "agents")


def _congestion(folder: Path, summary: Summary) -> Iterator[str]:
    if "congestion_rent" not in summary:  # Any flows.csv here is the user's own.
        return
    if not (full := panel(folder, "flows", "congested", "branch", "from_bus", "to_bus", "limit")):
        return
    rent = panel(folder, "flows", "rent", "branch")
    assert rent
    clock, periods = summary["market"], slice(full.periods)
    weights = np.array(clock.get("weights", [1.0] * full.periods))[periods]
    minutes = weights * np.array(clock.get("period_minutes", [1.0] * full.periods))[periods]
    share, earned = (
        full.mean(full.values) @ minutes / minutes.sum(),
        rent.mean(rent.values) @ weights,
    )
    rows = [
        [
            *full.labels[row][:3],
            float(full.labels[row][3] or "inf"),
            wording.Fixed(100 * share[row], 0),
            wording.Fixed(earned[row], 2),
        ]
        for row in np.argsort(-earned)
        if share[row] > 0
    ]
    yield html.heading(
        "Congestion",
        f"{len(rows):,} of {len(share):,} branches reach a limit. In a loop, "
        "the others earn part of the rent too.",
    )
    if rows:
        header = ["branch", "from", "to", f"limit{unit(summary, 'power')}", "% of time"]
        yield html.ranked([*header, f"rent{unit(summary, 'money')}"], rows, "branches")


def _run(folder: Path, summary: Summary) -> Iterator[str]:
    yield html.table([], wording.figures(summary))
    if (summary["welfare"] or 0) < 0:
        yield html.paragraph(
            "Welfare is utility less cost. Serving a plain load adds no utility, "
            "so it is often negative.",
            muted=True,
        )
    yield from map(html.paragraph, wording.advice(summary))
    yield from (html.paragraph(note, muted=True) for note in beside_advice(summary))
    if "auctions" in summary:
        energy = (market.imbalance, two_settlement.sections, market.prices, market.dispatch)
        others = (
            products.shortfalls,
            products.reserve_prices,
            products.holdings,
            products.emissions,
        )
        units = (commitment.who_is_on, commitment.pricing_rules)
        last = (_congestion, _settlement, commitment.search, market.convergence)
        for section in (*energy, market.states, *units, *others, *last):
            yield from section(folder, summary)


def _product_bars(rows: list[dict[str, Any]], keys: list[str]) -> list[tuple[str, str, Floats]]:
    titles = {
        "total_emissions": ("Emissions", "Over the run."),
        "emissions_price": ("Price of emissions", "Under a cap, that of an allowance."),
    }
    for key in [key for key in keys if key.startswith("reserve_price_")][: market.MAX_QUANTITIES]:
        titles[key] = (f"Reserve price: {key.removeprefix('reserve_price_')}", "Its mean.")
    return [
        (*title, np.array([row[key] or 0.0 for row in rows]))
        for key, title in titles.items()
        if key in keys
    ]


def _comparison(rows: list[dict[str, Any]], notes: list[str]) -> Iterator[str]:
    keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    yield html.table(keys, [[row[key] for key in keys] for row in rows])
    for note in dict.fromkeys([*wording.comparison_notes(rows), *notes]):
        yield html.paragraph(note, muted=True)
    cleared = [row for row in rows if row["status"] == "cleared"]
    if not cleared:
        return
    labels = keys[: keys.index("status")]
    names = [", ".join(str(row[key]) for key in labels) for row in cleared]
    welfare = np.array(
        [row["welfare"] if row["path_welfare"] is None else row["path_welfare"] for row in cleared]
    )
    for title, caption, values in (
        ("Welfare lost", "Against the best run, on the same paths.", welfare.max() - welfare),
        *_product_bars(cleared, keys[len(labels) :]),
        ("Price variance", "Over time.", np.array([row["price_variance"] for row in cleared])),
        ("Rounds", "Over all auctions.", np.array([row["rounds"] for row in cleared])),
    ):
        chart = Chart(", ".join(labels)[:120], 2.2)
        chart.bars(values, names)
        yield html.figure(title, caption, chart.svg())


def _headline(rows: list[dict[str, Any]]) -> str:
    failed = sum(row["status"] != "cleared" for row in rows)
    ending = f"{failed} did NOT clear" if failed else "all cleared"
    return f"Of {wording.counted(len(rows), 'run')}, {ending}."


def page(folder: Path, summary: Summary) -> str:
    title = " · ".join(filter(None, ["gridbid", Path(summary.get("input", "")).name]))
    failed = summary["status"] != "cleared" or summary.get("central", {}).get("agrees") is False
    with styled():
        if rows := summary.get("comparison"):
            parts = _comparison(rows, summary.get("notes", []))
            return html.document(title, _headline(rows), parts, failed=failed)
        if "agent" in summary:
            shown = [key for key in summary if key not in ("format_version", "notes")]
            ledger = [html.table([], [[key, wording.cell(summary[key])] for key in shown])]
            ledger += [html.paragraph(note, muted=True) for note in summary.get("notes", [])]
            return html.document(title, f"The ledger of {summary['agent']}", ledger, failed=failed)
        return html.document(title, wording.outcome(summary), _run(folder, summary), failed=failed)
