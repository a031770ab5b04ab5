"""The Python API. docs/python.md describes it, and `gridbid` exports it.

In the examples, `market` is a town and a gas plant over two hours, and `result` is its result.
"""

import copy
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, time
from functools import partial
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agent_client.control.authoring import Controller
from agent_client.custom.authoring import Agent
from gridbid import importers
from gridbid.central import CHECK_SECONDS
from gridbid.files.python_values import plain_value
from gridbid.files.validation import suggest
from gridbid.importers.zones import with_zones
from gridbid.report import gains, wording, write_report
from gridbid.report.advice import advice
from gridbid.results.folder import ResultFolder, numbered, read_document
from gridbid.results.frames import read_table
from gridbid.results.notes import Notes
from gridbid.results.parquet import write_parquet
from gridbid.results.summary import AnySummary, Summary, typed
from gridbid.runs import runner
from gridbid.runs.launcher import Noting, Quiet
from gridbid.scenario import building, plant_lists, saving
from gridbid.scenario.document import BuiltScenario, Draft
from gridbid.studies import cases, study_runner
from protocol.errors import GridbidError, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from gridbid.environments.parallel import ParallelMarketEnv
    from gridbid.environments.single import MarketEnv

Place = str | PathLike[str]

_TABLES = (
    "market",
    "uncertainty",
    "network",
    "reserves",
    "emissions",
    "fuels",
    "profiles",
    "owners",
    "aggregators",
    "agents",
)


class Scenario:
    """A market and its agents, built in Python.

    The arguments and attributes hold the same tables as a scenario file does. Further keywords
    are fields of `[market]`. The scenario is validated when it is run or saved.

    >>> gridbid.Scenario(periods=24, power_unit="MW").market
    {'periods': 24, 'power_unit': 'MW'}
    """

    def __init__(
        self,
        periods: int,
        *,
        uncertainty: dict[str, Any] | None = None,
        network: dict[str, Any] | None = None,
        reserves: list[dict[str, Any]] | None = None,
        emissions: dict[str, Any] | None = None,
        fuels: dict[str, dict[str, Any]] | None = None,
        profiles: dict[str, Any] | None = None,
        owners: list[dict[str, Any]] | None = None,
        aggregators: list[dict[str, Any]] | None = None,
        **market: Any,
    ) -> None:
        self.market: dict[str, Any] = {"periods": periods, **market}
        self.uncertainty, self.network = uncertainty, network
        self.reserves, self.emissions = reserves, emissions
        self.fuels, self.profiles, self.owners = fuels, profiles, owners
        self.aggregators = aggregators
        self.agents: list[dict[str, Any]] = []
        self._origin = Draft({}, folder=Path.cwd())

    def add(self, name: str, kind: str | type[Agent | Controller], **fields: Any) -> "Scenario":
        """Add an agent of a built-in kind or of your own class, and return this scenario.

        >>> market = gridbid.Scenario(periods=2).add("town", "load", demand=[40, 90])
        """
        self.agents.append({"name": name, "kind": kind, **fields})
        return self

    def add_table(
        self,
        table: Place | dict[str, Any],
        kind: str | type[Agent | Controller] | None = None,
        **fields: Any,
    ) -> "Scenario":
        """Add an agent for each row of a CSV or XLSX file, and return this scenario.

        `kind` and `fields` fill the cells that are blank.

        >>> from pathlib import Path
        >>> _ = Path("plants.csv").write_text("name,max_power\\ncoal,60\\n")
        >>> market.add_table("plants.csv", "generator", cost_linear=20).agent("coal")["max_power"]
        60
        """
        listed = {"agents": [plain_value({"table": table, "kind": kind, **fields})]}
        read = plant_lists.expanded(replace(self._origin, document=listed))
        self.agents += read.document["agents"]
        self._origin = replace(read, document={})
        return self

    def agent(self, name: str) -> dict[str, Any]:
        """Return an agent's fields. Changing the dict changes the scenario.

        >>> market.agent("gas")["cost_linear"] = 60
        """
        tables = {str(table.get("name")): table for table in self.agents}
        if name not in tables:
            raise InputError(f"there is no agent {name!r}; {suggest(name, tables)}")
        return tables[name]

    def save(self, path: Place, *, overwrite: bool = False) -> None:
        """Write the scenario as one TOML file, which includes the values of its series.

        >>> market.save("market.toml")
        """
        saving.save(building.build(self._draft()), Path(path), overwrite=overwrite)

    def _draft(self) -> Draft:
        tables = {key: getattr(self, key) for key in _TABLES}
        origin = self._origin
        return Draft(plain_value(tables), origin.source, origin.folder, origin.notes)


def load(
    source: Place,
    *,
    leave_out: Collection[str] = (),
    commitment: bool = False,
    start: str | date | None = None,
    days: int | None = None,
    step_minutes: float | None = None,
    forced_outages: bool = False,
    zones: Place | None = None,
) -> Scenario:
    """Read any input that `gridbid run` takes. The options are its flags of the same names.

    >>> gridbid.load("example:town").market["periods"]
    24
    """
    if hasattr(source, "export_to_netcdf"):
        raise InputError('save the PyPSA network with n.export_to_netcdf("n.nc"), and give that')
    if isinstance(source, dict) and "bus" in source:
        raise InputError('save the network with pandapower.to_json(net, "n.json"), and give that')
    chosen: dict[str, Any] = {
        "start": start and str(start),
        "days": days,
        "step_minutes": step_minutes,
    }
    chosen |= {"forced_outages": forced_outages, "zones": zones and str(zones)}
    draft = importers.read(Path(source), leave_out, commitment=commitment, **chosen)
    document = building.check_sections(draft.document, building.SECTIONS, draft.source)
    draft = plant_lists.expanded(replace(draft, document=document))
    document, loaded = draft.document, Scenario(1)
    for key in _TABLES:
        setattr(loaded, key, copy.deepcopy(document.get(key, [] if key == "agents" else None)))
    loaded._origin = Draft({}, draft.source, draft.folder.absolute(), draft.notes)
    return loaded


class Result:
    """A folder of results. `summary` holds its summary.json, and tables are read on demand.

    >>> result = gridbid.Result("results")
    >>> result.status, round(result.welfare), result.prices.price.round().tolist()
    ('cleared', -6500, [50.0, 50.0])
    """

    def __init__(self, folder: Place) -> None:
        self.folder = Path(folder).absolute()
        self.summary: dict[str, Any] = read_document(self.folder)
        self._temporary = False

    @property
    def _typed(self) -> AnySummary:
        return typed(self.summary, self.folder)

    def __repr__(self) -> str:
        own = self._typed
        return f"<Result: {wording.outcome(own) if isinstance(own, Summary) else self.folder}>"

    def _repr_html_(self) -> str:
        from gridbid.report import sections

        return sections.for_notebook(self.folder, self._typed)

    def plot(self, *charts: str) -> "Figure":
        """Draw the report's charts that have these words in their titles, or else its main ones.

        >>> result.plot("prices").savefig("prices.png")
        """
        from gridbid.report import plots

        return plots.plot(self.folder, self._typed, charts)

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def welfare(self) -> float | None:
        welfare: float | None = self.summary.get("welfare")
        return welfare

    @property
    def prices(self) -> "DataFrame":
        return self.table("prices")

    @property
    def dispatch(self) -> "DataFrame":
        return self.table("dispatch")

    @property
    def states(self) -> "DataFrame":
        """Agents' states, such as stored energy. The table is empty if no agent has one."""
        import pandas as pd

        if (self.folder / "states.csv").exists():
            return self.table("states")
        return pd.DataFrame(columns=["period", "node", "agent", "quantity", "value"])

    @property
    def settlement(self) -> "DataFrame":
        return self.table("settlement")

    def table(self, name: str) -> "DataFrame":
        """Read any of the folder's CSV files, such as `flows`, as a pandas table.

        >>> result.table("settlement").agent.tolist()
        ['town', 'gas']
        """
        if not (path := self.folder / f"{name}.csv").exists():
            held = sorted(file.stem for file in self.folder.glob("*.csv"))
            raise InputError(f"these results have no table {name!r}; choose from {held}")
        return read_table(path, self._typed)

    def to_parquet(self) -> list[Path]:
        """Write a Parquet copy of each table beside its CSV file, and return their paths.

        >>> "dispatch.parquet" in [path.name for path in result.to_parquet()]
        True
        """
        return write_parquet(self.folder)

    def to_pypsa(self, network: Any = None) -> Any:
        """Write prices, dispatch, storage levels and flows into a PyPSA network, and return it.

        `network` is the `pypsa.Network` that was run, or its path: by default, the run's input.

        >>> network = gridbid.run("grid.nc", processes=0).to_pypsa()
        """
        from gridbid.exporters.pypsa_network import write_back

        def table(name: str) -> "DataFrame":
            return self.states if name == "states" else self.table(name)

        return write_back(network, self._typed, table)

    def to_pandapower(self, network: Any = None, period: int = 0) -> Any:
        """Write one period's results into a pandapower network's `res_` tables, and return it.

        `network` is the one that was run, or its path: by default, the run's input.

        >>> net = gridbid.run("feeder.json", processes=0).to_pandapower()
        """
        from gridbid.exporters.pandapower_network import write_back

        return write_back(network, self._typed, self.table, period)

    def report(self, path: Place | None = None) -> Path:
        """Write the HTML report, and return its path.

        By default it goes beside the other results, or in the current folder if they are temporary.

        >>> result.report("market.html").name
        'market.html'
        """
        if path is None and self._temporary:
            names = (name.with_suffix(".html") for name in numbered(Path("report")))
            path = next(name for name in names if not name.exists())
        if path is not None:
            if Path(path).suffix.lower() not in (".html", ".htm"):
                raise InputError(f"{path}: a report's name must end in .html")
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        return write_report(self.folder, None if path is None else Path(path))


class NotClearedError(GridbidError):
    """The market did not clear, or failed its central check. `result` holds what was written.

    >>> gridbid.run(market.add("smelter", "load", demand=500), processes=0)
    Traceback (most recent call last):
    gridbid.api.NotClearedError: The market cannot balance at any price: ...
    """

    exit_code = 3

    def __init__(self, result: Result) -> None:
        summary = Summary.model_validate(result.summary)
        super().__init__(" ".join([wording.outcome(summary), *advice(summary)]))
        self.result = result


def _read(source: Scenario | Place, options: Mapping[str, Any]) -> tuple[Draft, dict[str, Any]]:
    """The scenario's draft, and those of the options that are settings."""
    chosen, settings = importers.selected(plain_value(options))
    zones = chosen.pop("zones", None)
    if not isinstance(source, Scenario):
        source = load(source, commitment=settings.get("commitment") is True, **chosen)
    elif chosen:
        raise InputError(f"{next(iter(chosen))} chooses from a folder; give it to gridbid.load")
    return with_zones(source._draft(), Path(zones)) if zones else source._draft(), settings


def run(
    source: Scenario | Place,
    *,
    out: Place | None = None,
    check: bool = False,
    check_seconds: float = CHECK_SECONDS,
    processes: int | None = None,
    cluster: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    grace: float = 60.0,
    **settings: Any,
) -> Result:
    """Clear a market. Without `out`, its files are deleted when the result is.

    `settings` override the scenario's, such as `mode`, `lookahead`, `paths` or `tolerance`.
    Bad input raises InputError, and a market that does not clear raises NotClearedError.

    >>> round(gridbid.run(market, processes=0).welfare)
    -6500
    """
    watcher, logged = Quiet(), Notes()
    with runner.Options(processes).fork_server() as fork_server, logged.from_log():
        earlier = runner.remembered(ResultFolder(Path(out))) if resume and out else {}
        flags = earlier.get("flags", {}) | plain_value(settings)
        if isinstance(flags.get("start"), date):  # It is stored as JSON.
            flags["start"] = str(flags["start"])
        built = building.build(*_read(source, flags))
        built = replace(built, notes=[*built.notes, *logged])
        logged.log_others(built.notes)
        options = runner.Options(
            processes, check, False, resume, overwrite, grace, cluster, flags, check_seconds
        )
        folder = ResultFolder(Path(tempfile.mkdtemp(prefix="gridbid-") if out is None else out))
        try:
            summary = runner.run(built, folder, options, fork_server, watcher)
        except (InputError, OSError):
            if out is None and not folder.has_journal():
                folder.discard()
            elif out is None:
                watcher.warn(f"{folder.path} holds the unfinished run; give it as `out` to resume.")
            raise
        logged.log_others(summary.notes)
    result = Result(folder.path)
    if out is None:
        result._temporary = True
        weakref.finalize(result, folder.discard)
    if summary.stopped_by_user:
        raise KeyboardInterrupt
    if summary.failed:
        raise NotClearedError(result)
    return result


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
        draft, flags = _read(source, settings)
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
    watcher, (draft, flags) = Noting(Quiet(), Notes()), _read(source, settings)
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
        scenario = building.build(*_read(source, settings))
    with tempfile.TemporaryDirectory() as scratch:
        summary, folder = study.record(scenario, request, Path(out or scratch), options, watcher)
        if summary.flexibility is None:
            raise NotClearedError(Result(folder / "runs" / [*summary.runs][-1]))
        table = Result(folder).table("flexibility")
    table.attrs["notes"] = summary.notes
    return table


def _for_learners(
    source: Scenario | Place, settings: Mapping[str, Any], needs: str
) -> BuiltScenario:
    from gridbid.environments.episodes import rolling_scenario

    if find_spec(needs) is None:
        raise InputError(f"this environment needs {needs}; run pip install 'gridbid[rl]'")
    scenario = rolling_scenario(*_read(source, settings))
    Notes().log_others(scenario.notes)
    return scenario


def env(
    source: Scenario | Place,
    *,
    owner: str,
    offers: Mapping[str, Sequence[float]] | None = None,
    **settings: Any,
) -> "MarketEnv":
    """Make a Gymnasium environment, in which a step is an auction and the reward is a true profit.

    `offers` gives the fields that an action sets, each with its values at actions of -1 and 1.

    >>> market.agent("gas")["owner"] = "east"
    >>> env = gridbid.env(market, owner="east", offers={"markup": (0, 20)})
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([0.0])
    >>> info["offers"], round(reward)
    ({'gas.markup': 10.0}, 400)
    """
    scenario = _for_learners(source, settings, "gymnasium")
    from gridbid.environments.single import MarketEnv

    return MarketEnv(scenario, owner, offers)


def parallel_env(
    source: Scenario | Place,
    *,
    owners: Sequence[str],
    offers: Mapping[str, Sequence[float]] | None = None,
    **settings: Any,
) -> "ParallelMarketEnv":
    """Make a PettingZoo environment whose agents are these owners. It is otherwise like `env`.

    >>> market.agent("gas")["owner"] = "east"
    >>> env = gridbid.parallel_env(market, owners=["east"], offers={"markup": (0, 20)})
    >>> observations, infos = env.reset(seed=0)
    >>> round(env.step({"east": [1.0]})[1]["east"])
    800
    """
    scenario = _for_learners(source, settings, "pettingzoo")
    from gridbid.environments.parallel import ParallelMarketEnv

    return ParallelMarketEnv(scenario, owners, offers)
