"""A folder of results, as Python sees it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridbid.api.scenarios import Place
from gridbid.report import wording, write_report
from gridbid.report.advice import advice
from gridbid.results.folder import numbered, read_document
from gridbid.results.frames import read_table
from gridbid.results.parquet import write_parquet
from gridbid.results.summary import AnySummary, Summary, typed
from protocol.errors import GridbidError, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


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
    gridbid.api.results.NotClearedError: The market cannot balance at any price: ...
    """

    exit_code = 3

    def __init__(self, result: Result) -> None:
        summary = Summary.model_validate(result.summary)
        super().__init__(" ".join([wording.outcome(summary), *advice(summary)]))
        self.result = result
