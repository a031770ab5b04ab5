"""Fleets of devices, and homes on a feeder."""

import homes
import inputs
from dask_cluster import cluster
from measures import assert_close, compared, figure, peer, run, same_cost, with_cpu
from timing import side_by_side

import gridbid


def fleets(options, folder):
    market = inputs.fleet(10_000, folder / "fleet.toml")
    ours, piqp = side_by_side([run(market), peer("central_fleet", market, "piqp")], options.repeats)
    (clarabel,) = side_by_side([peer("central_fleet", market, "clarabel")], 0)
    for name, theirs in (("PIQP", piqp), ("Clarabel", clarabel)):
        same_cost(ours, theirs)
        yield compared("10,000 devices", ours, theirs, name)


def million(_, folder):
    """No central solve fits, so the check is the regret, which bounds the welfare lost."""
    tenth, whole = (inputs.fleet(count, folder / f"{count}.toml", 2) for count in (10**5, 10**6))
    outs = [folder / name for name in ("tenth", "whole", "spread")]
    small, large = side_by_side([run(tenth, "--out", outs[0]), run(whole, "--out", outs[1])], 0)
    with cluster(2) as address:
        (spread,) = side_by_side([run(whole, "--cluster", address, "--out", outs[2])], 0)
    found = [gridbid.Result(out).summary for out in outs]
    for each in found:
        assert each["certificate"]["regret"] <= 1e-5 * abs(each["welfare"]), each
    assert_close(found[2]["welfare"], found[1]["welfare"], 1e-12)
    yield compared("A million devices", large, small, "100,000")
    beside = f"here: {large.seconds:.1f} s", f"{spread.seconds / large.seconds:.2f} of the time"
    yield "A million devices on 2 Dask workers", f"{spread.seconds:.1f} s", *beside


def sites(options, folder):
    """Clarabel's cost is a lower bound, so where the two agree, gridbid's dispatch is optimal."""
    for second in ("battery", "heat pump"):
        few = homes.on_feeder(500, second, folder / "few.toml")
        (ours,) = side_by_side([run(few)], options.repeats)
        (clarabel,) = side_by_side([peer("central_homes", few)], 0)
        assert_close(figure("Welfare as offered +", ours), -figure("cost", clarabel))
        assert figure("lowest voltage", clarabel) <= homes.VOLTAGE[0] + 1e-5, "no limit binds"
        rounds = figure("cleared in", ours)
        measure = f"500 homes with a {second}, {rounds:.0f} rounds"
        yield with_cpu(measure, ours, clarabel, "Clarabel")
    (many,) = side_by_side([run(homes.on_feeder(5000, second, folder / "many.toml"))], 0)
    yield with_cpu(f"5,000 homes, {figure('cleared in', many):.0f} rounds", many, ours, "500")


BENCHMARKS = (fleets, million, sites)
