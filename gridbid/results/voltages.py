"""voltages.csv and violations.csv, and the summary's figures on voltages and broken limits."""

import numpy as np

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import Extreme, Violations, VoltageTotals
from gridbid.results.tables import safe
from iso_server.network.topology import Network
from protocol.arrays import Floats

VOLTAGES, VOLTAGE_LIMITS, VIOLATIONS = "voltages", "voltage_limits", "violations"
OVERLOAD, LOW, HIGH = "overload", "low_voltage", "high_voltage"
ROUNDING = 1e-5  # A share of a limit. Within it, the limit binds and is not broken.


def table_names(network: Network) -> list[str]:
    """Those with a row for each slot."""
    return [VOLTAGES] * network.is_ac + [VIOLATIONS] * (not network.enforces_limits)


class VoltageResults:
    def __init__(self, run: Run) -> None:
        self._run, self._network = run, run.header.network
        self._extremes: dict[str, Extreme] = {}
        self._worst: dict[str, tuple[float, Extreme]] = {}  # With how far past its limit it is.
        self._periods: dict[str, set[int]] = {kind: set() for kind in (OVERLOAD, LOW, HIGH)}
        self._elements: dict[str, set[int]] = {kind: set() for kind in self._periods}
        self._binding: set[int] = set()

    def add(self, auction: ClearedAuction) -> None:
        if not ((network := self._network) and (state := auction.grid)):
            return
        found = []
        if state.voltages:
            labels = {"bus": self._run.buses[: len(network.buses)]}
            auction.write(VOLTAGES, labels, **state.voltages)
            voltage, (low, high) = state.voltages["voltage"], self._limits(network)
            found += [(LOW, network.buses, voltage, low), (HIGH, network.buses, voltage, high)]
            if auction.delivers:
                self._add_extremes(auction, network, voltage)
                near = (voltage <= low * (1 + ROUNDING)) | (voltage >= high * (1 - ROUNDING))
                self._binding.update(auction.slots.period[near.any(axis=0)].tolist())
        if not network.enforces_limits:
            names = [each.name for each in (*network.passive, *(network.interfaces or ()))]
            found.append((OVERLOAD, names, np.abs(state.monitored), state.limits))
            rows = sorted(row for each in found for row in self._broken(auction, *each))
            places = auction.places
            cells = ([*(place[k] for place in places.values()), *rest] for k, *rest in rows)
            header = [*places, "kind", "name", "value", "limit"]
            self._run.tables.add(auction.prefix + VIOLATIONS, header, cells)

    def _limits(self, network: Network) -> Floats:
        """The low and then the high ones, by bus. A slack bus has none."""
        limits = np.array(network.voltage_limits)
        assert self._run.flows
        limits[self._run.flows.slacks] = 0, np.inf
        return limits.T[..., None]

    def _add_extremes(self, auction: ClearedAuction, network: Network, voltage: Floats) -> None:
        for kind, sign in ((LOW, -1), (HIGH, 1)):
            bus, slot = divmod(int((sign * voltage).argmax()), voltage.shape[1])
            value, known = float(voltage[bus, slot]), self._extremes.get(kind)
            if not known or sign * value > sign * known.value:
                period = int(auction.slots.period[slot])
                self._extremes[kind] = Extreme(value=value, name=network.buses[bus], period=period)

    def _broken(
        self, auction: ClearedAuction, kind: str, names: list[str], value: Floats, limit: Floats
    ) -> list[tuple[int, str, str, float, float]]:
        limit = np.broadcast_to(limit, value.shape)
        past = limit - value if kind == LOW else value - limit
        noise = 1e-9 * np.abs(value).max(initial=0)
        at = row, slot = np.nonzero(past > ROUNDING * np.abs(limit) + noise)
        values, limits = value[at].tolist(), limit[at].tolist()
        if len(row) and auction.delivers:
            periods, share = auction.slots.period[slot], past[at] / np.maximum(limit[at], noise)
            self._periods[kind].update(periods.tolist())
            self._elements[kind].update(row.tolist())
            k = int(share.argmax())
            if kind not in self._worst or share[k] > self._worst[kind][0]:
                place = {"name": names[row[k]], "period": int(periods[k]), "limit": limits[k]}
                self._worst[kind] = float(share[k]), Extreme(value=values[k], **place)
        each = zip(slot.tolist(), row.tolist(), values, limits, strict=True)
        return [(k, kind, safe(names[own]), size, most) for k, own, size, most in each]

    def finish(self, summary: Summary) -> None:
        if not (network := self._network):
            return
        if extremes := self._extremes:
            summary.voltage = VoltageTotals(lowest=extremes[LOW], highest=extremes[HIGH])
            if network.enforces_limits:
                summary.voltage.binding_periods = len(self._binding)
            assert self._run.flows
            names, slacks = self._run.buses, self._run.flows.slacks
            rows = (
                [names[bus], low or "", high if high < np.inf else "", int(bus in slacks)]
                for bus, (low, high) in enumerate(self._limits(network)[..., 0].T.tolist())
            )
            self._run.tables.add(VOLTAGE_LIMITS, ["bus", "low", "high", "slack"], rows)
        if not network.enforces_limits:
            summary.violations = [
                Violations(
                    kind=kind,
                    periods=len(self._periods[kind]),
                    elements=len(self._elements[kind]),
                    worst=self._worst[kind][1],
                )
                for kind in self._periods
                if kind in self._worst
            ]
