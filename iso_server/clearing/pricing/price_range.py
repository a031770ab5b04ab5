"""Finds prices that could be lower or higher with the same dispatch, as when no one is marginal.

A bidder *pins* a price on one side if it would trade another amount at a price just to that side.
Past bids show most of those. The rest are asked, in a few probing rounds.
"""

from typing import NamedTuple

import numpy as np

from iso_server.clearing.admm import marginal_bids
from iso_server.clearing.auction import Auction
from iso_server.clearing.pricing.price_moves import PriceMoves
from protocol.arrays import Flags, Floats
from protocol.bidding import MEMORY

STEP = 1e-2  # The share by which a probe moves prices.
RESOLUTION = 3  # Times the tolerance. Prices that differ by a smaller share count as one.
MAX_MOVES = 6  # Of prices, to each side.
PLAIN_MOVE = 3  # Times the imbalance that is tolerated. A bidder that moves more is at the margin.
MEASURABLE = 10  # Times the imbalance that is tolerated.
ZERO = 1e-5  # Of the price scale.


class FreeMove(NamedTuple):
    """A change in prices that would leave the dispatch as it is, by row of prices and slot."""

    move: Floats  # The change in prices, which is one `STEP` long.
    free: Flags  # Where that moves a price that anyone trades at.
    tested: bool  # Whether a probe showed that no one objects to it.

    @property
    def proved(self) -> Flags:
        return self.free & self.tested


class PriceRange:
    """Tests a cleared auction's prices. Afterwards, `auction.probes` counts the rounds to undo."""

    def __init__(self, auction: Auction) -> None:
        self._auction, self._cleared, self._prices = auction, auction.bids, auction.prices
        spread, tolerance = auction.balance_solver.spread, auction.context.config.settings.tolerance
        self.resolution = min(RESOLUTION * tolerance, STEP)
        self._least = PLAIN_MOVE * tolerance * auction.residuals.volume
        self._zero = np.abs(self._prices) < ZERO * auction.scale
        self._outward = np.where(self._zero, auction.scale, self._prices)
        self._trading = _trading(auction)
        self.moves = PriceMoves(auction, self._trading, self._least)
        # Prices that cannot fall, those that cannot rise, and those pinned by a curve or a store.
        self._floor, self._ceiling, self._curved = np.zeros((3, *self._prices.shape), bool)
        # Bidders that move at these very prices, and those of them with a flat offer.
        self._inside, self._flat = np.zeros((2, *self._cleared.quantity.shape), bool)
        if len(past := list(auction.past_bids)) > 1:
            sides = marginal_bids.with_room(past, self._least, auction.scale)
            self._floor, self._ceiling = map(self._at_buses, sides)
            moved = marginal_bids.moved(*past[-2:])
            self._flat = moved & marginal_bids.at_one_price(past[-2], past[-1], auction.scale)
            near = self.resolution * np.abs(spread(self._outward))
            self._inside = moved & (np.abs(past[-2].price - spread(self._prices)) <= near)
            self._inside |= self._flat | np.any(sides, axis=0)
            self._curved = self._at_buses(np.any(sides, axis=0) & ~self._flat)

    def toward_goal(self) -> FreeMove:
        """The goal is zero, unless the opening prefers other prices."""
        if self._auction.opening.preferred is not None:
            gap = self.moves.goal - self._prices
            gap[np.abs(gap) < 10 * self.resolution * np.abs(self._outward)] = 0
            # However near the goal is, a probe must be long enough to read.
            direction = np.sign(gap) * np.maximum(np.abs(gap), np.abs(self._outward))
            pinned = np.where(gap > 0, self._ceiling, self._floor)
            return self._free(direction, pinned, slight_first=not self._inside.any())
        pinned = np.where(self._prices < 0, self._ceiling, self._floor)
        pinned = np.where(self._zero, self._floor | self._ceiling, pinned)
        inward = np.where(self._zero, 0.0, -self._prices)
        # After a good warm start there are no past bids, and a slight step tells the most.
        return self._free(inward, pinned, slight_first=not self._inside.any())

    def away_from_zero(self) -> Flags:
        """Energy prices that are free to move that way. Those at zero may go either way."""
        # A window takes few rounds, so it is spared the probes that seldom find anything.
        window = self._auction.opening.terms.path is not None
        held = self._curved & window
        held[self._auction.price_rows.products] = True
        pinned = held | np.where(self._outward < 0, self._floor, self._ceiling)
        found = self._free(self._outward, pinned).proved
        if (self._zero & ~found).any():
            held |= self._at_buses(self._flat & (self._cleared.quantity > self._least)) & window
            found |= self._free(-self._outward * self._zero, held | self._floor).proved
        return found

    def _free(self, direction: Floats, pinned: Flags, *, slight_first: bool = False) -> FreeMove:
        binds, wanted = self._auction.opening.terms.binds, STEP * direction
        if self._auction.opening.preferred is not None:  # Controllers answer every slot's price.
            binds = direction.shape[1]
        move, tested = self.moves.nearest(wanted, pinned), False
        for _ in range(MAX_MOVES):
            if not move[:, :binds].any():
                break
            objections = self._objections(move, slight_first=slight_first)
            if tested := not objections.any():
                break
            pinned, slight_first = pinned | objections, False
            move = self.moves.nearest(wanted, pinned)
        return FreeMove(move, (move != 0) & self._trading[:, None] & move[:, :binds].any(), tested)

    def _objections(self, move: Floats, *, slight_first: bool) -> Flags:
        """Where someone trades another amount as soon as the prices start on this move."""
        auction, cleared, share = self._auction, self._cleared, self.resolution / STEP
        step = np.abs(auction.balance_solver.spread(move))
        # A bidder would also have drifted at the same prices, and a store with it in other slots.
        apart = np.abs(cleared.price - auction.balance_solver.spread(self._prices))
        drift = 2 * (cleared.slope * apart).max(axis=1, keepdims=True)
        slight, was_flat = None, self._flat
        if slight_first:
            slight, flat = self._response(share * move)
            objects = (slight > 1e-2 * share * cleared.slope * step + drift) & (step > 0)
            self._inside |= objects
            was_flat = was_flat | (objects & flat)
            # A bid at the very price that it heard was at a limit, so it may be flat all the same.
            if (found := self._pins(objects & ~was_flat & (apart > 0))).any():
                return found
        change, flat = self._response(move)
        # A very soft bidder soon meets a limit.
        plain = self._least + drift * ~was_flat
        # A bidder at the margin moves by its slope times the step. Others move by rounding alone.
        least = np.minimum(1e-2 * cleared.slope * step, plain)
        # One whose flat offer ran out within the tolerance was as good as at its limit.
        least = np.where(was_flat & ~flat, plain, least)
        objects = (change > least + 1e-9 * auction.residuals.volume) & (step > 0)
        self._flat |= objects & flat
        self._inside |= self._flat
        if (self._at_buses(objects) & ~self._at_buses(objects & self._inside)).any():
            # The step may have passed an offer that is near the price, but not at it.
            slight = self._response(share * move)[0] if slight is None else slight
            self._inside |= objects & (slight > 1e-2 * share * change)
        return self._pins(objects & self._inside)

    def _pins(self, objects: Flags) -> Flags:
        self._curved |= self._at_buses(objects & ~self._flat)
        return self._at_buses(objects)

    def _response(self, move: Floats) -> tuple[Floats, Flags]:
        """How far each bid moves in a probe, and whether its own price stays the same."""
        auction, cleared = self._auction, self._cleared
        if auction.probes >= MEMORY - 1:  # Agents are about to forget the cleared bid.
            auction.repeat()
        answer = auction.probe(self._prices + move)
        step = np.abs(auction.balance_solver.spread(move))
        near = self.resolution * np.abs(auction.balance_solver.spread(self._outward))
        flat = np.abs(answer.price - cleared.price) <= np.minimum(0.5 * step, near)
        return np.abs(answer.quantity - cleared.quantity), flat

    def _at_buses(self, flags: Flags) -> Flags:
        found: Flags = self._auction.balance_solver.total(flags.astype(float)) > 0
        return found


def _trading(auction: Auction) -> Flags:
    """The rows of prices that have bidders, but not those whose trade is too small to measure.

    Such a bus balances within the tolerance at any price, so no search can settle its price. A bus
    whose plants are only idle is not among them.
    """
    solver, traded = auction.balance_solver, np.abs(auction.bids.quantity).max(axis=1)
    measurable = MEASURABLE * auction.context.config.settings.tolerance * auction.residuals.volume
    agents = len(auction.opening_sizes)
    ever, size = traded.copy(), traded.copy()
    ever[:agents] = np.sqrt(np.max(auction.squares, axis=0))
    size[:agents] = np.maximum(auction.opening_sizes, ever[:agents])
    tiny = (size <= measurable) & (ever > 0) & (np.arange(len(size)) < agents)
    kinds = np.column_stack([size >= 0, traded > measurable, size > measurable, tiny])
    bidders, traders, large, small = solver.total(kinds.astype(float)).T
    found: Flags = (bidders > 0) & ((traders > 0) | (large > 1) | (small == 0))
    return found
