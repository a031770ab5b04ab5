"""A device's long-run behaviour as a linear programme over its occupation measure.

The variables are the long-run share of each move from one grid point to another, at each node,
and the controls that make those moves on average. A move may end at random on either side of
where its controls lead. The device is convex, so it can do as well by holding the mean of those
random states: the grid can understate its welfare, and never overstates it.
"""

import numpy as np
from scipy import sparse

from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import UNLIMITED, Problem, SoftLimits
from protocol.arrays import Floats, Ints


def _matrix(rows: Ints, values: Floats | float, count: int) -> sparse.csr_array:
    """One entry in each column."""
    entries = np.broadcast_to(values, rows.shape).astype(float)
    return sparse.csr_array((entries, (rows, np.arange(len(rows)))), (count, len(rows)))


class Occupation:
    """Feasible `x >= 0` have `equal @ x == target` and `under @ x <= 0`.

    `power @ x`, `cost @ x` and `state @ x` are then means at each node.
    """

    def __init__(
        self, problem: Problem, tree: ScenarioTree, transition: Floats, grid: Floats, size: float
    ) -> None:
        stage, self.grid, self._size = problem.stages[0], grid, size or 1.0
        nodes, points = len(tree), len(grid)
        cells = nodes * points  # A cell is a node and the grid point that it is entered at.
        owner = np.arange(cells) // points
        at = stage[owner]
        drifted = at["retention"] * np.tile(grid, nodes) + at["drift"]
        rise = at["up_gain"] * at["up_limit"]
        lowest = drifted - at["spill"] - at["down_gain"] * at["down_limit"] + np.minimum(rise, 0)
        highest = drifted + np.maximum(rise, 0)
        beside = (np.append(grid[1:], np.inf) > lowest[:, None]) & (
            np.append(-np.inf, grid[:-1]) < highest[:, None]
        )
        allowed = (at["low"][:, None] <= grid) & (grid <= at["high"][:, None])
        self.move_cell, self._end = np.nonzero(beside & allowed)
        # From each cell, the moves that end beside where no control, or a full one, would lead.
        ends = np.searchsorted(grid, np.clip([lowest, drifted, highest], grid[0], grid[-1]))
        self.likely_moves = (np.abs(self._end + 0.5 - ends[:, self.move_cell]) < 1).any(axis=0)
        node, after = owner[self.move_cell], grid[self._end]

        # Each node's shares add up to 1, so that rare nodes are solved as exactly as common ones.
        mass = _matrix(self.move_cell, 1.0, cells)
        came_from = (transition * tree.probability[:, None] / tree.probability).T
        arriving = sparse.kron(came_from, sparse.eye_array(points)) @ _matrix(
            node * points + self._end, 1.0, cells
        )
        reach = self._size * max(np.abs(at["up_gain"]).max(), at["down_gain"].max())
        moved = _matrix(self.move_cell, (after - drifted[self.move_cell]) / reach, cells)

        def each(values: Floats | float) -> sparse.csr_array:
            return _matrix(np.arange(cells), values, cells)

        def summed(values: Floats | float) -> sparse.csr_array:
            return _matrix(owner, values, nodes)

        def inverse(limit: Floats) -> Floats:
            return np.where(
                (limit > 0) & (limit < UNLIMITED), self._size / np.maximum(limit, 1e-300), 0
            )

        gain = self._size / reach
        none, shares = summed(0.0), _matrix(node, 1.0, nodes)
        self.equal = sparse.block_array(
            [
                [shares, none, none, none],
                [mass - arriving, None, None, None],
                [moved, each(-gain * at["up_gain"]), each(gain * at["down_gain"]), each(1.0)],
            ]
        )
        self.target = np.append(np.ones(nodes), np.zeros(2 * cells))
        up, down = each(inverse(at["up_limit"])), each(inverse(at["down_limit"]))
        uses = [(up, None), (None, down)] if problem.simultaneous else [(up, down)]
        self.under = sparse.block_array(
            [
                *([-mass, *use, None] for use in uses),
                [each(-at["spill"] / reach) @ mass, None, None, each(1.0)],
                [None, each(at["up_limit"] == 0), each(at["down_limit"] == 0), None],
            ]
        )
        self.state = sparse.hstack([_matrix(node, after, nodes), none, none, none], "csr")
        self.power = self.state
        if not problem.power_is_state:
            controls = [summed(-self._size), summed(self._size)]
            self.power = sparse.hstack([0 * shares, *controls, none], "csr")
        self.cost = self.cost_to(problem)

    def cost_to(self, problem: Problem) -> sparse.csr_array:
        """`cost`, to any problem that has the same dynamics."""
        stages, pieces, points = problem.stages[0], problem.segments(), len(self.grid)
        node, state, nodes = self.move_cell // points, self.grid[self._end], len(stages)
        stage, owner = stages[node], np.arange(nodes * points) // points
        off = state - stage["target"]
        curve = (pieces[:, 2] + pieces[:, 1] * (state[:, None] - pieces[:, 0])).max(axis=1)
        held = stage["fixed"] + (stage["linear"] + stage["quadratic"] * off) * off + curve
        if problem.soft:
            soft = SoftLimits(*((np.zeros(nodes) + part).ravel()[node] for part in problem.soft))
            held += soft.hourly(state)
        rates = stages["up_cost"][owner], stages["down_cost"][owner], np.zeros(len(owner))
        paid = [_matrix(owner, self._size * rate, nodes) for rate in rates]
        return sparse.hstack([_matrix(node, held, nodes), *paid], "csr")

    def play(self, solution: Floats, path: Ints) -> Floats:
        """Rows of (state, up, down) along a path of nodes: the means given the path so far."""
        points, moves = len(self.grid), len(self.move_cell)
        controls = self._size * solution[moves:].reshape(3, -1, points)[:2]
        shares = np.zeros((controls[0].size, points))
        shares[self.move_cell, self._end] = np.maximum(solution[:moves], 0)
        shares = shares.reshape(-1, points, points)
        mass = shares.sum(axis=2)
        inverse = np.divide(1, mass, out=np.zeros(mass.shape), where=mass > 1e-13)
        belief, rows = mass[path[0]], []
        for node in path.tolist():
            weight = belief * inverse[node]
            weight /= weight @ mass[node]
            belief = weight @ shares[node]
            rows.append([belief @ self.grid, *controls[:, node] @ weight])
        return np.array(rows)
