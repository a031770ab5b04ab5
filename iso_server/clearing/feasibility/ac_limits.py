"""Names the voltage limits and ratings that a market cannot keep, from the proof of that."""

import numpy as np

from iso_server.network.ac.balance import AcBalance
from iso_server.network.balance import BalanceSolver
from iso_server.records import GridLimits
from protocol.arrays import Floats

LEAST_DUAL = 1e-3  # In a proof, power is worth 1 where it is short.


def given_way(solver: BalanceSolver, slots: int) -> Floats:
    """By slot, how far the limits gave way in the proof, each valued at its own price."""
    assert isinstance(solver, AcBalance)
    slot, _, duals = solver.shadow_prices()
    worth = solver.elasticity * duals**2 * (-duals > LEAST_DUAL)
    return np.bincount(slot, worth, slots).astype(float)


def broken(solver: BalanceSolver, surplus: Floats) -> GridLimits | None:
    """The limits that have a price in the proof, and about how far each would be passed.

    That is if the slack bus made up the `surplus`, which is by node and slot. A voltage's figure is
    per unit, and negative below a low limit.
    """
    assert isinstance(solver, AcBalance)
    grid, (slots, keys, duals) = solver.grid, solver.shadow_prices()
    if not (named := -duals > LEAST_DUAL).any():
        return None
    slots, keys, limits = slots[named], keys[named], grid.limits
    change = grid.flow.solve(grid.circuit.at_buses(surplus.T * grid.circuit.per_power), 0.0)[0]
    moved = grid.quantities + limits.changes(grid.voltage, change)
    amounts = np.maximum(limits.excess(moved, grid.directions)[slots, keys], 0)
    amounts *= np.where(keys < limits.ratings, 1.0, limits.side[keys] / limits.stiffness)
    return GridLimits.of(grid, slots, keys, amounts)
