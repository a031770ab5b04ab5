"""Answers each of the ISO's calls by putting it to the members. It knows nothing of sockets."""

import logging

import numpy as np

from agent_client.ledger import LedgerHeader, LedgerStatus
from gridbid.aggregator import refusals
from gridbid.aggregator.config import LIMITS, AggregatorConfig, of_aggregator
from gridbid.aggregator.limit import SumLimit, bounds
from gridbid.aggregator.records import Aggregation, LimitStart, MemberAwards
from gridbid.aggregator.rounds import MemberRounds
from iso_server.session import MAX_RESTARTS, Transport
from iso_server.transport.bid_collector import AgentHost, BidCollector, hosts_for
from iso_server.transport.peers import LostError, RejoinedError
from protocol.errors import InputError
from protocol.journal import Journal, Record
from protocol.messages import Ack, Award, Bid, Call, End, Open, Prices, Reply, Status
from protocol.rules import MarketRules

log = logging.getLogger("gridbid")

KIND = "aggregator"
PLAIN_EXCESS = 1e-3  # Of the members' total power.


def member_hosts(config: AggregatorConfig) -> list[AgentHost]:
    return hosts_for(config.roster, np.zeros(len(config.roster), np.int64))


def claim(journal: Journal, config: AggregatorConfig, run: str) -> None:
    """Marks the journal as this aggregator's for the run of this name, unless it is another's."""
    aggregator, members = config.aggregator, config.members
    header = LedgerHeader(
        journal=run,
        fingerprint=config.fingerprint,
        market=config.market,
        agents=[aggregator.name, *members],
        kinds=[KIND, *["member"] * len(members)],
    )
    if (earlier := journal.read(LedgerHeader)) is None:
        journal.write(0, header, Aggregation())
    elif earlier.journal != run:
        raise InputError(f"{journal.path} belongs to another run; choose another --out")
    elif earlier != header:
        raise of_aggregator(aggregator.name).error(
            "its limits or its members changed since this run began, so it cannot be resumed; "
            "undo the change, or begin a new run"
        )


class Relay:
    """A fault among the members is raised, and then the ISO must start the auction over."""

    plain_rounds = None  # Unlike a host of agents, it has no faster way to answer.

    def __init__(
        self, config: AggregatorConfig, members: Transport, journal: Journal, rules: MarketRules
    ) -> None:
        self._config, self._members, self._journal, self._rules = config, members, journal, rules
        self._collector = BidCollector(members, np.zeros(len(config.roster), np.int64))
        self._rounds: MemberRounds | None = None
        self._absent: list[str] = []
        self._warned: int | None = None  # The last step whose excess was reported.
        self.committed = max(journal.count(MemberAwards) - 1, 0)  # As far as it can tell.
        if last := journal.read(MemberAwards, self.committed):
            self.dismiss([host for host in members.hosts if host.agents[0] in last.absent])

    def answer(self, call: Call) -> Reply | None:
        """None for a call about an auction that it never saw opened."""
        if isinstance(call, Open):
            return self._open(call)
        if isinstance(call, End):
            self.end(call.status, call.steps)
            return Ack(run=call.run, seq=call.seq)
        if self._rounds and isinstance(call, Prices):
            return self._rounds.bid(call)
        if self._rounds and isinstance(call, Award):
            return self._award(self._rounds, call)
        return None

    def abandon_auction(self) -> None:
        self._rounds = None

    def dismiss(self, hosts: list[AgentHost]) -> None:
        for host in hosts:
            self._members.dismiss(host)
            self._absent += host.agents

    @property
    def has_members(self) -> bool:
        return len(self._absent) < len(self._config.roster)

    def _open(self, call: Open) -> Bid:
        terms, aggregator = call.terms, self._config.aggregator
        bare, stationary = terms.quantities_only, terms.behaviour == "stationary"
        for refusal in refusals.of_auction(aggregator, bare=bare, stationary=stationary):
            raise refusal
        self._rounds, self.committed, limit, tail = None, terms.step, None, call.tail_prices
        self._members.gather()
        if aggregator.limits:
            start = None if terms.basis is None else self._journal.read(LimitStart, terms.basis)
            limit = SumLimit(*bounds(aggregator, self._config.market, terms), terms, start)
            if start and tail is not None:  # The tail's price is the members' own last mean.
                tail = tail - start.mean_spread
        self._rounds = MemberRounds(self._collector, call, limit)
        bid = self._rounds.open(call, tail)
        self._check_members()
        return bid

    def _check_members(self) -> None:
        """On its own machine, it learns what they need only from their first bids."""
        collector, roster = self._collector, self._config.roster
        keys = collector.reviewers | collector.meter_reports.reporters
        found = {
            "in_control_loop": [member.name for member in roster if member.key in keys],
            "on_off": [roster[row].name for row in collector.turn_takers],
        }
        for refusal in refusals.of_members(self._config.aggregator, **found):
            raise refusal

    def _award(self, rounds: MemberRounds, call: Award) -> Ack:
        terms, entry = rounds.terms, rounds.award(call, self._rules)
        records: list[Record] = [entry, rounds.member_awards([*self._absent])]
        if rounds.limit and call.cleared:
            start = rounds.limit.start()
            if terms.span and terms.basis is not None:  # Real time goes on from its last window.
                start = self._journal.require(LimitStart, terms.basis)
            records.append(start)
        elif rounds.limit:
            self._report_excess(rounds, rounds.limit)
        self._journal.write(terms.step, *records, forget=LimitStart)
        self._rounds, moves = None, entry.move_costs
        return Ack(run=call.run, seq=call.seq, move_costs=None if moves is None else moves[:1])

    def _report_excess(self, rounds: MemberRounds, limit: SumLimit) -> None:
        """The ISO does not know of the limit, so it cannot name it as the cause of a failure."""
        excess, terms = limit.excess(), rounds.terms
        slot = int(np.abs(excess).argmax())
        plain = abs(excess[slot]) > PLAIN_EXCESS * np.abs(limit.start().flow).max()
        if plain and self._warned != terms.step:
            self._warned = terms.step
            log.warning(
                "%s: the auction did not clear, and its members' last bids were %.4g above its %s "
                "in period %d. If they cannot keep to that limit at any price, raise it.",
                of_aggregator(self._config.aggregator.name),
                abs(excess[slot]),
                LIMITS[int(excess[slot] > 0)],
                terms.slots.period[slot],
            )

    def end(self, status: Status, steps: int) -> None:
        """Tell the members that are left. The result stands whether or not they hear."""
        self._journal.write(0, LedgerStatus(status=status, steps=steps))
        self._members.expect_departures()
        for _ in range(MAX_RESTARTS):
            try:
                self._members.gather()
                return self._collector.end(status, steps)
            except RejoinedError:
                continue
            except LostError as error:
                self.dismiss(error.hosts)
        return None
