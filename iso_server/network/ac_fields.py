"""The types of the network's fields that only an AC power flow uses."""

from typing import Annotated

from pydantic import AfterValidator, Field

LINE_FIELDS = ("charging", "conductance")
NETWORK_FIELDS = ("slack_voltage", "voltage", "bus_voltages", "shunts", "ratings", "dc_only")


def _per_unit(voltage: float) -> float:
    if not 0.6 <= voltage <= 1.5:
        raise ValueError(f"is {voltage:g}; give it per unit, from 0.6 to 1.5")
    return voltage


def _ordered(band: list[float]) -> list[float]:
    if not 0 <= band[0] <= band[1] or band[0] > 1.5:
        raise ValueError(f"is {band}; give the lowest and then the highest, per unit: [0.95, 1.05]")
    return band


_Finite = Annotated[float, Field(ge=-1e12, le=1e12)]
HeldVoltage = Annotated[float, AfterValidator(_per_unit)]
VoltageBand = Annotated[list[_Finite], Field(min_length=2, max_length=2), AfterValidator(_ordered)]
Shunt = Annotated[list[_Finite], Field(min_length=2, max_length=2)]
