"""The exact marginal likelihood by importance sampling, as a smooth function of theta with its gradient."""

import copy
import math
from collections.abc import Iterable, Sequence

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.conditional.data_loss import data_loss
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.importance.proposal import Placement, Proposal, in_parts
from aggdesign.likelihood.importance.saem import run_saem
from aggdesign.likelihood.integration_error import DrawError, noise_between, student_square
from aggdesign.likelihood.method import Evaluation, Integration, Objective
from aggdesign.population.draws import smooth_root
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData

SAMPLES = 512
_SETTLED = 1.0  # The proposal is made anew until a search moves less than this, in the objective.
_REDRAWS, _LARGER = 6, 6
_UNBIASED = 2**15  # With more draws a subject, the bias is far below the scatter.
_KEPT_NUMBERS = 2**23  # Draws are kept between evaluations if they are no more than this.

Draws = tuple[Ints, Floats, Floats]
"""Some subjects, with their draws before placing and the log densities of those."""


class ImportanceObjective(Objective):
    resolution = 0.01

    def __init__(
        self,
        population: Population,
        data: Sequence[Dataset],
        integration: Integration,
        scramble: int = 0,
        thrifty: bool = False,
    ) -> None:
        """A `thrifty` objective, for one use, fits mixtures only if some subjects have several modes."""
        self.population = population
        self.integration = integration
        self.scramble = scramble
        self.thrifty = thrifty
        self.samples = integration.samples or SAMPLES
        self.laplace = ConditionalObjective(population, data, needs_gradient=False)
        self._proposal: Proposal | None = None
        self._kept: list[Draws] = []

    def __copy__(self) -> "ImportanceObjective":
        other = object.__new__(ImportanceObjective)
        other.__dict__.update(vars(self), laplace=copy.copy(self.laplace))
        return other

    def with_data(self, data: Sequence[Dataset]) -> "ImportanceObjective":
        return ImportanceObjective(self.population, data, self.integration)

    def __call__(self, theta: Floats) -> Evaluation:
        laplace = self.laplace(theta)
        try:
            ofv, scores = self._each(theta, self.scramble, self.samples)
        except np.linalg.LinAlgError:
            return Evaluation(math.inf, laplace.gradient, laplace.curvature)
        total = float(ofv.sum()) if np.isfinite(ofv).all() else math.inf
        curvature = (
            laplace.curvature if self.laplace.edges is None else _with_jumps(laplace.curvature, scores)
        )
        return Evaluation(total, scores.sum(axis=0), curvature)

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        if subjects is not None and subjects is not self.laplace.observations.data:
            return self.with_data([subjects]).scores(theta)
        return self._each(theta, self.scramble, self.samples)[1]

    def check(self, theta: Floats) -> tuple[str, ...]:
        return self.laplace.check_data(theta)

    def approach(self, theta: Floats) -> Floats:
        if self.laplace.survey_at(theta, thorough=False).has_several:
            self._anchor_at(theta)
            self.ofv_at_start = self(theta).ofv
        theta = run_saem(self.laplace, theta, np.random.default_rng([self.integration.seed, 4]))
        self._anchor_at(theta)
        return theta

    def refresh(self, theta: Floats) -> bool:
        change = theta - (self._proposal or self._anchor_at(theta)).theta
        if 0.5 * change @ self._curvature_at(theta) @ change < _SETTLED:
            return False
        self._anchor_at(theta)
        return True

    def draw_error(self, theta: Floats) -> DrawError:
        """The scatter between independent sets of draws, and their bias.

        The log of a mean of few draws is too low, and subjects' biases add up where their noises cancel.
        The bias falls in proportion to the draws, so one larger set shows its size.
        """
        sets = [self._each(theta, self.scramble + offset, self.samples) for offset in range(_REDRAWS)]
        ofv = np.array([one[0] for one in sets])
        totals, gradients = ofv.sum(axis=1), np.array([one[1].sum(axis=0) for one in sets])
        noise = noise_between(totals, gradients, self.samples)
        # So few totals may agree by chance. The subjects' own variances add up to a steadier estimate.
        steadier = student_square(_REDRAWS) * float(ofv.var(axis=0, ddof=1).sum())
        noise = noise._replace(ofv_scatter=max(noise.ofv_scatter, steadier))
        if self.samples > _UNBIASED:
            return noise
        better_ofv, better_scores = self._each(theta, self.scramble + _REDRAWS, _LARGER * self.samples)
        whole = _LARGER / (_LARGER - 1)
        return noise._replace(
            ofv_bias=whole * float(totals.mean() - better_ofv.sum()),
            gradient_bias=whole * (gradients.mean(axis=0) - better_scores.sum(axis=0)),
        )

    def _curvature_at(self, theta: Floats) -> Floats:
        return (self.laplace if self.laplace.edges is None else self)(theta).curvature

    def _anchor_at(self, theta: Floats) -> Proposal:
        laplace = self.laplace
        modes = laplace.survey_at(theta, thorough=not self.thrifty)
        self._proposal = Proposal(
            laplace.observations,
            theta,
            modes.local,
            laplace.edges,
            self.integration.seed,
            adapt=laplace.several,
        )
        self._kept = []
        return self._proposal

    def _draws(self, proposal: Proposal, scramble: int, samples: int) -> Iterable[Draws]:
        count = len(proposal.data)
        parts = in_parts(np.arange(count), samples)
        fresh = ((part, *proposal.draws(part, samples, scramble)) for part in parts)
        if scramble != self.scramble or count * samples * (self.population.effects + 1) > _KEPT_NUMBERS:
            return fresh
        self._kept = self._kept or list(fresh)
        return self._kept

    def _each(self, theta: Floats, scramble: int, samples: int) -> tuple[Floats, Floats]:
        """Each subject's objective and score."""
        proposal = self._proposal or self._anchor_at(theta)
        with np.errstate(all="ignore"):
            parts = [
                _integrate(proposal, theta, *draws) for draws in self._draws(proposal, scramble, samples)
            ]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _with_jumps(curvature: Floats, scores: Floats) -> Floats:
    """FOCE's curvature, made up for a parameter that the data inform mainly through a jump at an edge.

    FOCE sees no information there, but the scatter of the subjects' scores does.
    """
    seen = 0.5 * len(scores) * np.nan_to_num(scores).var(axis=0)
    return curvature + np.diag(np.where(curvature.diagonal() < 0.25 * seen, seen - curvature.diagonal(), 0.0))


def _integrate(
    proposal: Proposal, theta: Floats, subjects: Ints, draws: Floats, log_densities: Floats
) -> tuple[Floats, Floats]:
    """These subjects' objectives, and the exact gradients of those for these very draws."""
    population = proposal.data.population
    q, placed = population.effects, proposal.placement(theta, subjects)
    origins, axes, pinned = placed.origins, placed.axes, proposal.pinned[subjects]
    if pinned.any():
        anchored = proposal.placement(proposal.theta, subjects)
        origins = np.where(pinned, anchored.origins, origins)
        axes = np.where(pinned[:, :, None], anchored.axes, axes)
    etas = (origins - placed.mu[:q])[:, None] + draws @ axes.swapaxes(1, 2)
    inverse_root = np.linalg.inv(placed.root)
    standard = etas @ inverse_root.T
    loss = data_loss(proposal.data, theta, population.phi(theta, etas), 1, subjects)
    logs = -0.5 * (loss.value + np.einsum("nsk,nsk->ns", standard, standard)) - log_densities
    top = logs.max(axis=1, keepdims=True)
    weights = np.exp(logs - top)
    total = weights.sum(axis=1, keepdims=True)
    ofv = -2 * (top + np.log(total / weights.shape[1]))[:, 0] - 2 * np.linalg.slogdet(inverse_root @ axes)[1]

    # The draws are linear in the placement, so weighted means of the slopes carry the whole chain rule.
    weights = (weights / total)[:, None]
    weighted_draws = draws * weights.swapaxes(1, 2)
    prior_slopes = 2 * standard @ inverse_root
    in_mu = (weights @ loss.in_phi)[:, 0]
    in_prior = (weights @ prior_slopes)[:, 0]
    in_origins = (in_mu[:, :q] + in_prior) * ~pinned
    in_axes = (loss.in_phi[:, :, :q] + prior_slopes).swapaxes(1, 2) @ weighted_draws
    in_axes = (in_axes - 2 * np.linalg.inv(axes).swapaxes(1, 2)) * ~pinned[:, :, None]
    in_mu[:, :q] = in_origins - in_prior
    in_root = 2 * inverse_root.T - (prior_slopes.swapaxes(1, 2) * weights) @ standard
    through_mu, through_root = _through_placement(
        placed, proposal.informations[subjects], in_origins, in_axes
    )
    in_mu[:, :q] += through_mu
    scores = (weights @ loss.in_theta)[:, 0]
    scores[:, : population.typical] += in_mu[:, population.columns] * population.mu_slope(theta)
    return ofv, scores + np.einsum("njk,ajk->na", in_root + through_root, smooth_root(population, theta)[1])


def _through_placement(
    placed: Placement, informations: Floats, in_origins: Floats, in_axes: Floats
) -> tuple[Floats, Floats]:
    """Slopes in the origins and axes, as slopes in mu (but for the origins' own term) and in the root R.

    With H = I + RᵀAR, a centre is H⁻¹ Rᵀ b, and a spread is the inverse transpose of H's Cholesky factor.
    """
    root, centres, spreads = placed.root, placed.centres, placed.spreads
    transposed = spreads.swapaxes(1, 2)
    back = ((in_origins @ root)[:, None] @ spreads @ transposed)[:, 0]
    upper = np.triu(transposed @ root.T @ in_axes) * (1 - 0.5 * np.eye(len(root)))
    in_h = -back[:, :, None] * centres[:, None] - spreads @ upper @ transposed
    in_root = in_origins[:, :, None] * centres[:, None] + in_axes @ transposed
    in_root += informations @ root @ (in_h + in_h.swapaxes(1, 2)) + placed.pulls[:, :, None] * back[:, None]
    return -(informations @ (back @ root.T)[..., None])[..., 0], in_root
