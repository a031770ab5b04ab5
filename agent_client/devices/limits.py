"""Fields that state a limit, and so may be `inf`."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import WrapValidator

from agent_client.devices.base import Magnitude, Number
from agent_client.model.series import Magnitudes, Series, SeriesValues
from protocol.market import LARGEST_NUMBER, NO_LIMIT


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list) and (math.inf in value or -math.inf in value):
        return [_finite(item) for item in value]
    infinite = isinstance(value, float) and math.isinf(value)
    return math.copysign(LARGEST_NUMBER, value) if infinite else value


def with_infinity(value: Any, validate: Callable[[Any], Any]) -> Any:
    finite = _finite(value)
    if finite is value or finite == value:
        return validate(value)
    checked = validate(finite)
    if not isinstance(checked, SeriesValues):
        return math.copysign(NO_LIMIT, checked)
    return checked.changed(
        lambda table: np.where(np.abs(table) == LARGEST_NUMBER, np.sign(table) * NO_LIMIT, table)
    )


Limit = Annotated[Magnitude, WrapValidator(with_infinity)]
SignedLimit = Annotated[Number, WrapValidator(with_infinity)]
Limits = Annotated[Magnitudes, WrapValidator(with_infinity)]
SignedLimits = Annotated[Series, WrapValidator(with_infinity)]
