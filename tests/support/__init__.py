"""Running gridbid as users do, and reading what it wrote."""

import csv
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from gridbid.files.toml_writer import as_toml
from support import commands

ROOT = Path(__file__).parents[2]
CASES, EXAMPLES, SHARED = ROOT / "tests/data/cases", ROOT / "examples", ROOT.parent / "shared"
FAULTS, REGRESSIONS = ROOT / "tests/data/faults", ROOT / "tests/data/regressions"
EXPECTED = json.loads((CASES / "expected.json").read_text())
GRIDBID = [sys.executable, "-m", "gridbid"]


def quick_first(count, cases):
    """Test parameters of which `make test` runs the first few, and `make test-slow` the rest."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [
        pytest.param(*row, marks=[pytest.mark.slow] * (k >= count)) for k, row in enumerate(rows)
    ]


def campaign_size(*, slow, campaign):
    return campaign if os.environ.get("GRIDBID_CAMPAIGN") else slow


def seeds(*, quick, slow, campaign):
    """Test parameters: the first few for `make test`, more for CI, and all for `make campaign`."""
    marks = [()] * quick + [pytest.mark.slow] * (campaign - quick)
    count = campaign_size(slow=slow, campaign=campaign)
    return [pytest.param(seed, marks=marks[seed]) for seed in range(count)]


def need(present, what):
    """A laptop may lack a tool. CI may not."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_module(name):
    need(importlib.util.find_spec(name), f"the {name} package")
    return importlib.import_module(name)


def need_tools(*names, root=False):
    need(not root or (hasattr(os, "geteuid") and os.geteuid() == 0), "root")
    for name in names:
        need(shutil.which(name), name)


def shared(path):
    """Only a machine with no reference data at all may do without a file in CI."""
    if not SHARED.exists():
        pytest.skip("needs the reference data in ../shared")
    need((SHARED / path).exists(), f"the reference data ../shared/{path}")
    return SHARED / path


def call(*command, code=0, timeout=240, **options):
    """What the command printed."""
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=timeout, **options
    )
    output = done.stdout + done.stderr
    assert done.returncode == code, output[-6000:]
    return output


def cli(*arguments, program=None, code=0, **options):
    """With a `program`, or options for its process, the command gets a new interpreter."""
    if program or options:
        output = call(*program or GRIDBID, *arguments, code=code, **options)
    else:
        output = commands.execute(arguments, code)
    assert "Traceback" not in output, output
    return output


def support_program(name):
    """The command that runs one of this folder's modules."""
    return [sys.executable, "-P", Path(__file__).with_name(f"{name}.py")]


def run(source, *flags, out="out", code=0):
    cli("run", source, "--out", out, "--no-report", *flags, code=code)
    return summary(out)


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def rows(name, folder="out"):
    with Path(folder, f"{name}.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(name, key, folder="out", **where):
    return [float(row[key]) for row in rows(name, folder) if where.items() <= row.items()]


def write(document, path="market.toml"):
    Path(path).write_text(as_toml(document), encoding="utf-8")
    return path


def regression(name):
    """A market that once went wrong. It is a file, since a seed changes with its generator."""
    return tomllib.loads((REGRESSIONS / f"{name}.toml").read_text(encoding="utf-8"))


def pair(periods=3, **market):
    """A load and a plant whose marginal cost is its power."""
    load = {"name": "load", "kind": "load", "demand": [10.0 + t % 7 for t in range(periods)]}
    plant = {"name": "plant", "kind": "generator", "max_power": 100, "cost_quadratic": 0.5}
    return {"market": {"periods": periods, **market}, "agents": [load, plant]}


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


class Background:
    """A command that runs while the test goes on."""

    def __init__(self, command, log):
        self._log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                list(map(str, command)), stdout=file, stderr=file, start_new_session=True
            )
        self._handle = psutil.Process(self.process.pid)

    @property
    def output(self):
        return self._log.read_text(encoding="utf-8")

    def says(self, text, seconds=60):
        until(lambda: text in self.output or self.process.poll() is not None, seconds)
        assert text in self.output, self.output

    def ends(self, code=0, seconds=120):
        assert self.process.wait(seconds) == code, self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def family(self):
        with suppress(psutil.NoSuchProcess):
            return self._handle.children(recursive=True)
        return []

    def holder(self, file_name):
        """The descendant that has this file open."""
        for process in self.family():
            with suppress(psutil.Error):
                if any(Path(file.path).name == file_name for file in process.open_files()):
                    return process
        return None

    def kill(self):
        family = self.family() if self.process.poll() is None else []
        self.process.kill()
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait(30)


def copy_checkout(to):
    """What a fresh clone would hold, with any changes not yet committed."""
    for name in call("git", "-C", ROOT, "ls-files", "-co", "--exclude-standard").splitlines():
        if (ROOT / name).is_file():
            Path(to, name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, Path(to, name))
