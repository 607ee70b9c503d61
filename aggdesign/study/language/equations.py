"""A model's equations, parsed and put in order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from aggdesign.study.language.expressions import DoseTerm, Expression

Kind = Literal["define", "rate", "initial", "f", "lag", "dur", "infusion_rate", "mtt", "transits"]
"""A "rate" is d/dt(state), and an "infusion_rate" is rate(state)."""


@dataclass(frozen=True)
class Statement:
    """One equation. `name` is the variable that it defines, or the state that it is about."""

    kind: Kind
    name: str
    expression: Expression
    text: str
    """The line as typed, without its comment."""
    line: int
    """Its number within the equations, from 1."""
    key: str = ""
    """The key path that it was typed under, if that is not the equations."""


@dataclass(frozen=True, eq=False)
class Equations:
    """A model's statements. Equal texts give the same object, so it can key a cache by identity."""

    independent: str
    statements: tuple[Statement, ...]
    """Definitions first, each after those it uses; then the rest as typed."""
    states: tuple[str, ...]
    free_names: tuple[str, ...]
    """Names that are used but not defined: parameters and covariates."""
    dose_terms: tuple[DoseTerm, ...] = ()
    """The distinct uses of last_dose() and since_dose()."""

    def of_kind(self, kind: Kind) -> Mapping[str, Statement]:
        """The statements of one kind, by their name."""
        return {statement.name: statement for statement in self.statements if statement.kind == kind}
