"""A scenario before and after validation. No ISO or agent ever holds a whole one."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agent_client.devices import Participant
from gridbid.files.origins import Origins
from iso_server.config import Settings
from iso_server.network.topology import Network
from iso_server.products import Products
from iso_server.stages import Mode, mode_of
from protocol.market import Market, Uncertainty

Table = dict[str, Any]


@dataclass(frozen=True)
class Draft:
    """A scenario's tables, as a file or an importer gave them."""

    document: Table
    source: str = "scenario"
    folder: Path = Path()  # What relative paths start from.
    notes: list[str] = field(default_factory=list)  # What an importer left out.


@dataclass(frozen=True)
class BuiltScenario:
    source: str
    notes: list[str]
    market: Market
    settings: Settings
    uncertainty: Uncertainty | None
    network: Network | None
    products: Products
    agents: list[Participant]
    document: Table  # With series and tables read in from their files.
    origins: Origins | None = field(default=None, compare=False)
    _seeds: dict[str | None, int] = field(default_factory=dict, init=False, compare=False)

    @property
    def mode(self) -> Mode:
        return mode_of(self.settings)

    @property
    def has_products(self) -> bool:
        """Whether its results have reserves or emissions."""
        products = self.products
        return bool(products.reserves or products.emissions or any(a.emits() for a in self.agents))

    def seed_for(self, name: str | None) -> int:
        """A seed for one agent, or for the ISO, that says nothing of the others' draws."""
        if name not in self._seeds:
            digest = hashlib.sha256(json.dumps([self.settings.seed, name]).encode()).digest()
            self._seeds[name] = int.from_bytes(digest[:7])
        return self._seeds[name]

    def fingerprint(self, rows: list[int]) -> str:
        """Changes when the data of any of these agents does."""
        tables = [self.document["agents"][row] for row in rows]
        agents = [self.agents[row] for row in rows]
        return fingerprint(tables, agents, [self.seed_for(agent.name) for agent in agents])


def fingerprint(tables: list[Table], agents: list[Participant], seeds: list[int]) -> str:
    code = [agent.code() for agent in agents]
    text = json.dumps([tables, code, seeds], sort_keys=True, default=lambda _: "")
    return hashlib.sha256(text.encode()).hexdigest()
