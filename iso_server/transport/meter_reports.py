"""Gathers the metered energy that agents report in their first bids, and at the end."""

import numpy as np

from iso_server.bids import too_large
from protocol.arrays import Ints
from protocol.messages import Metered
from protocol.metering import MeterReadings


def fault(report: Metered | None, agents: int) -> str | None:
    """Why the report of a host with so many agents is refused, if it is."""
    if report is None:
        return None
    if len({len(column) for _, column in report}) > 1 or not len(report.agents):
        return "its metered must have four arrays of one length, which is not 0"
    if report.agents.min() < 0 or report.agents.max() >= agents:
        return "its metered names an agent that it does not have"
    return "its metered energy is too large" if too_large(report.energy) else None


class MeterReports:
    def __init__(self) -> None:
        self._by_key: dict[str, Metered] = {}

    def enter(self, key: str, rows: Ints, report: Metered | None) -> None:
        """It replaces any earlier one, since a host repeats what is not yet recorded."""
        if report:
            self._by_key[key] = report.model_copy(update={"agents": rows[report.agents]})

    @property
    def reporters(self) -> set[str]:
        """The keys of the hosts whose reports are not yet recorded."""
        return set(self._by_key)

    def take(self, penalty: float | None) -> list[MeterReadings]:
        """The record to commit, if there is any report. Its agents are rows of the roster."""
        reports, self._by_key = list(self._by_key.values()), {}
        if not reports:
            return []
        joined = {
            name: np.concatenate([getattr(report, name) for report in reports])
            for name in Metered.model_fields
        }
        return [MeterReadings(readings=Metered(**joined), penalty=penalty or 0.0)]
