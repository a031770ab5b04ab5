"""A market on separate folders whose parties start, pause and die while it runs."""

import atexit
import json
import re
import subprocess
import tomllib
import urllib.request
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path

import psutil
import pytest

from support import alive, cli, rows, summary, support_program, until, write

GRID = {"name": "grid", "kind": "grid", "price": 0.3, "max_import": 1000, "max_export": 1000}
LIMITS = {"price_cap": 5.0, "price_floor": -1.0}
_LOCAL = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def room(name, start=21.0):
    dynamics = {"heat_gain": -1, "cooling": -0.6, "max_power": 4, "initial_temperature": start}
    return {"name": name, "kind": "thermal_load", "comfort": [19, 23], **dynamics}


def live(periods, seconds, *agents, **market):
    """A scenario whose hourly periods each take so many seconds."""
    fields = {"periods": periods, "mode": "lookahead", "lookahead": 4, **LIMITS}
    return {"market": fields | {"clock_speed": 3600 / seconds} | market, "agents": [*agents]}


@cache
def _forking():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen(support_program("forking"), text=True, **pipes)
    atexit.register(server.communicate, timeout=30)
    return server


class Party:
    def __init__(self, arguments, log, namespace=None):
        self._log, server = log, _forking()
        log.touch()
        request = [[*map(str, arguments)], str(log), str(Path.cwd()), namespace]
        print(json.dumps(request), file=server.stdin, flush=True)
        self.process = psutil.Process(int(server.stdout.readline()))

    @property
    def output(self):
        return self._log.read_text(encoding="utf-8")

    def says(self, text, seconds=60):
        until(lambda: text in self.output or not alive([self.process]), seconds)
        assert text in self.output, self.output

    def ends(self, code=0, seconds=60):
        until(lambda: not alive([self.process]), seconds)
        assert Path(f"{self._log}.code").read_text() == str(code), self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        until(lambda: not alive([self.process]))


class Pilot:
    def __init__(self, port):
        self.port, self.parties, self._started, self._numbers = port, {}, [], count()
        Path("logs").mkdir()

    def split(self, document, *flags):
        source = write(document) if isinstance(document, dict) else document
        cli("split", source, "--out", "apart", "--port", self.port, *flags)
        return self

    def start(self, name, *flags, namespace=None):
        command = ["agent", f"apart/agents/{name}"]
        if name == "iso":
            command = ["iso", "apart/iso", "--no-report", "--resume", "--live"]
        log = Path(f"logs/{next(self._numbers)}-{name}.log").absolute()
        self.parties[name] = party = Party([*command, *flags], log, namespace)
        self._started.append(party)
        return party

    def start_all(self):
        for name in ["iso", *(folder.name for folder in Path("apart/agents").iterdir())]:
            self.start(name)
        return self

    def invite(self, agent):
        """Admits it, and completes its folder as its owner would."""
        folder, bus = f"apart/agents/{agent['name']}", ["--bus", agent.get("bus")]
        cli("invite", "apart/iso", agent["name"], "--out", folder, *bus * ("bus" in agent))
        document = tomllib.loads((file := Path(folder, "agent.toml")).read_text(encoding="utf-8"))
        document["agents"][0] |= agent
        write(document, file)

    @property
    def url(self):
        self.parties["iso"].says("Watch it at")
        return re.search(r"http://\S+", self.parties["iso"].output)[0]

    def status(self):
        with _LOCAL.open(f"{self.url}status", timeout=30) as reply:
            return json.load(reply)["status"] or {"settled": 0, "agents": []}

    def state(self, name):
        return dict(self.status()["agents"]).get(name)

    def goes_on(self, periods):
        wanted = self.status()["settled"] + periods
        until(lambda: self.status()["settled"] >= wanted)

    def stop(self, *names):
        """Stops the market, and waits for these agents to end with it."""
        self.parties["iso"].process.terminate()
        return self.merged(*names)

    def merged(self, *names):
        for name in ("iso", *names):
            self.parties[name].ends()
        cli("merge", "apart", "--out", "out", "--no-report", "--overwrite")
        return summary()

    def close(self):
        for party in self._started:
            party.kill()


def by_agent(table="dispatch", key="power", folder="out"):
    """By agent and period. No period may be there twice."""
    found = {}
    for row in rows(table, folder):
        own, period = found.setdefault(row["agent"], {}), int(row["period"])
        assert period not in own, row
        own[period] = float(row[key])
    return found


def assert_settled_once(tolerance=1e-5, folder="out"):
    """Each period is there once and balances, and agents' own results have the ISO's awards."""
    periods, power = summary(folder)["live"]["periods"], by_agent(folder=folder)
    assert [int(row["period"]) for row in rows("gates", folder)] == [*range(periods)]
    assert all([*own] == [*range(periods)] for own in power.values())
    volume = max(sum(abs(own[t]) for own in power.values()) for t in range(periods))
    for period in range(periods):
        assert abs(sum(own[period] for own in power.values())) <= tolerance * volume, period
    paid = {row["agent"]: float(row["payment"]) for row in rows("settlement", folder)}
    checked = []
    for results in Path("apart/agents").glob("*/results/dispatch.csv"):
        ((name, own),) = by_agent(folder=results.parent).items()
        header = results.with_name("settlement.csv").read_text().splitlines()[0].split(",")
        assert len(header) == len(set(header))
        assert [*own] == [*range(min(own), max(own) + 1)], name
        assert own.items() <= power[name].items(), name
        if (found := summary(results.parent))["status"] == "cleared":  # It was there at the end.
            assert [own.get(t, 0.0) for t in power[name]] == [*power[name].values()], name
            assert found["payment"] == pytest.approx(paid[name], abs=1e-9)
        checked.append(name)
    return checked
