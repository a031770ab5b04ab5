"""Agents as they offer themselves, and the price limits, in the central problem."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from agent_client.devices import Device, Participant
from agent_client.devices.base import DeviceModel
from agent_client.devices.converter import Converter
from agent_client.devices.fleet import Fleet, summed
from agent_client.devices.site import Site
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import ZERO
from gridbid.central.sites import site_model
from gridbid.scenario.document import BuiltScenario
from protocol.arrays import Floats
from protocol.products import Product

Injection = tuple[str | None, Any]  # A bus, and the power that is injected there.
_BUYERS = ("load", "thermal_load", "deferrable_load")
_SELLERS = ("generator", "renewable")


def carbon_prices(scenario: BuiltScenario, tree: ScenarioTree) -> Floats:
    """By node."""
    emissions = scenario.products.emissions
    price = (emissions and emissions.price) or 0.0
    return np.broadcast_to(price, scenario.market.periods)[tree.period]


def offered_model(
    scenario: BuiltScenario,
    agent: Participant,
    tree: ScenarioTree,
    products: Sequence[Product] = (),
) -> DeviceModel:
    """Its model, with the utility that its offers state in place of the true one."""
    if isinstance(agent, Site):
        return site_model(agent, tree, scenario.market, partial(offered_model, scenario, tree=tree))
    if isinstance(agent, Fleet):
        devices = (device for batch in agent.batches for device in batch)
        return summed([offered_model(scenario, device, tree, products) for device in devices])
    if not any(part.offer or part.support for part in agent.parts()):
        return agent.model(tree, products)
    assert isinstance(agent, Device)
    model, offer, support = (
        agent.withholding().model(tree, products),
        agent.stated_offer,
        agent.support,
    )
    factor = 1.0 if offer.cost_factor is None else tree.values(offer.cost_factor)
    markup, carbon = tree.values(offer.markup or ZERO), carbon_prices(scenario, tree)
    if support and support.tariff:
        assert scenario.settings.price_floor is not None
        factor, markup = 0.0, scenario.settings.price_floor - carbon * agent.emission_rate()
    elif support and support.premium:
        subsidised = markup - tree.values(support.premium)
        if support.lapse_at_negative_prices:
            linear = vars(agent)["cost_linear"]
            linear = linear if isinstance(linear, int | float) else tree.values(linear)
            cost = factor * linear + carbon * agent.emission_rate()
            # It sells at a price that covers its cost, or at one from 0 up with its premium.
            subsidised = np.minimum(cost + markup, np.maximum(cost + subsidised, 0)) - cost
        markup = subsidised
    injected = model.power if model.injected is None else model.injected
    if isinstance(agent, Converter):
        outputs = {bus: tree.values(efficiency) for bus, efficiency in agent.outputs.items()}
        net = (np.maximum(gain - (bus == agent.bus), 0) for bus, gain in outputs.items())
        injected = cp.multiply(sum(net), injected)
    utility = cp.multiply(factor, model.utility) - cp.multiply(tree.hours * markup, injected)
    return replace(model, utility=utility)


def owners_cost(
    scenario: BuiltScenario, powers: Sequence[tuple[Participant, Any]], tree: ScenarioTree
) -> Any:
    """What owners with a price impact add to their offers, given each agent's power by node."""
    cost = cp.Constant(0.0)
    for owner in scenario.owners:
        if owner.price_impact and owner.price_impact.bound:
            power = sum(own for agent, own in powers if agent.owner == owner.name)
            root = np.sqrt(tree.weight * tree.values(owner.price_impact) / 2)
            cost += cp.sum_squares(cp.multiply(root, power - tree.values(owner.contracted)))
    return cost


def cuts(
    scenario: BuiltScenario, injections: list[tuple[Participant, Injection]], tree: ScenarioTree
) -> tuple[list[Injection], Any, list[Any]]:
    """What the price limits add: injections that stand for cuts, their cost, and their limits."""
    added, cost, limits = [], cp.Constant(0.0), []
    settings, buses = scenario.settings, dict.fromkeys(bus for _, (bus, _) in injections)
    sides = (
        (settings.price_cap, 1, _BUYERS, _SELLERS),
        (settings.price_floor, -1, _SELLERS, _BUYERS),
    )
    for price, sign, cut_kinds, spared_kinds in sides:
        if price is None:
            continue
        for bus in buses:
            cut = cp.Variable(len(tree), nonneg=True)
            added.append((bus, sign * cut))
            cost += sign * price * tree.weight @ cut
            here = [(_side(agent), power) for agent, (at, power) in injections if at == bus]
            # If an agent may trade both ways, a limit on the cut would not be convex.
            if len(buses) > 1 and all(kind in cut_kinds + spared_kinds for kind, _ in here):
                limits.append(cut <= -sign * sum(p for kind, p in here if kind in cut_kinds))
    return added, cost, limits


def _side(agent: Participant) -> str:
    """Its kind, unless it is a generator that may also absorb power."""
    least = vars(agent).get("min_power", ZERO)
    return "" if agent.kind == "generator" and least.table.min() < 0 else agent.label()
