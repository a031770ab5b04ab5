"""A PyPSA network's snapshots and their weightings as a market's periods."""

from dataclasses import dataclass

import numpy as np

from gridbid.importers.pypsa.source import Source, Table
from protocol.arrays import Floats


@dataclass(frozen=True)
class Clock:
    """The three weightings, in hours by snapshot."""

    hours: Floats  # The period's length, over which storage fills.
    cost_hours: Floats
    energy_hours: Floats  # In e_sum_min, e_sum_max and global constraints.

    @property
    def weights(self) -> Floats:
        return self.cost_hours / self.hours

    @property
    def energy_ratio(self) -> float | None:
        """Of energy hours to cost hours, if that is positive and the same in every snapshot."""
        ratio = self.energy_hours / self.cost_hours
        steady = ratio[0] > 0 and np.allclose(ratio, ratio[0], rtol=1e-12, atol=0)
        return float(ratio[0]) if steady else None


def read_clock(source: Source) -> Clock:
    table = source.network.snapshot_weightings
    if source.omissions.asked("weightings") and table.stack().nunique() > 1:
        source.omissions.add("weightings", "snapshot weightings that differ from the first")
        table.loc[:, :] = table["objective"].iloc[0]

    def hours(name: str) -> Floats:
        values: Floats = table[name].to_numpy(float)
        wrong = ~((values > 0) & (values < np.inf))
        for at in np.flatnonzero(wrong)[:1]:
            source.fault(
                f"the snapshot {table.index[at]} has the {name} weighting "
                f"{values[at]:g}; give it its hours, or remove the snapshot"
            )
        return np.where(wrong, 1.0, values)

    # With no storage the length is free, and a market with no weights runs in every mode.
    stores = len(source.active("StorageUnit")) + len(source.active("Store"))
    cost_hours = hours("objective")
    energy_hours = table["generators"].to_numpy(float)
    return Clock(hours("stores") if stores else cost_hours, cost_hours, energy_hours)


def market_table(source: Source, clock: Clock) -> Table:
    times, hours = source.network.snapshots, clock.hours
    market: Table = {"periods": len(times)}
    if (hours == hours[0]).all():
        market["step_minutes"] = 60 * float(hours[0])
    else:
        market["period_minutes"] = (60 * hours).tolist()
    if (clock.weights != 1).any():
        market["weights"] = clock.weights.tolist()
    market["power_unit"] = "MW"
    if times.dtype.kind != "M":
        return market
    gaps = np.diff(times.values) / np.timedelta64(1, "h")
    for at in np.flatnonzero(~np.isclose(gaps, hours[:-1], rtol=1e-5, atol=0))[:1]:
        source.notes.append(
            f"{source.path}: the snapshot {times[at + 1]} is {gaps[at]:g} h after the one before, "
            f"which weighs {hours[at]:g} h. As in PyPSA the weighting counts, so the results have "
            "no times."
        )
        return market
    return market | {"start": times[0].replace(tzinfo=source.offset).isoformat()}
