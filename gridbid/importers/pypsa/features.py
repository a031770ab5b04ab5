"""Finds what a PyPSA network uses that is not read, and takes it out of the network.

Any input that differs from its default counts, unless it is listed here. So an attribute that a
later PyPSA adds is refused, not ignored.
"""

import re
from typing import Any

from gridbid.importers.pypsa.source import Source

_BRANCH = "bus0 bus1 x r s_nom s_max_pu"
# For each component, what is always read: as a fixed value, and also as a series.
_BASIC = {
    "Generator": (
        "bus p_nom p_init marginal_cost_quadratic ramp_limit_up ramp_limit_down efficiency",
        "p_min_pu p_max_pu p_set marginal_cost efficiency",
    ),
    "Load": ("bus", "p_set"),
    "StorageUnit": (
        "bus p_nom p_min_pu p_max_pu marginal_cost state_of_charge_initial max_hours "
        "efficiency_store efficiency_dispatch standing_loss",
        "inflow",
    ),
    "Store": ("bus e_nom e_max_pu e_initial standing_loss", ""),
    "Line": (f"{_BRANCH} g b", ""),
    "Transformer": (f"{_BRANCH} g b model tap_ratio tap_side tap_position phase_shift", ""),
    "Link": ("bus0 bus1 p_nom p_min_pu p_max_pu efficiency", ""),
    "Process": ("bus0 bus1 p_nom", ""),
    "ShuntImpedance": ("bus g b sign", ""),
}
_STORAGE = r"sign|p_set|marginal_cost(_quadratic|_storage)?|standing_loss"
_CONVERSION = (
    r"bus\d+|efficiency|p_(min_pu|max_pu|set|init)|marginal_cost(_quadratic)?|ramp_limit_(up|down)"
    "|committable"
)
# What is read too, fixed or as a series, unless --leave-out names it.
_OPTIONAL = {
    "Generator": r"sign|e_sum_(min|max)|marginal_cost_quadratic|ramp_limit_(up|down)"
    "|committable",
    "Load": "sign",
    "StorageUnit": rf"{_STORAGE}|p_(min|max)_pu|efficiency_(store|dispatch)|spill_cost"
    "|cyclic_state_of_charge|state_of_charge_set",
    "Store": rf"{_STORAGE}|e_(min_pu|max_pu|cyclic|set)",
    "Line": "s_max_pu",
    "Transformer": "s_max_pu",
    "Link": _CONVERSION,
    "Process": _CONVERSION,
}
# Global constraints are read in budgets.py.
_NO_PART = (
    *("Bus", "Carrier", "LineType", "TransformerType", "Shape", "SubNetwork"),
    "GlobalConstraint",
)
# Labels, AC power flow, and what only matters together with a feature that is refused anyway.
# The limits on starts and stops are read with the ramps, and a port's rate with its bus.
_INERT = re.compile(
    r"name|type|carrier|control|active|q_set|weight|length|terrain_factor|num_parallel|build_year"
    r"|lifetime|\w_nom_(min|max|mod|set)|(capital|overnight|fom|start_up|shut_down|stand_by)_cost"
    r"|discount_rate|min_(up|down)_time|(up|down)_time_before|ramp_limit_(start_up|shut_down)"
    r"|maintenance_\w+|\w+_per_period|cyclic_delay\d*|(efficiency|rate)\d+"
)
_FEATURES = {
    r"\w_nom_extendable": "extendable",
    "committable": "commitment",
    "cyclic_state_of_charge|e_cyclic": "cyclic",
    r"bus\d+": "multi-output",
}
_REMEDIES = {
    "extendable": "A market builds nothing. Run n.optimize() and save the network, to dispatch it "
    "at its optimal capacities. Left out, each part keeps the capacity that it has now.",
    r"p_(dispatch|store)_set": "Give p_set, which fixes the net power.",
    r"v_ang_(min|max)": "State the limit as a flow, in s_nom or s_max_pu.",
    r"phase_shift(_min|_max)?": "Give one fixed phase_shift, or make the transformer a Link.",
    r"delay\d*": "Set the delay to 0.",
    "maintainable": "Give the outages in p_max_pu.",
    "piecewise": "Give each segment of the curve a component of its own.",
}


def _lookup(table: dict[str, str], name: str, default: str) -> str:
    return next((text for pattern, text in table.items() if re.fullmatch(pattern, name)), default)


def _omit(source: Source, feature: str, what: str, names: Any = ()) -> None:
    source.omissions.add(feature, what, names, _lookup(_REMEDIES, feature, ""))


def _attributes(component: Any, source: Source) -> None:
    fixed, varying = (names.split() for names in _BASIC[component.name])
    static = source.active(component.name)
    inputs = component.defaults[component.defaults.status.str.startswith("Input")].default
    ports = {name: "" for name in static if re.fullmatch(r"bus\d+", name)}
    for attribute, default in (dict(inputs) | ports).items():
        feature, what = _lookup(_FEATURES, attribute, attribute), f"{component.name} {attribute}"
        optional = re.fullmatch(_OPTIONAL.get(component.name, ""), attribute)
        if _INERT.fullmatch(attribute) or attribute in varying:
            continue
        if optional and not source.omissions.asked(feature):
            continue
        if attribute in static and attribute not in fixed:
            column = static[attribute]
            if len(changed := static.index[(column != default) & column.notna()]):
                _omit(source, feature, what, changed)
                if feature != "commitment":  # Its limits are relaxed as they are read.
                    component.static[attribute] = default
        if len((table := component.dynamic.get(attribute, static[[]])).columns):
            names = table.columns.intersection(static.index)
            series, fixed_value = table[names], static.loc[names, attribute]
            differs = (series != fixed_value) & (series.notna() | fixed_value.notna())
            if len(changed := names[differs.any()]):
                _omit(source, feature, f"{what} that varies with time", changed)
            component.dynamic[attribute] = table.drop(columns=names)


def _links(source: Source) -> None:
    """What only --leave-out takes from links."""
    component, asked = source.network.components["Link"], source.omissions.asked
    links = source.active("Link")
    if asked("link-gain") and len(gaining := links.index[links.efficiency > 1]):
        _omit(source, "link-gain", "Link efficiency above 1", gaining)
        component.static.loc[gaining, "efficiency"] = 1.0
    both = links.index[(links.efficiency != 1) & (links.p_min_pu < 0)]
    if asked("lossy-reverse") and len(both):
        _omit(source, "lossy-reverse", "reverse flow on a lossy Link", both)
        component.static.loc[both, "p_min_pu"] = 0.0
    if asked("link-ramp"):
        # A limit on starts or stops brings a ramp limit of p_nom, which binds only if it reverses.
        switching = links.filter(regex="ramp_limit_(start_up|shut_down)")
        ramped = switching.notna().any(axis=1) & (links.p_max_pu - links.p_min_pu > 1)
        if len(limited := links.index[ramped]):
            what = "the ramp limit that a Link's start or stop limit brings"
            _omit(source, "link-ramp", what, limited)
            component.static.loc[limited, switching.columns] = float("nan")


def drop_omissions(source: Source) -> None:
    """Records each in the source's omissions, which refuse those that were not asked for."""
    for component in source.network.components.values():
        feature = component.list_name.replace("_", "-")
        if component.name in _NO_PART or not len(component.static):
            continue
        if component.name == "Process" and source.omissions.asked(feature):
            _omit(source, feature, component.name, component.static.index)
            component.static["active"] = False
        elif component.name in _BASIC:
            _attributes(component, source)
            for attribute, table in component.piecewise.items():
                if not table.empty:
                    _omit(source, "piecewise", f"{component.name} {attribute} as a curve")
        else:
            _omit(source, feature, component.name, component.static.index)
    _links(source)
