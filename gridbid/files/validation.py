"""Turns validation errors into lines that name the field and the remedy."""

from collections.abc import Collection, Iterable, Iterator
from datetime import date, time
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from protocol.errors import InputError, Place

Schema = TypeVar("Schema", bound=BaseModel)
MAX_LINES = 12

_BOUNDS = {
    "greater_than": "above {gt}",
    "greater_than_equal": "{ge} or more",
    "less_than": "below {lt}",
    "less_than_equal": "at most {le}",
}
_WANTED = {
    "string_type": "text, in quotes",
    "list_type": "a list, in [brackets]",
    "finite_number": "a finite number",
    "bool_type": "true or false, without quotes",
    "none_required": "no value",
    **dict.fromkeys(("float_type", "float_parsing", "decimal_type"), "a number, without quotes"),
    **dict.fromkeys(
        ("int_type", "int_parsing", "int_from_float"), "a whole number, without quotes"
    ),
    **dict.fromkeys(
        ("model_type", "dict_type", "model_attributes_type", "mapping_type"), "a table"
    ),
    "int_parsing_size": "a smaller number",
    "string_unicode": "text that is valid Unicode",
    "invalid_key": "text as the key",
    "date_type": "a date, without quotes",
    "datetime_type": "a date and time, without quotes",
}
# What a field that takes a single value asks for, when it is given a series.
_SINGLE = {"float": "one number", "int": "one whole number", "bool": "true or false"}
_BRANCHES = {f"{noun}s": noun for noun in ("line", "transformer", "link", "interface")}
_LIMITS = {
    "too_short": "has {actual_length} values; give at least {min_length}",
    "too_long": "has too many values; give at most {max_length}",
    "string_too_short": "is too short; give at least {min_length} characters",
    "string_too_long": "is too long; give at most {max_length} characters",
}


def suggest(word: object, known: Iterable[str]) -> str:
    """A remedy for a word that is not among the known ones."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    if near := get_close_matches(str(word).lower().strip(), folded, 1):
        return f"did you mean {folded[near[0]]!r}?"
    more = f" and {len(choices) - 30} more" if len(choices) > 30 else ""
    return f"choose from {', '.join(map(repr, choices[:30]))}{more}"


def _models(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for part in get_args(annotation) for model in _models(part)]


def _keys_beside(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for part in location[:-1]:
        if isinstance(part, str) and part in model.model_fields:
            model = (_models(model.model_fields[part].annotation) or [model])[0]
    return list(model.model_fields)


def _written(value: object) -> str:
    """As a scenario file would have it."""
    if isinstance(value, bool):
        return str(value).lower()
    return value.isoformat() if isinstance(value, date | time) else f"{value!r:.60}"


def _wanted(error: Any) -> str:
    """Quotes are mentioned only to someone who wrote them."""
    wanted = _WANTED.get(error["type"], "")
    if isinstance(error.get("input"), str | date | time):
        return wanted
    return wanted.removesuffix(", without quotes")


def _not_a_series(error: Any) -> str | None:
    """For a list or a table in a field that takes one value."""
    single = _SINGLE.get(error["type"].removesuffix("_type"))
    if not (single and isinstance(error.get("input"), list | dict)):
        return None
    return f"cannot vary in time; give {single}"


def _sentence(model: type[BaseModel], error: Any, barred: Collection[str]) -> str:
    kind, given, context = error["type"], _written(error.get("input")), error.get("ctx", {})
    if kind == "missing":
        return "is missing; add it"
    if kind == "extra_forbidden":
        keys = [key for key in _keys_beside(model, error["loc"]) if key not in barred]
        return f"is not a known key; {suggest(error['loc'][-1], keys)}"
    if kind in ("value_error", "assertion_error"):
        return str(context["error"])
    if kind in _BOUNDS:
        bounds = {k: f"{v:g}" if isinstance(v, int | float) else v for k, v in context.items()}
        return f"is {given}; it must be {_BOUNDS[kind].format(**bounds)}"
    if kind in _LIMITS:
        return _LIMITS[kind].format(**context).replace("has 1 values", "has 1 value")
    if kind in ("literal_error", "enum"):
        return f"is {given}; it must be {context['expected']}"
    if kind in _WANTED:
        return f"is {given}; give {_wanted(error)}"
    return f"is {given}, which this field cannot take; give a value of the form that it declares"


def _field(error: Any, value: Any) -> Place:
    """Without the names that pydantic gives to the alternatives of a type."""
    branch = field = ""
    path = []
    for depth, part in enumerate(error["loc"], 1):
        if isinstance(value, dict) and part in value:
            field, value = f"{field}.{part}", value[part]
        elif isinstance(part, int):
            field += f"[{part}]"
            value = value[part] if isinstance(value, list) and part < len(value) else None
            if depth == 2 and (noun := _BRANCHES.get(error["loc"][0])):
                name = value.get("name") if isinstance(value, dict) else None
                label = f"{name!r:.80}" if isinstance(name, str) else f"number {part + 1}"
                branch, field = f"{noun} {label}", ""
        elif error["type"] == "missing" and depth == len(error["loc"]):
            field += f".{part}"
        else:
            continue
        path.append(part)
    named = ": ".join(filter(None, [branch, field.lstrip(".")]))
    return Place(named or "".join(map(str, error["loc"][:1])), path=(*path,) or error["loc"][:1])


def _problems(
    model: type[BaseModel], failure: ValidationError, given: object, barred: Collection[str]
) -> Iterator[InputError]:
    # A misspelt key also shows up as a missing one, so it goes first.
    errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    by_field: dict[Place, list[Any]] = {}
    for error in errors:
        by_field.setdefault(_field(error, given), []).append(error)
    outer = {field.label.rpartition("[")[0] for field in by_field if "[" in field.label}
    for field, own in by_field.items():
        # Where a field has alternatives, the one of the right type says what is wrong.
        telling = [error for error in own if not error["type"].endswith("_type")]
        if not telling and field.label in outer:
            continue
        first = (telling or own)[0]
        sentence = _sentence(model, first, barred)
        if all(refusals := [_not_a_series(error) for error in own]):
            sentence = str(refusals[0])
        elif not telling:
            others = dict.fromkeys(map(_wanted, own[1:]))
            sentence += "".join(f", or {o}" for o in others if o and o not in sentence)
        cause = first.get("ctx", {}).get("error")
        yield field.error(
            InputError(sentence, **vars(cause) if isinstance(cause, InputError) else {})
        )


def combined(errors: Iterable[InputError], most: int = MAX_LINES) -> InputError:
    """One error that lists the first problems, and counts the rest."""
    every = [problem for error in errors for problem in error.problems]
    more = [InputError(f"and {len(every) - most} more")] * (len(every) > most)
    return InputError.joined(every[:most] + more)


def check_keys(table: Iterable[str], known: Collection[str], where: Place) -> None:
    if unknown := [str(key) for key in table if key not in known]:
        raise combined(
            where.inside(key).error(f"is not a known key; {suggest(key, known)}") for key in unknown
        )


def validated(
    model: type[Schema],
    fields: object,
    where: Place | str,
    context: object = None,
    *,
    barred: Collection[str] = (),
) -> Schema:
    """`barred` are keys of the model that the caller refuses, so that none is suggested."""
    try:
        return model.model_validate(fields, context=context)
    except ValidationError as failure:
        place = Place(where) if isinstance(where, str) else where
        raise combined(map(place.error, _problems(model, failure, fields, barred))) from None
