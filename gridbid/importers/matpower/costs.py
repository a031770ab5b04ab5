"""A row of gencost or dclinecost, as the cost fields of a generator."""

import math

import numpy as np

from gridbid.importers.matpower.case import MatpowerCase
from gridbid.importers.pglib_uc import lower_envelope
from gridbid.scenario.document import Table

PIECEWISE, POLYNOMIAL = 1, 2


def cost_fields(case: MatpowerCase, field: str, number: int, name: str) -> Table:
    """`number` is the row's, from 1. A missing row has been reported already, or costs nothing."""
    table = case.gencost if field == "gencost" else case.dclinecost
    if number > len(table):
        return {}
    model, _, _, count, *values = table[number - 1]
    if model not in (PIECEWISE, POLYNOMIAL):
        case.fault(field, f"has model {model:g}; give 1 (piecewise) or 2 (polynomial)", [number])
        return {}
    needed = count * (2 if model == PIECEWISE else 1)
    whole = 0 <= needed <= len(values) and not count % 1
    if not (whole and all(map(math.isfinite, values := values[: int(needed)]))):
        case.fault(field, f"does not hold the {needed:g} numbers that column 4 states", [number])
        return {}
    if model == PIECEWISE:
        return _curve(case, name, list(zip(values[::2], values[1::2], strict=True)))
    *higher, quadratic, linear, fixed = [0.0] * 3 + values
    if any(higher):
        case.omissions.add("cubic-cost", "cost terms above the quadratic", [name])
    if quadratic < 0:
        case.omissions.add("non-convex-cost", "a negative quadratic cost", [name])
    return {"cost_fixed": fixed, "cost_linear": linear, "cost_quadratic": max(quadratic, 0.0)}


def _curve(case: MatpowerCase, name: str, points: list[tuple[float, float]]) -> Table:
    hull = lower_envelope(points)
    if len(hull) > 1:
        power, cost = np.transpose(points)
        if (cost - np.interp(power, *np.transpose(hull)) > 1e-6 * abs(cost)).any():
            case.omissions.add("non-convex-cost", "a cost curve above its convex envelope", [name])
    return {"cost_curve": hull} if hull else {}


def is_free(fields: Table) -> bool:
    curve = fields.get("cost_curve")
    return not any([cost for _, cost in curve] if curve else fields.values())
