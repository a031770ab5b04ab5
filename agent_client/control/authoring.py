"""The interfaces for writing a controller or a feedback hook. `gridbid` exports both."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from agent_client.custom.authoring import ModelError
from protocol.arrays import Floats

TOLD = ("period", "step_hours")  # The attributes that gridbid sets on a controller.


@dataclass(frozen=True)
class Award:
    """What an agent is to deliver in one period. Power is positive into the grid."""

    period: int
    hours: float
    power: float
    price: float
    past: bool = False
    """In a live market, it was settled while the agent was away, and a later award follows."""

    @property
    def energy(self) -> float:
        return self.power * self.hours


class Feedback:
    """The base of a hook that ties an agent to equipment or to a simulator.

    Define any of its three methods. What it keeps on `self` is saved before each auction, so that
    a run can be resumed. This town takes 1 more than it is awarded, and pays for that too:

    >>> import gridbid
    >>> class Meter(gridbid.Feedback):
    ...     def awarded(self, award):
    ...         self.taken = award.energy - 1
    ...     def meter(self, period):
    ...         return self.taken
    >>> market = gridbid.Scenario(1).add("town", "load", demand=4, feedback=Meter)
    >>> _ = market.add("grid", "grid", price=30, max_import=99)
    >>> gridbid.run(market, processes=0).table("metered").payment.round().tolist()
    [-30.0]
    """

    timeout_seconds: float = 60.0
    """How long each call of one of its methods may take."""

    def measure(self, period: int) -> Mapping[str, Any] | None:
        """Before a period's auctions, return states as they are now, and revised forecasts.

        For example, `{"temperature": 20.4, "heat_gain": [0.3, 0.2]}`. A list begins at `period`.
        """
        return None

    def awarded(self, award: Award) -> None:
        """Hear what is to be delivered in one period. This is where to step a simulator."""

    def meter(self, period: int) -> float | None:
        """Return the energy injected in a period that is over, or None to be asked again later."""
        return None


class Controller(Feedback):
    """The base of an agent that is any code at all. Its annotated attributes are its fields.

    >>> import gridbid
    >>> class Pump(gridbid.Controller):
    ...     limit: float = 40
    ...     def schedule(self, prices):
    ...         return [-2 if price < self.limit else 0 for price in prices]
    >>> market = gridbid.Scenario(2).add("pump", Pump)
    >>> _ = market.add("grid", "grid", price=[30, 50], max_import=99)
    >>> gridbid.run(market, processes=0).dispatch.query("agent == 'pump'").power.tolist()
    [-2.0, 0.0]
    """

    period: int
    """The period in which the auction's first step begins."""
    step_hours: float
    """The length of each step."""

    def schedule(self, prices: Floats) -> ArrayLike:
        """Return the power that it would inject in each step. Consumption is negative.

        It is asked several times in an auction, so it must leave its own state as it is.
        """
        raise ModelError("define schedule(self, prices) in the class")
