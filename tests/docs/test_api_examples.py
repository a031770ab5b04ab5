"""The examples in the public API's docstrings run, and print what they say."""

import doctest
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from support import ROOT, need_module

import gridbid
from gridbid import api

MODULES = api.scenarios, api.results, api.runs, api.studies, api.environments
FOUND = (test for module in MODULES for test in doctest.DocTestFinder().find(module, "api"))
EXAMPLES = {test.name.removeprefix("api."): test for test in FOUND if test.examples}


def test_every_public_function_and_method_has_an_example():
    public = [*api.__all__]
    for owner in (gridbid.Scenario, gridbid.Result):
        methods = [k for k, v in vars(owner).items() if callable(v) and not k.startswith("_")]
        public += [f"{owner.__name__}.{name}" for name in methods]
    assert {*public} <= EXAMPLES.keys()


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name):
    market = gridbid.Scenario(periods=2).add("town", "load", demand=[40, 90])
    market.add("gas", "generator", max_power=100, cost_linear=50)
    if name.endswith("to_parquet"):
        need_module("pyarrow")
    if name.endswith("env"):
        need_module("pettingzoo")
    if name.endswith("to_pypsa"):
        network = need_module("pypsa").Network()
        network.add("Bus", "main")
        network.add("Load", "town", bus="main", p_set=40)
        network.add("Generator", "gas", bus="main", p_nom=100, marginal_cost=50)
        network.export_to_netcdf(Path("grid.nc"))
    if name.endswith("to_pandapower"):
        if not find_spec("pandapower"):
            pytest.skip("needs pandapower, with which `make test-lowest` runs it")
        shutil.copy(ROOT / "tests/data/pandapower.json", "feeder.json")
    result = gridbid.run(market, out="results", processes=0)
    EXAMPLES[name].globs = {"gridbid": gridbid, "market": market, "result": result}
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(EXAMPLES[name]).failed
