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
from aggdesign.core.warnings import Warnings
from aggdesign.likelihood.conditional.batched.search import BatchedSearch
from aggdesign.likelihood.conditional.correlated import CorrelatedSearch
from aggdesign.likelihood.conditional.edges import Edges, edge_finder
from aggdesign.likelihood.conditional.local_search import LocalSearch, Starts, rows_of
from aggdesign.likelihood.conditional.mode_survey import (
    best_screened,
    survey,
    suspect_several,
    suspect_worst_fitted,
)
from aggdesign.likelihood.conditional.mode_warnings import mode_warnings
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes
from aggdesign.likelihood.method import Evaluation, Objective
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData

SOFTNESS = 0.001
"""Of the objective that is reported, in its own units."""
_NARROWING = (0.3, 0.1, 0.03, 0.01, 0.003, SOFTNESS)
_SOFTNESS_AT_EDGE = 1e-6  # for taking a mode right up to its edge
_RESOLUTION = 0.01
_NEAR_TIE = 0.5  # Differences in theta may carry a subject from one mode to another that is this near.
_GREATEST_EXPONENT = 500.0


class Modes(NamedTuple):
    """All subjects' modes at one theta.

    Attributes:
        theta: The population parameters.
        local: The modes in the order of the subjects, with at least one row each.
        best: (subjects,): each subject's best row.
        ofv: (subjects,): each subject's objective.
        scores: (subjects, parameters): its gradient, with the weights of the blend held.
        evaluation: The objective of all the subjects.
        walls: See `Objective.walls`. None where no modes are blended.
    """

    theta: Floats
    local: LocalModes
    best: Ints
    ofv: Floats
    scores: Floats
    evaluation: Evaluation
    walls: Floats | None = None

    @property
    def has_several(self) -> bool:
        """Whether any subject has more than one mode."""
        return len(self.local.subjects) > len(self.best)


class ConditionalObjective(Objective):
    """The objective of individual data, by Laplace's method with FOCE's information for the Hessian.

    Modes are surveyed at the start and the end of a search. In between, they are followed from the best
    evaluation so far, along d(eta)/d(theta).

    Args:
        population: The model.
        data: Only individual data sets are used.
        interaction: Whether the size of an error follows the subject's own prediction, or the typical one.
        needs_gradient: Without it, a gradient that would take differences is left incomplete.
        true_hessian: Whether the Laplace term has the Hessian at the mode, as in NONMEM's LAPLACIAN.

    Attributes:
        edges: Where the predictions have kinks or jumps within reach, as of the last full survey.
        may_have_several: Whether subjects may have several modes, so that each gets a full survey.
    """

    def __init__(
        self,
        population: Population,
        data: Sequence[Dataset],
        interaction: bool = True,
        needs_gradient: bool = True,
        true_hessian: bool = False,
    ) -> None:
        self.population = population
        self.interaction = interaction
        self.true_hessian = true_hessian
        individual = [dataset for dataset in data if isinstance(dataset, IndividualData)]
        self.observations = Observations(population, individual)
        self.search: LocalSearch
        if population.autocorrelated:
            self.search = CorrelatedSearch(self.observations, interaction, needs_gradient, true_hessian)
        elif population.has_arguments or true_hessian:
            self.search = BatchedSearch(self.observations, interaction, needs_gradient, true_hessian)
        else:
            self.search = LocalSearch(self.observations, interaction)
        self.edges: Edges | None = None
        self.may_have_several = False
        self._softness = SOFTNESS
        self._best: Modes | None = None
        self._latest: Modes | None = None
        self._origin: Floats | None = None

    def with_data(self, data: Sequence[Dataset]) -> "ConditionalObjective":
        """It knows none of this one's modes."""
        return type(self)(self.population, data, self.interaction, true_hessian=self.true_hessian)

    def __call__(self, theta: Floats) -> Evaluation:
        return self.modes(theta).evaluation

    def modes(self, theta: Floats) -> Modes:
        """The modes at theta, followed from those of the best evaluation so far."""
        best = self._best
        if best is None:
            return self.survey_at(theta)
        change = theta - best.theta
        if not np.count_nonzero(change):
            return best
        local = best.local
        etas = local.etas + change @ local.eta_slopes if _is_short(change, best.theta) else local.etas
        modes = self._modes_from(theta, Starts(local.subjects, etas, local.pieces, local.edge_values))
        if modes.evaluation.ofv < best.evaluation.ofv:
            self._best = modes
        return modes

    def best_modes(self, theta: Floats) -> LocalModes:
        """Each subject's best mode, with the subject's objective. One on an edge is taken right up to it."""
        modes = self.modes(theta)
        best = rows_of(modes.local, modes.best)
        if best.on_edge.any():
            best = self.search.locate(theta, _following(best), self.edges, _SOFTNESS_AT_EDGE)
        return best._replace(ofv=modes.ofv)

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        """They are NaN for a subject whose mode was not found."""
        if subjects is not None and subjects is not self.observations.data:
            return self.with_data([subjects]).scores(theta)
        modes = self.modes(theta)
        return np.where(np.isfinite(modes.ofv)[:, None], modes.scores, np.nan)

    def check(self, theta: Floats) -> Warnings:
        """`check_data`, and the `caveats`."""
        return *self.check_data(theta), *self.caveats(theta)

    def caveats(self, theta: Floats) -> Warnings:
        """They are about modes that compete, or that lie on a jump."""
        all_modes = self.modes(theta).local
        if not self.may_have_several:
            return ()
        methods = "laplace, foce and focei" if self.true_hessian else "foce and focei"
        return tuple(mode_warnings(self.observations, all_modes, self.best_modes(theta), self.edges, methods))

    def check_data(self, theta: Floats) -> Warnings:
        """The part of `check` that holds for any method that integrates these subjects' likelihoods."""
        warnings = self.observations.check(theta)
        has_failed = ~np.isfinite(self.modes(theta).ofv)
        if has_failed.any():
            raise self.observations.failure(int(has_failed.argmax()), theta)
        return warnings

    def walls(self, theta: Floats) -> Floats | None:
        """They stand where a blend passes from one mode to another."""
        if not self.may_have_several:
            return None
        if self._latest is not None and np.array_equal(theta, self._latest.theta):
            return self._latest.walls
        return self.modes(theta).walls

    def is_smooth(self, theta: Floats) -> bool:
        """It is not where two of a subject's modes nearly tie, or where the best lies on an edge."""
        modes = self.modes(theta)
        local = modes.local
        subjects_best = local.inner[modes.best][local.subjects]
        is_near_best = local.inner < subjects_best + _NEAR_TIE
        return is_near_best.sum() <= len(modes.best) and not local.on_edge[is_near_best].any()

    def approach(self, theta: Floats) -> Floats:
        """Find the modes at theta, and widen the blend if there are several. Theta does not move."""
        if self._best is None or not np.allclose(theta, self._best.theta, rtol=1e-12, atol=0):
            self._start(theta)
            if self._edges_at(theta) or suspect_worst_fitted(self.search, theta, self.modes(theta).local):
                self.survey_at(theta, thorough=True)
        self._origin = theta
        if self.may_have_several:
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
        followed = self.modes(theta)
        was_several = self.may_have_several
        surveyed = self.survey_at(theta)
        if self.may_have_several and not was_several and self._origin is not None:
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
        modes = self._start(theta) if first_look else self.modes(theta)
        edges = self._edges_at(theta)
        if self.population.effects and not self.may_have_several:
            self.may_have_several = (
                thorough or edges is not None or suspect_several(self.search, theta, modes.local, first_look)
            )
        if self.may_have_several:
            self.edges = edges
            surveyed = survey(self.search, theta, modes.local, edges, self._softness)
            modes = self._modes_from(theta, _following(surveyed))
            self.resolution = _RESOLUTION
        self._best = modes
        return modes

    def _start(self, theta: Floats) -> Modes:
        """Forget the modes, and search from the typical subject."""
        self.edges = None
        self.may_have_several = False
        self._softness = SOFTNESS
        self.resolution = 0.0
        self.slack = 0.0
        self.ofv_at_start = math.inf
        count = len(self.observations)
        starts = Starts(np.arange(count), np.zeros((count, self.population.effects)))
        self._best = self._modes_from(theta, starts)
        has_failed = ~np.isfinite(self._best.ofv)
        if has_failed.any() and self.population.effects and not self.population.model.is_classical:
            # A typical chance may round to 0 or 1, and yet these subjects' own need not.
            starts.etas[has_failed] = best_screened(self.observations, theta, starts.subjects[has_failed], 1)[
                :, 0
            ]
            self._best = self._modes_from(theta, starts)
        return self._best

    def _edges_at(self, theta: Floats) -> Edges | None:
        finder = edge_finder(self.observations.solver, self.population.model.observed_variables)
        return finder.within_reach(self.population, theta)

    def _blend(self, theta: Floats, softness: float) -> None:
        """Use this softness from here on."""
        local = self.modes(theta).local
        self._softness = softness
        self.slack = 0.01 * softness if softness > SOFTNESS else 0.0
        self._best = self._modes_from(theta, _following(local))

    def _modes_from(self, theta: Floats, starts: Starts) -> Modes:
        has_several = len(starts.subjects) != len(self.observations)
        local, curvatures = self.search(theta, starts, self.edges, self._softness, apart=has_several)
        if has_several:
            self._latest = _blended(theta.copy(), local, curvatures, self._softness)
        else:
            evaluation = Evaluation(_total(local.ofv), local.scores.sum(axis=0), curvatures[0])
            self._latest = Modes(theta.copy(), local, local.subjects, local.ofv, local.scores, evaluation)
        return self._latest


def _following(modes: LocalModes) -> Starts:
    """Starts at these modes, each in its own piece."""
    return Starts(modes.subjects, modes.etas, modes.pieces, modes.edge_values)


@np.errstate(invalid="ignore", over="ignore")
def _blended(theta: Floats, local: LocalModes, curvatures: Floats, softness: float) -> Modes:
    """Each subject's objective with the mean determinant of its modes, weighted by exp(-inner / softness).

    A mode on a kink is the mode of the pieces on both sides. Their weights then come out as the shares in
    which their gradients cancel, so the objective is continuous as a mode passes from one side to the other.
    """
    subjects = local.subjects
    first_rows = np.flatnonzero(np.diff(subjects, prepend=-1))
    best = np.lexsort((local.inner, subjects))[first_rows]
    log_weights = np.nan_to_num((local.inner[best][subjects] - local.inner) / softness)
    above_best = np.nan_to_num(local.ofv - local.ofv[best][subjects], posinf=0.0)
    weights = np.exp(log_weights)
    shares = np.exp(np.minimum(log_weights + above_best, _GREATEST_EXPONENT))
    total_weights = np.add.reduceat(weights, first_rows)
    total_shares = np.add.reduceat(shares, first_rows)
    ofv = local.ofv[best] + np.log(total_shares / total_weights)

    weights /= total_weights[subjects]
    shares /= total_shares[subjects]
    scores = np.add.reduceat(shares[:, None] * local.scores, first_rows)
    mean_inner_scores = np.add.reduceat(shares[:, None] * local.inner_scores, first_rows)
    weight_slopes = (mean_inner_scores[subjects] - local.inner_scores) / softness
    evaluation = Evaluation(
        ofv=_total(ofv),
        gradient=scores.sum(axis=0) - weights @ weight_slopes,
        curvature=np.tensordot(shares, curvatures, 1),
    )
    walls = (weight_slopes.T * shares) @ weight_slopes
    return Modes(theta, local, best, ofv, scores, evaluation, walls)


def _total(ofv: Floats) -> float:
    total = float(ofv.sum())
    return total if math.isfinite(total) else math.inf


def _is_short(change: Floats, theta: Floats) -> bool:
    """Whether no parameter changes by more than its own size, so that the modes can be extrapolated."""
    return not np.count_nonzero(np.abs(change) > np.abs(theta) + 1e-3)
