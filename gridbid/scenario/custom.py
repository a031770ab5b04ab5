"""Validates a scenario's table for a custom agent, against the user's own class."""

import inspect
import math
import typing
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import AfterValidator, Field, PydanticUserError, TypeAdapter, create_model

from agent_client.control.authoring import TOLD, Controller
from agent_client.custom import authoring
from agent_client.custom.controlled import Controlled
from agent_client.custom.participant import AgentClass, Custom, user_errors
from agent_client.devices.base import CONNECTION, LABELS, Identity
from agent_client.model import series
from agent_client.model.scenario_tree import ScenarioTree
from gridbid.files.text import read_text
from gridbid.files.validation import Schema, validated
from protocol import slots
from protocol.errors import Place

# A class may have its own field with one of these names, which then keeps the author's meaning.
_FREE = (*LABELS, *CONNECTION, "redispatch", "feedback")
RESERVED = (*(key for key in Identity.model_fields if key not in _FREE), "period", "periods_left")


def _a_number(value: float) -> float:
    if math.isnan(value):
        raise ValueError("is nan; give a number")
    return value


# Any of a user's numbers may be a limit, and so infinite.
_Limit = typing.Annotated[float, Field(allow_inf_nan=True), AfterValidator(_a_number)]


TIMEOUT, Seconds = "timeout_seconds", typing.Annotated[float, Field(gt=0, le=1e6)]


def is_custom(kind: object) -> bool:
    return isinstance(kind, type) or (isinstance(kind, str) and ".py:" in kind)


def read_class(kind: Any, folder: Path, where: Place) -> AgentClass:
    if isinstance(kind, str):
        file, _, name = kind.rpartition(":")
        path = (folder / file).absolute()
        return AgentClass(name, str(path), read_text(path, 8) or "\n")
    import cloudpickle

    method: Any = getattr(kind, "schedule" if issubclass(kind, Controller) else "model", None)
    code = getattr(method, "__code__", None)
    filename, source = code.co_filename if code else kind.__name__, kind.__qualname__
    with suppress(OSError, TypeError):
        source = inspect.getsource(method)
    with user_errors(where, filename):
        return AgentClass(kind.__name__, filename, source, cloudpickle.dumps(kind))


def _fields(kind: Any) -> dict[str, Any]:
    """Annotated attributes, and plain numbers, as pydantic wants them."""
    if not (isinstance(kind, type) and issubclass(kind, authoring.Agent | Controller)):
        raise authoring.ModelError(
            "a custom agent's class must derive from gridbid.Agent, or from gridbid.Controller"
        )
    is_controller = issubclass(kind, Controller)
    if issubclass(kind, Controller) and kind.schedule is Controller.schedule:
        raise authoring.ModelError("define schedule(self, prices) in the class")
    numbers = {k: float for k in dir(kind) if type(getattr(kind, k)) in (int, float)}
    fields = {}
    for name, given in (numbers | typing.get_type_hints(kind, include_extras=True)).items():
        if is_controller and name in TOLD and not hasattr(kind, name):
            continue
        if name in RESERVED or (is_controller and name in TOLD):
            raise authoring.ModelError(f"{name!r} is one of gridbid's own fields; rename it")
        if not name.startswith("_") and typing.get_origin(given) is not typing.ClassVar:
            hint: Any = _Limit if given is float else given
            hint = Seconds if is_controller and name == TIMEOUT else hint
            fields[name] = (
                series.Series if hint == authoring.Series else hint,
                getattr(kind, name, ...),
            )
    return fields


def annotations(kind: Any, folder: Path, where: Place) -> dict[str, Any]:
    agent_class = read_class(kind, folder, where)
    with user_errors(where, agent_class.filename):
        fields = _fields(kind if agent_class.pickled else agent_class.load())
    return {name: float if hint is _Limit else hint for name, (hint, _) in fields.items()}


def series_fields(kind: Any, folder: Path, where: Place) -> set[str]:
    return {k for k, hint in annotations(kind, folder, where).items() if hint is series.Series}


def fields_model(name: str, fields: dict[str, Any], base: type[Schema]) -> type[Schema]:
    for field, (hint, _) in fields.items():
        try:
            TypeAdapter(hint)
        except PydanticUserError:
            raise authoring.ModelError(
                f"a scenario cannot hold the type of {field!r}; annotate it as a number, text, "
                "a list or gridbid.Series"
            ) from None
    model: type[Schema] = create_model(name, __base__=base, **fields)
    model.model_rebuild()
    return model


def read_custom(
    table: dict[str, Any], context: series.Context, folder: Path, where: Place
) -> Custom:
    agent_class = read_class(table["kind"], folder, where)
    with user_errors(where, agent_class.filename):
        fields = _fields(kind := table["kind"] if agent_class.pickled else agent_class.load())
        model = fields_model(agent_class.name, fields, Identity)
    # A series with a default must become one too.
    defaults = {k: v for k, (hint, v) in fields.items() if hint is series.Series and v is not ...}
    given = validated(model, defaults | table | {"kind": agent_class.name}, where, context)
    agent = (Controlled if issubclass(kind, Controller) else Custom).model_construct(
        **{name: getattr(given, name) for name in Identity.model_fields if name not in fields},
        agent_class=agent_class,
        values={name: getattr(given, name) for name in fields},
    )
    if isinstance(agent, Controlled):
        return agent
    # Stating the model once shows most mistakes before any process starts.
    market, initial = context.market, dict[str, float]()
    tree = ScenarioTree.of(slots.chain(market, 0, market.periods, 0), market, agent.uncertainty)
    stated = agent.state(tree, agent.inputs(tree), initial.setdefault)
    try:
        offered = tuple(context.reserve(name).name for name in stated.reserves)
    except ValueError as error:
        raise where.error(f"{agent_class.filename}: offer_reserve: {error}") from None
    found = {"offered": offered, "emitting": stated.emissions is not None}
    return agent.model_copy(update=found | {"initial_states": initial})
