"""Which files gridbid wrote, and writing them so that no reader ever finds half of one."""

import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath

from protocol.errors import InputError
from protocol.versions import INVENTORY

_DRAFT = re.compile(r"\.gridbid-[0-9a-f]{16}\.partial")


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_regular(path: Path) -> bool:
    """Whether it is a file and not a symbolic link, which gridbid never makes."""
    return path.is_file() and not path.is_symlink()


def head(path: Path, size: int = 1024) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(size)
    return b""


def not_ours(path: Path, remedy: str = "choose another --out") -> InputError:
    return InputError(
        f"{path} is in the way, and gridbid did not write it or it has changed since, "
        f"so it is never replaced; move it, or {remedy}"
    )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Names `path` in any OSError, which would otherwise name no file, or only the draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def new_draft(folder: Path, mode: int = 0o666) -> Path:
    """An empty file, under a name that no other file can have."""
    draft = folder / f".gridbid-{secrets.token_hex(8)}.partial"
    os.close(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode))
    return draft


def leftover_drafts(folder: Path) -> list[Path]:
    return [path for path in folder.glob(".gridbid-*.partial") if _DRAFT.fullmatch(path.name)]


def write_atomically(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    with naming(path):
        draft = new_draft(path.parent, mode)
        try:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def remove_empty(folders: Iterable[Path], root: Path) -> None:
    """These folders and their parents below `root`, where nothing is left in them."""
    below = {p for folder in folders for p in (folder, *folder.parents) if root in p.parents}
    for folder in sorted(below, reverse=True):
        with suppress(OSError):
            folder.rmdir()


def _inside(name: str) -> bool:
    return not PurePath(name).anchor and ".." not in PurePath(name).parts


class Inventory:
    """The SHA-256 of each file that one kind of command wrote in a folder.

    A file is listed before it gets its name, so a kill never leaves one that is not listed.
    """

    def __init__(self, folder: Path, kind: str) -> None:
        self.folder, self.path = folder, folder / f".gridbid-{kind}.json"
        self.files: dict[str, list[str]] = {}
        self.runs: list[str] = []  # Folders of a study's runs, each with an inventory of its own.
        # Of a split scenario. They may name agents, so no party has them.
        self.notes: list[str] = []
        self.exists = bool(head(self.path, 1))  # A power cut can leave it empty.
        if self.exists:
            try:
                stored = INVENTORY.read(json.loads(self.path.read_bytes()), str(self.path))
                self.files = {k: list(v) for k, v in stored["files"].items() if _inside(k)}
                self.runs = [name for name in stored["runs"] if _inside(name)]
                self.notes = list(map(str, stored["notes"]))
            except (ValueError, KeyError, TypeError, AttributeError):
                raise InputError(f"{self.path} is damaged; delete it, and try again") from None

    def save(self) -> None:
        stored = {
            "format_version": INVENTORY.current,
            "files": self.files,
            "runs": self.runs,
            "notes": self.notes,
        }
        write_atomically(self.path, json.dumps(stored, indent=1, sort_keys=True) + "\n")
        self.exists = True

    def adopt(self, paths: Iterable[Path]) -> None:
        """List files that a release without inventories wrote."""
        self.files |= {path.relative_to(self.folder).as_posix(): [digest(path)] for path in paths}

    def proves(self, name: str) -> bool:
        path = self.folder / name
        if name not in self.files or not is_regular(path):
            return False
        return not path.stat().st_size or digest(path) in self.files[name]

    def proved(self) -> list[Path]:
        return [self.folder / name for name in self.files if self.proves(name)]

    def check(self, names: Iterable[str]) -> None:
        """Refuses if a file that is not gridbid's has one of these names."""
        for name in names:
            if os.path.lexists(self.folder / name) and not self.proves(name):
                raise not_ours(self.folder / name)

    @contextmanager
    def replacing(self, digests: Mapping[str, str]) -> Iterator[None]:
        """The caller puts these files in place. They replace all that was listed."""
        self.check(digests)
        for name, value in digests.items():
            self.files[name] = [*self.files.get(name, []), value]
        self.save()
        yield
        for name in self.files.keys() - digests.keys():
            if self.proves(name):
                (self.folder / name).unlink()
        self.files = {name: [value] for name, value in digests.items()}
        self.save()

    def add(self, name: str, content: bytes) -> None:
        """Write one more file, and keep the others."""
        self.check([name])
        self.files[name] = [*self.files.get(name, [])[-1:], hashlib.sha256(content).hexdigest()]
        self.save()
        write_atomically(self.folder / name, content)

    def write(self, contents: Mapping[str, bytes], private: Iterable[str] = ()) -> None:
        """Files whose names start as one of `private` can be read only by their owner."""
        prefixes = tuple(private)
        with self.replacing({k: hashlib.sha256(v).hexdigest() for k, v in contents.items()}):
            for name, content in contents.items():
                (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, content, 0o600 if name.startswith(prefixes) else 0o666)
