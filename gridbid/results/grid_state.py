"""The grid in a cleared auction, under either power flow."""

from typing import TYPE_CHECKING, NamedTuple

from protocol.arrays import Floats

if TYPE_CHECKING:
    from iso_server.network.dc_grid import DcGrid


class GridState(NamedTuple):
    """Arrays end with the auction's slots."""

    grid: "DcGrid | None"
    monitored: Floats  # The flows of the lines, and then of the interfaces. Under AC, their sizes.
    columns: dict[str, Floats]  # Of flows.csv, by branch.
    price_parts: dict[str, Floats]  # By bus, with losses or contingencies.
    limits: Floats  # Of the `monitored` flows, in the direction that each one has.
    voltages: dict[str, Floats] | None = None  # The columns of voltages.csv.
    traded: dict[str, Floats] | None = None  # What a later settlement needs beside the columns.
