"""CURVE keys, as 40 characters of Z85 text."""

from typing import Annotated, Self

import zmq
from pydantic import AfterValidator, Field
from zmq.utils import z85

from protocol.market import Strict


def _z85(text: str) -> str:
    try:
        valid = len(text) == 40 and z85.encode(z85.decode(text)).decode() == text
    except Exception:  # The decoder has no error type of its own.
        valid = False
    if not valid:
        raise ValueError("is not a key; a key is 40 characters, as `gridbid keygen` prints it")
    return text


Key = Annotated[str, AfterValidator(_z85)]


class KeyPair(Strict):
    public: Key
    secret: Key = Field(repr=False)

    @classmethod
    def new(cls) -> Self:
        public, secret = zmq.curve_keypair()
        return cls.model_construct(public=public.decode(), secret=secret.decode())

    def matches(self) -> bool:
        return zmq.curve_public(self.secret.encode()).decode() == self.public
