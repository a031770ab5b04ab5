"""Validates a scenario's [[agents]] tables, reading in the files that they name."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pydantic import Field, create_model

from agent_client.devices import KINDS, Participant
from agent_client.devices.converter import terminals
from agent_client.devices.fleet import SteppedLoad
from agent_client.devices.load import Load
from agent_client.devices.site import MeterFields
from agent_client.model.series import SIDES, Context, Series
from gridbid.files.origins import Origins
from gridbid.files.python_values import TimedValues
from gridbid.files.validation import MAX_LINES, combined, suggest, validated
from gridbid.scenario.document import SHARED_SECTIONS, Table
from gridbid.scenario.plants import Fuels, device_table, fields_of
from iso_server.config import MAX_AGENTS
from protocol.errors import Cause, InputError, Place, in_file, of_agent
from protocol.market import Market, Strict
from protocol.products import Product

if TYPE_CHECKING:
    from gridbid.series.aligning import SeriesFiles

DEEPEST = 8
_STATES = ("by_state", "by_private_state")
_MAY_NEST = (dict, list, TimedValues)


@contextmanager
def blaming_forecasts() -> Iterator[None]:
    """Says that an error is in the forecasts. Use it once the actuals have proved valid."""
    try:
        yield
    except InputError as error:
        problems = (each.reworded(f"{each} (in the forecast)") for each in error.problems)
        raise InputError.joined(problems) from None


def _check_count(tables: object, source: Place) -> list[Table]:
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise source.error("has no agents; add an [[agents]] table for each")
    if len(tables) > MAX_AGENTS:
        raise source.error(
            f"has {len(tables):,} agents, above the limit of {MAX_AGENTS:,}; gather small devices "
            "into fleets"
        )
    return tables


def _roster_problems(agents: Sequence[Participant]) -> Iterator[Cause]:
    """The ISO's roster needs a name of its own for each terminal."""
    names = Counter(agent.name for agent in agents)
    for name, count in names.items():
        if count > 1:
            yield of_agent(name).inside("name").error("is a duplicate; give each its own name")
    taken = set(names)
    for agent in agents:
        for name, bus in terminals(agent)[1:]:
            if name in taken and names[agent.name] == 1:
                outputs = of_agent(agent.name).inside("bus" if agent.kind == "site" else "outputs")
                yield outputs.error(
                    f"its terminal at {bus!r} is called {name!r}, as is another agent or terminal; "
                    "rename one of the agents"
                )
            taken.add(name)
    if len(taken) > MAX_AGENTS:
        yield (
            f"has {len(taken):,} agents and converters' outputs, above the limit of "
            f"{MAX_AGENTS:,}; gather small devices into fleets"
        )


class AgentReader:
    """Reads agents' tables, and records in `origins` each value's file and any assumptions."""

    def __init__(self, market: Market, origins: Origins) -> None:
        self._market, self._origins, self._folder = market, origins, origins.folder
        self._context, self._fuels = Context(market), Fuels({}, {})
        self._sections: Table = {}
        self.shared: Table = {}  # By an agent's name, the entries that it names.

    def read_shared(self, document: Table) -> Table:
        """Takes in [fuels] and [profiles], and returns them with their files read in."""
        source, context = in_file(self._origins.source), Context(self._market)
        for section in (section for section in SHARED_SECTIONS if section in document):
            where, entries = source.section(section), document[section]
            if not (isinstance(entries, dict) and all(isinstance(key, str) for key in entries)):
                raise where.error(f"write it as a [{section}] table, with a key for each name")
            read = self.series if section == "profiles" else self._fuel
            self._sections[section] = {k: read(v, where.inside(k)) for k, v in entries.items()}
        self._fuels = Fuels.of(self._sections.get("fuels", {}), context, source.section("fuels"))
        for name, profile in self._sections.get("profiles", {}).items():
            model = create_model("Profile", __base__=Strict, series=(Series, Field(alias=name)))
            validated(model, {name: profile}, source.section("profiles"), context)
        return self._sections

    def new_context(self, *, on_forecasts: bool = False) -> Context:
        """For a table that may name profiles, but is no agent's."""
        return replace(self._context, on_forecasts=on_forecasts, profiles_used=set())

    def _fuel(self, table: object, where: Place) -> Table:
        if not isinstance(table, dict):
            raise where.error("give its price in a table, as { price = 20 }")
        return {k: self.series(v, where.inside(str(k), joint=".")) for k, v in table.items()}

    def _named_by(self, table: Table) -> Table:
        """The entries that the agent just validated has named."""
        burns = table.get("kind") == "generator" and "fuel" in table
        used = {"fuels": [table["fuel"]] if burns else [], "profiles": self._context.profiles_used}
        return {
            section: {name: self._sections[section][name] for name in sorted(names)}
            for section, names in used.items()
            if names
        }

    def read(
        self, tables: object, reserves: Sequence[Product] = ()
    ) -> tuple[list[Table], list[Participant]]:
        """The tables with their files read in, and the agents that they describe."""
        profiles = self._sections.get("profiles", {})
        self._context = Context(self._market, reserves, profiles=profiles)
        source, resolved, agents = in_file(self._origins.source), [], []
        problems: list[InputError] = []
        for row, table in enumerate(_check_count(tables, source)):
            where = source.item("agent", row, table.get("name"))
            self._context.profiles_used.clear()
            try:
                own, agent = self._with_feedback(table, where)
                resolved.append(own)
                agents.append(agent)
                self.shared[agents[-1].name] = self._named_by(table)
            except InputError as error:
                problems += error.problems
            if len(problems) > MAX_LINES:
                break
        if problems := [*problems, *map(source.error, _roster_problems(agents))]:
            raise combined(problems)
        return resolved, agents

    def _with_feedback(self, table: Table, where: Place) -> tuple[Table, Participant]:
        """Its `feedback` names files that must not be read in, so that is set apart."""
        if "feedback" in table:
            from gridbid.scenario import feedback

            if feedback.is_given(table, self._folder, where):
                rest = {key: value for key, value in table.items() if key != "feedback"}
                resolved, agent = self._with_feedback(rest, where)
                given = feedback.read(table["feedback"], self._folder, where.inside("feedback"))
                agent = agent.model_copy(update={"feedback": given})
                return resolved | {"feedback": table["feedback"]}, agent
        resolved = self._with_files(table, where)
        return resolved, self.agent(resolved, where)

    @cached_property
    def _files(self) -> "SeriesFiles":
        from gridbid.series.aligning import SeriesFiles

        return SeriesFiles(self._market, self._folder, self._origins.notes)

    def _with_files(self, table: Table, where: Place) -> Table:
        if table.get("kind") == "converter" and isinstance(outputs := table.get("outputs"), dict):
            resolved = self.resolve(table | {"outputs": None}, where)
            return resolved | {"outputs": self._outputs(outputs, where.inside("outputs"))}
        if table.get("kind") == "site":
            return self._site_with_files(table, where)
        resolved, batches = self.resolve(table, where), table.get("devices")
        if table.get("kind") == "fleet" and isinstance(batches, list):
            from gridbid.scenario.fleet_tables import with_table

            resolved["devices"] = list(batches)
            for index, batch in enumerate(batches):
                if isinstance(batch, dict):
                    inner = where.batch(index)
                    if batch.get("kind") == "converter":
                        raise inner.inside("kind").error(
                            "a fleet is at one bus, so it cannot hold a converter; make that an "
                            "agent of its own"
                        )
                    fields = {key: value for key, value in batch.items() if key != "table"}
                    batch = batch | self.resolve(fields, inner)
                    resolved["devices"][index] = with_table(batch, self._origins, inner)
        return resolved

    def _site_with_files(self, table: Table, where: Place) -> Table:
        def resolved(own: Any, place: Place) -> Any:
            if not isinstance(own, dict):
                return own
            return own | self.resolve({k: v for k, v in own.items() if k != "table"}, place)

        site = resolved(table, where)
        if isinstance(devices := table.get("devices"), list):
            site["devices"] = [resolved(own, where.batch(k)) for k, own in enumerate(devices)]
        if "table" not in site:
            return dict(site)
        from gridbid.scenario.site_tables import with_table

        return with_table(site, self._origins, where)

    def _outputs(self, outputs: dict[Any, Any], where: Place) -> Table:
        """A converter's outputs. Its keys are always buses, even one that is called `file`."""
        resolved = {}
        for key, value in outputs.items():
            bus = str(key) if type(key) is int else key
            inner = where.inside(str(bus), key, joint=".")
            if bus in resolved:
                raise inner.error("is given twice; keep one")
            resolved[bus] = self.series(value, inner)
        return resolved

    def series(self, value: object, where: Place) -> Any:
        """A value that is known to be a series, with its files read in."""
        if isinstance(value, TimedValues):
            return self.by_period(value, where)
        if isinstance(value, dict):
            return self._read_in(value, where) if "file" in value else self.resolve(value, where, 2)
        return value

    def _read_in(self, spec: Table, where: Place) -> list[float]:
        values, lines = self._files.read(spec, where)
        self._origins.files[where.path] = replace(lines, values=values)
        return values

    def resolve(self, table: Table, where: Place, depth: int = 0) -> Table:
        """The table with each `{ file = ... }` and each pandas Series replaced by its values."""
        if depth > DEEPEST:
            raise where.error("is nested too deeply")
        resolved, keys = dict(table), where.path
        for key, value in table.items():
            if not isinstance(value, _MAY_NEST):
                continue
            inner = where.inside(str(key), key, joint="." if depth else ": ")
            if isinstance(value, TimedValues):
                # A fleet's `each`, for one, lists devices and not periods.
                timed = (
                    key in ("of", "realized")
                    or (depth > 0 and key in SIDES)
                    or (keys[0], key) == ("reserves", "requirement")
                    or keys[-1] in (*_STATES, "offer", "support")
                    or (keys[0], key) == ("emissions", "price")
                    or keys[-2:-1] == ("demand_curve",)
                )
                timed = timed or (not depth and self._is_series(table.get("kind"), key, where))
                resolved[key] = self.by_period(value, inner) if timed else list(value)
            elif isinstance(value, dict) and "file" in value and key not in (*_STATES, "reserves"):
                resolved[key] = self._read_in(value, inner)
            elif isinstance(value, dict):
                resolved[key] = self.resolve(value, inner, depth + 1)
            elif key == "demand_curve" and isinstance(value, list):
                resolved[key] = [
                    self.resolve(step, inner.inside(f"[{k}]", k, joint=""), depth + 1)
                    if isinstance(step, dict)
                    else step
                    for k, step in enumerate(value)
                ]
        return resolved

    def by_period(self, series: TimedValues, where: Place) -> list[Any]:
        from gridbid.series.indexed import matched

        return matched(series, self._market, self._files.beginnings, where, self._origins.notes)

    def _is_series(self, kind: object, field: str, where: Place) -> bool:
        if field == "reactive":
            return True
        if isinstance(kind, str) and kind in KINDS:
            return "SeriesValues" in str(fields_of(kind).get(field))
        if kind == "site":
            return field in MeterFields.model_fields and field not in ("bus", "peak_charge")
        from gridbid.scenario.custom import is_custom, series_fields

        return is_custom(kind) and field in series_fields(kind, self._folder, where)

    def agent(self, table: Table, where: Place) -> Participant:
        agent = self._validated(table, where, self._context)
        if agent.has_forecasts():
            with blaming_forecasts():
                self._validated(table, where, replace(self._context, on_forecasts=True))
        return agent

    def _validated(self, table: Table, where: Place, context: Context) -> Participant:
        kind = table.get("kind")
        if isinstance(kind, str) and kind in KINDS:
            fields = device_table(table, self._fuels, context, where)
            device = validated(KINDS[kind], fields, where, context)
            if isinstance(device, Load) and device.demand_curve:
                return SteppedLoad.of(device)
            return device
        if kind == "fleet":
            from gridbid.scenario.fleets import read_fleet

            return read_fleet(table, context, where)
        if kind == "site":
            from gridbid.scenario.sites import read_site

            return read_site(table, context, where)
        from gridbid.scenario.custom import is_custom, read_custom

        if is_custom(kind):
            return read_custom(table, context, self._folder, where)
        problem = "is missing" if kind is None else f"{kind!r} is not a kind"
        known = [*KINDS, "fleet", "site", "FILE.py:CLASS"]
        raise where.inside("kind").error(f"{problem}; {suggest(kind, known)}")
