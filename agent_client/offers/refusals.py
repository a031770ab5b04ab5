"""What an agent cannot do under a market's public rules."""

from collections.abc import Iterator

from agent_client.devices import Participant
from agent_client.devices.battery import Battery
from agent_client.devices.converter import Converter
from protocol.errors import InputError, in_field
from protocol.rules import MarketRules


def rule_problems(agent: Participant, rules: MarketRules) -> Iterator[InputError]:
    """A scenario is checked before it runs. An agent on its own machine checks as it joins."""
    if rules.price_floor is None and any(part.on_tariff for part in agent.parts()):
        yield (
            in_field("support")
            .inside("tariff")
            .error(
                "makes it offer at the price floor, but there is none; set price_floor in [market]"
            )
        )
    if rules.emissions_prices and any(isinstance(p, Battery) and p.emits() for p in agent.parts()):
        yield in_field("emissions").error(
            "a store's are counted over the whole run, so they need one carbon price; "
            "give [emissions] a single price"
        )
    if rules.pay_as_bid and isinstance(agent, Converter):
        yield in_field("kind").error(
            "pay-as-bid shares one cost among all buyers, so it cannot settle a converter between "
            "two kinds of energy; choose another pricing"
        )
