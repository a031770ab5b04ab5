"""Runs a user's controller or hook within its time limit, and saves and restores its state."""

import copy
import inspect
import logging
import pickle
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from agent_client.control.authoring import Controller, Feedback
from agent_client.custom.participant import AgentClass
from agent_client.strategies.watchdog import Watchdog
from protocol.errors import InputError, Place

T = TypeVar("T")
_GIVEN = "given fields"  # Saved beside the attributes, none of which can have this name.


class UserCode:
    """All of the user's code runs on one thread, so it may hold a connection that is tied to it."""

    def __init__(self, source: AgentClass, fields: Mapping[str, Any], where: Place) -> None:
        self._source, self._fields, self._where = source, fields, where
        seconds = fields.get("timeout_seconds", Feedback.timeout_seconds)
        self._watchdog = Watchdog(where, source.filename, seconds, "timeout_seconds")
        self._unsaved: set[str] = set()
        self._object: Any = None

    def call(self, job: Callable[[Any], T]) -> T:
        """`job` is given the user's object."""
        return self._watchdog.call(lambda: job(self._object))

    def defines(self, method: str) -> bool:
        return getattr(type(self._object), method) is not getattr(Controller, method)

    def refusal(self, method: str, cause: str) -> InputError:
        return self._where.error(f"{self._source.filename}: {self._source.name}.{method} {cause}")

    def restore(self, state: bytes | None) -> None:
        """Make the object anew with its saved attributes. A field given a new value keeps that."""

        def made(_: object) -> Any:
            found, fields = self._source.load(), copy.deepcopy(dict(self._fields))
            own = found if isinstance(found, Feedback) else found.__new__(found)
            vars(own).update(fields)  # So that `__init__` can use them.
            if own is not found:
                taken = inspect.signature(found.__init__).parameters
                found.__init__(own, **{k: v for k, v in fields.items() if k in taken})
            saved = pickle.loads(state) if state else {}
            then, now = saved.pop(_GIVEN, {}), self._given()
            vars(own).update({k: v for k, v in saved.items() if then.get(k) == now.get(k)})
            return own

        self._object = self.call(made)

    def _given(self) -> dict[str, str]:
        return {name: repr(value) for name, value in self._fields.items()}

    def state(self) -> bytes:
        """An attribute that cannot be saved, such as a socket, is left for `__init__` to make."""
        given = {_GIVEN: self._given()}
        state, refused = self.call(lambda own: _pickled(vars(own) | given, self._unsaved))
        for name in refused:
            self._unsaved.add(name)
            logging.getLogger("gridbid").warning(
                "%s: its attribute %r cannot be saved, so on --resume it is as __init__ leaves it",
                self._where,
                name,
            )
        return state


def _pickled(attributes: Mapping[str, Any], unsaved: set[str]) -> tuple[bytes, list[str]]:
    """With the names of any more that had to be left out."""
    kept = {name: value for name, value in attributes.items() if name not in unsaved}
    if state := _dumped(kept):
        return state, []
    refused = [name for name, value in kept.items() if not _dumped(value)]
    return _dumped({name: kept[name] for name in kept if name not in refused}), refused


def _dumped(value: object) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:  # Objects refuse in many ways.
        return b""
