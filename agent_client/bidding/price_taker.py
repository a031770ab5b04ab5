"""How much more devices could have earned than their awards, had they simply taken some prices."""

import numpy as np

from agent_client.bidding.product_bidder import ProductBidder
from agent_client.solvers.subproblem import ProductColumn, Subproblem
from protocol.arrays import Flags, Floats
from protocol.products import ALLOWANCES, Product

OVERSIZE = 10  # A size this far above the ISO's size limit counts as no limit.
NEARBY = 1e-3  # Of the price scale: the gain that moves an unlimited device by its size.
RUNAWAY = 1e6  # As does a best response this far above a device's size.
_Traded = tuple[Product, ProductColumn, Floats, Floats]  # With its prices, and its award.


class PriceTaker:
    """Measures regret against the offered costs. It overwrites the subproblem's last response."""

    def __init__(
        self,
        subproblem: Subproblem,
        inputs: tuple[Floats, Floats],
        award: tuple[Floats, Floats],
        size: Floats,
        products: dict[Product, ProductBidder],
        scale: float,
        *,
        costs: bool,
    ) -> None:
        """The `award` is that response's power and offered utility."""
        self._subproblem, self._products, self._costs = subproblem, products, costs
        self._size, self._scale, self._priced = size, scale, slice(len(subproblem.tree.slot))
        (self._linear, self._quadratic), (self._power, self._utility) = inputs, award
        self._held = {product: each.column.quantity.copy() for product, each in products.items()}
        # Under a fixed carbon price, emissions have no bidder.
        self._taxed: list[_Traded] = []
        if (emissions := subproblem.emissions) and all(each.is_reserve for each in products):
            self._taxed = [(ALLOWANCES, emissions, -emissions.linear, emissions.quantity.copy())]

    def _take_product_prices(self) -> list[_Traded]:
        """Replace the columns' proximal terms by the prices that their bidders last heard."""
        taken = []
        for product, own in self._products.items():
            column, size, held = own.column, own.bidder.size[:, None], self._held[product]
            paid = np.zeros(column.linear.shape)
            paid[:, self._priced] = own.prices
            unbounded = (column.limit[:, None] > OVERSIZE * size) & product.is_reserve
            column.quadratic[:, self._priced] = unbounded * NEARBY * self._scale / size
            column.linear[:] = -paid - column.quadratic * held
            taken.append((product, column, paid, held))
        return taken + self._taxed

    def _respond(self, prices: Floats, nearby: Flags) -> Floats:
        """Where `nearby`, it keeps close to the award."""
        quadratic = nearby * NEARBY * self._scale / self._size[:, None]
        self._quadratic[:, self._priced] = quadratic
        self._linear[:, self._priced] = -prices - quadratic * self._power[:, self._priced]
        return self._subproblem.respond(self._linear, self._quadratic, costs=self._costs)

    def _with_tail(self, prices: Floats) -> Floats:
        whole = -self._linear
        whole[:, self._priced] = prices
        return whole

    def regret(self, prices: Floats) -> Floats:
        """By device. A unit keeps its commitment."""
        subproblem, held, paid = self._subproblem, self._power, self._with_tail(prices)
        # Without a limit the best response may have no bound, so such a device looks only nearby.
        unbounded = np.isfinite(subproblem.ceiling()[:, self._priced])
        unbounded |= (subproblem.size > OVERSIZE * self._size)[:, None]
        others = self._take_product_prices()
        best = self._respond(prices, unbounded)
        # A ramp limit does not bound a plant that may start from any power.
        runaway = np.abs(best[:, self._priced]).max(axis=1) > RUNAWAY * self._size
        if runaway.any():
            best = self._respond(prices, unbounded | runaway[:, None])
        gain = subproblem.review(0).offered - self._utility + paid * (best - held)
        for _, column, product_prices, before in others:
            gain += product_prices * (column.quantity - before)
        tail = slice(self._priced.stop, None)
        gain[:, tail] -= self._quadratic[:, tail] * (best[:, tail] ** 2 - held[:, tail] ** 2) / 2
        return np.maximum(subproblem.by_owner(gain @ subproblem.tree.weight), 0)

    def lost(self, prices: Floats) -> Floats:
        """By on/off unit, its lost opportunity: what it could gain with any commitment."""
        subproblem, paid, earned = self._subproblem, self._with_tail(prices), self._utility.copy()
        reserve_prices, emissions_prices = {}, np.zeros(paid.shape)
        for product, _, product_prices, held in self._take_product_prices():
            earned += product_prices * held
            if product.is_reserve:
                reserve_prices[product] = product_prices[0]
            else:
                emissions_prices += product_prices
        profit = ((earned + paid * self._power) * subproblem.tree.weight).sum(axis=1)
        best = subproblem.best_profit(paid, reserve_prices, emissions_prices)
        return np.maximum(best - subproblem.by_owner(profit), 0)
