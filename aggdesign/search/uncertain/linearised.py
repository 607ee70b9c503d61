"""A quick score over many drawn generators: one scoring step stands for each refit.

A refit for every draw and candidate would take hours. But a draw's fit to a candidate lies near its fit to
another design, its centre. At the centre, the candidate's expected data give the objective a gradient g and
the information M. The fit is then about M⁻¹ g / 2 away, and has the covariance M⁻¹.
"""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.optimiser.step import LINEAR
from aggdesign.search.criteria.factorisation import inverse
from aggdesign.search.criteria.interest import dosing_key
from aggdesign.search.design import Design, Group
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.uncertain.slopes import Centre, Slopes, slopes_at

_MOST_KEPT = 64
_LONGEST_STEP = 5.0
"""On a log scale. Anything longer is as bad as can be."""


class _Aims(NamedTuple):
    """The quantities of interest at each centre, over their reference values there.

    Attributes:
        values: (draws, 1, quantities).
        gradients: (draws, 1, quantities, parameters).
    """

    values: Floats
    gradients: Floats


class LinearisedScorer(CriterionScorer):
    """The mean over drawn generators of about what `RefitScorer` gives under each.

    Scores are logarithms, so a few wild draws do not dominate their mean.

    Args:
        stated: The scorer under the generator as stated. It gives the criterion, the steps and the faults.
        centres: One for each draw.
        worst: The score of a draw that fails. No draw scores less.
    """

    def __init__(self, stated: RefitScorer, centres: Sequence[Centre], worst: float) -> None:
        self.stated = stated
        self.problem = stated.problem
        self.criterion = stated.criterion
        self.centres = centres
        self.worst = worst
        self.budget = stated.budget
        self.step = stated.step
        self.tolerance = stated.tolerance
        self._thetas = np.array([centre.theta for centre in centres])[:, None]
        self._free = np.array([centre.free for centre in centres])[:, None]
        self._slopes: dict[Hashable, Slopes] = {}
        self._aims: dict[Hashable, _Aims] = {}

    def score(self, design: Design) -> float:
        """-inf if it is as bad as can be under every draw."""
        return self.score_as_sampled(design, design)

    def score_as_sampled(self, design: Design, sampled: Design) -> float:
        """The score of a design whose subjects are in fact sampled as these groups are."""
        return float(self._scores(design, sampled, [group.times for group in sampled]))

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """A group whose times stay the same is worked out once."""
        return self._scores(design, design, times)

    def fault_in(self, design: Design) -> str:
        """That under the generator as stated."""
        return self.stated.fault_in(design)

    def centred_at(self, design: Design) -> "LinearisedScorer":
        """The scorer that is the most exact near this design. A draw that fails there keeps its centre."""
        centres = []
        for centre in self.centres:
            with suppress(AggdesignError), np.errstate(all="ignore"):
                if math.isfinite(centre.scorer.score(design)):
                    _, fit = centre.scorer.fit_to(design)
                    centre = Centre(centre.scorer, fit.theta, ~fit.at_bound)
            centres.append(centre)
        return LinearisedScorer(self.stated, centres, self.worst)

    @np.errstate(all="ignore")
    def _scores(self, design: Design, sampled: Design, times: Sequence[Floats]) -> Floats:
        shape = np.broadcast_shapes(*(block.shape[:-1] for block in times))
        draws, _, size = self._thetas.shape
        gradient = np.zeros((draws, *shape, size))
        information = np.zeros((draws, *shape, size, size))
        for group, block in zip(sampled, times, strict=True):
            slopes = self._of_group(group, block.reshape(-1, block.shape[-1]))
            leading = (draws, *(1,) * (len(shape) + 1 - block.ndim), *block.shape[:-1])
            gradient += group.subjects * slopes.gradient.reshape(*leading, size)
            information += group.subjects * slopes.information.reshape(*leading, size, size)
        slopes = Slopes(gradient.reshape(draws, -1, size), information.reshape(draws, -1, size, size))
        if self.criterion.includes_bias:
            scores = self._by_errors(design, slopes)
        else:
            scores = self._by_information(design, slopes.information)
        return _mean(scores, self.worst).reshape(shape)

    def _with_held(self, information: Floats) -> Floats:
        """A parameter at a bound counts as known."""
        both_free = self._free[..., None] & self._free[..., None, :]
        held = ~self._free[..., None] * np.eye(information.shape[-1]) * self.criterion.held_information
        return np.where(both_free, information, held)

    def _by_information(self, design: Design, information: Floats) -> Floats:
        """(draws, candidates)."""
        prior = 0.0 if self.stated.prior is None else self.stated.prior
        pairs = zip(self.centres, self._with_held(information + prior), strict=True)
        return np.array([centre.scorer.criterion.for_design(design).values(own) for centre, own in pairs])

    def _by_errors(self, design: Design, slopes: Slopes) -> Floats:
        """(draws, candidates). A positive parameter takes its step on the log scale."""
        covariance = inverse(self._with_held(slopes.information))
        steps = -(covariance @ (self._free * slopes.gradient)[..., None])[..., 0] / 2
        is_logged = space_of(self.stated.population).links != LINEAR
        log_steps = np.where(is_logged, steps / self._thetas, 0.0).clip(-_LONGEST_STEP, _LONGEST_STEP)
        steps = np.where(is_logged, self._thetas * np.expm1(log_steps), steps)
        aims = self._aims_of(design)
        biases = aims.values - 1 + (aims.gradients @ steps[..., None])[..., 0]
        gradients = aims.gradients * np.exp(log_steps)[..., None, :]
        variances = ((gradients @ covariance) * gradients).sum(axis=-1)
        return -np.log((biases**2 + variances).mean(axis=-1))

    def _aims_of(self, design: Design) -> _Aims:
        key = dosing_key(design) if self.stated.targets.following else None
        if key not in self._aims:
            _make_room(self._aims)
            values = []
            gradients = []
            for centre in self.centres:
                quantities, truth = centre.scorer.targets.of(design)
                interest = quantities.at(centre.theta)
                values.append([interest.values / truth])
                gradients.append([interest.gradients / truth[:, None]])
            self._aims[key] = _Aims(np.array(values), np.array(gradients))
        return self._aims[key]

    def _of_group(self, group: Group, times: Floats) -> Slopes:
        """For one subject of a group, at each candidate's times (candidates, samples)."""
        key = dosing_key((group,)), group.outputs.tobytes(), times.tobytes()
        if key in self._slopes:
            return self._slopes[key]
        slopes = slopes_at(self.centres, group, times)
        if len(times) == 1:
            _make_room(self._slopes)
            self._slopes[key] = slopes
        return slopes


class MeanOfRefits(CriterionScorer):
    """What a `LinearisedScorer` comes near, by a true refit for each of its draws."""

    def __init__(self, linearised: LinearisedScorer) -> None:
        self.criterion = linearised.criterion
        self.parts = [centre.scorer for centre in linearised.centres]
        self.worst = linearised.worst

    def score(self, design: Design) -> float:
        """-inf if it is as bad as can be under every draw."""
        return float(_mean(np.array([part.score(design) for part in self.parts]), self.worst))


def _mean(scores: Floats, worst: float) -> Floats:
    """Over the draws, which are the first axis. A score that is NaN or less than the worst counts as that."""
    is_usable = scores > worst
    return np.where(is_usable.any(axis=0), np.where(is_usable, scores, worst).mean(axis=0), -math.inf)


def _make_room(cache: dict[Hashable, Slopes] | dict[Hashable, _Aims]) -> None:
    if len(cache) >= _MOST_KEPT:
        del cache[next(iter(cache))]
