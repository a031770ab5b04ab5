"""Receding-horizon modes: clear a window in each period, and commit its first slot."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from iso_server.config import IsoConfig, Settings
from iso_server.modes.base import PREVIOUS, Fields, Mode, drawn_paths
from protocol import slots as build
from protocol.arrays import Ints
from protocol.market import Market
from protocol.messages import Behaviour
from protocol.slots import Slots


class Rolling(Mode):
    rolling = True
    takes_units = True
    behaviour: ClassVar[Behaviour] = "optimal"

    def count(self, config: IsoConfig) -> int:
        return self.has_lookahead + config.settings.paths * config.market.periods

    def auctions(self, config: IsoConfig) -> Iterator[Fields]:
        if self.has_lookahead:
            # A rehearsal, which gives the first window of every path its frozen price.
            yield self._terms(config, 0, config.market.chain.first) | {"binds": 0, "tail": 0}
        yield from self.windows(config)

    def windows(self, config: IsoConfig) -> Iterator[Fields]:
        for path, states in drawn_paths(config):
            before = None
            for period, state in enumerate(states.tolist()):
                fields: Fields = self._terms(config, period, state) | {"path": path}
                slots = fields["slots"]
                if before is not None:
                    fields |= {"basis": PREVIOUS, "origin": origins(before, slots)}
                elif self.has_lookahead:
                    fields |= {"basis": 0, "origin": np.arange(len(slots))}
                yield fields
                before = slots

    def _terms(self, config: IsoConfig, period: int, state: int) -> Fields:
        market, settings = config.market, config.settings
        depth = min(self.window(settings, market), market.periods - period)
        return {
            "slots": (build.tree if self.branches else build.chain)(market, period, depth, state),
            "binds": 1,
            "branch": self.branches,
            "tail": min(self.tail(settings, market), market.periods - period - depth),
            "behaviour": self.behaviour,
            "forecasts": True,
        }


class Lookahead(Rolling):
    """Model predictive control on conditional means."""

    name = "lookahead"
    has_lookahead = True
    default_window: ClassVar[int] = 24

    def window(self, settings: Settings, market: Market) -> int:
        return settings.lookahead or self.default_window

    def tail(self, settings: Settings, market: Market) -> int:
        return self.window(settings, market) if settings.tail is None else settings.tail


class PolicyLookahead(Lookahead):
    """Model predictive control on a scenario tree."""

    name = "policy-lookahead"
    branches = True
    takes_units = False
    default_window = 4

    def largest_auction(self, settings: Settings, market: Market) -> int:
        depth = super().largest_auction(settings, market)
        return sum(build.level_sizes(market.chain, depth))


class Greedy(Rolling):
    """Each period is dispatched alone, and flexible devices follow fixed rules."""

    name = "greedy"
    behaviour = "greedy"

    def window(self, settings: Settings, market: Market) -> int:
        return 1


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
