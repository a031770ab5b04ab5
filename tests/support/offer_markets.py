"""Markets with offers and support, and the same markets with those folded into their costs."""

from collections import defaultdict
from contextlib import suppress

import numpy as np
import pytest

from agent_client.devices import KINDS
from protocol.errors import InputError
from support import in_process, rows, summary

FLOOR, CAP = -150.0, 900.0
PAID = ("payment", "reserve_payment", "emissions_payment", "uplift", "support_payment", "levy")


def offer_market(seed):
    """Plants of every sort, with firm demand that they sometimes cannot meet or get down to."""
    rng = np.random.default_rng([25, seed])
    periods = int(rng.integers(2, 9))

    def series(low, high):
        values = rng.uniform(low, high, periods)
        return values.tolist() if rng.random() < 0.5 else float(values[0])

    def some(**fields):
        return {name: value for name, value in fields.items() if rng.random() < 0.5}

    market = {"periods": periods, "step_minutes": float(rng.choice([30, 60]))}
    market |= {"price_floor": FLOOR, "price_cap": CAP} | some(support_paid_by="loads")
    agents = [
        {"name": "town", "kind": "load", "demand": rng.uniform(5, 160, periods).tolist()},
        {"name": "ISO", "kind": "load", "demand": series(5, 40), "value": rng.uniform(200, 2000)},
    ]
    for number in range(int(rng.choice([3, 5, 12]))):
        plant = {"name": f"plant {number}", "cost_linear": rng.uniform(1, 90)}
        if rng.random() < 0.5:
            plant |= {"kind": "renewable", "available": series(5, 60)}
        else:
            plant |= {"kind": "generator", "max_power": (most := rng.uniform(20, 60))}
            plant |= some(cost_quadratic=rng.uniform(0, 0.3), min_power=most / 4)
            plant |= some(emissions=rng.uniform(0.2, 1))
        offer = some(cost_factor=series(0.5, 2), markup=series(-30, 40), withhold=series(0, 0.6))
        scheme = str(rng.choice(["premium", "tariff", "strike", "", ""]))
        plant |= {"offer": offer} if offer else {}
        agents.append(plant | ({"support": {scheme: series(10, 80)}} if scheme else {}))
    return {"market": market, "agents": agents} | some(emissions={"price": series(0, 50)})


def folded(document):
    """The market of the offers alone, in fields that know nothing of offers or of price limits."""
    periods, agents = document["market"]["periods"], []

    def series(value):
        return np.zeros(periods) + value

    carbon = series(document.get("emissions", {}).get("price", 0))
    for agent in document["agents"]:
        if agent["kind"] == "load":
            agents.append(agent)
            continue
        offer, support = agent.get("offer", {}), agent.get("support", {})
        factor, least = series(offer.get("cost_factor", 1)), agent.get("min_power", 0)
        linear = factor * agent["cost_linear"] + carbon * agent.get("emissions", 0)
        linear += series(offer.get("markup", 0)) - support.get("premium", 0)
        if "tariff" in support:
            factor, linear = 0 * factor, series(FLOOR)
        most = (1 - series(offer.get("withhold", 0))) * agent.get(
            "max_power", agent.get("available")
        )
        fields = {"max_power": most, "cost_linear": linear}
        fields["cost_quadratic"] = factor * agent.get("cost_quadratic", 0)
        plant = {"name": agent["name"], "kind": "generator", "min_power": least}
        agents.append(plant | {name: values.tolist() for name, values in fields.items()})
    limits = {"price": CAP, "export_price": FLOOR, "max_import": 1e4, "max_export": 1e4}
    clock = {key: document["market"][key] for key in ("periods", "step_minutes")}
    return {"market": clock, "agents": [*agents, {"name": "cut", "kind": "grid", **limits}]}


def assert_money_adds_up(folder="out"):
    """Each agent's transfers give its statement, and all parties' surpluses give the welfare."""
    net, found = defaultdict(float), summary(folder)
    for row in rows("transfers", folder):
        kind = row["kind"].removeprefix("day_ahead_").removeprefix("real_time_")
        assert float(row["amount"]) > 0
        for side, sign in (("payer", -1), ("payee", 1)):
            net[row[f"{side}_type"], row[side], kind] += sign * float(row["amount"])
    close, agents = {"abs": 1e-9 * max(found["turnover"], 1), "rel": 1e-9}, 0.0
    for row in rows("settlement", folder):
        own = [net["agent", row["agent"], kind] for kind in PAID]
        assert own == pytest.approx([float(row.get(kind, 0)) for kind in PAID], **close)
        assert float(row["utility"]) + sum(own) == pytest.approx(float(row["surplus"]), **close)
        agents += float(row["surplus"])
    iso, state = (sum(net[party, party, kind] for kind in PAID) for party in ("ISO", "state"))
    if (emissions := found.get("emissions")) and emissions["price"]:
        state -= emissions["total"] * emissions["price"]
    assert agents + iso + state == pytest.approx(found["welfare"], **close)
    assert found["surplus"] == pytest.approx(
        {"agents": agents, "iso": iso, "state": state}, **close
    )


def with_offers(document, seed):
    """A market of any kinds of device, each with an offer that its kind takes."""
    rng = np.random.default_rng([26, seed])
    for agent in document["agents"]:
        if not (kind := KINDS.get(agent["kind"])) or rng.random() < 0.3:
            continue
        offer = {"cost_factor": rng.uniform(0.5, 2), "markup": rng.uniform(0, 5)}
        if agent["kind"] in ("renewable", "battery") and "reserves" not in agent:
            offer["withhold"] = rng.uniform(0, 0.1)
        taken = {name: offer[name] for name in kind.offer_fields if name in offer}
        with suppress(InputError):
            in_process.scenario(document | {"agents": [agent | {"offer": taken}]})
            agent["offer"] = taken
    return document


def with_binding_limits(document):
    """Its cap and floor lie within the range of the prices that it has without them."""
    outcome, _ = next(in_process.auctions(in_process.scenario(document)))
    low, high = (np.quantile(outcome.prices, [0.2, 0.8]) * 0.97).tolist()
    limits = {"price_floor": low, "price_cap": max(high, low + 0.1 * abs(low), low + 1e-3)}
    return document | {"market": document["market"] | limits}
