"""What a grid model holds that a convex market cannot. None of it is dropped silently."""

import re
from collections.abc import Collection, Iterable, Sequence

from gridbid.files.validation import MAX_LINES, combined
from protocol.errors import InputError, in_file, listing


class Omissions:
    def __init__(self, source: str, allowed: Collection[str]) -> None:
        self._source = source
        self._allowed = {name.strip() for names in allowed for name in names.split(",")}
        self._found: dict[str, list[str]] = {}
        self._remedies: dict[str, str] = {}

    def asked(self, feature: str) -> bool:
        """Whether the user asked to leave it out."""
        return feature in self._allowed

    def add(self, feature: str, what: str, names: Iterable[object] = (), remedy: str = "") -> None:
        """`remedy` is what to do instead of leaving it out."""
        shown = listing([str(name) for name in names], 3)
        self._found.setdefault(feature, []).append(f"{what} ({shown})" if shown else what)
        if remedy:
            self._remedies.setdefault(feature, remedy)

    def _line(self, feature: str) -> str:
        return f"{feature}: {'; '.join(self._found[feature])}"

    def check(self, faults: Sequence[InputError] = (), most: int = MAX_LINES) -> None:
        """Raises one error for the input's `faults` and for all that would be left out unasked."""
        errors = [combined(faults, most)] if faults else []
        if refused := [feature for feature in self._found if not self.asked(feature)]:
            lines = ["has features that this market cannot represent:"]
            for feature in refused:
                lines.append(f"  {self._line(feature)}")
                lines += [f"    {self._remedies[feature]}"] if feature in self._remedies else []
            lines.append(f"Remove them, or run without them: --leave-out {','.join(refused)}")
            errors.append(in_file(self._source).error("\n".join(lines)))
        if errors:
            raise InputError.joined(errors)

    def notes(self) -> list[str]:
        """What was left out by request. Raises InputError if anything else would be."""
        self.check()
        return [f"Left out {self._line(feature)}." for feature in self._found]


def left_out(notes: Iterable[str]) -> list[str]:
    """The features that a run's notes say it went without."""
    return [found[1] for note in notes if (found := re.match(r"Left out (\S+): ", note))]


class Names:
    """Models may use one name for things of different types. A market may not."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)

    def claim(self, name: str, what: str) -> str:
        while name in self._taken:
            name = f"{name} ({what})"
        self._taken.add(name)
        return name
