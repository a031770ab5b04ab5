"""Opens a PyPSA network, and collects what PyPSA warns of."""

import logging
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path

from gridbid.files.text import reading
from gridbid.importers.omissions import Omissions
from gridbid.importers.pypsa.folder import read_folder, table_files
from gridbid.importers.pypsa.snapshots import SINGLE_PERIOD
from gridbid.importers.pypsa.source import Source
from gridbid.series.tables.headers import near_match, unread_note
from protocol.errors import InputError, in_file

MAX_WARNINGS = 12
OLDEST_PYPSA = (1, 4)  # Earlier releases find other optima, as they read initial states otherwise.
# The first three come with nearly every network, and have no bearing on what is read. The others
# are said again by checks.py, with the file, where they matter.
_PASSED_OVER = re.compile(
    r"carriers which are not defined|have zero r,|Importing network from PyPSA version"
    r"|not in main components dataframe|have time series defined for"
    r"|nan's in static data for columns \[('(efficiency|rate|(cyclic_)?delay)\d+',? ?)+\]"
)


def _sentence(message: str) -> str:
    """On one line, and without pandas' wrapping of a list of names."""
    text = re.sub(r"\w*Index\((\[.*?\]),.*?\)", r"\1", " ".join(message.split()))
    return f"PyPSA warns: {text[:400]}{'...' * (len(text) > 400)}"


@contextmanager
def warnings_as_notes(notes: list[str]) -> Iterator[None]:
    """Adds PyPSA's warnings to `notes`, and leaves the program's own logging as it was."""
    logger = logging.getLogger("pypsa")
    records, quiet = BufferingHandler(10**9), logging.NullHandler()
    level, propagate = logger.level, logger.propagate
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    logger.addHandler(records)
    logging.root.addHandler(quiet)  # PyPSA sets up a root logger that has no handler.
    try:
        with warnings.catch_warnings(record=True, action="ignore") as caught:
            warnings.filterwarnings("always", category=UserWarning, module=r"pypsa\b")
            yield
    finally:
        logging.root.removeHandler(quiet)
        logger.removeHandler(records)
        logger.setLevel(level)
        logger.propagate = propagate
    said = [record.getMessage() for record in records.buffer]
    said += [str(warning.message) for warning in caught or []]
    found = list(dict.fromkeys(_sentence(text) for text in said if not _PASSED_OVER.search(text)))
    notes += found[:MAX_WARNINGS]
    if more := found[MAX_WARNINGS:]:
        notes.append(f"PyPSA has {len(more)} more warnings; n.consistency_check() shows them.")


@contextmanager
def pypsa_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # PyPSA passes on whatever pandas and netCDF raise.
        cause = f"{type(error).__name__}: {error}"
        raise in_file(path).error(f"PyPSA cannot read it: {cause}") from None


def _note_misspelt_attributes(source: Source) -> None:
    """PyPSA keeps any attribute in a netCDF file, and optimises without those it does not know."""
    for component in source.network.components.values():
        known = component.defaults.index
        inputs = list(known[component.defaults.status.str.startswith("Input")])
        series = [name for name, table in component.dynamic.items() if not table.empty]
        for name in dict.fromkeys(map(str, [*component.static.columns, *series])):
            if name not in known and (near := near_match(name, inputs)):
                what = f"the attribute {name!r} of the {component.list_name}"
                source.notes.append(unread_note(source.path, what, near))


def load(path: Path, leave_out: Collection[str]) -> Source:
    if path.is_dir() and "buses" not in table_files(path):
        raise in_file(path).error("has no buses.csv, so it is not a PyPSA network")
    with reading(path):
        path.stat()
    try:
        import pypsa
    except ImportError:
        raise in_file(path).error("reading it needs PyPSA; install gridbid[pypsa]") from None
    if tuple(map(int, re.findall(r"\d+", pypsa.__version__)[:2])) < OLDEST_PYPSA:
        oldest = ".".join(map(str, OLDEST_PYPSA))
        raise in_file(path).error(
            f"reading it needs PyPSA {oldest} or later, but {pypsa.__version__} is installed; "
            f'upgrade it with pip install "pypsa>={oldest}"'
        )
    with pypsa_errors(path), pypsa.option_context("general.allow_network_requests", False):
        network = pypsa.Network() if path.is_dir() else pypsa.Network(path.absolute())
        source = Source(path, network, Omissions(str(path), leave_out))
        if path.is_dir():
            read_folder(source)
        else:
            source.solved = network.is_solved
            _note_misspelt_attributes(source)
    if network.has_scenarios or network.has_investment_periods:
        raise in_file(path).error(SINGLE_PERIOD)
    return source
