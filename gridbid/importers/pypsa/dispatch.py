"""The limits, ramps and costs of what PyPSA dispatches: generators, links and processes."""

import math

import numpy as np

from gridbid.importers.limits import scaled
from gridbid.importers.pypsa.source import Item, Source, Table
from protocol.arrays import Floats

ROUNDING = 1e-7  # By which a solved network's values may pass their limits.
INFEASIBLE = ", so the network is infeasible; correct one of them"


def written(values: Floats) -> float | list[float]:
    """As a scenario's series: one number, if that says it all."""
    return float(values[0]) + 0.0 if (values == values[0]).all() else list((values + 0.0).tolist())


def unless(default: float, **series: Floats) -> Table:
    """The fields that are not at their default."""
    return {name: written(values) for name, values in series.items() if (values != default).any()}


def bounds(
    source: Source, item: Item, least: Floats, most: Floats, set_point: str
) -> tuple[Floats, Floats]:
    """A set point holds on top of the other limits, not in their place."""
    fixed = item.series(set_point)
    low, high = np.fmax(least, fixed), np.fmin(most, fixed)
    if (crossed := low > high).any():
        for at in np.flatnonzero(low > high + ROUNDING * np.clip(abs(high), 1, 1e12))[:1]:
            attribute, problem = f"{set_point[0]}_min_pu", f"is above {set_point[0]}_max_pu"
            if least[at] <= most[at]:
                limits = f"{least[at] + 0:g} to {most[at]:g}"
                attribute, problem = set_point, f"is {fixed[at]:g}, outside its limits of {limits}"
            source.refuse(item.key, attribute, problem + INFEASIBLE, at)
        high = np.where(crossed, np.minimum(low, most), high)
        low = np.minimum(low, high)
    return low, high


def was_off(item: Item) -> bool:
    return bool(item.committable and (item.up_time_before <= 0 or item.down_time_before > 0))


def _ramp(item: Item, attribute: str, switching: float) -> Floats:
    """The most that p may change from the snapshot before."""
    share = item.series(attribute)
    # A limit on starts or stops alone brings a ramp limit of p_nom with it.
    if not math.isnan(switching):
        share = np.where(np.isnan(share), 1.0, share)
    if item.committable:
        # Without commitment the ramp binds throughout, so it must leave room for a start.
        unstated = 1.0 if was_off(item) and attribute == "ramp_limit_up" else 0.0
        share = np.maximum(share, unstated if math.isnan(switching) else switching)
    if math.isinf(item.p_nom) or np.isnan(share).all():
        return np.full_like(share, np.inf)
    return np.where(np.isnan(share), np.inf, scaled(share, item.p_nom))


class Dispatch:
    """In terms of PyPSA's p, and by snapshot."""

    def __init__(self, source: Source, item: Item) -> None:
        least, most = item.series("p_min_pu"), item.series("p_max_pu")
        if item.committable:  # Its minimum binds only while it is on.
            least, most = np.minimum(least, 0), np.maximum(most, 0)
        least, most = scaled(least, item.p_nom), scaled(most, item.p_nom)
        self.low, self.high = bounds(source, item, least, most, "p_set")
        self.rise = _ramp(item, "ramp_limit_up", item.ramp_limit_start_up)
        self.fall = _ramp(item, "ramp_limit_down", item.ramp_limit_shut_down)
        self.linear = item.series("marginal_cost")
        self.quadratic = item.series("marginal_cost_quadratic")
        self.initial = 0.0 if was_off(item) else float(item.p_init)

    @property
    def is_plain(self) -> bool:
        """Whether fixed limits are all there is to it."""
        steady = all((limit == limit[0]).all() for limit in (self.low, self.high))
        free = not (self.linear.any() or self.quadratic.any())
        return steady and free and bool(np.isinf([self.rise, self.fall]).all())

    def fields(self, hours: Floats, sign: float = 1.0) -> Table:
        """Those of a generator whose power is sign * p."""
        low, high = (self.low, self.high) if sign > 0 else (self.high, self.low)
        rise, fall = (self.rise, self.fall) if sign > 0 else (self.fall, self.rise)
        if sign != 1:
            low, high = scaled(low, sign), scaled(high, sign)
        return {
            "min_power": written(low),
            "max_power": written(high),
            "cost_linear": written(self.linear / sign),
            "cost_quadratic": written(self.quadratic / sign**2),
            **unless(np.inf, ramp_up=abs(sign) * rise / hours, ramp_down=abs(sign) * fall / hours),
            **({"initial_power": sign * self.initial} if math.isfinite(self.initial) else {}),
        }
