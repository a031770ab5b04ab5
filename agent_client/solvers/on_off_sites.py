"""Sites with on/off devices. Those devices take turns, and the others then plan around them."""

import numpy as np

from agent_client.devices.site import Site
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.native.on_off.costs import ABOVE, BELOW, IS_REPAIR, PRICE
from agent_client.offers.offer import Offer
from agent_client.solvers import meter_costs
from agent_client.solvers.on_off import MARKET_COLUMNS, Moved, OnOffDevices
from agent_client.solvers.site_programme import SiteProgramme
from agent_client.solvers.site_subproblem import LARGEST_BREACH, SiteSubproblem
from protocol.arrays import Floats
from protocol.market import Market

PENALTY, PENALTY_STEP = 100.0, 4.0  # For passing a connection's limit, times the dearest price.
REPAIRS = 10
RETAIL_TURNS = 3


class OnOffSites(SiteSubproblem):
    on_off: OnOffDevices

    def __init__(
        self, site: Site, tree: ScenarioTree, market: Market, carry: Floats | None, offer: Offer
    ) -> None:
        super().__init__(site, tree, market, carry, offer)
        assert self._devices.on_off
        self.on_off, sites = self._devices.on_off, self._shape[0]
        self._parts = [slice(k, k + sites) for k in range(0, len(self.on_off.rows), sites)]
        self._others: Floats | None = None  # By site, the load of the rest in the last response.
        if site.on_retail and not self.on_off.is_kept:  # Its tariff settles its schedules.
            self._plan_around()
            self.on_off.start_from_solver()
            for _ in range(RETAIL_TURNS):
                self.take_turn(0, np.zeros((len(tree), MARKET_COLUMNS)))
                self.keep_schedules(self.on_off.load)
                self._plan_around()

    def keep_schedules(self, load: Floats) -> None:
        self.on_off.keep(load)
        earlier, self._stated = self._programme.batch, self._devices.stated(self._haste)
        self._programme = SiteProgramme(self._stated, self._tariff, self.tree, self._unit)
        self._programme.batch.linear[:] = earlier.linear
        self._programme.batch.quadratic[:] = earlier.quadratic
        self._excess[:], self._costs = 0.0, None

    def _plan_around(self) -> None:
        """Respond again to the terms of the last response."""
        batch = self._programme.batch
        self.respond(batch.linear.copy(), batch.quadratic / self._unit)
        self._others = self._load_of_others(-self._repeat_plan())

    def _load_of_others(self, by_device: Floats) -> Floats:
        by_device[self.on_off.rows] = 0.0
        return self._by_site(by_device)

    def on_off_prices(self, prices: Floats) -> Floats:
        self._repeat_plan()
        return np.tile(self._programme.inner_prices(), (len(self._parts), 1))

    def on_off_names(self) -> list[str]:
        site, sites = self._site, self._shape[0]
        kinds = [site.device_names[row // sites] for row in self.on_off.rows[::sites]]
        return [f"{name}: {kind}" for kind in kinds for name in site.site_names]

    def _meter(self, part: slice, others: Floats, penalty: Floats) -> Floats:
        """While the devices have only relaxed plans, the rest are taken to make room for them."""
        devices, tariff = self.on_off, self._tariff
        own, total = devices.load[part], self._by_site(devices.load)
        if devices.are_real:
            return meter_costs.with_others_fixed(tariff, others + total - own, own, penalty)
        least = self._load_of_others(self._devices.least_load()) + total - own
        inner = self._programme.inner_prices() - self._marginal_price()
        loads = others + total, self._devices.most_load()[part]
        return meter_costs.with_others_yielding(tariff, inner, least, loads, penalty)

    def _marginal_price(self) -> Floats:
        """By site, the market's price at which its last response was its best."""
        batch = self._programme.batch
        return -batch.linear - batch.quadratic / self._unit * self._flow

    def take_turn(self, row: int, market: Floats) -> Moved:
        tariff, moved = self._tariff, Moved(np.zeros(len(market)), 0.0)
        if self._others is None:
            self._others = self._load_of_others(-self._repeat_plan())
        dearest = np.abs(market[:, [PRICE, ABOVE, BELOW]]).max() + np.max(tariff.peak_rate)
        dearest += np.abs(self._programme.inner_prices()).max(axis=1, keepdims=True)
        penalty = np.zeros(self._shape) + PENALTY * np.where(dearest > 0, dearest, 1.0)
        for _ in range(REPAIRS):
            for part in self._parts:
                meter = self._meter(part, self._others, penalty)
                moved = self.on_off.take_turn(part, market, meter, moved)
            load = self._others + self._by_site(self.on_off.load)
            beyond = np.maximum(load - tariff.max_import, -load - tariff.max_export)
            if (beyond <= LARGEST_BREACH * self._unit).all():
                break
            self.keep_schedules(self.on_off.load)
            self._plan_around()
            if not (broken := np.abs(self._excess) > LARGEST_BREACH * self._unit).any():
                break
            penalty[broken] *= PENALTY_STEP
            market[:, IS_REPAIR] = False  # Or those that broke a connection's limit might stay.
        return moved
