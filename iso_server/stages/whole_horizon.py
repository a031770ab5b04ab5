"""Modes that clear every period in one auction, and so reach the planner's optimum."""

from collections.abc import Iterator

from iso_server.config import IsoConfig, Settings
from iso_server.network.topology import Network
from iso_server.stages.mode import Mode
from iso_server.stages.rolling import Window, Windows
from iso_server.stages.stage import Gate, Stage
from protocol import slots as build
from protocol.errors import Cause
from protocol.market import Market
from protocol.messages import Terms


class WholeHorizon(Stage):
    on_each_path = False

    def terms(self, gate: Gate) -> Terms:
        slots = build.tree(self.market, 0, self.market.periods, self.market.chain.first)
        return Terms(step=gate.step, slots=slots, binds=len(slots))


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
    ) -> Iterator[Cause]:
        if market.uncertainty:
            yield (
                "plan mode has one price vector and cannot follow [uncertainty]; "
                "use --mode policy, policy-lookahead or lookahead"
            )
        yield from super().refusals(settings, market, network)

    def stages(self, config: IsoConfig) -> list[Stage]:
        return [WholeHorizon(config)]


class Policy(Mode):
    """One price for each history of the public chain. The policy is then played along paths."""

    name = "policy"
    branches = True
    takes_private_chains = False

    def largest_auction(self, settings: Settings, market: Market) -> int:
        return build.tree_size(market)

    def stages(self, config: IsoConfig) -> list[Stage]:
        rest_of_the_tree = Window(config.market.periods, branches=True, forecasts=False)
        return [WholeHorizon(config), Windows(config, rest_of_the_tree)]
