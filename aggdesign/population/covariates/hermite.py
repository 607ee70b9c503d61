"""Gauss-Hermite's rule for a few plain covariates, with its error against a denser rule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.covariates.cloud import Cloud
from aggdesign.population.covariates.features import Effects, features_of, has_values, past_zero
from aggdesign.population.covariates.reduction import error_between
from aggdesign.study.design.covariates.checks import FARTHEST_SCORE
from aggdesign.study.design.covariates.distributions import CovariateDistribution
from aggdesign.study.design.covariates.joint import JointCovariates

_NODES = {1: (5, 16), 2: (4, 10), 3: (3, 6)}
"""By the number of covariates: the nodes for each in the rule, and in the one that checks it."""
_LENGTH = 0.35  # as `Detail.length`


class HermitePair(NamedTuple):
    """The usual rule and the one that checks it.

    Attributes:
        few: The subjects of the first.
        many: Those of the second.
        error: Of the first against the second, as `Reduction.error`.
        is_cut_short: Whether the second leaves out a tail in which the model has no value, or is `past_zero`.
    """

    few: Cloud
    many: Cloud
    error: float
    is_cut_short: bool


def gauss_hermite(nodes: int, dimension: int) -> tuple[Floats, Floats]:
    """The tensor-product rule for a standard normal: points (nodes^dimension, dimension) and weights."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    weights = weights / weights.sum()
    combinations = np.indices((nodes,) * dimension).reshape(dimension, nodes**dimension).T
    return points[combinations], weights[combinations].prod(axis=1)


def is_plain(effects: Effects, joint: JointCovariates, names: Sequence[str]) -> bool:
    """Whether these drawn covariates are few, independent and bell-shaped, act smoothly and set no dose."""
    are_bells = len(names) in _NODES and all(_is_bell_shaped(joint.covariates.get(name)) for name in names)
    is_tied = any(name in names for pair in joint.correlations for name in pair.between)
    is_computed = not effects.terms.names.intersection(joint.varying) <= set(names)
    sets_doses = any(name in joint.varying for dose in effects.doses for name in dose.uses)
    return are_bells and not (is_tied or is_computed or sets_doses or effects.terms.has_switch)


def hermite_pair(effects: Effects, joint: JointCovariates, names: Sequence[str]) -> HermitePair:
    """The rules for covariates that are plain."""
    few, many = (_nodes(joint, names, count) for count in _NODES[len(names)])
    if not has_values(effects, joint, few).all():
        return HermitePair(few, few, 0.0, is_cut_short=False)  # The solver refuses it, by its cause.
    is_usable = has_values(effects, joint, many) & ~past_zero(effects, joint, many)
    many = many.taken(np.flatnonzero(is_usable), many.shares[is_usable])
    return HermitePair(few, many, _error(effects, joint, few, many), is_cut_short=not is_usable.all())


def _is_bell_shaped(covariate: object) -> bool:
    return isinstance(covariate, CovariateDistribution) and not (covariate.uses or covariate.range)


def _nodes(joint: JointCovariates, names: Sequence[str], count: int) -> Cloud:
    """No further out than the subjects for whom the arm was checked."""
    points, shares = gauss_hermite(count, len(names))
    points = np.clip(points, -FARTHEST_SCORE, FARTHEST_SCORE)
    drawn = {
        name: item.at(scores, {})
        for name, scores in zip(names, points.T, strict=True)
        if isinstance(item := joint.covariates[name], CovariateDistribution)
    }
    return Cloud(drawn, shares, is_complete=False)


def _error(effects: Effects, joint: JointCovariates, few: Cloud, many: Cloud) -> float:
    """Both are placed as one set, so that they have the same scales."""
    drawn = {name: np.append(values, many.drawn[name]) for name, values in few.drawn.items()}
    shares = np.append(np.zeros(len(few.shares)), many.shares)
    features = features_of(effects, joint, Cloud(drawn, shares, is_complete=False))
    return error_between(features, shares, np.append(few.shares, np.zeros(len(many.shares))), _LENGTH)
