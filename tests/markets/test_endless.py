"""A market with no end, and an agent's side of awards that it never bid."""

import numpy as np
import pytest
from support import EXAMPLES, in_process
from support.pilot import GRID, live, room

from agent_client.bidding.host import Host
from agent_client.ledger import LedgerEntry
from protocol import slots
from protocol.journal import Journal
from protocol.messages import Award, Open, Settled, Terms

CYCLE, WINDOW = 4, 3
PRICES = np.array([0.1, 0.5, 0.2, 0.9])
STORE = {"kind": "battery", "max_power": 2, "capacity": 5, "initial_energy": 2}
WAVE = [2.0, 1.0, 0.5, 2.0]
AGENTS = {
    "load": {"kind": "load", "demand": WAVE},
    "ramping plant": {"kind": "generator", "max_power": WAVE, "ramp_down": 1, "cost_linear": 0.3},
    "store with series": STORE | {"max_power": WAVE, "water_value": 0.3},
    "job": {"kind": "deferrable_load", "max_power": 2, "start": 1, "end": 4, "energy": 3},
    "car": {"kind": "ev", "max_power": 2, "capacity": 9, "arrive": 0, "depart": 2}
    | {"arrival_energy": 1, "departure_energy": 4},
}


class Alone:
    """One agent that joins at the step `first`, and is told what the test likes."""

    def __init__(self, agent, first, document=None):
        built = in_process.scenario(document or live(CYCLE, 1, agent | {"name": "a"}, endless=True))
        self.market, self.journal, self.step = built.market, Journal(None), first
        self.host = Host(built.market, built.agents, [0], [0], self.journal)
        self.host.joining = True

    def _call(self):
        window = slots.chain(self.market, self.step, WINDOW, 0)
        terms = Terms(step=self.step, slots=window, binds=1, path=0, forecasts=True)
        return {"run": "", "terms": terms, "prices": PRICES[window.period % CYCLE]}

    def _entry(self):
        self.step += 1
        return self.journal.require(LedgerEntry, self.step - 1)

    def takes_prices(self):
        self.host.answer(Open(seq=0, scale=1e-6, **self._call()))
        self.host.answer(Award(run="", seq=1, cleared=True))
        return self._entry()

    def is_awarded(self, power):
        self.host.accept(Settled(scale=0.4, power=np.array([power], float), **self._call()))
        return self._entry()


@pytest.mark.parametrize("name", AGENTS)
def test_a_cycle_far_beyond_the_periods_is_like_one_within_them(name):
    def powers(alone):
        return [alone.takes_prices().power[0] for _ in range(2 * CYCLE)]

    agent = AGENTS[name]
    tiled = {key: value * 5 if value is WAVE else value for key, value in agent.items()}
    for key in tiled.keys() & {"start", "end", "arrive", "depart"}:
        tiled[key] = [tiled[key] + CYCLE * k for k in range(5)]
    expected = powers(Alone(None, CYCLE, live(5 * CYCLE, 1, tiled | {"name": "a"})))
    assert powers(Alone(agent, 250_000 * CYCLE)) == pytest.approx(expected, abs=1e-4)
    assert np.ptp(expected) > 0.4


def test_states_follow_awards_that_were_never_bid(caplog):
    store = Alone(STORE | {"charge_efficiency": 0.8, "water_value": 0.3}, 7)
    found = [store.is_awarded(power).readings[0] for power in (-1.5, 0.7, 2, 0)]
    assert found == pytest.approx([3.2, 2.5, 0.5, 0.5], abs=1e-4)
    assert Alone(room("a"), 3).is_awarded(-2.5).readings == pytest.approx([21.5], abs=1e-4)
    entry = Alone(GRID, 0).is_awarded(12.5)
    assert (entry.power[0], entry.prices[0]) == (12.5, PRICES[0])
    assert entry.utility == pytest.approx([-0.3 * 12.5], abs=1e-2)
    assert not caplog.text

    entry = store.is_awarded(2)
    assert (entry.power[0], entry.readings[0]) == pytest.approx((2, 0), abs=1e-4)
    assert "awarded a power of 2, and the nearest that it can run is 0.5" in caplog.text


def test_a_fleet_follows_with_the_few_devices_that_can(caplog):
    empty = STORE | {"count": 40, "initial_energy": 0}
    fleet = Alone({"kind": "fleet", "devices": [empty, STORE | {"count": 2}]}, 1)
    assert fleet.is_awarded(3).readings == pytest.approx([0, 0.5], abs=1e-3)
    assert not caplog.text


@pytest.mark.slow
def test_a_custom_agent_follows(caplog):
    office = Alone({"kind": f"{EXAMPLES / 'building.py'}:Building", "outdoor": 5}, 9)
    warmer = Alone({"kind": f"{EXAMPLES / 'building.py'}:Building", "outdoor": 5}, 9)
    assert warmer.is_awarded(-2).readings[0] > office.is_awarded(-1).readings[0]
    assert not caplog.text
