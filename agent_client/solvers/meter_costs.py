"""What an on/off device's load costs behind a site's meter, in the form that its kernel takes."""

import numpy as np

from agent_client.model.tariff import Tariff
from protocol.arrays import Floats


def _peak_levels(tariff: Tariff, imported: Floats) -> Floats:
    """By site and node, the highest import in that node's month."""
    month = np.cumsum(~tariff.same_month)
    starts = np.flatnonzero(np.diff(month, prepend=-1))
    levels: Floats = np.maximum.reduceat(np.maximum(imported, 0), starts, axis=1)[
        :, month - month[0]
    ]
    np.maximum(levels, (month == 0) * tariff.earlier_peak[:, None], out=levels)
    return levels


def _stacked(shape: tuple[int, ...], *columns: Floats | float) -> Floats:
    """A step below a load of 0 moves to 0, or an unlimited one would swamp the others."""
    meter = np.stack([np.broadcast_to(column, shape) for column in columns], axis=2)
    np.maximum(meter[..., 1::2], 0, out=meter[..., 1::2])
    return meter


def with_others_fixed(tariff: Tariff, others: Floats, own: Floats, penalty: Floats) -> Floats:
    """The exact charges, if the site's `others` keep their load. Passing a limit costs `penalty`.

    Each period above the month's present peak is charged as if it alone raised that peak.
    """
    paid, for_export = tariff.rates()
    return _stacked(
        others.shape,
        -for_export - penalty,
        *(-tariff.max_export - others, penalty),
        *(-others, paid + for_export),
        *(_peak_levels(tariff, others + own) - others, tariff.peak_rate),
        *(tariff.max_import - others, penalty),
    )


def with_others_yielding(
    tariff: Tariff, prices: Floats, least: Floats, loads: tuple[Floats, Floats], penalty: Floats
) -> Floats:
    """The `prices` behind the meter, if the other devices make room, down to their `least` load.

    `loads` are the site's present import and the device's full power. The peak must leave it room
    to run in at least half the periods.
    """
    imported, full = loads
    needed = np.median(least + full, axis=1, keepdims=True)
    peak = np.maximum(_peak_levels(tariff, imported), needed)
    limits = (peak - least, tariff.peak_rate), (tariff.max_import - least, penalty)
    return _stacked(least.shape, prices, *limits[0], *limits[1])
