"""`mixing` and `residuals` for one bus and energy alone, compiled. A test holds the two together.

In NumPy, a small auction's round spends ten times as long on calls as on arithmetic.
`lines` holds a round's quantities, prices and slopes, each by bidder and slot.
"""

import math

from iso_server.clearing.admm.mixing import RIDGE
from iso_server.clearing.admm.residuals import IDLE_SHARE, TINY_SHARE, TINY_SIZE
from protocol.arrays import Floats, Ints
from protocol.bidding import MEMORY

ADDED, KEEP, MIXED = range(3)  # Places in `counts`.
QUANTITIES, PRICES, OFFSETS, MOVES, APART = range(5)  # In `rounds`, each by round and slot.
LEAST_PRICE, NOISE, IMBALANCE, GAP, VOLUME, EVEN_GAP, PEAK_VOLUME, LARGEST = range(8)  # `figures`.


def mix(
    counts: Ints,
    lines: Floats,
    prices: Floats,
    root: Floats,
    distances: Floats,
    rounds: Floats,
    slope: Floats,
    gram: Floats,
    system: Floats,
    weights: Floats,
) -> bool:
    """Remember this round, and overwrite `prices` with those at which the best mixture balances."""
    bidders, slots, count = lines.shape[1], lines.shape[2], counts[KEEP]
    newest, oldest = counts[ADDED] % MEMORY, counts[ADDED] + 1 - count
    counts[ADDED] += 1
    for t in range(slots):
        rounds[QUANTITIES, newest, t], rounds[PRICES, newest, t], slope[t] = 0.0, prices[t], 0.0
    for i in range(bidders):
        for t in range(slots):
            rounds[QUANTITIES, newest, t] += lines[0, i, t]
            distances[newest, i, t] = (lines[1, i, t] - prices[t]) * root[t]
            slope[t] += lines[2, i, t]
    for a in range(count):
        k = (oldest + a) % MEMORY
        for t in range(slots):
            rounds[MOVES, a, t] = 0.0
        for i in range(bidders):
            for t in range(slots):
                rounds[MOVES, a, t] += lines[2, i, t] * distances[k, i, t]
        for t in range(slots):
            offset = rounds[QUANTITIES, k, t] - slope[t] * rounds[PRICES, k, t]
            rounds[OFFSETS, a, t] = offset = offset - rounds[MOVES, a, t] / root[t]
            rounds[APART, a, t] = apart = (rounds[PRICES, k, t] + offset / slope[t]) * root[t]
            rounds[MOVES, a, t] += slope[t] / 2 * apart
        for b in range(a + 1):
            other, total = (oldest + b) % MEMORY, 0.0
            for i in range(bidders):
                for t in range(slots):
                    total += lines[2, i, t] * distances[k, i, t] * distances[other, i, t]
            for t in range(slots):
                total += rounds[MOVES, a, t] * rounds[APART, b, t]
                total += rounds[MOVES, b, t] * rounds[APART, a, t]
            gram[a, b] = gram[b, a] = total
    counts[MIXED] = mixed = _anderson(count, gram, system, weights)
    for t in range(slots):
        offset = 0.0
        for a in range(mixed):
            offset += weights[a] * rounds[OFFSETS, count - mixed + a, t]
        prices[t] = -offset / slope[t]
    return True


def _anderson(count: int, gram: Floats, system: Floats, weights: Floats) -> int:
    """How many weights it wrote. The system is positive definite, so it needs no pivoting."""
    n, trace = count - 1, 0.0
    last, weights[0] = gram[n, n], 1.0
    if n == 0 or not 0 < last < 4 * gram[n - 1, n - 1]:
        return 1
    for a in range(count):
        trace += gram[a, a]
    for a in range(n):
        weights[a] = last - gram[n, a]
        for b in range(n):
            system[a, b] = gram[a, b] - last + (last - gram[n, b]) + weights[a]
        system[a, a] += RIDGE * last + 1e-12 * trace
    for a in range(n):
        for b in range(a + 1, n):
            factor = system[b, a] / system[a, a]
            weights[b] -= factor * weights[a]
            for c in range(a + 1, n):
                system[b, c] -= factor * system[a, c]
    weights[n] = 1.0
    for a in range(n - 1, -1, -1):
        for b in range(a + 1, n):
            weights[a] -= system[a, b] * weights[b]
        weights[a] /= system[a, a]
        weights[n] -= weights[a]
    if abs(weights[n]) < math.inf:
        return count
    weights[0] = 1.0
    return 1


def measure(
    lines: Floats,
    dual_residual: Floats,
    prices: Floats,
    share: Floats,
    opening_sizes: Floats,
    surplus: Floats,
    figures: Floats,
) -> bool:
    """Write the surplus, and the figures that follow the first two."""
    bidders, slots = lines.shape[1], lines.shape[2]
    volume = peak = mismatch = level = rounding = most = 0.0
    for t in range(slots):
        total = traded = 0.0
        for i in range(bidders):
            total += lines[0, i, t]
            traded += abs(lines[0, i, t]) / 2
            rounding = max(rounding, abs(lines[2, i, t] * lines[1, i, t]))
        surplus[t], mismatch, peak = total, max(mismatch, abs(total)), max(peak, traded)
        volume += traded * share[t]
        level += abs(prices[t]) * share[t]
    noise = figures[NOISE] if volume or figures[NOISE] else 1e-3 * rounding
    gap = even_gap = importance = 0.0
    for i in range(bidders):
        apart = largest = 0.0
        for t in range(slots):
            apart += abs(lines[1, i, t] - prices[t]) * share[t]
            largest = max(largest, abs(lines[0, i, t]))
        apart, most = max(apart, dual_residual[i]), max(most, largest)
        counted = largest + IDLE_SHARE * volume + 1e-200
        importance += counted
        size = max(opening_sizes[i], largest) if i < len(opening_sizes) else math.inf
        tiny = size < min(TINY_SHARE * volume, TINY_SIZE)
        gap += (size if tiny else counted) * apart
        even_gap += apart * size / volume if tiny else apart
    level = max(level, figures[LEAST_PRICE])
    figures[IMBALANCE], figures[VOLUME] = mismatch / max(volume, noise, 1e-200), volume
    figures[GAP], figures[EVEN_GAP] = gap / importance / level, even_gap / bidders / level
    figures[PEAK_VOLUME], figures[LARGEST] = peak, most
    return True
