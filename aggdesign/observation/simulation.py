"""Observations drawn about given predictions."""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.observation.distribution import Ability
from aggdesign.observation.model import ObservationModel
from aggdesign.observation.transforms import to_error_scale, to_natural_scale
from aggdesign.population.error_table import ErrorTable
from aggdesign.population.samples import samples_of
from aggdesign.study import Output
from aggdesign.study.design.schedule import Schedule

_NO_THETA = np.zeros(0)


class ResidualErrors:
    """The errors of one schedule's samples, with the values that the outputs state.

    Args:
        schedule: The samples.
        outputs: A model's or a generator's, by name.

    Attributes:
        transforms: The scale of each sample's error: "log", "log10" or None.
        correlation: (samples, samples), or None if the errors are independent.
    """

    def __init__(self, schedule: Schedule, outputs: Mapping[str, Output]) -> None:
        samples = samples_of([schedule], tuple(outputs))
        self._outputs = samples.outputs[0]
        self._model = ObservationModel(ErrorTable(outputs), _NO_THETA)
        listed = list(outputs.values())
        sampled = [listed[index] for index in self._outputs.tolist()]
        self.transforms = [output.transform for output in sampled]
        self.correlation: Floats | None = None
        self._correlation_root: Floats | None = None
        if any(output.autocorrelation for output in sampled):
            self.correlation = self._model.correlation(samples).matrix[0]
            values, vectors = np.linalg.eigh(self.correlation)
            self._correlation_root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T

    def require(self, ability: Ability) -> None:
        """Refuse, by name, a sampled output whose distribution lacks this ability."""
        self._model.require(ability, self._outputs)

    def spread(self, curves: Floats, further: Floats | None = None) -> tuple[Floats, Floats]:
        """The means and SDs of the observations, on the scale of their errors.

        Args:
            curves: (subjects, samples): predictions on the natural scale.
            further: (arguments, subjects, samples): the further arguments, if any output has some.
        """
        predictions = to_error_scale(curves, self.transforms)
        means = self._model.means(predictions, self._outputs, further)
        return means, self._model.sds(predictions, self._outputs, further)

    def chances_above(self, curves: Floats, limits: Floats, further: Floats | None = None) -> Floats:
        """The share of these subjects whose observation reaches its limit, (samples,).

        Args:
            curves: (subjects, samples): predictions on the natural scale. Subjects with NaN are left out.
            limits: (samples,), on the natural scale, or -inf.
            further: As for `spread`.
        """
        self._model.require(Ability.CENSORING, self._outputs[limits > -np.inf])
        is_kept = ~np.isnan(curves).any(axis=1)
        predictions = to_error_scale(curves[is_kept], self.transforms)
        scaled_limits = to_error_scale(limits, self.transforms)
        kept = None if further is None else further[:, is_kept]
        return self._model.chances_reaching(predictions, scaled_limits, self._outputs, kept).mean(axis=0)

    def observe(self, curves: Floats, normals: Floats, further: Floats | None = None) -> Floats:
        """Observations on the natural scale, from independent standard normal numbers (subjects, samples)."""
        if self._correlation_root is not None:
            normals = normals @ self._correlation_root
        return self.quantiles(curves, normals, further)

    def quantiles(self, curves: Floats, normals: Floats, further: Floats | None = None) -> Floats:
        """Each observation's own quantiles on the natural scale, whatever its correlation with the others.

        Args:
            curves: (subjects, samples): predictions on the natural scale.
            normals: The same quantiles of a standard normal, in any shape that broadcasts with the curves.
            further: As for `spread`.
        """
        predictions = to_error_scale(curves, self.transforms)
        drawn = self._model.draw(predictions, normals, self._outputs, further)
        return to_natural_scale(drawn, self.transforms)
