"""The market's side of the wire: arrays in, messages out, and bids checked on their way back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from iso_server.bids import LARGEST_BID, Bids, Unseen, too_flat, too_large
from iso_server.config import Admission
from iso_server.transport import meter_reports, plain_rounds
from iso_server.transport.meter_reports import MeterReports
from iso_server.transport.plain_rounds import PlainRounds
from iso_server.transport.pools import BidderRows, Pooling
from iso_server.transport.product_offers import ProductLayout
from iso_server.transport.standing import StandingBids
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.bidding import RoundParameters
from protocol.blocks import Pricing
from protocol.messages import Ack, Award, Bid, Call, End, Open, Prices, Reply, Status, Terms
from protocol.products import ProductRows
from protocol.rules import after_cut, buyers_prices


@dataclass(frozen=True, eq=False)
class AgentHost:
    """A host, which is one key, and the agents that it bids for."""

    key: str
    agents: list[str]
    rows: Ints
    buses: tuple[int, ...]  # The buses whose prices it is sent.
    price_rows: list[int]  # For each agent, its bus's place in `buses`.


def hosts_for(roster: Sequence[Admission], bus: Ints) -> list[AgentHost]:
    rows_by_key: dict[str, list[int]] = {}
    for row, agent in enumerate(roster):
        rows_by_key.setdefault(agent.key, []).append(row)
    hosts = []
    for key, rows in rows_by_key.items():
        buses, places = np.unique(bus[rows], return_inverse=True)
        names = [roster[row].name for row in rows]
        hosts.append(AgentHost(key, names, np.array(rows), tuple(buses.tolist()), places.tolist()))
    return hosts


def price_rows(bus: Ints, rows: ProductRows) -> Ints:
    """The row of prices for each bid: every agent's for energy, and then for each product."""
    return np.concatenate([bus, np.repeat(np.arange(rows.count)[rows.products], len(bus))])


Compose = Callable[[str, int, list[int]], Call]  # From the run, the call's number and the buses.
ComposeFor = Callable[[str, int, AgentHost], Call]
Accept = Callable[[AgentHost, Reply], str | None]  # Returns why a reply is refused, if it is.


class Caller(Protocol):
    def call(
        self,
        compose: Compose,
        accept: Accept,
        keys: frozenset[str] | None = None,
        plain: PlainRounds | None = None,
    ) -> None:
        """Put a call to every host, or to those with these keys, and await a good reply of each.

        `plain` encodes the same call faster, and is offered each reply first.
        """

    def call_each(self, compose: ComposeFor, accept: Accept) -> None:
        """The same with a call for each host, which no other hears."""


@dataclass(frozen=True)
class Schedule:
    """What unit commitment leaves for the dispatch auction. Each has a row for each agent."""

    units: Flags
    on: Codes  # By period of the slots and the tail.
    # By energy and then each reserve, and slot. The links' ends have rows after the agents'.
    supply: Floats | None


def _cut_at(cut: Floats | None, buses: list[int]) -> Floats | None:
    return cut[buses] if cut is not None and cut[buses].any() else None


def _enter_asks(asks: Floats, host: AgentHost, ack: Ack) -> str | None:
    shape = len(host.rows), asks.shape[1]
    if ack.asks is None or len(ack.asks) != shape[0] * shape[1]:
        return f"its asks must have {shape[0]} x {shape[1]} entries"
    if len(ack.asks) and too_large(ack.asks):
        return f"its asks are beyond {LARGEST_BID:g}"
    asks[host.rows] = ack.asks.reshape(shape)
    return None


def _enter_move_costs(costs: Floats | None, host: AgentHost, ack: Reply) -> str | None:
    if not isinstance(ack, Ack):
        return "no bid was due"
    if costs is None:
        return None if ack.move_costs is None else "no move_costs were due"
    if ack.move_costs is None or len(ack.move_costs) != len(host.rows) or too_large(ack.move_costs):
        return f"its move_costs must have one entry for each agent, within {LARGEST_BID:g}"
    costs[host.rows] = ack.move_costs
    return None


class BidCollector:
    def __init__(self, caller: Caller, bus: Ints, *, pools: bool = False) -> None:
        """`bus` is each agent's bus. With `pools`, agents of one host may bid as one."""
        self.caller, self._bus, self._pools = caller, bus, pools
        self.bidders = BidderRows(bus, {})  # Of the latest auction.
        self._poolings: dict[str, Pooling] = {}  # Each host's last, which seldom changes.
        self._quantities_only = False
        self.products: ProductLayout | None = None
        self.move_costs: Floats | None = None  # By agent, after the award of redispatch at cost.
        self.unseen = Unseen()  # In the latest round.
        self.reviewers: set[str] = set()  # The keys of the hosts that have controllers.
        self.meter_reports = MeterReports()
        self._standing = StandingBids(bus)
        self._plain: PlainRounds | None = None
        self._host_rows: dict[str, Ints] = {}  # By key, of the hosts that have bid in this auction.
        self._unheard: tuple[Floats, float] | None = None  # What resting hosts were not sent.
        # By row, the agents that asked for turns in this auction: each one's host and place there.
        self.turn_takers: dict[int, tuple[AgentHost, int]] = {}
        self._row = bus  # Each bid's row of prices: its bus's, or its product's after the buses'.

    def open(
        self,
        terms: Terms,
        prices: Floats,
        parameters: RoundParameters,
        tail: Floats | None,
        emissions_price: float | None = None,
        schedule: Schedule | None = None,
    ) -> Bids:
        self._quantities_only, self.turn_takers = terms.quantities_only, {}
        self._rows = ProductRows.of(terms.products, len(prices) - len(terms.products or ()))
        self.products, self._unheard, self._binds = None, None, terms.binds
        self.move_costs = np.zeros(len(self._bus)) if terms.redispatch == "cost" else None
        if terms.products:
            self.products = ProductLayout(terms.products, len(self._bus), terms.slots.weight)
        others = self._product_prices(prices)

        def opening(run: str, seq: int, buses: list[int]) -> Open:
            return Open(
                run=run,
                seq=seq,
                terms=terms,
                prices=prices[buses],
                scale=parameters.scale,
                size_limit=parameters.size_limit,
                tail_prices=None if tail is None else tail[buses],
                product_prices=others,
                emissions_price=emissions_price,
                standing=not terms.quantities_only or None,
                pools=self._pools or None,
                reviews=True,
                metering=True,
            )

        if self._pools:
            return self._open_with_pools(opening, prices, parameters)
        self._begin(prices.shape[1])
        if schedule is None:
            return self._collect(prices, parameters, partial(self.caller.call, opening))

        def scheduled(run: str, seq: int, host: AgentHost) -> Open:
            on = schedule.on[host.rows][schedule.units[host.rows]]
            anchors = None if schedule.supply is None else schedule.supply[host.rows]
            own = {"on": on if len(on) else None, "anchors": anchors}
            return opening(run, seq, list(host.buses)).model_copy(update=own)

        return self._collect(prices, parameters, partial(self.caller.call_each, scheduled))

    def _begin(self, slots: int) -> None:
        self._standing = StandingBids(self.bidders.bus)
        self._row, self._host_rows = price_rows(self.bidders.bus, self._rows), {}
        small = len(self._row) * slots <= plain_rounds.MAX_CELLS
        plain = small and not (self.products or self._quantities_only)
        self._plain = PlainRounds(self._host_rows, self._standing) if plain else None

    def _open_with_pools(self, compose: Compose, prices: Floats, opening: RoundParameters) -> Bids:
        """The first bids say how many rows there are, so they are kept until all are in."""
        first: dict[AgentHost, Bid] = {}
        pools: dict[str, Pooling] = {}
        self._standing = StandingBids(self._bus)

        def keep(host: AgentHost, bid: Reply) -> str | None:
            if not isinstance(bid, Bid):
                return "a bid was due"
            own = None if bid.rows is None else self._pooling(host, bid.rows)
            if isinstance(own, str):
                return own
            rows = len(own.leaders if own else host.rows)
            if reason := self._fault(host, bid, (rows, prices.shape[1])):
                return reason
            first[host] = bid
            pools.update({host.key: own} if own else {})
            return None

        self.caller.call(compose, keep)
        known = self.bidders.pools
        if pools.keys() != known.keys() or any(pools[key] is not known[key] for key in pools):
            self.bidders = BidderRows(self._bus, pools)
        self._begin(prices.shape[1])
        bids = self._blank(prices)
        for host, bid in first.items():
            self._store(bids, host, bid)
        return self._completed(bids, prices, opening)

    def _pooling(self, host: AgentHost, row_of: Ints) -> Pooling | str:
        known = self._poolings.get(host.key)
        if known and np.array_equal(known.row_of, row_of):
            return known
        if isinstance(own := Pooling.of(host.rows, row_of, self._bus), Pooling):
            self._poolings[host.key] = own
        return own

    def announce(self, prices: Floats, parameters: RoundParameters) -> Bids:
        if self._standing.resting:
            self._unheard = prices, parameters.scale
        return self._announce(prices, parameters, self._standing.awake)

    def _wake(self) -> None:
        """Send the last prices to the resting hosts, since their award is paid at those prices."""
        if self._unheard:
            (prices, scale), self._unheard = self._unheard, None
            self._announce(prices, RoundParameters(scale, 0.0, np.ones(1)), self._standing.resting)

    def _announce(
        self, prices: Floats, parameters: RoundParameters, keys: frozenset[str] | None
    ) -> Bids:
        others = self._product_prices(prices)

        def compose(run: str, seq: int, buses: list[int]) -> Prices:
            rule = {name: value for name, value in vars(parameters).items() if value is not False}
            return Prices(run=run, seq=seq, prices=prices[buses], product_prices=others, **rule)

        bids, plain = self._blank(prices), self._plain if parameters.size_limit is None else None
        if plain:
            plain.begin(prices, parameters, bids)
        self.caller.call(compose, partial(self._enter, bids), keys, plain)
        return self._completed(bids, prices, parameters)

    def _product_prices(self, prices: Floats) -> Floats | None:
        return self.products.wire_prices(prices[self._rows.products]) if self.products else None

    def award(
        self, quantity: Floats, cut: Floats | None = None, *, cleared: bool, as_bid: bool = False
    ) -> tuple[Floats, Floats | None]:
        """From the last bids' `quantity`, each agent's power in the slots that are kept.

        `cut` is by bus and slot. Where sellers are paid `as_bid`, it also returns their asks.
        """
        self._wake()
        rows, kept = self.bidders, quantity[:, : self._binds if cleared else None]
        power = kept[rows.of_agent]
        asks = np.zeros(power.shape) if as_bid and cleared else None

        def divide(host: AgentHost, ack: Reply) -> str | None:
            if reason := _enter_move_costs(self.move_costs if cleared else None, host, ack):
                return reason
            assert isinstance(ack, Ack)
            if asks is not None and (reason := _enter_asks(asks, host, ack)):
                return reason
            if (own := rows.pools.get(host.key)) is None:
                return None if ack.power is None else "it has no pools, so no power was due"
            if reason := own.fault(ack.power, kept[rows.of_host(host.key, host.rows)]):
                return reason
            assert ack.power is not None
            power[host.rows] = ack.power.reshape(len(host.rows), kept.shape[1])
            return None

        def compose(run: str, seq: int, buses: list[int]) -> Award:
            return Award(run=run, seq=seq, cleared=cleared, cut=_cut_at(cut, buses))

        self.caller.call(compose, divide)
        delivered = self.delivered(power, cut)
        if asks is not None:
            second = partial(Award, cleared=True, buyers_prices=buyers_prices(asks, delivered))
            self._tell(lambda run, seq, _: second(run=run, seq=seq))
        return delivered, asks

    def delivered(self, power: Floats, cut: Floats | None) -> Floats:
        """Each agent's power in the leading slots, less its share of a cut."""
        return power if cut is None else after_cut(power, cut[self._bus, : power.shape[1]])

    def award_blocks(
        self, hull: Floats, hull_products: Floats | None, pricing: Pricing, cut: Floats | None
    ) -> None:
        """The award after unit commitment. `hull` is the convex-hull prices, by bus."""
        self._wake()
        award = partial(Award, cleared=True, hull_product_prices=hull_products, pricing=pricing)

        def compose(run: str, seq: int, buses: list[int]) -> Award:
            return award(run=run, seq=seq, hull_prices=hull[buses], cut=_cut_at(cut, buses))

        self.caller.call(compose, partial(_enter_move_costs, self.move_costs))

    def end(self, status: Status, steps: int, under_way: int | None = None) -> None:
        def accept(host: AgentHost, ack: Reply) -> str | None:
            if not isinstance(ack, Ack):
                return "no bid was due"
            if reason := meter_reports.fault(ack.metered, len(host.rows)):
                return reason
            self.meter_reports.enter(host.key, host.rows, ack.metered)
            return None

        end = partial(End, status=status, steps=steps, metering=True, under_way=under_way)
        self.caller.call(lambda run, seq, _: end(run=run, seq=seq), accept)

    def _tell(self, compose: Compose) -> None:
        self.caller.call(compose, lambda _, got: None if isinstance(got, Ack) else "no bid was due")

    def _collect(
        self, prices: Floats, parameters: RoundParameters, call: Callable[[Accept], None]
    ) -> Bids:
        bids = self._blank(prices)
        call(partial(self._enter, bids))
        return self._completed(bids, prices, parameters)

    def _blank(self, prices: Floats) -> Bids:
        """An absent agent keeps these values, and so bids nothing."""
        heard, self.unseen = prices.take(self._row, axis=0), Unseen()
        return Bids(np.zeros(heard.shape), heard, np.zeros(heard.shape), np.zeros(len(heard)))

    def _completed(self, bids: Bids, prices: Floats, parameters: RoundParameters) -> Bids:
        self._standing.fill(bids, prices, parameters)
        if self.products:
            self.products.convert(bids)
        return bids

    def _enter(self, bids: Bids, host: AgentHost, bid: Reply) -> str | None:
        if not isinstance(bid, Bid):
            return "a bid was due"
        if bid.rows is not None:
            return "only a first bid may have rows, and only where the ISO allows pools"
        rows = self.bidders.of_host(host.key, host.rows)
        if reason := self._fault(host, bid, (len(rows), bids.quantity.shape[1])):
            return reason
        if bid.offers and self.products and (reason := self.products.enter(bids, rows, bid.offers)):
            return reason
        self._store(bids, host, bid)
        return None

    def _fault(self, host: AgentHost, bid: Bid, shape: tuple[int, int]) -> str | None:
        parts = [bid.quantity]
        if not self._quantities_only:
            if bid.price is None or bid.slope is None:
                return "its bid has no price or no slope"
            parts += [bid.price, bid.slope]
        if any(len(part) != shape[0] * shape[1] for part in parts):
            return f"its bid must have {shape[0]} x {shape[1]} entries"
        if too_large(np.concatenate(parts)):
            return f"its bid is beyond {LARGEST_BID:g}"
        if not self._quantities_only:
            if too_flat(parts[2]):
                return "its slopes must be positive"
            residual = bid.dual_residual
            if residual is not None and (len(residual) != shape[0] or too_large(residual)):
                return f"its unrest must have one entry for each agent, within {LARGEST_BID:g}"
        elif bid.standing is not None:
            return "a bare bid cannot stand"
        if reason := self._standing.fault(host.key, bid, bid.quantity.reshape(shape)):
            return reason
        if bid.turns is not None and not np.isin(bid.turns, range(len(host.rows))).all():
            return "its turns must be places among its own agents"
        if bid.offers and not self.products:
            return "it has offers, but only energy is traded"
        return meter_reports.fault(bid.metered, len(host.rows))

    def _store(self, bids: Bids, host: AgentHost, bid: Bid) -> None:
        own = self._host_rows[host.key] = self.bidders.of_host(host.key, host.rows)
        rows = own if len(own) > 1 else slice(own[0], own[0] + 1)
        bids.quantity[rows] = quantity = bid.quantity.reshape(len(own), -1)
        if not self._quantities_only:
            assert bid.price is not None
            assert bid.slope is not None
            bids.price[rows] = bid.price.reshape(quantity.shape)
            bids.slope[rows] = bid.slope.reshape(quantity.shape)
            if bid.dual_residual is not None:
                bids.dual_residual[rows] = bid.dual_residual
        if bid.volume or bid.least_price or bid.mismatch:
            self.unseen = self.unseen.adding(bid)
        for place in () if bid.turns is None else bid.turns.tolist():
            self.turn_takers[int(host.rows[place])] = host, place
        self._standing.note(host.key, own, bid, quantity)
        self.meter_reports.enter(host.key, host.rows, bid.metered)
        if bid.reviews:
            self.reviewers.add(host.key)
