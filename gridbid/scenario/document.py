"""A scenario before and after validation. No ISO or agent ever holds a whole one."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from agent_client.devices import Participant
from agent_client.devices.base import CONNECTION
from agent_client.offers.owner import Owner
from gridbid.aggregator.config import Aggregator
from gridbid.files.origins import Origins
from iso_server.config import PriceTrials, Settings
from iso_server.network.topology import Network
from iso_server.products import Products
from iso_server.stages import Mode, mode_of
from protocol.arrays import Floats
from protocol.market import Market, Uncertainty

Table = dict[str, Any]
LONG_SERIES = 500
SHARED_SECTIONS = ("fuels", "profiles")  # Each agent is given only the entries that it names.
_JSON = json.JSONEncoder(sort_keys=True, default=lambda _: "")


@dataclass(frozen=True)
class Draft:
    """A scenario's tables, as a file or an importer gave them."""

    document: Table
    source: str = "scenario"
    folder: Path = Path()  # What relative paths start from.
    notes: list[str] = field(default_factory=list)  # What an importer left out.
    under_ac: str = ""  # A note for a run that has an AC power flow.
    zones_given: bool = False  # By --zones, and not merely as an importer found them.


@dataclass(frozen=True)
class ListedAggregator:
    """An aggregator, and its place in a scenario."""

    own: Aggregator
    rows: list[int]  # Of the agents that are its members.
    rows_below: list[int]  # Those, and the agents of the aggregators that are.
    above: str | None  # The aggregator that it is itself a member of.
    table: Table  # With its series read in.
    profiles: Table  # Those that it names.
    fingerprint: str  # Of its limits.

    @property
    def name(self) -> str:
        return self.own.name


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
    # By an agent's name: its part of SHARED_SECTIONS, and under "owners" any table of its owner.
    shared: Table = field(default_factory=dict)
    owners: list[Owner] = field(default_factory=list)  # Those that [[owners]] lists.
    aggregators: list[ListedAggregator] = field(default_factory=list)
    observed_price: Floats | None = field(default=None, compare=False)  # By period.
    trials: PriceTrials | None = None  # A study of flexibility sets them.
    _shared_digests: dict[tuple[str, str], str] = field(default_factory=dict, compare=False)
    _texts: dict[int, str] = field(default_factory=dict, init=False, compare=False)
    _seeds: dict[str | None, int] = field(default_factory=dict, init=False, compare=False)

    @property
    def mode(self) -> Mode:
        return mode_of(self.settings)

    @property
    def has_products(self) -> bool:
        """Whether its results have reserves or emissions."""
        products = self.products
        return bool(products.reserves or products.emissions or any(a.emits() for a in self.agents))

    def parties(self) -> list[list[int]]:
        """The rows of the agents that bid together: a listed owner's, or else one alone."""
        listed, parties = {owner.name for owner in self.owners}, dict[str | int, list[int]]()
        for row, agent in enumerate(self.agents):
            key = agent.owner if agent.owner is not None and agent.owner in listed else row
            parties.setdefault(key, []).append(row)
        return list(parties.values())

    def aggregator_of(self) -> dict[int, str]:
        """By the row of each agent that bids through an aggregator, that aggregator's name."""
        return {row: each.name for each in self.aggregators for row in each.rows}

    def bidders(self, to: str | None = None) -> list[int | ListedAggregator]:
        """The agents' rows, and the aggregators, that bid to this aggregator or else to the ISO."""
        above = self.aggregator_of()
        nested = {each.rows_below[0]: each for each in self.aggregators if each.above == to}
        rows = range(len(self.agents))
        return [nested.get(row, row) for row in rows if row in nested or above.get(row) == to]

    def owners_of(self, rows: list[int]) -> list[Owner]:
        names = {self.agents[row].owner for row in rows}
        return [owner for owner in self.owners if owner.name in names]

    def on_path(self, seed: int, path: int) -> "BuiltScenario":
        """The same market, to be held on one path of another seed's draws."""
        draws = {"seed": seed, "first_path": path, "paths": 1}
        other = replace(self, settings=self.settings.model_copy(update=draws))
        vars(other)["_texts"] = self._texts  # They are slow to make, and hold no seed.
        return other

    def seed_for(self, name: str | None) -> int:
        """A seed for one agent, or for the ISO, that says nothing of the others' draws."""
        if name not in self._seeds:
            self._seeds[name] = derived_seed(self.settings.seed, name)
        return self._seeds[name]

    def whole_fingerprint(self) -> str:
        """Changes when any agent or aggregator does."""
        agents = self.fingerprint(list(range(len(self.agents))))
        layout = [[each.name, each.rows, each.above, each.fingerprint] for each in self.aggregators]
        text = json.dumps([agents, layout])
        return hashlib.sha256(text.encode()).hexdigest() if layout else agents

    def fingerprint(self, rows: list[int]) -> str:
        """Changes when the data of any of these agents does."""
        for row in rows:
            if row not in self._texts:
                table, agent = self.document["agents"][row], self.agents[row]
                shared = self.shared.get(agent.name, {})
                self._texts[row] = _text(table, agent, shared, self._shared_digests)
        agents = [self.agents[row] for row in rows]
        seeds = [self.seed_for(agent.name) for agent in agents]
        return _digest([self._texts[row] for row in rows], agents, seeds)


def derived_seed(seed: int, name: str | None) -> int:
    """A seed for one agent, or for the ISO, that says nothing of the others' draws."""
    return int.from_bytes(hashlib.sha256(f"[{seed}, {json.dumps(name)}]".encode()).digest()[:7])


def fingerprint(
    tables: list[Table], agents: list[Participant], shared: Table, seeds: list[int]
) -> str:
    """Of one party on its own. `shared` is by an agent's name."""
    own = zip(tables, agents, strict=True)
    return _digest([_text(t, agent, shared[agent.name], {}) for t, agent in own], agents, seeds)


def _text(
    table: Table, agent: Participant, shared: Table, digests: dict[tuple[str, str], str]
) -> str:
    """An agent's data, with its fuel, its profiles and any listed owner. Labels change no bid."""
    apart = (*CONNECTION, "feedback")  # The ISO's roster has the one, and the journal the other.
    labels = {*agent.groups(), *(key for key in apart if getattr(agent, key) is not None)}
    text = _as_json({key: value for key, value in table.items() if key not in labels})
    for section, entries in shared.items():
        for name, value in entries.items():
            if (section, name) not in digests:
                digests[section, name] = hashlib.sha256(_as_json(value).encode()).hexdigest()
            text += digests[section, name]
    return text


def _digest(tables: list[str], agents: list[Participant], seeds: list[int]) -> str:
    """Journals hold it, so the text that is hashed must never change."""
    code = json.dumps([agent.code() for agent in agents])
    return hashlib.sha256(f"[[{', '.join(tables)}], {code}, {seeds}]".encode()).hexdigest()


def _as_json(value: Any) -> str:
    """As `json.dumps` would write it. A year's series repeats few values, each written once."""
    if isinstance(value, dict) and any(map(_is_long, value.values())):
        fields = (f"{json.dumps(str(key))}: {_as_json(value[key])}" for key in sorted(value))
        return f"{{{', '.join(fields)}}}"
    if _is_long(value) and {*map(type, value)} == {float}:
        distinct, places = np.unique(np.array(value).view(np.int64), return_inverse=True)
        texts = np.array(json.dumps(distinct.view(float).tolist())[1:-1].split(", "), object)
        return f"[{', '.join(texts[places].tolist())}]"
    return _JSON.encode(value)


def _is_long(value: Any) -> bool:
    return isinstance(value, list) and len(value) > LONG_SERIES
