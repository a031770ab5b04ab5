"""sites.csv, which has each site's energy, peak, itemised bill and comfort."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean

import numpy as np

from agent_client.devices.converter import terminals
from agent_client.devices.site import Site
from agent_client.ledger import SITE_FIGURES, SiteNames
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import SiteBillTotals
from gridbid.results.tables import Tables, plain, records, safe
from gridbid.scenario.document import BuiltScenario
from gridbid.settlement.awards import SiteFigures
from protocol.arrays import Floats

TABLE = "sites"
ITEMS = ("energy_cost", "import_charge", "export_charge", "peak_charge")
COMFORT = ("hours_outside", "degree_hours", "lowest_temperature", "highest_temperature")
_HIGHEST = np.isin(SITE_FIGURES, ("peak", "highest_temperature", "has_rooms"))
_LOWEST = np.isin(SITE_FIGURES, "lowest_temperature")
RetailPower = dict[int, dict[str, Floats]]  # By path, terminal and node.


def retail_power(folder: Path, scenario: BuiltScenario, summary: Summary) -> RetailPower:
    """What dispatch.csv gives the sites that are on retail tariffs. A plan counts as path 0."""
    if summary.failed or (summary.cut and summary.cut.periods):
        return {}  # Its dispatch is not what they planned.
    sites = (agent for agent in scenario.agents if isinstance(agent, Site) and agent.on_retail)
    names = {terminal.name for site in sites for terminal in terminals(site)}
    found: dict[int, dict[str, list[float]]] = {}
    for row in records(folder, "dispatch") if names else ():
        if (name := plain(row["agent"])) in names:
            found.setdefault(int(row.get("path", 0)), {}).setdefault(name, []).append(
                float(row["power"])
            )
    return {path: {k: np.array(v) for k, v in own.items()} for path, own in found.items()}


class SiteTotals:
    """Sums are means over the paths. A peak or a temperature is the extreme on any path."""

    def __init__(self, terminals: Sequence[str], sites: Mapping[str, SiteNames]) -> None:
        self._terminals, self._sites, self._totals = terminals, sites, dict[int, Floats]()

    def add(self, delivered: Sequence[SiteFigures]) -> None:
        for row, _, figures in delivered:
            if (before := self._totals.get(row)) is not None:
                extremes = [np.maximum(before, figures), np.minimum(before, figures)]
                figures = np.select([_HIGHEST, _LOWEST], extremes, before + figures)
            self._totals[row] = figures

    def write(
        self, tables: Tables, firsts: Sequence[int], totals: Mapping[str, Floats], paths: int
    ) -> SiteBillTotals | None:
        """`totals` are the statements of the agents whose first terminals are `firsts`."""
        bills, peaks = list[float](), list[float]()
        ends = [*firsts[1:], len(self._terminals)]
        for agent, (first, end) in enumerate(zip(firsts, ends, strict=True)):
            if not (rows := [row for row in range(first, end) if row in self._totals]):
                continue
            figures = np.concatenate([self._totals[row] for row in rows])
            figures = figures / np.where(_HIGHEST | _LOWEST, 1, max(paths, 1))
            own = dict(zip(SITE_FIGURES, figures.T, strict=True))
            bill = np.sum([own[item] for item in ITEMS], axis=0)
            # What only the whole agent is paid, as for redispatch, is shared by the sites' energy.
            rest = totals["utility"][agent] - totals["surplus"][agent] - bill.sum()
            rest *= abs(rest) > 1e-9 * np.sum([np.abs(own[item]) for item in ITEMS])
            traded = own["imported"] + own["exported"] + 1e-200
            other = rest * traded / traded.sum()
            listed = [self._sites[self._terminals[row]] for row in rows]
            numbers = {key: own[key] for key in ("imported", "exported", "peak", *ITEMS)}
            numbers |= {"other_charges": other, "bill": bill + other, "utility": own["utility"]}
            columns: dict[str, list[object]] = {
                "agent": [safe(self._terminals[first])] * len(bill),
                "site": [safe(name) for each in listed for name in each.names],
                "bus": [safe(each.bus or "") for each in listed for _ in each.names],
                **{key: (values + 0.0).tolist() for key, values in numbers.items()},
                **{
                    key: own[key].tolist() if own["has_rooms"][0] else [""] * len(bill)
                    for key in COMFORT
                },
            }
            tables.add(TABLE, [*columns], zip(*columns.values(), strict=True))
            bills += numbers["bill"].tolist()
            peaks += numbers["peak"].tolist()
        if not bills:
            return None
        return SiteBillTotals(
            count=len(bills),
            mean_bill=fmean(bills),
            lowest_bill=min(bills),
            highest_bill=max(bills),
            mean_peak=fmean(peaks),
        )
