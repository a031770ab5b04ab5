"""Arrays as they cross the wire: little-endian bytes, checked to be finite."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def _unpack(value: object, dtype: str) -> NDArray[Any]:
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value, dtype).reshape(-1)
    if not isinstance(value, bytes):
        raise ValueError("an array must be sent as bytes")
    return np.frombuffer(value, dtype)


def _floats(value: object) -> Floats:
    array = _unpack(value, "<f8")
    if not np.isfinite(array).all():
        raise ValueError("an array holds NaN or infinity")
    return array


def _ints(value: object) -> Ints:
    return _unpack(value, "<i4").astype(np.int64)


WireFloats = Annotated[Floats, PlainValidator(_floats), PlainSerializer(lambda a: a.tobytes())]
WireInts = Annotated[
    Ints, PlainValidator(_ints), PlainSerializer(lambda a: a.astype("<i4").tobytes())
]
