"""Other names for what `model`, `transforms`, `autocorrelation` and `population.samples` provide."""

from aggdesign.core.arrays import Floats, Ints
from aggdesign.observation.autocorrelation import autocorrelation
from aggdesign.observation.model import Variances, observation_model
from aggdesign.observation.transforms import to_error_scale, to_natural_scale
from aggdesign.population.population import Population
from aggdesign.population.samples import Samples, samples_for, samples_of

__all__ = [
    "Samples",
    "autocorrelation",
    "residual_at",
    "samples_for",
    "samples_of",
    "to_error_scale",
    "to_natural_scale",
]


def residual_at(population: Population, theta: Floats, predictions: Floats, outputs: Ints) -> Variances:
    """`ObservationModel.variances_with_slopes`, for predictions (draws, *outputs.shape)."""
    return observation_model(population, theta).variances_with_slopes(predictions, outputs)
