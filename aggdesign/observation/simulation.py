"""Residual error, drawn and added to predictions."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.observation.residual import (
    autocorrelation,
    error_table,
    residual_terms,
    samples_of,
    to_error_scale,
    to_natural_scale,
)
from aggdesign.study import Output
from aggdesign.study.design.schedule import Schedule


class ResidualErrors:
    """The errors of one schedule's samples."""

    def __init__(self, schedule: Schedule, outputs: dict[str, Output]) -> None:
        samples = samples_of([schedule], tuple(outputs))
        own: Sequence[Output] = [list(outputs.values())[index] for index in samples.outputs[0]]
        self.transforms = [output.transform for output in own]
        self.limits = np.array([-np.inf if output.lloq is None else output.lloq for output in own])
        self._errors, self._adds_sds = error_table(own)
        self.correlation = self._root = None
        if self._errors[:, 3].any():
            self.correlation = autocorrelation(samples.times[0], samples.series[0], self._errors[:, 3])[0]
            values, vectors = np.linalg.eigh(self.correlation)
            self._root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T

    def spread(self, curves: Floats) -> tuple[Floats, Floats]:
        """Predictions (subjects, samples) on the scale of their errors, and the errors' SDs."""
        scaled = to_error_scale(curves, self.transforms)
        if not self._errors[:, 1].any():
            return scaled, np.ones_like(scaled) * np.sqrt(self._errors[:, 0])
        return scaled, np.sqrt(residual_terms(scaled, self._errors, self._adds_sds, in_power=False).variance)

    def observe(self, curves: Floats, normals: Floats) -> Floats:
        """Observations on the natural scale, from independent standard normal numbers."""
        scaled, sds = self.spread(curves)
        return to_natural_scale(
            scaled + sds * (normals if self._root is None else normals @ self._root), self.transforms
        )


def censored(values: Floats, limits: Floats) -> tuple[Floats, Floats | None]:
    """The `values` and `limits` of a data set in which whatever is below its limit is reported as such."""
    if limits.max(initial=-np.inf) == -np.inf:
        return values, None
    below = values < limits
    return np.where(below, limits, values), np.where(below, limits, np.nan)
