"""Modes that clear every period in one auction, and so reach the planner's optimum."""

from collections.abc import Iterator
from dataclasses import replace

from iso_server.config import IsoConfig, Settings
from iso_server.modes.base import Fields, Mode
from iso_server.modes.rolling import PolicyLookahead
from iso_server.network.topology import Network
from protocol import slots as build
from protocol.market import Market


def _every_period(market: Market) -> Fields:
    slots = build.tree(market, 0, market.periods, market.chain.first)
    return {"slots": slots, "binds": len(slots)}


class Plan(Mode):
    """One price a period."""

    name = "plan"
    has_paths = False
    takes_private_chains = False
    takes_probe = True
    takes_units = True
    takes_unequal_periods = True

    def refusals(
        self, settings: Settings, market: Market, network: Network | None
    ) -> Iterator[str]:
        if market.uncertainty:
            yield (
                "plan mode has one price vector and cannot follow [uncertainty]; "
                "use --mode policy, policy-lookahead or lookahead"
            )
        yield from super().refusals(settings, market, network)

    def count(self, config: IsoConfig) -> int:
        return 1

    def auctions(self, config: IsoConfig) -> Iterator[Fields]:
        yield _every_period(config.market)


class Policy(Mode):
    """One price for each history of the public chain. The policy is then played along paths."""

    name = "policy"
    branches = True
    takes_private_chains = False

    def largest_auction(self, settings: Settings, market: Market) -> int:
        return build.tree_size(market)

    def count(self, config: IsoConfig) -> int:
        return 1 + config.settings.paths * config.market.periods

    def auctions(self, config: IsoConfig) -> Iterator[Fields]:
        yield _every_period(config.market)
        full_depth = config.settings.model_copy(update={"lookahead": config.market.periods})
        for fields in PolicyLookahead().windows(replace(config, settings=full_depth)):
            yield fields | {"forecasts": None}
