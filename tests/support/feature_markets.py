"""A small market, and for each feature a function that puts the feature into it."""

from pathlib import Path
from zlib import crc32

import numpy as np

from support import EXAMPLES

PERIODS = 4
CONTROL = Path(__file__).with_name("controllers.py")
CHAIN = {"states": ["a", "b"], "transition": [[0.7, 0.3], [0.4, 0.6]], "initial": "a"}


def agent(market, name):
    return next(each for each in market["agents"] if each["name"] == name)


def add(market, name, kind, **fields):
    market["agents"].append({"name": name, "kind": kind} | fields)


def series(rng, low, high):
    return rng.uniform(low, high, PERIODS).tolist()


def units(market, rng):
    rules = {"min_up_hours": 2, "startup_cost": 200.0, "initially_on": False}
    agent(market, "coal").setdefault("commitment", rules)
    agent(market, "coal").update(min_power=20, cost_fixed=50)


def convex_hull(market, rng):
    units(market, rng)
    market["market"]["pricing"] = "convex-hull"


def outages(market, rng):
    units(market, rng)
    agent(market, "coal")["max_power"] = {"forecast": [60, 60, 60, 0], "actual": [60, 0, 45, 0]}


def forced_outages(market, rng):
    units(market, rng)
    agent(market, "coal")["commitment"].update(forced_outage_rate=0.4, repair_hours=2)


def reserve(market, name, **fields):
    table = {"name": name, "requirement": 8, "shortage_cost": 150, "duration_minutes": 15}
    market.setdefault("reserves", []).append(table | fields)
    for plant in ("coal", "gas"):
        agent(market, plant).setdefault("reserves", {})[name] = {"max": 10, "cost": 2}


def non_spinning(market, rng):
    units(market, rng)
    reserve(market, "stand", spinning=False)


def buses(market):
    return market.setdefault("network", {"buses": ["a"]})["buses"]


def network(market, rng):
    if "b" in buses(market):
        return
    buses(market).append("b")
    line = {"name": "ab", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit": 35}
    market["network"]["lines"] = [line]
    agent(market, "coal")["bus"] = "b"


def zones(market, design, **settings):
    """The line within the east binds, and so does the border."""
    buses(market).extend(bus for bus in ("east 1", "east 2") if bus not in buses(market))
    ends = [("a", "east 1", 25), ("a", "east 2", 25), ("east 1", "east 2", 4)]
    market["network"]["transformers"] = [
        {"name": f"{a}-{b}", "from_bus": a, "to_bus": b, "reactance": 0.1, "limit": limit}
        for a, b, limit in ends
    ]
    market["network"]["zones"] = {"west": ["a"], "east": ["east 1", "east 2"]}
    market["market"].update(design=design, **settings)
    if not any(each["name"] == "hydro" for each in market["agents"]):
        add(market, "hydro", "generator", bus="east 1", max_power=40, cost_linear=5)
        add(market, "diesel", "generator", bus="east 2", max_power=30, cost_linear=65)


def zonal(market, rng):
    """`market_with` keeps every schedule but those of a few plants, which can mend the rest."""
    zones(market, "zonal")
    border = {"from_zone": "east", "to_zone": "west", "limit": series(rng, 15, 30)}
    market["network"]["borders"] = [border]


def mesh(market, rng):
    """The network, with a second way from the coal plant by way of bus c."""
    network(market, rng)
    if "c" not in buses(market):
        buses(market).append("c")
        detour = {"reactance": 0.1, "limit": 30}
        market["network"]["lines"] += [
            {"name": a + b, "from_bus": a, "to_bus": b} | detour for a, b in ("ac", "cb")
        ]
    return market["network"]["lines"]


def losses(market, rng):
    for line in mesh(market, rng):
        line["resistance"] = 0.04
    market["network"]["losses"] = True


def ac(market, rng):
    """The low voltage at the end of a spur binds, and so does the rating of the coal's line."""
    network(market, rng)
    buses(market).append("end")
    spur = {"name": "spur", "from_bus": "a", "to_bus": "end", "resistance": 0.3, "reactance": 0.2}
    market["network"]["lines"].append(spur | {"charging": 0.01})
    market["network"]["lines"][0].setdefault("resistance", 0.02)
    market["network"].update(power_flow="ac", voltage=[0.95, 1.05])
    steady = market["market"]["mode"] == "free-storage"
    drawn = {"reactive": 1 if steady else series(rng, 0, 2), "power_factor": 0.95}
    add(market, "village", "load", bus="end", demand=20, value=400, **drawn)
    add(market, "set", "generator", bus="end", max_power=15, cost_linear=110)
    agent(market, "coal")["power_factor"] = 0.98


def ignored_limits(market, rng):
    network(market, rng)
    market["network"]["enforce_limits"] = False


def contingencies(market, rng):
    """With an interface, and ratings that vary."""
    direct, detour, _ = mesh(market, rng)
    direct["limit"] = series(rng, 25, 40)
    detour.update(emergency_limit=33, in_service=[1, 1, 0, 1])
    cut = {"name": "cut", "branches": {"ab": 1, "cb": 1}, "limit": series(rng, 30, 50)}
    market["network"].update(contingencies="all", interfaces=[cut])


def converter(market, rng, name="heat", **fields):
    buses(market).append(name)
    add(market, f"{name} pump", "converter", outputs={name: 3}, max_power=8, **fields)
    add(market, f"{name} boiler", "generator", bus=name, max_power=50, cost_linear=45)
    add(market, name, "load", bus=name, demand=series(rng, 5, 20))


def emissions(market, **table):
    market.setdefault("emissions", {}).update(table)
    agent(market, "coal")["emissions"] = 1.0


def public_chain(market, rng):
    market["uncertainty"] = CHAIN
    add(market, "wind", "renewable", available={"by_state": {"a": 15, "b": 2}})


def private_chain(market, rng):
    demand = {"by_private_state": {"a": 3, "b": 9}}
    add(market, "works", "load", demand=demand, uncertainty=CHAIN)


def forecasts(market, rng):
    sun = {"forecast": series(rng, 0, 12), "actual": series(rng, 0, 12)}
    add(market, "sun", "renewable", available=sun)


def fleet(market, rng):
    store = {"kind": "battery", "count": 3, "max_power": {"uniform": [1, 2]}, "capacity": 4}
    add(market, "homes", "fleet", devices=[store | {"initial_energy": 1}])


def heat_pumps(market, rng):
    steady = market["market"]["mode"] == "free-storage"
    outdoor = 2 if steady else {"forecast": series(rng, -5, 8), "actual": series(rng, -5, 8)}
    room = {"heating": 0.3, "cop_curve": [[-7, 2], [7, 4]], "outdoor_temperature": outdoor}
    room |= {"max_power": 5, "retention": 0.95, "initial_temperature": 20, "min_temperature": 19}
    room["setpoint"] = 21 if steady else series(rng, 19, 22)
    add(market, "flats", "thermal_load", final_temperature=20, discomfort_cost=3, **room)
    add(market, "school", "thermal_load", violation_cost=30, **room)


def on_off(market, rng):
    """A heat pump, and a job behind a site's meter."""
    room = {"heating": 0.3, "outdoor_temperature": 2, "retention": 0.95, "max_power": 5}
    room |= {"initial_temperature": 20, "setpoint": 21, "min_temperature": 17, "on_off": True}
    add(market, "hall", "thermal_load", discomfort_cost=60, **room)
    job = {"kind": "deferrable_load", "max_power": 2, "start": 0, "end": 4, "energy": 4}
    add(market, "laundry", "site", devices=[job | {"interruptible": False}], import_charge=3)


def sites(market, rng, name="street", **tariff):
    """With a limit that binds. On the network, they are at two buses."""
    sun = {"forecast": series(rng, 0, 6), "actual": series(rng, 0, 6)}
    devices = [
        {"kind": "load", "demand": {"uniform": [1, 2]}},
        {"kind": "renewable", "available": sun},
        {"kind": "battery", "max_power": 2, "capacity": 3, "initial_energy": 1, "wear_cost": 1},
    ]
    fields = {"count": 4, "max_import": 9, "max_export": 1, "peak_charge": 9, "import_charge": 6}
    if "b" in market.get("network", {}).get("buses", ()):
        fields["bus"] = ["a", "b"]
    add(market, name, "site", devices=devices, **fields, **tariff)


def retail(market, rng):
    price = {"forecast": series(rng, 40, 90), "actual": series(rng, 40, 90)}
    sites(market, rng, "estate", retail_price=price, retail_export_price=10)


def pools(market, rng):
    for k in range(8):
        add(market, f"engine {k}", "generator", max_power=3, cost_linear=30 + 7 * (k // 2))


def fuels(market, rng):
    steady = market["market"]["mode"] == "free-storage"
    price = 6 if steady else {"forecast": series(rng, 3, 9), "actual": series(rng, 3, 9)}
    market["fuels"] = {"lignite": {"price": price, "emissions": 0.1}}
    agent(market, "coal").update(fuel="lignite", efficiency=0.4, cost_linear=4)


def profiles(market, rng):
    steady = market["market"]["mode"] == "free-storage"
    market["profiles"] = {"breeze": 0.6 if steady else series(rng, 0.5, 1)}
    agent(market, "gas").update(max_power=300, availability="breeze")
    cost = 2 if steady else series(rng, -5, 30)
    add(market, "turbine", "renewable", max_power=9, availability="breeze", cost_linear=cost)


def plant_list(market, rng):
    rows = ["name,max_power,cost_linear,technology,owner", "oil 1,5,,oil,East", "oil 2,4,30,oil,"]
    Path("plants.csv").write_text("\n".join(rows))
    market["agents"].append({"name": "oil", "kind": "generator", "table": "plants.csv"})
    agent(market, "oil")["cost_linear"] = 45
    agent(market, "coal").update(technology="lignite")
    agent(market, "coal").setdefault("owner", "East")


def offers(market, rng):
    steady = market["market"]["mode"] == "free-storage"
    agent(market, "coal")["offer"] = {"cost_factor": 1.2, "withhold": 0.1, "markup": 3}
    agent(market, "gas")["offer"] = {"markup": -4 if steady else series(rng, -10, 10)}


def strategies(market, rng):
    """A learner owns the coal. A user's class owns the gas, and any agents of other features."""
    learner = {"strategy": "q-learning", "parameters": {"max_markup": 20}}
    restless = {"strategy": f"{Path(__file__).with_name('strategies.py')}:Restless"}
    market.setdefault("owners", []).extend(
        [{"name": "North"} | learner, {"name": "South"} | restless]
    )
    agent(market, "gas")["owner"] = "South"
    agent(market, "coal")["owner"] = "North"
    for each in market["agents"][3:]:
        each.setdefault("owner", "South")


def support(market, rng):
    market["market"]["support_paid_by"] = "loads"
    agent(market, "coal")["support"] = {"strike": 40}
    add(market, "farm", "renewable", available=6, cost_linear=70, support={"premium": 40})
    lapsing = {"premium": 30, "lapse_at_negative_prices": True}
    add(market, "roof", "renewable", available=3, cost_linear=5, support=lapsing)


def owners(market, rng):
    """One owner has the coal, a plant of its own, and any agents of other features."""
    steady = market["market"]["mode"] == "free-storage"
    impact = 0.4 if steady else {"forecast": series(rng, 0, 0.8), "actual": series(rng, 0, 0.8)}
    contracted = {"by_state": {"a": 5, "b": 20}} if "uncertainty" in market else 10
    owner = {"name": "West", "price_impact": impact, "contracted": contracted}
    market.setdefault("owners", []).append(owner)
    add(market, "engine", "generator", max_power=15, cost_linear=35)
    for each in [agent(market, "coal"), *market["agents"][3:]]:
        if each["kind"] != "converter":
            each["owner"] = "West"


def price_limits(market, rng):
    """The cap binds in period 1, and the floor in period 2."""
    market["market"].update(price_cap=300, price_floor=-40)
    add(market, "smelter", "load", demand=[0, 300, 0, 0])
    add(market, "flood", "renewable", available=[0, 0, 250, 0], must_take=[0, 0, 200, 0])
    add(market, "panels", "renewable", available=4, support={"tariff": 90})


def varying_carbon_price(market, rng):
    emissions(market, price=series(rng, 0, 60))


def aggregators(market, rng, **limits):
    """A district holds the town, and a street that has any agents of other features at its bus."""
    if "aggregators" not in market:
        add(market, "backup", "generator", max_power=400, cost_linear=70, cost_quadratic=0.2)
    others = [each for each in market["agents"][3:] if each["kind"] != "converter"]
    inside = [each for each in others if each.get("bus", "a") == "a" and "table" not in each]
    street = {"name": "street", "members": [each["name"] for each in inside]}
    district = {"name": "district", "members": ["town", "street"]}
    market["aggregators"] = [district | limits, street | ({"max_export": 80} if limits else {})]


def aggregator_limits(market, rng):
    aggregators(
        market, rng, max_import={"forecast": series(rng, 30, 60), "actual": series(rng, 30, 60)}
    )


def setting(**fields):
    return lambda market, _: market["market"].update(fields)


STORE = {"max_power": 10, "capacity": 20, "charge_efficiency": 0.9}
STEPS = [{"quantity": 5, "price": 90}, {"quantity": 5, "price": 35}]
FEATURES = {
    "units": units,
    "convex-hull": convex_hull,
    "outages": outages,
    "forced outages": forced_outages,
    "outage uplift": lambda m, rng: (outages(m, rng), m["market"].update(outage_uplift=True)),
    "reserves": lambda m, _: (reserve(m, "spin"), reserve(m, "down", direction="down")),
    "non-spinning": non_spinning,
    "network": network,
    "zonal": zonal,
    "flow-based": lambda m, _: zones(m, "flow-based", redispatch="market"),
    "losses": losses,
    "contingencies": contingencies,
    "ac": ac,
    "ignored limits": ignored_limits,
    "converter": converter,
    "on/off converter": lambda m, rng: converter(m, rng, "steam", min_power=3, commitment={}),
    "cap": lambda m, _: emissions(m, cap=120),
    "carbon price": lambda m, _: emissions(m, price=15),
    "varying carbon price": varying_carbon_price,
    "offers": offers,
    "support": support,
    "price limits": price_limits,
    "pay-as-bid": setting(pricing="pay-as-bid"),
    "public chain": public_chain,
    "private chain": private_chain,
    "forecasts": forecasts,
    "storage": lambda m, _: add(m, "store", "battery", initial_energy=5, **STORE),
    "cyclic storage": lambda m, _: add(m, "cavern", "battery", cyclic=True, **STORE),
    "demand curve": lambda m, _: add(m, "mill", "load", demand=0, demand_curve=STEPS),
    "fleet": fleet,
    "heat pumps": heat_pumps,
    "on/off devices": on_off,
    "sites": sites,
    "retail": retail,
    "pools": pools,
    "custom": lambda m, _: add(m, "office", f"{EXAMPLES / 'building.py'}:Building", outdoor=5),
    "controller": lambda m, _: add(m, "pump", f"{CONTROL}:Threshold", limit=52, power=6),
    "feedback": lambda m, _: (
        add(m, "farmhouse", "load", demand=2, feedback=f"{CONTROL}:Drifting"),
        m["market"].update(imbalance_penalty=5),
    ),
    "energy limit": lambda m, _: add(m, "dam", "generator", max_power=10, max_energy=15),
    "fuels": fuels,
    "profiles": profiles,
    "plant list": plant_list,
    "observed price": setting(observed_price=[30.0, 55.0, 48.0, 61.0]),
    "owners": owners,  # After those that add agents, so that it finds them.
    "aggregators": aggregators,
    "aggregator limits": aggregator_limits,
    "weights": setting(weights=[1.0, 2.0, 1.0, 3.0]),
    "unequal periods": setting(period_minutes=[30.0, 60.0, 120.0, 60.0]),
    "paths": setting(paths=2),
    "probe": setting(probe=0.5),
    "strategies": strategies,  # Last, so that it finds the agents of the other feature of a pair.
}


def market_with(mode, *features):
    rng = np.random.default_rng(crc32(repr((mode, features)).encode()))
    steady = mode == "free-storage"
    market = {"market": {"periods": PERIODS, "mode": mode}, "agents": []}
    if mode in ("lookahead", "policy-lookahead", "two-settlement"):
        market["market"]["lookahead"] = 2
    add(market, "town", "load", demand=60 if steady else series(rng, 40, 90), value=500)
    add(market, "coal", "generator", max_power=60, cost_linear=20, ramp_up=40)
    add(market, "gas", "generator", max_power=150, cost_linear=50, cost_quadratic=0.1)
    for feature in features:
        FEATURES[feature](market, rng)
    for table in market.get("aggregators", ()):  # A listed owner's agents must stay together.
        owned = {
            each["name"] for each in market["agents"] if "owners" in market and "owner" in each
        }
        table["members"] = [name for name in table["members"] if name not in owned - {"backup"}]
        agent(market, "backup").pop("owner", None)
    movable = ["gas", "hydro", "diesel", "backup"]
    movable += ["coal"] * bool({"losses", "contingencies"} & {*features})  # It overloads the mesh.
    for each in market["agents"] if "network" in market else ():
        each.setdefault("bus", "a")
        if "zonal" in features and each["name"] not in movable:
            each["redispatch"] = False
    if "zones" in market.get("network", {}) and "b" in buses(market):
        market["network"]["zones"]["north"] = [b for b in ("b", "c", "end") if b in buses(market)]
    return market
