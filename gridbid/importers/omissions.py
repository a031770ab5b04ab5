"""What a grid model holds that a convex market cannot. None of it is dropped silently."""

from collections.abc import Collection, Iterable

from protocol.errors import InputError, listing


class Omissions:
    def __init__(self, source: str, allowed: Collection[str]) -> None:
        self._source = source
        self._allowed = {name.strip() for names in allowed for name in names.split(",")}
        self._found: dict[str, list[str]] = {}

    def add(self, feature: str, what: str, names: Iterable[object] = ()) -> None:
        shown = listing([str(name) for name in names], 3)
        self._found.setdefault(feature, []).append(f"{what} ({shown})" if shown else what)

    def notes(self) -> list[str]:
        """What was left out by request. Raises InputError if anything else would be."""
        lines = {
            feature: f"{feature}: {'; '.join(found)}" for feature, found in self._found.items()
        }
        if refused := [feature for feature in lines if feature not in self._allowed]:
            raise InputError(
                f"{self._source}: has features that this market cannot represent:\n"
                + "".join(f"  {lines[feature]}\n" for feature in refused)
                + f"Remove them, or run without them: --leave-out {','.join(refused)}"
            )
        return [f"Left out {line}." for line in lines.values()]


class Names:
    """Models may use one name for things of different types. A market may not."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def claim(self, name: str, what: str) -> str:
        while name in self._taken:
            name = f"{name} ({what})"
        self._taken.add(name)
        return name
