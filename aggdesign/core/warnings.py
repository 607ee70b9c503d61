"""Warnings. Users read their text; code reads only their kind, so rewording one changes no behaviour."""

from collections.abc import Iterable
from enum import Enum
from typing import Any, Self


class WarningKind(Enum):
    """What a warning is about."""

    SUSPECT_INPUT = "The input is allowed, but is usually a mistake."
    UNUSED_SETTING = "A key or an option played no part."
    DATA_HANDLING = "Records or columns were left out, or read in a way that the user should check."
    CONVERSION = "A converted model may not mean quite what its source did."
    GENERATOR = "The generator does not give all that the study asks of it."
    SAMPLING_TIMES = "Some samples lie where they tell little, or where the model cannot be trusted."
    APPROXIMATION = "The method's approximation is poor here, or another stands in for it."
    MONTE_CARLO_ERROR = "Too few draws or replicates for the stated precision."
    BIAS = "The estimator misses the truth even in a large study."
    NOT_IDENTIFIABLE = "Some parameters have no information, or cannot be told apart."
    SEPARATION = "The data have complete separation or no events, so some estimates are not finite."
    IMPRECISE = "Some parameters are determined, but too poorly for the usual summaries to hold."
    AT_BOUND = "An estimate, or a design variable, is at its bound."
    NOT_CONVERGED = "A fit or a search ended before it had converged."
    NOT_A_MINIMUM = "The objective curves downwards at the estimates."
    SEVERAL_MINIMA = "Another minimum is about as good."
    STANDARD_ERRORS = "The standard errors are not of the kind that was asked for."
    FAILURES = "Some subjects could not be simulated, or some trials could not be fitted."
    COMPARISON = "What is compared or tested is not quite like for like."
    UNMET_GOAL = "No design or size within the limits reaches what was asked."
    INTERRUPTED = "The work was stopped, and this is the answer so far."
    NOT_SAVED = "An output could not be written."


class WarningText(str):
    """One warning: a sentence for the user, which also knows its kind.

    It is a `str`, so results show, join and serialise it as they would any text.

    Args:
        kind: What it is about.
        text: One or more whole sentences.
        parameters: The population parameters that it concerns, by their names in results.
    """

    kind: WarningKind
    parameters: tuple[str, ...]

    def __new__(cls, kind: WarningKind, text: str, parameters: Iterable[str] = ()) -> Self:
        warning = super().__new__(cls, text)
        warning.kind = kind
        warning.parameters = tuple(parameters)
        return warning

    def __reduce__(self) -> tuple[Any, ...]:
        return WarningText, (self.kind, str(self), self.parameters)

    def reworded(self, text: str) -> "WarningText":
        """The same warning in other words, as when the name of an arm or a file is put before it."""
        return WarningText(self.kind, text, self.parameters)


Warnings = tuple[WarningText, ...]
