"""Which states and series of an agent can be measured, and the agent as a measurement leaves it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from agent_client.control.records import Measurement
from agent_client.custom.participant import Custom
from agent_client.devices import Device, Participant
from agent_client.devices.fleet import Batch, Fleet, SteppedLoad
from agent_client.devices.generator import Generator
from agent_client.devices.schedules import as_series
from agent_client.devices.site import Site
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import Context, SeriesValues
from agent_client.solvers.on_off import LONG_AGO
from protocol.arrays import Floats
from protocol.errors import listing
from protocol.market import LARGEST_NUMBER, Market


class ReadingError(ValueError):
    """What a hook or a file gave cannot be used."""


class State(NamedTuple):
    rows: slice  # In its group's state.
    reading: Callable[[Floats], Floats] = np.asarray  # Affine, from there to the user's terms.


def numbers(name: str, value: Any) -> Floats:
    try:
        found = np.atleast_1d(np.asarray(value))
    except ValueError:
        found = np.array([None])
    if found.dtype.kind not in "iuf" or found.ndim > 1 or not found.size:
        raise ReadingError(f"{name} is {value!r:.60}; give a number, or a list of numbers")
    if len(wrong := found[~(np.abs(found) <= LARGEST_NUMBER)]):
        raise ReadingError(f"{name} has {wrong[0]}; give a finite number")
    return found.astype(float)


class _Label(NamedTuple):
    """What sets one batch's names apart: its device's name at a site, or its number in a fleet."""

    device: str = ""
    number: str = ""

    def of(self, name: str) -> str:
        return self.device + name + self.number


def _batches(agent: Participant) -> list[tuple[_Label, Batch]]:
    if not isinstance(agent, Fleet):
        return [(_Label(), Batch(1, agent))] if isinstance(agent, Device) else []
    if isinstance(agent, SteppedLoad):
        return [(_Label(), agent.batches[0])]
    if isinstance(agent, Site):
        labels = [_Label(device=f"{name}.") for name in agent.device_names]
        return [*zip(labels, agent.batches, strict=True)]
    return [(_Label(number=f"_{k}"), batch) for k, batch in enumerate(agent.batches, 1)]


def obstacle(agent: Participant) -> str | None:
    """Why this agent cannot take feedback, if it cannot."""
    if isinstance(agent, Site) and agent.far_buses():
        return "has one meter reading, but its sites are at several buses; make an agent for each"
    return None


def states_of(agent: Participant) -> dict[str, State]:
    if isinstance(agent, Custom):
        return {name: State(slice(row, row + 1)) for row, name in enumerate(agent.initial_states)}
    found, first = {}, 0
    for label, batch in _batches(agent):
        device, rows = batch.stacked, slice(first, first := first + batch.count)
        ramps = isinstance(device, Generator) and not (device.is_unit() or device.is_memoryless())
        if name := "power" if ramps else device.state_name:
            found[label.of(name)] = State(rows, device.reading)
    return found


def initial_state(agent: Participant, tree: ScenarioTree) -> Floats:
    """The states with which its devices begin period 0."""
    if isinstance(agent, Custom):
        return np.array([*agent.initial_states.values()])
    starts = [
        np.broadcast_to(np.ravel(batch.stacked.problem(tree).start), batch.count)
        for _, batch in _batches(agent)
    ]
    return np.concatenate(starts)


def first_carry(agent: Participant, states: Floats, cycle_starts: Floats) -> Floats:
    """Those states, and all else that its subproblem carries into period 0."""
    cyclic = any(part.is_cyclic() for part in agent.parts())
    on_off = sum(batch.count for _, batch in _batches(agent) if batch.stacked.is_on_off())
    peaks = np.zeros(len(agent.site_names) if isinstance(agent, Site) else 0)
    return np.concatenate([states, *[cycle_starts] * cyclic, np.full(on_off, -LONG_AGO), peaks])


def with_states(agent: Participant, carry: Floats, measured: Mapping[str, Floats]) -> Floats:
    carry, known = carry.copy(), states_of(agent)
    for name, values in measured.items():
        rows, reading = known[name]
        zero, one = (reading(np.full((len(carry[rows]), 1), x))[:, 0] for x in (0.0, 1.0))
        carry[rows] = (values - zero) / (one - zero)
    return carry


def device_series(device: Device) -> dict[str, SeriesValues]:
    """With those that its table gives as one number, although they could vary."""
    fields = type(device).model_fields
    return {
        name: as_series(value)
        for name, value in device
        if isinstance(value, SeriesValues)
        or (isinstance(value, float) and "SeriesValues" in str(fields[name].annotation))
    }


def series_of(agent: Participant) -> list[str]:
    if isinstance(agent, Custom):
        return list(agent.series())
    return [own.of(name) for own, batch in _batches(agent) for name in device_series(batch.stacked)]


def with_forecasts(
    agent: Participant, forecasts: Mapping[str, Floats], first: int, market: Market
) -> Participant:
    """Each forecast begins in the period `first`, and replaces the scenario's actual too."""

    def revised(series: Mapping[str, Any], label: _Label) -> dict[str, SeriesValues]:
        own = (name for name in series if label.of(name) in forecasts)
        return {k: _spliced(series[k], forecasts[label.of(k)], first, market) for k in own}

    if not forecasts:
        return agent
    if isinstance(agent, Custom):
        return agent.model_copy(update={"values": agent.values | revised(agent.series(), _Label())})
    batches = [
        Batch(batch.count, batch.stacked.having(**revised(device_series(batch.stacked), label)))
        for label, batch in _batches(agent)
    ]
    if isinstance(agent, Fleet):
        return agent.model_copy(update={"batches": batches + agent.batches[len(batches) :]})
    return batches[0].stacked


def _spliced(series: SeriesValues, values: Floats, first: int, market: Market) -> SeriesValues:
    def spliced(table: Floats) -> Floats:
        whole = np.array(np.broadcast_to(table, (market.periods, *table.shape[1:])))
        whole[(first + np.arange(len(values))) % market.periods] = values[:, None, None]
        return whole

    forecast = None if series.forecast is None else spliced(series.forecast)
    return replace(series, table=spliced(series.table), forecast=forecast)


def _check_rules(agent: Participant, market: Market) -> None:
    """Revised forecasts must keep the rules of the scenario's. A batch's first device is tried."""
    for _, batch in _batches(agent):
        device = next(iter(batch)) if isinstance(agent, Fleet) else batch.stacked
        fields = {k: v for k, v in device if k not in ("feedback", "reserves")}
        stated = {
            name: value
            for name, value in fields.items()
            if value is not None and value is not type(device).model_fields[name].default
        }
        try:
            type(device).model_validate(stated, context=Context(market))
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            raise ReadingError(f"{'.'.join(map(str, first['loc']))} {cause}") from None


def updated(
    before: Measurement,
    reading: Mapping[str, Any],
    agent: Participant,
    sizes: Mapping[str, int],
    when: tuple[int, int],
    market: Market,
) -> Measurement:
    """`sizes` has the agent's states, and `when` the reading's period and the present one."""
    (taken, now), series = when, series_of(agent)
    states, forecasts = dict(before.states), dict(before.forecasts)
    for name, value in reading.items():
        if name not in sizes and name not in series:
            known = [*sizes, *series]
            near = get_close_matches(str(name), known, 1)
            choice = f"did you mean {near[0]!r}?" if near else f"it has {listing(known, 12)}"
            choice = choice if known else "it has none"
            raise ReadingError(f"{name!r:.60} is no state or series of this agent; {choice}")
        if value is None:  # A sensor that has no reading just now.
            continue
        values = numbers(name, value)
        if name in sizes:
            if len(values) != sizes[name]:
                raise ReadingError(f"{name} has {len(values)} values; give {sizes[name]}")
            states[name] = values
        elif len(ahead := values[now - taken :][: market.periods - (0 if market.endless else now)]):
            forecasts[name] = np.append(ahead, forecasts.get(name, ahead)[len(ahead) :])
    if any(name in series for name in reading):
        _check_rules(with_forecasts(agent, forecasts, now, market), market)
    return Measurement(states=states, forecasts=forecasts)
