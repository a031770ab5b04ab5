"""A file's later columns take their times from its first, and must read as they would alone."""

from pathlib import Path

import numpy as np
import pytest

from gridbid.series import reading
from gridbid.series.spec import Spec
from protocol.errors import InputError

ROWS = [f"2024-03-01 {hour:02}:00;{hour};{hour},5;x;{2 * hour}" for hour in range(24)]
HEADER = "time;a;b;text;hour"
FILES = {
    "plain": [HEADER, *ROWS],
    "newest first": [HEADER, *ROWS[::-1]],
    "repeated row": [HEADER, *ROWS, ROWS[-1]],
    "a total in one column": [HEADER, *ROWS[:5], "sometime;;7;;", *ROWS[5:]],
    "a gap": [HEADER, *ROWS[:-1], "2024-03-01 23:00;1;;x;2"],
    "a title": ["b", HEADER, *ROWS],
}


def outcome(read, column):
    try:
        found = read(Path("s.csv"), Spec(file="s.csv", column=column))
    except InputError as error:
        return str(error)
    return [np.nan_to_num(a, nan=-1).tolist() for a in (found.values, found.starts, found.lines)]


@pytest.mark.parametrize("name", FILES)
def test_each_column_reads_as_it_would_alone(name):
    Path("s.csv").write_text("\n".join(FILES[name]))
    reader = reading.SeriesReader()
    for column in ("a", "b", "B", "text", "hour", "time", "none", "a"):
        assert outcome(reader.read, column) == outcome(reading.read, column)


def test_the_times_are_read_once(monkeypatch):
    Path("s.csv").write_text("\n".join(FILES["plain"]))
    outcome((reader := reading.SeriesReader()).read, "a")
    monkeypatch.delattr(reading, "_read")
    assert outcome(reader.read, "b")[0] == [hour + 0.5 for hour in range(24)]
