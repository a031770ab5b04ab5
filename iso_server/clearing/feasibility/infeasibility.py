"""Proves from bids alone that a market cannot clear, and finds which product falls short.

Agents bid again with their costs set aside, and the ISO covers any gap in one product at a price
of 1. What it still covers when that auction clears is short at any price. Energy is tried first,
then the hard reserves with energy balanced, then the cap with those reserves held.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iso_server.clearing.admm import iso_bidders
from iso_server.clearing.admm.iso_bidders import IsoBidder
from iso_server.clearing.auction import Auction, Opening
from iso_server.clearing.feasibility import insecurity
from iso_server.records import GridLimits
from protocol.arrays import Floats, Ints
from protocol.messages import Terms

PROOF_TOLERANCE = 1e-8
PROOF_ROUNDS = 3000
FIRST_BOUND = 300  # From this round on, a bound on the shortfall may end a proof.
BOUND_ERROR = 0.1


class Shortfall(NamedTuple):
    surplus: Floats  # By row of prices and slot, the least that any dispatch leaves.
    insecure: GridLimits | None = None  # The limits that would have to be broken to avoid it.


def shortfall(failed: Auction) -> Shortfall | None:
    """None unless the market is proved infeasible."""
    context, needs = failed.context, failed.opening.requirements
    surplus: Floats = np.zeros(failed.prices.shape)
    bus, proof = _energy_proof(failed, failed.opening.terms)
    if not proof:
        return None
    surplus[bus] = -_beyond_noise(proof, proof.bids.quantity[-len(bus) :])
    if context.is_ac:
        from iso_server.clearing.feasibility import ac_limits  # It needs SciPy.

        broken = ac_limits.broken(proof.balance_solver.of_energy(), surplus[: context.buses])
        if broken or surplus.any():
            return Shortfall(surplus, broken)
    elif surplus.any():
        solver, weight = proof.balance_solver.of_energy(), failed.opening.terms.slots.weight
        found = solver.grid, solver.shadow_prices(), proof.prices, surplus[: context.buses]
        return Shortfall(surplus, insecurity.overloads(*found, bus, weight))
    if needs is None:
        return None

    hard, is_reserve = np.isinf(needs.ceiling), np.array([[p.is_reserve] for p in needs.products])
    for tried, held in ((hard & is_reserve, np.zeros_like(hard)), (~is_reserve, hard & is_reserve)):
        if tried.any():
            if not (
                proof := _proof(failed, failed.opening.terms, np.where(held, np.inf, tried * 1.0))
            ):
                return None
            short = _beyond_noise(proof, tried * proof.shortage())
            if short.any():
                surplus[failed.price_rows.products] = -short * proof.product_units
                return Shortfall(surplus)
    return None


def excess_load(like: Auction, terms: Terms) -> tuple[Floats, Floats] | None:
    """If energy cannot balance under these terms: factors by bus and slot, and an excess by slot.

    The buses' loads, each times its factor, must fall by about that excess.
    """
    bus, proof = _energy_proof(like, terms)
    if not proof:
        return None
    excess = np.abs(_beyond_noise(proof, proof.bids.quantity[-len(bus) :])).sum(axis=0)
    if like.context.is_ac:
        from iso_server.clearing.feasibility import ac_limits  # It needs SciPy.

        excess += ac_limits.given_way(proof.balance_solver.of_energy(), len(excess))
    return (proof.prices[: like.context.buses], excess) if excess.any() else None


def _energy_proof(like: Auction, terms: Terms) -> tuple[Ints, Auction | None]:
    """The buses at which the ISO covers any gap in energy, and that auction if it clears."""
    context, (rows, slots) = like.context, like.prices.shape
    bus = np.unique(np.concatenate([context.bus, *(each.bus for each in like.iso_bidders)]))
    size = np.full(len(bus), (like.residuals.volume or 1.0) / len(bus))
    resort = iso_bidders.last_resort(bus, size, slots)
    return bus, _proof(like, terms, np.zeros((rows - context.buses, 1)), resort)


def _proof(failed: Auction, terms: Terms, ceiling: Floats, *extra: IsoBidder) -> Auction | None:
    """A cleared auction without costs, or None. The ISO covers each product at its `ceiling`."""
    changes = {"costs": False, "quantities_only": False, "basis": None, "origin": None}
    terms, needs = terms.model_copy(update=changes), failed.opening.requirements
    needs = needs and replace(needs, ceiling=ceiling)
    opening = Opening(terms, np.zeros(failed.prices.shape), 1.0, requirements=needs)
    if schedule := failed.opening.schedule:
        opening = replace(opening, schedule=replace(schedule, supply=None))
    proof = Auction(failed.context, opening, *extra)
    tolerance = min(PROOF_TOLERANCE, failed.context.config.settings.tolerance)
    if extra:
        proof.settled = lambda: _surely_short(proof, len(extra[0].bus))
    return proof if proof.run(tolerance, PROOF_ROUNDS) else None


def _surely_short(proof: Auction, resorts: int) -> bool:
    """Whether the dual bound at these prices is nearly all that the ISO covers.

    On a congested grid, costless bids may drift for thousands of rounds after that has settled.
    The bound allows each bidder to move all the traded power, to gain the gap in its price.
    """
    solver, bids, found = proof.balance_solver, proof.bids, proof.residuals
    if len(proof.trace) < FIRST_BOUND or solver.injection is None:
        return False
    weight, buses = proof.opening.terms.slots.weight, proof.context.buses
    covered = np.abs(bids.quantity[-resorts:]).sum(axis=0) @ weight
    apart = (np.abs(bids.price - solver.spread(proof.prices)) @ weight).sum()
    apart += bids.dual_residual.sum() * weight.sum()
    unbalanced = abs((proof.prices * found.surplus)[:buses].sum(axis=0) @ weight)
    beyond_noise = _beyond_noise(proof, bids.quantity[-resorts:]).any()
    return bool(beyond_noise and unbalanced + apart * found.volume < BOUND_ERROR * covered)


def _beyond_noise(proof: Auction, covered: Floats) -> Floats:
    return np.where(np.abs(covered) > 10 * PROOF_TOLERANCE * proof.residuals.volume, covered, 0)
