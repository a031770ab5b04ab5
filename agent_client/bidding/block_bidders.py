"""A group's block bids: its best schedules at the ISO's prices, and what it asks for them."""

from typing import NamedTuple

import numpy as np

from agent_client.bidding.tail import Tail
from agent_client.devices import Device
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.offers.offer import Offer
from agent_client.solvers.commitment_solver import CommitmentSolver
from agent_client.solvers.converter_subproblem import Terminals
from agent_client.solvers.subproblem import Review, Subproblem
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.blocks import BY_SLOT, FAR
from protocol.messages import BlockCall
from protocol.products import Product

OVERSIZE = 1e3  # A limit of so many times the market's volume counts as none.
STATE_DIGITS = 10  # States that agree to so many differ only by rounding.


class BlockPrices(NamedTuple):
    """One round's prices, as a group hears them."""

    prices: Floats  # By agent and slot.
    reserve_prices: dict[Product, Floats]  # By slot, in the order of the auction's terms.
    emissions_price: float
    call: BlockCall
    instructions: Codes | None  # By unit and period.
    on_prices: Floats | None  # Likewise.


class Blocks(NamedTuple):
    """Asks and emissions are by agent and slot. Only their sum over each block is sent."""

    supply: Floats  # By agent, power and then each reserve, and slot.
    asks: Floats
    emissions: Floats
    on: Flags | None = None
    unable: Flags | None = None
    joints: Ints | None = None  # By unit or else by agent, and by cut. Negative for a whole block.


class Labels:
    """Numbers the states at each cut as they first occur, so as to reveal none."""

    def __init__(self) -> None:
        self._seen: list[dict[bytes, int]] = []

    def of(self, states: Floats) -> Ints:
        """`states` is by agent, cut and part of the state."""
        plain = np.ascontiguousarray(states + 0.0)  # Or -0.0 would be a state of its own.
        keys = plain.view(f"V{plain.itemsize * plain.shape[2]}").ravel().tolist()
        self._seen = self._seen or [{} for _ in keys]
        labels = [seen.setdefault(k, len(seen)) for seen, k in zip(self._seen, keys, strict=True)]
        return np.array(labels, np.int64).reshape(states.shape[:2])


class UnitBlocks:
    def __init__(self, solver: CommitmentSolver, tail: Tail | None, offer: Offer) -> None:
        self._solver, tree = solver, solver.tree
        self._carbon = offer.varying_carbon(tree)
        self._slots = len(tree.slot)
        self._prices = np.zeros(solver.on.shape)
        if tail:
            self._prices[:] = tail.prices
        self._reserve_prices = np.zeros((len(solver.reserves), len(tree)))
        self._rates = np.array([[unit.emissions] for unit in solver.units])
        self._labels = Labels()

    def bid(self, heard: BlockPrices) -> Blocks:
        solver, slots, weight = self._solver, self._slots, self._solver.tree.weight
        self._prices[:, :slots] = heard.prices
        for row, reserve in zip(self._reserve_prices, solver.reserves, strict=True):
            row[:slots] = heard.reserve_prices[reserve]
        carbon = heard.emissions_price + self._carbon * heard.call.costs
        prices = self._prices - carbon * self._rates
        if not heard.call.costs:
            prices[:, slots:] = 0
        unable = solver.respond(
            prices,
            self._reserve_prices,
            heard.instructions,
            heard.on_prices,
            costs=heard.call.costs,
        )
        energy = solver.supply[..., 0] * weight
        asks, emissions = solver.costs * ~unable[:, None], self._rates * energy
        asks += self._carbon * emissions
        asks[:, slots:] -= (self._prices * energy)[:, slots:]
        for values in (asks, emissions):
            values[:, slots - 1] = values[:, slots - 1 :].sum(axis=1)
        supply = solver.supply[:, :slots].transpose(0, 2, 1)
        joints = self._joints(heard.call.segment) if heard.call.segment else None
        return Blocks(supply, asks[:, :slots], emissions[:, :slots], solver.on > 0, unable, joints)

    def _joints(self, segment: int) -> Ints:
        return self._labels.of(self._solver.states(np.arange(segment, self._slots, segment)))


class ConverterBlocks:
    """On/off converters, which choose their intake at the margin between their buses' prices."""

    def __init__(
        self, solver: CommitmentSolver, terminals: Terminals, tail: Tail | None, offer: Offer
    ) -> None:
        self._terminals, self._gain = terminals, terminals.gain[:, : len(solver.tree.slot)]
        margins = tail and Tail(terminals.total(terminals.gain * tail.prices))
        self._intake = UnitBlocks(solver, margins, offer)

    def bid(self, heard: BlockPrices) -> Blocks:
        terminals = self._terminals
        margins = terminals.total(self._gain * heard.prices)
        own = self._intake.bid(heard._replace(prices=margins))
        return own._replace(
            supply=own.supply[terminals.owner] * self._gain[:, None],
            asks=terminals.at_first(own.asks),
            emissions=terminals.at_first(own.emissions),
        )


def _may_cut(device: Device, tree: ScenarioTree) -> bool:
    """Whether its stored state alone links its slots, and its schedules often share that state.

    They seldom would with a quadratic cost or an iterative solver.
    """
    if not device.state_name or device.solved_alone() or device.chooses_start():
        return False
    is_chain = (tree.parent[1:] == np.arange(len(tree) - 1)).all()
    return bool(is_chain and not device.problem(tree).stages["quadratic"].any())


class ConvexBlocks:
    def __init__(
        self, subproblem: Subproblem, forms: Codes, tail: Tail | None, offer: Offer, binding: int
    ) -> None:
        self._subproblem, self._binding, tree = subproblem, binding, subproblem.tree
        self._slots, self._agents = len(tree.slot), len(forms)
        self._linear, self._quadratic = subproblem.inputs()
        self._prices = np.zeros(self._linear.shape)
        self._tail_curvature, self._carbon = np.zeros(1), offer.varying_carbon(tree)
        if tail:
            self._prices[:], self._tail_curvature = tail.terms(subproblem, offer.carbon(tree))
        self._unlimited = np.isfinite(subproblem.ceiling())
        # The tail has no bearing on what an agent with no memory does in the slots.
        self._has_tail = (forms != BY_SLOT)[:, None]
        self._labels = Labels()
        self._cutting = {
            (rows.start, device.state_name)
            for device, rows in subproblem.devices
            if _may_cut(device, tree)
        }

    def _joints(self, review: Review, segment: int | None) -> Ints | None:
        # A fleet's readings are means, and go by other names.
        found = {row: each for row, name, each in review.readings if (row, name) in self._cutting}
        if not (segment and found):
            return None
        states = np.array(list(found.values()))
        largest = np.abs(states).max(axis=1, keepdims=True).clip(1e-100)
        shift = 10.0 ** (STATE_DIGITS - np.ceil(np.log10(largest)))
        at_cuts = np.rint(states[:, segment - 1 : self._slots - 1 : segment] * shift) / shift
        joints = np.full((self._agents, at_cuts.shape[1]), -1)
        joints[list(found)] = self._labels.of(at_cuts[..., None])
        return joints

    def _by_agent(self, values: Floats) -> Floats:
        return values if len(values) == self._agents else values.sum(axis=0, keepdims=True)

    def _by_slot(self, hourly: Floats) -> Floats:
        totals, slots = self._by_agent(hourly * self._subproblem.tree.weight), self._slots
        totals[:, slots - 1 : slots] += self._has_tail * totals[:, slots:].sum(
            axis=1, keepdims=True
        )
        return totals[:, :slots]

    def _curvature(self, call: BlockCall, size: Floats, unlimited: Flags | bool) -> Floats:
        """The slight quadratic cost that keeps a response finite. `size` is by device."""
        scale, size = max(call.scale, self._subproblem.least_scale), size[:, None]
        if call.volume is None:  # The ISO is only finding its scale, so ties had better be idle.
            return 1e-2 * scale / np.clip(size, 1e-12, 1e9)
        curvature: Floats = (unlimited | (size > OVERSIZE * call.volume)) * scale / call.volume
        return curvature / FAR

    def _respond(self, heard: BlockPrices) -> Floats:
        subproblem, slots, call = self._subproblem, self._slots, heard.call
        self._prices[:, :slots], size = heard.prices, subproblem.size
        self._linear[:] = -self._prices
        self._quadratic[:] = self._curvature(call, size, self._unlimited)
        if call.volume:  # Or a limit far beyond all trade would be used to the full in the tail.
            self._quadratic[size > OVERSIZE * call.volume, slots:] *= FAR / 10
        self._quadratic += call.costs * self._tail_curvature
        for reserve, column in subproblem.reserves.items():
            column.linear[:, :slots] = -heard.reserve_prices[reserve]
            column.quadratic[:] = self._curvature(call, column.limit, unlimited=False)
        if subproblem.emissions:
            subproblem.emissions.take_price(heard.emissions_price + self._carbon * call.costs)
        if not call.costs:
            self._linear[:, slots:] = 0
        power = subproblem.respond(self._linear, self._quadratic, costs=call.costs)
        # A ramp limit does not bound a plant that may start from any power.
        runaway = np.abs(power).max(axis=1) > FAR * np.maximum(size, call.volume or np.inf)
        if self._unlimited[runaway].all():
            return power
        self._unlimited[runaway] = True
        return self._respond(heard)

    def bid(self, heard: BlockPrices) -> Blocks:
        subproblem, slots, power = self._subproblem, self._slots, self._respond(heard)
        supply = np.zeros((self._agents, 1 + len(heard.reserve_prices), slots))
        supply[:, 0] = self._by_agent(power[:, :slots])
        for row, reserve in enumerate(heard.reserve_prices, 1):
            if column := subproblem.reserves.get(reserve):
                supply[:, row] = self._by_agent(column.quantity[:, :slots])
        review = subproblem.review(self._binding)
        costs = -review.offered
        self._binding = 0  # Once is enough to find a device that cannot keep its own limits.
        beyond = (self._quadratic * power / 2 - self._prices) * power
        costs[:, slots:] += beyond[:, slots:]
        if emitted := subproblem.emissions:
            costs += self._carbon * emitted.emitted
        emissions = self._by_slot(emitted.emitted) if emitted else np.zeros((self._agents, slots))
        joints = self._joints(review, heard.call.segment)
        return Blocks(supply, self._by_slot(costs), emissions, joints=joints)
