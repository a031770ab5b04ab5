"""The columns of RTS-GMLC's tables, read or not, so that none is taken for a misspelt other."""

import re

from gridbid.series.tables.headers import letters

# SourceData/README.md names some columns otherwise than the files beside it do.
README_NAMES = {
    "UID": "ID",
    "Eligible Device SubCategories": "Eligible Gen Types",
    **{f"Start Heat {how} MBTU": f"Start Heat {how} MMBTU" for how in ("Hot", "Warm", "Cold")},
}
# Of each table that has optional columns, as a pattern.
_COLUMNS = {
    "gen.csv": (
        r"GEN UID|Bus ID|Gen ID|Unit (Group|Type)|Category|Fuel|(MW|MVAR) Inj|V Setpoint p\.u\."
        r"|P(Max|Min) MW|Q(Max|Min) MVAR|Min (Down|Up) Time Hr|Ramp Rate MW/Min"
        r"|Start (Time (Cold|Warm|Hot) Hr|Heat (Cold|Warm|Hot) MM?BTU)"
        r"|Non Fuel (Start|Shutdown) Cost \$|FOR|MTT[FR] Hr|Scheduled Maint Weeks"
        r"|Fuel Price \$/MMBTU|(Output_pct|HR_incr)_(0|[1-9]\d?)|HR_avg_0|VOM|Fuel Sulfur Content %"
        r"|Emissions (SO2|NOX|Part|CO2|CH4|N2O|CO|VOCs) Lbs/MMBTU|Damping Ratio|Inertia MJ/MW"
        r"|Base MVA|(Transformer|Unit) X p\.u\.|Pump Load MW|Storage Roundtrip Efficiency"
    ),
    "bus.csv": (
        r"Bus (ID|Name|Type)|BaseKV|(MW|MVAR) Load|V (Mag|Angle)|MW Shunt G|MVAR Shunt B"
        r"|(Sub )?Area|Zone|lat|lng"
    ),
    "branch.csv": (
        r"U?ID|(From|To) Bus|R|X|B|(Cont|LTE|STE) Rating|(Perm|Tran) OutRate|Duration|Tr Ratio"
        r"|Length"
    ),
    "storage.csv": (
        r"GEN UID|Storage|(Max|Initial) Volume GWh|Start Energy|Inflow Limit GWh|Rating MVA"
        r"|position"
    ),
    "reserves.csv": (
        r"Reserve Product|Timeframe \(sec\)|Requirement \(MW\)|Direction"
        r"|Eligible (Regions|Device (Sub)?Categories|Gen Types)"
    ),
    "simulation_objects.csv": "Simulation_Parameters|Description|DAY_AHEAD|REAL_TIME",
}


def has_layout(file: str) -> bool:
    return file.lower() in _COLUMNS


def is_foreign(file: str, header: str) -> bool:
    """Whether the layout has no such column in that table. pandas' row numbers do not count."""
    if not has_layout(file):
        return False
    bare = re.sub(r"\\[.$()]|[ _/%]", "", _COLUMNS[file.lower()])
    return not re.fullmatch(rf"{bare}|(unnamed\d+)?", letters(header), re.IGNORECASE)
