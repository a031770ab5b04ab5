"""Carriers, fuels and categories of other tools, as an agent's `technology`."""

from gridbid.scenario.document import Table


def technology(*names: object) -> Table:
    """The field for the first of these that is text. A label is never a reason to refuse a case."""
    for name in (name for name in names if isinstance(name, str)):
        if label := "".join(c if c.isprintable() else " " for c in name)[:200].strip():
            return {"technology": label}
    return {}
