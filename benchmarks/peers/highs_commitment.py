"""`highs_commitment.py DAY.json GAP [SECONDS]`: pglib-uc's own MILP, solved by HiGHS.

The numbers in brackets are those of the equations in pglib-uc's MODEL.pdf.
"""

import json
import sys
from pathlib import Path

import highspy
import numpy as np

INF = highspy.kHighsInf


class Programme:
    def __init__(self):
        self.columns, self.rows, self.starts, self.index, self.value = [], [], [0], [], []

    def variables(self, count, cost=0.0, low=0.0, high=INF, whole=False):
        first = len(self.columns)
        low, high = np.broadcast_to(low, count), np.broadcast_to(high, count)
        self.columns += [(cost, low[k], high[k], whole) for k in range(count)]
        return range(first, first + count)

    def require(self, terms, low=-INF, high=INF):
        self.index += [column for column, _ in terms]
        self.value += [factor for _, factor in terms]
        self.starts.append(len(self.index))
        self.rows.append((low, high))

    def solver(self):
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = len(self.columns), len(self.rows)
        lp.col_cost_, lp.col_lower_, lp.col_upper_, whole = np.array(self.columns, float).T
        lp.row_lower_, lp.row_upper_ = np.array(self.rows, float).T
        lp.integrality_ = [highspy.HighsVarType(int(flag)) for flag in whole]
        matrix = lp.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_, matrix.value_ = self.starts, self.index, self.value
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.passModel(lp)
        return solver


def ones(columns, sign=1):
    return [(column, sign) for column in columns]


def add_status(lp, unit, periods):
    was_on, up, down = unit["unit_on_t0"], unit["time_up_minimum"], unit["time_down_minimum"]
    t = np.arange(periods)
    low = (t < was_on * (up - unit["time_up_t0"])) | bool(unit["must_run"])  # (4), (11)
    high = t >= (1 - was_on) * (down - unit["time_down_t0"])  # (5)
    u = lp.variables(periods, unit["piecewise_production"][0]["cost"], low, high, whole=True)
    v, w = (lp.variables(periods, high=1, whole=True) for _ in range(2))
    up, down, starts = min(up, periods), min(down, periods), unit["startup"]
    kinds = [lp.variables(periods, each["cost"], high=1, whole=True) for each in starts]
    for t in range(periods):
        known = 0 if t else was_on
        change = [(u[t], 1), (v[t], -1), (w[t], 1), *[(u[t - 1], -1)] * (t > 0)]
        lp.require(change, known, known)  # (6), (12)
        if t + 1 >= up:
            lp.require([*ones(v[t + 1 - up : t + 1]), (u[t], -1)], high=0)  # (13)
        if t + 1 >= down:
            lp.require([*ones(w[t + 1 - down : t + 1]), (u[t], 1)], high=1)  # (14)
        lp.require([(v[t], -1), *ones(kind[t] for kind in kinds)], 0, 0)  # (16)
        for kind, hot, cold in zip(kinds, starts, starts[1:], strict=False):
            if t + 1 >= cold["lag"]:
                stops = [w[t - lag] for lag in range(hot["lag"], cold["lag"])]
                lp.require([(kind[t], 1), *ones(stops, -1)], high=0)  # (15)
            elif t >= cold["lag"] - unit["time_down_t0"]:
                lp.require([(kind[t], 1)], 0, 0)  # (7)
    return u, v, w


def add_unit(lp, unit, periods, supply, held):
    u, v, w = add_status(lp, unit, periods)
    least, most = unit["power_output_minimum"], unit["power_output_maximum"]
    p, r, c = lp.variables(periods), lp.variables(periods), lp.variables(periods, 1, -INF)
    points = unit["piecewise_production"]
    shares = [lp.variables(periods, high=1) for _ in points]
    before = unit["unit_on_t0"] * (unit["power_output_t0"] - least)
    start, stop = (max(most - unit[f"ramp_{way}_limit"], 0) for way in ("startup", "shutdown"))
    lp.require([(w[0], stop)], high=unit["unit_on_t0"] * (most - least) - before)  # (10)
    for t in range(periods):
        reach = [(p[t], 1), (r[t], 1)]
        lp.require([*reach, (u[t], least - most), (v[t], start)], high=0)  # (17)
        if t + 1 < periods:
            lp.require([*reach, (u[t], least - most), (w[t + 1], stop)], high=0)  # (18)
        last, known = ([p[t - 1]], 0) if t else ([], before)
        lp.require([*reach, *ones(last, -1)], high=unit["ramp_up_limit"] + known)  # (8), (19)
        lp.require([(p[t], -1), *ones(last)], high=unit["ramp_down_limit"] - known)  # (9), (20)
        for total, key in ((p, "mw"), (c, "cost")):  # (21), (22)
            parts = [(s[t], x[key] - points[0][key]) for s, x in zip(shares, points, strict=True)]
            lp.require([(total[t], -1), *parts], 0, 0)
        lp.require([(u[t], -1), *ones(share[t] for share in shares)], 0, 0)  # (23)
        supply[t] += [(p[t], 1), (u[t], least)]
        held[t].append((r[t], 1))


def main(path, gap, seconds=INF):
    day, lp = json.loads(Path(path).read_text()), Programme()
    periods = day["time_periods"]
    supply, held = ([[] for _ in range(periods)] for _ in range(2))
    for unit in day["thermal_generators"].values():
        add_unit(lp, unit, periods, supply, held)
    for unit in day["renewable_generators"].values():
        used = lp.variables(periods, 0, unit["power_output_minimum"], unit["power_output_maximum"])
        for t, column in enumerate(used):  # (24)
            supply[t].append((column, 1))
    for t in range(periods):
        lp.require(supply[t], day["demand"][t], day["demand"][t])  # (2)
        lp.require(held[t], day["reserves"][t])  # (3)
    solver = lp.solver()
    solver.setOptionValue("mip_rel_gap", float(gap))
    solver.setOptionValue("time_limit", float(seconds))
    solver.run()
    info = solver.getInfo()
    print(f"cost {info.objective_function_value}\nbound {info.mip_dual_bound}\ngap {info.mip_gap}")


if __name__ == "__main__":
    main(*sys.argv[1:])
