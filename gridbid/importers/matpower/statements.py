"""Splits MATLAB text into statements, without their comments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# Stands for a continued line, so that lines can still be counted.
CONTINUED = "\v"
TEXT = r"""'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\""""
MAX_STEPS = 1_000_000
MAX_NUMBERS = 10_000_000

_BLOCK_COMMENT = re.compile(r"(?m)^[ \t]*+[%#]([{}])[ \t]*+$")
_MARKS = r"""%#'"()\[\]{}"""
_INSIDE, _OUTSIDE = re.compile(f"[{_MARKS}]"), re.compile(f"[{_MARKS};,\n]")
_TEXT, _REST_OF_LINE = re.compile(TEXT), re.compile(r".*")
_BETWEEN = re.compile(r"(?:[\s;,]++|[%#].*+)*+")
_BEFORE_TRANSPOSE = re.compile(r"[\w)\]}.']")
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class UnreadableError(Exception):
    """Nothing can be made of the file from this line on."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")
        self.line = line


class Budget:
    """Bounds the time and memory that any file can take. A case of 80,000 buses fits."""

    def __init__(self) -> None:
        self.line, self._steps, self._numbers = 1, 0, 0

    def spend(self, steps: int = 1, numbers: int = 0) -> None:
        self._steps += steps
        self._numbers += numbers
        if self._steps > MAX_STEPS or self._numbers > MAX_NUMBERS:
            raise UnreadableError(
                self.line,
                "the file holds too many numbers or too much arithmetic; "
                "write a smaller case with MATPOWER's savecase",
            )


class Statement(NamedTuple):
    line: int
    text: str

    def line_at(self, position: int) -> int:
        return self.line + sum(self.text.count(end, 0, position) for end in ("\n", CONTINUED))

    @property
    def opening(self) -> str:
        """Enough of it to recognise in a message."""
        first = " ".join(self.text[:200].partition("\n")[0].split())
        return first if len(first) <= 50 else f"{first[:47]}..."


def _without_block_comments(text: str, budget: Budget) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    kept, start, depth = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        budget.spend()
        if mark[1] == "{":
            if not depth:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            kept.append("\n" * text.count("\n", start, mark.end()))
            start = mark.end()
    if depth:
        raise UnreadableError(text.count("\n", 0, start) + 1, "%{ is never closed; add a line %}")
    return "".join([*kept, text[start:]])


def end_of(pattern: re.Pattern[str], text: str, start: int) -> int:
    """The end of its match here, or else of one character."""
    found = pattern.match(text, start)
    return found.end() if found else start + 1


def _statement(text: str, start: int, budget: Budget) -> tuple[str, int]:
    """The statement that starts here, and where it ends. The text ends with a line break."""
    parts: list[str] = []
    opened: list[int] = []
    copied = position = start

    def fault(at: int, problem: str) -> UnreadableError:
        return UnreadableError(text.count("\n", 0, at) + 1, f"{text[at]} {problem}")

    found = None
    while True:
        if not found or found.start() < position:
            found = (_INSIDE if opened else _OUTSIDE).search(text, position)
        if not found:
            break
        budget.spend()
        # Among decimal points, a pattern takes far longer to find a continued line.
        dots = text.find("...", position, found.start())
        mark, at = (found[0], found.start()) if dots < 0 else ("...", dots)
        position = at + len(mark)
        if mark in ";,\n":
            return "".join([*parts, text[copied:at]]), at
        if mark in ("%", "#", "..."):
            parts.append(text[copied:at] + CONTINUED * (mark == "..."))
            copied = position = end_of(_REST_OF_LINE, text, at) + (mark == "...")
        elif mark in "'\"":
            if mark == '"' or not (at and _BEFORE_TRANSPOSE.match(text, at - 1)):
                position = end_of(_TEXT, text, at)
        elif mark in _CLOSING:
            opened.append(at)
            if len(opened) > 30:
                raise fault(at, "is nested too deeply; close earlier brackets, or write a number")
        elif not opened or _CLOSING[text[opened.pop()]] != mark:
            raise fault(at, "closes no bracket of its kind; check the brackets before it")
    if opened:
        raise fault(opened[0], "is never closed; the file may be cut short")
    return "".join([*parts, text[copied:]]), len(text)


def statements(text: str, budget: Budget) -> Iterator[Statement]:
    # Word processors and web pages put in other spaces and minus signs.
    for odd, plain in zip("\v\f\u00a0\u202f\u2212", "    -", strict=True):
        text = text.replace(odd, plain)
    text = _without_block_comments(text, budget) + "\n"
    line, counted, end = 1, 0, 0
    while (start := end_of(_BETWEEN, text, end)) < len(text):
        budget.line = line = line + text.count("\n", counted, start)
        counted = start
        code, end = _statement(text, start, budget)
        if code.strip():
            yield Statement(line, code.rstrip())
