"""What the Compose services run: `prepare SOURCE`, `party ARGUMENT...` or `results`.

They take turns through files in their volumes. `depends_on` cannot do it, because podman restarts
a dependency that has finished.
"""

import os
import shutil
import subprocess
import sys
import time
from itertools import count
from pathlib import Path

from gridbid.results.folder import SUMMARY, ResultFolder, next_free

UNFINISHED = "unfinished"
USER = 10001  # As in the Dockerfile.
HERE, RESULTS, PARTIES, OUTBOXES = map(Path, ("/here", "/results", "/parties", "/outboxes"))
OWN, OWN_OUTBOX = Path("/party"), Path("/outbox")
GO, DONE = ".go", ".done"
START_SECONDS, END_SECONDS = 600, 90


def _gridbid(*arguments: object) -> int:
    return subprocess.call([sys.executable, "-m", "gridbid", *map(str, arguments)])


def _appears(path: Path, seconds: float) -> bool:
    """A volume is closed to its party while `prepare` fills it, which counts as not yet."""
    deadline = time.monotonic() + seconds
    while not os.access(path, os.R_OK) and time.monotonic() < deadline:
        time.sleep(0.1)
    return os.access(path, os.R_OK)


def _take_turn(folder: Path) -> str:
    if not _appears(folder / GO, START_SECONDS):
        sys.exit("The prepare service has not filled this volume; see its log.")
    text = (folder / GO).read_text()
    (folder / GO).unlink()
    return text


def _give_turn(folder: Path, text: str = "") -> None:
    (draft := folder / ".draft").write_text(text)
    draft.replace(folder / GO)


def _keep_unfinished(volume: Path) -> None:
    """Each `up` is a new run, but it must not cost the last one its committed periods."""
    if (results := ResultFolder(volume / "results")).unfinished():
        kept = next_free(volume / UNFINISHED)
        results.path.rename(kept)
        print(f"The volume of {volume.name} holds an unfinished run, now in its {kept.name}.")


def prepare(source: str) -> int:
    """As root. `source` is an example, or the folder that `gridbid split` wrote."""
    folders = [PARTIES / "iso", *(PARTIES / "agents").iterdir(), *PARTIES.glob("aggregators/*")]
    for volume in (*folders, *OUTBOXES.iterdir()):
        _keep_unfinished(volume)
        for path in volume.iterdir():
            if not path.match(f"{UNFINISHED}*"):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
    if Path(source).is_dir():
        for folder in folders:
            skip = shutil.ignore_patterns("results", "results-[0-9]*")
            shutil.copytree(
                source / folder.relative_to(PARTIES), folder, ignore=skip, dirs_exist_ok=True
            )
    elif code := _gridbid("split", source, "--out", PARTIES, "--overwrite"):
        return code
    for path in (*PARTIES.rglob("*"), *OUTBOXES.iterdir()):
        os.chown(path, USER, USER)

    # The project's owner owns the results folder, and so can delete what another user wrote in it.
    owner = HERE.stat()
    out = next(path for n in count(1) if not (path := RESULTS / f"compose-{n}").exists())
    out.mkdir()
    out.chmod(0o775)
    os.chown(RESULTS, owner.st_uid, owner.st_gid)
    os.chown(out, owner.st_uid, USER)
    for folder in folders:
        _give_turn(folder)
    _give_turn(OUTBOXES / "iso", str(out))
    return 0


def party(*arguments: str) -> int:
    """Its journal leaves its own volume only once the market has closed."""
    try:
        _take_turn(OWN)
        code = _gridbid(*arguments)
        if (journal := OWN / "results/journal").exists():
            shutil.copytree(journal, OWN_OUTBOX / "journal")
        if (summary := OWN / "results" / SUMMARY).exists():  # For its notes.
            shutil.copy(summary, OWN_OUTBOX)
    finally:  # However it ends, `results` must not wait for it for ever.
        (OWN_OUTBOX / DONE).touch()
    return code


def results() -> int:
    out, merged = Path(_take_turn(OUTBOXES / "iso")), Path.cwd() / "merged"
    _appears(OUTBOXES / "iso" / DONE, float("inf"))
    deadline = time.monotonic() + END_SECONDS
    for outbox in OUTBOXES.iterdir():
        _appears(outbox / DONE, deadline - time.monotonic())
    shutil.rmtree(merged, ignore_errors=True)
    code = _gridbid("merge", OUTBOXES, "--out", merged)
    for path in merged.glob("*.*"):
        shutil.copyfile(path, out / path.name)
    print(f"Copied them to .{out}, beside docker-compose.yml.")
    return code


if __name__ == "__main__":
    role, *rest = sys.argv[1:]
    sys.exit(
        results() if role == "results" else party(*rest) if role == "party" else prepare(*rest)
    )
