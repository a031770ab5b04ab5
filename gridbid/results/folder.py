"""A run's output folder. Only gridbid's own files in it are replaced, and only when asked."""

import json
import os
import re
import sys
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridbid.files.inventory import (
    Inventory,
    leftover_drafts,
    not_ours,
    remove_empty,
    write_atomically,
)
from gridbid.results import signatures
from protocol.errors import InputError
from protocol.versions import RESULT

if TYPE_CHECKING:
    from gridbid.results.summary import AnySummary

_MAX_GAP = 100  # After such a gap in the numbers, a folder like results-2024 is the user's.
RESULTS = Path("results")
SUMMARY, REPORT = "summary.json", "report.html"
COMMON_TABLES = ("prices", "dispatch", "states", "settlement", "convergence", "unbalanced")
_RUN_FILES = {SUMMARY, "paths.csv", *(f"{name}.csv" for name in COMMON_TABLES)}
_JOURNAL_FILE = re.compile(r"(iso|host-\d+)\.sqlite(-wal|-shm|-journal)?|launch\.json")
_RUN = re.compile(r"run-\d+|plan|policy|(policy-)?lookahead|free-storage|greedy|two-settlement")


def numbered(base: Path) -> Iterator[Path]:
    """`results`, `results-2`, `results-3` and so on."""
    yield base
    yield from (base.with_name(f"{base.name}-{number}") for number in count(2))


def next_free(base: Path) -> Path:
    return next(path for path in numbered(base) if not os.path.lexists(path))


def existing(base: Path) -> list[Path]:
    """Those numbered folders that are there, in order, even if some between were deleted."""
    found, missing = [], 0
    for path in numbered(base):
        if path.is_dir():
            found.append(path)
            missing = 0
        elif (missing := missing + 1) > _MAX_GAP:
            break
    return found


def read_document(folder: Path) -> dict[str, Any]:
    """Its summary.json, as a plain dict."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
        _ = summary["format_version"], summary["status"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} holds no results: {path.name} is missing or damaged") from None
    return RESULT.read(summary, str(path))


def read_summary(folder: Path) -> "AnySummary":
    from gridbid.results.summary import typed  # The command line starts faster without pydantic.

    return typed(read_document(folder), folder)


class ResultFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.journals = path.absolute() / "journal"
        self.iso_journal = self.journals / "iso.sqlite"
        # Earlier results wait in the second while a run replaces them. They pass through the
        # first on their way in and out, so that a kill never leaves half of them in place.
        self._moving, self._aside = path / ".gridbid-moving", path / ".gridbid-replaced"
        self._fresh = self._made = False

    @classmethod
    def choose(cls, out: Path | None, *, base: Path = RESULTS) -> "ResultFolder":
        """`out`, or else the next free numbered folder."""
        if out is not None:
            return cls(out)
        while not (folder := cls(next_free(base)))._make():
            pass
        return folder

    def _make(self) -> bool:
        with _explained(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                self.path.mkdir()  # Atomic, so two runs at once take different folders.
                self._made = True
        return self._made

    def host_journal(self, index: int) -> Path:
        return self.journals / f"host-{index}.sqlite"

    def host_journals(self) -> list[Path]:
        return [p for p in signatures.journal_files(self.journals) if p.match("host-*.sqlite")]

    def write_summary(self, summary: "AnySummary") -> None:
        fields = {"format_version": RESULT.current, **summary.as_dict()}
        text = json.dumps(fields, indent=2, ensure_ascii=False, allow_nan=False)
        if os.path.lexists(path := self.path / SUMMARY) and not self._has_summary():
            raise not_ours(path)
        write_atomically(path, text + "\n")

    def _has_summary(self) -> bool:
        path = self.path / SUMMARY
        emptied = path.is_file() and not path.stat().st_size  # By a power cut.
        return signatures.is_summary(path) or (emptied and self.has_journal())

    def has_journal(self) -> bool:
        return bool(signatures.journal_files(self.journals))

    def locked(self) -> AbstractContextManager[None]:
        """Keeps runs out meanwhile. Raises InputError if one is using the folder."""
        return locked(self.path)

    def unfinished(self) -> bool:
        """Whether it holds a run that stopped before its end, and that no process is running."""
        try:
            if not (self.has_journal() or signatures.is_study(self.path / SUMMARY)):
                return False
            with locked(self.path):
                return not self._has_summary() or read_summary(self.path).status == "interrupted"
        except (InputError, OSError):
            return False

    def inventory(self) -> Inventory:
        """The list of gridbid's files here. For an early release's folder, it is inferred."""
        inventory = Inventory(self.path, "results")
        if not inventory.exists:
            if self._has_summary() or self.has_journal():
                inventory.adopt(signatures.unlisted_tables(self.path))
            # Such a release kept an empty journal folder while a study ran.
            stopped = self.journals.is_dir() and not any(self.journals.iterdir())
            if stopped or signatures.is_study(self.path / SUMMARY):
                runs = self.path.glob("runs/*/")
                names = (p.relative_to(self.path) for p in runs if _RUN.fullmatch(p.name))
                inventory.runs = sorted(name.as_posix() for name in names)
        return inventory

    def _with_runs(self) -> list["ResultFolder"]:
        runs = [self.path / name for name in self.inventory().runs]
        runs += [share for run in runs for share in run.glob("paths-*-*/")]
        return [*(ResultFolder(p) for p in runs if p.is_dir() and not p.is_symlink()), self]

    def _own_files(self) -> list[Path]:
        """The files that gridbid can prove it wrote as this folder's results."""
        found = []
        for folder in self._with_runs():
            summary, report = folder.path / SUMMARY, folder.path / REPORT
            found += folder.inventory().proved() + [report] * signatures.is_report(report)
            found += [summary] * folder._has_summary()
            found += signatures.journal_files(folder.path / "journal")
        return found

    def _inventories(self) -> list[Path]:
        found = (folder.inventory() for folder in self._with_runs())
        return [inventory.path for inventory in found if inventory.exists]

    def _drafts(self) -> list[Path]:
        places = (f.path / name for f in self._with_runs() for name in ("", "journal"))
        return [draft for place in places for draft in leftover_drafts(place)]

    @contextmanager
    def claimed(
        self,
        *,
        resume: bool = False,
        overwrite: bool = False,
        tables: Collection[str] = COMMON_TABLES,
        runs: Collection[str] = (),
        report: bool = False,
    ) -> Iterator[None]:
        """Hold the folder for a run. If `undo` is called meanwhile, it is left as it was found.

        `tables`, `runs` and `report` say what will be written, so that a file in the way is
        refused before the run and not after it.
        """
        self._make()
        with locked(self.path):
            with _explained(self.path):
                self._put_back()
                held = self._own_files()
                names = [*(f"{name}.csv" for name in tables), SUMMARY, *[REPORT] * report]
                self._check_free(names, runs, held)
                self._fresh = not (resume and (runs or self.has_journal()))
                if held and self._fresh and not overwrite:
                    raise InputError(self._occupied(held[0]))
                try:
                    self._prepare(held if self._fresh else [], runs)
                except OSError:
                    self._put_back()
                    raise
            yield
            ResultFolder(self._aside).discard()

    def _check_free(self, names: list[str], runs: Collection[str], held: list[Path]) -> None:
        wanted = [self.path / name for name in names]
        journals = self.path / "journal"
        if runs:
            for run in runs:
                wanted += [p for p in (self.path / run).rglob("*") if p.name in _RUN_FILES]
        else:
            wanted += [path for path in journals.glob("*") if _JOURNAL_FILE.fullmatch(path.name)]
        own = set(held)
        for path in wanted:
            if os.path.lexists(path) and path not in own:
                raise not_ours(path)
        place = self.path / "runs" if runs else journals
        known = held or self.inventory().exists
        if os.path.lexists(place) and not (place.is_dir() and (known or not any(place.iterdir()))):
            raise not_ours(place)

    def _occupied(self, file: Path) -> str:
        with suppress(InputError):
            begun = self.has_journal() or signatures.is_study(self.path / SUMMARY)
            if not begun or read_summary(self.path).status != "interrupted":
                name = file.relative_to(self.path)
                return f"{self.path} already holds {name}; choose another --out, or add --overwrite"
        sort = "run" if self.has_journal() else "study"
        return (
            f"{self.path} already holds an unfinished {sort}; add --resume to go on with it "
            "by the command that began it, "
            "choose another --out, or add --overwrite"
        )

    def _prepare(self, replaced: list[Path], runs: Collection[str]) -> None:
        for draft in self._drafts():
            draft.unlink()
        if replaced:
            ResultFolder(self._aside).discard()
            for folder in self._with_runs():
                if not (inventory := folder.inventory()).exists:
                    inventory.save()
            _move([*replaced, *self._inventories()], self.path, self._moving)
            self._moving.rename(self._aside)
        inventory = self.inventory()
        inventory.runs = list(runs)
        inventory.save()
        if not runs:
            self.journals.mkdir(0o700, exist_ok=True)

    def _put_back(self) -> None:
        """Earlier results return, unless a new run has taken their place."""
        if ResultFolder(self._aside)._own_files() and not self._own_files():
            for inventory in self._inventories():
                inventory.unlink()
            self._aside.rename(self._moving)
        if self._moving.is_dir():
            files = [path for path in self._moving.rglob("*") if path.is_file()]
            _move(files, self._moving, self.path)
            remove_empty([self._moving, *self._moving.rglob("*/")], self.path)

    def _remove_own(self) -> None:
        folders = [folder.path / "journal" for folder in self._with_runs()]
        folders += [self.path / name for name in self.inventory().runs]
        for path in (*self._drafts(), *self._own_files(), *self._inventories()):
            path.unlink()
        remove_empty(folders, self.path)

    def discard(self) -> None:
        """Delete gridbid's own files, and the folder if no others are in it."""
        with suppress(OSError, InputError):
            self._remove_own()
            self.path.rmdir()

    def undo(self) -> None:
        """After a failure that committed nothing, put back what was here."""
        if self._fresh:
            self._remove_own()
            self._put_back()
            if self._made:
                with suppress(OSError):
                    self.path.rmdir()


def _move(files: list[Path], source: Path, target: Path) -> None:
    for path in files:
        moved = target / path.relative_to(source)
        moved.parent.parent.mkdir(parents=True, exist_ok=True)
        moved.parent.mkdir(0o700 if moved.parent.name == "journal" else 0o777, exist_ok=True)
        if os.path.lexists(moved):
            raise not_ours(moved)
        path.rename(moved)
    remove_empty({path.parent for path in files}, source)


@contextmanager
def locked(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """The system lets go of the lock however this process ends."""
    if sys.platform == "win32":  # There, a journal that is open cannot be moved.
        yield
        return
    import fcntl

    with _explained(folder):
        handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise InputError(f"another run is using {folder}; choose another --out") from None
        except OSError:  # Some network disks cannot lock a folder. Journals have their own locks.
            pass
        yield
    finally:
        os.close(handle)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {path}: {error.strerror}; choose another --out"
        ) from None
