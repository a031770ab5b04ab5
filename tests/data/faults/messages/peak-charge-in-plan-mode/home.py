import cvxpy as cp

import gridbid


class Home(gridbid.Agent):
    def model(self, m):
        u = m.variable(0, 4)
        m.require(cp.sum(u) >= 6)
        m.inject(-u)
        m.utility(-0.4 * cp.max(u))
