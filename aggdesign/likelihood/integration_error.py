"""What a finite number of draws does to an objective and to its estimates."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats


class IntegrationError(NamedTuple):
    """The Monte Carlo error of a fit: how far endless draws could move it, at a confidence of 95%."""

    samples: int
    ofv: float
    estimates: float
    """The largest error of an estimate, in its standard errors."""


class DrawError(NamedTuple):
    """Of an objective and its gradient, in a form that adds up over the parts of a sum."""

    samples: int
    ofv_bias: float
    gradient_bias: Floats
    ofv_scatter: float
    gradient_scatter: Floats
    """The variance and the covariance between sets of draws, times the square of Student's 95% point."""

    def plus(self, other: "DrawError") -> "DrawError":
        """With independent draws. It is the fewer draws that are named."""
        return DrawError(
            min(self.samples, other.samples),
            self.ofv_bias + other.ofv_bias,
            self.gradient_bias + other.gradient_bias,
            self.ofv_scatter + other.ofv_scatter,
            self.gradient_scatter + other.gradient_scatter,
        )

    def error(self, curvature: Floats) -> IntegrationError:
        """For a fit whose whole objective has this curvature."""
        inverse = generalised_inverse(curvature)
        variances = np.maximum((inverse @ self.gradient_scatter @ inverse).diagonal(), 0.0)
        shifts = np.abs(inverse @ self.gradient_bias) + np.sqrt(variances)
        errors = np.sqrt(2 * np.where(inverse.diagonal() > 0, inverse.diagonal(), np.inf))
        of_ofv = abs(self.ofv_bias) + self.ofv_scatter**0.5
        return IntegrationError(self.samples, of_ofv, float((shifts / errors).max(initial=0)))


def noise_between(ofv: Floats, gradients: Floats, samples: int) -> DrawError:
    """From evaluations, a row each, that differ in their draws alone. NaN unless two are finite."""
    finite, size = np.isfinite(ofv), gradients.shape[1]
    if finite.sum() < 2:
        return DrawError(samples, 0.0, np.zeros(size), np.nan, np.full((size, size), np.nan))
    factor = student_square(int(finite.sum()))
    covariance = np.cov(gradients[finite].T).reshape(size, size)
    return DrawError(
        samples, 0.0, np.zeros(size), factor * float(ofv[finite].var(ddof=1)), factor * covariance
    )


def student_square(sets: int) -> float:
    """What turns a variance between so many sets into the square of a 95% margin."""
    from scipy.special import stdtrit

    return float(stdtrit(sets - 1, 0.975)) ** 2


def generalised_inverse(matrix: Floats) -> Floats:
    """The inverse over the directions in which a positive semi-definite matrix is not 0."""
    scale = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = values > 1e-8
    whitener = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return whitener @ whitener.T
