"""members.csv, and the outcomes of a run whose roster grew or shrank."""

import numpy as np

from gridbid.results.aggregated import Aggregated
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import MemberChanges
from gridbid.results.tables import safe
from iso_server.records import Members, Outcome, RunHeader
from protocol.arrays import Floats
from protocol.journal import Journal

MEMBERS = "members"


class MemberResults:
    def __init__(self, run: Run, journal: Journal, aggregated: Aggregated) -> None:
        self._aggregated = aggregated
        self._run, self._journal, self._last = run, journal, journal.count(Members)
        self._followed = bool(self._last) or run.header.settings.is_live
        known = {"network": run.header.network}
        founders = journal.read(RunHeader, 0, **known) if self._last else None
        self._seated = founders.agents if founders else aggregated.roster
        self._present, self._traded = set(self._seated), np.zeros(len(run.agents), bool)
        self._events: list[tuple[str, str]] = []  # Those not yet written, for want of a period.
        self._changes: dict[str, dict[str, None]] = {"joined": {}, "revoked": {}}

    def is_member(self, name: str) -> bool:
        """In the latest auction. One that was lost still is."""
        return self._aggregated.bidder_for(name) in self._present

    def widened(self, step: int, outcome: Outcome) -> Outcome:
        """With a row for each agent of the whole run. Those who joined later are absent."""
        if step < self._last and (members := self._journal.read(Members, step)):
            now, before = {*members.agents} - {*members.revoked}, self._present
            changed = (name for name in members.agents if (name in now) != (name in before))
            self._events += [(name, "joined" if name in now else "revoked") for name in changed]
            self._seated, self._present = members.agents, now
        everyone, count = self._aggregated.roster, len(self._seated)
        if count == len(everyone):
            return outcome

        def padded(values: Floats | None) -> Floats | None:
            if values is None:
                return None
            return np.pad(values, (0, len(values) // count * (len(everyone) - count)))

        fields: dict[str, object] = {"power": padded(outcome.power), "asks": padded(outcome.asks)}
        if products := outcome.products:
            reserve, agent = np.divmod(products.offers, count)
            offers = reserve * len(everyone) + agent
            fields["products"] = products.model_copy(update={"offers": offers})
        return outcome.model_copy(update=fields | {"absent": outcome.absent + everyone[count:]})

    def add(self, auction: ClearedAuction) -> None:
        if not self._followed:
            return
        run, trades = self._run, np.abs(auction.awards.power).max(axis=1) > 0
        self._traded |= trades
        run.ledgers.incomplete.update(row for row in run.ledgers.unrecorded if trades[row])
        when = {key: auction.places[key][0] for key in ("period", "time") if key in auction.places}
        for name, event in self._events:
            if name not in run.far:
                self._changes[event][name] = None
                row = [*when.values(), safe(name), event]
                run.tables.add(MEMBERS, [*when, "agent", "event"], [row])
        self._events = []

    def never_traded(self) -> set[str]:
        """Members that may never have connected, so that no ledger of theirs is needed."""
        idle = np.flatnonzero(~self._traded) if self._followed else ()
        return {self._run.header.agents[row] for row in idle}

    def finish(self, summary: Summary) -> None:
        if any(self._changes.values()):
            summary.members = MemberChanges(**{k: [*own] for k, own in self._changes.items()})
