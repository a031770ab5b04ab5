"""The rows of each sheet of an XLSX workbook, as text."""

import re
import warnings
import zipfile
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path

from gridbid.files.text import MEBIBYTE
from gridbid.series.tables.rows import Row, Typed
from protocol.errors import InputError, in_file

_OTHER_FORMATS = {"content.xml": "an OpenDocument file", "xl/workbook.bin": "an XLSB workbook"}
# A time of 24:00 is stored as day 1 of the workbook's calendar, which has two origins.
_DAY_ONE = (datetime(1900, 1, 1), datetime(1904, 1, 2))


@dataclass(frozen=True)
class Worksheet:
    rows: list[Row]
    hidden: bool


def _cell(value: object) -> str:
    if isinstance(value, bool) or value is None:
        return "" if value is None else str(value)
    if isinstance(value, int | float):
        return Typed(repr(value).removesuffix(".0"))
    if isinstance(value, timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    if isinstance(value, datetime):
        # Times that were filled down drift by milliseconds, and so can fall on the day before.
        value = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        return "24:00" if value in _DAY_ONE else value.isoformat()
    if isinstance(value, date | time):
        return value.isoformat()
    return str(value).strip().strip("\u200b\ufeff")


def _check_archive(path: Path, most_mebibytes: int) -> None:
    with zipfile.ZipFile(path) as archive:
        sizes = {item.filename: item.file_size for item in archive.infolist()}
    if sum(sizes.values()) > most_mebibytes * MEBIBYTE:
        raise in_file(path).error(f"unpacks to more than the limit of {most_mebibytes} MiB")
    for part, what in _OTHER_FORMATS.items():
        if part in sizes:
            raise in_file(path).error(f"is {what}; save it as XLSX or CSV")
    if "[Content_Types].xml" not in sizes:
        raise in_file(path).error("is a ZIP archive; unpack it, and name the file inside")


def read_workbook(path: Path, most_mebibytes: int) -> dict[str, Worksheet]:
    import openpyxl

    sheets = {}
    try:
        _check_archive(path, most_mebibytes)
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            for sheet in openpyxl.load_workbook(file, True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some writers state them wrongly.
                rows = enumerate((list(map(_cell, row)) for row in sheet.values), 1)
                filled = [row for row in rows if any(row[1])]
                sheets[sheet.title] = Worksheet(filled, sheet.sheet_state != "visible")
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise in_file(path).error(f"is not a readable XLSX workbook ({error!s:.100})") from None
    if not sheets:
        raise in_file(path).error(
            "has no sheet that can be read; if it is Strict Open XML, save it as an ordinary "
            "workbook or as CSV"
        )
    return sheets


def unsaved_formula(path: Path, title: str, column: str | None) -> tuple[int, str] | None:
    """The line and address of a formula with no stored result, which reads as an empty cell.

    It is looked for under the header `column`, or anywhere.
    """
    import openpyxl

    with zipfile.ZipFile(path) as archive:  # Much quicker than reading the cells again.
        parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
        if not any(re.search(rb"[<:]f[ >]", part) for part in parts):
            return None
    with warnings.catch_warnings(action="ignore"), path.open("rb") as a, path.open("rb") as b:
        written = openpyxl.load_workbook(a, True)[title]
        stored = openpyxl.load_workbook(b, True, data_only=True)[title]
        written.reset_dimensions()
        stored.reset_dimensions()
        under = set()
        for formulas, results in zip(written.rows, stored.rows, strict=False):
            for k, (formula, result) in enumerate(zip(formulas, results, strict=False)):
                if column is None or _cell(result.value) == column:
                    under.add(k)
                empty = result.value is None and result.data_type == "n"
                if k in under and formula.data_type == "f" and empty:
                    return formula.row, formula.coordinate
    return None
