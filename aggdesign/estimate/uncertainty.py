"""Parameter values with their standard errors, as results hold and show them."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.covariance import Covariance, invert_if_regular, invert_information
from aggdesign.estimate.identifiability import FlatDirections, Status, undetermined_quantities_warning
from aggdesign.estimate.wording import listed

_STRONG_CORRELATION = 0.9
_MOST_PAIRS_NAMED = 6


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The values of the estimated parameters, with the covariance of their estimates.

    Every array is in the order of `names`, and on the natural scale: a variance is a variance, and a
    clearance is not logged.

    Attributes:
        names: The parameters, such as "CL", "iiv_var.CL" and "prop_var.cp".
        values: Their estimates, or the values that a design is evaluated at, (parameters,).
        covariance: Of the estimates, (parameters, parameters). NaN in the row and column of a parameter that
            is held at a bound or not determined.
        log_det: The natural log of the determinant of the information. NaN if that is singular.
        dimension: The number of parameters that `log_det` is over: those not held at a bound.
        warnings: Which standard errors are missing or not of the kind asked for, and why.
        status: The gravest of those faults, for code to read.
        generalised: Where `covariance` has gaps, the generalised inverse that the delta method uses.
        flat: The directions in which the estimates are not determined.
    """

    names: tuple[str, ...]
    values: Floats
    covariance: Floats
    log_det: float = math.nan
    dimension: int = 0
    warnings: Warnings = ()
    status: Status = Status.DETERMINED
    generalised: Floats | None = None
    flat: tuple[FlatDirections, ...] = ()

    @classmethod
    def of(
        cls, names: tuple[str, ...], values: Floats, information: Floats, free: Bools | None = None
    ) -> "Uncertainty":
        """From the Fisher information of a whole study. Parameters that are not `free` are taken as known."""
        if free is None:
            covariance = np.empty(information.shape)
            log_det = invert_if_regular(np.array(information, np.float64, order="C"), covariance)
            if not math.isnan(log_det):
                return cls(names, values, covariance, log_det, len(names))
            free = np.ones(len(names), np.bool_)
        return cls.from_covariance(names, values, invert_information(names, information, free))

    @classmethod
    def from_covariance(cls, names: tuple[str, ...], values: Floats, covariance: Covariance) -> "Uncertainty":
        """From a covariance that is already worked out, as by a fit's covariance step."""
        return cls(
            names=names,
            values=values,
            covariance=covariance.matrix,
            log_det=covariance.log_det,
            dimension=covariance.dimension,
            warnings=covariance.warnings,
            status=covariance.status,
            generalised=covariance.generalised,
            flat=covariance.flat,
        )

    @classmethod
    def not_computed(cls, names: tuple[str, ...], values: Floats) -> "Uncertainty":
        """Values with no standard errors."""
        unknown = np.full((len(names), len(names)), np.nan)
        warning = WarningText(WarningKind.STANDARD_ERRORS, "Standard errors were not computed.")
        return cls(names, values, unknown, warnings=(warning,), status=Status.NOT_COMPUTED)

    def propagated(self, names: tuple[str, ...], values: Floats, gradients: Floats) -> "Uncertainty":
        """That of functions of the parameters, by the delta method.

        A function has a standard error if no flat direction moves it, even where its parameters have none.
        Parameters at a bound count as known, and a function of those alone has no standard error either.

        Args:
            names: Of the functions.
            values: Theirs, (functions,).
            gradients: In the parameters, (functions, parameters).
        """
        inverse = self.covariance if self.generalised is None else self.generalised
        covariance = gradients @ inverse @ gradients.T
        undetermined = self.undetermined(gradients)
        of_held_alone = gradients.any(axis=1) & ~(covariance.diagonal() > 0)
        lacking = undetermined | of_held_alone
        covariance = np.where(lacking | lacking[:, None], np.nan, covariance)
        if not undetermined.any():
            return Uncertainty(names, values, covariance)
        warning = undetermined_quantities_warning(list(compress(names, undetermined)))
        return Uncertainty(names, values, covariance, warnings=(warning,), status=Status.NOT_IDENTIFIABLE)

    def undetermined(self, gradients: Floats) -> Bools:
        """Which functions, with these gradients (functions, parameters), change along a flat direction."""
        moved = np.zeros(len(gradients), np.bool_)
        for directions in self.flat:
            moved |= directions.moves(gradients, self.values)
        return moved

    @property
    def is_determined(self) -> bool:
        """Whether every parameter that is not at a bound has a standard error, of the kind asked for."""
        return self.status is Status.DETERMINED

    @cached_property
    def errors(self) -> Floats:
        """The standard errors, (parameters,). NaN where there is none."""
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def relative_errors(self) -> Floats:
        """The relative standard errors, in percent. NaN also where the value is 0."""
        return 100 * self.errors / np.where(self.values == 0, np.nan, np.abs(self.values))

    @property
    def correlations(self) -> Floats:
        """Of the estimates, (parameters, parameters)."""
        return self.covariance / np.outer(self.errors, self.errors)

    def zero_warnings(self) -> Warnings:
        """A warning of any parameters that have a standard error but, being 0, no relative one."""
        if self.values.all():
            return ()
        zero = [
            name
            for name, value, error in zip(self.names, self.values, self.errors, strict=True)
            if not value and error > 0
        ]
        if not zero:
            return ()
        text = f"The value of {listed(zero)} is 0, so there is no relative standard error."
        return (WarningText(WarningKind.STANDARD_ERRORS, text, zero),)

    def rows(self) -> list[tuple[str, float, float, float]]:
        """Each name with its value, its standard error and its relative one."""
        columns = (self.values.tolist(), self.errors.tolist(), self.relative_errors.tolist())
        return list(zip(self.names, *columns, strict=True))

    def by_name(self) -> dict[str, dict[str, float]]:
        """Those rows as the JSON has them."""
        return {name: {"value": value, "se": se, "rse": rse} for name, value, se, rse in self.rows()}

    def fields(self) -> dict[str, Any]:
        """The JSON keys `parameters` and `correlations`."""
        return {
            "parameters": self.by_name(),
            "correlations": {
                name: dict(zip(self.names, row, strict=True))
                for name, row in zip(self.names, self.correlations, strict=True)
            },
        }

    def tables(self, title: str, note: str = "") -> list[Table]:
        """The table "parameters", with this title and note, and the table "correlations"."""
        note += " rse is in percent."
        if pairs := self._strongly_correlated():
            note += f" Strongly correlated: {'; '.join(pairs[:_MOST_PAIRS_NAMED])}."
        correlations = [
            (name, *row) for name, row in zip(self.names, self.correlations.tolist(), strict=True)
        ]
        return [
            Table("parameters", title, ("parameter", "value", "se", "rse"), self.rows(), note.strip()),
            Table(
                "correlations",
                "Correlations of the estimates",
                ("parameter", *self.names),
                correlations,
                shown=False,
            ),
        ]

    def _strongly_correlated(self) -> list[str]:
        """Each pair, as in "CL and V (0.95)"."""
        correlations = self.correlations
        sizes = np.triu(np.abs(np.nan_to_num(correlations)), 1)
        return [
            f"{self.names[i]} and {self.names[j]} ({correlations[i, j]:.2f})"
            for i, j in np.argwhere(sizes > _STRONG_CORRELATION)
        ]
