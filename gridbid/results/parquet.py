"""Copies of a folder's tables as Parquet, which is far smaller than CSV and faster to load."""

from importlib.util import find_spec
from pathlib import Path

from gridbid.results.folder import ResultFolder, read_summary
from gridbid.results.frames import read_table
from protocol.errors import InputError


def write_parquet(folder: Path) -> list[Path]:
    """They are listed as gridbid's own, so a later run in this folder removes them."""
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow; install gridbid[parquet]")
    summary, results = read_summary(folder), ResultFolder(folder)
    with results.locked():
        inventory = results.inventory()
        tables = sorted(folder / name for name in inventory.files if name.endswith(".csv"))
        copies = {table.with_suffix(".parquet"): table for table in tables if table.exists()}
        inventory.check(copy.name for copy in copies)
        for copy, table in copies.items():
            inventory.add(copy.name, read_table(table, summary).to_parquet(index=False))
    return [*copies]
