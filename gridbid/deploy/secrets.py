"""Files that only their owner may read, and the key pair in a party's folder."""

import os
from pathlib import Path

from gridbid.complaints import validated
from gridbid.saving import as_toml
from gridbid.scenario import check_sections
from gridbid.text import read_toml
from protocol.errors import InputError
from protocol.keys import KeyPair

SECRET, PUBLIC = "secret.key", "public.key"


def private_folder(path: Path) -> None:
    path.mkdir(0o700, parents=True, exist_ok=True)
    path.chmod(0o700)


def write_private(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.partial")
    draft.unlink(missing_ok=True)
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(text.encode())
    draft.replace(path)


def new_keys(folder: Path) -> KeyPair:
    keys = KeyPair.new()
    private_folder(folder)
    write_private(folder / SECRET, as_toml(dict(keys), ["Never share this file."]))
    write_private(folder / PUBLIC, keys.public + "\n")
    return keys


def read_keys(folder: Path) -> KeyPair:
    path = folder / SECRET
    if not path.exists():
        raise InputError(f"{folder} has no {SECRET}; make one with `gridbid keygen`")
    document = read_toml(path)
    check_sections(document, ("format_version", "public", "secret"), str(path))
    document.pop("format_version", None)
    keys = validated(KeyPair, document, str(path))
    if not keys.matches():
        raise InputError(f"{path}: its two halves do not match; restore it, or make a new key")
    return keys
