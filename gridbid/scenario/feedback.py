"""Validates an agent's `feedback`, and says which modes can serve feedback and controllers."""

import inspect
import typing
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from agent_client.control import measuring
from agent_client.control.authoring import Feedback
from agent_client.custom.authoring import ModelError
from agent_client.custom.controlled import Controlled, FeedbackFiles, FeedbackHook
from agent_client.custom.participant import AgentClass, user_errors
from agent_client.devices import Participant
from gridbid.files.validation import validated
from gridbid.scenario import custom
from gridbid.scenario.document import BuiltScenario, Table
from protocol.errors import InputError, Place, of_agent
from protocol.market import Strict


class FeedbackTable(Strict):
    """`feedback = "NAME"` is short for a table with that `file`, or that `hook`."""

    file: str | None = Field(
        None, min_length=1, description="A JSON file that another program keeps up to date."
    )
    awards: str | None = Field(
        None, min_length=1, description="With a file: a JSON file to write each award to."
    )
    wait_seconds: float = Field(
        0.0, ge=0, le=3000, description="How long to wait for the file to reach the period."
    )
    hook: Any = Field(
        None, description='In place of a file, a `gridbid.Feedback`, as "FILE.py:CLASS".'
    )
    parameters: dict[str, Any] = Field({}, description="The hook's annotated attributes.")


def is_given(table: Table, folder: Path, where: Place) -> bool:
    """A custom agent's own field of that name stays its own."""
    if "feedback" not in table:
        return False
    kind = table.get("kind")
    return not (custom.is_custom(kind) and "feedback" in custom.annotations(kind, folder, where))


def _as_table(given: Any) -> Table:
    if isinstance(given, dict):
        return given
    return {"file": given} if isinstance(given, str) and ".py:" not in given else {"hook": given}


def read(given: Any, folder: Path, where: Place) -> FeedbackFiles | FeedbackHook:
    table = validated(FeedbackTable, _as_table(given), where)
    if (table.file is None) == (table.hook is None):
        raise where.error("needs either a file or a hook; give one of the two")
    kept, others = ("file", ["parameters"]) if table.file else ("hook", ["awards", "wait_seconds"])
    for name in (name for name in others if name in table.model_fields_set):
        raise where.inside(name).error(f"does not apply to a {kept}; remove it")
    if table.file is None:
        return _hook(table, folder, where)
    if Path(table.file).suffix.lower() != ".json":
        raise where.error(f'is {table.file!r:.60}; give a .json file, or "FILE.py:CLASS"')
    if table.awards and Path(table.awards).suffix.lower() != ".json":
        raise where.inside("awards").error(f"is {table.awards!r:.60}; give a .json file")
    awards = (folder / table.awards).absolute() if table.awards else None
    return FeedbackFiles((folder / table.file).absolute(), awards, table.wait_seconds)


def _hook(table: FeedbackTable, folder: Path, where: Place) -> FeedbackHook:
    given = table.hook
    if isinstance(given, str) and custom.is_custom(given):
        source = custom.read_class(given, folder, where)
    elif issubclass(kind := given if isinstance(given, type) else type(given), Feedback):
        import cloudpickle

        own = (each for each in vars(kind).values() if inspect.isfunction(each))
        filename = next((method.__code__.co_filename for method in own), kind.__name__)
        with user_errors(where, filename):
            source = AgentClass(kind.__name__, filename, "", cloudpickle.dumps(given))
    else:
        raise where.error(
            f'is {given!r:.60}; give a .json file, "FILE.py:CLASS", or a gridbid.Feedback'
        )
    with user_errors(where, source.filename):
        model = _parameters(source.load())
    stated = validated(model, table.parameters, where.inside("parameters"))
    return FeedbackHook(
        source, {k: v for k, v in stated if k in (*table.parameters, custom.TIMEOUT)}
    )


def _parameters(found: Any) -> type[Strict]:
    kind = type(found) if isinstance(found, Feedback) else found
    if not (isinstance(kind, type) and issubclass(kind, Feedback)):
        raise ModelError("a hook's class must derive from gridbid.Feedback")
    fields = {
        name: (custom.Seconds if name == custom.TIMEOUT else hint, getattr(found, name, ...))
        for name, hint in typing.get_type_hints(kind, include_extras=True).items()
        if not name.startswith("_") and typing.get_origin(hint) is not typing.ClassVar
    }
    return custom.fields_model(kind.__name__, fields, Strict)


def as_written(
    table: Table,
    agent: Participant,
    file_of: Callable[[AgentClass], str],
    path_of: Callable[[Path], str] | None = None,
) -> Table:
    """An agent's table for another folder. Without `path_of`, its files' names stay as they are."""
    if (given := agent.feedback) is None:
        return table
    own = _as_table(table["feedback"])
    if isinstance(given, FeedbackHook):
        if given.source.pickled:
            raise of_agent(agent.name).error('to be saved, its feedback must be "FILE.py:CLASS"')
        own = own | {"hook": f"{file_of(given.source)}:{given.source.name}"}
    elif path_of:
        paths = {"file": given.readings, "awards": given.awards}
        own = own | {key: path_of(path) for key, path in paths.items() if path}
    return table | {"feedback": own}


def shared_files(agents: Sequence[Participant]) -> Iterator[InputError]:
    files = [(a.name, a.feedback) for a in agents if isinstance(a.feedback, FeedbackFiles)]
    taken = {own.readings.resolve() for _, own in files}
    for name, path in ((name, own.awards.resolve()) for name, own in files if own.awards):
        if path in taken:
            where = of_agent(name).inside("feedback").inside("awards")
            yield where.error(f"{path.name} is already in use for feedback; choose another name")
        taken.add(path)


def problems(scenario: BuiltScenario) -> Iterator[InputError]:
    mode, others = scenario.mode, "use --mode plan, greedy, lookahead or two-settlement"
    for agent in (agent for agent in scenario.agents if agent.in_control_loop):
        where = of_agent(agent.name)
        if isinstance(agent, Controlled) and (mode.branches or mode.stationary):
            yield where.inside("kind").error(
                f"a controller takes one price for each period, which {mode.name} mode does not "
                f"have; {others}"
            )
        elif cause := measuring.obstacle(agent):
            yield where.inside("feedback").error(cause)
        elif mode.has_paths and not mode.rolling:
            yield where.inside("feedback").error(
                f"{mode.name} mode fixes every decision before the first period; {others}"
            )
        elif (
            isinstance(agent.feedback, FeedbackFiles)
            and mode.rolling
            and scenario.settings.paths > 1
        ):
            yield where.inside("feedback").error(
                "a file has only one path; use a hook, or one path"
            )
    yield from shared_files(scenario.agents)


def check_refusal(scenario: BuiltScenario) -> InputError:
    agent = next(agent for agent in scenario.agents if agent.in_control_loop)
    what = "is a controller" if isinstance(agent, Controlled) else "has feedback"
    return InputError(
        f"--check cannot solve this market centrally, since agent {agent.name!r} {what}; "
        "rely on the regret"
    )
