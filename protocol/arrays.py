"""Arrays as they cross the wire: little-endian bytes, checked to be finite."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Codes = NDArray[np.uint8]


_FLOAT, _INT = np.dtype("<f8"), np.dtype("<i4")


def _unpack(value: object, dtype: np.dtype[Any]) -> NDArray[Any]:
    if isinstance(value, bytes):
        return np.frombuffer(value, dtype)
    if not isinstance(value, np.ndarray):
        raise ValueError("an array must be sent as bytes")
    return np.frombuffer(value.astype(dtype, copy=False).tobytes(), dtype)


def _floats(value: object) -> Floats:
    array = _unpack(value, _FLOAT)
    if np.count_nonzero(np.isfinite(array)) != len(array):
        raise ValueError("an array holds NaN or infinity")
    return array


def _ints(value: object) -> Ints:
    return _unpack(value, _INT).astype(np.int64)


def _codes(value: object) -> Codes:
    return _unpack(value, np.dtype(np.uint8))


WireCodes = Annotated[Codes, PlainValidator(_codes), PlainSerializer(lambda a: a.tobytes())]
WireFloats = Annotated[Floats, PlainValidator(_floats), PlainSerializer(lambda a: a.tobytes())]
WireInts = Annotated[
    Ints, PlainValidator(_ints), PlainSerializer(lambda a: a.astype("<i4").tobytes())
]
