"""Turns the bids of the trials into load moved and rebound: in all, by bus and by agent."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent_client.devices import Participant
from agent_client.devices.converter import terminals
from gridbid.report.flexibility import BY_BUS, BY_PERIOD, TABLE
from gridbid.results.run import ClearedAuction
from gridbid.results.tables import Places, Tables, safe
from iso_server.config import PriceTrials
from protocol.arrays import Floats
from protocol.market import Market

TABLES = (TABLE, BY_PERIOD, BY_BUS)
ROUNDING = 1e-6  # Of an agent's largest load.


@dataclass(frozen=True)
class Findings:
    trials: PriceTrials
    prices: Floats  # What each trial adds to the price. The first adds nothing.
    load: Floats  # By terminal, trial and period. On a tree of prices, it is the expected load.
    hours: Floats  # By period.
    agents: list[str]  # By terminal.
    buses: list[str] | None

    @classmethod
    def of(
        cls,
        auction: ClearedAuction,
        trials: PriceTrials,
        measured: Sequence[Participant],
        if_buying: Collection[str],
    ) -> "Findings":
        """The agents named in `if_buying` count only if they buy in some trial."""
        bids, slots = auction.outcome.trials, auction.slots
        assert bids
        power = bids.power.reshape(-1, len(trials.agents), len(slots)).T
        hours = np.bincount(slots.period, slots.weight).astype(float)
        energy = np.zeros((len(hours), *power.shape[1:]))
        np.add.at(energy, slots.period, -power * slots.weight[:, None, None])
        load = energy.transpose(1, 2, 0) / hours
        noise = ROUNDING * np.abs(load).max(axis=(1, 2), keepdims=True)
        load = np.where(np.abs(load - load[:, :1]) > noise, load, load[:, :1])
        places = [(agent.name, own.bus) for agent in measured for own in terminals(agent)]
        buys = (load > noise).any(axis=(1, 2))
        kept = [row for row, (name, _) in enumerate(places) if buys[row] or name not in if_buying]
        agents, buses = ([str(places[row][part]) for row in kept] for part in (0, 1))
        prices, on_network = np.array([0.0, *bids.changes]), auction.run.header.network
        return cls(trials, prices, load[kept], hours, agents, buses if on_network else None)

    def _grouped(self, labels: list[str]) -> tuple[list[str], Floats]:
        places = {name: place for place, name in enumerate(dict.fromkeys(labels))}
        load = np.zeros((len(places), *self.load.shape[1:]))
        np.add.at(load, [places[name] for name in labels], self.load)
        return [*map(safe, places)], load

    def _figures(self, load: Floats) -> dict[str, Floats]:
        """By group and trial. Where the price is lowered, extremes are taken the other way."""
        first, end, hours = self.trials.first, self.trials.end, self.hours
        prices, change = self.prices[1:], load[:, 1:] - load[:, :1]
        energy, way, window = change * hours, np.sign(prices), slice(first, end)
        moved, length = -energy[..., window].sum(axis=2), hours[window].sum()
        rise = change * way[:, None]
        outside = np.delete(rise, window, axis=2).max(axis=2, initial=0)
        figures = {
            "price": prices,
            "baseline": load[:, :1, window] @ hours[window] / length,
            "reduction": moved / length,
            "firm_reduction": -way * rise[..., window].max(axis=2),
            "energy": moved,
            "rebound_before": energy[..., :first].sum(axis=2),
            "rebound_after": energy[..., end:].sum(axis=2),
            "rebound_peak": way * outside,
            "peak_load": load[:, 1:].max(axis=2),
            "du_dprice": moved / length / prices,
        }
        return {key: np.zeros(moved.shape) + values for key, values in figures.items()}

    @cached_property
    def _total(self) -> Floats:
        total: Floats = self.load.sum(axis=0, keepdims=True)
        return total

    @property
    def baseline_peak(self) -> float:
        return float(self._total[0, 0].max())

    def curve(self) -> list[dict[str, float]]:
        """The figures of all the agents together, for each price."""
        figures = self._figures(self._total)
        rows = np.array([*figures.values()])[:, 0].T.tolist()
        return [dict(zip(figures, row, strict=True)) for row in rows]

    def write(self, tables: Tables, market: Market) -> None:
        groups = {"all": ([""], self._total)}
        groups |= {"bus": self._grouped(self.buses)} if self.buses else {}
        groups["agent"] = self._grouped(self.agents)
        for by, (names, load) in groups.items():
            figures = self._figures(load)
            by_name = zip(names, np.stack([*figures.values()], axis=2).tolist(), strict=True)
            rows = ([by, name, *row] for name, own in by_name for row in own)
            tables.add(TABLE, ["by", "name", *figures], rows)
        places: Places = {"period": range(market.periods)}
        places |= {"time": market.times(np.arange(market.periods))} if market.start else {}
        for table, by in ((BY_PERIOD, "all"), (BY_BUS, "bus"))[: 1 + bool(self.buses)]:
            names, load = groups[by]
            labels = {"bus": [name for name in names for _ in self.prices]} if by == "bus" else {}
            labels["price"] = self.prices.tolist() * len(names)
            values = {"load": load, "change": load - load[:, :1]}
            by_label = {key: each.reshape(-1, market.periods) for key, each in values.items()}
            tables.by_slot(table, places, labels, **by_label)
