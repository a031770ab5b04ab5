"""The errors that users see. Each has a message, an exit code, and fields that say where it is."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

Keys = tuple[str | int, ...]  # The way to a value in a scenario, through its tables and lists.


class GridbidError(Exception):
    """The base of every error that gridbid raises on purpose.

    `str(error)` is the message, and `exit_code` is what the command would exit with.

    >>> error = GridbidError("the run stopped", period=3)
    >>> str(error), error.period, error.file, error.exit_code
    ('the run stopped', 3, None, 1)
    """

    exit_code = 1
    file: str | None = None  # The file to correct, or the name of a scenario that has no file.
    line: int | None = None  # In that file, counted from 1.
    path: Keys = ()  # Lists count from 0. An agent's own process gives its name for its number.
    period: int | None = None  # Counted from 0.

    def __init__(self, *args: object, **fields: Any) -> None:
        super().__init__(*args)
        vars(self).update(fields)

    def __reduce__(self) -> tuple[Any, ...]:
        """It reaches another process with its fields, whatever a subclass's constructor takes."""
        return type(self).__new__, (type(self), *self.args), vars(self)


class InputError(GridbidError):
    """A file, a setting or an agent's model is wrong.

    `file`, `line`, `path` and `period` say where, as far as that is known. If several things are
    wrong, `problems` has an error for each, and the fields are those of the first.

    >>> import gridbid
    >>> try:
    ...     gridbid.run(gridbid.Scenario(2).add("town", "load", demand=[5, -1]))
    ... except gridbid.InputError as error:
    ...     print(error.path, error.period)
    ('agents', 0, 'demand') 1
    """

    exit_code = 2
    device: int | None = None  # Within a batch of a fleet, counted from 0.
    value: float | None = None  # The number that is refused.
    related: tuple[str, ...] = ()  # Other fields of the same agent, which the rule compares.
    _several: tuple["InputError", ...] = ()

    @property
    def problems(self) -> tuple["InputError", ...]:
        return self._several or (self,)

    @staticmethod
    def joined(errors: Iterable["InputError"]) -> "InputError":
        """One error with a line for each problem."""
        first, *more = every = tuple(problem for error in errors for problem in error.problems)
        text = "\n".join(map(str, every))
        return InputError(text, **vars(first), _several=every) if more else first

    def reworded(self, message: str, **fields: Any) -> Self:
        return type(self)(message, **vars(self) | fields)


class FieldError(InputError, ValueError):
    """Raised by a validator, since pydantic collects only ValueError. Its path is in the field."""

    @classmethod
    def within(cls, words: str, cause: ValueError, *keys: str | int) -> Self:
        """`cause` is about a part of the field, which `words` name and `keys` lead to."""
        path = keys + getattr(cause, "path", ())
        return cls(f"{words} {cause}", **vars(cause) | {"path": path})


Cause = str | InputError  # What is wrong: only the words, or an error that also has fields.


UNFORESEEN = "; no window can foresee an actual, so check those against its forecasts too"


class ShortSightError(InputError):
    """A rolling run left an agent in a state from which it cannot keep within its own limits."""

    exit_code = 3

    def __str__(self) -> str:
        return (
            f"{self.args[0]}. The input may be valid, since earlier windows did not see this "
            "coming: raise --lookahead or --tail, or use a mode that plans further"
        )


class ParticipantLostError(GridbidError):
    """The ISO or an agent stopped answering."""

    exit_code = 4


@dataclass(frozen=True)
class Place:
    """A part of the input: the words that begin a message about it, and that error's fields."""

    label: str = ""
    file: str | None = None
    line: int | None = None
    path: Keys = ()
    device: int | None = None

    def __str__(self) -> str:
        return self.label

    def inside(self, label: str, *keys: str | int, joint: str = ": ") -> "Place":
        """A table or a field within this one. Its key is its label, unless `keys` are given."""
        text = joint.join(filter(None, [self.label, label]))
        return replace(self, label=text, path=self.path + (keys or (label,)))

    def section(self, name: str) -> "Place":
        return self.inside(f"[{name}]", name)

    def item(self, noun: str, row: int, name: object) -> "Place":
        """A table in the list of agents or of reserves. Without a name, it is called by number."""
        label = f"{name!r:.80}" if isinstance(name, str) else row + 1
        return self.inside(f"{noun} {label}", f"{noun}s", row)

    def batch(self, index: int) -> "Place":
        return self.inside(f"devices {index + 1}", "devices", index)

    def of_device(self, index: int, noun: str = "device") -> "Place":
        return replace(self, label=f"{self}, {noun} {index + 1}", device=index)

    def error(self, cause: Cause, **fields: Any) -> InputError:
        """An error here. The fields of `cause` are more exact than this place's, so they win."""
        own = {k: v for k, v in vars(self).items() if k != "label" and v is not None} | fields
        found = []
        for inner in (InputError(cause) if isinstance(cause, str) else cause).problems:
            text = ": ".join(filter(None, [self.label, inner.args[0]]))
            found.append(
                inner.reworded(text, **own | vars(inner) | {"path": self.path + inner.path})
            )
        return InputError.joined(found)


def in_field(name: str, section: str | None = None) -> Place:
    """A field of a section, or else of a table whose place the caller will add."""
    return (Place().section(section) if section else Place()).inside(name)


def in_file(file: object, line: int | None = None) -> Place:
    if line is None:
        return Place(str(file), str(file))
    return Place(f"{file}: line {line}", str(file), int(line))


def of_agent(name: str) -> Place:
    return Place(f"agent {name!r}", path=("agents", name))


def listing(names: list[str], most: int = 6) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(map(repr, names[:most]))
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
