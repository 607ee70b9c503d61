"""The bias and RMSE of a fit to a generator's data, as planned and with departures."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText

_WORSE_THAN_EFFICIENCY = 1.1
"""The factor by which the RMSE may rise beyond what the loss of information explains, without a warning."""
_WORSE_BY_BIAS = 1.25
"""The factor by which a change in its bias may raise one quantity's RMSE, without a warning."""


class Error(NamedTuple):
    """Of one quantity's estimate, on its natural scale.

    Attributes:
        reference: What the bias is measured against.
        bias: What the fit converges to, less the reference.
        sd: From trial to trial. NaN where the quantity is not determined.
    """

    reference: float
    bias: float
    sd: float

    @property
    def relative_bias(self) -> float:
        """In percent."""
        return self._percent(self.bias)

    @property
    def relative_rmse(self) -> float:
        """In percent."""
        return self._percent(math.hypot(self.bias, self.sd))

    def fields(self) -> dict[str, float]:
        """Under the names that `predict` gives them."""
        return {
            **self._asdict(),
            "rmse": math.hypot(self.bias, self.sd),
            "relative_bias": self.relative_bias,
            "relative_rmse": self.relative_rmse,
        }

    def _percent(self, amount: float) -> float:
        return 100 * amount / abs(self.reference) if self.reference else math.nan


class Errors(NamedTuple):
    """Those of one way of sampling.

    Attributes:
        by_name: Of every parameter and derived quantity.
        interest: The names that the overall RMSE is over.
    """

    by_name: Mapping[str, Error]
    interest: tuple[str, ...]

    @property
    def relative_rmse(self) -> float:
        """The root mean square over the quantities of interest, in percent. One of value 0 has no part."""
        errors = [self.by_name[name] for name in self.interest]
        squares = [error.relative_rmse**2 for error in errors if error.reference]
        return math.sqrt(sum(squares) / len(squares)) if squares else math.nan

    def added_to(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The keys of `evaluate`, with the errors in each quantity's entry, and the overall RMSE."""
        added = {**fields, "relative_rmse": self.relative_rmse}
        for key in {"parameters", "derived"} & fields.keys():
            added[key] = {name: entry | self.by_name[name].fields() for name, entry in fields[key].items()}
        return added


def errors_of(
    names: tuple[str, ...], values: Floats, sds: Floats, reference: Floats
) -> Iterator[tuple[str, Error]]:
    """Each name with its error, from arrays (quantities,)."""
    for name, row in zip(names, np.column_stack([reference, values - reference, sds]).tolist(), strict=True):
        yield name, Error(*row)


def errors_table(planned: Errors, actual: Errors) -> Table:
    """The table "errors"."""
    rows = []
    for name, error in actual.by_name.items():
        before = planned.by_name[name]
        biases = (before.relative_bias, error.relative_bias)
        rows.append((name, error.reference, *biases, before.relative_rmse, error.relative_rmse))
    columns = ("quantity", "reference", "bias_planned", "bias", "rmse_planned", "rmse")
    note = "By the large-sample formula. `predict` also allows for a small trial, and for bounds."
    return Table("errors", "Bias and RMSE, in percent of the reference", columns, rows, note)


def error_sentences(planned: Errors, actual: Errors) -> Iterator[str]:
    """How the RMSE changes, and which bias moves most."""
    if math.isfinite(actual.relative_rmse) and math.isfinite(planned.relative_rmse):
        yield (
            f"The relative RMSE, with bias, is {actual.relative_rmse:.3g}%, against "
            f"{planned.relative_rmse:.3g}% as planned."
        )
    biases = {
        name: (planned.by_name[name].relative_bias, actual.by_name[name].relative_bias)
        for name in actual.interest
    }
    shifts = {name: abs(after - before) for name, (before, after) in biases.items()}
    if known := [name for name, shift in shifts.items() if math.isfinite(shift)]:
        name = max(known, key=shifts.__getitem__)
        before, after = biases[name]
        which = "The bias that moves most is that of" if len(known) > 1 else "The bias is that of"
        yield f"{which} {name}: {before:+.1f}% as planned, and then {after:+.1f}%."


def bias_warnings(planned: Errors, actual: Errors, efficiency: float, remedy: str) -> Iterator[WarningText]:
    """Where the D-efficiency alone would reassure. One large error may hide another's rise in the total."""
    sentences = []
    ratio = actual.relative_rmse / planned.relative_rmse
    if ratio * math.sqrt(min(efficiency, 1.0)) > _WORSE_THAN_EFFICIENCY:
        sentences.append(
            f"The relative RMSE rises by {ratio - 1:.0%}, which is more than the D-efficiency suggests."
        )
    rises = {name: _rise_by_bias(planned.by_name[name], actual.by_name[name]) for name in actual.interest}
    name = max(rises, key=rises.__getitem__)
    if rises[name] > _WORSE_BY_BIAS:
        before = planned.by_name[name]
        after = actual.by_name[name]
        sentences.append(
            f"The bias of {name} goes from {before.relative_bias:+.1f}% to {after.relative_bias:+.1f}%, and "
            f"its RMSE from {before.relative_rmse:.3g}% to {after.relative_rmse:.3g}%."
        )
    if sentences:
        text = " ".join([*sentences, "The D-efficiency does not count bias.", remedy])
        yield WarningText(WarningKind.BIAS, text)


def _rise_by_bias(before: Error, after: Error) -> float:
    """The factor on the RMSE that is due to the change in bias alone; 1 where that is not known."""
    with_planned_bias = after._replace(bias=before.bias).relative_rmse
    return after.relative_rmse / with_planned_bias if with_planned_bias > 0 else 1.0
