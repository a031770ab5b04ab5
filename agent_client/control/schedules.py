"""The schedules that one controller asks for in one auction, and what it makes of other prices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agent_client.control.user_code import UserCode
from agent_client.custom.authoring import ModelError
from protocol.arrays import Floats
from protocol.market import LARGEST_NUMBER

SAME = 1e-9  # Of a schedule's largest power.


class Assessment(NamedTuple):
    wanted: Floats
    settled: bool
    regret: float


def asking(code: UserCode) -> Callable[[Floats], Floats]:
    def ask(prices: Floats) -> Floats:
        answer = code.call(lambda controller: controller.schedule(prices.copy()))
        try:
            return _as_schedule(answer, len(prices))
        except ModelError as error:
            raise code.refusal("schedule", str(error)) from None

    return ask


def _as_schedule(answer: Any, steps: int) -> Floats:
    remedy = f"return a list of {steps} numbers, one power for each price"
    try:
        power = np.array(answer if hasattr(answer, "__len__") else list(answer))
    except (TypeError, ValueError):
        raise ModelError(f"returned {answer!r:.60}; {remedy}") from None
    if power.dtype.kind not in "iuf" or power.shape != (steps,):
        what = f"{len(power)} values" if power.ndim == 1 and len(power) != steps else None
        raise ModelError(f"returned {what or f'{answer!r:.60}'}; {remedy}")
    if len(wrong := np.flatnonzero(~(np.abs(power) <= LARGEST_NUMBER))):
        raise ModelError(f"returned {power[wrong[0]]} for step {wrong[0]}; give a finite power")
    return np.asarray(power + 0.0, float)


class Schedules:
    """`held` has a schedule for each revision. It is asked only once about the same prices."""

    def __init__(self, ask: Callable[[Floats], Floats], weight: Floats, opening: Floats) -> None:
        self._ask, self._weight, self._opening = ask, weight, opening
        self._answers: dict[bytes, Floats] = {}
        self.begin()

    def begin(self) -> None:
        """Forget the reviews, so that an auction that is held again goes as it did before."""
        self._asked_at: dict[bytes, list[Floats]] = {}  # By schedule.
        self.held = [self._answer(self._opening)]

    def _answer(self, prices: Floats) -> Floats:
        if (key := prices.tobytes()) not in self._answers:
            self._answers[key] = self._ask(prices)
        self._asked_at.setdefault(self._answers[key].tobytes(), []).append(prices)
        return self._answers[key]

    def at(self, revision: int) -> Floats:
        """An agent that missed some reviews holds the last schedule that it chose."""
        return self.held[min(revision, len(self.held) - 1)]

    def assess(self, revision: int, prices: Floats, tick: float) -> Assessment:
        """If it chose `u` at the prices `a`, and wants `w` at `p`, it regrets `(p-a)(w-u)` at most.

        That holds for any controller that maximises a utility, which need not be known.
        """
        held, wanted = self.at(revision), self._answer(prices)
        moved, change = prices - np.array(self._asked_at[held.tobytes()]), wanted - held
        near = np.abs(moved).max(axis=1).min() <= 1.001 * tick
        settled = near or np.abs(change).max() <= SAME * np.abs(held).max()
        return Assessment(
            wanted, bool(settled), float(np.abs(moved @ (self._weight * change)).min())
        )

    def revise(self, revision: int, number: int, trial: Floats | None) -> None:
        """Revision `number` has its answer to the `trial` prices, or else that of `revision`."""
        schedule = self.at(revision) if trial is None else self._answer(trial)
        self.held += [self.held[-1]] * (number - len(self.held))
        self.held[number:] = [schedule]
