"""Messages to bytes and back: one msgpack map, with the protocol's version under `v`."""

from typing import get_args

import msgpack
from pydantic import ValidationError

from protocol.messages import Call, Message

VERSION = 1
TOPIC_BYTES = 4  # The frame before a published message.
LARGEST_MESSAGE = 256 * 2**20
_MOST_ITEMS = 200_000
_TYPES: dict[str, type[Message]] = {
    kind.model_fields["type"].default: kind for kind in get_args(Message)
}


class MalformedError(ValueError):
    """The bytes are not a valid message."""


class VersionError(MalformedError):
    """The sender speaks another version of the protocol."""

    def __init__(self, theirs: int) -> None:
        super().__init__(f"it speaks protocol version {theirs}, not version {VERSION}")
        self.theirs = theirs


def encode(message: Message | Call) -> bytes:
    packed: bytes = msgpack.packb({"v": VERSION, **message.model_dump(exclude_none=True)})
    return packed


def decode(data: bytes | memoryview) -> Message:
    """Raises MalformedError, and nothing else, whatever the bytes."""
    try:
        fields = msgpack.unpackb(
            data, max_array_len=_MOST_ITEMS, max_map_len=64, max_str_len=4096, max_ext_len=0
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise MalformedError(f"it is not msgpack within the limits ({error!s:.80})") from None
    if not isinstance(fields, dict) or type(version := fields.pop("v", None)) is not int:
        raise MalformedError("it is not a map with a version under 'v'")
    if version != VERSION:
        raise VersionError(version)
    name = fields.get("type")
    if not isinstance(name, str) or name not in _TYPES:
        raise MalformedError("its type is unknown")
    try:
        return _TYPES[name].model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise MalformedError(f"{name} has a bad {first['loc']!r:.80}: {first['msg']}") from None


def warm_up() -> None:
    """Build every validator now, so that forked processes share them."""
    for kind in _TYPES.values():
        kind.model_rebuild()
