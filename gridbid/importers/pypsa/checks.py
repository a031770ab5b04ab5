"""Refuses values of a PyPSA network that cannot be dispatched, in the network's own terms."""

import re
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

import numpy as np

from gridbid.files.validation import suggest
from gridbid.importers.pypsa.source import PORT, Source
from gridbid.series.tables.sheets import folded
from protocol.arrays import Floats
from protocol.errors import in_file, listing
from protocol.market import LARGEST_NUMBER

Rule = tuple[Callable[[Floats], Any], str]
_FINITE: Rule = (lambda x: abs(x) <= LARGEST_NUMBER, "a finite number")
_NUMBER: Rule = (lambda x: ~np.isnan(x), "a number")
_SIZE: Rule = (lambda x: x >= 0, "0 or more")
_AMOUNT: Rule = (lambda x: (x >= 0) & (x <= LARGEST_NUMBER), "a finite number, 0 or more")
_RAMP: Rule = (lambda x: ~(x < 0), "0 or more")
_LOSS: Rule = (lambda x: (x >= 0) & (x < 1), "0 or more, and below 1")
_SHARE: Rule = (lambda x: (x > 0) & (x <= 1), "above 0, and at most 1")
_BRANCH = {"s_nom": _SIZE, "s_max_pu": _SIZE}
_SIGN: Rule = (lambda x: (x != 0) & (abs(x) <= LARGEST_NUMBER), "a finite number other than 0")
_SET_POINT: Rule = (lambda x: ~(abs(x) > LARGEST_NUMBER), "a finite number, or none")
_COSTS = {"marginal_cost": _FINITE, "marginal_cost_quadratic": _AMOUNT}
_DISPATCH = {
    **dict.fromkeys(["p_nom", "p_min_pu", "p_max_pu"], _NUMBER),
    **dict.fromkeys(["ramp_limit_up", "ramp_limit_down"], _RAMP),
    "p_set": _SET_POINT,
    **_COSTS,
}
_STORAGE = {
    **_COSTS,
    "marginal_cost_storage": _FINITE,
    "standing_loss": _LOSS,
    "p_set": _SET_POINT,
    "sign": _SIGN,
}
_RULES: dict[str, dict[str, Rule]] = {
    "Generator": {
        **_DISPATCH,
        "sign": _SIGN,
        "e_sum_min": (lambda x: ~(x > LARGEST_NUMBER), "a finite number, or -inf"),
        "e_sum_max": (lambda x: ~(x < -LARGEST_NUMBER), "a finite number, or inf"),
    },
    "Load": {"p_set": _FINITE, "sign": _FINITE},
    "StorageUnit": {
        **_STORAGE,
        **dict.fromkeys(["p_nom", "p_max_pu", "max_hours"], _SIZE),
        **dict.fromkeys(["inflow", "spill_cost", "state_of_charge_initial"], _FINITE),
        "p_min_pu": (lambda x: x <= 0, "0 or less"),
        "efficiency_dispatch": _SHARE,
        "state_of_charge_set": _SET_POINT,
    },
    "Store": {
        **_STORAGE,
        **dict.fromkeys(["e_min_pu", "e_max_pu"], _NUMBER),
        "e_nom": _SIZE,
        "e_initial": _FINITE,
        "e_set": _SET_POINT,
    },
    "Line": _BRANCH,
    "Transformer": _BRANCH,
    "Link": _DISPATCH,
    "Process": _DISPATCH,
}


def _buses(source: Source, component: str, static: Any) -> None:
    buses = source.network.components["Bus"].static.index
    for port in filter(PORT.fullmatch, static.columns):
        given = static[port].fillna("")
        wrong = given[~given.isin(buses) & ((given != "") | (port in ("bus", "bus0", "bus1")))]
        for name, bus in wrong[:1].items():
            problem = f"is {bus!r}, which is not a bus" if bus else "is missing"
            source.refuse((component, name), port, f"{problem}; {suggest(bus, buses)}")


def _require(source: Source, component: str, attribute: str, rule: Rule, where: Any = True) -> None:
    values, (holds, wanted) = source.dense(component, attribute), rule
    wrong = ~holds(values) & where
    if wrong.any():
        names, (item, snapshot) = source.active(component).index, np.argwhere(wrong)[0]
        value = values[item, snapshot]
        problem = f"is {'missing' if np.isnan(value) else f'{value:g}'}; give {wanted}"
        if others := list(names[wrong.any(axis=1)][1:]):
            problem += f", as also for {listing(others, 3)}"
        source.refuse((component, names[item]), attribute, problem, snapshot)


def _values(source: Source, component: str, static: Any) -> None:
    for attribute, rule in _RULES[component].items():
        _require(source, component, attribute, rule)
    if component == "StorageUnit":
        charges = source.dense(component, "p_min_pu") < 0
        _require(source, component, "efficiency_store", _SHARE, charges)
    if component in ("Link", "Process"):
        for attribute in static.columns:
            rate = re.fullmatch(r"(?:efficiency|rate)(\d*)", attribute)
            if rate and (port := f"bus{rate[1] or 1}") in static:
                used = static[[port]].fillna("").to_numpy() != ""
                _require(source, component, attribute, _FINITE, used)


def _stray_series(source: Source, component: Any) -> None:
    """PyPSA drops a column that names nothing. That is refused if an item is left without it."""
    static, defaults = component.static, component.defaults
    for attribute in defaults.index[defaults.status.str.startswith("Input")]:
        columns = list(component.dynamic.get(attribute, ()))
        if not (stray := [name for name in columns if name not in static.index]):
            continue
        where = source.series.get((component.name, attribute), [source.path])[0]
        said = f"has {attribute} for {listing(stray, 3)}, "
        said += f"but the {component.list_name} have no such name"
        waiting = static.index.difference(columns)
        loose = [folded(name) for name in waiting]
        misspelt = [name for name in stray[:50] if get_close_matches(folded(name), loose, 1, 0.8)]
        needed = (component.name, attribute) == ("Load", "p_set")
        emptied = needed and (static.p_set[waiting] == 0).any()
        if attribute != "q_set" and (misspelt or emptied or (needed and static.empty)):
            remedy = suggest((misspelt or stray)[0], waiting) if len(waiting) else "add it"
            source.faults.append(in_file(where).error(f"{said}; {remedy}"))
        else:
            source.notes.append(f"{where}: {said}. As in PyPSA, that is not read.")


def check(source: Source) -> None:
    """Adds to the source's faults."""
    for name in _RULES:
        _stray_series(source, source.network.components[name])
        if len(static := source.active(name)):
            _buses(source, name, static)
            _values(source, name, static)
