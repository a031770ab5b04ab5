"""What the bidding loop needs of any solver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from agent_client.devices import Device
from agent_client.model.comfort import Comfort
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.tariff import Tariff
from agent_client.solvers.kernel_solver import KernelSolver
from agent_client.solvers.on_off import Moved, OnOffDevices
from protocol.arrays import Codes, Flags, Floats
from protocol.bidding import EXACT_RANGE, SlopeRange
from protocol.products import Product

# A bid's price is a change in power over a slope, so a tiny slope would magnify solver error.
ITERATIVE_RANGE = SlopeRange(1e-2, 1e2, 1.0, capped=1e-2)
Placed = tuple[Device, slice]  # A device and its rows, of which a fleet's batch has many.


@dataclass(frozen=True)
class Review:
    """What a subproblem's last response is worth, per hour and by device and node."""

    utility: Floats  # To the true devices.
    offered: Floats  # To the devices that bid in their place.
    readings: list[tuple[int, str, Floats]]  # A device, the name of a state, and its values.
    carry: Floats  # What the next period starts from.


class Metered(NamedTuple):
    """What sites' bills need, beside their power."""

    tariff: Tariff
    comfort: Comfort | None  # Of each site's rooms together, in the binding nodes.


class UnitOutages(NamedTuple):
    """By device and node."""

    states: Codes  # As `agent_client.devices.outages` numbers them.
    available: Floats  # Power.


@dataclass(frozen=True)
class ProductColumn:
    """A product beside energy. The first three arrays are by device and node, the rest by device.

    `respond` adds `linear * x + quadratic * x^2 / 2` to the cost, and writes `x` to `quantity`.
    """

    linear: Floats
    quadratic: Floats
    quantity: Floats
    offered: Flags
    size: Floats
    limit: Floats
    # How much of the product a unit of `x` supplies. Emitting supplies less than no allowances.
    unit: Floats

    @classmethod
    def of_emissions(cls, rate: Floats, size: Floats, nodes: int) -> "ProductColumn":
        linear, quadratic, quantity = np.zeros((3, len(rate), nodes))
        return cls(linear, quadratic, quantity, rate != 0, size, size, -rate)

    @property
    def emitted(self) -> Floats:
        """Of a column of emissions: their hourly amount in the last response."""
        return -self.unit[:, None] * self.quantity

    def take_price(self, price: float | Floats) -> None:
        self.linear[:] = -price * self.unit[:, None]


class Subproblem(ABC):
    """The control problems of some devices over one tree, as they are offered."""

    size: Floats
    tree: ScenarioTree
    devices: Sequence[Placed] = ()  # The true ones, where each row is a built-in device.
    slope_range = EXACT_RANGE
    least_scale = 0.0  # Below this price scale, its solver could not tell prices apart.
    reserves: Mapping[Product, ProductColumn] = MappingProxyType({})
    emissions: ProductColumn | None = None
    on: Flags | None = None  # By device and node, if they are on/off units.
    on_off: OnOffDevices | None = None  # Small ones, which take turns.

    def inputs(self) -> tuple[Floats, Floats]:
        """Zeroed arrays for `linear` and `quadratic`, which `respond` reads fastest."""
        linear, quadratic = np.zeros((2, len(self.size), len(self.tree)))
        return linear, quadratic

    @property
    def kernel(self) -> KernelSolver | None:
        """The solver, if a response to `inputs` is that solver's and no more."""
        return None

    def fixed(self) -> Flags:
        """By device and node, where its limits leave it one power. It need not know of all."""
        return np.zeros((len(self.size), len(self.tree)), bool)

    def held_down(self, prices: Floats, emissions_price: float | Floats) -> Floats:
        """Tail prices, capped at the cost of any supplier with no limit on its power."""
        return np.minimum(prices, self.net_ceiling(emissions_price))

    def net_ceiling(self, emissions_price: float | Floats) -> Floats:
        """`ceiling`, raised by the cost of emissions."""
        unit = self.emissions.unit[:, None] if self.emissions else 0.0
        return self.ceiling() - emissions_price * unit

    def by_owner(self, gains: Floats) -> Floats:
        """Each agent's gain, in its first row, from the gain of each of its rows."""
        return gains

    def unearned(self) -> Floats | float:
        """The part of the last response's utility that only values a window's final state."""
        return 0.0

    def not_offered(self) -> Floats | float:
        """The part of the last response's offered utility that only steers its plan."""
        return 0.0

    def shed(self, power: Floats) -> Floats | None:
        """By device and node, the demand that `power` leaves unserved, if any can be shed."""
        found = None
        for device, rows in self.devices:
            if (shed := device.shed(self.tree, power[rows])) is not None:
                found = np.zeros(power.shape) if found is None else found
                found[rows] = shed
        return found

    def comfort(self, binding: int) -> list[tuple[int, Comfort]]:
        """Of the last response's rooms, in the first `binding` nodes. Each comes with its row."""
        return []

    def _comfort_at(self, states: Floats) -> list[tuple[int, Comfort]]:
        """`comfort`, from the kernel's states of all its `devices`."""
        kept = (
            (rows, device.comfort_kept(self.tree, states[rows])) for device, rows in self.devices
        )
        return [(rows.start, own) for rows, own in kept if own]

    def outturn(self, power: Floats) -> list[tuple[int, str, Floats]]:
        """For each agent's loads and its renewables in the present period, given their `power`.

        An entry has the agent's row, the series' name, and its forecast, actual and curtailed part.
        """
        return []

    def missed_targets(self) -> list[str]:
        """Warnings, if the last response ends the run."""
        return []

    def outages(self) -> UnitOutages | None:
        """Of on/off units, if any can be out or derated."""
        return None

    def metered(self, binding: int) -> Metered | None:
        """If its rows are sites."""
        return None

    def take_turn(self, row: int, market: Floats) -> Moved:
        """Give one agent's on/off devices better real schedules. A single device is in `row`."""
        raise NotImplementedError

    def keep_schedules(self, load: Floats) -> None:
        """Its on/off devices keep this load in every response."""
        raise NotImplementedError

    def on_off_prices(self, prices: Floats) -> Floats:
        """What each on/off device pays for power, if its last response was to these, by row."""
        raise NotImplementedError

    def on_off_names(self) -> list[str]:
        """Of each on/off device, within its agent."""
        raise NotImplementedError

    def best_profit(
        self, prices: Floats, reserve_prices: dict[Product, Floats], emissions_prices: Floats
    ) -> Floats:
        """Of on/off units: the most that each could earn at these prices, with any commitment.

        `emissions_prices` are per unit of the power that emits, and so are negative.
        """
        raise NotImplementedError

    @abstractmethod
    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        """By device and node, the `u` that minimises `cost + linear * u + quadratic * u^2 / 2`."""

    @abstractmethod
    def ceiling(self) -> Floats:
        """By device and node, the price above which the response would have no bound."""

    @abstractmethod
    def review(self, binding: int) -> Review:
        """Raises InputError if a device breaks its own limits in the first `binding` nodes."""
