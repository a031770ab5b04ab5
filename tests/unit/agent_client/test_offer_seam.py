"""An offer made in `Offer.apply` alone moves every solver's bids, and no one's true utility."""

from dataclasses import replace

import numpy as np
import pytest
from support import in_process

from agent_client.offers.offer import Offer

MARKUP = 7.0
WEATHER = {"states": ["calm", "windy"], "transition": [[0.8, 0.2], [0.2, 0.8]], "initial": "calm"}
UNIT = {"min_power": 2, "commitment": {"startup_cost": 5}}
RAMPS = {"ramp_up": 20, "ramp_down": 20}


def played(mode, fields, cost):
    """The energy of the plant, its utility, and every price and regret."""
    plant = {"name": "plant", "kind": "generator", "max_power": 20, "cost_linear": cost, **fields}
    rival = {"name": "rival", "kind": "generator", "max_power": 50, "cost_quadratic": 1}
    load = {"name": "load", "kind": "load", "demand": 20}
    document = {"market": {"periods": 3, "mode": mode}, "agents": [plant, rival, load]}
    if mode == "free-storage":
        document["uncertainty"] = WEATHER
    totals, prices = np.zeros(2), []
    for outcome, entry in in_process.auctions(in_process.scenario(document)):
        assert outcome.status == "cleared"
        if entry.slots:
            power, utility = (np.reshape(each, (3, -1))[0] for each in (entry.power, entry.utility))
            totals += power @ entry.slots.weight, utility @ entry.slots.probability
        prices += [*np.ravel(outcome.prices), *entry.regret]
    return *totals, prices


@pytest.mark.parametrize(
    ("mode", "fields"),
    [
        ("plan", {}),
        ("plan", UNIT),
        ("lookahead", RAMPS),
        ("lookahead", UNIT),
        ("greedy", UNIT),
        ("free-storage", {}),
        ("free-storage", RAMPS),
    ],
)
def test_a_marked_up_plant_bids_like_a_dearer_one(mode, fields, monkeypatch):
    energy, utility, prices = played(mode, fields, 10 + MARKUP)
    truthful = Offer.apply

    def marked_up(self, device, *arguments):
        offered = truthful(self, device, *arguments)
        if device.name != "plant":
            return offered
        linear = offered.problem.stages["linear"] + MARKUP
        return replace(offered, problem=offered.problem.altered(linear=linear))

    monkeypatch.setattr(Offer, "apply", marked_up)
    found = played(mode, fields, 10)
    assert energy > 1
    assert found[:2] == pytest.approx((energy, utility + MARKUP * energy), rel=1e-6)
    assert found[2] == pytest.approx(prices, rel=1e-6, abs=1e-6)
