"""Everything that a run warns of, gathered for its summary's `notes`."""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

MAX_WARNINGS = 200  # A peer that misbehaves for days must not fill the summary.


class Notes:
    def __init__(self, known: Iterable[str] = ()) -> None:
        self._texts = dict.fromkeys(known)
        self._room, self._left_out = len(self._texts) + MAX_WARNINGS, 0

    def add(self, text: str) -> None:
        if len(self._texts) < self._room:
            self._texts[text] = None
        elif text not in self._texts:
            self._left_out += 1

    def __iter__(self) -> Iterator[str]:
        yield from list(self._texts)
        if self._left_out:
            noun = "warnings" if self._left_out > 1 else "warning"
            yield f"{self._left_out:,} more {noun} went only to the log."

    @contextmanager
    def from_log(self, *, all_threads: bool = False) -> Iterator[None]:
        """Also take the warnings logged meanwhile. Other threads may be making other runs."""
        thread = threading.get_ident()

        def take(record: logging.LogRecord) -> bool:
            if record.levelno >= logging.WARNING and (all_threads or record.thread == thread):
                self.add(record.getMessage())
            return True

        # A handler would stop Python from printing warnings where logging is not set up.
        log = logging.getLogger("gridbid")
        log.addFilter(take)
        try:
            yield
        finally:
            log.removeFilter(take)

    def log_others(self, texts: Iterable[str]) -> None:
        """Log, as warnings, those that are not among these notes."""
        for text in texts:
            if text not in self._texts:
                logging.getLogger("gridbid").warning("%s", text)
                self.add(text)
