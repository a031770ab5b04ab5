"""A market whose ISO and agents are separate commands, and a run to hold it against."""

from pathlib import Path

import pytest

from support import GRIDBID, cli, column, pair, summary, until, write


def rolling(periods, **market):
    document = pair(periods, mode="lookahead", lookahead=4, **market)
    document["uncertainty"] = {
        "states": ["a", "b"],
        "transition": [[0.6, 0.4], [0.3, 0.7]],
        "initial": "a",
    }
    own = {"states": ["x", "y"], "transition": [[0.5, 0.5]] * 2, "initial": "x"}
    document["agents"][0]["demand"] = {"by_state": {"a": 10, "b": 25}}
    store = {
        "name": "store",
        "kind": "battery",
        "max_power": 5,
        "capacity": 20,
        "initial_energy": 5,
        "charge_efficiency": 0.9,
    }
    document["agents"].append(
        store | {"uncertainty": own, "inflow": {"by_private_state": {"x": 0, "y": 1}}}
    )
    return write(document)


class Apart:
    def __init__(self, start, port, source, *flags, grace=30, split_by=None):
        cli("split", source, "--out", "apart", "--port", port, *flags, program=split_by)
        self._start, self._grace, self.parties = start, grace, {}
        self.names = ["iso", *sorted(folder.name for folder in Path("apart/agents").iterdir())]
        self._aggregators = sorted(folder.name for folder in Path("apart").glob("aggregators/*"))
        self.names += self._aggregators

    def start(self, *names, program=GRIDBID):
        for name in names or self.names:
            command = ["agent", f"apart/agents/{name}"]
            if name in self._aggregators:
                command = ["aggregator", f"apart/aggregators/{name}"]
            if name == "iso":
                command = ["iso", "apart/iso", "--no-report", "--grace", self._grace, "--resume"]
            self.parties[name] = self._start(*command, program=program)
        return self

    def merged(self):
        for party in self.parties.values():
            party.ends()
        cli("merge", "apart", "--out", "out", "--no-report")
        return summary()


def same_as(folder):
    assert summary()["welfare"] == pytest.approx(summary(folder)["welfare"], rel=1e-9)
    for table, key in (
        ("prices", "price"),
        ("dispatch", "power"),
        ("states", "value"),
        ("settlement", "payment"),
    ):
        assert column(table, key) == pytest.approx(column(table, key, folder), abs=1e-9)


def under_way(apart):
    journal = Path("apart/iso/results/journal/iso.sqlite-wal")
    until(lambda: journal.exists() and journal.stat().st_size > 100_000)
    return apart


def lose_a_host(start, source, host):
    """Runs it in two processes, and kills one of them after a few periods."""
    launcher = start("run", source, "--out", "out", "--no-report", "--processes", 2)
    journal = Path("out/journal/iso.sqlite-wal")
    until(lambda: journal.exists() and journal.stat().st_size > 100_000)
    launcher.holder(f"host-{host}.sqlite").kill()
    launcher.ends(4)
