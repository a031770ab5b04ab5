"""Validates a scenario's [network], reading in the files that its series name."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from gridbid.files.python_values import TimedValues
from gridbid.files.validation import combined, suggest, validated
from gridbid.scenario.document import Table
from gridbid.scenario.zero_limits import is_angle_tie
from iso_server.network.topology import SERIES_FIELDS, Network
from protocol.errors import InputError, Place, in_file, listing
from protocol.market import Market

# The fields that a run's options may set.
OPTIONS = ("losses", "contingencies", "power_flow", "voltage", "enforce_limits")
_PLAIN = {"power_flow": ("dc",), "enforce_limits": (True,)}  # These need no network.
_NOUNS = {
    "lines": "line",
    "transformers": "transformer",
    "interfaces": "interface",
    "borders": "border",
}
ReadSeries = Callable[[object, Place], Any]


def with_options(document: Table, options: Mapping[str, Any], source: str) -> Table:
    if not (given := {key: options[key] for key in OPTIONS if options.get(key) is not None}):
        return document
    if "network" not in document:
        for key in (
            key for key, value in given.items() if value not in _PLAIN.get(key, (False, []))
        ):
            raise in_file(source).error(f"has no [network], which {key} needs; drop that option")
    table = document.get("network")
    if isinstance(table, dict) and "voltage" in given:  # The option is for every bus.
        table = {key: value for key, value in table.items() if key != "bus_voltages"}
    return document | {"network": table | given} if isinstance(table, dict) else document


def _place(where: Place, kind: str, row: int, name: object) -> Place:
    label = f"{name!r:.80}" if isinstance(name, str) else f"number {row + 1}"
    return where.inside(f"{_NOUNS[kind]} {label}", kind, row)


def _read_in(value: object, where: Place, series: ReadSeries, periods: int) -> Any:
    if isinstance(value, dict) and "file" not in value:
        raise where.error(
            "may vary in time, but not by state or from its forecast; give a number, a list with "
            'one number a period, or { file = "...", column = "..." }'
        )
    values = series(value, where)
    if len(values) == 1 and isinstance(value, dict):
        return values[0]
    if len(values) != periods:
        raise where.error(
            f"has {len(values)} values, but the market has {periods} periods; give one a period"
        )
    return values


def _with_series(table: Table, where: Place, series: ReadSeries, periods: int) -> Table:
    resolved = dict(table)
    if isinstance(held := table.get("slack_voltage"), (list, dict, TimedValues)):
        resolved["slack_voltage"] = _read_in(held, where.inside("slack_voltage"), series, periods)
    for kind in (kind for kind in _NOUNS if isinstance(table.get(kind), list)):
        resolved[kind] = items = list(table[kind])
        for row, item in enumerate(items):
            for field in SERIES_FIELDS if isinstance(item, dict) else ():
                if isinstance(value := item.get(field), (list, dict, TimedValues)):
                    place = _place(where, kind, row, item.get("name")).inside(field)
                    items[row] = items[row] | {field: _read_in(value, place, series, periods)}
    return resolved


def _unknown_branches(network: Network, where: Place) -> Iterator[InputError]:
    lists = [(where.inside("contingencies"), network.contingencies)]
    for row, interface in enumerate(network.interfaces or ()):
        place = _place(where, "interfaces", row, interface.name).inside("branches")
        lists.append((place, [*interface.branches]))
    lines, links = {line.name: None for line in network.passive}, {b.name for b in network.links}
    for place, names in lists:
        for name in (n for n in names if n not in lines) if isinstance(names, list) else ():
            if name in links:
                yield place.error(f"{name!r} is a DC link; name only lines and transformers")
            else:
                advice = suggest(name, lines) if lines else "the network has none"
                yield place.error(f"{name!r} is not a line or a transformer; {advice}")


def _without_power_flow(network: Network, where: Place) -> Iterator[InputError]:
    """Lines whose flows the power flow does not give, or that stand for something else."""
    ties = [b.name for b in network.passive if b.limit == 0 and is_angle_tie(b.name)]
    if ties and network.contingencies:
        yield where.inside("contingencies").error(
            f"cannot be used with lines that only hold an angle ({listing(ties, 3)}), since an "
            "outage would send power over them; convert the input, and remove those lines"
        )
    if not (loops := network.loop_couplers):
        return
    summed = {name for interface in network.interfaces or () for name in interface.branches}
    used = {"contingencies": bool(network.contingencies)}
    for line in (line for line in network.passive if line.is_coupler):
        own = {
            "losses": network.losses and line.resistance,
            "interfaces": line.name in summed,
            "in_service": line.in_service not in (None, 1),
            "a limit that varies": isinstance(line.limit, list),
        }
        used |= {feature: True for feature, is_used in own.items() if is_used}
    for feature in (feature for feature, is_used in used.items() if is_used):
        yield where.error(
            f"{loops[0].name!r} closes a loop of lines with zero reactance, whose flows are not "
            f"defined, so such lines cannot have {feature}; give it a reactance"
        )


def _with_period(error: InputError) -> InputError:
    """A place in a series is a period, by which `Origins` finds the line of a file."""
    field, place = (None, None, *error.path)[-2:]
    return error.reworded(error.args[0], period=place) if field in SERIES_FIELDS else error


def read_network(
    document: Table, market: Market, source: str, series: ReadSeries
) -> tuple[Table, Network | None]:
    """The document with the network's series read in, and the network."""
    if "network" not in document:
        return document, None
    table, where = document["network"], in_file(source).section("network")
    if isinstance(table, dict):
        table = _with_series(table, where, series, market.periods)
    try:
        network = validated(Network, table, where)
    except InputError as error:
        raise InputError.joined(map(_with_period, error.problems)) from None
    if problems := [*_unknown_branches(network, where), *_without_power_flow(network, where)]:
        raise combined(problems)
    return document | {"network": table}, network
