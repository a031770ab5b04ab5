"""What a user says about a series file."""

import codecs
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from protocol.market import LARGEST_NUMBER, Strict, Zone

# Columns are named 1, 2, 3 as often as anything else.
Text = Annotated[str, BeforeValidator(lambda text: str(text) if type(text) is int else text)]


def _a_codec(name: str) -> str:
    try:
        b"a".decode(codecs.lookup(name or "utf-8").name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f'{name!r} is not an encoding; give one such as "cp1250"') from None
    return name


_Codec = Annotated[str, AfterValidator(_a_codec)]
Encoding = Annotated[_Codec | None, Field(description='A legacy code page, such as "cp1250".')]
_Number = Annotated[float, Field(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
_Mark = Literal[".", ","]
DecimalMark = Annotated[_Mark | None, Field(description='"." or ",", where no number shows which.')]


class TableSpec(Strict):
    """A `table` is a file's name, or `{ file = "cars.xlsx", sheet = "Vans", ... }`."""

    file: str = Field(description="A CSV or XLSX file, relative to the scenario.")
    sheet: Text | None = Field(None, description="In a workbook where several list devices.")
    decimal: DecimalMark = None
    encoding: Encoding = None


class Spec(Strict):
    """A series in a file, as `{ file = "load.csv", column = "MW", ... }`."""

    file: str = Field(description="A CSV, XLSX or EPW file, relative to the scenario.")
    column: Text | None = Field(
        None, description="The header of the values. Left out if each hour has a column."
    )
    where: dict[str, Text] = Field({}, description='Keeps matching rows: { zone = "DK1" }.')
    timezone: Zone | None = Field(
        None, description="Of stamps that state none; the market's if left out."
    )
    stamps: Literal["start", "end"] | None = Field(
        None, description='"start" or "end" of the interval; start, unless the file says.'
    )
    dates: Literal["day-first", "month-first"] | None = Field(
        None, description='"day-first" or "month-first", where no date shows which.'
    )
    decimal: DecimalMark = None
    encoding: Encoding = None
    sheet: Text | None = Field(None, description="In a workbook where several have the column.")
    time_column: Text | None = Field(None, description="Where several columns hold times.")
    year: int | None = Field(
        None,
        ge=1900,
        le=9000,
        description="For dates with none, or a typical year; the market's if left out.",
    )
    scale: _Number = Field(1.0, description="Multiplies every value.")
    energy: bool = Field(False, description="Values are energy per interval; convert to power.")
    fill: Literal["interpolate", "previous", "zero"] | None = Field(
        None, description='"interpolate", "previous" or "zero". Gaps are otherwise errors.'
    )
    missing: list[float | str] | None = Field(
        None, description='Numbers or words that mark a gap: [-999, "offline"].'
    )
    minimum: _Number | None = Field(
        None, description="Raises each period's value, once scaled, to at least this."
    )
