"""Whether a mode and a method can serve a scenario's agents. Checked before any process starts."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from math import prod

import numpy as np

from agent_client.devices import Device, Participant
from agent_client.devices.base import STATE_POINTS
from agent_client.devices.converter import Converter, terminals
from agent_client.devices.fleet import Fleet, SteppedLoad
from agent_client.devices.generator import Generator
from agent_client.devices.site import Site
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.offers.owner import of_owner
from agent_client.offers.refusals import (
    BARE_BIDS,
    WITH_UNITS,
    long_run_problems,
    owner_problems,
    refusal,
    rule_problems,
)
from gridbid.files.nested import at, tables_at
from gridbid.files.validation import suggest
from gridbid.scenario import aggregators, feeders, grid_limits, on_off
from gridbid.scenario.document import BuiltScenario, Table
from iso_server.config import Admission, Settings, market_rules
from iso_server.live.refusals import live_refusals
from iso_server.network.topology import Network
from iso_server.products import Products
from iso_server.stages import Mode, mode_of, with_default_mode
from iso_server.stages.day_ahead import DayAheadClock
from iso_server.stages.redispatch import design_refusals
from protocol import slots
from protocol.errors import Cause, InputError, in_field, of_agent
from protocol.market import Market, Uncertainty
from protocol.slots import MAX_CELLS, MAX_FLEET_CELLS

SLOW_GRID = 1000  # States times points.


def public_problem(
    market: Market, settings: Settings, network: Network | None, products: Products
) -> Cause | None:
    """The first problem that the ISO can find without knowing the agents."""
    mode = mode_of(settings)
    refusals = mode.refusals(settings, market, network), mode.product_refusals(settings, products)
    live = live_refusals(market, settings, products)
    if refusal := next(chain(live, *refusals, design_refusals(mode, settings, network)), None):
        return refusal
    largest = mode.largest_auction(settings, market)
    on_feeder = next(feeders.refusals(network, settings, market.periods, largest), None)
    return on_feeder or next(grid_limits.refusals(network, market.periods, largest), None)


def problems(scenario: BuiltScenario) -> Sequence[Cause]:
    market, settings = scenario.market, scenario.settings
    if public := public_problem(market, settings, scenario.network, scenario.products):
        return [public]
    found = bus_problems(scenario.network, scenario.agents)
    if scenario.observed_price is not None and scenario.mode.stationary:
        found.append(
            in_field("observed_price", "market").error(
                f"{scenario.mode.name} mode has a price for each state, and none for each period "
                "to compare with it; remove it, or use another mode"
            )
        )
    mode, rules = scenario.mode, market_rules(settings, scenario.products.emissions)
    for agent in scenario.agents:
        found += map(of_agent(agent.name).error, rule_problems(agent, rules))
        for problem in _mode_problems(agent, market, settings, mode):
            found.append(of_agent(agent.name).error(problem))
        if mode.has_day_ahead:
            try:
                agent.day_ahead(DayAheadClock.of(settings, market).span)
            except InputError as error:
                found.append(error)
    for owner in (owner for owner in scenario.owners if owner.has_price_impact):
        found += owner_problems(owner, scenario.agents, rules)
        found += (refusal(owner, cause) for cause in _against_price_impact(settings))
        found += long_run_problems(owner) if mode.stationary else ()
    found += aggregators.problems(scenario)
    found += on_off.problems(scenario)
    if any(agent.in_control_loop for agent in scenario.agents):
        from gridbid.scenario import feedback

        found += feedback.problems(scenario)
    return [*found, *_strategy_problems(scenario)] or list(_size(scenario))


def _strategy_problems(scenario: BuiltScenario) -> Iterator[InputError]:
    for owner in (owner for owner in scenario.owners if owner.strategy):
        where = of_owner(owner.name).inside("strategy")
        if not scenario.mode.rolling:
            yield where.error(
                f"needs an auction in each period, which {scenario.mode.name} mode does not hold; "
                "use --mode greedy, lookahead, policy-lookahead or two-settlement"
            )
        if scenario.market.endless:
            yield where.error("cannot be used in an endless market; give the market an end")
        own = (part for a in scenario.agents if a.owner == owner.name for part in a.parts())
        taken = {field for part in own for field in part.offer_fields}
        built_in = isinstance(owner.strategy.source, str)
        if not taken or (built_in and "markup" not in taken):
            what = "a markup" if built_in else "an offer"
            yield where.error(f"none of the owner's agents takes {what}; remove the strategy")


def _against_price_impact(settings: Settings) -> Iterator[str]:
    if settings.commitment:
        yield WITH_UNITS
    if settings.method == "subgradient" or settings.probe:
        yield BARE_BIDS


def bus_problems(
    network: Network | None, agents: Sequence[Participant | Admission]
) -> list[InputError]:
    buses = dict.fromkeys(network.buses) if network else None
    return [
        of_agent(agent.name).inside(field).error(problem)
        for agent in agents
        for field, problem in _bus(agent, buses)
    ]


def _bus(
    agent: Participant | Admission, buses: Collection[str] | None
) -> Iterator[tuple[str, str]]:
    if buses is None:
        if isinstance(agent, Converter):
            yield "kind", "a converter joins buses, but the scenario has no [network]; add one"
        elif agent.bus is not None:
            yield "bus", "is set, but the scenario has no [network]; add one, or remove the bus"
        return
    if agent.bus is None:
        yield "bus", "is missing, and a market with a [network] needs it; add it"
    far = agent.far_buses() if isinstance(agent, Participant) else ()
    key = "outputs" if isinstance(agent, Converter) else "bus"
    for field, bus in [("bus", agent.bus), *((key, bus) for bus in far)]:
        if bus is not None and bus not in buses:
            yield field, f"{bus!r} is not in the network; {suggest(bus, buses)}"


def _fails_at_random(agent: Participant) -> bool:
    return isinstance(agent, Generator) and agent.is_unit() and agent.rules.forced_outage_rate > 0


def _trips(agent: Participant) -> bool:
    """Whether it is a unit with an actual `max_power` below its forecast."""
    most = agent.max_power if isinstance(agent, Generator) and agent.is_unit() else None
    return bool(most and (most.table < most.foreseen().table).any())


def _mode_problems(
    agent: Participant, market: Market, settings: Settings, mode: Mode
) -> Iterator[Cause]:
    for name in agent.run_totals() if mode.has_paths else ():
        yield in_field(name).error(
            f"limits the whole run, which {mode.name} mode does not clear in one auction; use "
            "--mode plan. In policy and the look-ahead modes, a battery with max_charge = 0 can "
            "state a quota"
        )
    if agent.is_unit() and not settings.commitment:
        yield in_field("commitment").error(
            "is given, but the market has commitment = false; remove one of the two"
        )
    if _fails_at_random(agent) and not mode.rolling and (settings.paths > 1 or settings.first_path):
        rate = in_field("commitment").inside("forced_outage_rate")
        yield rate.error(
            f"{settings.mode} mode draws one set of outages, so it "
            "cannot take paths or first_path; vary --seed, or use --mode lookahead"
        )
    if agent.uncertainty and not mode.takes_private_chains:
        yield in_field("uncertainty").error(
            f"{settings.mode} mode cannot balance private randomness; "
            "use --mode policy-lookahead, lookahead or free-storage"
        )
    if market.period_minutes and not isinstance(agent, Device | Fleet):
        yield in_field("kind").error(
            "a custom agent's length of step is one number, so it cannot follow period_minutes; "
            "use step_minutes, with weights if periods should count unequally"
        )
    if settings.method == "subgradient" and isinstance(agent, Device):
        tree = ScenarioTree.of(slots.chain(market, 0, 1, 0), market, agent.uncertainty)
        if np.isfinite(agent.price_ceiling(tree)).any():
            yield in_field("max_power").error(
                "is missing, so a bare bid could have no bound; give it, or use --method adaptive"
            )
    if mode.stationary:
        from agent_client.solvers.stationary.states import objections

        yield from objections(agent, market)


def _nodes(agent: Participant, market: Market, settings: Settings) -> int:
    """The most nodes that one of its devices plans over."""
    mode = mode_of(settings)
    if not mode.rolling:
        return mode.largest_auction(settings, market)
    depth = min(mode.window(settings, market), market.periods)
    if mode.has_day_ahead and not agent.is_memoryless():
        return max(depth, min(DayAheadClock.of(settings, market).horizon, market.periods))
    if mode.has_day_ahead:
        return mode.largest_auction(settings, market)
    levels = [1] * depth
    if mode.branches:
        for law in filter(None, (market.uncertainty, agent.uncertainty)):
            sizes = slots.level_sizes(law, depth)
            levels = [a * b for a, b in zip(levels, sizes, strict=True)]
    return sum(levels) + levels[-1] * min(mode.tail(settings, market), market.periods - depth)


def _size(scenario: BuiltScenario) -> Iterator[str]:
    market, settings, agents = scenario.market, scenario.settings, scenario.agents
    network, products = scenario.network, scenario.products
    memoryless = [(agent.is_memoryless(), agent) for agent in agents]
    plain = {key: agent for key, agent in memoryless if not agent.uncertainty}
    shared = {key: _nodes(agent, market, settings) for key, agent in plain.items()}
    columns, cells, in_fleets = 1 + len(products.traded(capped=True) or ()), 0, 0
    for key, agent in memoryless:
        nodes = _nodes(agent, market, settings) if agent.uncertainty else shared[key]
        cells += columns * len(terminals(agent)) * nodes
        in_fleets += columns * (agent.devices() - 1) * nodes * (1 + isinstance(agent, Site))
    buses = len(network.buses) * scenario.mode.largest_auction(settings, market) if network else 0
    if max(cells, buses) > MAX_CELLS:
        cells, most = max(cells, buses), MAX_CELLS
    else:
        cells, most = cells + in_fleets, MAX_FLEET_CELLS
    if cells > most:
        yield _too_large(cells, most, " and products" if products.traded(capped=True) else "")


def _too_large(cells: int, most: int, each: str) -> str:
    count = f"{cells:,}" if cells < 1e15 else "over 1e15"
    return (
        f"one auction would have {count} nodes over all devices{each}, above the limit of "
        f"{most:,}; use --mode lookahead or policy-lookahead with a short --lookahead"
    )


def too_many_devices(document: Table, market: Market, settings: Settings) -> str | None:
    """Checks the fleets' counts first, since drawing every device takes seconds and gigabytes."""
    agents = tables_at(document, ("agents",))
    batches = (batch for agent in agents for batch in tables_at(document, (*agent, "devices")))
    counts = (at(document, (*batch, "count")) for batch in batches)
    devices = sum(count for count in counts if type(count) is int)
    for agent in agents:
        if type(sites := at(document, (*agent, "count"))) is int:
            devices += sites * len(tables_at(document, (*agent, "devices")))
    if devices <= MAX_FLEET_CELLS // market.periods:
        return None
    private = any("uncertainty" in at(document, agent) for agent in agents)
    given = with_default_mode(
        settings, public_chain=bool(market.uncertainty), private_chain=private
    )
    cells = devices * mode_of(given).largest_auction(given, market)
    return _too_large(cells, MAX_FLEET_CELLS, " in fleets") if cells > MAX_FLEET_CELLS else None


def _fine_grids(agents: Sequence[Participant], uncertainty: Uncertainty | None) -> Iterator[str]:
    for agent in agents:
        states = prod(len(law.states) for law in (uncertainty, agent.uncertainty) if law)
        points = getattr(agent, "state_points", STATE_POINTS)
        if points > STATE_POINTS and states * points > SLOW_GRID:
            yield (
                f"agent {agent.name!r}: {points} state_points in {states} states may take from a "
                "minute to an hour; halving them is about eight times faster."
            )


def product_notes(products: Products, agents: Sequence[Participant]) -> Iterator[str]:
    if not (agents and (products.reserves or products.emissions)):
        return
    offered = {name for agent in agents for name in agent.reserve_names()}
    for reserve in products.reserves:
        if reserve.name not in offered:
            yield f"No agent lists the reserve {reserve.name!r}, so none of it can be held."
        elif reserve.spinning is False and not any(
            agent.is_unit() and reserve.name in agent.reserve_names() for agent in agents
        ):
            yield f"No on/off unit lists the reserve {reserve.name!r}, so spinning has no effect."
    if products.emissions and not any(agent.emits() for agent in agents):
        yield "No agent has emissions, so [emissions] has no effect."


def unit_notes(settings: Settings, *, asked: bool) -> Iterator[str]:
    given: dict[str, object] = {"commitment": asked, "gap": settings.gap is not None}
    given["pricing"] = settings.pricing and not settings.pays_as_bid
    given["outage_uplift"] = settings.outage_uplift
    for name in [name for name, used in given.items() if used and not settings.commitment]:
        yield f"No agent has [agents.commitment], so {name} has no effect."
    if settings.commitment and settings.outage_uplift and not mode_of(settings).has_day_ahead:
        yield f"outage_uplift has no effect in {settings.mode} mode, where nothing is bought back."


def agent_notes(market: Market, agents: Sequence[Participant]) -> Iterator[str]:
    return (f"agent {agent.name!r}: {note}" for agent in agents for note in agent.notes(market))


def offer_notes(settings: Settings, agents: Sequence[Participant]) -> Iterator[str]:
    parts = [part for agent in agents for part in agent.parts()]
    if settings.support_paid_by and agents and not any(part.support for part in parts):
        yield "No agent has [agents.support], so support_paid_by has no effect."
    for part in parts:
        offer, limits = part.stated_offer, part.power_limits()
        if part.on_tariff and (offer.cost_factor or (offer.markup and offer.markup.bound)):
            yield (
                f"agent {part.name!r}: under a tariff it offers at price_floor, so its cost_factor "
                "and markup have no effect."
            )
        if offer.withhold and limits and limits[0].bound:
            least, most, share = (e.table * np.max(e.times) for e in (*limits, offer.withhold))
            if ((most * (1 - share) < least) & (least <= most)).any():
                yield (
                    f"agent {part.name!r}: withhold would leave less than its least power, so it "
                    "still offers that least power."
                )


def notes(scenario: BuiltScenario) -> Iterator[str]:
    settings, mode, agents = scenario.settings, scenario.mode, scenario.agents
    if mode.stationary:
        yield "free-storage looks at the long run, so initial and final states do not apply."
        yield from _fine_grids(agents, scenario.uncertainty)
    chains = [scenario.uncertainty, *(agent.uncertainty for agent in agents)]
    failing = any(map(_fails_at_random, agents))
    if failing and not mode.rolling:
        yield f"{settings.mode} mode knows every random forced outage in advance."
    if settings.paths > 1 and not (failing or any(law and law.realized is None for law in chains)):
        yield "Nothing in this scenario is drawn at random, so every path is the same."
    if settings.lookahead and not mode.has_lookahead:
        yield f"lookahead has no effect in {settings.mode} mode."
    unused = ("tail",) if mode.has_day_ahead else ("day_ahead_hours", "day_ahead_step_minutes")
    for name in unused:
        if getattr(settings, name) is not None:
            yield f"{name} has no effect in {settings.mode} mode."
    if mode.has_day_ahead and settings.commitment:
        for agent in (agent for agent in agents if isinstance(agent, SteppedLoad)):
            if getattr(agent.parts()[0], "value", None) is not None:
                yield (
                    f"agent {agent.name!r}: beside a demand_curve, the ISO cannot tell that its "
                    "demand is firm, and may shed it without a quick start; make them two loads."
                )
    if not mode.rolling and any(agent.has_forecasts() for agent in agents):
        effect = "forecasts have no effect."
        if any(_trips(agent) for agent in agents):
            effect = (
                "a unit prepares even for an outage that was not forecast, if its rules allow. "
                "A rolling mode, in which it runs until it trips, may reach a higher welfare."
            )
        yield f"{settings.mode} mode knows every actual in advance, so {effect}"
    valued = any(vars(agent).get("water_value") is not None for agent in agents)
    if valued and not mode.rolling:
        yield f"water_value has no effect in {settings.mode} mode, which has no window's edge."
