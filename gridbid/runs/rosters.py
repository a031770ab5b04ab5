"""Who bids to whom in a run on one machine, and with which key."""

from collections.abc import Sequence

from gridbid.aggregator.config import AggregatorConfig
from gridbid.scenario.document import BuiltScenario, ListedAggregator
from gridbid.scenario.feeders import admissions
from iso_server.config import Admission
from protocol.keys import KeyPair


def new_keys(scenario: BuiltScenario, hosts: Sequence[object]) -> list[KeyPair]:
    """One for each host, and then for each aggregator. Their journals are numbered likewise."""
    return [KeyPair.new() for _ in (*hosts, *scenario.aggregators)]


def roster_of(
    scenario: BuiltScenario, hosts: Sequence[list[int]], keys: Sequence[KeyPair], of: str | None
) -> list[Admission]:
    """Of this aggregator, or else of the ISO."""
    holders: list[Sequence[int | str]] = [*hosts, *([each.name] for each in scenario.aggregators)]
    key_of: dict[object, str] = {}
    for own, key in zip(holders, keys, strict=False):
        key_of |= dict.fromkeys(own, key.public)
    found = []
    for each in scenario.bidders(of):
        if isinstance(each, ListedAggregator):
            public, bus = key_of.get(each.name, ""), scenario.agents[each.rows_below[0]].bus
            found.append(Admission.model_construct(name=each.name, key=public, bus=bus))
        else:
            found += admissions(scenario.agents[each], key_of.get(each, ""))
    return found


def aggregator_configs(
    scenario: BuiltScenario, hosts: Sequence[list[int]], keys: Sequence[KeyPair]
) -> list[AggregatorConfig]:
    public = len(scenario.products.reserves), scenario.settings.on_lost
    return [
        AggregatorConfig(
            scenario.market,
            each.own,
            roster_of(scenario, hosts, keys, each.name),
            each.fingerprint,
            own,
            *public,
        )
        for each, own in zip(scenario.aggregators, keys[len(hosts) :], strict=True)
    ]
