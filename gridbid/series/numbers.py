"""Numbers as locales write them. One decimal mark holds for a whole file."""

import math
import re
import unicodedata
from collections.abc import Iterable

from gridbid.series.sheets import Row, Sheet, Typed
from protocol.errors import InputError

MISSING = {"", "-", "--", "---", ".", "..", "...", ":", "?", "n/a", "n/e", "na", "n.a.", "n.v."}
MISSING |= {"nan", "null", "none", "nd", "n/d", "missing", "#n/a", "#nv"}
_TOTAL = re.compile(
    r"(grand |sub-?|daily |monthly )?(totals?|totale?|totaal|sum|summe|gesamt|somme|suma|mean|"
    r"average|avg|mittel(wert)?|moyenne|min(imum)?|max(imum)?|合计|合計|итого)\b",
    re.IGNORECASE,
)
_PLAIN = str.maketrans("\u2212\u2013\u2014", "---", " '\u2019$€£¥")
_SHAPES = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{mark}\d*)?|\{mark}\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def is_total(cells: Iterable[str]) -> bool:
    return any(_TOTAL.match(cell) for cell in cells)


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    text = text.translate(_PLAIN).removeprefix("=").strip('"')
    if signed := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text):
        return f"-{signed[1] or signed[2]}"
    return text


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number."""
    text = _tidy(cell)
    return [mark for mark, shape in _SHAPES.items() if shape.fullmatch(text)]


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def _evidence(cells: Iterable[str]) -> str | None:
    votes = [m[0] for cell in cells if not isinstance(cell, Typed) and len(m := _marks(cell)) == 1]
    return max(".,", key=votes.count) if votes else None


def _decimal_mark(sheet: Sheet, rows: list[Row], index: int) -> str:
    if mark := _evidence(cells[index] for _, cells in rows):
        return mark
    unclear = [
        (line, cells[index])
        for line, cells in rows
        if not isinstance(cells[index], Typed) and re.search(r"\d[.,]\d", cells[index])
        if is_number(cells[index])
    ]
    if not unclear:
        return "."
    if mark := _evidence(cell for _, cells in sheet.rows[:2000] for cell in cells):
        return mark
    line, cell = unclear[0]
    if "," not in cell and (sheet.separator == "," or len(sheet.header) == 1):
        return "."
    raise InputError(
        f"{sheet.name}: line {line}: {cell!r} could have a decimal mark or a thousands separator; "
        'set `decimal` to "." or ","'
    )


def column(sheet: Sheet, rows: list[Row], index: int, mark: str | None) -> list[float]:
    """A column's numbers, with NaN for those that are missing."""
    mark = mark or _decimal_mark(sheet, rows, index)
    plain = str.maketrans(mark, ".", "," if mark == "." else ".")
    values = []
    for line, cells in rows:
        cell = cells[index]
        text = _tidy(cell)
        if isinstance(cell, Typed):
            values.append(float(cell))
        elif text.lower() in MISSING:
            values.append(math.nan)
        elif _SHAPES[mark].fullmatch(text) and math.isfinite(value := float(text.translate(plain))):
            values.append(value)
        else:
            raise InputError(
                f"{sheet.name}: line {line}: {sheet.header[index]!r} is {cell!r:.40}, which is not "
                f"a number with the decimal mark {mark!r}; correct it, or empty the cell"
            )
    return values
