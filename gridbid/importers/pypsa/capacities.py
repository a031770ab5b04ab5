"""Gives a solved network's extendable parts their optimal capacities."""

from typing import Any

from gridbid.importers.pypsa.source import Source
from protocol.errors import listing

SIZES = {
    **dict.fromkeys(("Generator", "StorageUnit", "Link", "Process"), "p_nom"),
    **dict.fromkeys(("Line", "Transformer"), "s_nom"),
    "Store": "e_nom",
}
_SLACK = 1e-5  # By which a solver's capacity may pass its bounds, as a share.


def _was_solved(source: Source, extendable: dict[str, Any]) -> bool:
    """An optimal capacity is 0 until a solve sets it, and a solve may set it to 0."""
    if source.solved:
        return any(source.active(kind)[f"{size}_opt"].any() for kind, size in SIZES.items())
    return all(parts[f"{SIZES[kind]}_opt"].any() for kind, parts in extendable.items())


def _out_of_bounds(parts: Any, size: str) -> list[str]:
    optimal = parts[f"{size}_opt"]
    slack = _SLACK * optimal.abs().clip(1, 1e12)
    within = optimal.between(parts[f"{size}_min"] - slack, parts[f"{size}_max"] + slack)
    return list(parts.index[~within])


def fix_capacities(source: Source) -> None:
    """As n.optimize.fix_optimal_capacities() does. An unsolved network is left as it is."""
    extendable = {
        kind: parts
        for kind, size in SIZES.items()
        if len(parts := (static := source.active(kind))[static[f"{size}_extendable"]])
    }
    if not extendable or source.omissions.asked("extendable"):
        return
    if not _was_solved(source, extendable):
        return
    stale = [name for kind in extendable for name in _out_of_bounds(extendable[kind], SIZES[kind])]
    if stale:
        what = "optimal capacities outside their bounds, so the network changed after its solve"
        source.omissions.add("extendable", what, stale)
        return
    for kind, parts in extendable.items():
        static, size = source.network.components[kind].static, SIZES[kind]
        optimal = parts[f"{size}_opt"]
        static.loc[parts.index, size] = optimal.clip(lower=parts[f"{size}_min"].clip(upper=0))
        static[f"{size}_extendable"] = False
    names = [name for parts in extendable.values() for name in parts.index]
    source.notes.append(
        f"{source.path} is a solved network, so its extendable parts ({listing(names, 3)}) are "
        "dispatched at their optimal capacities. Capital costs are not counted."
    )
