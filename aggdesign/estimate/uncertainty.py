"""Standard errors from an information matrix, naming what it cannot determine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.compiled import kernel
from aggdesign.core.linear_algebra import cholesky, invert, log_determinant
from aggdesign.core.results import Table

SINGULAR = 1e-10
"""Of the smallest eigenvalue, once each parameter's own information is scaled to 1."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    names: tuple[str, ...]
    values: Floats
    covariance: Floats
    """NaN for a parameter that is held at a bound or not determined."""
    log_det: float = math.nan
    dimension: int = 0
    """The parameters that `log_det` is over."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, names: tuple[str, ...], values: Floats, information: Floats, free: Bools | None = None
    ) -> "Uncertainty":
        """Parameters that are not `free` are taken as known."""
        if free is None:
            covariance = np.empty(information.shape)
            log_det = _invert_if_regular(np.array(information, np.float64, order="C"), covariance)
            if not math.isnan(log_det):
                return cls(names, values, covariance, log_det, len(names))
        return _with_gaps(names, values, information, np.ones(len(names), np.bool_) if free is None else free)

    @cached_property
    def errors(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def relative_errors(self) -> Floats:
        """In percent."""
        return 100 * self.errors / np.where(self.values == 0, np.nan, np.abs(self.values))

    @property
    def correlations(self) -> Floats:
        return self.covariance / np.outer(self.errors, self.errors)

    def zero_warnings(self) -> tuple[str, ...]:
        if self.values.all():
            return ()
        zero = [
            name
            for name, value, error in zip(self.names, self.values, self.errors, strict=True)
            if not value and error > 0
        ]
        return (f"The value of {listed(zero)} is 0, so there is no relative standard error.",) if zero else ()

    def fields(self) -> dict[str, Any]:
        rows = zip(self.names, self.values, self.errors, self.relative_errors, strict=True)
        return {
            "parameters": {name: {"value": value, "se": se, "rse": rse} for name, value, se, rse in rows},
            "correlations": {
                name: dict(zip(self.names, row, strict=True))
                for name, row in zip(self.names, self.correlations, strict=True)
            },
        }

    def tables(self, title: str, note: str = "") -> list[Table]:
        rows = list(
            zip(
                self.names,
                self.values.tolist(),
                self.errors.tolist(),
                self.relative_errors.tolist(),
                strict=True,
            )
        )
        correlations = [
            (name, *row) for name, row in zip(self.names, self.correlations.tolist(), strict=True)
        ]
        strong = [
            f"{self.names[i]} and {self.names[j]} ({self.correlations[i, j]:.2f})"
            for i, j in np.argwhere(np.triu(np.abs(np.nan_to_num(self.correlations)), 1) > 0.9)
        ]
        note += " rse is in percent." + (f" Strongly correlated: {'; '.join(strong[:6])}." if strong else "")
        return [
            Table("parameters", title, ("parameter", "value", "se", "rse"), rows, note.strip()),
            Table(
                "correlations",
                "Correlations of the estimates",
                ("parameter", *self.names),
                correlations,
                shown=False,
            ),
        ]


def listed(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


@kernel
def _invert_if_regular(matrix: Floats, inverse: Floats) -> float:
    """Overwrites the matrix. Gives its log-determinant, or NaN unless it is safely far from singular."""
    size, trace = len(matrix), 0.0
    if not cholesky(matrix, size):
        return math.nan
    invert(matrix, inverse, size)
    for i in range(size):  # The scaled inverse's trace is at least its largest eigenvalue.
        for j in range(i + 1):
            trace += inverse[i, i] * matrix[i, j] ** 2
    return log_determinant(matrix, size) if 0 < trace < 1 / SINGULAR else math.nan


def _with_gaps(names: tuple[str, ...], values: Floats, information: Floats, free: Bools) -> Uncertainty:
    diagonal, labels = information.diagonal(), np.array(names)
    informed = free & (diagonal > 0) & np.isfinite(np.where(free, information, 0.0)).all(axis=1)
    block, scale = np.ix_(informed, informed), diagonal[informed] ** -0.5
    eigenvalues, vectors = np.linalg.eigh(information[block] * np.outer(scale, scale))
    flat = eigenvalues <= SINGULAR
    projector = vectors[:, flat] @ vectors[:, flat].T
    tangled = projector.diagonal() > 1e-6
    kept = vectors[:, ~flat] * scale[:, None]
    covariance = np.full(information.shape, np.nan)
    covariance[block] = np.where(tangled | tangled[:, None], np.nan, kept / eigenvalues[~flat] @ kept.T)
    warnings = []
    if (blank := free & ~informed).any():
        warnings.append(
            f"There is no information about {listed(labels[blank].tolist())}, so it has no standard error."
        )
    linked = (
        np.linalg.matrix_power(np.abs(projector) > 1e-6, len(projector)) if tangled.any() else projector[:0]
    )
    for group in dict.fromkeys(
        tuple(labels[informed][row & tangled].tolist()) for row in linked[tangled[: len(linked)]]
    ):
        if eigenvalues[0] < -1e-6:
            warnings.append(
                f"The objective is not at a minimum in {listed(group)}, so they have no standard errors."
            )
        else:
            warnings.append(
                f"{listed(group)} cannot be told apart: only a combination of them is determined, so "
                "they have no "
                "standard errors. Fix one of them, or add samples, outputs or routes that separate them."
            )
    log_det = math.nan if warnings or not free.any() else float(np.log(eigenvalues / scale**2).sum())
    return Uncertainty(names, values, covariance, log_det, int(free.sum()), tuple(warnings))
