"""The long run as a device sees it: one node for each pair of public and private state."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agent_client.devices import Device, Participant
from agent_client.devices.fleet import SteppedLoad
from agent_client.devices.windows import WindowedDevice
from agent_client.model.scenario_tree import ScenarioTree
from protocol.arrays import Floats, Ints
from protocol.errors import InputError, in_field
from protocol.market import Market, MarkovChain

MAX_MOVES = 2_000_000  # Pairs of states, times pairs of grid points.


def _law(agent: Participant) -> MarkovChain:
    return agent.uncertainty or MarkovChain.certain()


def transition(agent: Participant, market: Market) -> Floats:
    """Between the nodes of `long_run`."""
    return np.kron(market.chain.matrix, _law(agent).matrix).astype(float)


def _tree(
    agent: Participant, market: Market, parent: Ints, node: Ints, chance: Floats, share: Floats
) -> ScenarioTree:
    count, own = len(node), len(_law(agent).states)
    return ScenarioTree(
        parent=parent,
        period=np.ones(count, int),  # Any but the first, where some ramps are free.
        hours=np.full(count, market.hours),
        probability=chance,
        public=np.eye(len(market.chain.states))[node // own],
        private=np.eye(own)[node % own],
        periods_left=np.ones(count, int),
        slot=node // own,
        share=share,
        stationary=True,
    )


def long_run(agent: Participant, market: Market) -> ScenarioTree:
    public, private = market.chain.long_run(), _law(agent).long_run()
    assert public is not None
    assert private is not None
    chance = np.outer(public, private).ravel()
    nodes = np.arange(len(chance))
    return _tree(
        agent, market, np.full(len(nodes), -1), nodes, chance, np.tile(private, len(public))
    )


def along(agent: Participant, market: Market, nodes: Ints) -> ScenarioTree:
    """A path through the nodes of `long_run`, one a period."""
    periods, ones = np.arange(len(nodes)), np.ones(len(nodes))
    path = _tree(agent, market, periods - 1, nodes, ones, ones)
    return replace(path, slot=periods)


def objections(agent: Participant, market: Market) -> Iterator[InputError]:
    """Why an agent has no long run that free-storage can solve."""
    if isinstance(agent, SteppedLoad):
        found = (each for part in agent.parts() for each in objections(part, market))
        yield from {str(each): each for each in found}.values()
        return
    if not isinstance(agent, Device) or isinstance(agent, WindowedDevice):
        yield in_field("kind").error(
            f"free-storage has no long-run model of {agent.label()!r}; "
            "use --mode lookahead or policy-lookahead"
        )
        return
    if agent.emits():
        yield in_field("emissions").error(
            "free-storage does not account for them; choose another mode"
        )
    for name in sorted(set(agent.beyond_stages()) - {"emissions"}):
        yield in_field(name).error(
            "free-storage has no long-run model of it; remove it, or choose another mode"
        )
    for name, each in agent.series().items():
        if np.ptp(each.table, axis=0).any():
            yield in_field(name).error(
                "varies with time, but free-storage is stationary; give one number, "
                "or one for each state, or choose another mode"
            )
    if _law(agent).time_of_day_transitions:
        chain = in_field("uncertainty")
        yield chain.inside("time_of_day_transitions").error(
            "free-storage knows no time of day; give one transition, or choose another mode"
        )
        return
    if _law(agent).long_run() is None:
        yield in_field("uncertainty").error("has no long run; let every state reach every other")
        return
    tree = long_run(agent, market)
    grid = agent.state_grid(tree)
    if grid is not None and len(tree) * len(grid) ** 2 > MAX_MOVES:
        yield in_field("state_points").error(
            f"{len(grid)} points in each of {len(tree)} states make more than "
            f"{MAX_MOVES:,} moves; lower it, or use fewer states"
        )
