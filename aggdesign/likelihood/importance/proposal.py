"""Where the importance sampler draws each subject's random effects, as a smooth function of theta.

At an anchor, a subject's data are summarised by a normal curve at the mode with most mass. At any theta, that
curve times the population's distribution places the draws. Before they are placed they come from a standard t
distribution or, for a subject whom that suits badly, from a mixture that is fitted to all the modes.

In -2 log-likelihood, the curve is x·A·x - 2 x·b at a distance x from the mode.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.likelihood.conditional.data_loss import data_loss
from aggdesign.likelihood.conditional.edges import Edges
from aggdesign.likelihood.conditional.local_search import rows_of
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes
from aggdesign.likelihood.importance.t_mixture import Mixture, with_defence
from aggdesign.likelihood.importance.t_points import t_points
from aggdesign.population.draws import smooth_root

_DRAWS_AT_ONCE = 2**15
_PILOT_DRAWS = 256
_PILOT_SCRAMBLE = 1000  # and those after it; the draws that count never share one with a pilot
_FITTING_ROUNDS = 3
_SPARE_COMPONENTS = 2  # for a posterior that is skewed or curved
_MOST_MODES = 8
_ILL_SUITED = 0.25  # the relative variance that a departure from the normal curve adds to a weight
_EDGE_WITHIN = 4.0  # posterior SDs
_LEAST_CONTRIBUTION = 0.1  # to an edge variable's SD, for a random effect to count as moving it
_FAINT = 0.05  # the most that any subject's data add to the precision of an effect, as a share of it
_LARGEST_LOSS = 1e100  # stands for infinity, so that a subject whose draws all fail still has weights
_OFFSET_STREAM = 7  # keeps these random numbers apart from others of the same seed


class Placement(NamedTuple):
    """A draw u becomes the random effects `root @ (centre + spread @ u)`, by its subject's own row.

    Attributes:
        mu: The typical subject's row of phi.
        root: Cholesky's factor of omega, (effects, effects).
        centres: The posterior means, in units of `root`, (subjects, effects).
        spreads: Roots of the posterior covariances, in those units, (subjects, effects, effects).
        data_slopes: The slope in log-likelihood of each subject's normal curve at the typical subject,
            (subjects, effects).
    """

    mu: Floats
    root: Floats
    centres: Floats
    spreads: Floats
    data_slopes: Floats

    @property
    def origins(self) -> Floats:
        """The columns of phi that have random effects, at u = 0, (subjects, effects)."""
        return self.mu[: len(self.root)] + self.centres @ self.root.T

    @property
    def axes(self) -> Floats:
        """Their slopes in u, (subjects, effects, effects)."""
        return self.root @ self.spreads


class Proposal:
    """The distribution of each subject's draws. It is made at one theta, and good for those near it.

    Args:
        data: The subjects' observations.
        theta: The anchor.
        modes: All the modes that matter there, at least one a subject.
        edges: Where the predictions bend or jump, if anywhere.
        seed: Of the draws.
        adapt: Test every subject by a pilot sample for the need of a mixture. Otherwise only those with
            several modes, or near an edge, get one.

    Attributes:
        informations: The A of each subject's normal curve, (subjects, effects, effects).
        pinned: The random parameters whose draws stay as they are at the anchor, (subjects, effects). A draw
            that crossed an edge would put a kink or a step in the objective, unseen by its gradient.
        faint: `faint_at` the anchor.
    """

    def __init__(
        self,
        data: Observations,
        theta: Floats,
        modes: LocalModes,
        edges: Edges | None,
        seed: int,
        adapt: bool,
    ) -> None:
        population = data.population
        self.data = data
        self.theta = theta
        self.seed = seed

        modes = rows_of(modes, np.lexsort((modes.ofv, modes.subjects)))
        heaviest = rows_of(modes, np.searchsorted(modes.subjects, np.arange(len(data))))
        has_mode = np.isfinite(heaviest.ofv)
        self._phi_at_modes = population.phi(theta, heaviest.etas * has_mode[:, None])[:, : population.effects]
        # At a mode the slope of the data, b, balances that of the population's distribution, Ω⁻¹ eta.
        self._slopes_at_modes = heaviest.omega_inv_etas * has_mode[:, None]
        self.informations = heaviest.informations * has_mode[:, None, None]
        self.pinned = _moving_an_edge(data, theta, modes, edges)
        self.faint = self.faint_at(theta)

        needs_mixture = self.pinned.any(axis=1) | (np.bincount(modes.subjects) > 1)
        if adapt and population.effects:
            needs_mixture[~needs_mixture] = self._ill_suited(np.flatnonzero(~needs_mixture))
        self._mixed_subjects = np.flatnonzero(needs_mixture & has_mode)
        self._mixtures = self._fitted_mixtures(modes)

    def placement(self, theta: Floats, subjects: Ints) -> Placement:
        """The product of each subject's normal curve and the population's distribution at `theta`."""
        mu = self.data.population.mu(theta)
        root, _ = smooth_root(self.data.population, theta)
        informations = self.informations[subjects]
        to_modes = self._phi_at_modes[subjects] - mu[: len(root)]
        data_slopes = self._slopes_at_modes[subjects] + (informations @ to_modes[..., None])[..., 0]
        spreads = _posterior_roots(root, informations)
        centres = ((data_slopes @ root)[:, None] @ spreads @ spreads.swapaxes(1, 2))[:, 0]
        return Placement(mu, root, centres, spreads, data_slopes)

    def faint_at(self, theta: Floats) -> Bools:
        """The random effects that hardly bear on any subject, (effects,). A classical model has none."""
        population = self.data.population
        if population.model.is_classical:
            return np.zeros(population.effects, np.bool_)
        root, _ = smooth_root(population, theta)
        precisions = np.einsum("jk,nji,ik->nk", root, self.informations, root)
        return (precisions < _FAINT).all(axis=0) & ~self.pinned.any(axis=0)

    def draws(self, subjects: Ints, count: int, scramble: int) -> tuple[Floats, Floats]:
        """Draws (subjects, count, effects) before they are placed, and their log densities.

        Half of them mirror the others in the `faint` effects. Otherwise their error is linear in those
        effects' SDs, and so has a cusp at a variance of 0, which a fit takes for a very sharp minimum.
        """
        if not self.faint.any():
            return self._plain_draws(subjects, count, scramble)
        points, log_densities = self._plain_draws(subjects, count // 2, scramble)
        mirrored = np.where(self.faint, -points, points)
        return np.concatenate([points, mirrored], axis=1), np.tile(log_densities, 2)

    def _plain_draws(self, subjects: Ints, count: int, scramble: int) -> tuple[Floats, Floats]:
        points, log_densities = self._t_points(subjects, count, scramble)
        mixed = np.isin(subjects, self._mixed_subjects)
        if self._mixtures is not None and mixed.any():
            rows = np.searchsorted(self._mixed_subjects, subjects[mixed])
            mixture = Mixture(*(array[rows] for array in self._mixtures))
            points[mixed] = mixture.draw(points[mixed], self._offsets(subjects[mixed], scramble))
            log_densities[mixed] = mixture.calibrated_log_density(points[mixed])
        return points, log_densities

    def _t_points(self, subjects: Ints, count: int, scramble: int) -> tuple[Floats, Floats]:
        return t_points(subjects, count, self.data.population.effects, self.seed, scramble)

    def _offsets(self, subjects: Ints, scramble: int) -> Floats:
        rng = np.random.default_rng([self.seed, _OFFSET_STREAM, scramble, subjects[0]])
        return rng.random(len(subjects))

    def _weights(self, subjects: Ints, draws: Floats, log_densities: Floats) -> Floats:
        """The importance weights of draws at the anchor. Each subject's add up to 1."""
        placement = self.placement(self.theta, subjects)
        standardised = placement.centres[:, None] + draws @ placement.spreads.swapaxes(1, 2)
        phi = self.data.population.phi(self.theta, standardised @ placement.root.T)
        loss = np.minimum(data_loss(self.data, self.theta, phi, 0, subjects).value, _LARGEST_LOSS)
        prior_loss = (standardised**2).sum(axis=2)
        return _normalised(-0.5 * (loss + prior_loss) - log_densities)

    def _ill_suited(self, subjects: Ints) -> Bools:
        """Whose posterior, by a pilot sample, is far from the normal curve at its one mode."""
        verdicts = [np.zeros(0, np.bool_)]
        for part in in_parts(subjects, _PILOT_DRAWS):
            points, log_densities = self._t_points(part, _PILOT_DRAWS, _PILOT_SCRAMBLE)
            weights = self._weights(part, points, log_densities)
            weights_if_normal = _normalised(-0.5 * (points**2).sum(axis=2) - log_densities)
            added_variance = _PILOT_DRAWS * ((weights - weights_if_normal) ** 2).sum(axis=1)
            verdicts.append(added_variance > _ILL_SUITED)
        return np.concatenate(verdicts)

    def _fitted_mixtures(self, modes: LocalModes) -> Mixture | None:
        """A row for each of the subjects who need a mixture; None if there are none."""
        most_modes = min(int(np.bincount(modes.subjects).max()), _MOST_MODES)
        components = most_modes + _SPARE_COMPONENTS
        parts = in_parts(self._mixed_subjects, _PILOT_DRAWS)
        fitted = [self._fitted_mixture(subjects, modes, components) for subjects in parts]
        if not fitted:
            return None
        return Mixture(*(np.concatenate(arrays) for arrays in zip(*fitted, strict=True)))

    def _fitted_mixture(self, subjects: Ints, modes: LocalModes, components: int) -> Mixture:
        """Start with a component at each mode, and fit them to rounds of their own weighted draws."""
        mixture = self._mixture_at_modes(subjects, modes, components)
        for scramble in range(_PILOT_SCRAMBLE + 1, _PILOT_SCRAMBLE + 1 + _FITTING_ROUNDS):
            points, _ = self._t_points(subjects, _PILOT_DRAWS, scramble)
            draws = mixture.draw(points, self._offsets(subjects, scramble))
            densities = mixture.densities(draws)
            weights = self._weights(subjects, draws, np.log(densities.sum(axis=1)))
            mixture = mixture.fitted(draws, weights, densities)
        return mixture

    def _mixture_at_modes(self, subjects: Ints, modes: LocalModes, components: int) -> Mixture:
        """The normal approximations at the modes, heaviest first, and the population.

        Components that are left over lie on both sides of the heaviest mode, along its widest axis.
        """
        placement = self.placement(self.theta, subjects)
        heaviest = np.searchsorted(modes.subjects, subjects)
        mode_counts = np.searchsorted(modes.subjects, subjects, side="right") - heaviest
        mode_counts = np.minimum(mode_counts, components - _SPARE_COMPONENTS)
        spare_number = np.arange(components) - mode_counts[:, None]
        is_at_mode = spare_number < 0
        rows = heaviest[:, None] + np.where(is_at_mode, np.arange(components), 0)
        masses = np.exp(0.5 * (modes.ofv[heaviest, None] - modes.ofv[rows]))
        centres = modes.etas[rows] @ np.linalg.inv(placement.root).T
        roots = _posterior_roots(placement.root, modes.informations[rows])

        # The spare components move by 1, -1, 2, -2, ... posterior SDs.
        variances, axes = np.linalg.eigh(roots[:, 0] @ roots[:, 0].swapaxes(1, 2))
        widest_axis = axes[:, :, -1] * np.sqrt(variances[:, -1:])
        sideways = np.where(is_at_mode, 0.0, (-1.0) ** spare_number * (1 + spare_number // 2))
        centres += sideways[:, :, None] * widest_axis[:, None]
        masses *= np.exp(-0.5 * sideways**2)

        # In these units, the population is the standard distribution.
        identity = np.broadcast_to(np.eye(len(placement.root)), roots[:, :1].shape)
        centres = np.concatenate([centres, np.zeros_like(centres[:, :1])], axis=1)
        roots = np.concatenate([roots, identity], axis=1)

        # A mixture describes draws before they are placed.
        unplace = np.linalg.inv(placement.spreads)[:, None]
        centres = (unplace @ (centres - placement.centres[:, None])[..., None])[..., 0]
        return Mixture(with_defence(masses), centres, unplace @ roots)


def in_parts(subjects: Ints, draws: int) -> Iterator[Ints]:
    """The subjects, as many at a time as have room with so many draws each."""
    size = max(1, _DRAWS_AT_ONCE // draws)
    return (subjects[first : first + size] for first in range(0, len(subjects), size))


def _posterior_roots(root: Floats, informations: Floats) -> Floats:
    """Upper-triangular roots of the posteriors' covariances, in units of the population's `root`."""
    precisions = np.eye(len(root)) + root.T @ informations @ root
    return np.linalg.inv(np.linalg.cholesky(precisions)).swapaxes(-1, -2)


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _moving_an_edge(data: Observations, theta: Floats, modes: LocalModes, edges: Edges | None) -> Bools:
    """For each subject, the random effects that move an edge which is near one of its modes."""
    population = data.population
    by_subject = np.zeros((len(data), population.effects), np.bool_)
    if edges is None:
        return by_subject
    root, _ = smooth_root(population, theta)
    schedules = data.schedule_of[modes.subjects]
    solution = edges.solver.solve(population.phi(theta, modes.etas), 1, schedules, strict=False)
    values = solution[:, :, :1]
    slopes = solution[:, :, 1 : 1 + population.effects]
    posterior_sds = np.linalg.norm(slopes @ root @ _posterior_roots(root, modes.informations), axis=2)
    with np.errstate(invalid="ignore"):
        is_near = np.abs(edges.levels[schedules] - values).min(axis=2) < _EDGE_WITHIN * posterior_sds
    contributions = np.abs(slopes) * np.linalg.norm(root, axis=1)
    moves_it = contributions > _LEAST_CONTRIBUTION * np.linalg.norm(contributions, axis=2, keepdims=True)
    by_mode = (moves_it & is_near[:, :, None]).any(axis=1)
    np.logical_or.at(by_subject, modes.subjects, by_mode)
    return by_subject
