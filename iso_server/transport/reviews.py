"""Asks the hosts that have controllers what those make of an auction's prices."""

from typing import TYPE_CHECKING, NamedTuple

from protocol.arrays import Floats
from protocol.messages import Ack, Reply, Review

if TYPE_CHECKING:
    from iso_server.transport.bid_collector import AgentHost, Caller


class Proposal(NamedTuple):
    """A review's terms. Prices are by bus and slot."""

    revision: int
    next_revision: int
    prices: Floats
    tick: float
    trial_prices: Floats
    share: float


class Reviewed(NamedTuple):
    unsettled: list[int]  # The agents that want another schedule at these prices.
    regret: float
    same_as: dict[str, int]  # By key: the first revision with its next one's schedules.


def review(caller: "Caller", keys: frozenset[str], proposal: Proposal) -> Reviewed:
    answers: dict[str, tuple[list[int], float, int]] = {}

    def compose(run: str, seq: int, buses: list[int]) -> Review:
        prices, trial = proposal.prices[buses], proposal.trial_prices[buses]
        own = proposal._replace(prices=prices, trial_prices=trial)
        return Review(run=run, seq=seq, **own._asdict())

    def accept(host: "AgentHost", ack: Reply) -> str | None:
        if not isinstance(ack, Ack) or (said := ack.review) is None:
            return "an ack with its review was due"
        if not set(said.unsettled.tolist()) <= set(range(len(host.rows))):
            return "its review names an agent that it does not have"
        if said.same_as > proposal.next_revision:
            return "its review names a revision that does not exist yet"
        answers[host.key] = host.rows[said.unsettled].tolist(), said.regret, said.same_as
        return None

    caller.call(compose, accept, keys)
    unsettled = sorted({row for rows, _, _ in answers.values() for row in rows})
    regret = sum(sorted(regret for _, regret, _ in answers.values()))
    return Reviewed(unsettled, regret, {key: own[2] for key, own in answers.items()})
