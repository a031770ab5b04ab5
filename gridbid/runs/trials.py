"""The runs of a study: modes on one scenario, or a sweep over its fields."""

import copy
import hashlib
import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from gridbid.results import wording
from gridbid.results.folder import ResultFolder
from gridbid.results.notes import Notes
from gridbid.runs import runner
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.launcher import Quiet, Watcher
from gridbid.scenario import building, field_paths
from gridbid.scenario.document import Draft, Scenario
from iso_server.modes import MODES, to_compare
from protocol.errors import InputError

MAX_TRIALS = 10_000
CAP = "emissions.cap"


@dataclass(frozen=True)
class Trial:
    folder: str
    labels: dict[str, Any]
    scenario: Scenario | InputError  # Or why it cannot be built.

    def digest(self) -> str:
        """Changes with anything that would change its results."""
        if isinstance(built := self.scenario, InputError):
            return ""
        public = {k: v for k, v in built.document.items() if k not in ("agents", "format_version")}
        settings = built.settings.model_dump(exclude_defaults=True, exclude={"max_rounds"})
        agents = built.fingerprint(list(range(len(built.agents))))
        text = json.dumps([public, settings, agents], default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def _built(draft: Draft, flags: Mapping[str, Any]) -> Scenario | InputError:
    try:
        with (logged := Notes()).from_log():
            built = building.build(draft, flags)
    except InputError as error:
        return error
    return replace(built, notes=[*built.notes, *logged])


def _not_all_bad(trials: list[Trial]) -> list[Trial]:
    refusals = [trial.scenario for trial in trials if isinstance(trial.scenario, InputError)]
    if len(refusals) == len(trials):
        raise refusals[0]
    return trials


def modes(
    draft: Draft, names: Sequence[str] | None, flags: Mapping[str, Any], watcher: Watcher
) -> list[Trial]:
    """Without `names`, every mode that can serve the scenario."""
    own = market.get("mode") if isinstance(market := draft.document.get("market"), dict) else None
    wanted = names or to_compare(own, public_chain="uncertainty" in draft.document)
    trials = []
    for trial in _not_all_bad(
        [Trial(m, {"mode": m}, _built(draft, {**flags, "mode": m})) for m in dict.fromkeys(wanted)]
    ):
        if isinstance(trial.scenario, InputError):
            if trial.folder not in MODES:
                raise trial.scenario
            if not names:
                watcher.warn(f"Skipping {trial.folder}: {str(trial.scenario).splitlines()[0]}")
                continue
        trials.append(trial)
    return trials


def sweep(
    draft: Draft,
    values: Mapping[str, Sequence[Any]],
    flags: Mapping[str, Any],
    watcher: Watcher | None = None,
    options: runner.Options | None = None,
) -> list[Trial]:
    """Every combination. A key names a table and one of its fields, as `market.periods`.

    The last two are for the run that a cap in percent needs first.
    """
    for key, listed in values.items():
        if not isinstance(listed, list):
            such = listed.split(",") if isinstance(listed, str) else [listed]
            raise InputError(f"the values of {key!r} must be a list, such as {such!r}")
        if key.startswith("market.") and key.removeprefix("market.") in flags:
            raise InputError(f"{key} is both swept and set by an option; keep one of the two")
    if not 0 < (count := prod(map(len, values.values()))) <= MAX_TRIALS:
        raise InputError(f"this sweep has {count:,} runs; give 1 to {MAX_TRIALS:,}")
    shares = [k for k, v in values.items() if any(field_paths.share(x) is not None for x in v)]
    if shares:
        draft = _with_series_read(draft, flags)
    if CAP in shares:
        cap = _uncapped(draft, flags, watcher or Quiet(), options or runner.Options())
        draft = replace(draft, document=draft.document | {"emissions": {"cap": cap}})
    trials = []
    for number, chosen in enumerate(product(*values.values()), 1):
        document, labels = copy.deepcopy(draft.document), dict(zip(values, chosen, strict=True))
        field_paths.assign(document, labels)
        built = _built(replace(draft, document=document), flags)
        trials.append(Trial(f"run-{number}", labels, built))
    return _not_all_bad(trials)


def _required(draft: Draft, flags: Mapping[str, Any]) -> Scenario:
    if isinstance(built := _built(draft, flags), InputError):
        raise built
    return built


def _uncapped(
    draft: Draft, flags: Mapping[str, Any], watcher: Watcher, options: runner.Options
) -> float:
    """What the scenario emits with no cap and no price."""
    _required(replace(draft, document=draft.document | {"emissions": {"cap": 1.0}}), flags)
    free = {key: table for key, table in draft.document.items() if key != "emissions"}
    built = _required(replace(draft, document=free), flags)
    if not any(agent.emits() for agent in built.agents):
        raise InputError(f"{CAP}: no agent emits, so there is nothing to take a percentage of")
    own = runner.Options(options.processes, report=False, grace=options.grace)
    with tempfile.TemporaryDirectory() as scratch, ForkServer() as fork_server:
        found = runner.run(built, ResultFolder(Path(scratch)), own, fork_server, watcher)
    if found.get("reason") == wording.CTRL_C:
        raise KeyboardInterrupt
    if found["status"] != "cleared":
        raise InputError(f"{CAP}: a percentage needs a run with no cap. {wording.outcome(found)}")
    total = float(found["emissions"]["total"])
    watcher.warn(f"With no cap or price the market emits {wording.number(total)}, which is 100%.")
    return total


def _with_series_read(draft: Draft, flags: Mapping[str, Any]) -> Draft:
    """So that a percentage can scale a series that is in a file."""
    built = _required(draft, flags)
    return replace(draft, document=built.document, notes=built.notes)
