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
        """Make the object anew, with any attributes that were saved."""

        def made(_: object) -> Any:
            found, fields = self._source.load(), copy.deepcopy(dict(self._fields))
            own = found if isinstance(found, Feedback) else found.__new__(found)
            vars(own).update(fields)  # So that `__init__` can use them.
            if own is not found:
                taken = inspect.signature(found.__init__).parameters
                found.__init__(own, **{k: v for k, v in fields.items() if k in taken})
            vars(own).update(pickle.loads(state) if state else {})
            return own

        self._object = self.call(made)

    def state(self) -> bytes:
        """An attribute that cannot be saved, such as a socket, is left for `__init__` to make."""
        return self.call(self._pickled)

    def _pickled(self, own: Feedback) -> bytes:
        import cloudpickle

        kept = {k: v for k, v in vars(own).items() if k not in self._unsaved}
        try:
            return bytes(cloudpickle.dumps(kept))
        except Exception:  # Objects refuse in many ways.
            for name in [name for name, value in kept.items() if not _can_be_saved(value)]:
                self._unsaved.add(name)
                del kept[name]
                logging.getLogger("gridbid").warning(
                    "%s: its attribute %r cannot be saved, so a resumed run has it as __init__ "
                    "leaves it",
                    self._where,
                    name,
                )
            return bytes(cloudpickle.dumps(kept))


def _can_be_saved(value: object) -> bool:
    import cloudpickle

    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True
