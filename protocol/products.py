"""What an auction may trade beside energy. All of it is public."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field

from protocol.arrays import Floats
from protocol.market import Name, Strict

MAX_RESERVES = 64
Direction = Literal["up", "down"]


class Product(Strict):
    """A reserve has a price and a bid in every slot. Allowances have one for the whole auction."""

    name: Name
    kind: Literal[Direction, "allowance"]
    hours: float | None = Field(default=None, ge=0)  # How long storage must keep a reserve up.
    spinning: bool | None = None  # If false, a unit that is off and free to start may hold it too.

    @property
    def is_spinning(self) -> bool:
        return self.spinning is not False

    @property
    def is_reserve(self) -> bool:
        return self.kind != "allowance"

    def width(self, slots: int) -> int:
        return slots if self.is_reserve else 1


ALLOWANCES = Product(name="emissions", kind="allowance")


@dataclass(frozen=True)
class ProductRows:
    """The rows of each product in an array of prices or bids. One that is not traded has none."""

    energy: slice
    reserves: slice
    allowance: slice

    @classmethod
    def of(cls, products: Sequence[Product] | None, energy: int = 0, each: int = 1) -> Self:
        """The array has so many rows for `energy`, and then so many for `each` product."""
        split = energy + each * sum(product.is_reserve for product in products or ())
        end = energy + each * len(products or ())
        return cls(slice(0, energy), slice(energy, split), slice(split, end))

    @property
    def count(self) -> int:
        return int(self.allowance.stop)

    @property
    def products(self) -> slice:
        return slice(self.reserves.start, self.count)

    @property
    def energy_and_reserves(self) -> slice:
        return slice(0, self.reserves.stop)

    @property
    def has_allowance(self) -> bool:
        return bool(self.allowance.stop > self.allowance.start)

    def allowance_price(self, prices: Floats) -> float | None:
        return float(prices[self.allowance.start, 0]) if self.has_allowance else None
