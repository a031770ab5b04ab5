"""A DC OPF stated straight from MATPOWER's tables, in per unit. It shares no code with gridbid."""

import re

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def plain_tables(path):
    """The tables of a case that holds only numbers, one row a line."""
    text = re.sub(r"%.*", "", path.read_text(encoding="utf-8"))
    found = re.findall(r"mpc\.(\w+) = \[(.*?)\]", text, re.DOTALL)
    case = {name: np.loadtxt(body.replace(";", "").splitlines(), ndmin=2) for name, body in found}
    return case | {"baseMVA": float(re.search(r"mpc\.baseMVA = (.*);", text)[1])}


class Problem:
    def __init__(self):
        self.bounds, self.linear, self.quadratic, self.constant = [], [], [], 0.0
        self.entries, self.ranges = [], []

    def variable(self, low=-np.inf, high=np.inf, linear=0.0):
        self.bounds.append((low, high))
        self.linear.append(linear)
        self.quadratic.append(0.0)
        return len(self.bounds) - 1

    def require(self, terms, low, high):
        self.entries += [(len(self.ranges), column, factor) for column, factor in terms]
        self.ranges.append((low, high))

    def charge(self, power, row, base):
        count = int(row[3])
        if row[0] == 2:
            quadratic, linear, constant = [0, 0, 0, *row[4 : 4 + count]][-3:]
            self.quadratic[power], self.linear[power] = quadratic * base**2, linear * base
            self.constant += constant
            return
        x, y = row[4 : 4 + 2 * count].reshape(-1, 2).T
        cost = self.variable(linear=1.0)
        for start, height, slope in zip(x, y, np.diff(y) / np.diff(x), strict=False):
            self.require([(cost, 1), (power, -slope * base)], height - slope * start, np.inf)

    def solve(self):
        """The least cost, or None if there is no solution. Any other outcome fails the test."""
        rows, columns, factors = zip(*self.entries, strict=True)
        matrix = sparse.csr_array((factors, (rows, columns)), (len(self.ranges), len(self.bounds)))
        matrix = sparse.csr_array(sparse.vstack([matrix, sparse.identity(len(self.bounds))]))
        low, high = np.array(self.ranges + self.bounds).T
        equal = low == high
        above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
        unequal = sparse.vstack([matrix[below], -matrix[above]])
        most = np.concatenate([high[below], -low[above]])
        if len(self.bounds) > 10_000:  # The simplex method takes minutes, so it comes second.
            status, cost = self._by_clarabel(matrix[equal], low[equal], unequal, most)
            if status in ("Solved", "PrimalInfeasible"):
                return cost if status == "Solved" else None
        # The least total violation settles feasibility more surely than a solver's own verdict.
        slack = sparse.identity(equal.sum())
        nearest = linprog(
            np.repeat([0, 1], [len(self.bounds), 2 * equal.sum()]),
            sparse.hstack([unequal, sparse.csr_array((len(most), 2 * equal.sum()))]),
            most,
            sparse.hstack([matrix[equal], slack, -slack]),
            low[equal],
            [(None, None)] * len(self.bounds) + [(0, None)] * (2 * equal.sum()),
        )
        assert nearest.status in (0, 2), nearest.message
        if nearest.status == 2 or nearest.fun > 1e-7:
            return None
        if not any(self.quadratic):
            found = linprog(self.linear, unequal, most, matrix[equal], low[equal], (None, None))
            assert found.success, found.message
            return found.fun + self.constant
        status, cost = self._by_clarabel(matrix[equal], low[equal], unequal, most)
        assert status == "Solved", status
        return cost

    def _by_clarabel(self, equal, known, unequal, most):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        unit = max(np.abs(self.linear).max(), 1.0)
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.diags(self.quadratic)) * 2 / unit,
            np.array(self.linear) / unit,
            sparse.csc_matrix(sparse.vstack([equal, unequal])),
            np.concatenate([known, most]),
            [clarabel.ZeroConeT(len(known)), clarabel.NonnegativeConeT(len(most))],
            settings,
        ).solve()
        return str(found.status), found.obj_val * unit + self.constant


def least_cost(case):
    """Of a case in version 2, with its DC lines turned on. None if it is infeasible."""
    base, problem = case["baseMVA"], Problem()
    buses = {row[0]: row for row in case["bus"] if row[1] != 4}
    angle = {
        bus: problem.variable(*[np.radians(row[8])] * 2) if row[1] == 3 else problem.variable()
        for bus, row in buses.items()
    }
    injections = {bus: [] for bus in buses}
    for row, cost in zip(case["gen"], case["gencost"], strict=False):
        if row[7] > 0 and row[0] in buses:
            power = problem.variable(row[9] / base, row[8] / base)
            problem.charge(power, cost, base)
            injections[row[0]].append((power, 1))
    for row in case["branch"]:
        if row[10] and row[0] in buses and row[1] in buses:
            rating, shift = row[5] / base or np.inf, np.radians(row[9])
            flow, across = (
                problem.variable(-rating, rating),
                [(angle[row[0]], 1), (angle[row[1]], -1)],
            )
            size = abs(row[3]) or 1.0
            law = [*across, (flow, -row[3] * (row[8] or 1))]
            problem.require([(column, f / size) for column, f in law], shift / size, shift / size)
            if (row[11] or row[12]) and (row[11] > -360 or row[12] < 360):
                problem.require(across, *np.radians(row[11:13]))
            injections[row[0]].append((flow, -1))
            injections[row[1]].append((flow, 1))
    for number, row in enumerate(case.get("dcline", [])):
        if row[2] > 0:
            # A positive limit holds at the "from" end, and a negative one at the "to" end.
            limits, free = row[9:11] / base, [-np.inf, np.inf]
            sent = problem.variable(*np.where(limits >= 0, limits, free))
            received = problem.variable(*np.where(limits < 0, limits, free))
            problem.require([(sent, 1 - row[16]), (received, -1)], *[row[15] / base] * 2)
            if "dclinecost" in case:
                problem.charge(sent, case["dclinecost"][number], base)
            injections[row[0]].append((sent, -1))
            injections[row[1]].append((received, 1))
    for bus, row in buses.items():
        problem.require(injections[bus], *[(row[2] + row[4]) / base] * 2)
    return problem.solve()
