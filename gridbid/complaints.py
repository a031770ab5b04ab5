"""Turns validation errors into lines that name the field and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from protocol.errors import InputError

Model = TypeVar("Model", bound=BaseModel)
MOST_LINES = 12

_BOUNDS = {
    "greater_than": "above {gt:g}",
    "greater_than_equal": "{ge:g} or more",
    "less_than": "below {lt:g}",
    "less_than_equal": "at most {le:g}",
}
_WANTED = {
    "float_type": "a number, without quotes",
    "int_type": "a whole number, without quotes",
    "string_type": "text, in quotes",
    "list_type": "a list, in [brackets]",
    "model_type": "a table",
    "dict_type": "a table",
    "finite_number": "a finite number",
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


def _sentence(model: type[BaseModel], error: Any) -> str:
    kind, given = error["type"], f"{error.get('input')!r:.60}"
    if kind == "missing":
        return "is missing; add it"
    if kind == "extra_forbidden":
        return f"is not a known key; {suggest(error['loc'][-1], _keys_beside(model, error['loc']))}"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind in _BOUNDS:
        return f"is {given}; it must be {_BOUNDS[kind].format(**error['ctx'])}"
    if kind in _WANTED:
        return f"is {given}; give {_WANTED[kind]}"
    return f"is {given}; {error['msg'].replace('Input should', 'it must')}"


def lines(model: type[BaseModel], failure: ValidationError, where: str) -> list[str]:
    found = []
    # A misspelt key also shows up as a missing one, so it goes first.
    for error in sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden"):
        field = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in error["loc"])
        found.append(": ".join(filter(None, [where, field.lstrip("."), _sentence(model, error)])))
    return found


def refuse(problems: list[str]) -> InputError:
    more = [f"and {len(problems) - MOST_LINES} more"] if len(problems) > MOST_LINES else []
    return InputError("\n".join(problems[:MOST_LINES] + more))


def validated(model: type[Model], fields: object, where: str, context: object = None) -> Model:
    try:
        return model.model_validate(fields, context=context)
    except ValidationError as failure:
        raise refuse(lines(model, failure, where)) from None
