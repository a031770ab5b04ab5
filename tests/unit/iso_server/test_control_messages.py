"""What the ISO refuses in the answers to reviews, and in meter readings."""

import numpy as np
import pytest

from iso_server.transport import meter_reports
from iso_server.transport.bid_collector import AgentHost
from iso_server.transport.reviews import Proposal, review
from protocol.messages import Ack, Metered, ReviewAnswer

HOST = AgentHost("key", ["a", "b"], np.array([4, 7]), (1,), [0, 0])
PRICES = np.array([[10.0], [20.0]])


class Answering:
    def __init__(self, answer):
        self._answer = answer

    def call(self, compose, accept, keys):
        self.heard = compose("r", 0, list(HOST.buses))
        self.refusal = accept(HOST, Ack(run="r", seq=0, review=self._answer))


def answer(unsettled, same_as=0):
    return ReviewAnswer(unsettled=np.array(unsettled), regret=2.0, same_as=same_as)


@pytest.mark.parametrize(
    ("said", "words"),
    [
        (answer([1]), None),
        (None, "was due"),
        (answer([2]), "an agent that it does not have"),
        (answer([-1]), "an agent that it does not have"),
        (answer([0], same_as=4), "does not exist yet"),
    ],
)
def test_a_host_hears_its_own_prices_and_speaks_only_for_its_own_agents(said, words):
    host = Answering(said)
    found = review(host, frozenset(["key"]), Proposal(2, 3, PRICES, 0.01, PRICES + 1, 1.0))
    assert (host.heard.prices.tolist(), host.heard.trial_prices.tolist()) == ([20], [21])
    assert found.unsettled == ([] if words else [7])
    assert words in host.refusal if words else host.refusal is None


def readings(agents, energy):
    zeros = np.zeros(len(agents), int)
    return Metered(
        agents=np.array(agents, int), paths=zeros, periods=zeros, energy=np.array(energy)
    )


@pytest.mark.parametrize(
    ("agents", "energy", "words"),
    [
        ([0, 1], [1.0], "one length"),
        ([], [], "one length"),
        ([2], [1.0], "does not have"),
        ([-1], [1.0], "does not have"),
        ([0], [1e31], "too large"),
    ],
)
def test_bad_readings_are_refused(agents, energy, words):
    assert words in meter_reports.fault(readings(agents, energy), 2)


def test_repeated_readings_are_recorded_once_under_the_rosters_rows():
    reports = meter_reports.MeterReports()
    for _ in range(2):
        reports.enter(HOST.key, HOST.rows, readings([1], [-3.0]))
    (record,) = reports.take(None)
    assert (record.readings.agents.tolist(), record.readings.energy.tolist()) == ([7], [-3])
    assert reports.take(None) == []
