"""Where an agent's measurements come from, and where its awards go: a hook, or two files."""

import json
import logging
import time
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from agent_client.control.authoring import Award
from agent_client.control.measuring import ReadingError, numbers
from agent_client.control.user_code import UserCode
from agent_client.custom.controlled import FeedbackFiles
from protocol.errors import Place
from protocol.market import Market

log = logging.getLogger("gridbid")

MAX_BYTES = 16 * 2**20
POLL_SECONDS = 0.01
WRITING_SECONDS = 0.2  # How long a file that was just written is given to become valid JSON.


class Moment(NamedTuple):
    """Unless the market is live, the two periods are the same."""

    period: int  # Whose auction comes next.
    under_way: int  # Those before it are over.
    live: bool = False


class Reading(NamedTuple):
    period: int  # At whose start it was taken.
    values: Mapping[str, Any]


class Source(Protocol):
    def measure(self, now: Moment) -> Reading | None:
        """It is never for a later period than the auction's."""

    def refuse(self, period: int, error: ReadingError) -> None:
        """The reading cannot be used. Either raise, or warn."""

    def awarded(self, award: Award) -> None: ...

    def meter(self, period: int, now: Moment) -> float | None: ...

    def state(self) -> bytes: ...

    def restore(self, state: bytes | None) -> None: ...


def _energy(value: Any) -> float | None:
    if value is not None and len(found := numbers("metered", value)) != 1:
        raise ReadingError(f"metered has {len(found)} values for one period; give one number")
    return None if value is None else float(found[0])


class Hook:
    """A mistake in the user's code raises InputError, as it does in their other classes."""

    def __init__(self, code: UserCode) -> None:
        self._code, self.state, self.restore = code, code.state, code.restore

    def measure(self, now: Moment) -> Reading | None:
        values = self._code.call(lambda hook: hook.measure(now.period))
        if not isinstance(values, Mapping | None):
            self.refuse(now.period, ReadingError(f"it is {values!r:.60}; return a dict, or None"))
        values = dict(values or {})
        if (period := values.pop("period", now.period)) not in (now.period - 1, now.period):
            cause = f"period is {period!r:.40}; give the one that was asked for, or the one before"
            self.refuse(now.period, ReadingError(cause))
        return Reading(max(int(period), 0), values) if values else None

    def refuse(self, period: int, error: ReadingError) -> None:
        raise self._code.refusal("measure", f"gave a bad reading for period {period}: {error}")

    def awarded(self, award: Award) -> None:
        self._code.call(lambda hook: hook.awarded(award))

    def meter(self, period: int, now: Moment) -> float | None:
        if not self._code.defines("meter"):
            return None
        try:
            return _energy(self._code.call(lambda hook: hook.meter(period)))
        except ReadingError as error:
            raise self._code.refusal("meter", f"gave a bad reading: {error}") from None


class Files:
    """Another program's fault never stops the market. The agent warns, and goes by its model."""

    def __init__(self, files: FeedbackFiles, market: Market, where: Place) -> None:
        self._files, self._market, self._where = files, market, where
        if files.awards and files.awards.exists() and not _is_award(files.awards):
            raise where.inside("awards").error(
                f"{files.awards} is not an award that gridbid wrote; choose another name"
            )
        self._read_for: tuple[Moment, Reading | None] | None = None
        self._fault: str | None = None  # The kind that it last warned of.
        self._written = 0  # When the file was, in nanoseconds.
        self._faulty_in = -1  # The last period with any fault.
        self._seen = (0, 0)  # When a file with no period was written, and the period it stood for.

    def state(self) -> bytes:
        return json.dumps(self._seen).encode()

    def restore(self, state: bytes | None) -> None:
        written, period = json.loads(state or "[0, 0]")
        self._seen = written, period

    def measure(self, now: Moment) -> Reading | None:
        if (reading := self._read(now)) is None or reading.period > now.period:
            return None
        return reading._replace(values={k: v for k, v in reading.values.items() if k != "metered"})

    def refuse(self, period: int, error: ReadingError) -> None:
        self._warn(period, f"cannot be used: {error}", str(error).split()[0])

    def meter(self, period: int, now: Moment) -> float | None:
        if (reading := self._read(now)) is None:
            return None
        metered = reading.values.get("metered")
        if not isinstance(metered, dict):
            metered = {str(reading.period - 1): metered}
        try:
            if wrong := [key for key in metered if not key.removeprefix("-").isdecimal()]:
                raise ReadingError(f"metered has the key {wrong[0]!r:.40}; give periods' numbers")
            return _energy(metered.get(str(period)))
        except ReadingError as error:
            self.refuse(now.period, error)
            return None

    def awarded(self, award: Award) -> None:
        if (path := self._files.awards) is None:
            return
        began = {"time": self._market.time(award.period)} if self._market.start else {}
        draft = path.with_name(f".{path.name}.draft")
        try:
            draft.write_text(json.dumps(asdict(award) | {"energy": award.energy} | began))
            draft.replace(path)
        except OSError as error:
            log.warning("%s: cannot write its award to %s: %s", self._where, path, error.strerror)

    def _warn(self, period: int, cause: str, kind: str) -> None:
        """Only when the trouble begins, so that a long outage does not flood the log."""
        if kind != self._fault:
            what = "It goes by its own model until that changes"
            log.warning(
                "%s: in period %d, %s %s. %s",
                self._where,
                period,
                self._files.readings,
                cause,
                what,
            )
        self._fault, self._faulty_in = kind, period

    def _read(self, now: Moment) -> Reading | None:
        if self._read_for is None or self._read_for[0] != now:
            if self._read_for and self._faulty_in != self._read_for[0].period:
                self._fault = None
            self._read_for = now, self._awaited(now)
        return self._read_for[1]

    def _awaited(self, now: Moment) -> Reading | None:
        began, period = time.monotonic(), now.period
        while True:
            reading, patience = None, self._files.wait_seconds
            try:
                reading = self._parsed(now.under_way)
                if now.under_way <= reading.period <= period:
                    return reading
                kind = "stale" if reading.period < period else "early"
                cause = f"is {kind}: it is for period {reading.period}"
                if kind == "early" and period:  # In period 0, an earlier run may have left it.
                    patience = 0.0
            except ReadingError as error:
                kind, cause = "refused", f"cannot be used: {error}"
            except OSError as error:
                kind, cause = "missing", f"cannot be read: {error.strerror}"
            except (ValueError, RecursionError) as error:
                kind, cause = "broken", f"is half-written, or is not JSON ({error!s:.80})"
                if abs(time.time() - self._written / 1e9) < WRITING_SECONDS:
                    patience = max(patience, WRITING_SECONDS)
            if time.monotonic() - began >= patience:
                self._warn(period, cause, kind)
                return reading
            time.sleep(POLL_SECONDS)

    def _parsed(self, now: int) -> Reading:
        path = self._files.readings
        facts = path.stat()
        self._written = facts.st_mtime_ns
        if not path.is_file() or facts.st_size > MAX_BYTES:
            raise ReadingError(f"it must be a plain file of at most {MAX_BYTES >> 20} MiB")
        values = json.loads(path.read_bytes(), object_pairs_hook=_once_each)
        if not isinstance(values, dict):
            raise ReadingError('it must hold one object, such as {"period": 0, "energy": 4.2}')
        if (period := values.pop("period", None)) is None:
            if facts.st_mtime_ns != self._seen[0]:
                self._seen = facts.st_mtime_ns, now
            return Reading(self._seen[1], values)
        if type(period) not in (int, float) or not (0 <= period < 2**31 and period == int(period)):
            raise ReadingError(f"period is {period!r:.40}; give a whole number, from 0")
        return Reading(int(period), values)


def _is_award(path: Path) -> bool:
    try:
        small = path.is_file() and path.stat().st_size < MAX_BYTES
        return small and json.loads(path.read_bytes()).keys() >= Award.__annotations__.keys()
    except (OSError, ValueError, AttributeError):
        return False


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ReadingError("it gives one name twice; keep one")
    return found
