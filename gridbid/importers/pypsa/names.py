"""What a PyPSA network's items are called in the market."""

from gridbid.importers.omissions import Names
from gridbid.importers.pypsa.source import Key, Source

_AGENTS = {
    "Generator": "generator",
    "StorageUnit": "storage",
    "Store": "storage",
    "Load": "load",
    "Link": "link",
    "Process": "process",
}
_BRANCHES = {"Line": "line", "Transformer": "transformer", "Link": "link"}


class MarketNames:
    """A link has a name of each kind, so no name depends on how a link is read.

    What the importer adds claims its name afterwards, from `agents`, `branches` or `buses`.
    """

    def __init__(self, source: Source) -> None:
        self.agents, self.branches = Names(), Names()
        self.buses = Names(map(str, source.network.components["Bus"].static.index))
        self.agent = self._claimed(source, self.agents, _AGENTS)
        self.branch = self._claimed(source, self.branches, _BRANCHES)

    @staticmethod
    def _claimed(source: Source, names: Names, components: dict[str, str]) -> dict[Key, str]:
        return {
            (component, name): names.claim(str(name), what)
            for component, what in components.items()
            for name in source.active(component).index
        }
