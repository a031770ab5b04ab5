"""A mode is one object: other code asks it what it needs, and never what it is called."""

import ast
from typing import get_args

import pytest
from support import ROOT

from iso_server.config import ModeName
from iso_server.stages import MODES

PACKAGES = ("gridbid", "iso_server", "agent_client", "protocol")


def is_a_name(node):
    """A mode's name in quotes, alone or in a collection, or the attribute that holds one."""
    if isinstance(node, ast.Tuple | ast.List | ast.Set):
        return any(map(is_a_name, node.elts))
    if isinstance(node, ast.Constant):
        return node.value in MODES
    return isinstance(node, ast.Attribute) and ast.unparse(node).endswith(
        ("settings.mode", "mode.name")
    )


def compared(node):
    match node:
        case ast.Compare(ops=[ast.Is() | ast.IsNot()]):
            return []
        # Whether a table has the setting `lookahead`, which is also a mode's name.
        case ast.Compare(left=ast.Constant("lookahead"), ops=[ast.In() | ast.NotIn()]):
            return []
        # How an auction's terms tell agents to bid, which may also be "greedy".
        case ast.Compare(left=ast.Attribute(attr="behaviour") | ast.Name("behaviour")):
            return []
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.MatchValue():
            return [node.value]
        case ast.Call(func=ast.Attribute(attr="startswith" | "endswith")):
            return [node.func.value, *node.args]
    return []


def comparisons(source):
    nodes = ast.walk(ast.parse(source))
    return [node.lineno for node in nodes if any(map(is_a_name, compared(node)))]


def test_a_scenario_may_name_exactly_the_registered_modes():
    assert sorted(get_args(ModeName)) == sorted(MODES)


@pytest.mark.parametrize(
    "source",
    [
        "name == 'greedy'",
        "name not in ('plan', 'policy')",
        "run.settings.mode in ROLLING",
        "scenario.mode.name != other",
        "name.endswith('lookahead')",
        "match name:\n  case 'free-storage': pass",
    ],
)
def test_the_search_finds_a_comparison(source):
    assert comparisons(source)


def test_only_the_modes_compare_their_names():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    assert len(paths) > 100
    found = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in paths
        if path.parent != ROOT / "iso_server/stages"
        for line in comparisons(path.read_text(encoding="utf-8"))
    ]
    assert not found
