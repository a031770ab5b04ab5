"""What a store's problem may hold beyond its stages, and how far its energy can then move."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from agent_client.model.stages import DOWN, POWER, UNLIMITED
from protocol.arrays import Floats


@dataclass(frozen=True)
class StoreTerms:
    """Each is a number, or is by device and node. With `p = down - up`, they add::

    least_power <= p <= most_power
    hourly cost: spill_cost * spilled + power_quadratic * p^2 + down_quadratic * down^2
    """

    least_power: Any = -UNLIMITED
    most_power: Any = UNLIMITED
    spill_cost: Any = 0.0
    power_quadratic: Any = 0.0
    down_quadratic: Any = 0.0

    def part(self, shape: tuple[int, int], rows: slice) -> Self:
        """For some of the devices, with each term by device and node."""
        terms = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(np.broadcast_to(term, shape)[rows] for term in terms))

    def costs(self, plan: Floats, spilled: Floats) -> Floats:
        """Per hour. `plan` is as the kernel writes it."""
        costs: Floats = (
            self.spill_cost * spilled
            + self.power_quadratic * plan[..., POWER] ** 2
            + self.down_quadratic * plan[..., DOWN] ** 2
        )
        return costs


def most_gain(stage: Any, least_power: Any) -> Floats:
    """The most that its controls can add to the state, which is negative if it must inject."""
    power = np.clip(least_power, -stage["up_limit"], stage["down_limit"])
    gain: Floats = -power * np.where(power < 0, stage["up_gain"], stage["down_gain"])
    return gain


def most_loss(stage: Any, most_power: Any, *, simultaneous: bool) -> Floats:
    """The most that they can take from it. A lossy store loses most by using both at once."""
    most_up, most_down = stage["up_limit"], stage["down_limit"]
    power = np.clip(most_power, -most_up, most_down)
    if simultaneous:
        up = np.minimum(most_up, most_down - power)
    else:
        up = most_up * (most_down - power) / np.maximum(most_up + most_down, 1e-300)
    loss: Floats = stage["down_gain"] * power + (stage["down_gain"] - stage["up_gain"]) * up
    return loss
