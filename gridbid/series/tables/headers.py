"""Tells when a header, a key or a file's name is another spelling of one that a reader wants."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher

from gridbid.series.tables.sheets import folded

_UNIT = re.compile(
    r"[kmg]?(wh?|va|v)|m*btu|h|hrs?|hours?|s|secs?|seconds|lbs?|kg|t|usd|eur|gbp|per|pu|ohms?"
)
_LEAST_LIKENESS = 0.87  # One slip in eight letters.


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", folded(name))


def letters(name: str) -> str:
    """The same for names that differ only in letter case, spaces and punctuation."""
    return "".join(_words(name))


def _without_units(name: str) -> list[str]:
    words = _words(re.sub(r"[(\[/].*", "", name))
    # A first word of one letter is a symbol, as in s_nom and v_nom.
    symbol = words[:1] if words and len(words[0]) == 1 else []
    return symbol + [word for word in words[len(symbol) :] if not _UNIT.fullmatch(word)]


def _likeness(first: list[str], second: list[str]) -> float:
    one, other = "".join(first), "".join(second)
    # Names that differ in a number, as bus2 and bus3 do, are different things.
    if not one or re.sub(r"\D", "", one) != re.sub(r"\D", "", other):
        return 0.0
    if sorted(first) == sorted(second):
        return 1.0
    swapped = len(one) > 2 and sorted(one) == sorted(other)
    return max(SequenceMatcher(None, one, other).ratio(), _LEAST_LIKENESS * swapped)


def near_match(name: str, candidates: Iterable[str]) -> str | None:
    """The candidate that differs from `name` only in punctuation, units, word order or a typo.

    For example, "VOM ($/MWh)" nearly matches "VOM", and "FOM" does not.
    """

    def likeness(candidate: str) -> tuple[float, float]:
        whole = _likeness(_words(name), _words(candidate))
        return max(whole, _likeness(_without_units(name), _without_units(candidate))), whole

    best = max(candidates, key=likeness, default=None)
    return best if best is not None and likeness(best)[0] >= _LEAST_LIKENESS else None


def unread_note(where: object, what: str, near: str) -> str:
    return f"{where}: {what} is not read. Did you mean {near!r}?"
