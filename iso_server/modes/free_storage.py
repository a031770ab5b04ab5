"""The paper's relaxation: balance on average in each public state, as if storage were free."""

from collections.abc import Iterator

import numpy as np

from iso_server.config import IsoConfig, Settings
from iso_server.modes.base import Fields, Mode, drawn_paths
from iso_server.network.topology import Network
from protocol import slots as build
from protocol.market import Market
from protocol.slots import Slots


class FreeStorage(Mode):
    name = "free-storage"
    stationary = True

    def refusals(
        self, settings: Settings, market: Market, network: Network | None
    ) -> Iterator[str]:
        if market.chain.time_of_day_transitions:
            yield (
                "[uncertainty]: time_of_day_transitions: free-storage knows no time of day; give "
                "one transition, or choose another mode"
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

    def count(self, config: IsoConfig) -> int:
        return 1 + config.settings.paths

    def auctions(self, config: IsoConfig) -> Iterator[Fields]:
        market = config.market
        shares = market.chain.long_run()
        assert shares is not None
        states = len(shares)
        by_state = Slots(
            parent=np.full(states, -1),
            period=np.zeros(states, int),
            hours=np.full(states, market.hours),
            probability=shares,
            state=np.arange(states),
        )
        yield {"slots": by_state, "binds": states, "behaviour": "stationary"}
        for path, drawn in drawn_paths(config):
            slots = build.chain(market, 0, market.periods, 0).model_copy(update={"state": drawn})
            replay = {"behaviour": "replay", "quantities_only": True, "basis": 0, "origin": drawn}
            yield {"slots": slots, "binds": len(slots), "path": path, **replay}
