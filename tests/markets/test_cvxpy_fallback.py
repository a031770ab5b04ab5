"""Custom agents and the central check, on a cvxpy whose internals have changed."""

import shutil
import tomllib

import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from support import EXAMPLES, in_process, pair

from agent_client.custom import programme
from agent_client.solvers.conic_data import ConicData
from gridbid.central import planner


def read_more_of_a_solution(monkeypatch):
    def invert(self, solution, *rest, real=CLARABEL.invert):
        assert len(solution.s)
        return real(self, solution, *rest)

    monkeypatch.setattr(CLARABEL, "invert", invert)


def rename_the_data(monkeypatch):
    real = ConicData.from_cvxpy
    monkeypatch.setattr(ConicData, "from_cvxpy", lambda raw: real({f"{k}_": raw[k] for k in raw}))


@pytest.fixture(autouse=True)
def _not_yet_warned():
    programme._warn_once.cache_clear()


@pytest.fixture(params=[read_more_of_a_solution, rename_the_data])
def change_cvxpy(request, monkeypatch):
    return lambda: request.param(monkeypatch)


def building(**settings):
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    return in_process.scenario(tomllib.loads((EXAMPLES / "building.toml").read_text()), **settings)


def test_a_custom_agent_gives_the_same_answer_with_one_warning(change_cvxpy, caplog):
    outcome, entry = next(in_process.auctions(building()))
    assert not caplog.records
    change_cvxpy()
    fallen, fallen_entry = next(in_process.auctions(building()))
    assert fallen.status == "cleared"
    assert in_process.welfare(fallen_entry) == pytest.approx(in_process.welfare(entry), rel=1e-5)
    assert fallen.prices == pytest.approx(outcome.prices, rel=1e-3)
    assert fallen_entry.readings == pytest.approx(entry.readings, abs=0.05)
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("gridbid", "WARNING")
    assert "slower route" in record.getMessage()


@pytest.mark.slow
def test_a_custom_agent_carries_its_state_from_window_to_window(monkeypatch, caplog):
    expected = in_process.played(building(mode="lookahead", lookahead=6))
    read_more_of_a_solution(monkeypatch)
    found = in_process.played(building(mode="lookahead", lookahead=6))
    assert found == pytest.approx(expected, rel=1e-4)
    assert len(caplog.records) == 1


def test_the_central_check_gives_the_same_optimum(change_cvxpy):
    change_cvxpy()
    found = planner.optimum(in_process.scenario(pair()))
    assert (found.status, found.solver) == ("optimal", "CLARABEL")
    assert found.welfare == pytest.approx(-182.5, rel=1e-6)
    assert found.prices == pytest.approx([10, 11, 12], rel=1e-5)


def test_the_central_check_still_finds_a_shortage(change_cvxpy):
    market = pair()
    market["agents"][1]["max_power"] = 5
    change_cvxpy()
    found = planner.optimum(in_process.scenario(market))
    assert (found.status, found.welfare) == ("infeasible", None)
