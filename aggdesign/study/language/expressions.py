"""Expressions as plain trees. Nothing here evaluates the user's text."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Number:
    """A finite constant."""

    value: float


@dataclass(frozen=True)
class Name:
    """A parameter, a covariate, a state, a defined variable, the independent variable, or a `DoseTerm`."""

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


class DoseTerm(NamedTuple):
    """`last_dose(state)` or `since_dose(state)`.

    The schedule gives its value, and not the state's amount. So a tree holds it as a `Name`, not a `Call`.
    """

    function: str
    state: str

    @property
    def name(self) -> str:
        """As it is typed. With its brackets, it is no user's name."""
        return f"{self.function}({self.state})"


def dose_term(name: str) -> DoseTerm | None:
    """The term that a name stands for, if it stands for one."""
    function, bracket, rest = name.partition("(")
    return DoseTerm(function, rest.removesuffix(")")) if bracket else None
