"""The quadratic programme of a few stores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from agent_client.devices.base import repeats
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import ReserveRoom, Stages
from agent_client.model.stores import StoreTerms
from agent_client.solvers.conic_data import ConicData
from protocol.arrays import Floats
from protocol.market import NO_LIMIT
from protocol.products import Product


@dataclass(frozen=True)
class Stores:
    """Stores that offer the same reserves. Arrays are by device, and most also by node."""

    stage: Stages
    terms: StoreTerms
    simultaneous: bool
    start: Floats | None  # None for cyclic ones that are still to choose it.
    levels: tuple[Floats, Floats]  # What they then choose it from.
    room: ReserveRoom
    reserves: Sequence[Product]
    offers: Floats
    emits: bool

    @property
    def priced(self) -> list[str]:
        """The variables that have prices. `drawn` is the power at which the energy falls."""
        return ["power", *(f"held{k}" for k in range(len(self.reserves))), *["drawn"] * self.emits]

    @property
    def by_node(self) -> list[str]:
        """The variables in order, but for any chosen level, which comes last."""
        spill = ["spill"] if self.terms.spill_cost.any() else []
        return [*self.priced, "up", "down", "energy", *spill]


class _Rows:
    """Linear constraints, on blocks of variables that have an entry for each device and node."""

    def __init__(self, widths: dict[str, int]) -> None:
        self._widths = widths
        self.blocks: list[Any] = []
        self.bounds: list[Floats] = []

    def add(self, bound: Any, keep: Any = True, **terms: Any) -> None:
        """An infinite bound adds no row."""
        cells = self._widths["power"]
        bound = np.broadcast_to(np.ravel(bound), cells)
        if not (keep := np.ravel(keep) & (bound < NO_LIMIT)).any():
            return
        blocks = [
            term
            if sparse.issparse(term := terms.get(name, sparse.csr_array((cells, width))))
            else sparse.diags_array(np.broadcast_to(np.ravel(term), cells).astype(float))
            for name, width in self._widths.items()
        ]
        self.blocks.append(sparse.hstack(blocks, "csr")[keep])
        self.bounds.append(bound[keep])


class _Programme:
    def __init__(self, stores: Stores, tree: ScenarioTree) -> None:
        self._stores, self._stage, self._tree = stores, stores.stage, tree
        self.widths = dict.fromkeys(stores.by_node, stores.stage.size)
        self.widths |= {"level": len(stores.stage)} if stores.start is None else {}
        self.equal, self.under = _Rows(self.widths), _Rows(self.widths)

    def each(self, values: Any) -> Floats:
        return np.broadcast_to(values, self._stage.shape).ravel()

    def _between(self, low: Any, high: Any, keep: Any = True, **terms: Any) -> None:
        """A set point is an equality, since two inequalities would leave no interior."""
        low, high = self.each(low), self.each(high)
        self.equal.add(high, keep & (low == high), **terms)
        self.under.add(high, keep & (low != high), **terms)
        self.under.add(-low, keep & (low != high), **{name: -term for name, term in terms.items()})

    def _own_level(self) -> Any:
        devices, nodes = self._stage.shape
        return sparse.csr_array(sparse.kron(sparse.eye_array(devices), np.ones((nodes, 1))))

    def _rise(self, share: Floats) -> tuple[dict[str, Any], Floats]:
        """The energy less `share` of the last one: its terms, and what a known start takes off."""
        (devices, nodes), parent, start = self._stage.shape, self._tree.parent, self._stores.start
        later, at_root = np.flatnonzero(parent >= 0), self.each(parent < 0) * share
        back = sparse.csr_array((np.ones(len(later)), (later, parent[later])), (nodes, nodes))
        before = sparse.diags_array(share) @ sparse.kron(sparse.eye_array(devices), back)
        terms = {"energy": sparse.eye_array(len(share)) - before}
        if start is None:
            return terms | {"level": -sparse.diags_array(at_root) @ self._own_level()}, 0 * share
        return terms, at_root * self.each(start[:, None])

    def add_energy(self) -> None:
        stores, stage, tree = self._stores, self._stage, self._tree
        if stores.start is None:
            own = self._own_level()
            self.equal.add(0.0, self.each(tree.leaves), energy=1.0, level=-own)
            if tree.rolling:  # It must also be a level that the run may end at.
                low, high = (bound[:, None] for bound in stores.levels)
                self._between(low, high, self.each(tree.parent < 0), level=own)
        gains, known = self._rise(self.each(stage["retention"]))
        gains |= {"up": -stage["up_gain"], "down": stage["down_gain"]}
        drift = stage["drift"] + known.reshape(stage.shape)
        if "spill" in self.widths:
            self.equal.add(drift, spill=1.0, **gains)
            self._between(0.0, stage["spill"], spill=1.0)
        else:
            self._between(drift - stage["spill"], drift, **gains)
        self._between(stage["low"], stage["high"], energy=1.0)
        if stores.emits:
            rise, known = self._rise(np.ones(stage.size))
            self.equal.add(known, drawn=self.each(tree.hours * repeats(tree)), **rise)

    def add_power(self) -> None:
        stores, stage = self._stores, self._stage
        self.equal.add(0.0, power=1.0, up=1.0, down=-1.0)
        self._between(stores.terms.least_power, stores.terms.most_power, power=1.0)
        limits = np.array([stage["up_limit"], stage["down_limit"]])
        shared = ((limits > 0) & (limits < NO_LIMIT)).all(axis=0) & (not stores.simultaneous)
        # Where using both controls at once changes nothing and has no limit, the solver would
        # drift along that ray. There `down` stands for the net power.
        net = (limits >= NO_LIMIT).all(axis=0) & (stage["up_gain"] == stage["down_gain"])
        net &= (stage["up_cost"] == -stage["down_cost"]) & (stores.terms.down_quadratic == 0)
        most_up, most_down = np.where(shared, NO_LIMIT, limits)
        self._between(0.0, np.where(net, 0.0, most_up), up=1.0)
        self._between(np.where(net, -NO_LIMIT, 0.0), most_down, down=1.0)
        least = limits.min(axis=0)
        up, down = least / np.where(shared, limits, 1.0)
        self.under.add(least, shared, up=up, down=down)

    def add_reserves(self) -> None:
        stores, stage, room, under = self._stores, self._stage, self._stores.room, self.under
        held = dict(zip(stores.priced[1:], stores.reserves, strict=False))
        for k, name in enumerate(held):
            self._between(0.0, stores.offers[:, k, :1], **{name: 1.0})
        for direction, sign, power, energy, gain in (
            ("up", 1.0, room.top, -room.empty, stage["down_gain"]),
            ("down", -1.0, -room.bottom, room.full, stage["up_gain"]),
        ):
            if side := {name: each for name, each in held.items() if each.kind == direction}:
                under.add(power, power=sign, **dict.fromkeys(side, 1.0))
                drawn = {n: gain / self._tree.hours * (r.hours or 0.0) for n, r in side.items()}
                under.add(energy, energy=-sign, **drawn)

    def objective(self, hourly: dict[str, Any]) -> Floats:
        """From a coefficient for some of the variables, one for each entry of all."""
        weight = self._tree.weight
        return np.concatenate(
            [
                self.each(hourly[name] * weight) if name in hourly else np.zeros(width)
                for name, width in self.widths.items()
            ]
        )


def programme(stores: Stores, tree: ScenarioTree) -> ConicData:
    built, stage, terms = _Programme(stores, tree), stores.stage, stores.terms
    built.add_energy()
    built.add_power()
    built.add_reserves()
    linear = {f"held{k}": stores.offers[:, k, 1:] for k in range(len(stores.reserves))}
    linear |= {"up": stage["up_cost"], "down": stage["down_cost"], "energy": stage["linear"]}
    costs = built.objective(linear | {"spill": terms.spill_cost})
    squares = built.objective({"power": terms.power_quadratic, "down": terms.down_quadratic})
    curvature = sparse.csc_array(sparse.diags_array(2 * squares))
    curvature.eliminate_zeros()
    equal, under = built.equal, built.under
    matrix = sparse.csc_array(sparse.vstack(equal.blocks + under.blocks))
    counts = (sum(map(len, rows.bounds)) for rows in (equal, under))
    bounds = np.concatenate(equal.bounds + under.bounds)
    return ConicData(matrix, bounds, costs, curvature, next(counts), next(counts))
