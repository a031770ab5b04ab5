"""A tighter relaxation for a small market, in which each slot must choose which units are on.

The convex hull lets a tenth of a unit cover a small shortage of power or reserve, at a tenth of
its start cost. With few units, that leaves a gap which branching closes only slowly. Here the ISO
stands in for the demand of each slot, and bids for one *pattern* of units on and off at a time.
Within a pattern, load is shed and reserve falls short unless the units that are on can cover them.
Further rows make each unit as often on in the patterns as in its own blocks. Their duals reach the
unit as a price for being on. This gives bounds only: schedules come from the true bids.
"""

from dataclasses import replace

import numpy as np

from iso_server.commitment.column_generation import Relaxation
from iso_server.commitment.constraints import CommitmentProblem, Constraints
from iso_server.commitment.pattern_demand import PatternDemand
from iso_server.commitment.rounds import Rounds
from iso_server.products import Requirements
from iso_server.transport.block_collector import BlockBids, BlockRequest
from protocol.arrays import Floats
from protocol.blocks import BY_SLOT, UNIT
from protocol.products import Product

MAX_UNITS = 12  # In the market. With more, the hull is tight enough.
IN_A_PATTERN = 8  # The largest units. The others count as free to run at any power.
BEING_ON = Product(name="on", kind="up")


class PatternCollector:
    """Block bids, as if each unit's being on were a further reserve, which the ISO buys.

    The ISO's own bids follow the agents', with a row for each bus where it stands in for some.
    """

    def __init__(self, rounds: Rounds, constraints: Constraints, sizes: Floats) -> None:
        """Holds some rounds to survey the agents. `sizes` has one entry for each unit."""
        self._real, self._problem = rounds.collector, constraints.problem
        self.periods, self.segment, forms = self._real.periods, self._real.segment, self._real.forms
        largest = np.sort(np.argsort(-sizes, kind="stable")[:IN_A_PATTERN])
        self._units = np.flatnonzero(forms == UNIT)[largest]
        self._sizes = np.minimum(sizes[largest], constraints.volume)[:, None]
        self._demand = PatternDemand(rounds, constraints, self._units)
        self._curves = curves = self._demand.curves
        self.forms = np.append(forms, np.full(len(curves.buses), BY_SLOT, np.uint8))

    def problem(self) -> CommitmentProblem:
        """The problem with the ISO's own bidders, and a reserve for each unit's being on."""
        own, count = self._problem.needs, len(self._units)
        at = own.rows.reserves.stop
        needs = Requirements(
            [*own.products[:at], *[BEING_ON] * count, *own.products[at:]],
            np.insert(own.quantity, [at] * count, 0.0, axis=0),
            np.insert(own.ceiling, [at] * count, np.inf, axis=0),
        )
        bus = np.append(self._problem.bus, self._curves.buses)
        return replace(self._problem, bus=bus, needs=needs)

    def collect(self, request: BlockRequest) -> BlockBids:
        agents, units, weight = len(self._real.forms), self._units, self._problem.weight
        rows, layers, slots = self._problem.price_rows, self._problem.layers, len(weight)
        couplings = rows.reserves.stop + np.arange(len(units))
        worth, earned = request.prices[couplings] * self._sizes, np.zeros((agents, self.periods))
        earned[units, :slots] = worth * weight
        earned += 0.0 if request.on_prices is None else request.on_prices[:agents]
        told = None if request.instructions is None else request.instructions[:agents]
        prices = np.delete(request.prices, couplings, axis=0)
        request = request._replace(prices=prices, instructions=told, on_prices=earned)
        bids = self._real.collect(request)
        in_slots = None if told is None else told[units, :slots]
        own = self._demand.bid(prices[self._curves.buses], prices[rows.reserves], worth, in_slots)

        supply, asks, on, unable, joints = (
            np.insert(each, [agents] * len(own.supply), 0, axis=0) for each in vars(bids).values()
        )
        supply[:agents][self._curves.agents], asks[:agents][self._curves.agents] = 0.0, 0.0
        supply = np.insert(supply, [layers.reserves.stop] * len(units), 0.0, axis=1)
        being_on = layers.reserves.stop + np.arange(len(units))
        supply[units, being_on] = self._sizes * on[units, :slots]
        supply[agents:, 0], supply[agents, layers.reserves] = own.supply, own.shortage
        supply[agents, being_on], asks[agents] = -self._sizes * own.on, own.cost * weight
        return BlockBids(supply, asks, on, unable, joints)


def tightened(rounds: Rounds, hull: Relaxation, duals: Floats) -> tuple[Relaxation, Floats]:
    """The relaxation with patterns, and duals to start it from, given the hull's."""
    plain = hull.constraints
    collector = PatternCollector(rounds, plain, hull.bidders.sizes)
    constraints = Constraints(collector.problem(), plain.sizes)
    couplings = np.arange(plain.reserve_rows.stop, constraints.reserve_rows.stop)
    constraints.low[couplings] = -np.inf
    duals = np.insert(duals[: plain.product_rows.stop], couplings[0], np.zeros(len(couplings)))
    first = rounds.collect(constraints.request(duals), collector)
    return Relaxation(rounds, constraints, [first], constraints.links(), source=collector), duals
