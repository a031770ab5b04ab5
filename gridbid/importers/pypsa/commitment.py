"""A committable PyPSA generator, link or process as an on/off unit."""

import math

import numpy as np

from gridbid.importers.pypsa.clock import Weightings
from gridbid.importers.pypsa.dispatch import unless, was_off, written
from gridbid.importers.pypsa.source import Item, Source, Table
from protocol.arrays import Floats

REMEDY = "; make it one number, or run with --leave-out commitment"


class _Unit:
    def __init__(self, source: Source, item: Item, clock: Weightings) -> None:
        self._source, self._item, self._clock = source, item, clock
        self.low, self.high = (item.series(f"p_{end}_pu") * item.p_nom for end in ("min", "max"))

    def one(self, attribute: str, values: Floats, problem: str = "varies with time") -> float:
        if not np.allclose(values, values[0], rtol=1e-12, atol=0):
            self._source.refuse(self._item.key, attribute, problem + REMEDY)
        return float(values[0])

    def hours(self, attribute: str) -> float:
        """A minimum time in hours. PyPSA gives it as a number of snapshots."""
        count, problem = getattr(self._item, attribute), "counts snapshots of unequal length"
        return self.one(attribute, count * self._clock.hours, problem) if count > 1 else 0.0

    def switching_cost(self, attribute: str) -> float:
        """A start-up or shut-down cost. The market weights it by period, and PyPSA does not."""
        cost = self._item.series(attribute) / self._clock.weights
        return self.one(attribute, cost, "varies with time, or the snapshots' weights do")

    def ramps(self, way: str, switch: str) -> tuple[Floats, float, float]:
        """The ramp limit, the most power in a start (or stop), and the least in a stop (or start).

        PyPSA's one inequality for the first two also sets the third.
        """
        item, attribute = self._item, f"ramp_limit_{way}"
        ramp, most = item.series(attribute), getattr(item, f"ramp_limit_{switch}")
        if np.isnan(ramp).all() and math.isnan(most):
            return np.full(len(ramp), np.inf), math.inf, -math.inf
        free = np.isnan(ramp) & math.isnan(most)
        ramp, most = (np.nan_to_num(share, nan=1) * item.p_nom for share in (ramp, most))
        least = most - ramp
        binds = (least > self.low.min()).any()
        problem = f"varies with time, and so does the power that ramp_limit_{switch} then asks"
        floor = self.one(attribute, least, problem) if binds else -math.inf
        return np.where(free, np.inf, ramp), float(most), floor


def unit_fields(source: Source, item: Item, clock: Weightings) -> Table:
    """Those that differ from the fields of a plant that is always on."""
    for attribute, default in (("sign", 1), ("p_nom_mod", 0)):
        if getattr(item, attribute, default) != default:  # A link has no sign.
            problem = f"must be {default} in a committable one; or run with --leave-out commitment"
            source.refuse(item.key, attribute, problem)
    if not np.isnan(item.series("p_set")).all():
        source.refuse(item.key, "p_set", "fixes a committable one; set committable to False")
    unit, off = _Unit(source, item, clock), was_off(item)
    rise, startup, before_stop = unit.ramps("up", "start_up")
    fall, shutdown, after_start = unit.ramps("down", "shut_down")
    rules: Table = {
        "min_up_hours": unit.hours("min_up_time"),
        "min_down_hours": unit.hours("min_down_time"),
        "startup_cost": unit.switching_cost("start_up_cost"),
        "shutdown_cost": unit.switching_cost("shut_down_cost"),
        "initially_on": not off,
    }
    if (before := item.down_time_before if off else item.up_time_before) > 0:
        rules["initial_hours"] = before * float(clock.hours[0])
    lowest = float(unit.low.min())
    for switch, most, least in (
        ("startup", startup, after_start),
        ("shutdown", shutdown, before_stop),
    ):
        if max(lowest, least) <= most * (1 + 1e-12):
            most = max(most, lowest)
        else:
            # p_min_pu does not bound p_init, so that alone may be low enough for a stop.
            at_once = switch == "shutdown" and not off and least <= item.p_init <= most
            most, least = (most, least) if at_once else (math.inf, math.inf)
            source.notes.append(
                f"{source.path}: as in PyPSA, the ramp limits and p_min_pu of {item.key[0]} "
                f"{item.Index!r} allow it no {switch}{' after the first snapshot' * at_once}."
            )
        rules |= {f"{switch}_power": most} if most < math.inf else {}
        rules |= {f"{switch}_min_power": least} if least > -math.inf else {}
    return {
        "min_power": written(unit.low),
        "max_power": written(unit.high),
        "cost_fixed": unit.one("stand_by_cost", item.series("stand_by_cost")),
        **unless(np.inf, ramp_up=rise / clock.hours, ramp_down=fall / clock.hours),
        "commitment": rules,
    }
