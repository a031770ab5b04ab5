"""The Python API. docs/python.md describes it, and `gridbid` exports it."""

import copy
import tempfile
import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from datetime import date
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agent_client.custom.authoring import Agent
from gridbid import importers
from gridbid.central import CHECK_SECONDS
from gridbid.files.python_values import plain_value
from gridbid.files.validation import suggest
from gridbid.results import gains, wording
from gridbid.results.folder import ResultFolder, numbered, read_summary
from gridbid.results.frames import read_table
from gridbid.results.notes import Notes
from gridbid.runs import runner
from gridbid.runs.launcher import Noting, Quiet, Watcher
from gridbid.scenario import building, saving
from gridbid.scenario.document import Draft
from gridbid.studies import cases, study_runner
from protocol.errors import GridbidError, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Place = str | PathLike[str]

_TABLES = ("market", "uncertainty", "network", "reserves", "emissions", "agents")


class Scenario:
    """A market and its agents. Each attribute holds what the scenario table of that name would."""

    def __init__(
        self,
        periods: int,
        *,
        uncertainty: dict[str, Any] | None = None,
        network: dict[str, Any] | None = None,
        reserves: list[dict[str, Any]] | None = None,
        emissions: dict[str, Any] | None = None,
        **market: Any,
    ) -> None:
        self.market: dict[str, Any] = {"periods": periods, **market}
        self.uncertainty, self.network = uncertainty, network
        self.reserves, self.emissions = reserves, emissions
        self.agents: list[dict[str, Any]] = []
        self._origin = Draft({}, folder=Path.cwd())

    def add(self, name: str, kind: str | type[Agent], **fields: Any) -> "Scenario":
        """Add an agent of a built-in kind, or of your own class. Returns this scenario."""
        self.agents.append({"name": name, "kind": kind, **fields})
        return self

    def agent(self, name: str) -> dict[str, Any]:
        """An agent's fields, to read or to change."""
        tables = {str(table.get("name")): table for table in self.agents}
        if name not in tables:
            raise InputError(f"there is no agent {name!r}; {suggest(name, tables)}")
        return tables[name]

    def save(self, path: Place, *, overwrite: bool = False) -> None:
        """Write it as one scenario file, with its series written in."""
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
) -> Scenario:
    """Read anything that `gridbid run` takes. The options are its flags of those names."""
    if hasattr(source, "export_to_netcdf"):
        raise InputError('save the PyPSA network with n.export_to_netcdf("n.nc"), and give that')
    chosen = {"start": start and str(start), "days": days, "step_minutes": step_minutes}
    chosen["forced_outages"] = forced_outages
    draft = importers.read(Path(source), leave_out, commitment=commitment, **chosen)
    document = building.check_sections(draft.document, building.SECTIONS, draft.source)
    loaded = Scenario(1)
    for key in _TABLES:
        setattr(loaded, key, copy.deepcopy(document.get(key, [] if key == "agents" else None)))
    loaded._origin = Draft({}, draft.source, draft.folder.absolute(), draft.notes)
    return loaded


class Result:
    """A folder of results. Each table is read when it is asked for."""

    def __init__(self, folder: Place) -> None:
        self.folder = Path(folder).absolute()
        self.summary: dict[str, Any] = read_summary(self.folder)
        self._temporary = False

    def __repr__(self) -> str:
        known = "rounds" in self.summary
        return f"<Result: {wording.outcome(self.summary) if known else self.folder}>"

    def _repr_html_(self) -> str:
        from gridbid.report import sections

        return sections.for_notebook(self.folder, self.summary)

    def plot(self, *charts: str) -> "Figure":
        """The report's charts with these words in their titles, or else its main ones."""
        from gridbid.report import plots

        figure: Figure = plots.plot(self.folder, self.summary, charts)
        return figure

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
        """Empty if no agent has a state."""
        import pandas as pd

        if (self.folder / "states.csv").exists():
            return self.table("states")
        return pd.DataFrame(columns=["period", "node", "agent", "quantity", "value"])

    @property
    def settlement(self) -> "DataFrame":
        return self.table("settlement")

    def table(self, name: str) -> "DataFrame":
        """Any of its CSV files, such as `flows`, with names as the scenario gave them."""
        if not (path := self.folder / f"{name}.csv").exists():
            held = sorted(file.stem for file in self.folder.glob("*.csv"))
            raise InputError(f"these results have no table {name!r}; choose from {held}")
        return read_table(path, self.summary)

    def to_pypsa(self, network: Any = None) -> Any:
        """Write prices, dispatch, storage levels and flows into a PyPSA network, and return it.

        `network` is the `pypsa.Network` that was run, or its path: by default, the run's input.
        """
        from gridbid.exporters.pypsa_network import write_back

        def table(name: str) -> "DataFrame":
            return self.states if name == "states" else self.table(name)

        return write_back(network, self.summary, table)

    def report(self, path: Place | None = None) -> Path:
        """Write the report, and return where it is: by default, beside the other results.

        If those are temporary, the default is report.html here, or report-2.html and so on.
        """
        from gridbid.report import write_report

        if path is None and self._temporary:
            names = (name.with_suffix(".html") for name in numbered(Path("report")))
            path = next(name for name in names if not name.exists())
        if path is not None:
            if Path(path).suffix.lower() not in (".html", ".htm"):
                raise InputError(f"{path}: a report's name must end in .html")
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        return write_report(self.folder, None if path is None else Path(path))


class NotClearedError(GridbidError):
    """The run gave no result to rely on. `result` holds what it did write."""

    exit_code = 3

    def __init__(self, result: Result) -> None:
        super().__init__(
            " ".join([wording.outcome(result.summary), *wording.advice(result.summary)])
        )
        self.result = result


def _read(source: Scenario | Place, options: Mapping[str, Any]) -> tuple[Draft, dict[str, Any]]:
    """And those of the options that are settings."""
    chosen, settings = importers.selected(plain_value(options))
    if not isinstance(source, Scenario):
        source = load(source, commitment=settings.get("commitment") is True, **chosen)
    elif chosen:
        raise InputError(f"{next(iter(chosen))} chooses from a folder; give it to gridbid.load")
    return source._draft(), settings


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
    """Clear a market. Without `out`, its files last as long as the result does.

    `settings` override the scenario's, such as `mode`, `lookahead`, `paths` or `tolerance`.
    Raises InputError, or NotClearedError.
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
        logged.log_others(summary["notes"])
    result = Result(folder.path)
    if out is None:
        result._temporary = True
        weakref.finalize(result, folder.discard)
    if summary.get("reason") == wording.CTRL_C:
        raise KeyboardInterrupt
    if result.status != "cleared" or summary.get("central", {}).get("agrees") is False:
        raise NotClearedError(result)
    return result


def _side_by_side(
    plan: Callable[[Watcher], list[cases.Case]],
    out: Place | None,
    options: runner.Options,
    *,
    by_agent: bool,
) -> "DataFrame":
    import pandas as pd

    if options.resume and out is None:
        raise InputError("resume needs the folder of the study; give it as `out`")
    watcher = Noting(Quiet(), Notes())
    with watcher.notes.from_log():
        planned = plan(watcher)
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
    out: Place | None = None,
    processes: int | None = None,
    cluster: str | None = None,
    grace: float = 60.0,
    resume: bool = False,
    by_agent: bool = False,
    **settings: Any,
) -> "DataFrame":
    """One row for each mode, on the same draws. A run that did not clear has no figures."""
    names = modes.split(",") if isinstance(modes, str) else modes

    def plan(watcher: Watcher) -> list[cases.Case]:
        draft, flags = _read(source, settings)
        return cases.modes(draft, names, flags, watcher)

    return _side_by_side(
        plan,
        out,
        runner.Options(processes, report=False, resume=resume, grace=grace, cluster=cluster),
        by_agent=by_agent,
    )


def sweep(
    source: Scenario | Place,
    values: Mapping[str, Sequence[Any]],
    *,
    out: Place | None = None,
    processes: int | None = None,
    cluster: str | None = None,
    grace: float = 60.0,
    resume: bool = False,
    by_agent: bool = False,
    **settings: Any,
) -> "DataFrame":
    """One row for each combination of `values`, as `{"battery.capacity": [10, 20]}`."""

    def plan(watcher: Watcher) -> list[cases.Case]:
        draft, flags = _read(source, settings)
        return cases.sweep(
            draft, plain_value(values), flags, watcher, runner.Options(processes, grace=grace)
        )

    return _side_by_side(
        plan,
        out,
        runner.Options(processes, report=False, resume=resume, grace=grace, cluster=cluster),
        by_agent=by_agent,
    )
