"""A user's program, written against commit 687f865. It prints what it finds as JSON."""

import json

import cvxpy as cp

import gridbid


class Pump(gridbid.Agent):
    wanted: gridbid.Series

    def model(self, m: gridbid.Model):
        draw = m.variable(low=0, high=10)
        m.inject(-draw)
        m.utility(-20 * cp.square(draw - self.wanted))


market = gridbid.Scenario(
    3, reserves=[{"name": "spin", "requirement": 5}], emissions={"price": 10}, power_unit="MW"
)
market.add("town", "load", demand=[40, 90, 60]).add("pump", Pump, wanted=[4, 6, 8])
market.add("gas", "generator", max_power=120, cost_linear=50, cost_quadratic=0.2, emissions=0.4)
market.add("store", "battery", max_power=20, capacity=40, initial_energy=0, charge_efficiency=0.9)
market.agent("gas")["reserves"] = {"spin": {"max": 20, "cost": 2}}

result = gridbid.run(market, out="out", overwrite=True, processes=2, tolerance=1e-7)
found = {
    "status": result.status,
    "summary": sorted(result.summary),
    "welfare": [result.welfare, gridbid.Result("out").summary["welfare"]],
    "prices": result.prices.price.tolist(),
    "reserve prices": result.table("reserve_prices").price.tolist(),
    "surplus": result.settlement.surplus.tolist(),
    "columns": [*result.dispatch, *result.states, *result.settlement],
}

market.agents.remove(market.agent("pump"))
market.save("market.toml", overwrite=True)
market = gridbid.load("market.toml")
found["sweep"] = gridbid.sweep(market, {"store.max_power": [1, 20]}, processes=1).welfare.tolist()
found["compare"] = gridbid.compare(market, ["plan", "greedy"], processes=1).welfare.tolist()

try:
    market.agent("coal")
except gridbid.InputError as error:
    found["bad input"] = isinstance(error, gridbid.GridbidError)
try:
    market.agent("gas")["max_power"] = 30
    gridbid.run(market, processes=1)
except gridbid.NotClearedError as error:
    found["not cleared"] = error.result.status
print(json.dumps(found))
