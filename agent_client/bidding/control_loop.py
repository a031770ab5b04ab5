"""The seam by which a host's agents are tied to controllers, sensors and meters."""

from collections.abc import Sequence

from agent_client.bidding.groups import Group, Horizon
from agent_client.bidding.price_rounds import PriceRounds
from agent_client.ledger import Checkpoint, LedgerEntry
from protocol.arrays import Floats
from protocol.messages import Award, End, Metered, Review, ReviewAnswer, Settled, Terms


class ControlLoop:
    """This one is open: every agent goes by its scenario and its own model alone."""

    has_controllers = False

    def horizons(
        self,
        terms: Terms,
        prices: Floats,
        groups: Sequence[Group],
        planned: list[Horizon],
        zonal: Checkpoint | None,
    ) -> list[Horizon]:
        """What the groups plan over, given measurements and the controllers' schedules.

        An auction may open many times. `prices` are those of this opening, by bus and slot.
        """
        return planned

    def review(self, call: Review) -> ReviewAnswer | None:
        """None if it never saw the auction opened."""
        return None

    def awarded(self, rounds: PriceRounds, award: Award, entry: LedgerEntry) -> LedgerEntry:
        """Hears of a cleared auction that the ISO has yet to commit, and returns its entry."""
        return entry

    def before_settled(self, settled: Settled) -> None:
        """A live market's award has come, perhaps for an auction that the host never saw."""

    def after_settled(self, settled: Settled) -> None:
        """That award is in the journal."""

    def ended(self, call: End) -> None:
        """Hears that the last auction was committed."""

    def metered(self) -> Metered | None:
        """The readings that the ISO may not have recorded yet."""
        return None


OPEN_LOOP = ControlLoop()
