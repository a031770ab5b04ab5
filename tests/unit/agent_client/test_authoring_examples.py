"""The examples in the docstrings of `Agent`, `Model` and `Series` run, and their agents trade."""

import ast
import doctest
import inspect

import pytest

import gridbid
from agent_client.control import authoring as control
from agent_client.custom import authoring

# `Series` is an alias, so only the source has its docstring.
STRINGS = [
    node.value
    for node in ast.walk(ast.parse(inspect.getsource(authoring)))
    if isinstance(node, ast.Constant) and ">>>" in str(node.value)
]


def test_the_examples_run_and_their_agents_trade():
    names = {"__name__": "example"}
    assert len(STRINGS) == 3
    for text in STRINGS:
        example = doctest.DocTestParser().get_doctest(text, names, "authoring", None, 0)
        assert not doctest.DocTestRunner().run(example, clear_globs=False).failed
        names = example.globs
    market = gridbid.Scenario(2).add("town", names["Town"], demand=[3, 5])
    market.add("plant", names["Plant"], cost=30).add("store", names["Store"])
    assert gridbid.run(market, processes=0).welfare == pytest.approx(-120, rel=1e-4)


@pytest.mark.parametrize("kind", [control.Controller, control.Feedback])
def test_the_examples_of_controllers_and_feedback_run(kind):
    example = doctest.DocTestParser().get_doctest(
        kind.__doc__, {"__name__": "example"}, "", None, 0
    )
    assert doctest.DocTestRunner().run(example) == (0, 5)
