"""Environments for reinforcement learning."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from gridbid.api.scenarios import Place, Scenario, draft_and_settings
from gridbid.results.notes import Notes
from gridbid.scenario.document import BuiltScenario
from protocol.errors import InputError

if TYPE_CHECKING:
    from gridbid.environments.parallel import ParallelMarketEnv
    from gridbid.environments.single import MarketEnv


def _for_learners(
    source: Scenario | Place, settings: Mapping[str, Any], needs: str
) -> BuiltScenario:
    from gridbid.environments.episodes import rolling_scenario

    if find_spec(needs) is None:
        raise InputError(f"this environment needs {needs}; run pip install 'gridbid[rl]'")
    scenario = rolling_scenario(*draft_and_settings(source, settings))
    Notes().log_others(scenario.notes)
    return scenario


def env(
    source: Scenario | Place,
    *,
    owner: str,
    offers: Mapping[str, Sequence[float]] | None = None,
    **settings: Any,
) -> "MarketEnv":
    """Make a Gymnasium environment, in which a step is an auction and the reward is a true profit.

    `offers` gives the fields that an action sets, each with its values at actions of -1 and 1.

    >>> market.agent("gas")["owner"] = "east"
    >>> env = gridbid.env(market, owner="east", offers={"markup": (0, 20)})
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([0.0])
    >>> info["offers"], round(reward)
    ({'gas.markup': 10.0}, 400)
    """
    scenario = _for_learners(source, settings, "gymnasium")
    from gridbid.environments.single import MarketEnv

    return MarketEnv(scenario, owner, offers)


def parallel_env(
    source: Scenario | Place,
    *,
    owners: Sequence[str],
    offers: Mapping[str, Sequence[float]] | None = None,
    **settings: Any,
) -> "ParallelMarketEnv":
    """Make a PettingZoo environment whose agents are these owners. It is otherwise like `env`.

    >>> market.agent("gas")["owner"] = "east"
    >>> env = gridbid.parallel_env(market, owners=["east"], offers={"markup": (0, 20)})
    >>> observations, infos = env.reset(seed=0)
    >>> round(env.step({"east": [1.0]})[1]["east"])
    800
    """
    scenario = _for_learners(source, settings, "pettingzoo")
    from gridbid.environments.parallel import ParallelMarketEnv

    return ParallelMarketEnv(scenario, owners, offers)
