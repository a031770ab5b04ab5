"""A distributed electricity market simulator. Only the names in `__all__` are a public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agent_client.custom.authoring import Agent, Model, Series
    from agent_client.strategies.authoring import Strategy
    from gridbid.api import (
        NotClearedError,
        Result,
        Scenario,
        compare,
        env,
        flexibility,
        load,
        market_power,
        parallel_env,
        run,
        sweep,
    )
    from protocol.errors import GridbidError, InputError

__all__ = [
    "Agent",
    "GridbidError",
    "InputError",
    "Model",
    "NotClearedError",
    "Result",
    "Scenario",
    "Series",
    "Strategy",
    "compare",
    "env",
    "flexibility",
    "load",
    "market_power",
    "parallel_env",
    "run",
    "sweep",
]

_HOMES = {
    **dict.fromkeys(("Agent", "Model", "Series"), "agent_client.custom.authoring"),
    **dict.fromkeys(("GridbidError", "InputError"), "protocol.errors"),
    "Strategy": "agent_client.strategies.authoring",
}


def __getattr__(name: str) -> Any:
    """Importing on first use keeps the command line and the launched processes quick to start."""
    if name not in __all__:
        raise AttributeError(f"module 'gridbid' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "gridbid.api")), name)


def __dir__() -> list[str]:
    return list(__all__)
