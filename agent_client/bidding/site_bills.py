"""Each site's energy, peak, bill and comfort in an auction's binding slots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent_client.devices import Participant
from agent_client.devices.converter import terminals
from agent_client.devices.site import Site
from agent_client.ledger import SITE_FIGURES, SiteNames, SitesEntry
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.solvers.subproblem import Metered
from protocol.arrays import Floats, Ints


class SiteBills(NamedTuple):
    """Of the sites at one bus."""

    figures: Floats  # By site, and as SITE_FIGURES lists them.
    on_retail: bool


def site_bills(
    metered: Metered,
    tree: ScenarioTree,
    binding: int,
    flow: Floats,
    utility: Floats,
    prices: Floats,
) -> SiteBills:
    """`flow` and the hourly `utility` are by site and node, and the market's `prices` by slot."""
    tariff, comfort = metered
    weight, delivered = tree.weight[:binding], flow[:, :binding]
    energy = (
        -prices[tree.slot[:binding]] * delivered
        if tariff.retail is None
        else tariff.retail_cost(flow)
    )
    hourly = dict(
        zip(("import_charge", "export_charge", "peak_charge"), tariff.charges(flow), strict=True),
        imported=np.maximum(-flow, 0),
        exported=np.maximum(flow, 0),
        energy_cost=energy,
        utility=utility,
    )
    found = {name: values[:, :binding] @ weight for name, values in hourly.items()}
    found["peak"] = (-delivered).max(axis=1, initial=0.0)
    if comfort:
        found["has_rooms"] = np.ones(len(flow))
        found |= {"hours_outside": comfort.hours_outside, "degree_hours": comfort.degree_hours}
        found |= {"lowest_temperature": comfort.lowest, "highest_temperature": comfort.highest}
    figures = [found.get(name, np.zeros(len(flow))) for name in SITE_FIGURES]
    return SiteBills(np.column_stack(figures), tariff.retail is not None)


def site_names(members: Sequence[Participant]) -> dict[str, SiteNames]:
    """By terminal."""
    return {
        terminal.name: SiteNames(bus=terminal.bus, names=local.site_names)
        for site in members
        if isinstance(site, Site)
        for terminal, local in zip(terminals(site), site.by_bus(), strict=True)
    }


def sites_entry(agents: Sequence[Ints], bills: Sequence[SiteBills | None]) -> SitesEntry | None:
    """From each group's rows and bills."""
    found = [(int(rows[0]), own) for rows, own in zip(agents, bills, strict=True) if own]
    if not found:
        return None
    return SitesEntry(
        agents=np.array([row for row, _ in found]),
        counts=np.array([len(own.figures) for _, own in found]),
        on_retail=np.array([own.on_retail for _, own in found], np.uint8),
        figures=np.concatenate([own.figures for _, own in found]),
    )
