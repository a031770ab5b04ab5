"""Controllers and hooks for scenarios to name. It is loaded as a user's file would be."""

import json
from pathlib import Path

import numpy as np

import gridbid


class Threshold(gridbid.Controller):
    """It draws `power` whenever the price is below `limit`, and notes all that it is told."""

    limit: gridbid.Series
    power: float = 1.0
    diary: str = ""

    def _note(self, *entry):
        if self.diary:
            with Path(self.diary).open("a") as file:
                print(json.dumps(entry), file=file)

    def schedule(self, prices):
        wanted = [-self.power if each else 0 for each in prices < self.limit]
        self._note("asked", self.period, wanted)
        return wanted

    def awarded(self, award):
        self._note("awarded", award.period, award.power, award.price)


class Linear(gridbid.Controller):
    """The best response of a load whose hourly utility is `60 d - d^2 / 6`."""

    def schedule(self, prices):
        return -np.clip(3 * (60 - prices), 0, None)


class Appliance(gridbid.Controller):
    """It runs once, in the cheapest `hours` in a row."""

    hours: int = 3

    def schedule(self, prices):
        start = np.argmin(np.convolve(prices, np.ones(self.hours), "valid"))
        return [-1 if start <= step < start + self.hours else 0 for step in range(len(prices))]


class Drifting(gridbid.Feedback):
    """Its agent takes a little more than its award, and expects ever more demand."""

    def __init__(self):
        self.energy = {}

    def awarded(self, award):
        self.energy[award.period] = award.energy - 0.25

    def meter(self, period):
        return self.energy[period]

    def measure(self, period):
        return {"demand": [2 + period, 3 + period]}


class House(gridbid.Feedback):
    """Leakier than its model, with a weaker heater, and with a pump that no one declared."""

    diary: str
    senses: bool = True

    def __init__(self):
        self.temperature, self.wall, self.register = 21.0, 20.0, [0.0]

    def awarded(self, award):
        heat, minutes = -award.power, round(60 * award.hours)
        for _ in range(minutes):
            soaking = 0.05 * (self.temperature - self.wall)
            leaking = 0.055 * (self.temperature - 5)
            self.temperature += (0.45 * heat - leaking - soaking) / 60
            self.wall += 0.2 * soaking / 60
        self.register.append(self.register[-1] + (1.03 * heat + 0.05) * award.hours)
        with Path(self.diary).open("a") as file:
            print(award.period, self.temperature, self.register[-1], file=file)

    def meter(self, period):
        return self.register[period] - self.register[period + 1]

    def measure(self, period):
        return {"temperature": self.temperature} if self.senses else None
