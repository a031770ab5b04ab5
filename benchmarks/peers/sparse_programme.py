"""Builds a sparse programme for a solver, with no modelling layer."""

import numpy as np
from scipy import sparse


class Programme:
    """Minimise x'Px / 2 + q'x, with Ax = b, Gx <= h and low <= x <= high."""

    def __init__(self):
        self.columns, self.count = [], 0
        self.rows = {"equal": [], "under": []}

    def variable(self, shape, low, high, linear=0.0, quadratic=0.0):
        parts = [np.broadcast_to(part, shape).ravel() for part in (low, high, linear, quadratic)]
        self.columns.append(np.array(parts, float))
        self.count += len(parts[0])
        return np.arange(self.count - len(parts[0]), self.count).reshape(shape)

    def add(self, kind, terms, bound):
        shape = terms[0][1].shape
        self.rows[kind].append(
            ([(np.broadcast_to(c, shape), x) for c, x in terms], np.broadcast_to(bound, shape))
        )

    def dynamics(self, state, kept, terms, gained):
        later = np.arange(state.shape[1]) > 0
        before = (-np.broadcast_to(kept, state.shape) * later, np.roll(state, 1, axis=1))
        self.add("equal", [(1.0, state), before, *terms], gained)

    def matrix(self, kind):
        blocks = []
        for terms, bound in self.rows[kind]:
            data = np.concatenate([c.ravel() for c, _ in terms])
            where = (
                np.tile(np.arange(bound.size), len(terms)),
                np.concatenate([x.ravel() for _, x in terms]),
            )
            blocks.append(sparse.csr_matrix((data, where), (bound.size, self.count)))
        return sparse.vstack(blocks), np.concatenate(
            [bound.ravel() for _, bound in self.rows[kind]]
        )


def series(levels):
    return levels.table[:, 0, 0] * levels.times
