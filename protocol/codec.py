"""Messages to bytes and back: one msgpack map, with the protocol's version under `v`."""

from typing import Any, get_args

import msgpack
from pydantic import ValidationError

from protocol.messages import Call, FromIso, Message
from protocol.versions import WIRE

TOPIC_BYTES = 4  # The frame before a published message.
LARGEST_MESSAGE = 256 * 2**20
_MAX_ITEMS = 200_000
_TYPES: dict[str, type[Message]] = {
    kind.model_fields["type"].default: kind for kind in get_args(Message)
}


class MalformedError(ValueError):
    """The bytes are not a valid message."""


class UnknownTypeError(MalformedError):
    """A later release may know this message."""


class VersionError(MalformedError):
    """The sender speaks another version of the protocol."""

    def __init__(self, theirs: int) -> None:
        super().__init__(f"it speaks protocol version {theirs}, not version {WIRE.current}")
        self.theirs = theirs


def encode(message: Message | Call) -> bytes:
    packed: bytes = msgpack.packb({"v": WIRE.current, **message.model_dump(exclude_none=True)})
    return packed


def unpack(data: bytes | memoryview) -> Any:
    """The first half of `decode`."""
    try:
        return msgpack.unpackb(
            data, max_array_len=_MAX_ITEMS, max_map_len=64, max_str_len=4096, max_ext_len=0
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise MalformedError(f"it is not msgpack within the limits ({error!s:.80})") from None


def decode(data: bytes | memoryview) -> Message:
    """Raises MalformedError, and nothing else, whatever the bytes."""
    fields = unpack(data)
    if not isinstance(fields, dict) or type(version := fields.pop("v", None)) is not int:
        raise MalformedError("it is not a map with a version under 'v'")
    if not WIRE.reads(version):
        raise VersionError(version)
    name = fields.get("type")
    if not isinstance(name, str) or name not in _TYPES:
        raise UnknownTypeError("its type is unknown")
    # A later ISO may add keys at any depth. An agent sends only what the ISO has asked for.
    kind = _TYPES[name]
    try:
        return kind.model_validate(
            WIRE.migrated(fields, version, name),
            extra="ignore" if issubclass(kind, FromIso) else None,
            by_name=False,
        )
    except ValidationError as error:
        first = error.errors()[0]
        raise MalformedError(f"{name} has a bad {first['loc']!r:.80}: {first['msg']}") from None


def warm_up() -> None:
    """Build every validator now, so that forked processes share them."""
    for kind in _TYPES.values():
        kind.model_rebuild()
