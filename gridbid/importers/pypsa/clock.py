"""A PyPSA network's snapshots and their weightings as a market's periods."""

import numpy as np

from gridbid.importers.pypsa.source import Source, Table
from protocol.arrays import Floats


def _hours(source: Source, name: str) -> Floats:
    table = source.network.snapshot_weightings
    values: Floats = table[name].to_numpy(float)
    wrong = ~((values > 0) & (values < np.inf))
    for at in np.flatnonzero(wrong)[:1]:
        source.fault(
            f"the snapshot {table.index[at]} has the {name} weighting "
            f"{values[at]:g}; give it its hours, or remove the snapshot"
        )
    return np.where(wrong, 1.0, values)


class Weightings:
    """The three weightings, in hours by snapshot."""

    def __init__(self, source: Source) -> None:
        table = source.network.snapshot_weightings
        if source.omissions.asked("weightings") and table.stack().nunique() > 1:
            source.omissions.add("weightings", "snapshot weightings that differ from the first")
            table.loc[:, :] = table["objective"].iloc[0]
        self.cost_hours = _hours(source, "objective")
        # In e_sum_min, e_sum_max and global constraints.
        self.energy_hours: Floats = table["generators"].to_numpy(float)
        # The period's length, over which storage fills. With no storage the length is free, and a
        # market with no weights runs in every mode.
        stores = len(source.active("StorageUnit")) + len(source.active("Store"))
        self.hours = _hours(source, "stores") if stores else self.cost_hours

    @property
    def weights(self) -> Floats:
        return self.cost_hours / self.hours

    @property
    def energy_ratio(self) -> float | None:
        """Of energy hours to cost hours, if that is positive and the same in every snapshot."""
        ratio = self.energy_hours / self.cost_hours
        steady = ratio[0] > 0 and np.allclose(ratio, ratio[0], rtol=1e-12, atol=0)
        return float(ratio[0]) if steady else None


def market_table(source: Source, clock: Weightings) -> Table:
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
