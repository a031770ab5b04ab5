"""Devices that plan over the same tree, bidding through one auction."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from agent_client.bidding import delivery
from agent_client.bidding.bidder import CompiledBidder
from agent_client.bidding.delivery import Settling
from agent_client.bidding.groups import Horizon
from agent_client.bidding.price_taker import OVERSIZE, PriceTaker
from agent_client.bidding.prices import MarketPrices
from agent_client.bidding.product_bidder import ProductBidder, ProductLines
from agent_client.bidding.site_bills import SiteBills, site_bills
from agent_client.devices.outages import FORCED, PLANNED
from agent_client.ledger import Carry
from agent_client.model.comfort import Comfort
from agent_client.offers.support import SupportRates
from agent_client.solvers.subproblem import Subproblem, UnitOutages
from protocol.arrays import Flags, Floats, Ints
from protocol.bidding import EXACT_RANGE, RoundParameters
from protocol.market import NO_LIMIT
from protocol.messages import Open
from protocol.products import Product
from protocol.rules import after_cut

HOLDING = 1e7  # Costs then move a device that is held by so small a share of its size.


class BidCurves(NamedTuple):
    """Bids, with a row for each agent and a column a slot."""

    quantity: Floats
    price: Floats | None = None
    slope: Floats | None = None
    dual_residual: float = 0.0


@dataclass(frozen=True)
class Account:
    """A group's part of a ledger entry. Arrays have a row for each agent."""

    power: Floats  # In every slot. The others need cover only the binding ones.
    utility: Floats
    # After block bids, two more columns hold its lost opportunity at the last prices and at the
    # convex-hull prices.
    regret: Floats
    carry: Carry
    emissions: Floats | None  # Per hour.
    shed: Floats | None  # Power.
    readings: Sequence[tuple[int, str, Floats]] = ()
    reserves: dict[Product, Floats] = field(default_factory=dict)
    outturn: Sequence[tuple[int, str, Floats]] = ()
    outages: UnitOutages | None = None
    departure: Floats | None = None  # The utility of its offers for the award, less `utility`.
    support: tuple[Ints, Floats] | None = None  # Its supported agents, and their claims.
    asks: Floats | None = None  # Under pay-as-bid, and NaN where it bid the price itself.
    comfort: Sequence[tuple[int, Comfort]] = ()  # Of rooms, each with its agent's row.
    sites: SiteBills | None = None


class GroupBidder:
    """Either many agents of one device each, or one agent whose devices and nodes bid as a sum."""

    def __init__(
        self,
        agents: int,
        subproblem: Subproblem,
        horizon: Horizon,
        call: Open,
        basis: Carry | None,
        plan: Floats | None,
    ) -> None:
        """It starts from any `plan`, which is by agent, power and then each reserve, and slot."""
        tree, terms, self._offer = subproblem.tree, horizon.terms, horizon.offer
        carbon_price = horizon.offer.carbon(tree)
        self._subproblem, self._tree, self._terms = subproblem, tree, terms
        devices, self._priced = len(subproblem.size), len(tree.slot)
        self.summed = devices > agents or self._priced > len(terms.slots)
        self._slot_starts = np.searchsorted(tree.slot, np.arange(len(terms.slots)))
        self._binding = int(np.searchsorted(tree.slot, terms.binds))
        self._linear, self._quadratic = subproblem.inputs()
        self.prices = np.zeros((agents, self._priced))
        if horizon.tail and terms.tail and terms.costs:
            prices, self._quadratic[:] = horizon.tail.terms(subproblem, carbon_price)
            self._linear[:] = -prices

        size, anchor = subproblem.size, np.zeros((devices, self._priced))
        if basis and terms.origin is not None:
            size = np.maximum(size, basis.size)
            anchor = basis.power.reshape(devices, -1)[:, terms.origin[tree.slot]]
        if plan is not None:
            if devices > agents:
                plan = plan * (size / (size.sum() or 1.0))[:, None, None]
            anchor = plan[:, 0]
        scale = max(call.scale, subproblem.least_scale)
        if call.size_limit is not None and terms.costs:
            # Or a limit far beyond all trade would be used to the full at the frozen price.
            oversize = size > OVERSIZE * call.size_limit
            self._quadratic[oversize, self._priced :] += scale / call.size_limit
        fixed, self.kernel = subproblem.fixed()[:, : self._priced], subproblem.kernel
        arrays = self.prices, self._linear, self._quadratic, fixed
        solution = self.kernel.solution if self.kernel else None
        self.energy = CompiledBidder(size, anchor, scale, subproblem.slope_range, *arrays, solution)
        # What a round's response takes, if it is a kernel's and each device bids for itself.
        self.solve = self.kernel.solve if self.kernel and not self.summed else None
        self._power = self._whole = self.energy.quantity
        if subproblem.emissions and terms.costs:
            subproblem.emissions.take_price(carbon_price)
        self._products = self._product_bidders(scale, basis, plan, pooled=devices > agents)
        still = fixed.all(axis=1)
        for product in self._products.values():
            still &= ~product.column.offered
        # By agent, whether it would bid the same in every round.
        self.standing: Flags = np.asarray(still.reshape(agents, -1).all(axis=1))

    def _product_bidders(
        self, scale: float, basis: Carry | None, plan: Floats | None, *, pooled: bool
    ) -> dict[Product, ProductBidder]:
        subproblem, terms = self._subproblem, self._terms
        columns = dict(subproblem.reserves)
        if subproblem.emissions:
            columns |= {p: subproblem.emissions for p in terms.products or () if not p.is_reserve}
        anchors = np.zeros((len(columns), len(subproblem.size), self._priced))
        if basis and basis.reserves is not None and terms.origin is not None:
            held = basis.reserves.reshape(len(subproblem.reserves), len(subproblem.size), -1)
            anchors[: len(held)] = held[..., terms.origin[self._tree.slot]]
        if plan is not None:
            reserves = [product for product in terms.products or () if product.is_reserve]
            planned = dict(zip(reserves, plan.swapaxes(0, 1)[1:], strict=False))
            for anchor, (product, column) in zip(anchors, columns.items(), strict=True):
                anchor[:] = planned.get(product, plan[:, 0])  # Emissions follow the power.
                anchor[~column.offered] = 0
        return {
            product: ProductBidder(column, subproblem, anchor, scale, pooled=pooled)
            for (product, column), anchor in zip(columns.items(), anchors, strict=True)
        }

    @property
    def subproblem(self) -> Subproblem:
        return self._subproblem

    @property
    def inputs(self) -> tuple[Floats, Floats]:
        """The linear and the quadratic terms of its last response."""
        return self._linear, self._quadratic

    def _respond(self) -> Floats:
        terms = self._terms
        self._whole = self._subproblem.respond(self._linear, self._quadratic, costs=terms.costs)
        return self._whole[:, : self._priced] if terms.tail else self._whole

    def _by_slot(self, values: Floats) -> Floats:
        """Expected values in each slot, from those at its private nodes."""
        if self._priced == len(self._slot_starts):
            return values[:, : self._priced]
        weighted = values[:, : self._priced] * self._tree.share
        return np.add.reduceat(weighted, self._slot_starts, axis=1)

    def _by_agent(self, values: Floats) -> Floats:
        return self._by_slot(values.sum(axis=0, keepdims=True) if self.summed else values)

    def product_lines(self) -> dict[Product, ProductLines]:
        """The arrays that every bid rewrites."""
        return {product: bidder.lines for product, bidder in self._products.items()}

    def _hear(self, prices: MarketPrices) -> None:
        self.prices[:] = prices.energy[:, self._tree.slot] if self.summed else prices.energy
        for product, bidder in self._products.items():
            bidder.hear(prices.products[product])

    def bid(self, prices: MarketPrices, parameters: RoundParameters) -> BidCurves:
        self._hear(prices)
        bidder = self.energy
        if self._terms.quantities_only:
            self._linear[:, : self._priced] = -self.prices
            self._power[:] = self._respond()
            return BidCurves(self._by_agent(self._power))
        if parameters.scale < self._subproblem.least_scale:
            parameters = replace(parameters, scale=self._subproblem.least_scale)
        bidder.propose(parameters)
        for product in self._products.values():
            product.bidder.propose(parameters)
        response = self._respond()
        bidder.revise(None if self.kernel else response)
        for product in self._products.values():
            product.revise()
        if not self.summed:
            return BidCurves(bidder.quantity, bidder.price, bidder.slope)
        sums, weight = bidder.sums(), self._tree.weight[: self._priced]
        quantity, slope, priced = self._by_slot(sums[:3].copy())[:, None]
        dual_residual = sums[3] @ weight / (weight.sum() * bidder.size.sum())
        return BidCurves(quantity, priced / slope, slope, float(dual_residual))

    def _bid_power(self) -> Floats:
        """By agent and slot, exactly as its last bid gave it."""
        if self.summed and not self._terms.quantities_only:
            return self._by_slot(self.energy.sums()[:1].copy())
        return self._by_agent(self._power)

    @property
    def bid_power(self) -> Floats:
        return self._bid_power()

    def respond_near(self, prices: MarketPrices, scale: float, held: Floats) -> None:
        """Respond again, with each device as near as it can be to `held` in the first node."""
        bidder, scale = self.energy, max(scale, self._subproblem.least_scale)
        self._hear(prices)
        bidder.propose(RoundParameters(scale, pace=0.0, size_limit=NO_LIMIT))
        self._quadratic[:, 0] = stiffness = HOLDING * scale / bidder.size
        self._linear[:, 0] = -stiffness * held
        response = self._respond()
        bidder.revise(None if self.kernel else response)

    def check(self) -> None:
        """Raises InputError if a device cannot keep within its own limits."""
        # An iterative solver's first response may exceed NO_LIMIT, which the audit would refuse.
        iterative = self._subproblem.slope_range != EXACT_RANGE
        if self._terms.costs and not (iterative and np.abs(self._whole).max() > 1e-3 * NO_LIMIT):
            self._subproblem.review(self._binding)

    def missed_targets(self) -> list[str]:
        return self._subproblem.missed_targets() if self._tree.final[0] else []

    def _delivered(self, cut: Floats) -> Floats:
        """By device and node, the last response less its share of what the ISO cut."""
        whole, priced, tree = self._whole.copy(), slice(self._priced), self._tree
        if not self.summed:
            whole[:, priced] = after_cut(whole[:, priced], cut)
            return whole
        # The ISO knows only the agent's sum, so that is what it cut.
        total, power = self._bid_power(), whole[:, priced]
        change = (after_cut(total, cut) - total)[:, tree.slot]
        power += delivery.shared_out(power, change)
        return whole

    def _commercial(self, power: Floats, award: Settling) -> tuple[Any, Floats | None]:
        """Its claims to support and its asks, for the `power` that its devices deliver."""
        placed, tree, offer = self._subproblem.devices, self._tree, self._offer
        support = asks = None
        if offer.rules.pay_as_bid:
            carbon = offer.carbon(tree) + (award.allowance or 0.0)
            asks = delivery.asks(placed, tree, offer, power, carbon)
        if rates := SupportRates.of(placed, tree):
            outages = self._subproblem.outages()
            claims = rates.claims(power, outages and np.isin(outages.states, (PLANNED, FORCED)))
            if asks is not None and not np.isnan(asks if self.summed else 0.0).any():
                claims = rates.net_of_asks(claims, asks)
            by_agent = np.array([self._by_agent(part) for part in claims])
            support = np.zeros(1, np.int64) if self.summed else rates.rows, by_agent
        return support, None if asks is None else self._by_agent(asks)

    def settle(self, settling: Settling) -> Account:
        self.energy.forget()
        scale, hull, cut, _, net_prices, prices = settling
        if net_prices is not None:
            self.prices[:] = net_prices[:, self._tree.slot]
        subproblem, review = self._subproblem, self._subproblem.review(self._binding)
        power, earned = self._by_slot(self._power), review.utility - subproblem.unearned()
        delivered = self._whole if cut is None else self._delivered(cut)
        happens = self._terms.day_ahead is not None and not self._terms.zonal
        outturn = subproblem.outturn(delivered) if happens else []
        rooms = subproblem.comfort(self._binding) if self._binding else []
        shed, awarded = subproblem.shed(self._whole), self._bid_power()
        if cut is not None and (unmet := np.maximum(delivered - self._whole, 0)).any():
            cap, placed = self._offer.rules.price_cap, subproblem.devices
            earned = earned - delivery.lost_utility(placed, self._tree, self._whole, unmet, cap)
            shed = unmet if shed is None else shed + unmet
        departure = bills = None
        if metered := subproblem.metered(self._binding):
            bills = site_bills(metered, self._tree, self._binding, delivered, earned, prices[0])
        departs = any(device.departs_from_truth() for device, _ in subproblem.devices)
        if cut is not None or departs or bills or self._offer.restated:
            apart = review.offered - subproblem.not_offered() - earned
            departure = self._by_agent(apart) * self._terms.slots.hours
        support, asks = self._commercial(delivered, settling)
        held = {name: column.quantity for name, column in subproblem.reserves.items()}
        anchors = np.array([self._by_slot(values) for values in held.values()]) if held else None
        carry = Carry(state=review.carry, power=power, size=self.energy.size, reserves=anchors)
        reserves = {name: self._by_agent(values).copy() for name, values in held.items()}
        emissions = self._by_agent(subproblem.emissions.emitted) if subproblem.emissions else None
        inputs, award = (self._linear, self._quadratic), (self._whole.copy(), review.offered)
        size, costs = self.energy.size, self._terms.costs
        taker = PriceTaker(subproblem, inputs, award, size, self._products, scale, costs=costs)
        regrets = [taker.regret(self.prices)]
        if hull:
            regrets.append(regrets[0] if subproblem.on is None else taker.lost(self.prices))
            self.prices = self.prices.copy()  # After a plain round, the ledger entry reads these.
            self._hear(hull)
            regrets.append((taker.regret if subproblem.on is None else taker.lost)(self.prices))
        return Account(
            awarded,
            self._by_agent(earned) * self._terms.slots.hours,
            np.array(regrets).T.sum(axis=0, keepdims=True) if self.summed else np.array(regrets).T,
            carry,
            emissions,
            None if shed is None else self._by_agent(shed),
            [(who, name, self._by_slot(row[None])[0]) for who, name, row in review.readings],
            reserves,
            outturn,
            subproblem.outages(),
            departure,
            support,
            asks,
            [(0 if self.summed else row, own) for row, own in rooms],
            bills,
        )
