"""`gridbid flexibility`, from a scenario to its folder of results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

from agent_client.custom.participant import Custom
from agent_client.devices import Participant
from agent_client.devices.converter import Converter, terminals
from agent_client.devices.site import Site
from gridbid.files.validation import suggest
from gridbid.report import write_report
from gridbid.results import resuming
from gridbid.results.folder import ResultFolder
from gridbid.results.run import ClearedAuction
from gridbid.results.summary import Flexibility, StudySummary, Summary
from gridbid.results.summary_entries import MarketFacts
from gridbid.results.tables import Tables
from gridbid.runs import runner
from gridbid.runs.launcher import Noting
from gridbid.scenario.document import BuiltScenario
from gridbid.scenario.name_patterns import matches
from gridbid.studies import cases, comparison_tables
from gridbid.studies.flexibility.findings import TABLES, Findings
from gridbid.studies.flexibility.window import End, in_words, periods_of
from iso_server.config import PriceTrials
from protocol.errors import InputError, listing
from protocol.market import LARGEST_NUMBER

MAX_PRICES = 50
MAX_CELLS = 25_000_000  # Agents, times slots, times prices.
_SUPPLY = ("generator", "renewable", "grid", "converter")


@dataclass(frozen=True)
class Request:
    """What the user asks of the study. With no `prices`, they are chosen to suit the market."""

    window: str | Sequence[End]
    prices: Sequence[float] = ()
    agents: Sequence[str] = ()

    def __post_init__(self) -> None:
        for price in self.prices:
            is_number = isinstance(price, Real) and not isinstance(price, bool)
            if not (is_number and 1 / LARGEST_NUMBER <= abs(price) <= LARGEST_NUMBER):
                raise InputError(
                    f"prices has {price!r}; give what to add to the price in the window, as "
                    "numbers other than 0, such as 0.05,0.1,0.5"
                )
        if len(self.prices) > MAX_PRICES:
            raise InputError(f"prices has {len(self.prices):,} values; give at most {MAX_PRICES}")


def _check(scenario: BuiltScenario, options: runner.Options) -> None:
    if (mode := scenario.mode).rolling or mode.stationary:
        raise InputError(
            f"flexibility needs one auction for the time before, in and after the window, which "
            f"{mode.name} mode does not have; use --mode plan, or policy with a public chain"
        )
    if scenario.settings.is_zonal:
        raise InputError(
            f"flexibility starts from one set of prices, and a {scenario.settings.design} design "
            "has two; use --design nodal"
        )
    for aggregator in scenario.aggregators:
        raise InputError(
            f"flexibility asks each agent for its bids, and the aggregator {aggregator.name!r} "
            "hides its members from the ISO; remove [[aggregators]] for this study"
        )
    if options.resume:
        raise InputError("flexibility holds a single auction, so it has nothing to --resume")


def _has_load(agent: Participant) -> bool:
    return isinstance(agent, Custom) or any(part.kind not in _SUPPLY for part in agent.parts())


def _measured(scenario: BuiltScenario, patterns: Sequence[str]) -> list[Participant]:
    names = {agent.name for agent in scenario.agents}
    chosen = set[str]()
    for pattern in patterns:
        found = {pattern} & names or {name for name in names if matches(name, pattern)}
        if not found:
            raise InputError(f"there is no agent {pattern!r}; {suggest(pattern, sorted(names))}")
        chosen |= found
    agents = [a for a in scenario.agents if (a.name in chosen if patterns else _has_load(a))]
    if not agents:
        raise InputError("no agent has a load or storage; name those to measure with --agent")
    for agent in (agent for agent in scenario.agents if agent.in_control_loop):
        raise InputError(
            "flexibility measures agents' models, and cannot take a controller or feedback, which "
            f"{agent.name!r} has; remove that"
        )
    strategic = {owner.name for owner in scenario.owners if owner.price_impact}
    for agent in agents:
        if isinstance(agent, Converter):
            raise InputError(
                f"flexibility cannot measure the converter {agent.name!r}, whose response depends "
                "on how the price of its output would move; for a heat pump, use thermal_load"
            )
        if agent.has_on_off():
            raise InputError(
                f"flexibility cannot measure the on/off devices of {agent.name!r}, whose schedules "
                "are not best responses to the prices; let them run at part load for this study"
            )
        if agent.owner in strategic:
            raise InputError(
                f"flexibility measures price-takers, and the owner of {agent.name!r} has a "
                "price_impact; remove that, or choose other agents with --agent"
            )
    return agents


def _notes(
    scenario: BuiltScenario, measured: Sequence[Participant], *, named: bool
) -> Iterator[str]:
    if deaf := [agent.name for agent in measured if isinstance(agent, Site) and agent.on_retail]:
        yield (
            f"The sites of {listing(deaf)} pay a retail_price and ignore the market's price, so "
            "none of their load moves. To measure them, replace retail_price with an import_charge."
        )
    converters = [agent.name for agent in scenario.agents if isinstance(agent, Converter)]
    if converters and not named:
        yield (
            f"Converters are not measured, so the figures leave out {listing(converters)}. Loads "
            "at the buses of their outputs are counted, unless --agent chooses others."
        )


def _trials(
    scenario: BuiltScenario, request: Request, measured: Sequence[Participant]
) -> PriceTrials:
    names = {agent.name for agent in measured}
    owners = [agent.name for agent in scenario.agents for _ in terminals(agent)]
    rows = [row for row, name in enumerate(owners) if name in names]
    changes = sorted({*map(float, request.prices)})
    slots = scenario.mode.largest_auction(scenario.settings, scenario.market)
    if (cells := len(rows) * slots * (len(changes) or 9)) > MAX_CELLS:
        raise InputError(
            f"its agents times its slots times its prices make {cells:,}, above the limit of "
            f"{MAX_CELLS:,}; give fewer --prices, or choose some agents with --agent"
        )
    return PriceTrials(*periods_of(request.window, scenario.market), changes, rows)


def record(
    scenario: BuiltScenario,
    request: Request,
    out: Path | None,
    options: runner.Options,
    watcher: Noting,
) -> tuple[StudySummary, Path]:
    """Clear the market, hold the trials, and write the tables, the run and a report."""
    _check(scenario, options)
    measured = _measured(scenario, request.agents)
    scenario = replace(scenario, trials=_trials(scenario, request, measured))
    case, folder = cases.Case("run-1", {"market": "as given"}, scenario), ResultFolder.choose(out)
    for warning in (
        *scenario.notes,
        *_notes(scenario, measured, named=bool(request.agents)),
        *resuming.replaced(folder, resume=False, overwrite=options.overwrite),
    ):
        watcher.warn(warning)
    claim = folder.claimed(
        overwrite=options.overwrite,
        tables=[*comparison_tables.TABLES, *TABLES],
        runs=[f"runs/{case.folder}"],
        report=options.report,
    )
    auctions, kept = list[ClearedAuction](), ResultFolder(folder.path / "runs" / case.folder)
    keep = [lambda auction: auctions.append(auction) if auction.outcome.trials else None]
    own = replace(options, report=False, overwrite=False, on_auction=keep)
    with claim, own.fork_server() as fork_server:
        try:
            run = runner.run(scenario, kept, own, fork_server, watcher.watcher)
            if run.stopped_by_user:
                raise KeyboardInterrupt
        except BaseException:
            kept.discard()
            folder.undo()
            raise
        findings = _findings(auctions[0], scenario, request, watcher) if auctions else None
        summary = _written(folder, case, scenario, (run, kept.path), findings, watcher)
    if options.report:
        write_report(folder.path)
    return summary, folder.path


def _findings(
    auction: ClearedAuction, scenario: BuiltScenario, request: Request, watcher: Noting
) -> Findings:
    assert scenario.trials
    assert auction.outcome.trials
    if unsettled := [auction.run.header.agents[row] for row in auction.outcome.trials.unsettled]:
        watcher.warn(
            f"The bids of {listing(unsettled)} were still moving when a trial ended, so their "
            "figures are approximate. They are nearly indifferent between several schedules."
        )
    measured = _measured(scenario, request.agents)
    custom = {agent.name for agent in measured if isinstance(agent, Custom) and not request.agents}
    return Findings.of(auction, scenario.trials, measured, custom)


def _written(
    folder: ResultFolder,
    case: cases.Case,
    scenario: BuiltScenario,
    result: tuple[Summary, Path],
    findings: Findings | None,
    watcher: Noting,
) -> StudySummary:
    rows, market = [comparison_tables.figures(case, [result])], scenario.market
    facts = MarketFacts(**market.model_dump(exclude={"uncertainty"}))
    summary = StudySummary(status="cleared", input=scenario.source, market=facts, comparison=[])
    summary.runs = {case.folder: ""}
    with Tables(folder.inventory()) as tables:
        comparison_tables.write(tables, [case], rows, [[result]])
        if findings:
            findings.write(tables, market)
            first, end = findings.trials.first, findings.trials.end
            summary.flexibility = Flexibility(
                first_period=first,
                end_period=end,
                window=in_words(first, end, market),
                agents=len({*findings.agents}),
                baseline_peak=findings.baseline_peak,
                on_network=scenario.network is not None,
                curve=findings.curve(),
            )
    for note in filter(None, [rows[0]["reason"], *result[0].notes]):
        if note not in watcher.notes:
            watcher.warn(note)
    comparison_tables.conclude(summary, rows, watcher.notes)
    folder.write_summary(summary)
    return summary
