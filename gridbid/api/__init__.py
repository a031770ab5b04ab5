"""The Python API. docs/python.md describes it, and `gridbid` exports it.

In the examples, `market` is a town and a gas plant over two hours, and `result` is its result.
"""

from gridbid.api.environments import env, parallel_env
from gridbid.api.results import NotClearedError, Result
from gridbid.api.runs import run
from gridbid.api.scenarios import Scenario, load
from gridbid.api.studies import compare, flexibility, market_power, sweep

__all__ = [
    "NotClearedError",
    "Result",
    "Scenario",
    "compare",
    "env",
    "flexibility",
    "load",
    "market_power",
    "parallel_env",
    "run",
    "sweep",
]
