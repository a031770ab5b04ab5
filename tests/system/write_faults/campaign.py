"""Fails each write of a run in turn, resumes it, and compares it with an undisturbed run.

    python campaign.py FAULT PARTY STRIDE START

It runs with fail_write.c preloaded. The launcher is a fork of this process, and the ISO and the
agents come from one nursery, so that a run does not pay for its imports.
"""

import json
import mmap
import os
import shutil
import signal
import struct
import sys
import tempfile
import traceback
from itertools import count
from pathlib import Path

from gridbid.report import sections
from gridbid.results.folder import ResultFolder, read_summary
from gridbid.runs import runner
from gridbid.runs.fork_server import ForkServer
from gridbid.scenario import building
from iso_server.records import Outcome
from protocol.errors import InputError
from protocol.journal import Journal

FAULTS = {"full": 1, "kill": 2}
PARTIES = {"launcher": 0, "iso": 1, "agent": 2}
OWN = {"notes.txt": "a", "journal/draft.txt": "b", "runs/a.txt": "c", "flows.csv": "d"}
MARKET = {
    "market": {"periods": 2, "mode": "lookahead", "lookahead": 2, "tolerance": 1e-3},
    "agents": [
        {"name": "load", "kind": "load", "demand": [4, 12]},
        {"name": "plant", "kind": "generator", "cost_quadratic": 0.5},
        {"name": "store", "kind": "battery", "max_power": 2, "capacity": 4, "initial_energy": 0},
    ],
}
OUT = Path(os.environ["FAULT_ROOT"])
BUILT = building.build(building.Draft(MARKET))
with Path(os.environ["FAULT_STATE"]).open("r+b") as file:
    STATE = mmap.mmap(file.fileno(), 0)


class Silent:
    note = warn = progress = staticmethod(lambda _: None)


def launch(fork_server, **options):
    """The exit code of a launcher in a process of its own."""
    if not (pid := os.fork()):
        signal.alarm(120)
        try:
            options = runner.Options(processes=1, **options)
            summary = runner.run(BUILT, ResultFolder(OUT), options, fork_server, Silent)
            os._exit(0 if summary.status == "cleared" else 4)
        except (InputError, OSError) as error:
            print(error, file=sys.stderr, flush=True)
            os._exit(2)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    fork_server.release()
    return code


def contents():
    """Of every file. Notes tell of the resuming, and journals are compared by their tables."""
    found = {str(p.relative_to(OUT)): p.read_bytes() for p in OUT.rglob("*") if p.is_file()}
    found["summary.json"] = json.loads(found["summary.json"]) | {"notes": None}
    return {name: data for name, data in found.items() if ".sqlite" not in name}


def committed():
    """From a copy, so that it is --resume that meets the journal as the fault left it."""
    with tempfile.TemporaryDirectory() as scratch:
        for part in OUT.glob("journal/iso.sqlite*"):
            shutil.copy(part, scratch)
        with Journal(Path(scratch, "iso.sqlite")) as journal:
            return journal.count(Outcome)


def add_own_files(start):
    """A new run refuses a folder named journal that holds only the user's files."""
    for name, text in OWN.items():
        if start == "overwrite" or "journal" not in name:
            (OUT / name).parent.mkdir(parents=True, exist_ok=True)
            (OUT / name).write_text(text)


def main(fault, party, stride, start, fork_server):
    assert launch(fork_server, report=False) == 0
    # Drawing takes many times as long as the run, so it is done once. Each run writes the page.
    page = sections.page(OUT, read_summary(OUT))
    sections.page = lambda *_: page
    assert launch(fork_server, overwrite=True) == 0
    add_own_files(start)
    expected, finished = contents(), shutil.copytree(OUT, OUT.with_name("finished"))
    kept = []
    for at in count(stride // 2, stride):
        shutil.rmtree(OUT)
        if start == "overwrite":
            shutil.copytree(finished, OUT)
        else:
            add_own_files(start)
        STATE[:] = struct.pack("5i", FAULTS[fault], PARTIES[party], at, 0, 0)
        code = launch(fork_server, overwrite=start == "overwrite")
        fired = struct.unpack("5i", STATE)[4]
        STATE[:] = bytes(20)
        if not fired:
            break
        print(f"write {at}: exit {code}", file=sys.stderr, flush=True)
        assert code in ((0, 2) if fault == "full" else (0, 4, -signal.SIGKILL))
        kept.append(committed())
        assert launch(fork_server, resume=True) == 0
        found = contents()
        assert found == expected, [k for k in found | expected if found.get(k) != expected.get(k)]
    return kept


if __name__ == "__main__":
    with ForkServer(reusable=True) as shared:
        print(json.dumps(main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4], shared)))
