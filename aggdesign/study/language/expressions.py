"""Expressions as plain trees. Nothing here evaluates the user's text."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Number:
    """A finite constant."""

    value: float


@dataclass(frozen=True)
class Name:
    """A parameter, a covariate, a state, a defined variable, or the independent variable."""

    name: str


@dataclass(frozen=True)
class Call:
    """An operator or a function.

    Operators are `+ - * / ^ < <= > >= == !=` and "neg". Functions are `exp log log10 sqrt abs floor sin
    cos lgamma expit logit`, `min` and `max` (two or more arguments) and `ifelse`, and any that the parser
    was told of. A comparison gives 1 or 0.
    """

    function: str
    arguments: tuple["Expression", ...]


Expression = Number | Name | Call
