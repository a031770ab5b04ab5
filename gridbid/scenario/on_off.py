"""What on/off devices cannot be combined with. Checked before any process starts."""

from collections.abc import Iterator

from agent_client.devices import Participant
from agent_client.devices.fleet import Fleet
from gridbid.scenario.document import BuiltScenario
from protocol.errors import InputError, of_agent

MAX_CELLS = 5_000_000  # Devices times the periods of one auction.


def _count(agent: Participant) -> int:
    if isinstance(agent, Fleet):
        return sum(batch.count for batch in agent.batches if batch.stacked.is_on_off())
    return 1


def _obstacles(scenario: BuiltScenario, agent: Participant) -> Iterator[str]:
    settings, mode = scenario.settings, scenario.mode
    if mode.branches or mode.stationary or mode.has_day_ahead:
        yield f"in {mode.name} mode; use --mode plan, lookahead or greedy"
    if settings.commitment:
        yield "beside units with a commitment table; remove one of the two"
    if settings.is_live:
        yield "in a live market; make each a gridbid.Controller, or let them run at part load"
    if settings.is_zonal:
        yield f"in a {settings.design} design; use --design nodal"
    if settings.probe or settings.method == "subgradient":
        yield f"with {'probe' if settings.probe else 'the subgradient method'}; drop it"
    if any(owner.name == agent.owner and owner.has_price_impact for owner in scenario.owners):
        yield "by an owner with a price_impact; remove one of the two"


def problems(scenario: BuiltScenario) -> Iterator[InputError]:
    agents = [agent for agent in scenario.agents if agent.has_on_off()]
    for agent in agents:
        for obstacle in _obstacles(scenario, agent):
            yield of_agent(agent.name).error(f"its on/off devices cannot be scheduled {obstacle}")
            return
    periods = scenario.mode.longest_auction(scenario.settings, scenario.market)
    if (cells := periods * sum(map(_count, agents))) > MAX_CELLS:
        yield InputError(
            f"its on/off devices times the periods of one auction make {cells:,}, above the limit "
            f"of {MAX_CELLS:,}; use --mode lookahead, or let some of them run at part load"
        )
