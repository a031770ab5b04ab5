"""Adds the members' bids up into one. docs/formulation.md derives the rule."""

import math
from typing import NamedTuple

import numpy as np

from iso_server.bids import Bids, Unseen
from iso_server.clearing.admm.residuals import EVEN_GAP, IDLE_SHARE
from protocol.arrays import Floats
from protocol.messages import ProductBid
from protocol.products import Product

HIDDEN_TRADE = 10  # Times its net trade. Below that, the ISO sees enough to go by.
LEAST_PRICE = 1e-3  # Of the members' price level.


class Line(NamedTuple):
    """One bid, by slot."""

    quantity: Floats
    price: Floats
    slope: Floats
    dual_residual: float


def summed(bids: Bids, rows: slice, heard: Floats, share: Floats) -> Line | None:
    """Of those in `rows` that bid at all. `share` is each slot's part of the auction's hours.

    The members' prices may err both ways and leave their mean right. So the line carries their
    distance from the price that they `heard`, weighted as the ISO would weigh it.
    """
    if not (bidding := bids.slope[rows, 0] > 0).any():
        return None
    quantity, price, slope, own = (array[rows][bidding] for array in vars(bids).values())
    total, distance = slope.sum(axis=0), price - heard
    apart, largest = np.maximum(np.abs(distance) @ share, own), np.abs(quantity).max(axis=1)
    importance = largest + IDLE_SHARE * largest.sum() / 2 + 1e-200
    residual = max(importance @ apart / importance.sum(), apart.mean() / EVEN_GAP)
    # The ISO weighs a bid by its size, which is too little where the members cancel each other.
    net = quantity.sum(axis=0)
    residual *= min(importance.sum() / max(np.abs(net).max(), 1e-200), HIDDEN_TRADE)
    mean_price = heard + (slope * distance).sum(axis=0) / total
    return Line(net, mean_price, total, float(residual))


def unseen(
    power: Floats, share: Floats, within: Unseen, market_level: float, members_level: float
) -> dict[str, float]:
    """The fields of a bid that keep the ISO's relative tolerance within reach, if any is needed.

    Members that supply each other leave it no volume to go by, and a market price of zero no price
    level. `within` is what the aggregators among the members have stated.
    """
    gross = float(np.abs(power).sum(axis=0) @ share) / 2 + within.volume
    net = float(np.abs(power.sum(axis=0)) @ share)
    least = max(LEAST_PRICE * members_level, within.least_price)
    found = {
        "volume": gross * (gross > HIDDEN_TRADE * net),
        "least_price": least * (least > market_level),
    }
    return {key: 10.0 ** math.floor(math.log10(own)) for key, own in found.items() if own > 1e-30}


def offer(place: int, product: Product, line: Line, unit: float, hours: float) -> ProductBid:
    """For the wire. The collector counts allowances by the hour, in a `unit` of its own."""
    width, amount = product.width(len(line.price)), 1.0 if product.is_reserve else unit * hours
    return ProductBid(
        product=place,
        agents=np.zeros(1, np.int64),
        quantity=line.quantity[:width] * amount,
        price=line.price[:width] / unit,
        slope=line.slope[:width] * amount * unit,
        dual_residual=np.array([line.dual_residual / unit]),
    )
