"""From the relaxed auction to one in which every on/off device keeps a real schedule.

In a pass, the agents take turns, each at the prices that the others' present plans would give. The
market then clears around those schedules. If it cannot, the proof of that gives limits on their
load, which the next pass heeds. docs/on-off-devices.md describes the method.
"""

from dataclasses import replace

import numpy as np

from iso_server.clearing.allowance_search import auction_with_search
from iso_server.clearing.auction import Auction
from iso_server.clearing.feasibility import infeasibility
from iso_server.clearing.pricing.price_choice import choose_prices
from iso_server.clearing.turns.outlook import LoadLimits, PriceImpact
from iso_server.transport.turn_collector import call_turn

# Of the assumed price impact, in the passes up to each one that clears. The first keeps the total
# near the relaxed one, and later ones let the devices find what that cost them.
ASSUMED_SHARES = (1.0, 0.1, 0.01, 0.0, 0.0)
MAX_PASSES = 80
MOST_REPAIRS, MOST_FAILED_REPAIRS = 30, 3  # Cycles of turns in a pass, and passes that use them up.
LEAST_ROUNDS, PATIENCE = 300, 3  # Before a proof is tried; the second, of the relaxed rounds.
# A limit asks for this share of the proved excess, so that a load which just fits is not ruled out.
EXCESS_SHARE = 0.98
FAR_ABOVE = 10  # Times the price scale.


def _at_highest_prices(relaxed: Auction) -> Auction:
    """Where a price is not unique, as when no one trades, more load would pay its highest value."""
    opening, prices = relaxed.opening, relaxed.prices[: relaxed.context.buses]
    relaxed.opening = replace(opening, preferred=prices + FAR_ABOVE * relaxed.scale)
    relaxed, _ = choose_prices(relaxed)
    relaxed.opening = opening
    return relaxed


class Scheduling:
    def __init__(self, relaxed: Auction) -> None:
        relaxed = _at_highest_prices(relaxed)
        self._relaxed, self._context = relaxed, relaxed.context
        self._takers = sorted(relaxed.collector.turn_takers.items())
        rows = np.array([row for row, _ in self._takers])
        self._buses, self._places = np.unique(self._context.bus[rows], return_inverse=True)
        prices, everywhere = relaxed.prices[self._buses], relaxed.prices[: self._context.buses]
        level = max(float(np.abs(prices).mean()), 1e-2 * relaxed.scale)
        load = np.abs(relaxed.bids.quantity[relaxed.collector.bidders.of_agent[rows]])
        size = max(float(load.sum(axis=0).max()), 1e-6 * relaxed.residuals.volume) or 1.0
        cheapest = everywhere[self._context.bus].min(axis=0)
        self._impact = PriceImpact(prices, cheapest, level, size)
        self._limits, self._noise = LoadLimits(prices.shape, level, size), 1e-9 * size
        self._asks, self._warm, self._has_failed = 0.0, relaxed, False
        self._failed_repairs = 0

    def _cycle(self, *, repair: bool) -> bool:
        """Give every agent a turn. Returns whether any changed its plan."""
        changed, caller = False, self._context.collector.caller
        for (_, (host, place)), bus in zip(self._takers, self._places.tolist(), strict=True):
            prices, impact = self._impact.at(bus)
            (rise, below), (fall, above) = (self._limits.at(bus, way) for way in (1, -1))
            limits = {"lowest": -rise, "below": below, "highest": fall, "above": above}
            if repair and min(rise.min(), fall.min()) >= -self._noise:
                continue
            terms = {"prices": prices, "impact": impact, **limits}
            bid = call_turn(caller, host, place, terms, repair=repair)
            self._impact.move(bus, -bid.change)
            self._limits.move(bus, -bid.change)
            self._asks += bid.ask
            changed |= bool(np.abs(bid.change).max() > self._noise)
        self._context.count_round(0, self._relaxed.residuals)
        return changed

    def _take_turns(self) -> bool:
        """After a proof, only a repair is asked for, since other moves might break more limits."""
        changed = False if self._limits.are_broken else self._cycle(repair=False)
        for _ in range(MOST_REPAIRS):
            if not self._limits.are_broken:
                return changed
            changed |= self._cycle(repair=True)
            self._limits.press()
        self._failed_repairs += 1
        return changed

    def _auction(self, number: int) -> Auction:
        """For the schedules of this pass. It has not been run."""
        warm, opening = self._warm, self._relaxed.opening
        terms = opening.terms.model_copy(update={"schedules": number})
        opening = replace(opening, terms=terms, prices=warm.wire_prices(), scale=warm.scale)
        if opening.preferred is None:  # A price that falls to zero would only loosen the bound.
            opening = replace(opening, preferred=self._relaxed.prices[: self._context.buses])
        return auction_with_search(self._context, replace(opening, warm=True))

    def _is_short(self, auction: Auction) -> bool:
        """If these schedules are proved infeasible, it keeps the limits that the proof gives."""
        if (found := infeasibility.excess_load(self._relaxed, auction.opening.terms)) is None:
            return False
        factors, excess = found
        self._limits.add(factors[self._buses], EXCESS_SHARE * excess)
        self._has_failed = True
        return True

    def _dispatch(self, number: int) -> Auction | None:
        """The cleared auction around these schedules, if there is one."""
        settings = self._context.config.settings
        if (
            not self._has_failed
        ):  # Otherwise the proof comes first, since it is the quicker to fail.
            most = min(max(LEAST_ROUNDS, PATIENCE * len(self._relaxed.trace)), settings.max_rounds)
            if (auction := self._auction(number)).run(settings.tolerance, most, patient=False):
                return auction
        if self._is_short(auction := self._auction(number)):
            return None
        return auction if auction.run(settings.tolerance, settings.max_rounds) else None

    def run(self) -> tuple[Auction, bool]:
        """The auction to award, and whether it cleared. It is that of the best pass."""
        shares, weight = list(ASSUMED_SHARES), self._relaxed.opening.terms.slots.weight
        last: Auction | None = None
        best, least, cost, held = 0, np.inf, 0.0, 0
        for number in range(1, MAX_PASSES + 1):
            if self._take_turns() or number == 1:
                last, held = self._dispatch(number), number
                if last:
                    cost += self._asks + self._impact.learn(last.prices[self._buses], weight)
                    self._asks, self._warm = 0.0, last
                    best, least = (number, cost) if cost < least else (best, least)
            elif last is None:
                break
            shares = shares[bool(last) :]
            if not shares or self._failed_repairs == MOST_FAILED_REPAIRS:
                break
            self._impact.assume(shares[0])
        if last and best == held:
            return last, True
        settings, auction = self._context.config.settings, self._auction(best or held)
        return auction, auction.run(settings.tolerance, settings.max_rounds, patient=bool(best))
