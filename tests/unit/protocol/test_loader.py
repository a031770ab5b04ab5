"""Compiled code comes from the cache, or by numba's public route if that fails."""

import os
import threading
from functools import cache
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
from support import CASES, GRIDBID, cli, column, run, summary

from protocol.native import compiler, loader

# What a later numba or llvmlite might do, as code that every new interpreter runs first.
CHANGES = {
    "numba": """
import numba
def njit(*arguments, real=numba.njit, **options):
    if "_nrt" in options:
        raise KeyError("Unrecognized options: {'_nrt'}")
    return real(*arguments, **options)
numba.njit = njit
""",
    "llvmlite": "import llvmlite.binding\ndel llvmlite.binding.ObjectFileRef.from_data",
}


def double(values):
    for index in range(len(values)):
        values[index] *= 2
    return True


def halve(values):
    values[0] /= 2
    return True


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setenv("GRIDBID_CACHE_DIR", "cache")
    monkeypatch.setattr(loader, "_FELL_BACK", threading.Event())
    monkeypatch.setattr(loader, "_load", cache(loader._load.__wrapped__))


def applied(function):
    values = np.array([2.0, 3.0])
    assert loader.bind(function, values)()
    return values.tolist()


def test_object_code_is_kept_and_used_again(monkeypatch, caplog):
    assert applied(double) == [4, 6]
    loader._load.cache_clear()
    monkeypatch.delattr(compiler, "object_code")
    assert applied(double) == [4, 6]
    assert not caplog.records


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (compiler, "_PRIVATE_OPTIONS", {"_renamed": False}),
        (compiler, "_PRIVATE_OPTIONS", {"_nrt": True, "boundscheck": True}),
        (llvm.ObjectFileRef, "from_data", None),
        (loader, "SYMBOL", "another"),
    ],
    ids=["option refused", "runtime needed", "cannot load", "no entry"],
)
def test_the_public_route_takes_over_with_one_warning(monkeypatch, caplog, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    assert (applied(double), applied(halve)) == ([4, 6], [1, 3])
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("gridbid", "WARNING")
    assert "compiled anew" in record.getMessage()
    assert not list(Path().glob("cache/*"))


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_market_clears_the_same_by_the_public_route(monkeypatch, change):
    monkeypatch.delenv("GRIDBID_CACHE_DIR")
    expected = run(CASES / "town.toml", out="cached")
    Path("sitecustomize.py").write_text(CHANGES[change])
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)
    if change == "numba":  # Code from the cache needs no numba.
        monkeypatch.setenv("GRIDBID_CACHE_DIR", "cache")
    said = cli("run", CASES / "town.toml", "--out", "out", "--no-report", program=GRIDBID)
    assert said.count("compiled anew") == 1
    assert summary()["welfare"] == pytest.approx(expected["welfare"], rel=1e-7)
    assert column("prices", "price") == pytest.approx(column("prices", "price", "cached"), rel=1e-4)
