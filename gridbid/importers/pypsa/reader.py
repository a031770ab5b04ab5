"""Reads a PyPSA network, through PyPSA, as n.optimize() does."""

from collections.abc import Collection
from pathlib import Path

from gridbid.importers.pypsa.budgets import Budgets
from gridbid.importers.pypsa.capacities import fix_capacities
from gridbid.importers.pypsa.checks import check
from gridbid.importers.pypsa.clock import Weightings, market_table
from gridbid.importers.pypsa.features import drop_omissions
from gridbid.importers.pypsa.loading import load, pypsa_errors, warnings_as_notes
from gridbid.importers.pypsa.names import MarketNames
from gridbid.importers.pypsa.source import Source, Table
from gridbid.scenario.document import Draft

MAX_FAULTS = 20


def prepare(source: Source) -> tuple[Weightings, MarketNames, Budgets]:
    """Changes the source's network into the one that is dispatched."""
    fix_capacities(source)
    drop_omissions(source)
    clock, names = Weightings(source), MarketNames(source)
    return clock, names, Budgets(source, clock, names)


def _document(source: Source) -> Table:
    from gridbid.importers.pypsa.agents import Agents
    from gridbid.importers.pypsa.grid import Grid

    clock, names, budgets = prepare(source)
    check(source)
    if source.faults:  # Nothing can be worked out from such values.
        source.omissions.check(source.faults, MAX_FAULTS)
    with pypsa_errors(source.path):
        source.network.consistency_check(strict=[])  # It also works out the impedances.
    grid = Grid(source, names)
    rated = grid.add_passive()
    agents = Agents(source, clock, names, budgets, grid).tables()
    source.omissions.check(source.faults, MAX_FAULTS)
    return {
        "market": market_table(source, clock),
        "network": grid.table,
        **({} if budgets.cap is None else {"emissions": {"cap": budgets.cap}}),
        "agents": agents + rated,
    }


def read(path: Path, leave_out: Collection[str]) -> Draft:
    warned: list[str] = []
    with warnings_as_notes(warned):
        source = load(path, leave_out)
        document = _document(source)
    return Draft(document, str(path), notes=[*source.omissions.notes(), *source.notes, *warned])
