"""A two-day folder in RTS-GMLC's layout, with numbers that are easy to work out on paper."""

import csv
from pathlib import Path

COAL = {
    "GEN UID": "coal",
    "Bus ID": 1,
    "Unit Type": "STEAM",
    "Category": "Coal",
    "PMax MW": 200,
    "PMin MW": 80,
    "Min Down Time Hr": 4,
    "Min Up Time Hr": 8,
    "Ramp Rate MW/Min": 1,
    "Start Time Cold Hr": 12,
    "Start Time Warm Hr": 10,
    "Start Time Hot Hr": 3,
    "Start Heat Cold MBTU": 500,
    "Start Heat Warm MBTU": 400,
    "Start Heat Hot MBTU": 300,
    "Non Fuel Start Cost $": 50,
    "Non Fuel Shutdown Cost $": 20,
    "Fuel Price $/MMBTU": 2,
    "Output_pct_0": 0.4,
    "Output_pct_1": 0.7,
    "Output_pct_2": 1,
    "Output_pct_3": "NA",
    "HR_avg_0": 12000,
    "HR_incr_1": 8000,
    "HR_incr_2": 9000,
    "HR_incr_3": "NA",
    "VOM": 1,
    "Emissions SO2 Lbs/MMBTU": "Unit-specific",
    "Emissions CO2 Lbs/MMBTU": 210,
}


def _row(header, *cells):
    return dict(zip(header.split(","), cells, strict=False))


def hourly(columns, per_day=24, days=(1, 2)):
    """`columns` gives each one's value from the period's number, counted from 0 over all days."""
    return [
        {"Year": 2024, "Month": 3, "Day": day, "Period": period + 1}
        | {name: value((day - 1) * per_day + period) for name, value in columns.items()}
        for day in days
        for period in range(per_day)
    ]


def pointer(*cells):
    return _row("Simulation,Category,Object,Parameter,Data File", *cells)


def tables():
    unit = "GEN UID,Bus ID,Unit Type,Category,PMax MW,PMin MW,Ramp Rate MW/Min"
    store = "GEN UID,Storage,Max Volume GWh,Initial Volume GWh,position"
    reserve = (
        "Reserve Product,Timeframe (sec),Requirement (MW),Eligible Regions,"
        "Eligible Device SubCategories,Direction"
    )
    branch = "UID,From Bus,To Bus,X,Cont Rating,Tr Ratio"
    setting = "Simulation_Parameters,DAY_AHEAD,REAL_TIME"
    ahead = {"A": lambda t: 100 + t, "B": lambda t: 40, "wind": lambda t: 30}
    ahead |= {"dam": lambda t: 10, "tower": lambda t: t % 24}
    return {
        "bus.csv": [
            _row("Bus ID,MW Load,Area", *bus) for bus in ((1, 30, "A"), (2, 10, "A"), (3, 5, "B"))
        ],
        "branch.csv": [_row(branch, "L", 1, 2, 0.1, 90, 0), _row(branch, "T", 2, 3, 0.2, 0, 1.05)],
        "dc_branch.csv": [_row("UID,From Bus,To Bus,MW Load", "DC", 1, 3, 25)],
        "gen.csv": [
            dict(COAL),
            _row(unit, "wind", 3, "WIND", "Wind", 60, 0, 3),
            _row(unit, "dam", 2, "HYDRO", "Hydro", 50, 0, 50),
            _row(unit, "tower", 2, "CSP", "CSP", 20, 5, 2),
            _row(unit, "cell", 2, "STORAGE", "Storage", 10, 0, 10)
            | {"Pump Load MW": 8, "Storage Roundtrip Efficiency": 85},
            _row(unit, "condenser", 2, "SYNC_COND", "Sync_Cond", 0, 0, 0),
        ],
        "storage.csv": [
            _row(store, "tower", "salt", 0.1, 0, "head"),
            _row(store, "cell", "low", 0.5, 0.5, "tail"),
            _row(store, "cell", "high", 0.04, 0.01, "head"),
        ],
        "initial_status.csv": [{"coal": 5}, {"coal": 100}],
        "reserves.csv": [
            _row(reserve, "Spin_Up_RA", 600, 7, "A", "(Coal,Wind,CSP)", "Up"),
            _row(reserve, "Flex_Down", 1200, 9, "(A,B)", "(Coal,Wind)", "Down"),
        ],
        "simulation_objects.csv": [
            _row(setting, "Period_Resolution", 3600, 1800),
            _row(setting, "Reserve_Products", "(Flex_Down, Spin_Up)", "(Spin_Up)"),
        ],
        "timeseries_pointers.csv": [
            pointer("DAY_AHEAD", "Area", "A", "MW Load", "series/ahead.csv"),
            pointer("DAY_AHEAD", "Area", "B", "MW Load", "series/ahead.csv"),
            pointer("DAY_AHEAD", "Generator", "wind", "PMax MW", r"SERIES\Ahead.csv"),
            pointer("DAY_AHEAD", "Generator", "dam", "PMax MW", "series/ahead.csv"),
            pointer("DAY_AHEAD", "Generator", "dam", "PMin MW", "series/ahead.csv"),
            pointer("DAY_AHEAD", "Generator", "salt", "Natural_Inflow", "series/ahead.csv"),
            pointer("DAY_AHEAD", "Reserve", "Flex_Down", "Requirement", "series/flex.csv"),
            pointer("REAL_TIME", "Area", "A", "MW Load", "series/absent.csv"),
            pointer("REAL_TIME", "Generator", "wind", "PMax MW", "series/real.csv"),
            pointer("REAL_TIME", "Generator", "dam", "PMax MW", "series/real.csv"),
        ],
        "series/ahead.csv": hourly(ahead),
        "series/real.csv": hourly({"wind": lambda t: t, "dam": lambda t: 6}, per_day=48),
        "series/flex.csv": [
            {"Year": 2024, "Month": 3, "Day": day} | {k: 100 * day + k for k in range(1, 25)}
            for day in (1, 2)
        ],
    }


def write_case(files, folder):
    for name, rows in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        with Path(folder, name).open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            writer.writerows(rows)
    return Path(folder)
