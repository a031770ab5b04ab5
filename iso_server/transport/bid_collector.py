"""The market's side of the wire: arrays in, messages out, and bids checked on their way back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from iso_server.bids import LARGEST_BID, Bids, too_flat, too_large
from iso_server.config import Admission
from iso_server.transport.product_offers import ProductLayout
from iso_server.transport.standing import StandingBids
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.bidding import RoundParameters
from protocol.blocks import Pricing
from protocol.messages import Ack, Award, Bid, Call, End, Open, Prices, Reply, Status, Terms
from protocol.products import ProductRows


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
    def call(self, compose: Compose, accept: Accept, keys: frozenset[str] | None = None) -> None:
        """Put a call to every host, or to those with these keys, and await a good reply of each."""

    def call_each(self, compose: ComposeFor, accept: Accept) -> None:
        """The same with a call for each host, which no other hears."""


@dataclass(frozen=True)
class Schedule:
    """What unit commitment leaves for the dispatch auction. Each has a row for each agent."""

    units: Flags
    on: Codes  # By period of the slots and the tail.
    # By energy and then each reserve, and slot. The links' ends have rows after the agents'.
    supply: Floats | None


class BidCollector:
    def __init__(self, caller: Caller, bus: Ints) -> None:
        """`bus` is each agent's bus."""
        self.caller, self._bus = caller, bus
        self._quantities_only = False
        self.products: ProductLayout | None = None
        self._standing = StandingBids(bus)
        self._unheard: tuple[Floats, float] | None = None  # What resting hosts were not sent.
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
        self._quantities_only = terms.quantities_only
        self._rows = ProductRows.of(terms.products, len(prices) - len(terms.products or ()))
        self._standing, self._unheard = StandingBids(self._bus), None
        self.products, self._row = None, price_rows(self._bus, self._rows)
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
            )

        if schedule is None:
            return self._collect(prices, parameters, partial(self.caller.call, opening))

        def scheduled(run: str, seq: int, host: AgentHost) -> Open:
            on = schedule.on[host.rows][schedule.units[host.rows]]
            anchors = None if schedule.supply is None else schedule.supply[host.rows]
            own = {"on": on if len(on) else None, "anchors": anchors}
            return opening(run, seq, list(host.buses)).model_copy(update=own)

        return self._collect(prices, parameters, partial(self.caller.call_each, scheduled))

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
        rule = {name: value for name, value in vars(parameters).items() if value is not False}

        def compose(run: str, seq: int, buses: list[int]) -> Prices:
            return Prices(run=run, seq=seq, prices=prices[buses], product_prices=others, **rule)

        return self._collect(prices, parameters, partial(self.caller.call, compose, keys=keys))

    def _product_prices(self, prices: Floats) -> Floats | None:
        return self.products.wire_prices(prices[self._rows.products]) if self.products else None

    def award(self, *, cleared: bool) -> None:
        self._wake()
        self._tell(lambda run, seq, _: Award(run=run, seq=seq, cleared=cleared))

    def award_blocks(self, hull: Floats, hull_products: Floats | None, pricing: Pricing) -> None:
        """The award after unit commitment. `hull` is the convex-hull prices, by bus."""
        self._wake()
        award = partial(Award, cleared=True, hull_product_prices=hull_products, pricing=pricing)
        self._tell(lambda run, seq, buses: award(run=run, seq=seq, hull_prices=hull[buses]))

    def end(self, status: Status, steps: int) -> None:
        self._tell(lambda run, seq, _: End(run=run, seq=seq, status=status, steps=steps))

    def _tell(self, compose: Compose) -> None:
        self.caller.call(compose, lambda _, got: None if isinstance(got, Ack) else "no bid was due")

    def _collect(
        self, prices: Floats, parameters: RoundParameters, call: Callable[[Accept], None]
    ) -> Bids:
        # An absent agent keeps these values, and so bids nothing.
        heard = prices[self._row]
        bids = Bids(np.zeros(heard.shape), heard, np.zeros(heard.shape), np.zeros(len(heard)))
        call(partial(self._enter, bids))
        self._standing.fill(bids, prices, parameters)
        if self.products:
            self.products.convert(bids)
        return bids

    def _enter(self, bids: Bids, host: AgentHost, bid: Reply) -> str | None:
        if not isinstance(bid, Bid):
            return "a bid was due"
        parts = [bid.quantity]
        if not self._quantities_only:
            if bid.price is None or bid.slope is None:
                return "its bid has no price or no slope"
            parts += [bid.price, bid.slope]
        shape = (len(host.rows), bids.quantity.shape[1])
        if any(len(part) != shape[0] * shape[1] for part in parts):
            return f"its bid must have {shape[0]} x {shape[1]} entries"
        lines = np.concatenate(parts).reshape(len(parts), *shape)
        if too_large(lines):
            return f"its bid is beyond {LARGEST_BID:g}"
        rows = host.rows if shape[0] > 1 else slice(host.rows[0], host.rows[0] + 1)
        if not self._quantities_only:
            if too_flat(parts[2]):
                return "its slopes must be positive"
            residual = bid.dual_residual
            if residual is not None and (len(residual) != shape[0] or too_large(residual)):
                return f"its unrest must have one entry for each agent, within {LARGEST_BID:g}"
        elif bid.standing is not None:
            return "a bare bid cannot stand"
        if reason := self._standing.fault(host.key, bid, lines[0]):
            return reason
        if bid.offers:
            if not self.products:
                return "it has offers, but only energy is traded"
            if reason := self.products.enter(bids, host.rows, bid.offers):
                return reason
        if not self._quantities_only:
            if bid.dual_residual is not None:
                bids.dual_residual[rows] = bid.dual_residual
            bids.price[rows], bids.slope[rows] = lines[1], lines[2]
        bids.quantity[rows] = lines[0]
        self._standing.note(host.key, host.rows, bid, lines[0])
        return None
