"""Checks a run's tables against every rule of its units. It imports nothing of gridbid's."""

import csv
import math
from pathlib import Path


def _rows(folder, table, agent):
    path = Path(folder, f"{table}.csv")
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if row["agent"] == agent]


def _series(value, side, periods):
    value = value[side] if isinstance(value, dict) else value
    return value if isinstance(value, list) else [value] * periods


def audit_units(market, folder="out"):
    """Returns how many times a trip or a derate broke a rule."""
    hours = market["market"].get("step_minutes", 60) / 60
    reserves = {reserve["name"]: reserve for reserve in market.get("reserves", [])}
    units = [agent for agent in market["agents"] if "commitment" in agent]
    return sum(UnitAudit(unit, hours, reserves, folder).run() for unit in units)


class UnitAudit:
    def __init__(self, fields, hours, reserves, folder):
        self.fields, self.rules, self.hours = fields, fields["commitment"], hours
        name, gain = fields["name"], 1
        if fields["kind"] == "converter":
            gain = fields["outputs"].get(fields["bus"], 0) - 1
        self.on = [row["on"] == "1" for row in _rows(folder, "commitment", name)]
        self.power = [float(row["power"]) / gain for row in _rows(folder, "dispatch", name)]
        periods = len(self.on)
        assert periods == len(self.power) > 0
        self.least, self.most, self.expected_least, self.expected_most = (
            _series(fields.get(key, 0), side, periods)
            for side in ("actual", "forecast")
            for key in ("min_power", "max_power")
        )
        self.slack = 1e-6 * max(*self.most, *self.expected_most, *self.least)
        self.planned = [a < b for a, b in zip(self.expected_most, self.expected_least, strict=True)]
        self.out = [a < b for a, b in zip(self.most, self.least, strict=True)]
        listed = {int(row["period"]): row["kind"] for row in _rows(folder, "outages", name)}
        reported = [listed.get(t) in ("planned", "forced") for t in range(periods)]
        if self.rules.get("forced_outage_rate"):  # Only the run can say what it drew.
            self.out = [a or b for a, b in zip(self.out, reported, strict=True)]
        assert reported == self.out, name
        self.held = {kind: [0.0] * periods for kind in ("up", "down", "offline")}
        for row in _rows(folder, "reserves", name):
            reserve = reserves[row["reserve"]]
            kind = reserve.get("direction", "up") if reserve.get("spinning", True) else "offline"
            self.held[kind][int(row["period"])] += float(row["amount"])

    def limit(self, key, t):
        value = self.rules.get(key, math.inf)
        return self.least[t] if value == "min_power" else value

    def run(self):
        before = reach = self.fields.get("initial_power")
        was_on = self.rules.get("initially_on", bool(before))
        lasted, excused = self.rules.get("initial_hours", math.inf), 0
        for t, (on, power) in enumerate(zip(self.on, self.power, strict=True)):
            where = self.fields["name"], t
            rested = (0 if was_on else lasted) + 1e-9 >= self.rules.get("min_down_hours", 0)
            top = power + self.held["up"][t] + self.held["offline"][t]
            if on:
                excused += self.check_on(t, top, before if was_on else None, where)
                assert was_on or rested, where
                assert was_on or top <= self.limit("startup_power", t) + self.slack, where
            else:
                self.check_off(t, rested, was_on, where)
            if was_on and not on:
                kept = lasted + 1e-9 >= self.rules.get("min_up_hours", 0)
                kept &= (reach or 0) <= self.limit("shutdown_power", max(t - 1, 0)) + self.slack
                unprepared = t == 0 or not self.planned[t] or all(self.planned[:t])
                assert kept or (self.out[t] and unprepared), where
                excused += not kept
            lasted = self.hours + (lasted if on == was_on else 0)
            was_on, before, reach = on, power, top
        return excused

    def check_on(self, t, top, before, where):
        """Returns whether a derate that was not forecast took it past its ramp."""
        floor, slack = self.power[t] - self.held["down"][t], self.slack
        assert not self.out[t], where
        assert self.least[t] - slack <= floor <= top <= self.most[t] + slack, where
        if before is None:
            return False
        rise, fall = (self.fields.get(key, math.inf) for key in ("ramp_up", "ramp_down"))
        assert top - before <= rise * self.hours + slack, where
        if before - floor <= fall * self.hours + slack:
            return False
        assert self.most[t] < self.expected_most[t], where
        assert floor >= self.most[t] - slack, where
        return True

    def check_off(self, t, rested, was_on, where):
        assert abs(self.power[t]) + self.held["up"][t] + self.held["down"][t] <= self.slack, where
        free = rested and not self.out[t]
        most = min(self.limit("startup_power", t), self.most[t]) if free else 0
        assert self.held["offline"][t] <= most + self.slack, where
        if self.rules.get("must_run") and not self.out[t]:
            needed = math.ceil(self.rules.get("min_up_hours", 0) / self.hours - 1e-9)
            assert not was_on, where
            assert not rested or any(self.planned[t + 1 : t + needed]), where
