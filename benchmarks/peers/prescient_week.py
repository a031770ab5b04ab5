"""Prescient with CBC on its own week of RTS-GMLC, in the settings of its published results.

Run by Prescient's interpreter: python prescient_week.py CASE OUT_DIR GAP DAYS
"""

import csv
import json
import sys
from pathlib import Path

from prescient.simulator import Prescient

case, out, gap, days = sys.argv[1:]
Prescient().simulate(
    data_path=case,
    input_format="rts-gmlc",
    output_directory=out,
    start_date="2020-07-10",
    num_days=int(days),
    reserve_factor=0.0,
    ruc_horizon=36,
    ruc_mipgap=float(gap),
    sced_horizon=4,
    sced_frequency_minutes=60,
    simulate_out_of_sample=True,
    run_sced_with_persistent_forecast_errors=True,
    enforce_sced_shutdown_ramprate=True,
    no_startup_shutdown_curves=True,
    deterministic_ruc_solver="cbc",
    deterministic_ruc_solver_options="feas=off DivingG=on",
    sced_solver="cbc",
    # Drawing a chart of each day is no part of the simulation that is timed.
    disable_stackgraphs=True,
)
with Path(out, "overall_simulation_output.csv").open(newline="") as file:
    [totals] = csv.DictReader(file)
cost, shed = float(totals["Total costs"]), float(totals["Total load shedding"])
print(json.dumps({"cost": cost, "shed": shed}))
