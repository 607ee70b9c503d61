"""The exact marginal likelihood by importance sampling, as a smooth function of theta with its gradient."""

import copy
import math
from collections.abc import Iterable, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import Warnings
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.importance.integral import Draws, Integrals, integrate
from aggdesign.likelihood.importance.proposal import Proposal, in_parts
from aggdesign.likelihood.importance.saem import run_saem
from aggdesign.likelihood.integration_error import DrawError, scatter_between, student_square
from aggdesign.likelihood.method import Evaluation, Integration, Objective
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData

SAMPLES = 512
"""The draws for each subject, unless the user sets them."""
_SETTLED = 1.0  # The proposal is made anew until a search moves less than this, in the objective.
_NEAR_MODE = 0.5  # And until each subject's draws are centred so near the mode, in posterior SDs.
_SCATTER_SETS = 6  # of draws, between which the Monte Carlo error is measured
_BIAS_SET_FACTOR = 6  # The set that shows the bias has so many times the draws.
_UNBIASED = 2**15  # With more draws a subject, the bias is far below the scatter.
_KEPT_NUMBERS = 2**23  # Draws are kept between evaluations if they are no more than this.
_SAEM_STREAM = 4  # keeps SAEM's random numbers apart from others of the same seed


class ImportanceObjective(Objective):
    """-2 log-likelihood of individual data, with the random effects integrated out by importance sampling.

    The draws come from a `Proposal` that is made at one `theta`, the anchor, and is frozen during a search.
    FOCE finds the modes that it is built on, and gives the curvature.

    Args:
        population: The model's parameters.
        data: Individual data.
        integration: The seed, and the number of draws for each subject.
        scramble: Picks one of the independent sets of draws.
        single_use: Save time by fitting mixtures only if some subjects have several modes.
    """

    resolution = 0.01

    def __init__(
        self,
        population: Population,
        data: Sequence[Dataset],
        integration: Integration,
        scramble: int = 0,
        single_use: bool = False,
    ) -> None:
        self.population = population
        self.integration = integration
        self.scramble = scramble
        self.single_use = single_use
        self.samples = integration.samples or SAMPLES
        self.laplace = ConditionalObjective(population, data, needs_gradient=False)
        self._proposal: Proposal | None = None
        self._kept_draws: list[Draws] = []

    def __copy__(self) -> "ImportanceObjective":
        other = object.__new__(ImportanceObjective)
        other.__dict__.update(vars(self), laplace=copy.copy(self.laplace))
        return other

    def __call__(self, theta: Floats) -> Evaluation:
        laplace = self.laplace(theta)
        try:
            ofv, scores = self.integrals(theta)
        except np.linalg.LinAlgError:
            return Evaluation(math.inf, laplace.gradient, laplace.curvature)
        total = float(ofv.sum()) if np.isfinite(ofv).all() else math.inf
        curvature = laplace.curvature
        if self.laplace.edges is not None:
            curvature = _with_jumps(curvature, scores)
        return Evaluation(total, scores.sum(axis=0), curvature)

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        """Other subjects get a proposal of their own."""
        if subjects is not None and subjects is not self.laplace.observations.data:
            return self.with_data([subjects]).scores(theta)
        return self.integrals(theta).scores

    def integrals(self, theta: Floats) -> Integrals:
        """Each subject's objective and scores."""
        return self._integrals(theta, self.scramble, self.samples)

    def with_data(self, data: Sequence[Dataset]) -> "ImportanceObjective":
        """It shares no modes and no proposal with this one."""
        return ImportanceObjective(self.population, data, self.integration)

    def check(self, theta: Floats) -> Warnings:
        """FOCE's check of the data, without its warnings about its own approximation."""
        return self.laplace.check_data(theta)

    def approach(self, theta: Floats) -> Floats:
        """Run SAEM, and anchor the proposal where that ends."""
        if self.laplace.survey_at(theta, thorough=False).has_several:
            self._anchor_at(theta)
            self.ofv_at_start = self(theta).ofv
        theta = run_saem(self.laplace, theta, np.random.default_rng([self.integration.seed, _SAEM_STREAM]))
        self._anchor_at(theta)
        return theta

    def refresh(self, theta: Floats) -> bool:
        """Anchor the proposal anew, if the search has moved far from its anchor, or a variance towards 0."""
        proposal = self._proposal_for(theta)
        change = theta - proposal.theta
        is_near = 0.5 * change @ self._curvature_at(theta) @ change < _SETTLED
        has_faded = (proposal.faint_at(theta) & ~proposal.faint).any()
        if is_near and not has_faded and not self._has_left_modes(theta):
            return False
        self._anchor_at(theta)
        return True

    def draw_error(self, theta: Floats) -> DrawError:
        """The scatter between independent sets of draws, and their bias.

        The log of a mean of few draws is too low, and subjects' biases add up where their random errors
        cancel. The bias falls in proportion to the draws, so one larger set shows its size.
        """
        scrambles = range(self.scramble, self.scramble + _SCATTER_SETS)
        sets = [self._integrals(theta, scramble, self.samples) for scramble in scrambles]
        ofv_by_subject = np.array([integrals.ofv for integrals in sets])
        totals = ofv_by_subject.sum(axis=1)
        gradients = np.array([integrals.scores.sum(axis=0) for integrals in sets])
        error = scatter_between(totals, gradients, self.samples)
        # So few totals may agree by chance. The subjects' own variances add up to a steadier estimate.
        steadier = student_square(_SCATTER_SETS) * float(ofv_by_subject.var(axis=0, ddof=1).sum())
        error = error._replace(ofv_scatter=max(error.ofv_scatter, steadier))
        if self.samples > _UNBIASED:
            return error
        larger = self._integrals(theta, scrambles.stop, _BIAS_SET_FACTOR * self.samples)
        to_endless_draws = _BIAS_SET_FACTOR / (_BIAS_SET_FACTOR - 1)
        return error._replace(
            ofv_bias=to_endless_draws * float(totals.mean() - larger.ofv.sum()),
            gradient_bias=to_endless_draws * (gradients.mean(axis=0) - larger.scores.sum(axis=0)),
        )

    def _has_left_modes(self, theta: Floats) -> bool:
        """Whether the draws of a subject with one mode are no longer about it.

        Parameters can move far where the objective is flat, as it is for an arm with few responses. The draws
        follow only those that have random effects. A classical model is left to the test of the objective.
        """
        effects = self.population.effects
        if self.population.model.is_classical or not effects:
            return False
        local = self.laplace.modes(theta).local
        is_only = (np.bincount(local.subjects) == 1)[local.subjects] & np.isfinite(local.ofv)
        placement = self._proposal_for(theta).placement(theta, local.subjects[is_only])
        offsets = placement.mu[:effects] + local.etas[is_only] - placement.origins
        distances = np.linalg.norm(np.linalg.solve(placement.axes, offsets[..., None]), axis=1)
        return bool((distances > _NEAR_MODE).any())

    def _curvature_at(self, theta: Floats) -> Floats:
        """Without edges it is FOCE's, which needs no draws."""
        if self.laplace.edges is None:
            return self.laplace(theta).curvature
        return self(theta).curvature

    def _proposal_for(self, theta: Floats) -> Proposal:
        """The present proposal. The first is anchored where it is first needed."""
        return self._anchor_at(theta) if self._proposal is None else self._proposal

    def _anchor_at(self, theta: Floats) -> Proposal:
        laplace = self.laplace
        modes = laplace.survey_at(theta, thorough=not self.single_use)
        seed = self.integration.seed
        self._proposal = Proposal(
            laplace.observations, theta, modes.local, laplace.edges, seed, adapt=laplace.may_have_several
        )
        self._kept_draws = []
        return self._proposal

    def _draws(self, proposal: Proposal, scramble: int, samples: int) -> Iterable[Draws]:
        """Every subject's draws, a few subjects at a time."""
        count = len(proposal.data)
        parts = in_parts(np.arange(count), samples)
        fresh = (Draws(subjects, *proposal.draws(subjects, samples, scramble)) for subjects in parts)
        numbers = count * samples * (self.population.effects + 1)
        if scramble != self.scramble or numbers > _KEPT_NUMBERS:
            return fresh
        if not self._kept_draws:
            self._kept_draws = list(fresh)
        return self._kept_draws

    def _integrals(self, theta: Floats, scramble: int, samples: int) -> Integrals:
        proposal = self._proposal_for(theta)
        with np.errstate(all="ignore"):
            parts = [integrate(proposal, theta, draws) for draws in self._draws(proposal, scramble, samples)]
        return Integrals(
            ofv=np.concatenate([part.ofv for part in parts]),
            scores=np.concatenate([part.scores for part in parts]),
        )


def _with_jumps(curvature: Floats, scores: Floats) -> Floats:
    """FOCE's curvature, made up for a parameter that the data inform mainly through a jump at an edge.

    FOCE finds no information there, but the scatter of the subjects' scores shows it.
    """
    from_scores = 0.5 * len(scores) * np.nan_to_num(scores).var(axis=0)
    is_missed = curvature.diagonal() < 0.25 * from_scores
    return curvature + np.diag(np.where(is_missed, from_scores - curvature.diagonal(), 0.0))
