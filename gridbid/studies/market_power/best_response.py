"""The search for the mark-ups that earn one owner most, while its rivals' offers stay."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from agent_client.devices.load import Load
from gridbid.studies.market_power.markups import departing, takes_markup
from gridbid.studies.market_power.next_markups import best_markups, next_markups
from gridbid.studies.market_power.trials import Portfolio, Trial, Trials
from protocol.arrays import Floats

NOISE = 10  # Times the tolerance, as a share of the turnover. A smaller gain is rounding.
SMALL_MARKET = 1000  # Devices times periods.
MANY_TRIALS, FEW_TRIALS, TRIALS_WITH_UNITS = 30, 8, 5
_OFFERS = ("value", "cost_linear", "price", "offer.markup")


@dataclass(frozen=True)
class SearchLimits:
    trials: int  # Runs for each search.
    max_markup: float
    tick: float  # Mark-ups are multiples of it.

    @classmethod
    def of(
        cls, given: Trial, trials: int | None, max_markup: float | None, tick: float | None
    ) -> Self:
        """Those that are None are chosen to suit the market as it was `given`."""
        scenario, prices = (
            given.scenario,
            np.stack([given.trades.prices, given.trades.dispatch_prices]),
        )
        parts = [part for agent in scenario.agents for part in agent.parts()]
        series = [each for part in parts for key, each in part.series().items() if key in _OFFERS]
        dearest = max((each.bound for each in series), default=0.0)
        level = float(np.abs(prices).mean())
        level = level if level > 1e-4 * dearest else dearest or 1.0
        tick = tick or 10.0 ** math.floor(math.log10(level / 999))
        if max_markup is None:
            cap, lowest = scenario.settings.price_cap, min(float(prices.min()), 0)
            values = [np.max(p.value) for p in parts if isinstance(p, Load) and p.value is not None]
            top = max(dearest, *values, 10 * prices.max(), level) if cap is None else cap
            max_markup = float(f"{1.1 * (top - lowest):.2g}")
        cells = sum(agent.devices() for agent in scenario.agents) * scenario.market.periods
        few = TRIALS_WITH_UNITS if scenario.settings.commitment else FEW_TRIALS
        usual = MANY_TRIALS if cells <= SMALL_MARKET else few
        return cls(trials or usual, max_markup, tick)


class BestResponse(NamedTuple):
    trial: Trial  # The one that it began from, if it found no gain.
    gain: float


def rounding(trial: Trial) -> float:
    """A change in an amount of money that the run's tolerance cannot tell from 0."""
    summary = trial.summary
    return NOISE * summary.tolerance * max(summary.turnover, 1e-3 * abs(summary.welfare or 0.0))


def _first_markups(owner: Portfolio, start: Trial, trials: Trials, most: float) -> list[float]:
    """The two ends of the range. Only an owner that may gain by a lower price has a lower end."""
    agents = [trials.scenario.agents[row] for row in owner.agents]
    supported = any(part.support for agent in agents for part in agent.parts())
    buys = (start.trades.energy[owner.terminals] < 0).any() or owner.contracted.bound
    # In redispatch, an owner that is moved down buys its energy back.
    if owner.name in departing(trials.scenario) or supported or buys or start.summary.redispatch:
        stated = [p.stated_offer.markup for agent in agents for p in agent.parts()]
        reach = np.abs(start.trades.prices).max() + max((m.bound for m in stated if m), default=0)
        return [most, -min(float(f"{2 * reach:.2g}"), most)]
    return [most, *[0.0] * bool(owner.markup(start).any())]


def best_response(
    owner: Portfolio, start: Trial, trials: Trials, limits: SearchLimits
) -> BestResponse:
    """The gain is always that of a whole run, whatever the periods' own profits suggested."""
    agents = (trials.scenario.agents[row] for row in owner.agents)
    if not any(takes_markup(part) for agent in agents for part in agent.parts()):
        return BestResponse(start, 0.0)
    periods, least = len(start.trades.hours), rounding(start)
    noise, points = least * start.trades.hours / start.trades.hours.sum(), [owner.point(start)]
    best, to_beat, tried = start, owner.profit(start) + least, [points[0].markup]

    def attempt(markup: Floats) -> None:
        nonlocal best, to_beat
        if any(np.array_equal(markup, earlier) for earlier in tried):
            return
        tried.append(markup)
        trial = trials.run({**start.markups, owner.name: markup})
        if trial.cleared:
            points.append(owner.point(trial))
            if (profit := owner.profit(trial)) > to_beat:
                best, to_beat = trial, profit

    firsts = _first_markups(owner, start, trials, limits.max_markup)
    for markup in firsts:
        attempt(np.full(periods, markup))
    for step in range(limits.trials - len(firsts) - 1 if len(points) > 1 else 0):
        if (markups := next_markups(points, noise, limits.tick, step)) is None:
            break
        attempt(markups)
    attempt(best_markups(points, noise))
    return BestResponse(best, owner.profit(best) - owner.profit(start))
