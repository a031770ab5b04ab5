"""The runs of a study: modes on one scenario, or a sweep over its fields."""

import copy
import hashlib
import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
CAP, PRICE = "emissions.cap", "emissions.price"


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
        for table, key in (("market", "max_rounds"), ("network", "coordinates")):
            public[table] = {k: v for k, v in public.get(table, {}).items() if k != key}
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
    uncapped = _Uncapped(flags, watcher or Quiet(), options or runner.Options())
    combinations = (dict(zip(values, chosen, strict=True)) for chosen in product(*values.values()))
    return _not_all_bad(
        [
            Trial(f"run-{number}", labels, _swept(draft, labels, flags, uncapped))
            for number, labels in enumerate(combinations, 1)
        ]
    )


def _assigned(draft: Draft, values: Mapping[str, Any]) -> Draft:
    field_paths.assign(document := copy.deepcopy(draft.document), values)
    return replace(draft, document=document)


def _misspelt(draft: Draft, keys: list[str], flags: Mapping[str, Any]) -> InputError | None:
    """Removing a field that is not there changes nothing, so its name is tried with a value."""
    for key in keys:
        if not field_paths.has(draft.document, key):
            built = _built(_assigned(draft, {key: 0}), flags)
            unknown = f"{key.rpartition('.')[2]}: is not a known key"
            if isinstance(built, InputError) and unknown in str(built):
                return built
    return None


def _swept(
    draft: Draft, labels: dict[str, Any], flags: Mapping[str, Any], uncapped: "_Uncapped"
) -> Scenario | InputError:
    """A percentage of a series follows the other values, which may change how files are read.

    So does the removal of what a fleet's table file may hold. A percentage of a cap comes last.
    """
    shares = {
        key: value
        for key, value in labels.items()
        if field_paths.share(value) is not None
        and (key == CAP or not field_paths.is_written_out(draft.document, key))
    }
    removed = [key for key, value in labels.items() if field_paths.removes(key, value)]
    absent = [key for key in removed if not field_paths.has(draft.document, key)]
    draft = _assigned(draft, {key: value for key, value in labels.items() if key not in shares})
    cap = field_paths.share(shares.pop(CAP, None))
    late = shares | {key: None for key in removed if key in absent or "*" in key}
    if late := {key: value for key, value in late.items() if value or key not in (CAP, PRICE)}:
        if isinstance(built := _built(draft, flags), InputError):
            return built
        draft = replace(draft, document=built.document, notes=built.notes)
        if misspelt := _misspelt(draft, [key for key in absent if key in late], flags):
            return misspelt
        draft = _assigned(draft, late)
    if cap is not None:
        others = {key: value for key, value in labels.items() if key != CAP}
        try:  # A cap that is only just met would have any of many prices.
            last = {CAP: cap * uncapped.total(draft, others) if cap < 1 else None}
        except InputError as error:
            return error
        if PRICE in labels:
            last[PRICE] = draft.document.get("emissions", {}).get("price")
        draft = _assigned(draft, last)
    return _built(draft, flags)


def _required(draft: Draft, flags: Mapping[str, Any]) -> Scenario:
    if isinstance(built := _built(draft, flags), InputError):
        raise built
    return built


@dataclass
class _Uncapped:
    """What scenarios emit with no cap and no price. Each is run once."""

    flags: Mapping[str, Any]
    watcher: Watcher
    options: runner.Options
    _totals: dict[str, float] = field(default_factory=dict)

    def total(self, draft: Draft, labels: dict[str, Any]) -> float:
        if (key := repr(labels)) not in self._totals:
            self._totals[key] = total = self._run(draft)
            whose = f"{wording.run_name(labels)}: " * bool(labels)
            emitted = wording.number(total)
            self.watcher.warn(
                f"{whose}With no cap or price the market emits {emitted}, which is 100%."
            )
        return self._totals[key]

    def _run(self, draft: Draft) -> float:
        _required(_assigned(draft, {CAP: 1.0}), self.flags)  # Some modes refuse any cap.
        built = _required(_assigned(draft, {CAP: None}), self.flags)
        if not any(agent.emits() for agent in built.agents):
            raise InputError(
                f"{CAP}: no agent emits; give them rates, such as --set NAME.emissions=0.9. "
                "A * in NAME stands for any text"
            )
        self.watcher.note("Running it with no cap first, to find what 100% is.")
        own = runner.Options(self.options.processes, report=False, grace=self.options.grace)
        with tempfile.TemporaryDirectory() as scratch, ForkServer() as fork_server:
            found = runner.run(built, ResultFolder(Path(scratch)), own, fork_server, self.watcher)
        if found.get("reason") == wording.CTRL_C:
            raise KeyboardInterrupt
        if found["status"] != "cleared":
            raise InputError(
                f"{CAP}: a percentage needs a run with no cap. {wording.outcome(found)}"
            )
        return float(found["emissions"]["total"])
