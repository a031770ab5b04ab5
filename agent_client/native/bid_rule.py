"""The rule of `protocol.bidding`, compiled. A test holds the two to the same bids.

In NumPy it took ten times as long as a small device's own problem.
"""

import math

from protocol.arrays import Flags, Floats, Ints

# Places in `terms`. The weights of past steps follow, in the order that those are stored.
SCALE, RESCALE, RELAXATION, SHRINK, STIFF_GROW, GROW, SOFT_GROW, PLACE, MIXED = range(9)
STIFFEST, SOFTEST, IDLE, STIFF, FIRST_SLOPE, FADE, WEIGHTS = range(9, 16)
LEAST_SLOPE = 1e-58  # The ISO refuses one below 1e-60.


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
) -> bool:
    """Move the anchors, and write the prices that each device is to respond to.

    Past bids are kept as the steps from each to the next, by round, device and node.
    """
    nodes, relaxation = anchor.shape[1], terms[RELAXATION]
    for d in range(len(anchor)):
        heard = prices[d if len(prices) > 1 else 0]
        if terms[MIXED] > 0:
            for n in range(nodes):
                anchor[d, n] = relaxation * slope[d, n] * (heard[n] - price[d, n])
            for k in range(len(quantity_steps)):
                weight = terms[WEIGHTS + k]
                if weight != 0.0:
                    for n in range(nodes):
                        along = relaxation * slope[d, n] * price_steps[k, d, n]
                        anchor[d, n] -= weight * (quantity_steps[k, d, n] - along)
            for n in range(nodes):
                anchor[d, n] += quantity[d, n]
        for n in range(nodes):
            slope[d, n] *= terms[RESCALE]
            quadratic[d, n] = 1.0 / slope[d, n]
            linear[d, n] = -heard[n] - anchor[d, n] * quadratic[d, n]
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
    shrink, grow, stiff_grow, fade = terms[SHRINK], terms[GROW], terms[STIFF_GROW], terms[FADE]
    first, mixed = terms[FIRST_SLOPE] / terms[SCALE], terms[MIXED] > 0
    stiffest, idle, soft_grow = terms[STIFFEST], terms[IDLE], terms[SOFT_GROW]
    for d in range(len(anchor)):
        heard, own = prices[d if len(prices) > 1 else 0], size[d]
        for n in range(nodes):
            own = max(own, abs(response[d, n]))
        size[d] = own
        most, stiff = first * own * terms[SOFTEST], first * own * terms[STIFF]
        for n in range(nodes):
            power, old, free = response[d, n], slope[d, n], not fixed[d, n]
            step = power - quantity[d, n]
            held = own if free and step != 0.0 else max(abs(power), idle * own)
            least = first * held * stiffest
            # Where it has no choice, its power is a best response to any price.
            worth = heard[n] - (power - anchor[d, n]) / old if free else heard[n]
            repriced = worth - (price[d, n] if mixed else heard[n])
            moves[d, 0, n] = fade * moves[d, 0, n] + step**2
            moves[d, 1, n] = fade * moves[d, 1, n] + repriced**2
            secant = math.sqrt((moves[d, 0, n] + (noise * old) ** 2) / (moves[d, 1, n] + noise**2))
            growth = stiff_grow if old < stiff else soft_grow if old > first * own else grow
            secant = min(max(secant, old * shrink), old * growth)
            slope[d, n] = min(max(secant, least), most) if free else max(least, LEAST_SLOPE)
            quantity_steps[place, d, n], price_steps[place, d, n] = step, worth - price[d, n]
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
    unrest: Floats,
) -> bool:
    """The offers of the devices in `rows`, in the product's unit: quantity, price and slope.

    A `share` of each node counts in its `column`. If `lines` has one row, the devices are summed.
    """
    offers, columns, hours, pooled_size = lines.shape[1], lines.shape[2], 0.0, 0.0
    for n in range(len(column)):
        hours += weight[n]
    for row in range(offers):
        unrest[row] = 0.0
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
        unrest[row] += counts * apart / hours / abs(unit[d])
        pooled_size += counts
    if offers == 1:
        unrest[0] /= pooled_size
    for row in range(offers):
        for c in range(columns):
            lines[1, row, c] /= lines[2, row, c]
    return True
