"""Market power, environments and learners."""

import time
from functools import partial

import learning
import numpy as np
from measures import RTS, compared, figure, run
from timing import python, side_by_side


def market_power(options, _):
    """The winter day, and the summer one on which every area is pivotal."""
    areas = [word for area in "123" for word in ("--set", f"{area}*.owner=area {area}")]
    for day in (RTS, RTS.with_name("2020-08-12.json")):
        search = python("-m", "gridbid", "market-power", day, *areas, "--max-markup", 1000)
        ours, plain = side_by_side([search, run(day, "--processes", 2)], options.repeats)
        assert figure("could gain at least", ours) > 0
        yield compared(f"`market-power` on RTS {day.stem}, three owners", ours, plain, "one run")


def steps(options, _):
    """PyPSA's network is built beforehand. It checks the rewards of every hour that it solves."""
    for count, who in ((1, "one learner"), (10, "ten learners")):
        env = learning.environment(count)
        hours, times = learning.episode(env), []
        for hour in range(0, 5 * (options.repeats + 1), 5):
            markups, rewards = hours[hour]
            optimise = learning.pypsa_hour(hour, markups)
            for owner, profit in optimise()[[*rewards]].items():
                assert abs(rewards[owner] - profit) <= 0.1, (hour, owner, rewards, profit)
            ways = (partial(learning.episode, env), learning.HOURS), (optimise, 1)
            times.append([_wall_and_cpu(way) / calls for way, calls in ways])
        (ours, our_cpu), (pypsa, their_cpu) = np.median(times[1:], axis=0)
        yield (
            f"An environment's step with ten plants and {who}",
            f"{1e3 * ours:.2f} ms, CPU {1e3 * our_cpu:.2f} ms",
            f"PyPSA: {1e3 * pypsa:.0f} ms, CPU {1e3 * their_cpu:.0f} ms",
            f"{ours / pypsa:.4f} of the time, {our_cpu / their_cpu:.4f} of the CPU time",
        )


def _wall_and_cpu(call):
    began = time.perf_counter(), time.process_time()
    call()
    return np.subtract((time.perf_counter(), time.process_time()), began)


def learners(*_):
    for measure, *market in (
        ("One pivotal owner", 1, 80, 600),
        ("Ten equal owners", 10, 450, 1000),
    ):
        prices = (learning.settled_price(*market, seed) for seed in range(5))
        yield f"{measure}, seeds 0 to 4", ", ".join(f"{price:.2f}" for price in prices), "", ""


BENCHMARKS = (market_power, steps, learners)
