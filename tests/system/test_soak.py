"""A live market through every fault at once, with each party in a network namespace of its own.

`make soak` runs it in full, and prints how late the gates closed. CI runs a short sample.
"""

import heapq
import os
import time
from collections import Counter
from contextlib import ExitStack
from itertools import count

import numpy as np
import pytest
from support import call, cli, need_tools, rows
from support.pilot import assert_settled_once, live

FULL = bool(os.environ.get("GRIDBID_SOAK"))
AGENTS, PERIODS, SECONDS = (50, 1000, 1.2) if FULL else (7, 40, 0.25)
HOURS, CYCLE = SECONDS / 3600, 24  # It runs in real time, so its clock goes on without the ISO.
STEADY = 3  # So many agents are never killed or revoked, and their memory is watched.
FAULTS, PERIODS_A_FAULT = ("pause", "kill", "loss", "leave"), 4
MOST_GROWTH = 3 * 2**20  # In the second half. SQLite's cache of pages may take 2 MiB.
LOSS = "numgen random mod 100 < 15 drop"

pytestmark = [pytest.mark.slow, pytest.mark.timeout(300 + 2 * PERIODS * SECONDS)]


@pytest.fixture
def namespaces():
    """The ISO's, and one for each agent. None has a route out."""
    need_tools("ip", "nft", "nsenter", root=True)
    switch, *names = (f"gridbid-{os.getpid()}-soak-{k}" for k in range(AGENTS + 2))

    def ip(commands, *options):
        call("ip", *options, "-batch", "-", input="\n".join(commands))

    with ExitStack() as cleanup:
        cleanup.callback(ip, [f"netns delete {name}" for name in (switch, *names)], "-force")
        ip(f"netns add {name}" for name in (switch, *names))
        ports = (
            f"link add port{k} up master hub type veth peer eth0 netns {name}"
            for k, name in enumerate(names)
        )
        ip(["link add hub up type bridge", *ports], "-n", switch)
        for k, name in enumerate(names, 1):
            links = ["link set eth0 up", "link set lo up"]
            ip([f"address add 10.78.0.{k}/24 dev eth0", *links], "-n", name)
        yield [f"/run/netns/{name}" for name in names]


def member(number, rng):
    """Each device's numbers suit periods of `HOURS`."""
    daily = 1 + 0.5 * np.sin(2 * np.pi * (np.arange(CYCLE) / CYCLE + rng.uniform(0, 0.2)))
    size, name = rng.uniform(1, 3), f"member-{number}"
    kinds = [
        {"kind": "load", "demand": (size * daily).tolist()},
        {"kind": "battery", "max_power": size, "capacity": 4 * size * HOURS, "initial_energy": 0},
        {"kind": "thermal_load", "heat_gain": -0.5 / HOURS, "cooling": -0.4 / HOURS}
        | {"max_power": 1 + size, "comfort": [19, 23], "initial_temperature": 20},
        {"kind": "renewable", "available": (size * (1.5 - daily)).tolist()},
        {"kind": "generator", "max_power": size, "cost_linear": 0.1, "cost_quadratic": 0.1},
    ]
    if number < 2:  # Two connections to a larger grid, so that one of them may be away.
        limits = {"max_import": 2 * AGENTS, "max_export": 2 * AGENTS, "export_price": 0.05}
        return {
            "name": name,
            "kind": "grid",
            "price": ((0.3 + number / 9) * daily).tolist(),
            **limits,
        }
    return {"name": name, **kinds[number % len(kinds)]}


class Faults:
    """Each fault takes one place in the market for a few periods, and then gives it back."""

    def __init__(self, pilot, namespaces, rng):
        self.pilot, self.places, self.rng = pilot, namespaces, rng
        self.names, self._numbers = [f"member-{k}" for k in range(AGENTS)], count(AGENTS)
        self.ending, self.counts, self.left = [], Counter(), []

    def start(self, place):
        self.pilot.start(self.names[place], namespace=self.places[place])

    def _filter(self, place, rule):
        chains = (
            f"chain {hook} {{ type filter hook {hook} priority 0; {rule}; }};"
            for hook in ("input", "output")
        )
        table = f"table inet faults {{ {' '.join(chains)} }}\n" if rule else ""
        nft = ["nsenter", f"--net={self.places[place]}", "nft", "-f", "-"]
        call(*nft, input=f"flush ruleset\n{table}")

    def begin(self, period):
        fault = FAULTS[self.counts.total() % len(FAULTS)]
        spared = {place for _, place, _ in self.ending}
        spared |= {*range(STEADY)} if fault in ("kill", "leave") else set()
        place = int(self.rng.choice([k for k in range(AGENTS) if k not in spared]))
        party = self.pilot.parties[self.names[place]]
        if fault == "pause":
            party.process.suspend()
        elif fault == "kill":
            party.kill()
        elif fault == "loss":
            self._filter(place, LOSS)
        else:
            cli("revoke", "apart/iso", self.names[place])
            self.left.append(party)
        self.counts[fault] += 1
        heapq.heappush(self.ending, (period + self.rng.uniform(0.3, 8), place, fault))

    def end_until(self, period):
        while self.ending and self.ending[0][0] <= period:
            _, place, fault = heapq.heappop(self.ending)
            if fault == "pause":
                self.pilot.parties[self.names[place]].process.resume()
            elif fault == "loss":
                self._filter(place, "")
            else:
                if fault == "leave":
                    self.pilot.invite(newcomer := member(next(self._numbers), self.rng))
                    self.names[place] = newcomer["name"]
                self.start(place)


def test_every_period_is_settled_once_and_memory_stays_flat(namespaces, pilot):
    rng, (iso, *places) = np.random.default_rng(29), namespaces
    clock = {"endless": True, "clock_speed": 1, "step_minutes": SECONDS / 60, "tolerance": 1e-4}
    document = live(CYCLE, 1, *(member(k, rng) for k in range(AGENTS)), **clock)
    pilot.split(document, "--iso-host", "10.78.0.1").start("iso", namespace=iso)
    faults = Faults(pilot, places, rng)
    for place in range(AGENTS):
        faults.start(place)
    pilot.parties["iso"].says("the gate of period 0", 120)
    began, restart, memory, due = time.monotonic(), int(0.3 * PERIODS), {}, 2.0
    watched = ["iso", *faults.names[:STEADY]]
    for tick in range(10 * PERIODS + 20):
        time.sleep(max(began + (period := tick / 10) * SECONDS - time.monotonic(), 0))
        faults.end_until(period)
        if due <= period < PERIODS - 9 and len(faults.ending) < AGENTS - STEADY:
            faults.begin(period)
            due = period + rng.uniform(0, 2 * PERIODS_A_FAULT)
        if period == restart:
            pilot.parties["iso"].kill()
        elif period == restart + 2:
            pilot.start("iso", namespace=iso).says("the gate of period")
        elif period in (PERIODS // 2, 3 * PERIODS // 4, PERIODS):
            memory[period] = [_own_memory(pilot.parties[name]) for name in watched]
    time.sleep(5 * FULL + 1)  # For connections that lost packets to recover.
    found = pilot.stop(*faults.names)

    gates, late = rows("gates"), Counter(row["period"] for row in rows("late"))
    delays = np.array([float(row["delay"]) for row in gates])
    down = [t for t in range(restart - 1, len(gates)) if not int(gates[t]["rounds"])]
    down = [t for k, t in enumerate(down) if t == down[0] + k]
    up, (half, *_, end) = np.delete(delays, down), np.array([*memory.values()])
    print(f"\nfaults: {dict(faults.counts)}\n{found['live']}")
    print(f"the ISO was down for {len(down)} gates, settled up to {delays.max():.2f} s late")
    print(f"of the other {len(up)} gates, {(up > 0).sum()} closed late")
    print("their delay in ms, median, 99% and most:", 1000 * np.percentile(up, [50, 99, 100]))
    print("cut, as a share of trade:", _cut_share(gates), "most late at once:", max(late.values()))
    print(
        f"memory in MiB of {watched}:",
        {k: np.round(np.divide(v, 2**20), 2) for k, v in memory.items()},
    )

    assert found["status"] == "cleared"
    assert found["live"]["periods"] >= PERIODS
    assert found["live"]["unbalanced"] == 0
    assert found["live"]["converged"]
    assert faults.counts.keys() == {*FAULTS}
    assert len(found["members"]["joined"]) >= faults.counts["leave"] // 2
    assert {*faults.names} <= {*assert_settled_once(tolerance=1e-4)}
    assert (end - half).max() < MOST_GROWTH
    for party in faults.left:
        assert "revoked" in party.output or "not admitted" in party.output


def _own_memory(party):
    """Without the pages of libraries, which the system reads in as they are first used."""
    memory = party.process.memory_info()
    return memory.rss - memory.shared


def _cut_share(gates):
    traded = sum(abs(float(row["power"])) for row in rows("dispatch")) / 2
    return sum(float(row["cut"]) for row in gates) / traded
