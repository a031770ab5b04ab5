"""pandapower's lines, transformers and impedances as pi sections, per unit."""

import cmath
import math

from gridbid.importers.omissions import Omissions
from gridbid.importers.pandapower.tables import Element
from gridbid.scenario.document import Table

SWITCH_RATIO = 2  # Of resistance to reactance, as in pandapower's power flow.


def _section(impedance: complex, admittance: complex = 0, limit: float = math.inf) -> Table:
    table = {"resistance": impedance.real, "reactance": impedance.imag}
    shunt = {"charging": admittance.imag, "conductance": admittance.real}
    table |= {field: value for field, value in shunt.items() if value}
    return table | ({"limit": limit} if limit < 1e12 else {})


def full_load(row: Element, kv: float) -> float:
    """The current that is 100% loading at an end of this voltage, as a power at 1 per unit."""
    if row.table == "line":
        one = math.sqrt(3) * kv * row.positive("max_i_ka", math.inf)
    else:
        one = row.positive("sn_mva") * kv
    return one * row.positive("df", 1) * row.positive("parallel", 1)


def _allowed(row: Element) -> float:
    return row.positive("max_loading_percent", 100) / 100


def line(row: Element, kv: float, base: float, hertz: float) -> Table:
    ohms, km, count = kv**2 / base, row.positive("length_km"), row.positive("parallel", 1)
    series = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
    susceptance = 2e-9 * math.pi * hertz * row.number("c_nf_per_km", 0)
    shunt = complex(1e-6 * row.number("g_us_per_km", 0), susceptance)
    limit = full_load(row, kv) * _allowed(row)
    return _section(series * km / count / ohms, shunt * km * count * ohms, limit)


def switch(row: Element, kv: float, base: float) -> Table:
    size = row.number("z_ohm") * base / kv**2
    return _section(size * complex(SWITCH_RATIO, 1) / math.hypot(SWITCH_RATIO, 1))


def impedance(row: Element, base: float, omissions: Omissions) -> Table:
    def side(*columns: str) -> complex:
        return complex(*(row.number(f"{column}_pu", 0) for column in columns))

    series, shunt, scale = side("rft", "xft"), side("gf", "bf"), base / row.positive("sn_mva")
    if (series, shunt) != (side("rtf", "xtf"), side("gt", "bt")):
        omissions.add("asymmetry", "an impedance that differs by direction", [row.name])
    return _section(series * scale, 2 * shunt / scale)


def tap_is_idle(row: Element) -> bool:
    """pandapower 3 passes over the position of a tap changer that has no type."""
    untyped = "tap_changer_type" in row.cells and not row.get("tap_changer_type")
    return untyped and row.number("tap_pos", 0) != row.number("tap_neutral", 0)


def _tap(row: Element, tap: str) -> complex:
    """The factor by which one tap changer multiplies its side's rated voltage."""
    kind = row.get(f"{tap}_changer_type")
    if f"{tap}_changer_type" not in row.cells:  # As pandapower 2 wrote it.
        kind = "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
    if row.get(f"{tap}_pos") is None or row.get(f"{tap}_neutral") is None:
        return 1
    steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral")
    share = steps * row.number(f"{tap}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{tap}_step_degree", 0))
    if kind == "Ideal":
        return cmath.rect(1, steps * angle if angle else 2 * cmath.asin(share / 2).real)
    factor = 1 + cmath.rect(share, angle) if kind in ("Ratio", "Symmetrical") else 1
    if abs(factor) < 1e-3:
        raise row.error(f"{tap}_pos", "leaves no voltage; correct it")
    return factor


def transformer(row: Element, kv: list[float], base: float, omissions: Omissions) -> Table:
    """`kv` are the voltages of its buses, the high side first. It is pandapower's T model."""
    if row.flag("tap_dependency_table") or row.flag("tap_dependent_impedance"):
        omissions.add("tap-tables", "a transformer whose data follow a table of taps", [row.name])
    if {row.number(f"leakage_{each}_ratio_hv", 0.5) for each in ("resistance", "reactance")} != {
        0.5
    }:
        omissions.add("asymmetry", "leakage that is not shared equally by the windings", [row.name])
    rated = {side: complex(row.positive(f"vn_{side}_kv")) for side in ("hv", "lv")}
    limit = min(full_load(row, own / abs(its)) for own, its in zip(kv, rated.values(), strict=True))
    for tap in ("tap", "tap2"):
        if (side := row.get(f"{tap}_side")) in ("hv", "lv"):
            rated[side] *= _tap(row, tap)
    ratio, size = rated["hv"] / rated["lv"] * kv[1] / kv[0], row.positive("sn_mva")
    scale = (abs(rated["lv"]) / kv[1]) ** 2 * base / size / row.positive("parallel", 1)
    whole, real = row.number("vk_percent") / 100, row.number("vkr_percent") / 100
    if abs(real) > abs(whole):
        raise row.error("vkr_percent", "is above vk_percent; lower it")
    series = complex(real, math.copysign(math.sqrt(whole**2 - real**2), whole)) * scale
    iron, idle = row.number("pfe_kw", 0) / 1e3 / size, row.number("i0_percent", 0) / 100
    core = complex(iron, -math.sqrt(max(idle**2 - iron**2, 0))) / scale
    widening = 1 + series * core / 4  # From a T section to the same pi section.
    shift = row.number("shift_degree", 0) + math.degrees(cmath.phase(ratio))
    table = _section(series * widening, core / widening, limit * _allowed(row))
    return table | {"tap_ratio": abs(ratio), "phase_shift": math.remainder(shift, 360)}
