"""Sites in the central problem: each one's devices, its connection and its bill."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from agent_client.devices import Device, Participant
from agent_client.devices.base import DeviceModel
from agent_client.devices.converter import terminals
from agent_client.devices.fleet import row_of, summed
from agent_client.devices.site import Site
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from gridbid.central.solver import maximise
from protocol.arrays import Floats
from protocol.market import NO_LIMIT, Market


def _month_paths(market: Market, tree: ScenarioTree) -> list[tuple[float, list[int]]]:
    """For each history up to a month's end, its probability, and its nodes in that month."""
    periods = np.arange(market.periods)
    months = [time[:7] for time in market.times(periods)] if market.start else [""] * len(periods)
    months, found = [*months, "the end"], []
    for last, period in enumerate(tree.period.tolist()):
        if months[period] != months[period + 1]:
            nodes = [last]
            while (up := tree.parent[nodes[-1]]) >= 0 and months[tree.period[up]] == months[period]:
                nodes.append(int(up))
            # Weights count a period's energy several times, and a month's peak only once.
            found.append((tree.probability[last] / market.weights_of(periods)[period], nodes))
    return found


def _one_site(
    site: Site, row: int, devices: Sequence[DeviceModel], tree: ScenarioTree, market: Market
) -> DeviceModel:
    def given(series: SeriesValues) -> Floats:
        return tree.values(row_of(series, row))

    inside = summed(devices)
    bought, sold = cp.Variable(len(tree), nonneg=True), cp.Variable(len(tree), nonneg=True)
    limits = [*inside.constraints, sold - bought == inside.power]
    for flow, most in ((bought, given(site.max_import)), (sold, given(site.max_export))):
        limits += [flow[most < NO_LIMIT] <= most[most < NO_LIMIT]] if most.min() < NO_LIMIT else []
    paid, earned = given(site.import_charge), -given(site.export_charge)
    if site.retail_price is not None:
        paid = paid + given(site.retail_price)
        earned = earned + given(site.retail_export_price or site.retail_price)
    bill = cp.multiply(tree.hours * paid, bought) - cp.multiply(tree.hours * earned, sold)
    if rate := row_of(site.peak_charge, row):
        peaks = sum(chance * cp.max(bought[nodes]) for chance, nodes in _month_paths(market, tree))
        bill += rate * peaks * np.eye(1, len(tree))[0] / tree.probability[0]
    return DeviceModel(inside.power, inside.utility - bill, limits)


def site_model(
    site: Site, tree: ScenarioTree, market: Market, model_of: Callable[[Device], DeviceModel]
) -> DeviceModel:
    """Its utility is net of its bills. Its `power` has a row for each of its buses."""
    each: list[Any] = []
    for local in site.by_bus():
        devices = zip(*local.batches, strict=True)
        models = [[*map(model_of, own)] for own in devices]
        each.append(
            summed([_one_site(local, k, own, tree, market) for k, own in enumerate(models)])
        )
    whole = summed(each)
    return DeviceModel(cp.vstack([model.power for model in each]), whole.utility, whole.constraints)


def apart_from_market(
    agent: Participant, model: DeviceModel, tree: ScenarioTree, taken: Mapping[str, Floats]
) -> DeviceModel:
    """A site on a retail tariff optimises by itself, and the market takes its power as given.

    It may have many best plans, so that power is the one that the run's ISO has `taken`, by
    terminal. The two welfares then agree only if the run's plan was one of the best.
    """
    if not (isinstance(agent, Site) and agent.on_retail):
        return model
    if agent.name in taken:
        return replace(
            model, power=cp.Constant(np.array([taken[t.name] for t in terminals(agent)]))
        )
    found = maximise(model.utility @ tree.probability, model.constraints)
    return model if found.welfare is None else replace(model, power=cp.Constant(model.power.value))
