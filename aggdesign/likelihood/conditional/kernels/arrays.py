"""The named groups that the kernels of FOCE take, and the layout of their scratch memory.

Throughout, q is the number of random effects and `size` is the length of theta. A solution is (samples,
components): each prediction, then its derivatives as `Signature` lays them out. The loss is -2 log-likelihood
of one subject's data, given that subject's parameters.
"""

from typing import NamedTuple

from aggdesign.core.arrays import Floats, Ints

# The scratch `squares` is a stack of (q, q) matrices.
HESSIAN = 0
"""Half the Hessian in eta of the loss and any barrier."""
INFORMATION = 1
"""A, what the subject's data say about eta."""
COVARIANCE = 2
"""Σ = (Ω⁻¹ + A)⁻¹, the posterior covariance that FOCE assumes. A Newton step puts its own matrix here."""
EXACT_COVARIANCE = 3
"""The same with `HESSIAN` for A."""
BARRIER = 4
"""The barrier's positive part of `HESSIAN`."""
FIRST, SECOND, THIRD = range(5, 8)
"""For intermediate results."""
PARAMETER_SQUARES = 8
"""From here on, two runs of one matrix for each parameter."""

# The scratch `lines` is a stack of (q,) vectors.
GRADIENT = 0
"""Half the gradient in eta of the loss and any barrier."""
LOG_DET_GRADIENT = 1
"""The gradient in eta of ln det(I + Ω A)."""
ADJOINT = 2
"""`EXACT_COVARIANCE` times that gradient."""
SPARE = 3
"""For intermediate results."""
PARAMETER_LINES = 4
"""From here on, for each parameter, the derivative of `GRADIENT` in it."""

# The scratch `by_sample` has a row for each sample, which the gradient leaves for the curvature.
IS_INFORMATIVE = 0
WEIGHT = 1
"""`Terms.weight`."""
PREDICTION_VARIANCE = 2
"""The variance of the linearised prediction under Σ."""
SCALE_ROOTS = 3
"""From here on, `Terms.scale_root`."""


class Subject(NamedTuple):
    """One subject's data, and the model's solution at the random effects being tried.

    Attributes:
        solution: (samples, components), with second derivatives.
        base: The solution that sets the size of the errors: the same, or else the typical subject's.
        values: (samples,): on the scale of the errors, and NaN where nothing was observed.
        sides: (samples,): where the observation lay from a value that is a limit, and else 0.
        outputs: (samples,): each sample's place among the model's outputs.
        terms: The address of the outputs' `Terms`.
    """

    solution: Floats
    base: Floats
    values: Floats
    sides: Ints
    outputs: Ints
    terms: int


class RandomEffects(NamedTuple):
    """Ω, a root R with R Rᵀ = Ω, and the inverse of Ω where it has any variance. Each is (q, q)."""

    omega: Floats
    root: Floats
    inverse: Floats


class ThetaLayout(NamedTuple):
    """How theta reaches a subject's parameters, and where a solution holds its derivatives.

    Attributes:
        slopes: `Population.mu_slope`.
        columns: `Population.columns`.
        second: `Signature.second`.
        omega_terms: `Population.omega_terms`.
    """

    slopes: Floats
    columns: Ints
    second: Ints
    omega_terms: Ints


class ModeDerivatives(NamedTuple):
    """One mode's derivatives in theta. Kernels add to them.

    Attributes:
        score: (size,): the gradient of the subject's objective.
        inner_score: (size,): the part of it that is not the log-determinant's.
        eta_slopes: (size, q): how the mode moves.
    """

    score: Floats
    inner_score: Floats
    eta_slopes: Floats
