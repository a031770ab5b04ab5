"""Best responses over an occupation measure, as mixtures of the linear programme's corners.

A response has few dimensions, one a node, so few corners make it up. Simplex finds each corner
exactly, which an interior-point method on the whole problem would not.
"""

import numpy as np

from agent_client.solvers.stationary.occupation import Occupation
from agent_client.solvers.stationary.simplex import ColumnGeneration
from protocol.arrays import Floats

MAX_CORNERS = 400  # Added for one response.
PRECISION = 1e-11


class Mixture:
    def __init__(self, programme: Occupation, weight: Floats) -> None:
        self._programme, self._weight = programme, weight / weight.sum()
        self._simplex = ColumnGeneration(programme)
        self._corners = np.zeros((0, programme.equal.shape[1]))
        self._shares = np.ones(1)

    @property
    def solution(self) -> Floats:
        return self._shares @ self._corners

    def _corner(self, marginal: Floats, cost_weight: float) -> Floats:
        programme, weight = self._programme, self._weight
        costs = (cost_weight * weight) @ programme.cost + (weight * marginal) @ programme.power
        sizes = np.abs(costs[costs != 0])
        costs /= max(np.median(sizes), 1e-5 * sizes.max()) if len(sizes) else 1.0
        return self._simplex.minimise(costs)

    def respond(self, linear: Floats, quadratic: Floats, cost_weight: float) -> Floats:
        """Mean powers that minimise `cost_weight * cost + linear * u + quadratic * u^2 / 2`."""
        programme, weight = self._programme, self._weight
        if not len(self._corners):
            self._corners = self._corner(linear, cost_weight)[None]
        for _ in range(MAX_CORNERS):
            power = self._reweigh(linear, quadratic, cost_weight)
            marginal = linear + quadratic * power
            corner = self._corner(marginal, cost_weight)
            values = [
                cost_weight * (programme.cost @ x) + marginal * (programme.power @ x)
                for x in (self.solution, corner)
            ]
            scale = weight @ (np.abs(values[0]) + np.abs(marginal * power))
            if weight @ (values[0] - values[1]) <= PRECISION * scale:
                break
            if (np.abs(self._corners - corner).max(axis=1) < 1e-13).any():
                break
            self._corners = np.vstack([self._corners, corner])
            self._shares = np.append(self._shares, 0)
        response: Floats = programme.power @ self.solution
        return response

    def _reweigh(self, linear: Floats, quadratic: Floats, cost_weight: float) -> Floats:
        """Find the best mixture of the corners in hand, and drop those that it leaves out."""
        weight = self._weight
        powers = (self._programme.power @ self._corners.T).T
        costs = cost_weight * (weight @ (self._programme.cost @ self._corners.T))
        while len(self._shares) > 1:
            apart = powers[1:] - powers[0]
            marginal = linear + quadratic * (self._shares @ powers)
            slope = costs[1:] - costs[0] + apart @ (weight * marginal)
            curvature = (apart * weight * quadratic) @ apart.T
            # Along a flat direction this makes a long step, which the shares then cut short.
            ridge = 1e-14 * (curvature.trace() + np.abs(slope).sum()) + 1e-300
            step = np.linalg.solve(curvature + ridge * np.eye(len(slope)), -slope)
            step = np.append(-step.sum(), step)
            room = np.divide(self._shares, -step, out=np.full(len(step), np.inf), where=step < 0)
            self._shares = np.maximum(self._shares + min(room.min(), 1) * step, 0)
            if room.min() >= 1:
                break
            keep = np.arange(len(step)) != room.argmin()
            self._corners, powers, costs = self._corners[keep], powers[keep], costs[keep]
            self._shares = self._shares[keep] / self._shares[keep].sum()
        power: Floats = self._shares @ powers
        return power
