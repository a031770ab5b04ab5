"""The runs of a study: modes on one scenario, or a sweep over its fields."""

import copy
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

from gridbid.results.notes import Notes
from gridbid.runs.launcher import Watcher
from gridbid.scenario import building, field_paths
from gridbid.scenario.document import Draft, Scenario
from iso_server.modes import MODES, to_compare
from protocol.errors import InputError

MAX_TRIALS = 10_000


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
    draft: Draft, values: Mapping[str, Sequence[Any]], flags: Mapping[str, Any]
) -> list[Trial]:
    """Every combination. A key names a table and one of its fields, as `market.periods`."""
    for key, listed in values.items():
        if not isinstance(listed, list):
            raise InputError(f"the values of {key!r} must be a list, such as [{listed!r}]")
        if key.startswith("market.") and key.removeprefix("market.") in flags:
            raise InputError(f"{key} is both swept and set by an option; keep one of the two")
    if not 0 < (count := prod(map(len, values.values()))) <= MAX_TRIALS:
        raise InputError(f"this sweep has {count:,} runs; give 1 to {MAX_TRIALS:,}")
    if any(field_paths.share(value) is not None for listed in values.values() for value in listed):
        draft = _with_series_read(draft, flags)
    trials = []
    for number, chosen in enumerate(product(*values.values()), 1):
        document, labels = copy.deepcopy(draft.document), dict(zip(values, chosen, strict=True))
        field_paths.assign(document, labels)
        built = _built(replace(draft, document=document), flags)
        trials.append(Trial(f"run-{number}", labels, built))
    return _not_all_bad(trials)


def _with_series_read(draft: Draft, flags: Mapping[str, Any]) -> Draft:
    """So that a percentage can scale a series that is in a file."""
    if isinstance(built := _built(draft, flags), InputError):
        raise built
    return replace(draft, document=built.document, notes=built.notes)
