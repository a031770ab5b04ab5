"""The public rules of a market that bear on what agents bid and on what they are paid."""

import numpy as np
from pydantic import ConfigDict

from protocol.arrays import Floats
from protocol.market import Strict


class MarketRules(Strict):
    """The ISO states them once, in its welcome. Agents skip any that they do not know."""

    model_config = ConfigDict(extra="ignore")

    price_cap: float | None = None
    price_floor: float | None = None
    emissions_prices: list[float] | None = None  # By period, if the carbon price varies.
    pay_as_bid: bool | None = None
    levy: bool | None = None  # Loads pay for support.
    imbalance_penalty: float | None = None  # For each unit of metered energy off the award.

    @property
    def limits_prices(self) -> bool:
        return self.price_cap is not None or self.price_floor is not None

    @property
    def price_range(self) -> tuple[float, float]:
        floor, cap = self.price_floor, self.price_cap
        return -np.inf if floor is None else floor, np.inf if cap is None else cap

    def limited(self, prices: Floats) -> Floats:
        return np.clip(prices, *self.price_range) if self.limits_prices else prices


NO_RULES = MarketRules()


def after_cut(power: Floats, cut: Floats) -> Floats:
    """A positive `cut` is a share of every withdrawal, and a negative one of every injection."""
    delivered: Floats = power * (1 - np.abs(cut) * (power * cut < 0))
    return delivered


def buyers_prices(asks: Floats, power: Floats) -> Floats:
    """By slot, the buyers' price under pay-as-bid. Both arguments are by agent and slot."""
    bought = np.maximum(-power, 0).sum(axis=0)
    prices: Floats = np.divide(asks.sum(axis=0), bought, np.zeros(len(bought)), where=bought > 0)
    return prices


def paid_as_bid(asks: Floats, power: Floats, prices: Floats) -> Floats:
    """By agent and slot, the hourly payment: a seller's ask, or a buyer's share at `prices`."""
    return asks + prices * np.minimum(power, 0)
