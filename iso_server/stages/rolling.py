"""Receding-horizon modes: clear a window in each period, and commit its first slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from iso_server.config import IsoConfig, Settings
from iso_server.stages.mode import Mode
from iso_server.stages.stage import Gate, Stage
from protocol import slots as build
from protocol.arrays import Ints
from protocol.market import Market
from protocol.messages import Behaviour, Terms
from protocol.slots import Slots


@dataclass(frozen=True)
class Window:
    """How far each auction looks ahead, and how agents bid in it."""

    periods: int
    tail: int = 0
    branches: bool = False
    behaviour: Behaviour = "optimal"
    forecasts: bool = True
    warm: bool = True  # Each path's first window starts from the run's first auction.


class Windows(Stage):
    """An auction in each period, of which the first slot binds."""

    def __init__(self, config: IsoConfig, window: Window) -> None:
        super().__init__(config)
        self._window = window

    def clock(self) -> Sequence[int]:
        return range(self.market.periods)

    def terms(self, gate: Gate) -> Terms:
        window, left = self._window, self.market.periods - gate.period
        left = window.periods + window.tail if self.market.endless else left
        depth, shape = min(window.periods, left), build.tree if window.branches else build.chain
        state = int(gate.states[gate.period % len(gate.states)])
        slots = shape(self.market, gate.period, depth, state)
        basis = origin = None
        if before := gate.latest.get(Windows):
            basis, origin = before.step, origins(before.slots, slots)
        elif window.warm:
            basis, origin = 0, np.arange(len(slots))
        return Terms(
            step=gate.step,
            slots=slots,
            binds=int(self.on_each_path),
            branch=window.branches,
            tail=min(window.tail, left - depth),
            behaviour=window.behaviour,
            forecasts=window.forecasts or None,
            basis=basis,
            origin=origin,
        )


class Rehearsal(Windows):
    """A first window that binds nothing. It gives every path's first window its frozen price."""

    on_each_path = delivers = False
    clock = Stage.clock


class Lookahead(Mode):
    """Model predictive control on conditional means."""

    name = "lookahead"
    rolling = True
    has_lookahead = True
    takes_units = True
    default_window: ClassVar[int] = 24

    def window(self, settings: Settings, market: Market) -> int:
        return settings.lookahead or self.default_window

    def tail(self, settings: Settings, market: Market) -> int:
        return self.window(settings, market) if settings.tail is None else settings.tail

    def stages(self, config: IsoConfig) -> list[Stage]:
        periods = self.window(config.settings, config.market)
        tail = self.tail(config.settings, config.market)
        return [
            Rehearsal(config, Window(periods, 0, self.branches, warm=False)),
            Windows(config, Window(periods, tail, self.branches)),
        ]


class PolicyLookahead(Lookahead):
    """Model predictive control on a scenario tree."""

    name = "policy-lookahead"
    branches = True
    takes_units = False
    default_window = 4

    def largest_auction(self, settings: Settings, market: Market) -> int:
        depth = super().largest_auction(settings, market)
        return sum(build.level_sizes(market.chain, depth))


class Greedy(Mode):
    """Each period is dispatched alone, and flexible devices follow fixed rules."""

    name = "greedy"
    rolling = True
    takes_units = True

    def window(self, settings: Settings, market: Market) -> int:
        return 1

    def stages(self, config: IsoConfig) -> list[Stage]:
        return [Windows(config, Window(1, behaviour="greedy", warm=False))]


def origins(before: Slots, after: Slots) -> Ints:
    """For each slot, the last window's slot with the same history, or else its parent's."""
    if all(slots.period[-1] - slots.period[0] == len(slots) - 1 for slots in (before, after)):
        return np.minimum(np.arange(len(after)) + 1, len(before) - 1)
    keys = zip(before.parent.tolist(), before.state.tolist(), strict=True)
    children = {key: slot for slot, key in enumerate(keys)}
    origins: list[int] = []
    for parent, state in zip(after.parent.tolist(), after.state.tolist(), strict=True):
        above = origins[parent] if parent >= 0 else 0
        origins.append(children.get((above, state), above))
    return np.array(origins)
