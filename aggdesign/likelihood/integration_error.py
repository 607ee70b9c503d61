"""What a finite number of draws, or of nodes, does to an objective and to its estimates."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats

_LEAST_EIGENVALUE = 1e-8  # of a matrix with a unit diagonal; a direction with less counts as singular


class IntegrationError(NamedTuple):
    """The Monte Carlo error of a fit: how far endless draws could move it, at a confidence of 95%.

    Attributes:
        samples: The number of draws that were used.
        ofv: The error of the objective, in -2 log-likelihood.
        estimates: The largest error of an estimate, in its standard errors.
    """

    samples: int
    ofv: float
    estimates: float


class NodeError(NamedTuple):
    """The error of a fit by quadrature: how far a rule with more nodes moves it.

    Attributes:
        nodes: The number for each random effect, in the subjects who needed most.
        ofv: The change in the objective, in -2 log-likelihood.
        estimates: The largest change in an estimate, in its standard errors.
        standard_errors: The largest relative change in a standard error.
    """

    nodes: int
    ofv: float
    estimates: float
    standard_errors: float

    def is_within(self, limits: "NodeError") -> bool:
        """Whether no part is above its limit. An error that is not known is above any."""
        return all(part <= limit for part, limit in zip(self[1:], limits[1:], strict=True))

    def in_words(self) -> str:
        """The three parts, as a phrase."""
        parts = self.ofv, self.estimates, 100 * self.standard_errors
        ofv, estimates, percent = (float(f"{part:.2g}") for part in parts)
        return (
            f"{ofv:g} in the objective, {estimates:g} SE in an estimate and {percent:g}% in a standard error"
        )


class DrawError(NamedTuple):
    """The Monte Carlo error of an objective and its gradient, in a form that adds up over the parts of a sum.

    Attributes:
        samples: The number of draws that were used.
        ofv_bias: How far the mean over sets of draws lies above the objective of endless draws.
        gradient_bias: The same for the gradient, (parameters,).
        ofv_scatter: The variance between sets of draws, times the square of Student's 95% point.
        gradient_scatter: The covariance of the gradient, times that factor, (parameters, parameters).
    """

    samples: int
    ofv_bias: float
    gradient_bias: Floats
    ofv_scatter: float
    gradient_scatter: Floats

    def plus(self, other: "DrawError") -> "DrawError":
        """The error of the sum of two objectives with independent draws. It names the fewer draws."""
        return DrawError(
            samples=min(self.samples, other.samples),
            ofv_bias=self.ofv_bias + other.ofv_bias,
            gradient_bias=self.gradient_bias + other.gradient_bias,
            ofv_scatter=self.ofv_scatter + other.ofv_scatter,
            gradient_scatter=self.gradient_scatter + other.gradient_scatter,
        )

    def of_fit(self, curvature: Floats) -> IntegrationError:
        """The error of a fit whose whole objective has this curvature.

        An error in the gradient moves the minimum by the inverse of the curvature times that error.
        """
        inverse = generalised_inverse(curvature)
        variances = np.maximum((inverse @ self.gradient_scatter @ inverse).diagonal(), 0.0)
        shifts = np.abs(inverse @ self.gradient_bias) + np.sqrt(variances)
        standard_errors = np.sqrt(2 * positive_diagonal(inverse))
        return IntegrationError(
            samples=self.samples,
            ofv=abs(self.ofv_bias) + self.ofv_scatter**0.5,
            estimates=float((shifts / standard_errors).max(initial=0)),
        )


def scatter_between(ofv: Floats, gradients: Floats, samples: int) -> DrawError:
    """The Monte Carlo error that shows between evaluations which differ in their draws alone.

    Args:
        ofv: The objective from each set of draws, (sets,).
        gradients: Its gradient from each, (sets, parameters).
        samples: The number of draws in one set.

    Returns:
        An error with no bias. Its scatter is NaN unless two of the objectives are finite.
    """
    finite = np.isfinite(ofv)
    size = gradients.shape[1]
    if finite.sum() < 2:
        ofv_scatter = np.nan
        gradient_scatter = np.full((size, size), np.nan)
    else:
        factor = student_square(int(finite.sum()))
        ofv_scatter = factor * float(ofv[finite].var(ddof=1))
        gradient_scatter = factor * np.cov(gradients[finite].T).reshape(size, size)
    return DrawError(samples, 0.0, np.zeros(size), ofv_scatter, gradient_scatter)


def student_square(sets: int) -> float:
    """What turns a variance between so many sets into the square of a 95% margin."""
    from scipy.special import stdtrit

    return float(stdtrit(sets - 1, 0.975)) ** 2


def positive_diagonal(matrix: Floats) -> Floats:
    """The diagonal, with infinity where it is not above 0, so that dividing by it leaves those rows out."""
    return np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf)


def generalised_inverse(matrix: Floats) -> Floats:
    """The inverse over the directions in which a positive semi-definite matrix is not 0."""
    whitener = whitener_of(matrix)
    return whitener @ whitener.T


def whitener_of(matrix: Floats) -> Floats:
    """Columns W that span those directions, with Wᵀ matrix W = I."""
    scale = positive_diagonal(matrix) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = values > _LEAST_EIGENVALUE
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
