"""A scenario with the offers that strategies made on one path, as if it had stated them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from agent_client.devices import Device, Participant
from agent_client.devices.fleet import Batch, Fleet
from agent_client.model.series import SeriesValues
from gridbid.scenario.document import BuiltScenario
from protocol.arrays import Floats

Fields = Mapping[str, Floats]  # By period, with NaN where the scenario's own value held.
ByPath = Mapping[int, Mapping[str, Fields]]  # And then by agent.


def with_offers(scenario: BuiltScenario, made: Mapping[str, Fields]) -> BuiltScenario:
    agents = [_agent(a, made[a.name]) if a.name in made else a for a in scenario.agents]
    return replace(scenario, agents=agents) if made else scenario


@dataclass(frozen=True)
class _Restated(Batch):
    """Its devices take the offers one by one, so that a batch keeps its rows, as sites need."""

    fields: Fields

    def __iter__(self) -> Iterator[Device]:
        return (_device(each, self.fields) for each in super().__iter__())


def _agent(agent: Participant, fields: Fields) -> Participant:
    if isinstance(agent, Fleet):
        restated = [_Restated(batch.count, batch.stacked, fields) for batch in agent.batches]
        return agent.model_copy(update={"batches": restated})
    assert isinstance(agent, Device)
    return _device(agent, fields)


def _device(device: Device, fields: Fields) -> Device:
    offer, changed = device.stated_offer, {}
    for name in fields.keys() & device.offer_fields:
        made = fields[name].reshape(-1, 1, 1)
        stated = getattr(offer, name) or SeriesValues.constant(float(name == "cost_factor"))
        changed[name] = SeriesValues.combined(_made_or_stated, SeriesValues(made), stated)
    return device.having(offer=offer.model_copy(update=changed))


def _made_or_stated(made: Floats, stated: Floats) -> Floats:
    return np.where(np.isnan(made), stated, made)
