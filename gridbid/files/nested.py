"""Looks into a document that has not been validated, and so may have any shape."""

from typing import Any

from protocol.errors import Keys


def at(value: Any, keys: Keys) -> Any:
    """None if there is nothing there."""
    try:
        for key in keys:
            value = value[key]
    except (KeyError, IndexError, TypeError):
        return None
    return value


def tables_at(document: Any, keys: Keys) -> list[Keys]:
    """The keys of each table in the list at `keys`."""
    listed = found if isinstance(found := at(document, keys), list) else []
    return [(*keys, row) for row, item in enumerate(listed) if isinstance(item, dict)]
