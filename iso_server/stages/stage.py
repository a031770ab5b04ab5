"""A run is a list of stages, such as a day-ahead market and then a real-time one."""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import ClassVar, Protocol

import numpy as np

from iso_server.clearing.auctioneer import Auctioneer, Held
from iso_server.clearing.context import OnRound
from iso_server.config import IsoConfig
from iso_server.records import WarmStart
from iso_server.transport.bid_collector import BidCollector
from protocol.arrays import Ints
from protocol.messages import Terms


@dataclass(frozen=True)
class Gate:
    """The moment at which an auction is held, and what has happened by then."""

    step: int  # How many auctions the run has held before it.
    period: int
    states: Ints  # The path's public state in each period.
    latest: Mapping[type["Stage"], Terms]  # Each stage's last auction on this path.


class Holder(Protocol):
    """What holds a stage's auctions: an auctioneer, or something that directs one."""

    def hold(self, terms: Terms, warm: WarmStart | None) -> Held: ...


class Stage(ABC):
    """One of a run's markets. It has a clock, a grid, products, and a way to clear its auctions."""

    # If false, its auctions are held once, before any path of the chains is simulated.
    on_each_path = True
    delivers: ClassVar[bool] = True  # If false, its awards are only promises, or bind no one.
    auctioneer: ClassVar[type[Auctioneer]] = Auctioneer

    def __init__(self, config: IsoConfig) -> None:
        """It clears the grid and the products of `config`, which need not be the run's own."""
        self.config, self.market = config, config.market

    @property
    def kind(self) -> type["Stage"]:
        """Its key in `Gate.latest`."""
        return type(self)

    def holder(self, collector: BidCollector, on_round: OnRound) -> Holder:
        return self.auctioneer(self.config, collector, on_round)

    def clock(self) -> Sequence[int]:
        """The periods at which it holds an auction."""
        return [0]

    @abstractmethod
    def terms(self, gate: Gate) -> Terms:
        """They must not depend on any bid, because a resumed run asks for them again."""


def count_auctions(stages: Sequence[Stage], config: IsoConfig) -> int:
    paths = config.settings.paths
    return sum(len(stage.clock()) * (paths if stage.on_each_path else 1) for stage in stages)


def schedule(stages: Sequence[Stage], config: IsoConfig) -> Iterator[tuple[Stage, Terms]]:
    """Every auction of a run, in order of time. Within a period, the stages' order holds."""
    step, final = 0, count_auctions(stages, config) - 1
    subgradient = config.settings.method == "subgradient"
    for path, states, held in _paths(stages, config):
        latest: dict[type[Stage], Terms] = {}
        clocks = [zip(stage.clock(), repeat(stage)) for stage in held]
        for period, stage in heapq.merge(*clocks, key=lambda due: due[0]):
            terms = latest[stage.kind] = stage.terms(Gate(step, period, states, latest))
            common = {
                "path": path,
                "last": step == final and not config.trials,
                "quantities_only": terms.quantities_only or subgradient,
                "products": stage.config.products.traded(capped=path is None),
            }
            yield stage, terms.model_copy(update=common)
            step += 1


def _paths(
    stages: Sequence[Stage], config: IsoConfig
) -> Iterator[tuple[int | None, Ints, list[Stage]]]:
    """Each path's number, its public state in each period, and the stages that are held on it."""
    market, settings, chain = config.market, config.settings, config.uncertainty
    yield None, np.array([market.chain.first]), [s for s in stages if not s.on_each_path]
    if played := [stage for stage in stages if stage.on_each_path]:
        certain = np.zeros(market.periods, int)
        for path in range(settings.first_path, settings.first_path + settings.paths):
            yield path, chain.draw(settings.seed, path, market) if chain else certain, played
