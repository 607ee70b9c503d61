"""The loss of whole subjects' data with its derivatives in their parameters, for outputs of every kind."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import inlined, kernel
from aggdesign.engine.runtime.lanes import call
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import SubjectData
from aggdesign.observation.terms import KINDS, CompiledModels, Terms, open_terms, terms_at
from aggdesign.population.arguments import FIRST_FURTHER, PREDICTION

OWN_BASES = np.zeros((0, 0, 0, 0))
"""In place of `bases`, where each subject's own arguments set the size of the errors."""
# The rows of the kernel's scratch, each with a number for each argument. Then come two for each argument.
_HALF_SLOPES, _FIRST_MATRIX_ROW = range(2)


class SubjectTerms(NamedTuple):
    """A row for each point. Derivatives are in the leading columns of phi, and mean nothing at a failure.

    Attributes:
        loss: -2 log-likelihood of the subject's data given phi, without 2π. Infinite where the model fails.
        deviance: The part of it that measures misfit.
        gradient: (points, directions): half that of the loss, with any `bases` held.
        hessian: (points, effects, directions): half the true one.
        information: (points, directions, directions): its expected value, never indefinite.
        in_bases: (points, directions): half the gradient of the loss through `bases`.
        in_errors: (points, parameters): the slopes of the loss in the error parameters.
        weights: (points, samples): `Terms.weight`.
        scale_roots: (points, samples, parameters): `Terms.scale_root`, by the places in theta.
        shape_curvature: (points, parameters): the sum of `Terms.shape_curvature`.
    """

    loss: Floats
    deviance: Floats
    gradient: Floats
    hessian: Floats
    information: Floats
    in_bases: Floats
    in_errors: Floats
    weights: Floats
    scale_roots: Floats
    shape_curvature: Floats


def subject_terms(
    data: Observations,
    models: CompiledModels,
    subjects: Ints,
    solutions: Floats,
    bases: Floats = OWN_BASES,
    size: int | None = None,
) -> SubjectTerms:
    """The terms of subjects whose errors are independent.

    Args:
        data: The observations.
        models: The outputs' densities, with arguments.
        subjects: (points,): whose each point is.
        solutions: Their arguments with second derivatives, (points, samples, arguments, components).
        bases: The same for each schedule's typical subject, where that sets the size of the errors.
        size: The length of theta, for derivatives in all the directions and in the error parameters.
            Without it they are in the random effects alone, which is all that a search needs.
    """
    signature = data.population.signature
    count, samples, arguments, _ = solutions.shape
    directions = signature.curved if size is None else signature.directions
    kept_samples = 0 if size is None else samples
    terms = SubjectTerms(
        loss=np.zeros(count),
        deviance=np.zeros(count),
        gradient=np.zeros((count, directions)),
        hessian=np.zeros((count, signature.curved, directions)),
        information=np.zeros((count, directions, directions)),
        in_bases=np.zeros((count, directions)),
        in_errors=np.zeros((count, size or 0)),
        weights=np.zeros((count, kept_samples)),
        scale_roots=np.zeros((count, kept_samples, size or 0)),
        shape_curvature=np.zeros((count, size or 0)),
    )
    subject_data = SubjectData(data.values, data.sides, data.schedule_of, data.samples.outputs)
    scratch = np.empty((_FIRST_MATRIX_ROW + 2 * arguments, arguments))
    solutions = np.ascontiguousarray(solutions)
    _fill(models, subject_data, subjects, solutions, bases, signature.second, terms, scratch)
    return terms


@kernel
def _fill(
    models: CompiledModels,
    data: SubjectData,
    subjects: Ints,
    solutions: Floats,
    bases: Floats,
    second: Ints,
    filled: SubjectTerms,
    scratch: Floats,
) -> None:
    interacts = not len(bases)
    in_parameters = filled.weights.shape[1] > 0
    address = open_terms(models, 2, in_parameters, interacts)
    for n in range(len(subjects)):
        who = subjects[n]
        schedule = data.schedule_of[who]
        for i in range(solutions.shape[1]):
            if math.isnan(data.values[who, i]):
                continue
            solution = solutions[n, i]
            base = solution if interacts else bases[schedule, i]
            terms = terms_at(address, data.outputs[schedule, i])
            terms.observed = data.values[who, i]
            terms.censored = data.sides[who, i]
            terms.prediction = solution[PREDICTION, 0]
            terms.base_prediction = base[PREDICTION, 0]
            for a in range(terms.argument_count):
                terms.arguments[a] = base[FIRST_FURTHER + a, 0]
            call(terms.function, terms, 1)
            filled.loss[n] += terms.deviance
            if not terms.is_informative:
                continue
            filled.loss[n] += math.log(terms.normaliser)
            filled.deviance[n] += terms.deviance
            moving = FIRST_FURTHER + (terms.argument_count if interacts else 0)
            _read_terms(terms, moving, scratch)
            _add_sample(solution, moving, scratch, second, filled, n)
            if in_parameters:
                _add_parameters(terms, base, filled, n, i)
        if not abs(filled.loss[n]) < math.inf:
            filled.loss[n] = math.inf


@inlined
def _read_terms(terms: Terms, moving: int, scratch: Floats) -> None:
    """Half the total derivatives of the loss, and the information, in the first `moving` arguments."""
    bends = _FIRST_MATRIX_ROW
    weights = bends + scratch.shape[1]
    through_r = terms.r_f * (2.0 * terms.loss_fr + terms.loss_rr * terms.r_f) + terms.loss_r * terms.r_ff
    scratch[_HALF_SLOPES, 0] = 0.5 * (terms.loss_f + terms.loss_r * terms.r_f)
    scratch[bends, 0] = 0.5 * (terms.loss_ff + through_r)
    scratch[weights, 0] = terms.weight
    count = terms.argument_count
    for a in range(moving - 1):
        scratch[_HALF_SLOPES, 1 + a] = 0.5 * terms.loss_a[a]
        scratch[bends, 1 + a] = scratch[bends + 1 + a, 0] = 0.5 * terms.loss_fa[a]
        scratch[weights, 1 + a] = scratch[weights + 1 + a, 0] = terms.weight_fa[a]
        for b in range(count):
            scratch[bends + 1 + a, 1 + b] = 0.5 * terms.loss_aa[a * count + b]
            scratch[weights + 1 + a, 1 + b] = terms.weight_aa[a * count + b]


@inlined
def _add_sample(
    solution: Floats, moving: int, scratch: Floats, second: Ints, filled: SubjectTerms, n: int
) -> None:
    """The chain rule. An argument that the loss does not read is skipped, as it need not be finite."""
    _, effects, directions = filled.hessian.shape
    for a in range(moving):
        slope = scratch[_HALF_SLOPES, a]
        if slope != 0:
            for d in range(directions):
                filled.gradient[n, d] += slope * solution[a, 1 + d]
                for j in range(effects):
                    filled.hessian[n, j, d] += slope * solution[a, second[j, d]]
        for b in range(moving):
            bend = scratch[_FIRST_MATRIX_ROW + a, b]
            weight = scratch[_FIRST_MATRIX_ROW + scratch.shape[1] + a, b]
            if bend == 0 and weight == 0:
                continue
            for j in range(directions):
                for d in range(directions):
                    product = solution[a, 1 + j] * solution[b, 1 + d]
                    filled.information[n, j, d] += weight * product
                    if j < effects:
                        filled.hessian[n, j, d] += bend * product


@inlined
def _add_parameters(terms: Terms, base: Floats, filled: SubjectTerms, n: int, i: int) -> None:
    """What reaches the loss through the error parameters, and through the typical subject."""
    filled.weights[n, i] = terms.weight
    for kind in range(KINDS):
        place = terms.places[kind]
        if place >= 0:
            filled.in_errors[n, place] += terms.loss_r * terms.r_p[kind] + terms.loss_p[kind]
            filled.scale_roots[n, i, place] = terms.scale_root[kind]
            filled.shape_curvature[n, place] += terms.shape_curvature[kind]
    for d in range(0 if terms.interacts else filled.in_bases.shape[1]):
        filled.in_bases[n, d] += 0.5 * terms.loss_r * terms.r_base * base[PREDICTION, 1 + d]
        for a in range(terms.argument_count):
            filled.in_bases[n, d] += 0.5 * terms.loss_a[a] * base[FIRST_FURTHER + a, 1 + d]
