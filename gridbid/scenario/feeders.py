"""What an AC power flow, or a market that ignores the grid's limits, cannot be combined with."""

from collections.abc import Iterator, Sequence

import numpy as np

from agent_client.devices import Participant
from agent_client.devices.converter import Converter, terminals
from gridbid.scenario.zero_limits import is_angle_tie
from iso_server.config import Admission, Settings
from iso_server.network.ratings import Ratings
from iso_server.network.topology import Network
from protocol.errors import InputError, in_field, listing

MOST_BUS_SLOTS = 500_000  # All slots are factorised together.
LEAST_IMPEDANCE = 1e-9  # Per unit.


def admissions(agent: Participant, key: str) -> list[Admission]:
    """Its entries in the ISO's roster. A converter draws reactive power only at its own bus."""
    far = None if isinstance(agent, Converter) else agent.power_factor
    reactive = agent.reactive_by_bus()
    return [
        Admission.model_construct(
            name=name,
            key=key,
            bus=bus,
            reactive=reactive[place],
            power_factor=far if place else agent.power_factor,
        )
        for place, (name, bus) in enumerate(terminals(agent))
    ]


def refusals(
    network: Network | None, settings: Settings, periods: int, slots: int
) -> Iterator[InputError]:
    """`slots` are those of the largest auction."""
    if network and not network.enforces_limits:
        where = in_field("enforce_limits", "network")
        yield from map(where.error, _without_limits(network, settings))
    if network and network.is_ac:
        where = in_field("power_flow", "network")
        yield from map(where.error, _under_ac(network, settings, slots))
        yield from map(where.error, _splits(network, periods))


def _without_limits(network: Network, settings: Settings) -> Iterator[str]:
    ties = any(line.limit == 0 and is_angle_tie(line.name) for line in network.passive)
    used = {
        "contingencies": network.contingencies,
        f"the {settings.design} design": settings.is_zonal,
        "lines that only hold an angle": ties,
        "a rated loop of lines with zero reactance": len(network.controlled) > len(network.links),
    }
    for feature in (feature for feature, is_used in used.items() if is_used):
        yield f"false cannot be used with {feature}; drop one of the two"


def _under_ac(network: Network, settings: Settings, slots: int) -> Iterator[str]:
    used = {
        "contingencies": network.contingencies,
        "interfaces": network.interfaces,
        f"the {settings.design} design": settings.is_zonal,
    }
    for feature in (feature for feature, is_used in used.items() if is_used):
        yield f"ac cannot be used with {feature}, which only the DC power flow has; drop one"
    if network.dc_only:
        yield (
            f"ac cannot model this grid's {'; '.join(network.dc_only)}. To run without them, "
            "import it with --leave-out dc-only"
        )
    if network.losses is False:
        yield "ac always has losses, so it cannot be used with losses = false; drop one"
    lines = network.passive
    unfit = {
        "an impedance; give each a reactance, or merge its two buses": [
            b.name for b in lines if np.hypot(b.resistance or 0, b.reactance) < LEAST_IMPEDANCE
        ],
        "one limit for both ways; remove reverse_limit": [
            b.name for b in lines if b.reverse_limit is not None
        ],
        "a limit above 0; use in_service = 0 for a line that is out": [
            b.name for b in lines if b.limit is not None and np.min(b.limit) == 0
        ],
    }
    for need, names in unfit.items():
        if names:
            yield f"under ac, {listing(names)} must have {need}"
    if (cells := len(network.buses) * slots) > MOST_BUS_SLOTS:
        yield (
            f"one auction would have {cells:,} buses times slots, above the limit of "
            f"{MOST_BUS_SLOTS:,} under ac; use --mode lookahead with a short --lookahead"
        )


def _splits(network: Network, periods: int) -> Iterator[str]:
    from iso_server.network.ac.circuit import ever_present, islands_of

    present, out = ever_present(network), Ratings(network).out_of_service(np.arange(periods))
    whole = islands_of(network, present).max()
    for period in (
        np.sort(np.unique(out, axis=1, return_index=True)[1]).tolist() if out.any() else ()
    ):
        if islands_of(network, ~out[:, period]).max() > whole:
            names = [network.passive[k].name for k in np.flatnonzero(out[:, period] & present)]
            yield (
                f"in period {period}, {listing(names)} out of service would cut buses off from "
                "their slack bus, which ac cannot model; keep every bus connected"
            )


def notes(network: Network | None, agents: Sequence[Participant], *, asked: bool) -> Iterator[str]:
    """`asked` says whether the user gave voltage limits or reactive power, and not an importer."""
    if not (network and network.is_ac):
        drawn = any(agent.reactive is not None or agent.power_factor for agent in agents)
        if asked and (drawn or (network and (network.voltage or network.slack_voltage))):
            yield (
                "Voltages and reactive power have no effect without an AC power flow. Add "
                'power_flow = "ac" to [network], or use --power-flow ac.'
            )
        return
    if agents and not any(agent.reactive is not None or agent.power_factor for agent in agents):
        yield "No agent has reactive or power_factor, so all draw only real power."
    if not (network.voltage or network.bus_voltages):
        yield "No bus has voltage limits. Give voltage in [network], or use --voltage 0.95,1.05."
    slack, held = network.slack or network.buses[0], np.array(network.slack_voltage or 1.0)
    low, high = network.voltage_limits[network.buses.index(slack)]
    if held.min() < low or held.max() > high:
        yield (
            f"The slack bus {slack!r} holds a voltage outside {low:g} to {high:g}. Those limits "
            "apply only to the other buses."
        )
