"""Files that only their owner may read, and the key pair in a party's folder."""

import os
import re
from pathlib import Path

from gridbid.files.inventory import head, is_regular, not_ours, write_atomically
from gridbid.files.text import read_toml
from gridbid.files.toml_writer import as_toml
from gridbid.files.validation import validated
from gridbid.scenario.building import check_sections
from protocol.errors import InputError
from protocol.keys import KeyPair

SECRET, PUBLIC = "secret.key", "public.key"
ISO_FILE, AGENT_FILE, INVITATION = "iso.toml", "agent.toml", "invitation.toml"
AGGREGATOR_FILE = "aggregator.toml"
HOW_TO_JOIN = (
    f"To join, save this as {AGENT_FILE}, add one [[agents]] table, and run gridbid keygen."
)
_WARNING = "Never share this file."
_Z85 = r"[\w.:+=^!/*?&<>()\[\]{}@%$#-]{40}"
_KEYS = {
    PUBLIC: rf"{_Z85}\s*",
    SECRET: rf'# {_WARNING}\s.*|(format_version = \d+\s+)?public = "{_Z85}"\s+secret = "{_Z85}"\s*',
}


def private_folder(path: Path) -> None:
    path.mkdir(0o700, parents=True, exist_ok=True)
    path.chmod(0o700)


def write_private(path: Path, text: str) -> None:
    write_atomically(path, text, 0o600)


def key_files(keys: KeyPair) -> dict[str, str]:
    return {SECRET: as_toml(dict(keys), [_WARNING]), PUBLIC: keys.public + "\n"}


def is_key(path: Path) -> bool:
    """Whether this secret.key or public.key is one of gridbid's."""
    text = head(path).decode(errors="replace")
    return is_regular(path) and bool(re.fullmatch(_KEYS[path.name], text, re.DOTALL))


def new_keys(folder: Path, *, overwrite: bool) -> KeyPair:
    for path in (folder / SECRET, folder / PUBLIC):
        if os.path.lexists(path) and not is_key(path):
            raise not_ours(path, "choose another folder")
    if (folder / SECRET).exists() and not overwrite:
        raise InputError(f"{folder} already has a key; add --overwrite to replace it")
    keys = KeyPair.new()
    private_folder(folder)
    for name, text in key_files(keys).items():
        write_private(folder / name, text)
    return keys


def read_keys(folder: Path) -> KeyPair:
    path = folder / SECRET
    if not path.exists():
        raise InputError(f"{folder} has no {SECRET}; make one with `gridbid keygen`")
    document = check_sections(read_toml(path), ("format_version", "public", "secret"), str(path))
    document.pop("format_version", None)
    keys = validated(KeyPair, document, str(path))
    if not keys.matches():
        raise InputError(f"{path}: its two halves do not match; restore it, or make a new key")
    return keys
