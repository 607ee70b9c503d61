"""Where in nested keys a fault lies, and how a typed value is shown in its message."""

import re
from collections.abc import Mapping
from typing import Any

from aggdesign.core.errors import InputError

KeyPath = tuple[str | int, ...]
"""Keys, and list positions from 0."""

_STEP = re.compile(r"\[(\d{1,9})\]|([^.\[\]]+)")
_LONGEST_SHOWN = 60


class Fault(InputError, ValueError):
    """An InputError that pydantic catches, so that each enclosing object adds its key to the place."""


def place_of(*path: str | int) -> str:
    """A key path as users read it: `arms[2].doses[1].to`. Items count from 1."""
    steps = [f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in path]
    return "".join(steps).lstrip(".")


def path_of(place: str) -> KeyPath:
    """The inverse of `place_of`."""
    return tuple(int(position) - 1 if position else key for position, key in _STEP.findall(place))


def within(place: str, error: InputError) -> Fault:
    """The same fault, seen from the object that holds this one at `place`."""
    needs_dot = place and error.place and not error.place.startswith("[")
    separator = "." if needs_dot else ""
    return Fault(error.cause, error.fix, place + separator + error.place, error.file)


def shown(value: Any) -> str:
    """A value as it might be typed, kept short enough for a message."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    text = repr(value) if isinstance(value, str) else str(value)
    if len(text) <= _LONGEST_SHOWN:
        return text
    return text[: _LONGEST_SHOWN - 3] + "..."
