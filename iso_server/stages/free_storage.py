"""The paper's relaxation: balance on average in each public state, as if storage were free."""

from collections.abc import Iterator

import numpy as np

from iso_server.config import IsoConfig, Settings
from iso_server.network.topology import Network
from iso_server.stages.mode import Mode
from iso_server.stages.stage import Gate, Stage
from protocol import slots as build
from protocol.errors import Cause, in_field
from protocol.market import Market
from protocol.messages import Terms
from protocol.slots import Slots


class LongRun(Stage):
    """One auction, with a slot for each public state."""

    on_each_path = False

    def terms(self, gate: Gate) -> Terms:
        shares = self.market.chain.long_run()
        assert shares is not None
        states = len(shares)
        by_state = Slots(
            parent=np.full(states, -1),
            period=np.zeros(states, int),
            hours=np.full(states, self.market.hours),
            probability=shares,
            state=np.arange(states),
        )
        return Terms(step=gate.step, slots=by_state, binds=states, behaviour="stationary")


class LongRunReplay(Stage):
    """Asks what the long run's policies do along a path."""

    def terms(self, gate: Gate) -> Terms:
        slots = build.chain(self.market, 0, self.market.periods, 0)
        return Terms(
            step=gate.step,
            slots=slots.model_copy(update={"state": gate.states}),
            binds=len(slots),
            behaviour="replay",
            quantities_only=True,
            basis=0,
            origin=gate.states,
        )


class FreeStorage(Mode):
    name = "free-storage"
    stationary = True

    def refusals(
        self, settings: Settings, market: Market, network: Network | None
    ) -> Iterator[Cause]:
        if market.chain.time_of_day_transitions:
            yield in_field("time_of_day_transitions", "uncertainty").error(
                "free-storage knows no time of day; give one transition, or choose another mode"
            )
        if market.chain.long_run() is None:
            yield (
                "free-storage needs a long run: every state of [uncertainty] must be able to reach "
                "every other; change the transition, or the mode"
            )
        if network:
            yield (
                "free-storage cannot be used with a [network]: line limits hold in every period, "
                "not on average; choose another mode"
            )
        yield from super().refusals(settings, market, network)

    def stages(self, config: IsoConfig) -> list[Stage]:
        return [LongRun(config), LongRunReplay(config)]
