"""The all-knowing planner: the same market as one cvxpy problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from agent_client.devices import Participant
from agent_client.devices.base import DeviceModel
from agent_client.devices.converter import Converter
from agent_client.devices.generator import Generator
from agent_client.devices.site import Site
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from gridbid.central import CHECK_SECONDS, on_grid
from gridbid.central.ac_network import CentralAcGrid, at_nodes
from gridbid.central.made_offers import ByPath, with_offers
from gridbid.central.network import CentralGrid
from gridbid.central.offers import carbon_prices, cuts, offered_model, owners_cost
from gridbid.central.sites import apart_from_market
from gridbid.central.solver import Optimum, maximise
from gridbid.central.zones import zonal_balance
from gridbid.scenario.document import BuiltScenario
from protocol import slots as build
from protocol.arrays import Floats

AGREEMENT = 1e-5
NOTHING = 1e-9  # Money.
NO_TRADE_SCALE = 1e-4  # Of the solver's unit. With AGREEMENT, ten times the solver's tolerance.
Taken = Mapping[int, Mapping[str, Floats]]  # Power, by path, terminal and node.


def optimum(
    scenario: BuiltScenario,
    seconds: float = CHECK_SECONDS,
    reached: float | None = None,
    made: ByPath | None = None,
    *,
    in_zones: bool = False,
    taken: Taken | None = None,
) -> Optimum:
    """In a rolling mode, the mean over the same paths of what perfect foresight would reach.

    With on/off units, the solver stops after so many `seconds`. `reached` is the run's welfare.
    A plan `in_zones` is that of the zonal auction.
    The offers that strategies `made` are taken as given, as is sites' power on retail tariffs.
    """
    market, settings, taken = scenario.market, scenario.settings, taken or {}
    if scenario.mode.stationary:
        from gridbid.central.long_run import relaxed_problem

        return maximise(*relaxed_problem(scenario))
    if not scenario.mode.rolling:
        tree = ScenarioTree.of(build.tree(market, 0, market.periods, market.chain.first), market)
        trees = [_planned(scenario, agent, tree) for agent in scenario.agents]
        return _plan(scenario, trees, seconds, reached, taken.get(0, {}), in_zones=in_zones)
    paths = range(settings.first_path, settings.first_path + settings.paths)
    seconds, reached = seconds / len(paths), reached if len(paths) == 1 else None
    played = ((path, with_offers(scenario, (made or {}).get(path, {}))) for path in paths)
    found = [
        _plan(own, _hindsight(own, path), seconds, reached, taken.get(path, {}))
        for path, own in played
    ]
    if failed := [each for each in found if each.welfare is None]:
        return failed[0]
    bounds = [each.bound for each in found if each.bound is not None]
    return Optimum(
        next((each.status for each in found if each.bound and each.status != "optimal"), "optimal"),
        float(np.mean([each.welfare or 0 for each in found])),
        found[0].solver,
        bound=float(np.mean(bounds)) if len(bounds) == len(found) else None,
        unit=found[0].unit,
        burns_power=any(each.burns_power for each in found),
    )


def _with_forced_outages(
    scenario: BuiltScenario, agent: Participant, tree: ScenarioTree, path: int
) -> ScenarioTree:
    if not (isinstance(agent, Generator) and agent.is_unit()):
        return tree
    drawn = agent.forced_outages(scenario.seed_for(agent.name), path, scenario.market)
    return replace(tree, forced_out=drawn.all()) if drawn else tree


def _planned(scenario: BuiltScenario, agent: Participant, tree: ScenarioTree) -> ScenarioTree:
    """In a plan, a unit prepares even for an outage that was not forecast, if its rules let it."""
    tree = _with_forced_outages(scenario, agent, tree, 0)
    if not (isinstance(agent, Generator) and agent.is_unit() and agent.has_forecasts()):
        return tree
    from agent_client.solvers.commitment_solver import CommitmentSolver
    from agent_client.solvers.unit_rules import UnitRules

    forced = None if tree.forced_out is None else tree.forced_out[None]
    solver = CommitmentSolver(UnitRules([agent.withholding()], tree, None, forced), ())
    return replace(tree, trips=bool(solver.without_schedule()[0]))


def _hindsight(scenario: BuiltScenario, path: int) -> list[ScenarioTree]:
    market, periods = scenario.market, scenario.market.periods
    slots = build.chain(market, 0, periods, 0)
    if scenario.uncertainty:
        drawn = scenario.uncertainty.draw(scenario.seed_for(None), path, market)
        slots = slots.model_copy(update={"state": drawn})
    shared = replace(ScenarioTree.of(slots, market), trips=True)

    def own(agent: Participant) -> ScenarioTree:
        if not (chain := agent.uncertainty):
            return shared
        states = chain.draw(scenario.seed_for(agent.name), path, market)
        return replace(shared, private=np.eye(len(chain.states))[states])

    return [_with_forced_outages(scenario, agent, own(agent), path) for agent in scenario.agents]


def _plan(
    scenario: BuiltScenario,
    trees: list[ScenarioTree],
    seconds: float,
    reached: float | None,
    taken: Mapping[str, Floats],
    *,
    in_zones: bool = False,
) -> Optimum:
    traded = scenario.products.traded(capped=False) or []
    pairs = zip(scenario.agents, trees, strict=True)
    models = [
        apart_from_market(agent, offered_model(scenario, agent, tree, traded), tree, taken)
        for agent, tree in pairs
    ]
    by_agent = [
        (agent, injection)
        for agent, model, tree in zip(scenario.agents, models, trees, strict=True)
        for injection in _injections(agent, model, tree)
    ]
    if scenario.network and scenario.network.is_ac:
        by_agent = at_nodes(by_agent)
    cut, cost_of_cuts, cut_limits = cuts(scenario, by_agent, trees[0])
    injections = [injection for _, injection in by_agent] + cut
    power = cp.vstack([injected for _, injected in injections])
    grid: CentralGrid | None = None
    balance = [cp.sum(power, axis=0) == 0]
    if network := scenario.network:
        buses, periods = [bus for bus, _ in injections], trees[0].period
        if network.is_ac:
            grid = CentralAcGrid(network, scenario.agents, buses, power, periods)
        elif not in_zones:
            own = network if network.enforces_limits else network.without_limits()
            grid = CentralGrid(own, buses, power, periods)
        balance = zonal_balance(network, buses, power, periods) if in_zones else []
    welfare = cp.sum(cp.vstack([model.utility for model in models]) @ trees[0].probability)
    limits = [limit for model in models for limit in model.constraints]
    cost, required = _products(scenario, models, trees[0])
    cost += owners_cost(scenario, [(agent, own) for agent, (_, own) in by_agent], trees[0])
    welfare, limits = welfare - cost - cost_of_cuts, balance + limits + required + cut_limits
    limits += _aggregators_limits(scenario, models, trees[0])
    if whole := [model.on for model in models if model.on is not None]:
        from gridbid.central.milp import maximise_whole

        gap = scenario.settings.wanted_gap

        def search(every: list[Any], allowed: float) -> Optimum:
            return maximise_whole(welfare, every, whole, gap, allowed, reached)

        if grid:
            return on_grid.with_units(grid, welfare, limits, whole, search, gap, seconds)
        return search(limits, seconds)
    if grid:
        return on_grid.convex(grid, welfare, limits)
    found = maximise(welfare, limits)
    if in_zones or found.welfare is None:
        return found
    prices = -np.asarray(balance[0].dual_value) / trees[0].weight
    return replace(found, prices=prices)


def _aggregators_limits(
    scenario: BuiltScenario, models: list[DeviceModel], tree: ScenarioTree
) -> list[Any]:
    return [
        sign * cp.sum(cp.vstack([models[row].power for row in each.rows_below]), axis=0)
        <= tree.values(limit)
        for each in scenario.aggregators
        for sign, limit in ((-1, each.own.max_import), (1, each.own.max_export))
        if limit
    ]


def _injections(
    agent: Participant, model: DeviceModel, tree: ScenarioTree
) -> list[tuple[str | None, Any]]:
    """Each bus that the agent meets, and the power that it injects there."""
    if isinstance(agent, Site):
        return [(bus, model.power[row]) for row, bus in enumerate([agent.bus, *agent.far_buses()])]
    if not isinstance(agent, Converter):
        return [(agent.bus, model.power)]
    return [(agent.bus, -model.power)] + [
        (bus, cp.multiply(tree.values(efficiency), model.power))
        for bus, efficiency in agent.outputs.items()
    ]


def _products(
    scenario: BuiltScenario, models: list[DeviceModel], tree: ScenarioTree
) -> tuple[Any, list[Any]]:
    """The cost of reserve shortages and of priced emissions, and the requirements and the cap."""
    cost, limits, nothing = cp.Constant(0.0), [], cp.Constant(np.zeros(len(tree)))
    for reserve in scenario.products.reserves:
        held = [model.reserves[reserve.name] for model in models if reserve.name in model.reserves]
        if reserve.shortage_cost is not None:
            held.append(cp.Variable(len(tree), nonneg=True))
            cost += reserve.shortage_cost * tree.weight @ held[-1]
        requirement = tree.values(SeriesValues(np.array(reserve.requirement)[..., None]))
        requirement *= not (reserve.day_ahead_only and scenario.mode.has_day_ahead)
        limits.append(cp.sum(cp.vstack([nothing, *held]), axis=0) >= requirement)
    if emissions := scenario.products.emissions:
        hourly = [model.emissions for model in models if model.emissions is not None]
        by_agent = cp.vstack([nothing, *hourly])
        total = cp.sum(by_agent @ tree.weight)
        cost += cp.sum(by_agent @ (carbon_prices(scenario, tree) * tree.weight))
        limits += [] if emissions.cap is None else [total <= emissions.cap]
    return cost, limits


def check(
    scenario: BuiltScenario,
    summary: dict[str, Any],
    seconds: float = CHECK_SECONDS,
    made: ByPath | None = None,
    taken: Taken | None = None,
) -> dict[str, Any]:
    """The `central` entry of a run's summary. It compares the welfare that the offers state."""
    entry, settings = _final_check(scenario, summary, seconds, made, taken), scenario.settings
    reached = (summary.get("redispatch") or {}).get("zonal_welfare")
    # A flow-based domain depends on which of several optimal base cases was found.
    exact = settings.design == "zonal" and not (scenario.mode.rolling or settings.commitment)
    if reached is None or not exact:
        return entry
    if (found := optimum(scenario, in_zones=True, taken=taken)).welfare is None:
        return entry | {"agrees": False}
    gap = (found.welfare - reached) / _scale(found.welfare, found, summary)
    bound_only = (summary.get("cut") or {}).get("held_prices")
    agrees = entry["agrees"] and (-gap if bound_only else abs(gap)) <= _allowed(scenario)
    return entry | {"agrees": agrees, "zonal_welfare": found.welfare, "zonal_gap": gap}


def _allowed(scenario: BuiltScenario) -> float:
    return max(AGREEMENT, 10 * scenario.settings.tolerance)


def _is_narrower(scenario: BuiltScenario, summary: dict[str, Any]) -> bool:
    """Whether the run keeps to limits that the central problem leaves out."""
    if (summary.get("cut") or {}).get("held_prices"):
        return True  # The central problem may cut more at such a bus than its agents trade.
    if any(agent.has_on_off() for agent in scenario.agents):
        return True  # There, they may run at any share of their power.
    kept = any(agent.keeps_schedule for agent in scenario.agents)
    return scenario.settings.is_zonal and (kept or summary["welfare"] is None)


def _final_check(
    scenario: BuiltScenario,
    summary: dict[str, Any],
    seconds: float,
    made: ByPath | None,
    taken: Taken | None,
) -> dict[str, Any]:
    if offered := summary.get("offered_welfare") is not None:
        summary = summary | {"welfare": summary["offered_welfare"]}
    welfare = summary["welfare"]
    found = optimum(scenario, seconds, welfare, made, taken=taken)
    rolling = scenario.mode.rolling
    entry: dict[str, Any] = {
        "welfare": found.welfare,
        "status": found.status,
        "solver": found.solver,
        "meaning": "perfect foresight" if rolling else "optimum",
    }
    entry |= {"offered": True} if offered else {}
    allowed = _allowed(scenario)
    units, below = summary.get("commitment") or {}, False
    if found.burns_power and found.welfare is not None and welfare is not None and not rolling:
        most = welfare if units.get("bound") is None else units["bound"]
        below = found.welfare - most > allowed * _scale(found.welfare, found, summary)
        entry |= {"burns_power": True} if below else {}
    if units.get("local_bound"):
        summary = summary | {"commitment": units | {"bound": None}}
    if (below or _is_narrower(scenario, summary)) and not rolling:
        entry["meaning"], rolling = "upper bound", True
        if units:
            summary = summary | {"commitment": units | {"bound": None}}
    if scenario.settings.commitment:
        entry["bound"] = found.bound
        return entry | _intervals_meet(found, summary, allowed, rolling=rolling)
    if welfare is None:
        return entry
    if found.welfare is None:
        return entry | {"agrees": False}
    gap = (found.welfare - welfare) / _scale(found.welfare, found, summary)
    return entry | {"gap": gap, "agrees": -allowed <= gap and (rolling or gap <= allowed)}


def _scale(welfare: float, found: Optimum, summary: dict[str, Any]) -> float:
    """Welfare can cancel to nothing, and then what is traded sets the scale.

    If nothing is traded either, all that is left is the central solver's own rounding.
    """
    idle = max(abs(summary["welfare"]), summary["turnover"]) <= NOTHING
    rounding = NO_TRADE_SCALE * found.unit * idle
    return float(max(abs(welfare), 1e-2 * summary["turnover"], rounding, NOTHING))


def _intervals_meet(
    found: Optimum, summary: dict[str, Any], allowed: float, *, rolling: bool
) -> dict[str, Any]:
    """Each side's welfare must lie within the other's bound. Empty if that cannot be told."""
    welfare, bound = summary["welfare"], summary["commitment"]["bound"]
    if welfare is None:
        wrong = summary["status"] == "infeasible" and not rolling and found.welfare is not None
        wrong = wrong and not found.burns_power
        return {"agrees": False} if wrong else {}
    scale = _scale(welfare, found, summary)
    if found.status == "infeasible" or welfare > _or_infinity(found.bound) + allowed * scale:
        return {"agrees": False}
    if found.welfare is None:
        return {}
    agrees = found.welfare <= _or_infinity(bound) + allowed * scale
    return {"gap": (found.welfare - welfare) / scale, "agrees": agrees}


def _or_infinity(bound: float | None) -> float:
    return np.inf if bound is None else bound
