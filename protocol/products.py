"""What an auction may trade beside energy. All of it is public."""

from typing import Literal

from pydantic import Field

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
