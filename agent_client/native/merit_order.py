"""Compiled work on a pool's supply curve, which has a row of corners for each node."""

from protocol.arrays import Floats, Ints

DOMINANT = 1e3  # Taking so much larger a term out of a sum would leave too few digits.


def trace(
    order: Ints, ends: Floats, width: Floats, least: Floats, price: Floats, power: Floats
) -> bool:
    """Write the corners. `ends` has each segment's first price, and then each one's last.

    `order` sorts a row of `ends`. Equal prices must keep their order.
    """
    segments = width.shape[1]
    for n in range(len(order)):
        total, slope, last = least[n], 0.0, ends[n, order[n, 0]]
        for k in range(2 * segments):
            end = order[n, k]
            own, now = end % segments, ends[n, end]
            total += slope * (now - last)
            rise, last = ends[n, segments + own] - ends[n, own], now
            if rise == 0.0:
                total += width[n, own] if end >= segments else 0.0
            elif end < segments:
                slope += width[n, own] / rise
            else:
                slope -= width[n, own] / rise
                if DOMINANT * slope < width[n, own] / rise:
                    slope = _slope_after(k, order[n], ends[n], width[n])
            price[n, k], power[n, k] = now, total
    return True


def _slope_after(corner: int, order: Ints, ends: Floats, width: Floats) -> float:
    """The sum over the rising segments that have begun by this corner, and end after it."""
    segments, slope, now = len(width), 0.0, ends[order[corner]]
    for k in range(corner + 1, len(order)):
        own = order[k] - segments
        if own >= 0 and ends[own] < ends[order[k]] and ends[own] <= now:
            slope += width[own] / (ends[order[k]] - ends[own])
    return slope


def respond(
    price: Floats, power: Floats, linear: Floats, quadratic: Floats, response: Floats
) -> bool:
    """At each node, the `u` that minimises `cost + linear * u + quadratic * u^2 / 2`."""
    for n in range(len(price)):
        paid, stiffness = -linear[0, n], quadratic[0, n]
        low, high = -1, price.shape[1]  # The last corner that pays, and the first that does not.
        while high - low > 1:
            middle = (low + high) // 2
            if price[n, middle] + stiffness * power[n, middle] <= paid:
                low = middle
            else:
                high = middle
        if low < 0 or high == price.shape[1]:
            response[0, n, 0] = power[n, max(low, 0)]
        else:
            spare = paid - price[n, low] - stiffness * power[n, low]
            width = power[n, high] - power[n, low]
            whole = price[n, high] - price[n, low] + stiffness * width
            response[0, n, 0] = power[n, low] + width * (spare / whole if spare < whole else 1.0)
    return True


def divide(
    price: Floats,
    power: Floats,
    ends: Floats,
    width: Floats,
    least: Floats,
    total: Floats,
    fill: Floats,
) -> bool:
    """The share of each segment that is used when the pool injects `total`.

    Every segment at the margin gets the same share of what it has there.
    """
    segments = width.shape[1]
    for n in range(len(total)):
        low, high = 0, price.shape[1] - 1
        while high - low > 1:
            middle = (low + high) // 2
            if power[n, middle] < total[n]:
                low = middle
            else:
                high = middle
        cheap, dear, below, above = price[n, low], price[n, high], least[n], least[n]
        for own in range(segments):
            first, last = ends[n, own], ends[n, segments + own]
            below += width[n, own] * _used(first, last, cheap, cheap < dear)
            above += width[n, own] * _used(first, last, dear, cheap == dear)
        way = min(max((total[n] - below) / (above - below), 0.0), 1.0) if above > below else 0.0
        for own in range(segments):
            first, last = ends[n, own], ends[n, segments + own]
            before = _used(first, last, cheap, cheap < dear)
            fill[n, own] = before + way * (_used(first, last, dear, cheap == dear) - before)
    return True


def _used(first: float, last: float, price: float, if_equal: bool) -> float:
    """The share of a segment that this price buys."""
    if first < last:
        return min(max((price - first) / (last - first), 0.0), 1.0)
    return 1.0 if price > first or (if_equal and price == first) else 0.0


def regret(
    ends: Floats,
    width: Floats,
    fill: Floats,
    prices: Floats,
    weight: Floats,
    reach: Floats,
    gain: Floats,
) -> bool:
    """By segment, the expected gain from its best response to `prices`, over its `fill`.

    A segment wider than `reach[0]` counts as unlimited, and moves only `reach[1]` a unit of price.
    """
    segments = width.shape[1]
    for n in range(len(prices)):
        for own in range(segments):
            first, last, used = ends[n, own], ends[n, segments + own], fill[n, own]
            move = _used(first, last, prices[n], False) - used
            margin = prices[n] - first - (last - first) * used
            if width[n, own] > reach[0]:
                most = abs(margin) * reach[1] / width[n, own]
                move = min(max(move, -most), most)
            gain[own] += weight[n] * width[n, own] * move * (margin - (last - first) * move / 2)
    return True
