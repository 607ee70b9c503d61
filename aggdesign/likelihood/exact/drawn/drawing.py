"""Drawn subjects, which are added where they lessen the Monte Carlo error of a design most for their cost."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.progress import with_progress
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.exact.drawn.quasi_random import (
    SCRAMBLES,
    drawn_subjects,
    rotation_for,
    widenings_for,
)
from aggdesign.likelihood.integration_error import generalised_inverse, positive_diagonal

Adding = Callable[[Floats, np.random.Generator], Floats]
"""From subjects' normal numbers and a source of further ones, what each adds to the information."""

_LOG_DET_ERROR = 0.008
_RELATIVE_ERROR = 0.004  # of a standard error
_WHILE_CHEAP = 0.25  # of both, as long as more subjects cost next to nothing
_TOO_LARGE = 3.0  # times both

# Subjects in each scramble:
_FIRST_COUNT = 256  # of an arm
_FEWEST_COUNT = 2
_MOST_COUNT = 2**14
_AT_ONCE = 512

# Costs are estimated seconds that come from sizes and never from a clock, so that results can be repeated.
_CHEAP_COST = 0.5
_FIRST_COST = 2.0
_MOST_COST = 12.0


class Stream(NamedTuple):
    """Which random numbers a sample takes."""

    seed: int
    number: int


class Sample:
    """The drawn subjects of one part of a stratum.

    Args:
        add: Gives their information.
        slopes: As `rotation_for` takes them.
        stream: Of the subjects.
        cost: Of one subject.
        share: The stratum's, of its arm.
        allotment: Its share of the arm's first subjects.

    Attributes:
        count: The subjects so far, in each scramble.
    """

    def __init__(
        self, add: Adding, slopes: Floats, stream: Stream, cost: float, share: float, allotment: float
    ) -> None:
        self.cost = cost
        self.allotment = allotment
        self.count = 0
        self._add = add
        self._widenings = widenings_for(*slopes.T.shape)
        self._rotation = rotation_for(slopes)
        self._stream = stream
        self._generator = np.random.default_rng(stream)
        self._share = share
        self._sums: Floats | float = 0.0

    @property
    def replicates(self) -> Floats:
        """What it adds to one subject of the arm in each scramble, (scrambles, parameters, parameters)."""
        return np.asarray(self._sums) * (self._share / self.count)

    def first_count(self, of_arm: int) -> int:
        """Its share of an arm's subjects in each scramble. A power of two is the most even."""
        if self.allotment == 1:
            return of_arm
        return max(2 ** round(math.log2(self.allotment * of_arm)), min(_FEWEST_COUNT, of_arm))

    def grow(self, count: int) -> None:
        """To so many subjects in each scramble."""
        normals, weights = drawn_subjects(range(self.count, count), self._widenings, *self._stream, SCRAMBLES)
        for start in with_progress("Simulating subjects", range(0, count - self.count, _AT_ONCE)):
            rows = slice(start, start + _AT_ONCE)
            matrices = self._add(
                normals[:, rows].reshape(-1, len(self._rotation)) @ self._rotation, self._generator
            )
            by_scramble = matrices.reshape(SCRAMBLES, -1, *matrices.shape[1:])
            self._sums += np.einsum("sn,snpq->spq", weights[:, rows], by_scramble)
        self.count = count


def draw_enough(known: Floats, samples: Sequence[tuple[int, Sample]], subjects: int | None) -> Warnings:
    """Grow the samples until a design's information is precise. It warns if that would take too long.

    Args:
        known: The rest of the design's information.
        samples: Each with the size of its arm.
        subjects: The number to draw for each arm, if the user set it. They then do not grow.
    """
    first = _FIRST_COUNT if subjects is None else math.ceil(subjects / SCRAMBLES)
    while (
        subjects is None
        and first > 1
        and sum(_cost(own, own.first_count(first)) for _, own in samples) > _FIRST_COST
    ):
        first //= 2
    for _, sample in samples:
        sample.grow(sample.first_count(first))
    if subjects is not None:
        return ()
    while True:
        errors = _errors(known, np.array([size * sample.replicates for size, sample in samples]))
        variances = errors.sum(axis=0).var(axis=0, ddof=1)
        excess = math.sqrt(variances.max())
        costs = np.array([_cost(sample, sample.count) for _, sample in samples])
        has_room = (costs.sum() + costs <= _MOST_COST) & [sample.count < _MOST_COUNT for _, sample in samples]
        gains = errors[..., variances.argmax()].var(axis=1) / costs * has_room
        chosen = np.flatnonzero(gains > gains.max() / 3)
        cost = costs.sum() + costs[chosen].sum()
        if not len(chosen) or not excess > (_WHILE_CHEAP if cost <= _CHEAP_COST else 1):
            return _shortfall(excess)
        for place in chosen.tolist() if cost <= _MOST_COST else [int(gains.argmax())]:
            samples[place][1].grow(2 * samples[place][1].count)


def _cost(sample: Sample, count: int) -> float:
    return SCRAMBLES * count * sample.cost


def _errors(known: Floats, replicates: Floats) -> Floats:
    """How each sample's scrambles move the log determinant and the standard errors, in the errors wanted.

    From (samples, scrambles, parameters, parameters) to (samples, scrambles, figures).
    """
    if not np.isfinite(replicates).all():
        return np.zeros((*replicates.shape[:2], 1))
    inverse = generalised_inverse(known + replicates.mean(axis=1).sum(axis=0))
    of_log_det = (replicates * inverse).sum(axis=(2, 3))[..., None] / _LOG_DET_ERROR
    of_variances = ((inverse @ replicates) * inverse).sum(axis=3) / positive_diagonal(inverse)
    return np.concatenate([of_log_det, of_variances / (2 * _RELATIVE_ERROR)], axis=2) / math.sqrt(SCRAMBLES)


def _shortfall(excess: float) -> Warnings:
    if excess <= _TOO_LARGE:
        return ()
    text = (
        "Drawing subjects stopped early to save time, so Monte Carlo error may move a standard error of the "
        "exact information by a few percent. Set --samples to draw more."
    )
    return (WarningText(WarningKind.APPROXIMATION, text),)
