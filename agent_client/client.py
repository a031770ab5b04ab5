"""An agent process from start to end."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from agent_client.bidding.site_bills import site_names
from agent_client.connection import Address, IsoConnection
from agent_client.devices import Participant
from agent_client.devices.converter import far_names, terminals
from agent_client.ledger import LedgerEntry, LedgerHeader, LedgerStatus
from agent_client.offers.owner import Owner
from protocol.errors import InputError, ParticipantLostError, listing
from protocol.journal import Journal
from protocol.keys import KeyPair
from protocol.market import Market
from protocol.messages import End, Settled, Welcome
from protocol.rules import NO_RULES, MarketRules

if TYPE_CHECKING:
    from agent_client.bidding.host import Host
    from agent_client.strategies.trading import NewBooks

log = logging.getLogger("gridbid")


@dataclass(frozen=True)
class HostConfig:
    """All that one process is given: the public market, and its own agents."""

    market: Market
    members: list[Participant]
    seeds: list[int]  # For each member's private draws.
    fingerprint: str
    keys: KeyPair
    owners: Sequence[Owner] = ()  # Those that are listed. All their agents are among `members`.
    new_books: "NewBooks | None" = None  # If any has a strategy, what works out its profits.

    @property
    def names(self) -> list[str]:
        """As the ISO knows the agents. A converter has one name for each of its buses."""
        return [terminal.name for member in self.members for terminal in terminals(member)]

    def host(self, price_rows: Sequence[int], journal: Journal, rules: MarketRules) -> "Host":
        from agent_client.bidding.control_loop import OPEN_LOOP
        from agent_client.bidding.host import Host
        from agent_client.bidding.offer_source import NO_STRATEGIES

        own, strategies = (self.market, self.members, self.seeds), NO_STRATEGIES
        if strategic := [owner for owner in self.owners if owner.strategy]:
            from agent_client.strategies.trading import Trading

            assert self.new_books
            strategies = Trading(*own, strategic, journal, self.new_books)
        loop = OPEN_LOOP
        if any(member.in_control_loop for member in self.members):
            from agent_client.control.closed_loop import ClosedLoop

            loop = ClosedLoop(*own, price_rows, journal, rules)
        return Host(*own, price_rows, journal, rules, self.owners, strategies, loop)


def take_part(
    config: HostConfig, iso: Address, open_journal: Callable[[str], Journal], wait: float
) -> End:
    """Bid until the ISO ends the run. `open_journal` is given the ISO's name for that run."""
    journal = host = owner = None
    live = False
    try:
        with IsoConnection(iso, config.keys, wait) as connection:
            # Loading the kernel can take long, so the link must already be showing signs of life.
            import_module("agent_client.bidding.host")
            for message in connection:
                if isinstance(message, Welcome):
                    check_welcome(message, config.names, config.market)
                    if owner and owner.journal != message.journal:
                        raise InputError("the ISO has begun a new run; start this agent again")
                    journal = journal or open_journal(message.journal)
                    live = "live" in (message.needs or ())
                    owner = claim(journal, config, message.journal, live=live)
                    host = config.host(message.rows, journal, message.rules or NO_RULES)
                    host.joining = not {"joining", "live"}.isdisjoint(message.needs or ())
                    if live:
                        import_module("agent_client.preload").warm_up()  # No auction would wait.
                        connection.stored(journal.count(LedgerEntry))
                    log.info("joined the market")
                elif not (host and journal):
                    continue
                elif isinstance(message, Settled):
                    due = journal.count(LedgerEntry)
                    if message.terms.step == due or (message.first and not due):
                        host.accept(message)
                        connection.stored(message.terms.step + 1)
                        _log_award(message)
                elif reply := host.answer(message):
                    plain = host.plain_rounds
                    connection.reply(reply, plain.answer if plain else None)
                    if isinstance(message, End):
                        return message
    except (ParticipantLostError, KeyboardInterrupt):
        if live and journal:  # Each award that it holds is final, so it can settle them.
            journal.write(0, LedgerStatus(status="interrupted", steps=journal.count(LedgerEntry)))
        raise
    finally:
        if journal:
            journal.close()
    raise AssertionError("a link never runs dry")


def _log_award(settled: Settled) -> None:
    """With several agents or buses, it gives their total power and their mean price."""
    slots, late = settled.terms.slots, ", on its last plan" * bool(settled.late)
    price = settled.prices.reshape(-1, len(slots))[:, 0].mean()
    figures = slots.period[0], round(settled.power.sum(), 6) + 0, round(price, 6) + 0, late
    log.info("period %d: a power of %.5g at a price of %.5g%s", *figures)


def check_welcome(welcome: Welcome, names: list[str], market: Market) -> None:
    if welcome.agents != names:
        raise InputError(
            f"the ISO admitted this key as {listing(welcome.agents)}, not {listing(names)}; "
            "make the names agree"
        )
    for field, theirs in welcome.market:
        if theirs != getattr(market, field):
            raise InputError(f"the ISO's market has another {field}: {theirs}; make the two agree")


def claim(journal: Journal, config: HostConfig, run: str, *, live: bool = False) -> LedgerHeader:
    """Marks the journal as these agents' for the run of this name, unless it is another's."""
    owner = LedgerHeader(
        journal=run,
        fingerprint=config.fingerprint,
        market=config.market,
        agents=config.names,
        kinds=[member.label() for member in config.members for _ in terminals(member)],
        far_terminals=far_names(config.members) or None,
        groups={each.name: own for each in config.members if (own := each.groups())} or None,
        sites=site_names(config.members) or None,
    )
    earlier = journal.read(LedgerHeader)
    if earlier is None:
        journal.write(0, owner)
    elif earlier.journal != owner.journal:
        raise InputError(f"{journal.path} belongs to another run; choose another --out")
    elif earlier != owner:
        # Labels have no bearing on bids, so a resumed run takes the new ones.
        if earlier.model_copy(update={"groups": owner.groups}) != owner:
            _check_change(journal, config, earlier, live=live)
        journal.write(0, owner)
    return owner


def _check_change(
    journal: Journal, config: HostConfig, earlier: LedgerHeader, *, live: bool
) -> None:
    """A live market cannot begin again, so a member may change if no stored state rules it out."""
    changed = f"the data of {listing(config.names)} changed since this run began"
    if not live:
        raise InputError(
            f"{changed}, so it cannot be resumed; undo the change, or begin a new run. Give "
            "revised forecasts as `feedback`"
        )
    controllers = all(each.is_controller() for each in config.members)
    same_kind = earlier.kinds == [each.label() for each in config.members]
    if journal.count(LedgerEntry) and not (controllers and same_kind):
        raise InputError(
            f"{changed}, and its stored state is that of the old model; undo the change, or choose "
            "a new --out, which takes the new model through all of its past awards. Give revised "
            "forecasts as `feedback`"
        )
    log.warning("%s; it goes on with the new data", changed)
