"""What a site pays for the flow through its meter, at each node of its plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Tariff:
    """Arrays are by site and node, or broadcast to that. Costs are for an hour."""

    max_import: Floats
    max_export: Floats
    import_charge: Floats
    export_charge: Floats
    retail: tuple[Floats, Floats] | None  # The prices of imports and of exports.
    peak_rate: Floats  # What it costs to raise the month's peak by a unit of power.
    same_month: Flags  # By node, whether its month is that of the period before.
    earlier_peak: Floats  # By site, the highest import so far in the month of the period before.
    parent: Ints

    def rates(self) -> tuple[Floats, Floats]:
        """The whole cost of a unit imported and of a unit exported, but for the market's price."""
        paid, earned = self.retail or (0.0, 0.0)
        return self.import_charge + paid, self.export_charge - earned

    def peaks(self, flow: Floats) -> tuple[Floats, Floats]:
        """The month's highest import up to each node, and how much that node raised it."""
        peak = np.column_stack([np.maximum(-flow, 0), self.earlier_peak])
        if not self.peak_rate.any():
            return peak[:, :-1], np.zeros(flow.shape)
        for node in np.flatnonzero(self.same_month).tolist():
            np.maximum(peak[:, node], peak[:, self.parent[node]], out=peak[:, node])
        return peak[:, :-1], peak[:, :-1] - self.same_month * peak[:, self.parent]

    def charges(self, flow: Floats) -> tuple[Floats, Floats, Floats]:
        """What the network is paid for imports, for exports and for the peak."""
        imported, exported = np.maximum(-flow, 0), np.maximum(flow, 0)
        raised = self.peak_rate * self.peaks(flow)[1]
        return self.import_charge * imported, self.export_charge * exported, raised

    def retail_cost(self, flow: Floats) -> Any:
        """What the supplier is paid. It is 0 for sites that pay the market's price."""
        return 0.0 if self.retail is None else -np.where(flow < 0, *self.retail) * flow
