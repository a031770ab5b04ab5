"""A small market as an analyst keeps one: a plant list, fuels and profiles. Its answer is by hand.

With a carbon price of 10, a unit of energy costs:

    coal     2 + (8 + 10 * 0.32) / 0.4 = 30
    gas 1    1 + (p + 10 * 0.2) / 0.5  = 45, or 65 in February, when p is 30 and not 20
    gas 2    1 + (p + 10 * 0.2) / 0.4  = 56, or 81 in February
"""

from pathlib import Path

PLANTS = """\
name,technology,owner,fuel,max_power,efficiency,cost_linear
coal,hard coal,North,coal,50,0.4,2
gas 1,gas,North,,40,0.5,
gas 2,gas,South,,40,0.4,
"""
SCENARIO = """\
[market]
periods = 4
start = 2024-01-31T22:00:00
timezone = "Europe/Berlin"
power_unit = "MW"
observed_price = [34.5, 40, 70, 77]

[emissions]
price = 10

[fuels]
coal = { price = 8, emissions = 0.32 }
gas = { price = { file = "months.csv", column = "gas" }, emissions = 0.2 }

[profiles]
wind = [1, 0.5, 0.25, 0]
town = [60, 90, 80, 100]

[[agents]]
kind = "generator"
table = "plants.csv"
fuel = "gas"
cost_linear = 1

[[agents]]
name = "wind"
kind = "renewable"
technology = "wind"
owner = "South"
max_power = 40
availability = "wind"

[[agents]]
name = "town"
kind = "load"
demand = "town"
"""
PRICES, DEMAND, OBSERVED = [30, 45, 65, 81], [60, 90, 80, 100], [34.5, 40, 70, 77]
POWER = {
    "coal": [20, 50, 50, 50],
    "gas 1": [0, 20, 20, 40],
    "gas 2": [0, 0, 0, 10],
    "wind": [40, 20, 10, 0],
}
WELFARE = -(170 * 30 + 20 * 45 + 60 * 65 + 10 * 81)


def write(plants=PLANTS, scenario=SCENARIO):
    Path("plants.csv").write_text(plants, encoding="utf-8")
    Path("months.csv").write_text("month,gas\n2024-01,20\n2024-02,30\n")
    Path("market.toml").write_text(scenario, encoding="utf-8")
    return "market.toml"
