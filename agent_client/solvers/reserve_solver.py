"""Extends a kernel solver to the devices that hold reserves, and to stores that need more."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from agent_client.devices import Device
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import ReserveRoom, Stages
from agent_client.model.stores import StoreTerms
from agent_client.native import kernel, reserve_kernel, threads
from agent_client.offers.offer import Offered
from agent_client.solvers.kernel_solver import KernelSolver
from agent_client.solvers.subproblem import Placed, ProductColumn
from protocol.arrays import Floats, Ints
from protocol.market import NO_LIMIT
from protocol.native.loader import bind
from protocol.products import Product

if TYPE_CHECKING:
    from agent_client.solvers.storage import StorageSolver


def reserve_table(devices: Sequence[Placed], reserves: Sequence[Product]) -> Floats:
    """By row and reserve, the most that may be held, and its cost."""
    table = np.zeros((devices[-1][1].stop, len(reserves), 2))
    for device, rows in devices:
        for k, reserve in enumerate(reserves):
            if stated := device.reserve_offers().get(reserve.name):
                table[rows, k, :1], table[rows, k, 1:] = stated.max, stated.cost
    return table


def _workable_size(size: Floats, stage: Stages, limits: Floats) -> Floats:
    """A store with no limit on its power is sized by the energy that it can move in a slot."""
    span = limits[1].max(axis=1) - limits[0].min(axis=1) + np.abs(stage["drift"]).max(axis=1)
    movable = np.minimum(size, span / stage["down_gain"].max(axis=1))
    return np.where((size < NO_LIMIT) | (span == 0) | (span >= NO_LIMIT), size, movable)


class ReserveSolver:
    """Takes those devices' rows from the kernel, and writes their part of its solution.

    It lowers the `size` of unlimited stores, in place.
    """

    def __init__(
        self,
        solver: KernelSolver,
        devices: Sequence[tuple[Offered[Device], slice]],
        size: Floats,
        tree: ScenarioTree,
        products: Sequence[Product],
        emissions: ProductColumn | None,
    ) -> None:
        self._kernel, self._tree, self._emissions = solver, tree, emissions
        self._reserves = reserves = [product for product in products if product.is_reserve]
        shape = (len(reserves), len(size), len(tree))
        self._linear, self._quadratic, self._held = np.zeros((3, *shape))
        self._offers = reserve_table([(each.device, rows) for each, rows in devices], reserves)
        self._spill = np.zeros(shape[1:])
        self._room = np.zeros((len(size), len(tree), 2))
        offered = np.zeros(shape[:2], bool)
        self._stores: list[tuple[slice, list[int], StorageSolver]] = []  # Rows, reserves, solver.
        self.in_programme = np.zeros(len(size), bool)
        for each, rows in devices:
            device = each.device
            listed = [k for k, kind in enumerate(reserves) if kind.name in device.reserve_offers()]
            if listed:
                room, offered[listed, rows] = each.room or device.reserve_room(tree), True
                self._room[rows, :, 0], self._room[rows, :, 1] = room.bottom, room.top
            terms = device.store_terms(tree)
            is_store = solver.form[rows.start] != kernel.POWER_IS_STATE
            if terms or device.chooses_start() or (listed and is_store):
                self._add_stores(device, rows, listed, terms or StoreTerms(), size)

        most = np.minimum(self._offers[..., 0].T, np.ptp(self._room, axis=2).max(axis=1))
        arrays = zip(self._linear, self._quadratic, self._held, offered, most, strict=True)
        self.columns = {
            reserves[k]: ProductColumn(
                linear, quadratic, held, mask, np.minimum(limit, size), limit, np.ones(len(size))
            )
            for k, (linear, quadratic, held, mask, limit) in enumerate(arrays)
            if mask.any()
        }
        self.least_scale = max((each.least_scale for *_, each in self._stores), default=0.0)
        self._rows = np.flatnonzero(offered.any(axis=0) & ~self.in_programme)
        solver.form[offered.any(axis=0) | self.in_programme] = kernel.LEFT_OUT
        self._space = 1
        self._calls = self._bound()

    def _add_stores(
        self, device: Device, rows: slice, listed: list[int], terms: StoreTerms, size: Floats
    ) -> None:
        from agent_client.solvers import storage  # Most agents never need scipy or Clarabel.
        from agent_client.solvers.storage_programme import Stores

        solver, tree, room = self._kernel, self._tree, device.reserve_room(self._tree)
        self.in_programme[rows] = True
        size[rows] = _workable_size(size[rows], solver.stages[rows], solver.aims[:, rows])
        count, simultaneous = rows.stop - rows.start, solver.form[rows.start] != kernel.STORE
        shape, chooses = (count, len(tree)), device.chooses_start()
        bounds = [np.broadcast_to(bound, shape) for bound in vars(room).values()]
        levels = [np.broadcast_to(bound, (count, 1))[:, 0] for bound in device.start_range(tree)]
        for first in range(0, count, storage.BATCH):
            own = slice(first, min(first + storage.BATCH, count))
            part = slice(rows.start + own.start, rows.start + own.stop)
            stage = solver.stages[part].copy()
            stage["low"], stage["high"] = solver.aims[:, part]
            stores = Stores(
                stage=stage,
                terms=terms.part(shape, own),
                simultaneous=bool(simultaneous),
                start=None if chooses else solver.start[part],
                levels=(levels[0][own], levels[1][own]),
                room=ReserveRoom(*(bound[own] for bound in bounds)),
                reserves=[self._reserves[k] for k in listed],
                offers=self._offers[part][:, listed],
                emits=device.emits(),
            )
            programme = storage.StorageSolver(stores, tree, float(size[part].max()))
            self._stores.append((part, listed, programme))

    def _bound(self) -> list[Callable[[], int]]:
        shares = threads.shares(len(self._rows), 4 * len(self._tree)) if len(self._rows) else []
        return [self._call(self._rows[share]) for share in shares]

    def _call(self, rows: Ints) -> Callable[[], int]:
        solver, nodes, count = self._kernel, len(self._tree), len(self._reserves)
        sides = np.array([1 if each.kind == "up" else -1 for each in self._reserves], np.int64)
        return bind(
            reserve_kernel.solve,
            *(rows, solver.stages, solver.ranges, solver.start, solver.linear, solver.quadratic),
            *(solver.solution, self._room, self._offers, sides),
            *(self._linear, self._quadratic, self._held),
            *solver.shared,
            *np.empty((2, 2048 * self._space, 2)),
            np.empty((32 * nodes * self._space, 2)),
            np.zeros((2, 2 * count + 1, reserve_kernel.AMOUNTS + count)),
            np.zeros((4, nodes + 1), np.int64),
        )

    @property
    def held(self) -> Floats:
        """A view of the reserves in the last response, by device, reserve and node."""
        return self._held.swapaxes(0, 1)

    def respond(self) -> None:
        """For all but the stores: to the prices in the kernel's arrays and in the columns."""
        while self._calls and not threads.run(self._calls):
            self._space *= 2
            self._calls = self._bound()

    def respond_stores(self, *, costs: bool) -> tuple[int, str] | None:
        """If a programme has no solution, returns its first row and the solver's status."""
        solver = self._kernel
        for rows, listed, programme in self._stores:
            linear = [solver.linear[rows], *self._linear[listed, rows]]
            quadratic = [solver.quadratic[rows], *self._quadratic[listed, rows]]
            if emissions := self._emissions if programme.emits else None:
                linear.append(emissions.linear[rows])
                quadratic.append(emissions.quadratic[rows])
            prices = np.array(linear), np.array(quadratic)
            status = programme.respond(*prices, solver.solution[rows], costs=costs)
            if not status.startswith("optimal"):
                return rows.start, status
            self._held[listed, rows], self._spill[rows] = programme.held, programme.spill
            if emissions:
                emissions.quantity[rows] = programme.drawn
            if len(programme.level):
                solver.start[rows] = programme.level
        return None

    def costs(self, devices: Sequence[Placed]) -> Floats:
        """By row and node, the hourly costs to these devices that their stages leave out."""
        prices = reserve_table(devices, self._reserves)[..., 1]
        costs: Floats = np.einsum("kdn,dk->dn", self._held, prices)
        for device, rows in devices:
            if terms := device.store_terms(self._tree):
                costs[rows] += terms.costs(self._kernel.solution[rows], self._spill[rows])
        return costs
