"""What each of a host's groups plans over in an auction, from the terms and its journal."""

from dataclasses import replace

import numpy as np

from agent_client.bidding.groups import Group, Horizon, UnitGroup
from agent_client.bidding.tail import Tail
from agent_client.ledger import Checkpoint, DayAheadAward
from protocol.arrays import Floats, Ints
from protocol.journal import Journal
from protocol.messages import Terms

LEAST_LEVEL = 0.1  # Of the price scale.


def built_on(
    journal: Journal, terms: Terms, *, joining: bool
) -> tuple[Checkpoint | None, Checkpoint | None]:
    """The checkpoint whose bids an auction starts from, and that of the state before it.

    A host that is `joining` a run under way has neither, and starts from its initial state.
    """
    if joining and journal.read(Checkpoint, terms.step - 1) is None:
        return None, None
    basis = None if terms.basis is None else journal.require(Checkpoint, terms.basis)
    if terms.behaviour == "replay":
        return basis, basis
    if terms.slots.period[0] == 0:
        return basis, None
    same = terms.basis == terms.step - 1
    return basis, basis if same else journal.require(Checkpoint, terms.step - 1)


def in_real_time(
    group: Group, horizon: Horizon, award: DayAheadAward, power: Floats, units: Ints
) -> Horizon:
    """Units follow the award. Others with a state plan on to its end, at its prices.

    `power` is the group's part of the award.
    """
    terms, slots = horizon.terms, award.slots
    periods = np.arange(terms.slots.period[0], award.first + award.span * slots)
    columns = (periods - award.first) // award.span
    if isinstance(group, UnitGroup) and len(award.on):
        on = award.on.reshape(-1, slots)[group.places_among(units)]
        return replace(horizon, tail=None, awarded=on[:, columns] > 0)
    if (tail := len(periods) - len(terms.slots)) <= 0 or not group.has_memory():
        return horizon
    prices = award.prices.reshape(-1, slots)[group.rows]
    level = max(float(np.median(np.abs(prices))), LEAST_LEVEL * award.scale)
    ahead = Tail(prices[:, columns], power.reshape(-1, slots)[:, columns], level)
    return replace(horizon, terms=terms.model_copy(update={"tail": tail}), tail=ahead)
