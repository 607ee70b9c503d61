"""The loss of one subject's data as a function of the random effects."""

import math

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import inlined, subroutine
from aggdesign.engine.runtime.lanes import call
from aggdesign.likelihood.conditional.kernels.arrays import BARRIER, GRADIENT, HESSIAN, INFORMATION, Subject
from aggdesign.observation.terms import Terms, terms_at

# Within these, a product of normalisers can take one more without leaving the range of floats.
_LEAST_PRODUCT = 1e-20
_GREATEST_PRODUCT = 1e20


@inlined
def sample_terms(subject: Subject, sample: int, in_parameters: bool) -> Terms:
    """Ask an observed sample's distribution about it. The answer holds until the next question."""
    terms = terms_at(subject.terms, subject.outputs[sample])
    terms.in_parameters = in_parameters
    terms.observed = subject.values[sample]
    terms.censored = subject.sides[sample]
    terms.prediction = subject.solution[sample, 0]
    terms.base_prediction = subject.base[sample, 0]
    call(terms.function, terms, 1)
    return terms


@subroutine
def subject_loss(subject: Subject, second: Ints, lines: Floats, squares: Floats) -> tuple[float, float]:
    """The loss, and the deviance that is part of it.

    It fills in `GRADIENT`, `HESSIAN` and `INFORMATION`, and clears `BARRIER`.
    """
    q = squares.shape[1]
    solution = subject.solution
    for j in range(q):
        lines[GRADIENT, j] = 0.0
        for k in range(q):
            squares[HESSIAN, j, k] = squares[INFORMATION, j, k] = squares[BARRIER, j, k] = 0.0
    loss = 0.0
    deviance = 0.0
    normalisers = 1.0  # their product, as one logarithm costs far less than one a sample
    for i in range(len(subject.values)):
        if math.isnan(subject.values[i]):
            continue
        terms = sample_terms(subject, i, False)
        if not terms.is_informative:
            loss += terms.deviance
            continue
        deviance += terms.deviance
        normalisers *= terms.normaliser
        if not _LEAST_PRODUCT < normalisers < _GREATEST_PRODUCT:
            loss += math.log(normalisers)
            normalisers = 1.0
        # Half the total derivatives of the loss in the prediction.
        slope = 0.5 * (terms.loss_f + terms.loss_r * terms.r_f)
        through_r = (2.0 * terms.loss_fr + terms.loss_rr * terms.r_f) * terms.r_f
        bend = 0.5 * (terms.loss_ff + through_r + terms.loss_r * terms.r_ff)
        weight = terms.weight
        for j in range(q):
            lines[GRADIENT, j] += slope * solution[i, 1 + j]
            for k in range(j + 1):
                product = solution[i, 1 + j] * solution[i, 1 + k]
                # An unsigned index saves Numba's test for a negative one.
                squares[HESSIAN, j, k] += bend * product + slope * solution[i, np.uint64(second[j, k])]
                squares[INFORMATION, j, k] += weight * product
    for j in range(q):
        for k in range(j):
            squares[HESSIAN, k, j] = squares[HESSIAN, j, k]
            squares[INFORMATION, k, j] = squares[INFORMATION, j, k]
    return loss + deviance + math.log(normalisers), deviance
