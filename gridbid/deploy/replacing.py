"""Clears the way for `split --overwrite`: no old agent stays, and nothing is lost."""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path

from gridbid.deploy import compose
from gridbid.deploy.secrets import (
    AGENT_FILE,
    AGGREGATOR_FILE,
    INVITATION,
    ISO_FILE,
    PUBLIC,
    SECRET,
    is_key,
)
from gridbid.files.inventory import Inventory, head, is_regular, leftover_drafts, remove_empty
from gridbid.files.toml_writer import as_toml
from gridbid.results import resuming
from gridbid.results.folder import ResultFolder, existing, next_free
from protocol.errors import InputError

_PARTY_FILES = (AGENT_FILE, AGGREGATOR_FILE, ISO_FILE, INVITATION, SECRET, PUBLIC)


def _parties(out: Path, inventory: Inventory) -> list[Path]:
    listed = {(out / name).parent for name in inventory.files}
    return [
        folder
        for folder in (
            out / "iso",
            *sorted(out.glob("agents/*/")),
            *sorted(out.glob("aggregators/*/")),
        )
        if not folder.is_symlink() and (folder in listed or is_key(folder / SECRET))
    ]


def _as_split_wrote(path: Path) -> bool:
    """Laid out exactly as gridbid would, with nothing of a person's such as a comment."""
    try:
        text = path.read_text("utf-8")
        document = tomllib.loads(text)
        if path.name == INVITATION:
            text = text.partition("\n")[2]
        whole = path.name != AGENT_FILE or "seed" in document
        return is_regular(path) and whole and text == as_toml(document)
    except (OSError, ValueError, InputError):
        return False


def _models(folder: Path) -> list[Path]:
    """The file of a custom agent's class."""
    with suppress(OSError, ValueError):
        text = (folder / AGENT_FILE).read_text("utf-8")
        return [folder / name for name in re.findall(r'(?m)^kind = "([^"/\\]+\.py):', text)]
    return []


def _unlisted(out: Path, parties: list[Path]) -> list[Path]:
    """What a release without inventories wrote."""
    found = compose.unlisted(out)
    for folder in parties:
        tables = [folder / name for name in (AGENT_FILE, ISO_FILE, INVITATION)]
        if tables := list(filter(_as_split_wrote, tables)):
            found += [*tables, *filter(is_key, (folder / SECRET, folder / PUBLIC))]
    return found


def make_way(out: Path, names: list[str]) -> tuple[Inventory, list[str]]:
    """For the files of these names. Returns the inventory to write them with, and warnings."""
    inventory, targets = Inventory(out, "split"), {out / name for name in names}
    parties, staying = _parties(out, inventory), {path.parent for path in targets}
    if not inventory.exists:
        inventory.adopt(_unlisted(out, parties))
    own, warnings = set(inventory.proved()), []
    in_parties = {folder / name for folder in parties for name in _PARTY_FILES}
    in_parties |= {path for folder in parties for path in _models(folder)}
    folders = set(parties)
    in_parties |= {path for path in targets if path.parent in folders}
    moved = sorted(path for path in in_parties - own if os.path.lexists(path))
    for folder in parties:
        if folder not in staying:
            results = existing(folder / "results")
            moved += [
                p for p in results if ResultFolder(p).has_journal() or head(p / "summary.json")
            ]
    inventory.check(name for name in names if out / name not in in_parties)
    for stopped in resuming.unfinished(out / "iso" / "results"):
        warnings.append(
            f"{stopped.path} holds an unfinished run. "
            "It can be resumed only if the market and its agents are the same."
        )
    if moved:
        kept = next_free(out / "earlier")
        kept.mkdir(0o700)
        for path in moved:
            (target := kept / path.relative_to(out)).parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
        warnings.append(f"Old agents' results, and files changed since the split, are in {kept}.")
    if own:
        inventory.save()
    for folder in {path.parent for path in own} | staying:
        for draft in leftover_drafts(folder):
            draft.unlink()
    for path in own - targets:
        path.unlink()
    remove_empty({*parties, *(path.parent for path in own)} - staying, out)
    warnings += [
        f"{folder} is no longer an agent. It stays for the other files in it."
        for folder in parties
        if folder not in staying and folder.exists()
    ]
    return inventory, warnings
