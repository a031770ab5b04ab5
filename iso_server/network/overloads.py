"""Overloads that no dispatch relieves, as when a phase shifter drives too much round a loop."""

import numpy as np
from scipy import sparse

from iso_server.network.power_flow import PowerFlow
from protocol.arrays import Floats, Ints

NOISE = 1e-6  # Of the largest flow that phase shifters drive.


def least_overloads(flow: PowerFlow, bidding: Ints) -> Floats | None:
    """By line, if some line is past its limit whatever the `bidding` buses inject."""
    driven = flow.loop_flow[:, 0]
    if ((flow.low <= driven) & (driven <= flow.high)).all():
        return None
    from scipy.optimize import linprog

    (lines, angles), each = flow.to_flow.shape, sparse.eye_array(len(driven))
    quiet = np.setdiff1d(np.arange(len(flow.island)), bidding)
    unchanged = sparse.vstack(
        [(flow.incidence.T @ flow.to_flow)[quiet], flow.equations[len(flow.free) :]]
    )
    # The unknowns are the angles, the flows within their limits, and the overloads either way.
    found = linprog(
        np.repeat([0.0, 1.0], [angles + lines, 2 * lines]),
        A_eq=sparse.block_array(
            [[flow.to_flow, -each, -each, each], [unchanged, None, None, None]]
        ),
        b_eq=np.append(-driven, np.zeros(unchanged.shape[0])),
        bounds=[
            *[(None, None)] * angles,
            *zip(flow.low, flow.high, strict=True),
            *[(0, None)] * (2 * lines),
        ],
    )
    if not found.success:
        return None
    overloads: Floats = found.x[angles + lines :].reshape(2, lines).sum(axis=0)
    overloads[overloads <= NOISE * max(np.abs(driven).max(), overloads.max())] = 0
    return overloads if found.fun > 1e-6 and overloads.any() else None
