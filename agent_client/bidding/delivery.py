"""What an award comes to, once the ISO has cut demand at the price cap or supply at the floor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent_client.bidding.prices import MarketPrices
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.offers.offer import Offer
from agent_client.offers.pay_as_bid import area_under
from agent_client.solvers.subproblem import Placed
from protocol.arrays import Floats


class Settling(NamedTuple):
    """What a group is told of its award. Arrays have a row for each agent."""

    scale: float
    hull: MarketPrices | None = None  # The convex-hull prices, after block bids.
    cut: Floats | None = None  # By slot, as `protocol.rules.after_cut` takes it.
    allowance: float | None = None  # Its price, under a cap.
    net_prices: Floats | None = None  # By slot, less the marginal cost of any meter.
    prices: Floats = np.zeros((1, 0))  # By slot, those that its first agent is paid.


def shared_out(power: Floats, change: Floats) -> Floats:
    """By device and node, a change toward zero in their sum, pro rata among those it applies to."""
    reducible = np.abs(power) * (power * change < 0)
    total = reducible.sum(axis=0)
    shares: Floats = change * reducible / np.where(total > 0, total, 1.0)
    return shares


def lost_utility(
    placed: Sequence[Placed], tree: ScenarioTree, power: Floats, unmet: Floats, cap: float | None
) -> Floats:
    """By row and node, the hourly cost of going without `unmet` of the `power` that was awarded."""
    lost = unmet * (cap or 0.0)
    for device, rows in placed:
        if device.values_demand():
            stages = device.problem(tree).stages
            midway = power[rows] + unmet[rows] / 2 - stages["target"]
            lost[rows] = unmet[rows] * (stages["linear"] + 2 * stages["quadratic"] * midway)
    return lost


def asks(
    placed: Sequence[Placed],
    tree: ScenarioTree,
    offer: Offer,
    power: Floats,
    carbon: Floats | float,
) -> Floats | None:
    """By row and node, the hourly asks of pay-as-bid, or NaN for a device without an offer curve.

    `carbon` is the price of emissions at each node. None if the rows are not built-in devices.
    """
    found = np.full(power.shape, np.nan)
    for device, rows in placed:
        if device.has_offer_curve:
            emitted = device.emission_rate() * np.maximum(power[rows], 0)
            area = area_under(offer.apply(device, tree).problem, power[rows])
            found[rows] = area + carbon * emitted
    return found if placed else None
