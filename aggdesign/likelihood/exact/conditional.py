"""The information in single samples, given a subject's own parameters.

It is the mean square of the score over an observation's values. With no random effects that is the whole
answer. With them, it shows which samples depend on which effects, and how narrow a posterior will be.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.subjects import Subjects
from aggdesign.observation.densities import densities
from aggdesign.observation.events.series import chances_at_risk
from aggdesign.observation.terms import KINDS
from aggdesign.population.arguments import PREDICTION, further_of

_REACH = 7.0  # as a normal quantile: the values beyond it are left out
_LEAST_SPREAD = 1e-9  # of a squared score that is more than a line in the score


class Detail(NamedTuple):
    """The most values at which an observation is taken, if it is discrete and if not."""

    counts: int
    nodes: int


FINE = Detail(4096, 96)
COARSE = Detail(48, 24)


class Conditional(NamedTuple):
    """Each item's information about the directions of phi and the error parameters, at some subjects.

    Attributes:
        information: (items, subjects, size, size).
        spreads: (items, subjects, size): the covariance of each score with the standardised square of the
            prediction's. It is what the item tells through its spread, and not through its level.
    """

    information: Floats
    spreads: Floats


class _Values(NamedTuple):
    """Values that stand for all that observations can take, (values, subjects, samples).

    `weights` are their chances or, if `are_gaps`, how many counts each stands for.
    """

    values: Floats
    sides: Ints
    weights: Floats
    are_gaps: bool


def at_pilots(subjects: Subjects) -> Conditional:
    """At `Subjects.pilots`, and to about three digits."""
    return subjects.kept("pilots", lambda: conditional(subjects, subjects.at_pilots, COARSE))


def closed_forms(subjects: Subjects) -> Floats:
    """(items, parameters, parameters): the information in each item, if no random effect moves it."""

    def work_out() -> Floats:
        typical = subjects.solve(np.zeros((1, subjects.effects)))
        return (
            subjects.to_theta.T @ conditional(subjects, typical, FINE).information[:, 0] @ subjects.to_theta
        )

    return subjects.kept("closed", work_out)


def conditional(subjects: Subjects, solution: Floats, detail: Detail) -> Conditional:
    """For the subjects of a solution in phi. Where one is unsound, it is 0."""
    count, samples = solution.shape[:2]
    size = len(subjects.to_theta)
    information = np.zeros((samples, count, size, size))
    spreads = np.zeros((samples, count, size))
    with np.errstate(all="ignore"):
        for output in np.unique(subjects.outputs):
            columns = np.flatnonzero(subjects.outputs == output)
            information[columns], spreads[columns] = _of_output(
                subjects, solution[:, columns], columns, detail
            )
        if len(subjects.items) < samples:
            at_risk = chances_at_risk(subjects.model, subjects.outputs, subjects.times, solution[..., 0])
            information *= np.nan_to_num(at_risk).T[..., None, None]
    order = np.concatenate(subjects.items)
    starts = np.cumsum([0, *map(len, subjects.items)])[:-1]
    return Conditional(np.add.reduceat(information[order], starts), np.add.reduceat(spreads[order], starts))


def _of_output(subjects: Subjects, solution: Floats, columns: Ints, detail: Detail) -> Conditional:
    """For samples of one output, each taken as an item."""
    arguments = solution[..., 0]
    width = arguments.shape[-1]
    listing = _counts if subjects.is_discrete(columns[0]) else _measurements
    values, sides, weights, are_gaps = listing(subjects, arguments, columns, detail)
    output = subjects.outputs[columns[0]]
    repeated = np.tile(arguments.reshape(-1, width), (len(values), 1))
    terms = densities(subjects.model, values, sides, np.full(values.shape, output), repeated, 1)
    chances = weights * np.exp(-terms.loss.reshape(values.shape) / 2) if are_gaps else weights
    scores = -np.concatenate([terms.slopes, terms.in_errors], axis=1).reshape(*values.shape, -1) / 2
    is_possible = (chances > 0) & np.isfinite(scores).all(axis=-1)
    chances = np.where(is_possible, chances, 0.0).T
    chances /= np.maximum(chances.sum(axis=-1, keepdims=True), 1e-300)
    scores = np.where(is_possible[..., None], scores, 0.0).swapaxes(0, 2)
    weighted = (scores * chances[..., None]).swapaxes(-1, -2)
    own = weighted @ scores

    population = subjects.population
    slopes = np.zeros((*own.shape[:3], len(subjects.to_theta)))
    slopes[:, :, :width, : subjects.directions] = solution[..., 1:].swapaxes(0, 1)
    slopes[:, :, width:, subjects.directions :] = population.error_table.basis[
        population.first_error :, output, :KINDS
    ].T
    slopes[own.diagonal(axis1=-2, axis2=-1) == 0] = 0.0  # An argument that tells nothing may have any slope.
    squares = _standardised_squares(scores[..., PREDICTION], chances)
    spreads = (weighted @ squares[..., None]).swapaxes(-1, -2) @ slopes
    return Conditional(slopes.swapaxes(-1, -2) @ own @ slopes, spreads[:, :, 0])


def _standardised_squares(scores: Floats, chances: Floats) -> Floats:
    """What no line in the scores (..., values) explains of their squares, with variance 1."""

    def mean(array: Floats) -> Floats:
        return (array * chances).sum(axis=-1, keepdims=True)

    standard = scores / np.sqrt(mean(scores**2))
    squares = standard**2 - 1 - mean(standard**3) * standard
    variances = mean(squares**2)
    return np.where(variances > _LEAST_SPREAD, squares / np.sqrt(variances), 0.0)


def _counts(subjects: Subjects, arguments: Floats, columns: Ints, detail: Detail) -> _Values:
    """Every count or, if they are too many, some with gaps that widen."""
    ends = np.array([-_REACH, _REACH])[:, None, None]
    least, most = np.nan_to_num(subjects.quantiles(arguments, columns, ends), posinf=0.0, neginf=0.0)
    span = np.maximum(most - least, 0.0)
    count = int(min(span.max() + 1, detail.counts))
    steps = np.arange(count)[:, None, None]
    widening = np.rint(span * (steps / (detail.counts - 1)) ** 2)
    values = least + np.minimum(np.maximum(steps, widening), span)
    padded = np.concatenate([values[:1] - 1, values, values[-1:] + 1])
    return _Values(values, np.zeros(values.shape, np.int64), (padded[2:] - padded[:-2]) / 2, are_gaps=True)


def _measurements(subjects: Subjects, arguments: Floats, columns: Ints, detail: Detail) -> _Values:
    """The quantiles between the limits at Gauss and Legendre's nodes, and then each limit itself."""
    from scipy.special import ndtri

    lower, upper = subjects.limits(columns)

    def reaching(limits: Floats) -> Floats:
        outputs = subjects.outputs[columns]
        return subjects.model.chances_reaching(
            arguments[..., PREDICTION], limits, outputs, further_of(arguments)
        )

    below = 1 - reaching(lower) if lower[0] > -np.inf else 0.0
    above = reaching(upper) if upper[0] < np.inf else 0.0
    first = np.clip(ndtri(below), -_REACH, _REACH)
    last = np.clip(-ndtri(above), -_REACH, _REACH)
    nodes, widths = _legendre(detail.nodes)
    normals = first + (last - first) * (nodes[:, None, None] + 1) / 2

    shape = (detail.nodes + 2, *arguments.shape[:2])
    values = np.empty(shape)
    values[:-2] = subjects.quantiles(arguments, columns, normals)
    values[-2:] = np.where(np.isfinite([lower, upper]), [lower, upper], np.nan)[:, None]
    chances = np.empty(shape)
    chances[:-2] = widths[:, None, None] * (last - first) * np.exp(-(normals**2) / 2) / np.sqrt(8 * np.pi)
    chances[-2] = below
    chances[-1] = above
    sides = np.zeros(shape, np.int64)
    sides[-2] = 1
    sides[-1] = -1
    return _Values(values, sides, chances, are_gaps=False)


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(count)
