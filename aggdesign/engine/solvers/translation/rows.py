"""Rows of the event table, as Python makes them."""

from aggdesign.engine.runtime import events as layout
from aggdesign.engine.runtime.events import AT_ONCE

Row = tuple[float, int, int, int, float, float]
"""The fields of a `runtime.events.Event`. A search makes many tables, and a plain tuple is quickest."""


def row(time: float, kind: int, target: int = 0, place: int = 0, value: float = 0.0) -> Row:
    """Any row that has no amount."""
    return time, kind, target, place, value, 0.0


def set_input(input_row: int, value: float, time: float = AT_ONCE) -> Row:
    """The row that gives an input a new value."""
    return time, layout.SET, input_row, 0, value, 0.0


def reset(clock: float) -> Row:
    """The row that puts the states at their initial values, and the solver's clock at this time."""
    return AT_ONCE, layout.RESET, 0, 0, clock, 0.0
