"""The price that loads pay, and how it compares with the price that was observed."""

import numpy as np

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import Backtest
from protocol.arrays import Floats

TABLE = "backtest"
# What these take is stored, exported or passed on, so it is not load.
_NOT_LOADS = ("generator", "renewable", "battery", "grid", "converter")
_FLAT = 1e-4  # A spread below this share of the prices' size may be only the run's tolerance.


def backtest(price: Floats, observed: Floats, weight: Floats) -> Backtest:
    """Each period counts by its weight. A flat price has no correlation with anything."""

    def mean(values: Floats) -> float:
        return float(np.average(values, weights=weight))

    error, swings = price - observed, [each - mean(each) for each in (price, observed)]
    spreads = [mean(swing**2) ** 0.5 for swing in swings]
    varies = spreads[0] > _FLAT * mean(np.abs(price)) and bool(np.ptp(observed))
    together = mean(swings[0] * swings[1]) / (spreads[0] * spreads[1]) if varies else None
    return Backtest(
        mae=mean(np.abs(error)),
        rmse=mean(error**2) ** 0.5,
        correlation=together and float(np.clip(together, -1, 1)),
        bias=mean(error),
    )


class LoadPrices:
    def __init__(self, run: Run, observed: Floats | None) -> None:
        self._run, self._observed = run, observed
        self._loads = np.flatnonzero([kind not in _NOT_LOADS for kind in run.ledgers.kinds])
        self._energy = self._cost = 0.0
        # By period: the weight of its slots, and their weighted prices.
        self._by_period = np.zeros((2, 0 if observed is None else len(observed)))

    def add(self, auction: ClearedAuction) -> None:
        if auction.prefix:
            return
        awards, slots = auction.awards, auction.slots
        taken = np.maximum(-awards.power[self._loads], 0)
        load, cost = taken.sum(axis=0), (taken * awards.prices[0, self._loads]).sum(axis=0)
        self._energy += float(load @ slots.weight)
        self._cost += float(cost @ slots.weight)
        if self._observed is not None:
            price = np.divide(cost, load, out=auction.mean_prices, where=load > 0)
            np.add.at(self._by_period[0], slots.period, slots.weight)
            np.add.at(self._by_period[1], slots.period, slots.weight * price)

    def finish(self, summary: Summary) -> None:
        run, (weight, weighted) = self._run, self._by_period
        if run.known:  # Only a ledger says whether its agent is a load.
            summary.price_load_weighted = self._cost / self._energy if self._energy else None
        if self._observed is None or summary.status != "cleared" or not weight.all():
            return
        price, market = weighted / weight, run.header.market
        summary.backtest = backtest(price, self._observed, weight)
        periods = np.arange(market.periods)
        columns = {
            "period": periods.tolist(),
            **({"time": market.times(periods)} if market.start else {}),
            "price": price.tolist(),
            "observed_price": self._observed.tolist(),
        }
        run.tables.add(TABLE, list(columns), zip(*columns.values(), strict=True))
