"""Validation failures in the user's words, with the key path at which they arose."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError

from aggdesign.core.errors import InputError, suggestion

KeyPath = tuple[str | int, ...]
"""Keys, and list positions from 0."""

_EXPECTED = {
    "float_type": "a number",
    "float_parsing": "a number",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "string_type": "text in quotes",
    "tuple_type": "a list in [square brackets]",
    "list_type": "a list in [square brackets]",
    "dict_type": "a table of key = value",
    "mapping_type": "a table of key = value",
    "model_type": "a table of key = value",
    "greater_than": "a number above {gt:g}",
    "greater_than_equal": "a number of at least {ge:g}",
    "less_than": "a number below {lt:g}",
    "less_than_equal": "a number of at most {le:g}",
    "too_short": "at least {min_length} items",
    "too_long": "at most {max_length} items",
    "literal_error": "{expected}",
}


class Fault(InputError, ValueError):
    """An InputError that pydantic catches, so that each enclosing object adds its key to the place."""


def place_of(*path: str | int) -> str:
    """A key path as users read it: `arms[2].doses[1].to`. Items count from 1."""
    return "".join(f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")


def path_of(place: str) -> KeyPath:
    """The inverse of `place_of`."""
    steps = re.findall(r"\[(\d{1,9})\]|([^.\[\]]+)", place)
    return tuple(int(position) - 1 if position else key for position, key in steps)


def within(place: str, error: InputError) -> Fault:
    """The same fault, seen from the object that holds this one at `place`."""
    dot = "." if place and error.place and not error.place.startswith("[") else ""
    return Fault(error.cause, error.fix, place + dot + error.place, error.file)


def shown(value: Any) -> str:
    """A value as it might be typed, kept short."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."


def unknown_key(key: str, known: Iterable[str]) -> Fault:
    return Fault(f"There is no key {shown(key)} here", suggestion(key[:100], known), key[:60])


def explain(error: ValidationError, given: Mapping[str, Any]) -> Fault:
    """The first failure. Of a union's alternatives, the one that fitted furthest is reported."""
    details = error.errors(include_url=False)
    related = [detail for detail in details[:20] if detail["loc"][:1] == details[0]["loc"][:1]]
    detail = max(related, key=lambda detail: len(_typed_path(detail["loc"], given)))
    place = place_of(*_typed_path(detail["loc"], given))
    kind, context, value = detail["type"], detail.get("ctx", {}), detail["input"]
    if isinstance(context.get("error"), InputError):
        return within(place, context["error"])
    if kind == "missing":
        key = detail["loc"][-1]
        cause = f"The key '{key}' is missing" if isinstance(key, str) else "This list is too short"
        return Fault(cause, "Add it" if isinstance(key, str) else "", place)
    if kind not in _EXPECTED:
        return Fault(str(context.get("error", detail["msg"])), "", place)
    cause = f"Expected {_EXPECTED[kind].format(**context)}, not {shown(value)}"
    return Fault(cause, _fix(kind, value, context), place)


def _fix(kind: str, value: Any, context: Mapping[str, Any]) -> str:
    if kind == "literal_error" and isinstance(value, str):
        near = suggestion(value[:100], re.findall(r"'([^']*)'", context["expected"]))
        return near if near.startswith("Did") else ""
    if kind in ("float_type", "int_type", "bool_type") and isinstance(value, str):
        return "Write it without quotes or units, and with a point for decimals"
    if kind == "tuple_type" and isinstance(value, Mapping):
        return "Write [{ ... }], or double brackets in a heading such as [[arms]]"
    return ""


def _typed_path(location: KeyPath, given: Any) -> KeyPath:
    """The steps of pydantic's location that the user typed: it also holds the labels of union members."""
    path: list[str | int] = []
    for step in location:
        in_table = isinstance(given, Mapping) and step in given
        in_list = isinstance(given, list | tuple) and isinstance(step, int) and step < len(given)
        if in_table or in_list:
            path.append(step)
            given = given[step]
    return tuple(path)
