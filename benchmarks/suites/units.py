"""Unit commitment and two settlements."""

import json
import statistics
import subprocess

import inputs
from measures import DAYS, FERC, HERE, compared, figure, peer, run
from timing import python, side_by_side

HORIZONS = "faults/features/commitment-time-by-periods"
PATIENCE = {0.01: 6, 0.001: 11}  # By gap.
PRESCIENT = ("gridx-prescient==2.2.3", "gridx-egret==0.6.2", "pyomo==6.11.0", "numpy==1.26.4")
PRESCIENT += ("pandas==2.1.4", "setuptools==65.5.0")
VALUE_OF_LOST_LOAD = 10_000


def commitment(options, _):
    """HiGHS is stopped at PATIENCE times gridbid's time, and the ratio is then an upper bound."""
    days = [(day, 0.01) for day in sorted(DAYS.glob("rts_gmlc/*.json"))]
    days += [(DAYS / "ca/2014-09-01_reserves_3.json", 0.001), (FERC, 0.001)]
    ratios = []
    for day, gap in days:
        command = run(day, "--commitment", "--gap", gap, "--processes", 2)
        (ours,) = side_by_side([command], options.repeats)
        (highs,) = side_by_side(
            [peer("highs_commitment", day, gap, PATIENCE[gap] * ours.seconds)], 0
        )
        cost, bound = (-figure(words, ours) for words in ("welfare of", "welfare at most"))
        theirs, their_bound, their_gap = (figure(key, highs) for key in ("cost", "bound", "gap"))
        assert cost - bound <= gap * cost, ours.output
        assert max(bound - theirs, their_bound - cost) <= 1e-6 * cost, (ours.output, highs.output)
        ratios += [ours.seconds / highs.seconds] * ("rts" in day.parent.name)
        yield (
            f"{day.parent.name}/{day.stem} to {gap:.1%}",
            f"{ours.seconds:.1f} s, {cost:,.0f}, gap {1 - bound / cost:.3%}",
            f"HiGHS: {highs.seconds:.0f} s, {theirs:,.0f}, gap {their_gap:.3%}",
            f"{'under ' * (their_gap > gap)}{ours.seconds / highs.seconds:.2f} of the time",
        )
    yield "The median rts_gmlc day", "", "", f"at most {statistics.median(ratios):.2f} of the time"


def week(options, folder):
    """Prescient's own week. It needs CBC, and gets a virtual environment of its own."""
    if not options.prescient_week:
        return
    case, interpreter = options.prescient_week.resolve(), folder / "prescient/bin/python"
    subprocess.run(python("-m", "venv", interpreter.parents[1]), check=True)
    subprocess.run([interpreter, "-m", "pip", "install", "-q", *PRESCIENT], check=True)
    days = ["--start", "2020-07-10", "--days", 7, "--lookahead", 4, "--day-ahead-hours", 36]
    (ours,) = side_by_side([run(case, *days, "--gap", 0.01, "--processes", 2)], options.repeats)
    command = [interpreter, HERE / "peers/prescient_week.py", case, "out", "0.01", "7"]
    (theirs,) = side_by_side([command], 0)
    found, shed = json.loads(theirs.output.splitlines()[-1]), figure(r"Shed\s+", ours)
    cost = -figure("welfare of", ours) - VALUE_OF_LOST_LOAD * shed
    assert abs(cost / found["cost"] - 1) <= 0.02, (cost, found)
    assert "WARNING" not in ours.output, ours.output
    measure, mine, other, ratios = compared("Prescient's week", ours, theirs, "Prescient")
    mine += f", cost {cost:,.0f}, shed {shed:,.0f} MWh"
    yield (
        measure,
        mine,
        f"{other}, cost {found['cost']:,.0f}, shed {found['shed']:,.0f} MWh",
        ratios,
    )


def horizon(options, _):
    """The time of a tiny market stands for the start-up. Each run must prove the default gap."""
    if not (data := options.shared.resolve() / HORIZONS).exists():
        return
    markets = ["example:lumpy", data / "p96.toml", data / "p192.toml"]
    commands = [run(market, "--processes", 1, "--no-report") for market in markets]
    runs = side_by_side(commands, options.repeats)
    for each in runs[1:]:
        welfare, bound = (figure(words, each) for words in ("welfare of", "welfare at most"))
        assert 0 <= bound - welfare <= 0.01 * abs(welfare), each.output
    short, long = (each.seconds - runs[0].seconds for each in runs[1:])
    shown = f"{long:.1f} s", f"96 hours: {short:.1f} s", f"{long / short:.2f} of the time"
    yield "Committing 20 units for 192 hours, start-up aside", *shown


def two_settlement_year(_, folder):
    commands = [
        run(inputs.with_units(days, folder / f"{days}.toml"), "--processes", 1)
        for days in (365, 37)
    ]
    yield compared("A year of two-settlement", *side_by_side(commands, 0), "a tenth")


BENCHMARKS = (commitment, week, horizon, two_settlement_year)
