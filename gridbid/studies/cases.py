"""The runs of a study: modes on one scenario, or a sweep over its fields."""

import copy
import hashlib
import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, get_args

from gridbid.files.nested import at
from gridbid.files.validation import suggest
from gridbid.report import wording
from gridbid.results.folder import ResultFolder
from gridbid.results.notes import Notes
from gridbid.runs import runner
from gridbid.runs.launcher import Quiet, Watcher
from gridbid.scenario import building, field_paths, field_values, plant_lists
from gridbid.scenario.document import BuiltScenario, Draft, Table
from gridbid.scenario.field_values import removes, share, with_values
from iso_server.config import Design
from iso_server.stages import MODES, to_compare
from protocol.errors import InputError, Keys

MAX_CASES = 10_000
CAP, PRICE = "emissions.cap", "emissions.price"
UNCHANGED = "unchanged"  # Its label for a field that only other cases set.
ONE_ZONE = "one-zone"  # The zonal design, without the scenario's zones.
DESIGNS = (*get_args(Design), ONE_ZONE)
_CAUTIONS = {
    "limit": ("reverse_limit", "a line's reverse_limit stays as it is, unless you sweep it too."),
    "demand": (
        "elasticity",
        "an elastic load values more energy as its demand grows, which counts as welfare. "
        "Compare prices and the other agents.",
    ),
}
Places = Mapping[str, list[Keys]]  # The fields that each key sets.


@dataclass(frozen=True)
class Case:
    folder: str
    labels: dict[str, Any]
    scenario: BuiltScenario | InputError  # Or why it cannot be built.

    def digest(self) -> str:
        """Changes with anything that would change its results."""
        if isinstance(built := self.scenario, InputError):
            return ""
        public = {k: v for k, v in built.document.items() if k not in ("agents", "format_version")}
        for table, key in (("market", "max_rounds"), ("network", "coordinates")):
            public[table] = {k: v for k, v in public.get(table, {}).items() if k != key}
        if not built.settings.is_zonal:  # Earlier releases did not import them.
            public["network"].pop("zones", None)
        grid, unused = public["network"], built.network.unused_fields if built.network else []
        for kind in grid.keys() & {"lines", "transformers"}:
            grid[kind] = [{k: v for k, v in b.items() if k not in unused} for b in grid[kind]]
        settings = built.settings.model_dump(exclude_defaults=True, exclude={"max_rounds"})
        agents = built.whole_fingerprint()
        text = json.dumps([public, settings, agents], default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def _built(draft: Draft, flags: Mapping[str, Any]) -> BuiltScenario | InputError:
    try:
        with (logged := Notes()).from_log():
            built = building.build(draft, flags)
    except InputError as error:
        return error
    return replace(built, notes=[*built.notes, *logged])


def _not_all_bad(cases: list[Case]) -> list[Case]:
    refusals = [case.scenario for case in cases if isinstance(case.scenario, InputError)]
    if len(refusals) == len(cases):
        raise refusals[0]
    return cases


def modes(
    draft: Draft, names: Sequence[str] | None, flags: Mapping[str, Any], watcher: Watcher
) -> list[Case]:
    """Without `names`, every mode that can serve the scenario."""
    own = market.get("mode") if isinstance(market := draft.document.get("market"), dict) else None
    wanted = names or to_compare(own, public_chain="uncertainty" in draft.document)
    cases = []
    for case in _not_all_bad(
        [Case(m, {"mode": m}, _built(draft, {**flags, "mode": m})) for m in dict.fromkeys(wanted)]
    ):
        if isinstance(case.scenario, InputError):
            if case.folder not in MODES:
                raise case.scenario
            if not names:
                watcher.warn(f"Skipping {case.folder}: {case.scenario.problems[0]}")
                continue
        cases.append(case)
    return cases


def comparison(
    draft: Draft,
    names: Sequence[str] | None,
    designs: Sequence[str] | None,
    flags: Mapping[str, Any],
    watcher: Watcher,
) -> list[Case]:
    """Each of the designs in each of the modes `names`, or else in the scenario's own mode."""
    if not designs:
        return modes(draft, names, flags, watcher)
    if "design" in flags:
        raise InputError("--designs and --design both choose the design; keep one of the two")
    cases = []
    for design, mode in product(dict.fromkeys(designs), dict.fromkeys(names or [""])):
        if design not in DESIGNS:
            raise InputError(f"{design!r} is not a design; {suggest(design, DESIGNS)}")
        if mode and mode not in MODES:
            raise InputError(f"{mode!r} is not a mode; {suggest(mode, MODES)}")
        labels = {"design": design} | ({"mode": mode} if mode else {})
        own, settings = draft, {**flags, **labels}
        if design == ONE_ZONE:
            own, settings = _undivided(draft), settings | {"design": "zonal"}
        cases.append(Case("-".join(labels.values()), labels, _built(own, settings)))
    return _not_all_bad(cases)


def _undivided(draft: Draft) -> Draft:
    if not isinstance(network := draft.document.get("network"), dict):
        return draft
    whole = {key: value for key, value in network.items() if key not in ("zones", "borders")}
    return replace(draft, document=draft.document | {"network": whole})


def sweep(
    draft: Draft,
    values: Mapping[str, Sequence[Any]],
    flags: Mapping[str, Any],
    watcher: Watcher | None = None,
    options: runner.Options | None = None,
    listed_cases: Sequence[Mapping[str, Any]] = ({},),
) -> list[Case]:
    """Every combination. A key names a table and one of its fields, as `market.periods`.

    Each of `listed_cases` gives some fields one value, and is run with every combination.
    `watcher` and `options` serve the uncapped run, which a cap given in percent needs first.
    """
    for key, listed in values.items():
        if not isinstance(listed, list):
            such = listed.split(",") if isinstance(listed, str) else [listed]
            raise InputError(f"the values of {key!r} must be a list, such as {such!r}")
    keys = _case_keys(listed_cases, values)
    for key in (*keys, *values):
        if key.startswith("market.") and key.removeprefix("market.") in flags:
            raise InputError(f"{key} is both swept and set by an option; keep one of the two")
    if not 0 < (count := len(listed_cases) * prod(map(len, values.values()))) <= MAX_CASES:
        raise InputError(f"this sweep has {count:,} runs; give 1 to {MAX_CASES:,}")
    draft, watcher = plant_lists.expanded(draft), watcher or Quiet()
    given = [{key: case[key] for key in case if key != wording.CASE} for case in listed_cases]
    located = [
        _located(draft, {k: [v] for k, v in own.items()} | dict(values), flags) for own in given
    ]
    for caution in dict.fromkeys(c for own in located for c in _cautions(draft.document, own)):
        watcher.warn(caution)
    for key in _negative_costs(given, values):
        watcher.warn(
            f"{key}: a negative cost counts as a real saving that no one pays for. To study a "
            "subsidy, sweep support.premium instead."
        )
    uncapped = _Uncapped(flags, watcher, options or runner.Options())
    runs: list[Case] = []
    for number, (case, own, places) in enumerate(zip(listed_cases, given, located, strict=True), 1):
        labels = {
            key: case.get(key, str(number) if key == wording.CASE else UNCHANGED) for key in keys
        }
        for chosen in product(*values.values()):
            point = dict(zip(values, chosen, strict=True))
            built = _swept(draft, own | point, places, flags, uncapped)
            runs.append(Case(f"run-{len(runs) + 1}", labels | point, built))
    return _not_all_bad(runs)


def _case_keys(listed: Sequence[Mapping[str, Any]], values: Mapping[str, Any]) -> list[str]:
    """Those that any listed case has, with its name first."""
    for case in (case for case in listed if not isinstance(case, Mapping)):
        raise InputError(f"a case must be a dict of NAME.FIELD keys and values, not {case!r:.60}")
    keys = dict.fromkeys(key for case in listed for key in case)
    for key in keys.keys() & values.keys():
        raise InputError(f"{key} is both swept and set by a case; keep one of the two")
    return sorted(keys, key=lambda key: key != wording.CASE)


def _located(draft: Draft, values: Mapping[str, Sequence[Any]], flags: Mapping[str, Any]) -> Places:
    places = field_paths.locate(draft.document, list(values))
    for key, listed in values.items():
        for value in listed:
            field_values.check_unsigned(key, value)
        scales = all(share(key, value) is not None for value in listed)
        if not scales and (inner := field_paths.inside(places, key)):
            raise InputError(
                f"{key!r} replaces the table that holds {inner!r}; keep one of the two"
            )
        if key not in (CAP, PRICE) and all(removes(key, value) for value in listed):
            _check_removable(draft, key, places[key], flags)
    return places


def _cautions(document: Table, places: Places) -> Iterator[str]:
    """Where a field that is not swept changes what a swept one means."""
    swept = {place for own in places.values() for place in own}
    for key, own in places.items():
        if (found := _CAUTIONS.get(str(own[0][-1]))) is not None:
            beside = [(*place[:-1], found[0]) for place in own]
            if with_values(document, [place for place in beside if place not in swept]):
                yield f"{key}: {found[1]}"


def _negative_costs(cases: list[Table], values: Mapping[str, Sequence[Any]]) -> list[str]:
    tried = [pair for case in cases for pair in case.items()]
    tried += [(key, value) for key, listed in values.items() for value in listed]
    costs = ((key, value) for key, value in tried if key.endswith(".cost_linear"))
    return sorted({key for key, value in costs if isinstance(value, int | float) and value < 0})


def _check_removable(draft: Draft, key: str, places: list[Keys], flags: Mapping[str, Any]) -> None:
    """With no other value to try, a misspelt name would pass for a field that is not set."""
    if with_values(draft.document, places):
        return
    built = _built(draft, flags)
    if isinstance(built, BuiltScenario) and with_values(built.document, places):
        return
    if isinstance(at(draft.document, places[0][:-1]), dict):
        field_values.put(emptied := copy.deepcopy(draft.document), places[0], None)
        if isinstance(_built(replace(draft, document=emptied), flags), BuiltScenario):
            return
    raise field_values.no_value(draft.document, places[0], f"remove {key!r}", "add other values")


def _assigned(draft: Draft, values: Mapping[str, Any], places: Places | None = None) -> Draft:
    places = places or field_paths.locate(draft.document, list(values))
    field_values.assign(document := copy.deepcopy(draft.document), values, places)
    return replace(draft, document=document)


def _needs_files(document: Table, places: list[Keys], key: str, value: Any) -> bool:
    """Whether what the value scales, replaces or removes may be in a file."""
    if share(key, value) is None:
        # A site's table has columns for its devices too.
        holders = (holder for place in places for holder in (place[:-1], place[:2]))
        tables = (at(document, (*holder, "table")) for holder in holders)
        return places[0][-1] not in ("table", "kind") and any(tables)
    return not all(
        place[0] == "market" or type(at(document, place)) in (int, float) for place in places
    )


def _swept(
    draft: Draft,
    labels: dict[str, Any],
    places: Places,
    flags: Mapping[str, Any],
    uncapped: "_Uncapped",
) -> BuiltScenario | InputError:
    """What is in files is scaled after the other values, which may change how they are read.

    A percentage of a cap comes last.
    """
    cap = share(CAP, labels.get(CAP))
    values = labels if cap is None else labels | {CAP: None}
    late = {k: v for k, v in values.items() if _needs_files(draft.document, places[k], k, v)}
    early = {k: v for k, v in values.items() if k not in late or removes(k, v)}
    draft = _assigned(draft, early, places)
    if late:
        built = _built(draft, flags)
        plain = {k: v for k, v in late.items() if k not in early and share(k, v) is None}
        if plain and isinstance(built, InputError):  # A fleet may need a value its table lacks.
            built = _built(_assigned(draft, plain, places), flags)
        if isinstance(built, InputError):
            return built
        draft = _assigned(replace(draft, document=built.document, notes=built.notes), late, places)
    if cap is not None:
        others = {key: value for key, value in labels.items() if key != CAP}
        try:  # A cap that is only just met would have any of many prices.
            last = cap * uncapped.total(draft, others) if cap < 1 else None
        except InputError as error:
            return error
        draft = _assigned(draft, {CAP: last}, places)
    return _built(draft, flags)


def _required(draft: Draft, flags: Mapping[str, Any]) -> BuiltScenario:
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
        with tempfile.TemporaryDirectory() as scratch, own.fork_server() as fork_server:
            found = runner.run(built, ResultFolder(Path(scratch)), own, fork_server, self.watcher)
        if found.stopped_by_user:
            raise KeyboardInterrupt
        if found.status != "cleared":
            raise InputError(
                f"{CAP}: a percentage needs a run with no cap. {wording.outcome(found)}"
            )
        assert found.emissions
        return found.emissions.total or 0.0
