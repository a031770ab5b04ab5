"""When a plant is out or derated, whether that was forecast, and random forced outages."""

import math
from typing import NamedTuple

import numpy as np

from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from protocol.arrays import Flags, Floats
from protocol.market import Market

# As ledgers store them. A unit is DERATED below its forecast, and LIMITED as it was forecast to be.
IN_SERVICE, PLANNED, FORCED, DERATED, LIMITED = range(5)
_OUTAGE_DRAWS = 1  # Keeps them apart from the draws of the agent's own Markov chain.


class Outages(NamedTuple):
    """A unit's, by node."""

    out: Flags  # It must be off.
    unforeseen: Flags  # It is out, or derated, where no forecast said so.
    overriding: Flags  # Its minimum up time, ramps and shutdown limits give way here.


def forecast(limit: SeriesValues, tree: ScenarioTree) -> Floats:
    """By node, and by each state that the Markov chains could be in."""
    table = limit.foreseen().table
    return table[tree.period % len(table)].reshape(len(tree), -1)


def below_forecast(most: SeriesValues, tree: ScenarioTree) -> Flags:
    """By node, whether this upper limit is lower than it was sure to be."""
    highest = forecast(most, tree).max(axis=1) * most.times
    below: Flags = tree.values(most) < highest - 1e-12 * np.abs(highest)
    return below


def out_in_whole_steps(least: SeriesValues, most: SeriesValues, span: int) -> SeriesValues:
    """A unit's day-ahead `max_power`. It is out in any step for part of which it is out."""
    ahead, short = most.day_ahead(span), least.foreseen().table - most.foreseen().table
    if len(short) == 1 or not (short > 0).any():
        return ahead
    short = short.reshape(-1, span, *short.shape[1:]).max(axis=1)
    table = np.where(short > 0, least.day_ahead(span).table - short, ahead.table)
    return SeriesValues(table, actual=None if ahead.actual is None else table)


class ForcedOutages:
    """One unit's random outages along one path.

    Times to failure and to repair are exponential, and are drawn in continuous time. So a run with
    a shorter step, or with more periods, meets the same outages.
    """

    def __init__(
        self, rate: float, repair_hours: float, seed: int, path: int, market: Market
    ) -> None:
        random = np.random.default_rng([seed, path, _OUTAGE_DRAWS])
        hours = market.minutes_before(np.arange(market.periods)) / 60
        means = repair_hours * (1 - rate) / rate, repair_hours  # In service, and then out.
        changes = [0.0] * (random.random() < rate)
        now = 0.0
        while now <= hours[-1]:
            # From uniform draws, which are the least likely to change between NumPy's releases.
            now -= means[len(changes) % 2] * math.log1p(-random.random())
            changes.append(now)
        # By period, the failures and repairs so far. An odd count means that the unit is out.
        self._changes = np.searchsorted(changes, hours, "right")

    def all(self) -> Flags:
        """By period."""
        out: Flags = self._changes % 2 == 1
        return out

    def known(self, now: int, tree: ScenarioTree) -> Flags:
        """By node, the outage under way in the period `now`. Its owner knows when it will end."""
        changes = self._changes[tree.period * tree.span]
        known: Flags = (changes == self._changes[now]) & (changes % 2 == 1)
        return known
