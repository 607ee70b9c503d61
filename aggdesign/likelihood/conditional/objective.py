"""The FOCE objective of NONMEM, with or without interaction (Wang 2007; Almquist et al. 2015).

It is taken at each subject's best mode. Where two modes change places the Laplace term jumps, so modes that
tie to within a `softness` are blended. A search begins with a wide blend and narrows it.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.conditional.correlated import CorrelatedSearch
from aggdesign.likelihood.conditional.edges import Edges, edge_finder
from aggdesign.likelihood.conditional.local_search import LocalSearch, Starts, rows_of
from aggdesign.likelihood.conditional.mode_survey import survey, suspect_several, suspect_worst_fitted
from aggdesign.likelihood.conditional.mode_warnings import mode_warnings
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes
from aggdesign.likelihood.method import Evaluation, Objective
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData

SOFTNESS = 0.001
"""Of the objective that is reported, in its own units."""
_NARROWING = (0.3, 0.1, 0.03, 0.01, 0.003, SOFTNESS)
_RESOLUTION = 0.01
_NEAR_TIE = 0.5  # Differences in theta may carry a subject from one mode to another that is this near.


class Modes(NamedTuple):
    """All subjects' modes at one theta."""

    theta: Floats
    local: LocalModes
    """In the order of the subjects, with at least one row each."""
    best: Ints
    """Each subject's best row."""
    ofv: Floats
    scores: Floats
    """Each subject's objective, and its gradient with the blend held."""
    evaluation: Evaluation
    walls: Floats | None = None

    @property
    def has_several(self) -> bool:
        """Whether any subject has more than one mode."""
        return len(self.local.subjects) > len(self.best)


class ConditionalObjective(Objective):
    """Modes are surveyed at the start and the end of a search. In between, they are followed from the best
    evaluation so far, along d(eta)/d(theta).
    """

    def __init__(
        self,
        population: Population,
        data: Sequence[Dataset],
        interaction: bool = True,
        needs_gradient: bool = True,
    ) -> None:
        """Without `needs_gradient`, a gradient that would take differences is left at 0."""
        self.population = population
        self.interaction = interaction
        self.observations = Observations(population, [one for one in data if isinstance(one, IndividualData)])
        self.search = (
            CorrelatedSearch(self.observations, interaction, needs_gradient)
            if population.autocorrelated
            else LocalSearch(self.observations, interaction)
        )
        self.edges: Edges | None = None
        self.several = False
        """Whether subjects may have several modes, so that each gets a full survey."""
        self._softness = SOFTNESS
        self._best: Modes | None = None
        self._latest: Modes | None = None
        self._origin: Floats | None = None

    def with_data(self, data: Sequence[Dataset]) -> "ConditionalObjective":
        return type(self)(self.population, data, self.interaction)

    def __call__(self, theta: Floats) -> Evaluation:
        return self.modes(theta).evaluation

    def modes(self, theta: Floats) -> Modes:
        if self._best is None:
            return self.survey_at(theta)
        best = self._best
        change = theta - best.theta
        if not np.count_nonzero(change):
            return best
        local = best.local
        etas = local.etas + change @ local.eta_slopes if _is_short(change, best.theta) else local.etas
        found = self._modes_from(theta, _following(local)._replace(etas=etas))
        if found.evaluation.ofv < best.evaluation.ofv:
            self._best = found
        return found

    def best_modes(self, theta: Floats) -> LocalModes:
        """A row a subject. A mode on an edge is taken right up to it."""
        modes = self.modes(theta)
        best = rows_of(modes.local, modes.best)
        if best.on_edge.any():
            best = self.search.locate(theta, _following(best), self.edges, 1e-6)
        return best._replace(ofv=modes.ofv)

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        if subjects is not None and subjects is not self.observations.data:
            return self.with_data([subjects]).scores(theta)
        modes = self.modes(theta)
        return np.where(np.isfinite(modes.ofv)[:, None], modes.scores, np.nan)

    def check(self, theta: Floats) -> tuple[str, ...]:
        return *self.check_data(theta), *self.caveats(theta)

    def caveats(self, theta: Floats) -> tuple[str, ...]:
        every = self.modes(theta).local
        if not self.several:
            return ()
        return tuple(mode_warnings(self.observations, every, self.best_modes(theta), self.edges))

    def check_data(self, theta: Floats) -> tuple[str, ...]:
        """The part of `check` that holds for any method that sees these subjects."""
        notes = self.observations.check(theta)
        failed = ~np.isfinite(self.modes(theta).ofv)
        if failed.any():
            raise self.observations.failure(int(failed.argmax()))
        return notes

    def walls(self, theta: Floats) -> Floats | None:
        if not self.several:
            return None
        if self._latest is not None and np.array_equal(theta, self._latest.theta):
            return self._latest.walls
        return self.modes(theta).walls

    def is_smooth(self, theta: Floats) -> bool:
        modes = self.modes(theta)
        local = modes.local
        near_best = local.inner < local.inner[modes.best][local.subjects] + _NEAR_TIE
        return near_best.sum() <= len(modes.best) and not local.on_edge[near_best].any()

    def approach(self, theta: Floats) -> Floats:
        if self._best is None or not np.allclose(theta, self._best.theta, rtol=1e-12, atol=0):
            self._start(theta)
            if self._edges_at(theta) or suspect_worst_fitted(self.search, theta, self.modes(theta).local):
                self.survey_at(theta, thorough=True)
        self._origin = theta
        if self.several:
            self.ofv_at_start = self(theta).ofv
            self._blend(theta, _NARROWING[0])
        return theta

    def refresh(self, theta: Floats) -> bool:
        """Narrow the blend, or else look for better modes than those that were followed."""
        if self._softness > SOFTNESS:
            if self._softness == _NARROWING[0]:
                self.survey_at(theta)
            self._blend(theta, _NARROWING[_NARROWING.index(self._softness) + 1])
            return True
        followed, was_several = self.modes(theta), self.several
        surveyed = self.survey_at(theta)
        if self.several and not was_several and self._origin is not None:
            # The search so far may have followed wrong modes into another valley.
            at_origin = copy.copy(self)
            at_origin._start(self._origin)
            self.ofv_at_start = at_origin.survey_at(self._origin, thorough=True).evaluation.ofv
            self._blend(theta, _NARROWING[0])
            return True
        return abs(surveyed.evaluation.ofv - followed.evaluation.ofv) > _RESOLUTION

    def survey_at(self, theta: Floats, thorough: bool = False) -> Modes:
        """Look for modes besides those being followed, and follow those that matter from here on.

        Unless it is `thorough`, a smooth model is only probed, until that shows a subject with several.
        """
        first_look = self._best is None
        found = self._start(theta) if first_look else self.modes(theta)
        edges = self._edges_at(theta)
        if self.population.effects and not self.several:
            self.several = (
                thorough or edges is not None or suspect_several(self.search, theta, found.local, first_look)
            )
        if self.several:
            self.edges = edges
            found = self._modes_from(
                theta, _following(survey(self.search, theta, found.local, edges, self._softness))
            )
            self.resolution = _RESOLUTION
        self._best = found
        return found

    def _start(self, theta: Floats) -> Modes:
        """Forget the modes, and search from the typical subject."""
        self.edges, self.several, self._softness = None, False, SOFTNESS
        self.resolution, self.slack, self.ofv_at_start = 0.0, 0.0, math.inf
        count = len(self.observations)
        self._best = self._modes_from(
            theta, Starts(np.arange(count), np.zeros((count, self.population.effects)))
        )
        return self._best

    def _edges_at(self, theta: Floats) -> Edges | None:
        return edge_finder(self.observations.solver).within_reach(self.population, theta)

    def _blend(self, theta: Floats, softness: float) -> None:
        local = self.modes(theta).local
        self._softness = softness
        self.slack = 0.01 * softness if softness > SOFTNESS else 0.0
        self._best = self._modes_from(theta, _following(local))

    def _modes_from(self, theta: Floats, starts: Starts) -> Modes:
        one_each = len(starts.subjects) == len(self.observations)
        local, curvatures = self.search(theta, starts, self.edges, self._softness, apart=not one_each)
        if one_each:
            evaluation = Evaluation(_total(local.ofv), local.scores.sum(axis=0), curvatures[0])
            self._latest = Modes(theta.copy(), local, local.subjects, local.ofv, local.scores, evaluation)
        else:
            self._latest = _blended(theta.copy(), local, curvatures, self._softness)
        return self._latest


def _following(modes: LocalModes) -> Starts:
    return Starts(modes.subjects, modes.etas, modes.pieces, modes.edge_values)


@np.errstate(invalid="ignore", over="ignore")
def _blended(theta: Floats, local: LocalModes, curvatures: Floats, softness: float) -> Modes:
    """Each subject's objective with the mean determinant of its modes, weighted by exp(-inner / softness).

    A mode on a kink is the mode of the pieces on both sides. Their weights then come out as the shares in
    which their gradients cancel, so the objective is continuous as a mode passes from one side to the other.
    """
    subjects = local.subjects
    firsts = np.flatnonzero(np.diff(subjects, prepend=-1))
    best = np.lexsort((local.inner, subjects))[firsts]
    log_weights = np.nan_to_num((local.inner[best][subjects] - local.inner) / softness)
    laplace_terms = np.nan_to_num(local.ofv - local.ofv[best][subjects], posinf=0.0)
    weights = np.exp(log_weights)
    shares = np.exp(np.minimum(log_weights + laplace_terms, 500.0))
    total_weights, total_shares = np.add.reduceat(weights, firsts), np.add.reduceat(shares, firsts)
    ofv = local.ofv[best] + np.log(total_shares / total_weights)
    weights /= total_weights[subjects]
    shares /= total_shares[subjects]
    scores = np.add.reduceat(shares[:, None] * local.scores, firsts)
    mean_inner_scores = np.add.reduceat(shares[:, None] * local.inner_scores, firsts)
    weight_slopes = (mean_inner_scores[subjects] - local.inner_scores) / softness
    evaluation = Evaluation(
        ofv=_total(ofv),
        gradient=scores.sum(axis=0) - weights @ weight_slopes,
        curvature=np.tensordot(shares, curvatures, 1),
    )
    return Modes(theta, local, best, ofv, scores, evaluation, (weight_slopes.T * shares) @ weight_slopes)


def _total(ofv: Floats) -> float:
    total = float(ofv.sum())
    return total if math.isfinite(total) else math.inf


def _is_short(change: Floats, theta: Floats) -> bool:
    return not np.count_nonzero(np.abs(change) > np.abs(theta) + 1e-3)
