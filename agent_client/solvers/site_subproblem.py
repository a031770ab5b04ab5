"""The subproblem of the sites at one bus, with a row for each site.

A site's devices are coupled by its meter, so they are solved together, as one programme. Their
own kernels then repeat that plan at the prices behind the meter, and audit it.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from agent_client.devices import Device
from agent_client.devices.base import repeats
from agent_client.devices.site import Site
from agent_client.devices.windows import WindowedDevice
from agent_client.model.comfort import Comfort
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.tariff import Tariff
from agent_client.native.kernel import POWER_IS_STATE
from agent_client.offers.offer import Offer
from agent_client.solvers.kernel_subproblem import KernelSubproblem
from agent_client.solvers.site_programme import SiteDevice, SiteProgramme
from agent_client.solvers.subproblem import Metered, Review, Subproblem
from protocol.arrays import Flags, Floats
from protocol.bidding import SlopeRange
from protocol.errors import UNFORESEEN, InputError, Place, ShortSightError, of_agent
from protocol.market import NO_LIMIT, Market

SITE_RANGE = SlopeRange(1e-4, 1e3, 1.0, capped=1e-2)
PIN = 1e6  # Of the price level, for each unit of typical power: what holds a device to the plan.
LARGEST_BREACH = 1e-7  # Of a site's typical power.
HASTE = 1e-5  # Of its tariff, for each hour by which a car or a job has its energy sooner.


def site_place(site: Site, row: int) -> Place:
    where = of_agent(site.name)
    if site.site_names[row] == site.name:
        return where
    return replace(where, label=f"{where}: site {site.site_names[row]!r}")


def tariff_of(site: Site, tree: ScenarioTree, market: Market, peaks: Floats | None) -> Tariff:
    same_month = np.ones(len(tree), bool)
    if market.start and np.any(site.peak_charge):
        first, last = max(int(tree.period[0]) - 1, 0), int(tree.period.max())
        times = market.times(np.arange(first, last + 1) * tree.span)
        months = np.array([time[:7] for time in times])
        same_month = months[tree.period - first] == months[np.maximum(tree.period - 1, 0) - first]
    paid, values = site.retail_price, tree.values
    return Tariff(
        max_import=values(site.max_import),
        max_export=values(site.max_export),
        import_charge=values(site.import_charge),
        export_charge=values(site.export_charge),
        retail=None if paid is None else (values(paid), values(site.retail_export_price or paid)),
        peak_rate=site.peak_charge / (tree.hours * repeats(tree)),
        same_month=same_month,
        earlier_peak=np.zeros(len(site.site_names)) if peaks is None else peaks,
        parent=tree.parent,
    )


class _Devices(KernelSubproblem):
    """All the sites' devices, by kind and then by site."""

    def __init__(self, site: Site, tree: ScenarioTree, carry: Floats | None, offer: Offer) -> None:
        self._site = site
        super().__init__([site], tree, carry, (), offer)

    def _owner(self, row: int) -> tuple[Device, Place]:
        index, own = divmod(row, len(self._site.site_names))
        return self.devices[index][0], site_place(self._site, own).batch(index)

    def stated(self, haste: Floats | float) -> list[SiteDevice]:
        solver, found, heeds = self._solver, [], self._heeds
        ruled = np.zeros(0) if heeds is None else self.respond(*self.inputs()).copy()
        for each, rows in self._offered:
            problem = each.rule or each.problem
            problem = replace(problem, stages=solver.stages[rows], start=solver.start[rows, None])
            fixed = None if heeds is None or heeds[rows].all() else ruled[rows]
            if self.on_off and self.on_off.is_kept and each.device.is_on_off():
                fixed = solver.power[rows]
            waits = isinstance(each.device, WindowedDevice)
            found.append(SiteDevice(problem, fixed, haste if waits else 0.0))
        return found

    def least_load(self) -> Floats:
        """By device and node, the least that its limits on power let it draw."""
        stages, on_state = self._solver.stages, self._solver.form[:, None] == POWER_IS_STATE
        return -np.where(on_state, stages["high"], stages["down_limit"])

    def most_load(self) -> Floats:
        """By on/off device and node."""
        assert self.on_off
        most: Floats = self._solver.stages["up_limit"][self.on_off.rows]
        return most

    def states(self) -> Floats:
        return self._solver.states()


class SiteSubproblem(Subproblem):
    slope_range = SITE_RANGE

    def __init__(
        self, site: Site, tree: ScenarioTree, market: Market, carry: Floats | None, offer: Offer
    ) -> None:
        """`carry` has the devices' states, and then each site's peak in the month so far."""
        self.tree, self._site, sites = tree, site, len(site.site_names)
        states, peaks = (None, None) if carry is None else np.split(carry, [-sites])
        self._devices = _Devices(site, tree, states, offer)
        self._tariff = tariff = tariff_of(site, tree, market, peaks)
        self._greedy, self._shape = offer.greedy, (sites, len(tree))
        sizes = self._devices.size.reshape(-1, sites)
        limit = np.maximum(tariff.max_import, tariff.max_export).max(axis=-1)
        self.size = np.minimum(sizes.sum(axis=0), limit)
        known = np.vstack([sizes, limit + np.zeros(sites)])
        known = np.sort(np.where((known > 0) & (known < NO_LIMIT), known, np.inf), axis=0)
        middle = known[np.maximum(np.isfinite(known).sum(axis=0) - 1, 0) // 2, np.arange(sites)]
        self._unit = np.where(np.isfinite(middle), middle, 1.0)[:, None]
        haste: Floats | float = 0.0
        if site.on_retail:
            haste = HASTE * np.abs(tariff.rates()[0]).mean(axis=-1, keepdims=True)
        self._haste, self._stated = haste, self._devices.stated(haste)
        self._programme = SiteProgramme(self._stated, tariff, tree, self._unit)
        self._flow, self._excess = np.zeros((2, *self._shape))
        self._costs: bool | None = None  # Of the last response, if there was one.
        self._power: Floats | None = None  # By device, once that response has been repeated.

    def fixed(self) -> Flags:
        return np.full(self._shape, self._site.on_retail)

    def ceiling(self) -> Floats:
        return np.full(self._shape, np.inf)

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        """On a retail tariff it has one plan, which is as binding as a limit."""
        if self._site.on_retail:
            if self._costs is not None:
                return self._flow
            linear, quadratic, costs = 0 * linear, 0 * quadratic, True
        self._costs, self._power = costs, None
        if (failed := self._solve(linear, quadratic)).any():
            self._widen(failed)
            if (failed := self._solve(linear, quadratic)).any():
                raise site_place(self._site, int(failed.argmax())).error(
                    "found no best response; give its devices finite limits, of sizes that they "
                    "could reach"
                )
        return np.multiply(self._programme.batch.flow, self._unit, out=self._flow)

    def _solve(self, linear: Floats, quadratic: Floats) -> Flags:
        batch = self._programme.batch
        batch.linear[:], batch.quadratic[:] = linear, quadratic * self._unit
        return batch.solve(costs=bool(self._costs))

    def _widen(self, failed: Flags) -> None:
        """Let these sites pass their limits as far as they must. `review` says if that matters."""
        elastic = SiteProgramme(self._stated, self._tariff, self.tree, self._unit, elastic=True)
        elastic.batch.solve()
        self._excess[failed] = elastic.excess()[failed]
        margin = failed[:, None] * LARGEST_BREACH / 10 * self._unit
        widened = replace(
            self._tariff,
            max_import=self._tariff.max_import + np.maximum(-self._excess, 0) + margin,
            max_export=self._tariff.max_export + np.maximum(self._excess, 0) + margin,
        )
        self._programme = SiteProgramme(self._stated, widened, self.tree, self._unit)

    def _by_site(self, by_device: Floats) -> Floats:
        total: Floats = by_device.reshape(-1, *self._shape).sum(axis=0)
        return total

    def _repeat_plan(self) -> Floats:
        """By device, the power of the last response."""
        if self._power is None:
            programme, kinds = self._programme, len(self._stated)
            prices = programme.inner_prices()
            level = np.abs(prices).max(axis=1, keepdims=True) + programme.batch.typical_cost
            pin = np.tile(
                PIN * np.where(level > 0, level, 1.0) / self._unit, (kinds, len(self.tree))
            )
            linear = -np.tile(prices, (kinds, 1)) - pin * programme.powers()
            self._power = self._devices.respond(linear, pin, costs=bool(self._costs))
        return self._power

    def _check_limits(self, binding: int) -> None:
        broken = np.abs(self._excess[:, :binding]) > LARGEST_BREACH * self._unit
        if not broken.any():
            return
        node, row = np.argwhere(broken.T)[0].tolist()
        excess, period = self._excess[row, node], int(self.tree.period[node]) * self.tree.span
        field, remedy = "max_import", "raise it, or let its devices draw less or at other times"
        if excess > 0:
            field, remedy = "max_export", "raise it, or let its plants be curtailed"
        if self._greedy:
            remedy += ". In greedy mode, devices follow fixed rules that ignore the connection"
        others = int(broken.any(axis=1).sum()) - 1
        message = (
            f"{field}: its devices cannot keep within it, and pass it by {abs(excess):.4g} in "
            f"period {period}{f', as do {others} more at its bus' * bool(others)}; {remedy}"
        )
        error = InputError
        if self.tree.period[0] > 0 and not (self._site.is_memoryless() or self._greedy):
            error = ShortSightError
        if any(each.may_be_surprised() for each in (self._site, *self._site.parts())):
            error, message = ShortSightError, message + UNFORESEEN
        raise site_place(self._site, row).error(error(message, path=(field,), period=period))

    def review(self, binding: int) -> Review:
        power = self._repeat_plan().reshape(-1, *self._shape)
        own, tariff = self._devices.review(binding), self._tariff
        self._check_limits(binding)
        paid = sum(tariff.charges(self._flow)) + tariff.retail_cost(self._flow)
        carry = np.append(own.carry, tariff.peaks(self._flow)[0][:, 0])
        readings, states = [], self._devices.states()
        mean = "" if self._site.site_names == [self._site.name] else "mean_"
        for name, (device, rows), used in zip(
            self._site.device_names, self._devices.devices, power, strict=True
        ):
            readings.append((0, f"{name}.{mean}power", used.mean(axis=0)))
            if device.state_name:
                values = device.reading(states[rows]).mean(axis=0)
                readings.append((0, f"{name}.{mean}{device.state_name}", values))
        return Review(
            self._by_site(own.utility), self._by_site(own.offered) - paid, readings, carry
        )

    def comfort(self, binding: int) -> list[tuple[int, Comfort]]:
        self._repeat_plan()
        return [(0, rooms) for _, rooms in self._devices.comfort(binding)]

    def metered(self, binding: int) -> Metered:
        kept = [rooms for _, rooms in self.comfort(binding)] if binding else []
        return Metered(self._tariff, reduce(Comfort.then, kept) if kept else None)

    def unearned(self) -> Floats:
        return self._by_site(self._devices.unearned())

    def not_offered(self) -> Floats:
        return self._by_site(self._devices.not_offered())

    def shed(self, power: Floats) -> Floats | None:
        shed = self._devices.shed(self._repeat_plan())
        return None if shed is None else self._by_site(shed)

    def outturn(self, power: Floats) -> list[tuple[int, str, Floats]]:
        return self._devices.outturn(self._repeat_plan())

    def missed_targets(self) -> list[str]:
        self._repeat_plan()
        return self._devices.missed_targets()
