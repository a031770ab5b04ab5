"""Reserves and emissions that are stated wrongly, or that a mode cannot trade, are refused."""

from pathlib import Path

import jsonschema
import pytest
from support import in_process, write
from support.product_cases import uncertain, with_both

from gridbid import importers
from gridbid.scenario import building, reference
from protocol.errors import InputError

SPIN = {"name": "spin", "requirement": 1}
PLANT = {"name": "x", "kind": "generator", "max_power": 9}
LOAD = {"name": "x", "kind": "load", "demand": 1}
CAP = {"emissions": {"cap": 5}}


def one(agent):
    return {"agents": [agent]}


def mode(name, **more):
    return {"market": {"periods": 4, "mode": name, **more}}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (one(PLANT | {"reserves": {"spinn": {}}}), ["'x'", "'spinn' is not a reserve", "'spin'"]),
        ({"reserves": None}, ["'coal'", "add a [[reserves]] table"]),
        (one(PLANT | {"reserves": {"spin": {"cost": -1}}}), ["'x'", "spin", "cost", "0"]),
        (one(PLANT | {"reserves": {"spin": {"most": 1}}}), ["'x'", "most"]),
        (one(PLANT | {"reserves": ["spin"]}), ["'x'", "reserves", "table"]),
        (one(PLANT | {"emissions": -0.5}), ["'x'", "emissions", "0"]),
        (one(PLANT | {"emissions": 1, "min_power": -2}), ["'x'", "emissions", "min_power"]),
        (one(LOAD | {"reserves": {"spin": {}}}), ["'x'", "reserves", "value"]),
        (one(LOAD | {"value": 9, "reserves": {"down": {}}}), ["'x'", "'down'", "downward"]),
        ({"emissions": {"cap": 5, "price": 2}}, ["[emissions]", "both a cap and a price"]),
        ({"emissions": {}}, ["[emissions]", "neither"]),
        ({"emissions": {"cap": -5}}, ["[emissions]", "cap", "0"]),
        ({"reserves": [SPIN, SPIN]}, ["'spin'", "duplicate"]),
        ({"reserves": SPIN}, ["[[reserves]]"]),
        ({"reserves": [SPIN | {"requirement": -1}]}, ["'spin'", "requirement", "0 or more"]),
        ({"reserves": [SPIN | {"requirement": [1, 2]}]}, ["'spin'", "2 values", "4 periods"]),
        ({"reserves": [SPIN | {"direction": "upward"}]}, ["'spin'", "direction", "'up'"]),
        (CAP | mode("lookahead"), ["cap", "lookahead", "give a price"]),
        (CAP | mode("greedy"), ["cap", "greedy", "give a price"]),
        (mode("free-storage"), ["free-storage", "[[reserves]]"]),
        (mode("plan", method="subgradient"), ["subgradient", "[[reserves]]"]),
        (mode("plan", probe=1), ["probe", "[[reserves]]"]),
    ],
)
def test_the_cause_is_named(change, words):
    with pytest.raises(InputError) as refusal:
        building.build(importers.read(Path(write(with_both() | change))))
    assert [word for word in words if word not in str(refusal.value)] == [], refusal.value


def test_a_requirement_is_read_from_a_file():
    Path("need.csv").write_text("hour;spin\n0;1,5\n1;2\n2;0\n3;4\n")
    market = with_both()
    market["reserves"][0]["requirement"] = {"file": "need.csv", "column": "spin"}
    assert in_process.scenario(market).products.reserves[0].requirement == [[1.5], [2], [0], [4]]
    Path("need.csv").write_text("hour,spin\n0,1\n1,-2\n2,0\n3,4\n")
    with pytest.raises(InputError, match=r"'spin': requirement.*need\.csv: line 3"):
        in_process.scenario(market)


@pytest.mark.parametrize(
    "change",
    [
        {"emissions": {"cap": 5, "price": 2}},
        {"reserves": [{"name": "spin"}]},
        one(PLANT | {"reserves": {"spin": {"most": 1}}}),
    ],
)
def test_the_schema_knows_products(change):
    market, validator = uncertain(with_both()), jsonschema.Draft7Validator(reference.schema())
    validator.validate(market)
    assert not validator.is_valid(market | change)
