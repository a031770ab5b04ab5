"""Runs the paper's experiments, each through real processes."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.paper import example
from gridbid.results.tables import records
from gridbid.runs import runner
from gridbid.runs.launcher import Quiet, Watcher
from gridbid.scenario.building import build
from gridbid.scenario.document import Draft
from gridbid.studies import study_runner
from gridbid.studies.cases import Case
from protocol.arrays import Floats

Row = dict[str, Any]
GROWTHS = (1.0, 1.5, 2.0, 2.5, 3.0)
NOISES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
BY_A, BY_NOISE = [(a, 0.0) for a in GROWTHS], [(1.0, noise) for noise in NOISES]
TABLE_I, TABLE_II = (3.0, 0.0), (3.0, 0.5)
LOOKAHEAD = 8
CLAIMED_TOLERANCE = 1e-3
TRACED = ("price_0", "price_1", "price_2", "price_3", "consumer_norm")


@dataclass(frozen=True)
class Measured:
    comparisons: list[Row]  # One for each seed, a, noise and scheme.
    # By experiment, then seed, then auction: a row a round, and a column for each of TRACED.
    traces: dict[str, list[list[Floats]]]
    # The experiment and seed of each traced run that did not clear.
    uncleared: set[tuple[str, int]] = field(default_factory=set)

    def paired(self, a: float, noise: float, figure: str) -> Floats:
        """Rows of (iterative, greedy), for the seeds on which both cleared."""
        rows = [row[figure] for row in self.comparisons if (row["a"], row["noise"]) == (a, noise)]
        pairs = np.array(rows, float).reshape(-1, 2)
        cleared: Floats = pairs[~np.isnan(pairs).any(axis=1)]
        return cleared


def _cases(seed: int, paths: int) -> Iterator[tuple[Row, dict[str, Any], Row]]:
    loose, rolling = {"tolerance": CLAIMED_TOLERANCE}, {"mode": "lookahead", "lookahead": LOOKAHEAD}
    for method in ("adaptive", "subgradient"):
        yield {"trace": method}, example.market(seed), loose | {"method": method}
    yield {"trace": "mpc"}, example.stochastic(seed), loose | rolling
    for a, noise in dict.fromkeys([*BY_A, *BY_NOISE, TABLE_II]):
        document = example.market(seed, a, [-noise, noise] if noise else None)
        random: Row = {"paths": paths} if noise else {}
        iterative = rolling if noise else {"mode": "plan"}
        for scheme, settings in (("iterative", iterative), ("greedy", {"mode": "greedy"})):
            labels = {"seed": seed, "a": a, "noise": noise, "scheme": scheme}
            yield labels, document, settings | random


def _auctions(folder: Path) -> list[Floats]:
    rounds: dict[str, list[list[str]]] = {}
    for row in records(folder, "convergence"):
        rounds.setdefault(row["auction"], []).append([row[key] for key in TRACED])
    return [np.array(rows, float) for rows in rounds.values()]


def measure(seeds: int, paths: int, watcher: Watcher) -> Measured:
    measured = Measured([], {})
    for seed in range(seeds):
        watcher.note(f"Running draw {seed + 1} of {seeds}.")
        cases = [
            Case(str(number), labels, build(Draft(document), settings | {"seed": seed}))
            for number, (labels, document, settings) in enumerate(_cases(seed, paths))
        ]
        with tempfile.TemporaryDirectory() as scratch:
            options = runner.Options(processes=1, report=False)
            rows = study_runner.run_cases(cases, Path(scratch), options, Quiet())
            for case, row in zip(cases, rows, strict=True):
                if "trace" in row:
                    auctions = _auctions(Path(scratch, case.folder))
                    measured.traces.setdefault(row["trace"], []).append(auctions)
                    if row["status"] != "cleared":
                        measured.uncleared.add((row["trace"], seed))
                else:
                    measured.comparisons.append(row)
    return measured
