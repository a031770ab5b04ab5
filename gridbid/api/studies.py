"""Studies of several runs: comparisons, sweeps, market power and flexibility."""

import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridbid.api.results import NotClearedError, Result
from gridbid.api.scenarios import Place, Scenario, draft_and_settings
from gridbid.files.python_values import plain_value
from gridbid.report import gains
from gridbid.results.folder import ResultFolder
from gridbid.results.notes import Notes
from gridbid.runs import runner
from gridbid.runs.launcher import Noting, Quiet
from gridbid.scenario import building
from gridbid.studies import cases, study_runner
from protocol.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame


def _study(
    plan: Callable[..., list[cases.Case]],
    source: Scenario | Place,
    settings: Mapping[str, Any],
    out: Place | None,
    options: runner.Options,
    by_agent: bool,
) -> "DataFrame":
    import pandas as pd

    if options.resume and out is None:
        raise InputError("resume needs the folder of the study; give it as `out`")
    watcher = Noting(Quiet(), Notes())
    with watcher.notes.from_log():
        draft, flags = draft_and_settings(source, settings)
        planned = plan(draft, flags=flags, watcher=watcher)
    with tempfile.TemporaryDirectory() as scratch:
        folder = ResultFolder(Path(out or scratch))
        rows, result = study_runner.record(planned, folder, options, watcher), Result(folder.path)
        table = result.table(gains.TABLE) if by_agent else pd.DataFrame(rows)
        table.attrs["notes"] = result.summary["notes"]
    for note in table.attrs["notes"]:
        if note not in watcher.notes:
            watcher.note(note)
    return table


def compare(
    source: Scenario | Place,
    modes: Sequence[str] | None = None,
    *,
    designs: Sequence[str] | None = None,
    out: Place | None = None,
    processes: int | None = None,
    cluster: str | None = None,
    grace: float = 60.0,
    resume: bool = False,
    by_agent: bool = False,
    **settings: Any,
) -> "DataFrame":
    """Run a market in several modes or designs on the same draws, and return a row for each.

    A run that does not clear has a `status` and a `reason`, but no figures.

    >>> gridbid.compare(market, ["plan", "greedy"], processes=0).status.tolist()
    ['cleared', 'cleared']
    """
    names, ways = (each.split(",") if isinstance(each, str) else each for each in (modes, designs))
    plan = partial(cases.comparison, names=names, designs=ways)
    options = runner.Options(processes, report=False, resume=resume, grace=grace, cluster=cluster)
    return _study(plan, source, settings, out, options, by_agent)


def sweep(
    source: Scenario | Place,
    values: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]],
    *,
    out: Place | None = None,
    processes: int | None = None,
    cluster: str | None = None,
    grace: float = 60.0,
    resume: bool = False,
    by_agent: bool = False,
    **settings: Any,
) -> "DataFrame":
    """Run a market with every combination of `values`, and return a row for each run.

    `values` may also be a list of cases, each of which gives some fields one value.

    >>> runs = gridbid.sweep(market, {"gas.cost_linear": [50, 60]}, processes=0)
    >>> runs.price_mean.round().tolist()
    [50.0, 60.0]
    """

    options = runner.Options(processes, report=False, resume=resume, grace=grace, cluster=cluster)
    if isinstance(values, Mapping):
        plan = partial(cases.sweep, values=plain_value(values), options=options)
    else:  # None removes a field, so it must outlast `plain_value`.
        listed = [
            {key: plain_value(case[key]) for key in case} if isinstance(case, Mapping) else case
            for case in values
        ]
        plan = partial(cases.sweep, values={}, options=options, listed_cases=listed)
    return _study(plan, source, settings, out, options, by_agent)


def market_power(
    source: Scenario | Place,
    *,
    out: Place | None = None,
    owners: Sequence[str] = (),
    equilibrium: bool = False,
    passes: int = 10,
    trials: int | None = None,
    max_markup: float | None = None,
    tick: float | None = None,
    processes: int = 0,
    overwrite: bool = False,
    **settings: Any,
) -> "DataFrame":
    """Search for what each owner could gain by its own offers, and return a row for each owner.

    The options are those of `gridbid market-power`. The table's `attrs` hold the market's own
    indices, the `notes`, and how any search for an `equilibrium` ended.

    >>> _ = market.add("backstop", "generator", cost_linear=80)
    >>> gridbid.market_power(market, owners=["gas"]).markup.tolist()
    [29.99]
    """
    from gridbid.studies.market_power import study

    named = [owners] if isinstance(owners, str) else owners
    request = study.Request(named, equilibrium, passes, trials, max_markup, tick)
    options = runner.Options(processes, report=False, overwrite=overwrite)
    watcher, (draft, flags) = Noting(Quiet(), Notes()), draft_and_settings(source, settings)
    scenario = study.prepared(draft, {}, flags, watcher)
    with tempfile.TemporaryDirectory() as scratch:
        summary, folder = study.record(scenario, request, Path(out or scratch), options, watcher)
        if (found := summary.market_power) is None:
            raise NotClearedError(Result(folder / "runs" / [*summary.runs][-1]))
        table = Result(folder).table("market_power")
    table.attrs = {k: v for k, v in found.as_dict().items() if k != "owners"}
    table.attrs["notes"] = summary.notes
    return table


def flexibility(
    source: Scenario | Place,
    window: str | Sequence[int | str | time | datetime],
    *,
    prices: Iterable[float] = (),
    agents: Sequence[str] = (),
    out: Place | None = None,
    processes: int | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> "DataFrame":
    """Find how much load moves at each price in a window, in all, by bus and by agent.

    The options are those of `gridbid flexibility`. The table's `attrs` hold the `notes`.

    >>> market.agent("town")["value"] = 70
    >>> table = gridbid.flexibility(market, (1, 2), prices=[10, 30], processes=0)
    >>> table[table.by == "all"].reduction.round().tolist()
    [0.0, 90.0]
    """
    from gridbid.studies.flexibility import study

    listed = [*prices] if isinstance(prices, Iterable) else [prices]
    request = study.Request(window, listed, [agents] if isinstance(agents, str) else agents)
    options = runner.Options(processes, report=False, overwrite=overwrite)
    with (watcher := Noting(Quiet(), Notes())).notes.from_log():
        scenario = building.build(*draft_and_settings(source, settings))
    with tempfile.TemporaryDirectory() as scratch:
        summary, folder = study.record(scenario, request, Path(out or scratch), options, watcher)
        if summary.flexibility is None:
            raise NotClearedError(Result(folder / "runs" / [*summary.runs][-1]))
        table = Result(folder).table("flexibility")
    table.attrs["notes"] = summary.notes
    return table
