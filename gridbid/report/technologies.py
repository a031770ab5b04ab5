"""Layers of a stack by technology, in the colours and the order that the field uses."""

import re
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from gridbid.report.charts import COLOURS
from protocol.arrays import Floats

MOST_TECHNOLOGIES = 24
# From the bottom of a stack to its top. The longest match wins, so "brown coal" is not coal.
_FAMILIES = {
    "nuclear|uranium|kernenergie": "#c0392b",
    "lignite|brown ?coal|braunkohle|peat": "#8c5a3c",
    "(hard ?)?coal|steinkohle": "#3d3d3d",
    "geotherm": "#b07aa1",
    "waste|refuse": "#8d8741",
    "bio(mass|gas)?|wood": "#3f9b4b",
    r"run.of.river|river|\bror\b": "#4aa3c7",
    r"gas|[co]cgt|(combined|open).cycle|\bng\b|\blng\b": "#e8812d",
    r"\boil|diesel|\b[dr]fo\b": "#77707f",
    r"hydrogen|\bh2\b|electroly": "#d67fb1",
    "hydro|reservoir|water": "#1f5fa8",
    "off(shore)?.?wind|(wind.?)?offshore": "#2a9d8f",
    "wind|onshore": "#8ec9e8",
    r"solar|\b(rt)?pv\b|photovolt|\bcsp\b": "#f5c932",
    r"pumped(.?hydro)?|\bphs\b": "#5468d4",
    r"batter|stor(age|e)|\bb?ess\b": "#8a6bbf",
    "other|import|export": "#9aa3ad",
}
_SHADES = (0.0, 0.3, -0.25, 0.5, -0.45, 0.65)  # Towards white, or black, within one family.


class Layer(NamedTuple):
    name: str
    colour: str
    values: Floats


def _family(name: str) -> int | None:
    words = name.casefold().replace("_", " ")
    lengths = [len(found[0]) if (found := re.search(key, words)) else 0 for key in _FAMILIES]
    lengths[-2:] = [min(length, 1) for length in lengths[-2:]]  # As in "hydro storage".
    return int(np.argmax(lengths)) if any(lengths) else None


def _shaded(colour: str, shade: float) -> str:
    channels = np.array(list(bytes.fromhex(colour[1:])))
    mixed = channels + abs(shade) * (255 * (shade > 0) - channels)
    return f"#{bytes(mixed.round().astype(int).tolist()).hex()}"


def _colours(names: Sequence[str]) -> dict[str, str]:
    """In the order of the stack."""
    families = {name: _family(name) for name in names}
    colours: dict[str, str] = {}
    for family, colour in enumerate(_FAMILIES.values()):
        members = sorted(name for name in names if families[name] == family)
        colours |= {n: _shaded(colour, s) for n, s in zip(members, cycle(_SHADES))}
    unknown = sorted(name for name in names if families[name] is None)
    return colours | {n: _shaded(c, 0.35) for n, c in zip(unknown, cycle(COLOURS))}


def layers(technologies: Mapping[str, str], agents: Sequence[str], values: Floats) -> list[Layer]:
    """The sums of the agents' rows. Every one of `agents` must have a technology."""
    sums: dict[str, Floats] = {}
    for agent, row in zip(agents, values, strict=True):
        sums[technologies[agent]] = sums.get(technologies[agent], 0.0) + row
    sizes = {name: float(np.abs(row).sum()) for name, row in sums.items()}
    least = 1e-6 * sum(sizes.values())
    shown = sorted((name for name in sums if sizes[name] > least), key=lambda name: -sizes[name])
    shown, rest = shown[:MOST_TECHNOLOGIES], shown[MOST_TECHNOLOGIES:]
    # Colours are given to all the market's technologies, so that each has one in every chart.
    colours = _colours(list(dict.fromkeys(technologies.values())))
    found = [Layer(name, colour, sums[name]) for name, colour in colours.items() if name in shown]
    if rest:
        total = np.sum([sums[name] for name in rest], axis=0)
        found.append(Layer(f"{len(rest):,} more", "#cfd4d9", total))
    return found
