"""Clearing one market from Python."""

import tempfile
import weakref
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from gridbid.api.results import NotClearedError, Result
from gridbid.api.scenarios import Place, Scenario, draft_and_settings
from gridbid.central import CHECK_SECONDS
from gridbid.files.python_values import plain_value
from gridbid.results.folder import ResultFolder
from gridbid.results.notes import Notes
from gridbid.runs import runner
from gridbid.runs.launcher import Quiet
from gridbid.scenario import building
from protocol.errors import InputError


def run(
    source: Scenario | Place,
    *,
    out: Place | None = None,
    check: bool = False,
    check_seconds: float = CHECK_SECONDS,
    processes: int | None = None,
    cluster: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    grace: float = 60.0,
    **settings: Any,
) -> Result:
    """Clear a market. Without `out`, its files are deleted when the result is.

    `settings` override the scenario's, such as `mode`, `lookahead`, `paths` or `tolerance`.
    Bad input raises InputError, and a market that does not clear raises NotClearedError.

    >>> round(gridbid.run(market, processes=0).welfare)
    -6500
    """
    watcher, logged = Quiet(), Notes()
    with runner.Options(processes).fork_server() as fork_server, logged.from_log():
        earlier = runner.remembered(ResultFolder(Path(out))) if resume and out else {}
        flags = earlier.get("flags", {}) | plain_value(settings)
        if isinstance(flags.get("start"), date):  # It is stored as JSON.
            flags["start"] = str(flags["start"])
        built = building.build(*draft_and_settings(source, flags))
        built = replace(built, notes=[*built.notes, *logged])
        logged.log_others(built.notes)
        options = runner.Options(
            processes, check, False, resume, overwrite, grace, cluster, flags, check_seconds
        )
        folder = ResultFolder(Path(tempfile.mkdtemp(prefix="gridbid-") if out is None else out))
        try:
            summary = runner.run(built, folder, options, fork_server, watcher)
        except (InputError, OSError):
            if out is None and not folder.has_journal():
                folder.discard()
            elif out is None:
                watcher.warn(f"{folder.path} holds the unfinished run; give it as `out` to resume.")
            raise
        logged.log_others(summary.notes)
    result = Result(folder.path)
    if out is None:
        result._temporary = True
        weakref.finalize(result, folder.discard)
    if summary.stopped_by_user:
        raise KeyboardInterrupt
    if summary.failed:
        raise NotClearedError(result)
    return result
