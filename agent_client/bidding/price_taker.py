"""How much more devices could have earned than their awards, had they simply taken some prices."""

import numpy as np

from agent_client.bidding.product_bidder import ProductBidder
from agent_client.solvers.subproblem import ProductColumn, Subproblem
from protocol.arrays import Flags, Floats

OVERSIZE = 10  # A size this far above the ISO's size limit counts as no limit.
RUNAWAY = 1e6  # As does a best response this far above a device's size.


class PriceTaker:
    """It takes products' prices from their bidders, and overwrites the subproblem's response."""

    def __init__(
        self,
        subproblem: Subproblem,
        inputs: tuple[Floats, Floats],
        power: Floats,
        utility: Floats,
        size: Floats,
        products: dict[int, ProductBidder],
        scale: float,
        *,
        costs: bool,
    ) -> None:
        """The award is the subproblem's last response: this `power`, with this `utility`."""
        self._subproblem, self._products, self._size, self._scale = (
            subproblem,
            products,
            size,
            scale,
        )
        self._linear, self._quadratic = inputs
        self._power, self._utility, self._costs = power.copy(), utility, costs
        self._priced = slice(len(subproblem.tree.slot))
        self._held = {place: each.column.quantity.copy() for place, each in products.items()}
        # Under a fixed price, emissions have no bidder.
        self._taxed: list[tuple[ProductColumn, Floats, Floats]] = []
        emissions = subproblem.emissions
        if emissions and all(each.column is not emissions for each in products.values()):
            self._taxed = [(emissions, -emissions.linear, emissions.quantity.copy())]

    def _take_product_prices(self) -> list[tuple[ProductColumn, Floats, Floats]]:
        """Drop the columns' proximal terms. Returns each with its prices and its award."""
        emissions, taken = self._subproblem.emissions, []
        for place, product in self._products.items():
            column, size = product.column, product.bidder.size[:, None]
            paid = np.zeros(column.linear.shape)
            paid[:, self._priced] = product.prices
            unbounded = (column.limit[:, None] > OVERSIZE * size) & (column is not emissions)
            column.quadratic[:, self._priced] = unbounded * 1e-3 * self._scale / size
            column.linear[:] = -paid - column.quadratic * self._held[place]
            taken.append((column, paid, self._held[place]))
        return taken + self._taxed

    def _respond(self, prices: Floats, nearby: Flags) -> Floats:
        """Where `nearby`, it keeps close to the award."""
        quadratic = nearby * 1e-3 * self._scale / self._size[:, None]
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
        gain = subproblem.review(0).utility - self._utility + paid * (best - held)
        for column, product_prices, before in others:
            gain += product_prices * (column.quantity - before)
        tail = slice(self._priced.stop, None)
        gain[:, tail] -= self._quadratic[:, tail] * (best[:, tail] ** 2 - held[:, tail] ** 2) / 2
        regret: Floats = np.maximum(subproblem.by_owner(gain @ subproblem.tree.weight), 0)
        return regret

    def lost(self, prices: Floats) -> Floats:
        """By on/off unit, its lost opportunity: what it could gain with any commitment."""
        subproblem, paid, earned = self._subproblem, self._with_tail(prices), self._utility.copy()
        places = {id(column): place for place, column in subproblem.reserves.items()}
        reserve_prices, emissions_prices = {}, np.zeros(paid.shape)
        for column, product_prices, held in self._take_product_prices():
            earned += product_prices * held
            if column is subproblem.emissions:
                emissions_prices += product_prices
            else:
                reserve_prices[places[id(column)]] = product_prices[0]
        profit = ((earned + paid * self._power) * subproblem.tree.weight).sum(axis=1)
        best = subproblem.best_profit(paid, reserve_prices, emissions_prices)
        lost: Floats = np.maximum(best - subproblem.by_owner(profit), 0)
        return lost
