"""Uplift: the make-whole payment that covers an on/off unit's loss over a whole path."""

from collections.abc import Sequence

import numpy as np

from agent_client.devices.outages import FORCED, PLANNED
from gridbid.settlement.awards import Awards
from gridbid.settlement.transfers import Transfer, TransferKind
from protocol.arrays import Floats


def make_whole(surplus: Floats, units: Sequence[int], firsts: Sequence[int]) -> Transfer:
    """`surplus` is by pricing rule and terminal. A unit is paid at its first terminal."""
    amount = np.zeros(surplus.shape)
    loss = np.maximum(-np.add.reduceat(surplus, firsts, axis=1), 0)
    amount[:, firsts] = loss * np.isin(firsts, units)
    return Transfer("ISO", "agents", TransferKind.UPLIFT, amount)


def outage_buy_back(sold: Awards, now: Awards, firsts: Sequence[int]) -> Floats:
    """By terminal, what outages cost in one real-time period. Uplift does not cover this cost.

    A unit that is out bears all that it buys back. A derated unit bears as much energy and upward
    reserve as it had `sold` a day ahead above its new limit.
    """
    terminals = len(now.power)
    out, available = np.zeros(terminals, bool), np.full(terminals, np.inf)
    for own in (each for each in now.valuation.outages if not each.uplift):
        out[own.agents] = np.isin(own.states, (PLANNED, FORCED))
        available[own.agents] = np.abs(own.available)
    position, kept = (np.vstack([a.power.T, a.reserves[..., 0]]) for a in (sold, now))
    prices = np.vstack([now.prices[0].T, now.reserve_prices[0].repeat(terminals, axis=1)])
    signs = np.vstack([np.sign(sold.power.T), np.outer(sold.upward, np.ones(terminals))])
    short = np.maximum((signs * position).sum(axis=0) - available, 0)
    given_back = np.maximum(signs * (position - kept), 0)
    share = np.minimum(short / np.maximum(given_back.sum(axis=0), 1e-200), 1)
    share = np.repeat(share[firsts], np.diff([*firsts, terminals]))
    bought = np.where(out, position - kept, share * signs * given_back)
    cost, own_cost = (bought * prices).sum(axis=0) * now.slots.weight, np.zeros(terminals)
    own_cost[firsts] = np.maximum(np.add.reduceat(cost, firsts), 0)
    return own_cost
