"""A run's output folder. Earlier results are never lost without being asked."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from protocol.errors import InputError

FORMAT_VERSION = 1
_TABLES = ("prices", "dispatch", "states", "flows")
TABLES = (
    *_TABLES,
    *(f"path_{name}" for name in _TABLES),
    *("settlement", "convergence", "paths", "imbalance", "unbalanced"),
    *("response", "cross_response", "comparison"),
)
OURS = ("summary.json", "report.html", "journal", "runs", *(f"{name}.csv" for name in TABLES))


def numbered(base: Path) -> Iterator[Path]:
    """`results`, `results-2`, `results-3` and so on."""
    yield base
    yield from (base.with_name(f"{base.name}-{number}") for number in count(2))


def write_atomically(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.partial")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
        version, _ = summary["format_version"], summary["status"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} holds no results: {path.name} is missing or damaged") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has result format {version!r}; upgrade gridbid to open it")
    return dict(summary)


class ResultFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.journals = path.absolute() / "journal"
        self.iso_journal = self.journals / "iso.sqlite"
        self._aside = path / ".replaced"
        self._fresh = False

    @classmethod
    def choose(
        cls, out: Path | None, *, resume: bool = False, base: Path = Path("results")
    ) -> "ResultFolder":
        """`out`, or else the next free numbered folder, or the latest one to resume."""
        if out is not None:
            return cls(out)
        latest = base
        for path in numbered(base):
            if resume and not path.exists():
                break
            latest = path
            if path.exists():
                continue
            with suppress(FileExistsError), _explained(path):
                path.mkdir()  # Atomic, so two runs at once take different folders.
                break
        return cls(latest)

    def host_journal(self, index: int) -> Path:
        return self.journals / f"host-{index}.sqlite"

    def host_journals(self) -> list[Path]:
        return sorted(self.journals.glob("host-*.sqlite"))

    def _held(self, folder: Path) -> list[Path]:
        return [folder / name for name in OURS if (folder / name).exists()]

    def write_summary(self, summary: dict[str, Any]) -> None:
        fields = {"format_version": FORMAT_VERSION, **summary}
        text = json.dumps(fields, indent=2, ensure_ascii=False, allow_nan=False)
        write_atomically(self.path / "summary.json", text + "\n")

    def clear_tables(self) -> None:
        for name in TABLES:
            (self.path / f"{name}.csv").unlink(missing_ok=True)

    @contextmanager
    def claimed(self, *, resume: bool = False, overwrite: bool = False) -> Iterator[None]:
        """Hold the folder for a run. If `undo` is called meanwhile, it is left as it was found."""
        with _explained(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            held = self._held(self.path)
            ours = self.journals.is_dir() or self._has_summary()
            self._fresh = not (resume and self.journals.is_dir())
            if held and self._fresh:
                if not (overwrite and ours):
                    remedy = ", or add --overwrite" if ours else ""
                    raise InputError(
                        f"{self.path} already holds {held[0].name}; choose another --out{remedy}"
                    )
                shutil.rmtree(self._aside, ignore_errors=True)
                self._aside.mkdir()
                for path in held:
                    path.rename(self._aside / path.name)
            try:
                self.journals.mkdir(0o700, exist_ok=not self._fresh)
            except FileExistsError:
                raise InputError(
                    f"another run is using {self.path}; choose another --out"
                ) from None
        yield
        shutil.rmtree(self._aside, ignore_errors=True)

    def _has_summary(self) -> bool:
        with suppress(InputError):
            return bool(read_summary(self.path))
        return False

    def undo(self) -> None:
        """After bad input that committed nothing, put back what was here."""
        if not self._fresh:
            return
        for path in self._held(self.path):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        for path in self._held(self._aside):
            path.rename(self.path / path.name)
        for empty in (self._aside, self.path):
            with suppress(OSError):
                empty.rmdir()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, FileExistsError) and path.is_dir():
            raise
        raise InputError(
            f"cannot write to {path}: {error.strerror}; choose another --out"
        ) from None
