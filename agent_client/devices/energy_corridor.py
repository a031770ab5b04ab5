"""The energies from which a battery can still meet the limits that lie beyond its window."""

from typing import Any

import numpy as np

from agent_client.devices.battery_fields import BatteryFields
from agent_client.devices.schedules import by_period
from agent_client.model.stages import UNLIMITED
from agent_client.model.stores import most_gain, most_loss
from protocol.arrays import Floats


def work_back(
    store: BatteryFields, periods: int, dt: float, final: tuple[Any, Any]
) -> tuple[Floats, Floats]:
    """By device and period, the least and the most energy, in whichever states are to come.

    `final` is the range that it must end in. A period's own limits are not included, since its
    state will be known.
    """

    def least(name: str) -> Floats:
        return by_period(store.stated(name), periods, np.min)

    def most(name: str) -> Floats:
        return by_period(store.stated(name), periods, np.max)

    def stage(efficiency: Any) -> dict[str, Floats]:
        return {
            "up_limit": least("max_charge"),
            "down_limit": least("max_power"),
            "up_gain": dt * efficiency("charge_efficiency"),
            "down_gain": dt / efficiency("discharge_efficiency"),
        }

    gain = most_gain(stage(least), most("min_injection")) + dt * least("inflow")
    loss = most_loss(stage(most), least("max_injection"), simultaneous=store.simultaneous)
    loss = loss - dt * np.minimum(most("inflow"), 0)
    kept = (np.maximum((1 - pick("self_discharge")) ** dt, 1e-100) for pick in (least, most))
    limits = most("min_energy"), np.minimum(least("max_energy"), least("capacity"))
    gain, loss, floor, ceiling, low, high, kept_most, kept_least = np.broadcast_arrays(
        gain, loss, *limits, *final, *kept
    )
    low, high = low.copy(), high.copy()
    for t in range(periods - 1, 0, -1):
        needed = np.maximum(low[:, t], floor[:, t]) - gain[:, t]
        allowed = np.minimum(high[:, t], ceiling[:, t]) + loss[:, t]
        needed /= np.where(needed > 0, kept_least[:, t], kept_most[:, t])
        allowed /= np.where(allowed > 0, kept_most[:, t], kept_least[:, t])
        low[:, t - 1], high[:, t - 1] = np.clip([needed, allowed], -UNLIMITED, UNLIMITED)
    return low, high
