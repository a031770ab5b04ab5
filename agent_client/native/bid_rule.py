"""The rule of `protocol.bidding`, compiled. A test holds the two to the same bids.

In NumPy it took ten times as long as a small device's own problem.
"""

import math

from protocol.arrays import Flags, Floats, Ints
from protocol.bidding import (
    FADE,
    FIRMING,
    FIRST_SLOPE,
    GROW,
    MEMORY,
    RELAXATION,
    SHRINK,
    STIFF,
    STIFF_GROW,
)

STEPS = MEMORY - 1
LEAST_SLOPE = 1e-58  # The ISO refuses one below 1e-60.
# Places in `call`, which is what the ISO announced. The mixing weights follow.
NEW_SCALE, PACE, FIRM, REPEAT, LENGTH, MIX = range(6)
# Places in `terms`. The weights of past steps follow, in the order that those are stored.
STIFFEST, SOFTEST, IDLE, SCALE, COUNT, RESCALE, ALONG, PLACE, MIXED = range(9)
SHRINKS, STIFF_GROWS, GROWS, SOFT_GROWS, WEIGHTS = range(9, 14)


def begin(call: Floats, prices: Floats, terms: Floats) -> bool:
    """Work out the round's terms. If the call is not valid, change nothing and return False."""
    scale, pace = call[NEW_SCALE], call[PACE]
    length, count = int(call[LENGTH]), int(terms[COUNT])
    valid = 0 < scale < math.inf and 0 <= pace <= 1 and length <= min(count, MEMORY)
    for k in range(min(length, MEMORY)):
        valid &= abs(call[MIX + k]) < math.inf
    for row in range(len(prices)):
        for n in range(prices.shape[1]):
            valid &= abs(prices[row, n]) < math.inf
    if not valid:
        return False
    terms[RESCALE], terms[SCALE], terms[COUNT] = terms[SCALE] / scale, scale, count + 1
    terms[ALONG] = -1.0 if call[REPEAT] else RELAXATION
    terms[PLACE], terms[MIXED] = count % STEPS, length
    terms[SHRINKS], terms[STIFF_GROWS] = 1 / (1 + SHRINK * pace), 1 + STIFF_GROW * pace
    terms[GROWS] = 1 + GROW * pace
    terms[SOFT_GROWS] = FIRMING if call[FIRM] else terms[GROWS]
    # The mixture is the last bid, less each step by the weight of the bids before it.
    for k in range(STEPS):
        terms[WEIGHTS + k] = 0.0
    older = 0.0
    for k in range(length - 1):
        older += call[MIX + k]
        terms[WEIGHTS + (count - length + 1 + k) % STEPS] = older
    return True


def _mix_in(
    terms: Floats, anchor: Floats, slope: Floats, quantity_steps: Floats, price_steps: Floats
) -> None:
    """Its arrays are flat, since one long loop is several times faster than many short ones."""
    relaxation = terms[ALONG]
    for k in range(len(quantity_steps)):
        weight, quantities, prices = terms[WEIGHTS + k], quantity_steps[k], price_steps[k]
        if weight != 0.0:
            for cell in range(len(anchor)):
                along = relaxation * slope[cell] * prices[cell]
                anchor[cell] -= weight * (quantities[cell] - along)


def propose(
    terms: Floats,
    prices: Floats,
    anchor: Floats,
    quantity: Floats,
    price: Floats,
    slope: Floats,
    quantity_steps: Floats,
    price_steps: Floats,
    linear: Floats,
    quadratic: Floats,
    flat_anchor: Floats,
    flat_slope: Floats,
) -> bool:
    """Move the anchors, and write the prices that each device is to respond to.

    Past bids are kept as the steps from each to the next, by round, and then device and node.
    """
    nodes, relaxation, rescale = anchor.shape[1], terms[ALONG], terms[RESCALE]
    mixed = terms[MIXED] > 0
    if mixed:
        for d in range(len(anchor)):
            heard = prices[d if len(prices) > 1 else 0]
            for n in range(nodes):
                anchor[d, n] = relaxation * slope[d, n] * (heard[n] - price[d, n])
        _mix_in(terms, flat_anchor, flat_slope, quantity_steps, price_steps)
    for d in range(len(anchor)):
        heard = prices[d if len(prices) > 1 else 0]
        for n in range(nodes):
            moved = anchor[d, n] + quantity[d, n] if mixed else anchor[d, n]
            scaled = slope[d, n] * rescale
            anchor[d, n], slope[d, n], quadratic[d, n] = moved, scaled, 1.0 / scaled
            linear[d, n] = -heard[n] - moved * quadratic[d, n]
    return True


def revise(
    terms: Floats,
    prices: Floats,
    anchor: Floats,
    quantity: Floats,
    price: Floats,
    slope: Floats,
    quantity_steps: Floats,
    price_steps: Floats,
    response: Floats,
    moves: Floats,
    size: Floats,
    fixed: Flags,
) -> bool:
    """Turn the responses into bids, and move each slope toward the secant of recent bids."""
    nodes, place, noise = anchor.shape[1], int(terms[PLACE]), 1e-9 * terms[SCALE]
    shrink, grow, stiff_grow = terms[SHRINKS], terms[GROWS], terms[STIFF_GROWS]
    first, mixed = FIRST_SLOPE / terms[SCALE], terms[MIXED] > 0
    stiffest, idle, soft_grow = terms[STIFFEST], terms[IDLE], terms[SOFT_GROWS]
    for d in range(len(anchor)):
        heard, own = prices[d if len(prices) > 1 else 0], size[d]
        for n in range(nodes):
            own = max(own, abs(response[d, n, 0]))
        size[d] = own
        most, stiff = first * own * terms[SOFTEST], first * own * STIFF
        for n in range(nodes):
            power, old, free = response[d, n, 0], slope[d, n], not fixed[d, n]
            step = power - quantity[d, n]
            held = own if free and step != 0.0 else max(abs(power), idle * own)
            least = first * held * stiffest
            # Where it has no choice, its power is a best response to any price.
            worth = heard[n] - (power - anchor[d, n]) / old if free else heard[n]
            repriced = worth - (price[d, n] if mixed else heard[n])
            moves[d, 0, n] = FADE * moves[d, 0, n] + step**2
            moves[d, 1, n] = FADE * moves[d, 1, n] + repriced**2
            secant = math.sqrt((moves[d, 0, n] + (noise * old) ** 2) / (moves[d, 1, n] + noise**2))
            growth = stiff_grow if old < stiff else soft_grow if old > first * own else grow
            secant = min(max(secant, old * shrink), old * growth)
            slope[d, n] = min(max(secant, least), most) if free else max(least, LEAST_SLOPE)
            cell = d * nodes + n
            quantity_steps[place, cell], price_steps[place, cell] = step, worth - price[d, n]
            quantity[d, n], price[d, n] = power, worth
    return True


def add_up(
    prices: Floats, quantity: Floats, price: Floats, slope: Floats, size: Floats, sums: Floats
) -> bool:
    """By node: power, slope, slope times price, and size times the gap to the announced price."""
    for n in range(quantity.shape[1]):
        sums[0, n] = sums[1, n] = sums[2, n] = sums[3, n] = 0.0
    for d in range(len(quantity)):
        for n in range(quantity.shape[1]):
            sums[0, n] += quantity[d, n]
            sums[1, n] += slope[d, n]
            sums[2, n] += slope[d, n] * price[d, n]
            sums[3, n] += size[d] * abs(price[d, n] - prices[0, n])
    return True


def add_up_product(
    prices: Floats,
    quantity: Floats,
    price: Floats,
    slope: Floats,
    size: Floats,
    rows: Ints,
    unit: Floats,
    weight: Floats,
    column: Ints,
    share: Floats,
    lines: Floats,
    dual_residual: Floats,
) -> bool:
    """The offers of the devices in `rows`, in the product's unit: quantity, price and slope.

    A `share` of each node counts in its `column`. If `lines` has one row, the devices are summed.
    """
    offers, columns, hours, pooled_size = lines.shape[1], lines.shape[2], 0.0, 0.0
    for n in range(len(column)):
        hours += weight[n]
    for row in range(offers):
        dual_residual[row] = 0.0
        for c in range(columns):
            lines[0, row, c] = lines[1, row, c] = lines[2, row, c] = 0.0
    for index in range(len(rows)):
        d, row, apart = rows[index], index if offers > 1 else 0, 0.0
        for n in range(len(column)):
            c, part = column[n], share[n] * unit[d]
            lines[0, row, c] += part * quantity[d, n]
            lines[1, row, c] += part * slope[d, n] * price[d, n]
            lines[2, row, c] += part * slope[d, n] * unit[d]
            apart += weight[n] * abs(price[d, n] - prices[d, n])
        counts = abs(unit[d]) * size[d] if offers == 1 else 1.0
        dual_residual[row] += counts * apart / hours / abs(unit[d])
        pooled_size += counts
    if offers == 1:
        dual_residual[0] /= pooled_size
    for row in range(offers):
        for c in range(columns):
            lines[1, row, c] /= lines[2, row, c]
    return True
