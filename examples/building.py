"""A heated building with two states: its air, and its walls, which store heat."""

import cvxpy as cp

import gridbid


class Building(gridbid.Agent):
    outdoor: gridbid.Series  # degrees
    max_power: float = 12.0
    comfort: float = 21.0  # degrees
    discomfort_cost: float = 0.3  # per hour and squared degree

    def model(self, m):
        draw = m.variable(low=0, high=self.max_power)
        air, air_before = m.state("air", initial=20)
        wall, wall_before = m.state("wall", initial=19)
        heating = 0.4 * draw + 0.5 * (wall - air) + 0.1 * (self.outdoor - air)
        soaking = 0.1 * (air - wall) + 0.01 * (self.outdoor - wall)
        m.require(air == air_before + m.hours * heating)
        m.require(wall == wall_before + m.hours * soaking)
        m.inject(-draw)
        m.utility(-self.discomfort_cost * cp.square(air - self.comfort))
