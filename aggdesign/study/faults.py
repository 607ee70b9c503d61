"""Pydantic's validation failures in the user's words, with the key path at which they arose."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError

from aggdesign.core.errors import InputError, did_you_mean, suggestion
from aggdesign.core.text.places import Fault, KeyPath, place_of, shown, within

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


def unknown_key(key: str, known: Iterable[str]) -> Fault:
    """The fault for a key that its table does not have, with the nearest that it does."""
    return Fault(f"There is no key {shown(key)} here", suggestion(key[:100], known), key[:60])


def explain(error: ValidationError, given: Mapping[str, Any]) -> Fault:
    """The first failure. Of a union's alternatives, the one that fitted furthest is reported."""
    details = error.errors(include_url=False)
    related = [detail for detail in details[:20] if detail["loc"][:1] == details[0]["loc"][:1]]
    detail = max(related, key=lambda detail: len(_typed_path(detail["loc"], given)))
    place = place_of(*_typed_path(detail["loc"], given))
    kind = detail["type"]
    context = detail.get("ctx", {})
    value = detail["input"]
    if isinstance(context.get("error"), InputError):
        return within(place, context["error"])
    if kind == "missing":
        key = detail["loc"][-1]
        if isinstance(key, str):
            return Fault(f"The key '{key}' is missing", "Add it", place)
        return Fault("This list is too short", "", place)
    if kind not in _EXPECTED:
        return Fault(str(context.get("error", detail["msg"])), "", place)
    cause = f"Expected {_EXPECTED[kind].format(**context)}, not {shown(value)}"
    return Fault(cause, _fix(kind, value, context), place)


def _fix(kind: str, value: Any, context: Mapping[str, Any]) -> str:
    if kind == "literal_error" and isinstance(value, str):
        choices = re.findall(r"'([^']*)'", context["expected"])
        return did_you_mean(value[:100], choices)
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
