"""Runs a sample of the suite on the lowest versions that pyproject.toml allows.

Use the lowest Python too, since old releases have no wheels for a new one.

pandapower needs pandas 2, so it cannot join the development environment, which tests pandas 3. Its
tests run here afterwards, where the kernels are compiled already and few packages must change.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = "system/test_api.py::test_each_example_clears_and_fits_the_schema"
PANDAPOWER = ["tests/peers", "tests/docs/test_api_examples.py", "-k", "pandapower"]
# For each dependency with a floor, tests that use it.
SAMPLE = {
    "chardet": [
        "unit/series/test_series.py::test_encodings",
        "unit/scenario/test_bad_input.py::test_scenarios_as_windows_saves_them",
    ],
    "clarabel": ["markets/test_units.py::test_a_custom_agent_in_physical_units"],
    "cloudpickle": [
        "markets/test_custom.py::test_a_script_with_no_main_guard_and_a_class_of_its_own"
    ],
    "cvxpy": [f"{EXAMPLES}[building]", "markets/test_cvxpy_fallback.py"],
    "gymnasium": ["markets/test_environments.py::test_gymnasiums_checker"],
    "highspy": [
        "markets/test_free_storage.py::test_a_battery_on_paper",
        "markets/test_commitment.py::test_a_small_market_matches_a_milp",
    ],
    "llvmlite": ["unit/protocol/test_loader.py"],
    "matplotlib": ["system/test_report.py"],
    "msgpack": ["unit/protocol"],
    "numba": [f"{EXAMPLES}[fleet]"],
    "numpy": [f"{EXAMPLES}[town]"],
    "openpyxl": ["unit/series/test_series.py::test_a_workbook"],
    "pandas": [
        "system/test_api.py::test_tables_keep_names_and_times",
        "system/test_studies.py::test_names_that_pandas_takes_for_missing_values",
    ],
    "pettingzoo": ["markets/test_environments.py::test_pettingzoos_checkers"],
    "pydantic": ["unit/protocol", "system/test_compatibility.py"],
    "pyzmq": ["system/test_admission.py::test_an_unknown_key_can_neither_bid_nor_read"],
    "qdldl": ["markets/test_line_bids.py::TestWhereLinesBid::test_three_buses_on_paper"],
    "rich": ["unit/scenario/test_bad_input.py::test_names_stay_text_in_the_terminal_and_in_tables"],
    "scipy": [
        "markets/test_feeders.py::test_baran_and_wus_feeder",
        "markets/test_network.py::test_three_buses_on_paper",
        "markets/test_line_bids.py::TestWhereLinesBid::test_meshed_grids",
        "markets/test_line_bids.py::test_an_overload_that_no_dispatch_relieves_is_named",
        "markets/test_network.py::test_a_shortage_behind_a_line_is_placed",
        "unit/series/test_series.py::test_a_known_chain_is_recovered",
    ],
    "tomli-w": ["unit/importers/test_importers.py::test_a_pglib_day_on_paper_and_converted"],
    "typer": ["system/test_machines.py::test_parties_who_trust_no_one"],
}


def floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = project["dependencies"] + project["optional-dependencies"]["rl"]
    found = (re.match(r"([\w.-]+).*?>=\s*([\w.]+)", text) for text in needed)
    return {match[1]: match[2] for match in found if match}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", metavar="NAME==VERSION", help="try another floor")
    versions = floors() | dict(trial.split("==") for trial in parser.parse_args().trials)
    if unused := sorted(versions.keys() - SAMPLE.keys()):
        sys.exit(f"SAMPLE has no test for {', '.join(unused)}; add one")
    pins = [f"{name}=={version}" for name, version in versions.items()]
    tests = dict.fromkeys(f"tests/{test}" for name in versions for test in SAMPLE[name])
    print(*pins, flush=True)
    with tempfile.TemporaryDirectory(prefix="gridbid-lowest-") as folder:
        venv.create(folder)
        python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        pip = [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-compile"]
        install = [*pip, "--only-binary=:all:", *pins, "-e", f"{ROOT}[test]"]
        if subprocess.run(install, timeout=900).returncode:
            sys.exit("These versions cannot be installed together; raise a floor in pyproject.toml")
        # With a cache of its own, it is this numba that compiles the kernel.
        environment = os.environ | {"GRIDBID_CACHE_DIR": str(Path(folder, "cache"))}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        pytest = [python, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not slow"]
        kept = [pin for pin in pins if pin.split("==")[0] not in ("pandas", "scipy")]
        extra = [*pip, "--only-binary=:all:", *kept, "-e", f"{ROOT}[test,simbench]"]
        for command in ([*pytest, *tests], extra, [*pytest, *PANDAPOWER]):
            if code := subprocess.run(command, cwd=ROOT, env=environment, timeout=900).returncode:
                sys.exit(code)


if __name__ == "__main__":
    main()
