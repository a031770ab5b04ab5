"""Keeps a split market's observed price outside every party's folder, for `merge` to find."""

from pathlib import Path

import numpy as np

from gridbid.results.tables import records
from gridbid.scenario.observed import KEY
from protocol.arrays import Floats
from protocol.errors import in_file

FILE = f"{KEY}.csv"


def files(observed: Floats | None) -> dict[str, bytes]:
    if observed is None:
        return {}
    rows = (f"{period},{price!r}\n" for period, price in enumerate(observed.tolist()))
    return {FILE: "".join([f"period,{KEY}\n", *rows]).encode()}


def read(split: Path, periods: int) -> Floats | None:
    if not (path := split / FILE).exists():
        return None
    try:
        prices = np.array([row[KEY] for row in records(split, KEY)], float)
    except (KeyError, ValueError):
        prices = np.zeros(0)
    if len(prices) != periods or not np.isfinite(prices).all():
        raise in_file(path).error(
            f"does not have a number under {KEY} for each of the {periods:,} periods; restore it, "
            "or remove it"
        )
    return prices
