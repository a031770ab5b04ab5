"""`gridbid market-power`, from a scenario to its folder of results."""

import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from gridbid.files.validation import suggest
from gridbid.report import wording, write_report
from gridbid.results import resuming
from gridbid.results.folder import ResultFolder
from gridbid.results.summary import MarketPowerSearch, StudySummary
from gridbid.results.summary_entries import MarketFacts
from gridbid.results.tables import Tables
from gridbid.runs import runner
from gridbid.runs.launcher import Noting, Quiet
from gridbid.scenario.document import BuiltScenario, Draft
from gridbid.scenario.owners import owner_notes
from gridbid.studies import cases, comparison_tables
from gridbid.studies.market_power import markups
from gridbid.studies.market_power.best_response import BestResponse, SearchLimits, best_response
from gridbid.studies.market_power.equilibrium import repeat_best_responses
from gridbid.studies.market_power.findings import TABLES, Findings
from gridbid.studies.market_power.indices import ResidualSupply
from gridbid.studies.market_power.trials import Portfolio, Trial, Trials
from protocol.errors import InputError, listing

MAX_OWNERS = 50


@dataclass(frozen=True)
class Request:
    """What the user asks of the study. Limits that are None are chosen to suit the market."""

    owners: Sequence[str] = ()
    equilibrium: bool = False
    passes: int = 10
    trials: int | None = None
    max_markup: float | None = None
    tick: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("passes", 1), ("trials", 3)):
            count = getattr(self, name)
            if count is not None and (type(count) is not int or not least <= count <= 1000):
                raise InputError(f"{name} is {count!r}; give a whole number from {least} to 1,000")
        for name in ("max_markup", "tick"):
            price = getattr(self, name)
            if price is not None and not (isinstance(price, int | float) and 0 < price <= 1e9):
                raise InputError(f"{name} is {price!r}; give a price above 0, and at most 1e9")


def _with_owners(draft: Draft, keys: Iterable[str]) -> Draft:
    """With an [[owners]] table for each owner that a key gives contracts or a price impact."""
    tables = draft.document.get("owners", [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        return draft
    found = (re.fullmatch(r"owners?\.([^*]+)\.(contracted|price_impact)", key) for key in keys)
    names = dict.fromkeys(each[1] for each in found if each)
    listed = [table.get("name") for table in tables]
    tables = tables + [{"name": name} for name in names if name not in listed]
    return replace(draft, document=draft.document | {"owners": tables}) if tables else draft


def prepared(
    draft: Draft, values: Mapping[str, Any], flags: Mapping[str, Any], watcher: Noting
) -> BuiltScenario:
    """The scenario with these values for its fields. Without owners, each seller is its own."""
    listed, draft = {key: [value] for key, value in values.items()}, _with_owners(draft, values)
    scenario = cases.sweep(draft, listed, flags, watcher, runner.Options(0))[0].scenario
    assert isinstance(scenario, BuiltScenario)
    if scenario.mode.stationary:
        raise InputError(
            f"market-power tries an offer for each period, and {scenario.mode.name} mode has "
            "none; use another mode"
        )
    if strategic := [owner.name for owner in scenario.owners if owner.strategy]:
        raise InputError(
            "market-power holds the rivals' offers fixed, and the strategy of "
            f"{listing(strategic)} would change them; remove it"
        )
    of_bids = [*owner_notes(scenario.owners, scenario.agents)]  # The search overrules these.
    scenario = replace(scenario, notes=[n for n in scenario.notes if n not in of_bids])
    for note in scenario.notes:
        watcher.warn(note)
    if any(agent.owner is not None for agent in scenario.agents):
        return scenario
    watcher.warn("No agent has an owner, so each seller is taken to be its own.")
    agents = [
        agent.model_copy(update={"owner": agent.name})
        if any(map(markups.sells, agent.parts()))
        else agent
        for agent in scenario.agents
    ]
    return replace(scenario, agents=agents)


def _owners(scenario: BuiltScenario, wanted: Sequence[str]) -> list[str]:
    known = [*dict.fromkeys(agent.owner for agent in scenario.agents if agent.owner is not None)]
    for name in (name for name in wanted if name not in known):
        raise InputError(f"there is no owner {name!r}; {suggest(name, known)}")
    if not (names := [*dict.fromkeys(wanted)] or known):
        raise InputError("no agent of a built-in kind sells, so there is no offer to change")
    if len(names) > MAX_OWNERS:
        raise InputError(
            f"{len(names):,} owners are more than the {MAX_OWNERS} that market-power takes; choose "
            "some with --owner, or group the agents with --set 'NAME*.owner=OWNER'"
        )
    return names


def _check_options(options: runner.Options) -> None:
    if options.resume:
        raise InputError("market-power keeps no record of its search, so it cannot --resume")
    if options.cluster:
        raise InputError("market-power holds its runs on this machine; drop --cluster")


def _run_names(names: Sequence[str], request: Request) -> list[str]:
    ended = ["after best responses"] * request.equilibrium
    return ["as given", "competitive", *ended, *(f"best of {name}" for name in names)]


def record(
    scenario: BuiltScenario,
    request: Request,
    out: Path | None,
    options: runner.Options,
    watcher: Noting,
) -> tuple[StudySummary, Path]:
    """Search, and write the tables, the runs that they cite and a report."""
    _check_options(options)
    names = _owners(scenario, request.owners)
    labels = _run_names(names, request)
    listed = [cases.Case(f"run-{k}", {"offers": own}, scenario) for k, own in enumerate(labels, 1)]
    folder = ResultFolder.choose(out)
    for warning in resuming.replaced(folder, resume=False, overwrite=options.overwrite):
        watcher.warn(warning)
    claim = folder.claimed(
        overwrite=options.overwrite,
        tables=[*comparison_tables.TABLES, *TABLES],
        runs=[f"runs/{case.folder}" for case in listed],
        report=options.report,
    )
    options = replace(options, processes=options.processes or 0)
    with claim, options.fork_server(reusable=True) as fork_server:
        try:
            trials = Trials(scenario, options, fork_server, Quiet())
            runs, findings = _searched(trials, names, request, watcher)
        except BaseException:
            folder.undo()
            raise
        summary = _written(folder, listed[: len(runs)], runs, findings, watcher)
    if options.report:
        write_report(folder.path)
    return summary, folder.path


def _searched(
    trials: Trials, names: Sequence[str], request: Request, watcher: Noting
) -> tuple[list[Trial], Findings | None]:
    """The runs to keep. There are no findings unless the first two cleared."""
    scenario = trials.scenario
    owners = [Portfolio(scenario, name) for name in names]
    supply = ResidualSupply(scenario, [owner.terminals for owner in owners], trials.paths)
    departs = markups.departing(scenario) & {*names}
    competitive = given = trials.run({}, more=[] if departs else [supply.add])
    if departs and given.cleared:
        competitive = trials.run({}, markups.competitive(scenario, names), [supply.add])
    if not competitive.cleared:
        return [given, competitive][: 1 + given.cleared], None
    trials.limit_rounds(given.summary)
    limits = SearchLimits.of(given, request.trials, request.max_markup, request.tick)

    def search(owner: Portfolio, start: Trial) -> BestResponse:
        watcher.note(f"Searching for the best offers of {owner.name}.")
        return best_response(owner, start, trials, limits)

    found = partial(Findings, owners, given, competitive, supply)
    if request.equilibrium:
        ended = repeat_best_responses(owners, given, search, request.passes)
        runs, findings = [given, competitive, ended.trial], found(ended.responses, ended)
    else:
        runs, findings = [given, competitive], found([search(own, given) for own in owners], None)
    findings.search = MarketPowerSearch(runs=trials.held, **vars(limits))
    for warning in _warnings(findings, trials, limits):
        watcher.warn(warning)
    return [*runs, *(response.trial for response in findings.responses)], findings


def _warnings(findings: Findings, trials: Trials, limits: SearchLimits) -> Iterator[str]:
    if trials.scenario.settings.price_cap is None and (found := findings.never_priced_out()):
        yield (
            f"The largest mark-up that was tried, {wording.number(limits.max_markup)}, did not "
            f"price {listing(found)} out of the market, so the gain may have no limit. "
            "Set a price_cap, give the loads a value, or raise --max-markup."
        )
    agents = (agent for agent in trials.scenario.agents if agent.owner in findings.names)
    if kept := [agent.name for agent in agents if markups.keeps_its_offer(agent)]:
        yield (
            f"The search did not change the offers of {listing(kept)}. It cannot mark up a custom "
            "agent, a plant on a tariff, or a fleet whose mark-up varies by device."
        )
    if trials.failed:
        yield f"Of {trials.held} runs, {trials.failed} did not clear. The search left them out."
    if trials.unproved:
        yield (
            f"Of {trials.held} runs, {trials.unproved} stopped before their commitment was proved "
            "within the gap. The runs that were kept state their own gaps."
        )


def _written(
    folder: ResultFolder,
    listed: Sequence[cases.Case],
    runs: Sequence[Trial],
    findings: Findings | None,
    watcher: Noting,
) -> StudySummary:
    results = []
    for case, trial in zip(listed, runs, strict=True):
        kept = folder.path / "runs" / case.folder
        shutil.copytree(trial.folder, kept, dirs_exist_ok=True)
        results.append([(trial.summary, kept)])
    rows = comparison_tables.aligned([*map(comparison_tables.figures, listed, results)])
    scenario = runs[0].scenario
    market = MarketFacts(**scenario.market.model_dump(exclude={"uncertainty"}))
    summary = StudySummary(status="cleared", input=scenario.source, market=market, comparison=[])
    summary.runs = {case.folder: "" for case in listed}
    with Tables(folder.inventory()) as tables:
        comparison_tables.write(tables, listed, rows, results)
        if findings:
            summary.market_power = findings.write(tables)
    for reason in filter(None, (row["reason"] for row in rows)):
        watcher.warn(reason)
    comparison_tables.conclude(summary, rows, watcher.notes)
    folder.write_summary(summary)
    return summary
