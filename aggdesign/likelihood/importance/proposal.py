"""Where the importance sampler draws each subject's random effects, as a smooth function of theta.

At an anchor, a subject's data are summarised by a normal curve at the mode with most mass. At any theta, that
curve times the population's distribution places the draws. Before they are placed they come from a standard t
distribution or, for a subject whom that suits badly, from a mixture that is fitted to all the modes.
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

DRAWS_AT_ONCE = 2**15
_PILOT_DRAWS = 256
_PILOT_SCRAMBLE = 1000  # and those after it; the draws that count never share one with a pilot
_ROUNDS = 3
_SPARE_COMPONENTS = 2  # for a posterior that is skewed or curved
_MOST_MODES = 8
_ILL_SUITED = (
    0.25  # the relative variance that a posterior's departure from the normal curve adds to a weight
)
_EDGE_WITHIN = 4.0  # posterior SDs
_LEAST_PART = 0.1  # of an edge variable's SD, for a random effect to count as moving it


class Placement(NamedTuple):
    """A draw u becomes the random effects `root @ (centre + spread @ u)`, by its subject's own row."""

    mu: Floats
    root: Floats
    centres: Floats
    spreads: Floats
    pulls: Floats
    """The slope of each subject's curve at the typical subject."""

    @property
    def origins(self) -> Floats:
        """The random parameters at u = 0."""
        return self.mu[: len(self.root)] + self.centres @ self.root.T

    @property
    def axes(self) -> Floats:
        """Their slopes in u."""
        return self.root @ self.spreads


class Proposal:
    """Made at one theta, the anchor, and good for those near it."""

    def __init__(
        self,
        data: Observations,
        theta: Floats,
        modes: LocalModes,
        edges: Edges | None,
        seed: int,
        adapt: bool,
    ) -> None:
        """Without `adapt`, only subjects with several `modes` or near an edge get mixtures."""
        self.data, self.theta, self.seed = data, theta, seed
        modes = rows_of(modes, np.lexsort((modes.ofv, modes.subjects)))
        heaviest = rows_of(modes, np.searchsorted(modes.subjects, np.arange(len(data))))
        sound = np.isfinite(heaviest.ofv)
        self._peaks = data.population.phi(theta, heaviest.etas * sound[:, None])[:, : data.population.effects]
        self._pulls = heaviest.pulls * sound[:, None]
        self.informations = heaviest.informations * sound[:, None, None]
        """The curve is x·A·x - 2 x·b in -2 log-likelihood, at a distance x from its peak. These are A."""
        self.pinned = _moving_an_edge(data, theta, modes, edges)
        """The random parameters (subjects, effects) whose draws stay as they are at the anchor.

        A draw that crossed an edge would put a kink or a step in the objective, unseen by its gradient.
        """
        irregular = self.pinned.any(axis=1) | (np.bincount(modes.subjects) > 1)
        if adapt and data.population.effects:
            irregular[~irregular] = self._ill_suited(np.flatnonzero(~irregular))
        self._mixed = np.flatnonzero(irregular & sound)
        places = np.arange(len(modes.subjects)) - np.searchsorted(modes.subjects, modes.subjects)
        components = min(places.max() + 1, _MOST_MODES) + _SPARE_COMPONENTS
        fitted = [
            self._fitted_mixture(part, modes, components) for part in in_parts(self._mixed, _PILOT_DRAWS)
        ]
        self._mixtures = Mixture(*map(np.concatenate, zip(*fitted, strict=True))) if fitted else None

    def placement(self, theta: Floats, subjects: Ints) -> Placement:
        """The product of each subject's curve and the population's distribution at `theta`."""
        mu, root = self.data.population.mu(theta), smooth_root(self.data.population, theta)[0]
        informations = self.informations[subjects]
        pulls = (
            self._pulls[subjects]
            + (informations @ (self._peaks[subjects] - mu[: len(root)])[..., None])[..., 0]
        )
        spreads = _posterior_roots(root, informations)
        centres = ((pulls @ root)[:, None] @ spreads @ spreads.swapaxes(1, 2))[:, 0]
        return Placement(mu, root, centres, spreads, pulls)

    def draws(self, subjects: Ints, count: int, scramble: int) -> tuple[Floats, Floats]:
        """Draws (subjects, count, effects) before they are placed, and their log densities."""
        points, log_densities = t_points(subjects, count, self.data.population.effects, self.seed, scramble)
        mixed = np.isin(subjects, self._mixed)
        if self._mixtures is not None and mixed.any():
            rows = np.searchsorted(self._mixed, subjects[mixed])
            mixture = Mixture(*(column[rows] for column in self._mixtures))
            points[mixed] = mixture.draw(points[mixed], self._offsets(subjects[mixed], scramble))
            log_densities[mixed] = mixture.calibrated_log_density(points[mixed])
        return points, log_densities

    def _offsets(self, subjects: Ints, scramble: int) -> Floats:
        return np.random.default_rng([self.seed, 7, scramble, subjects[0]]).random(len(subjects))

    def _weights(self, subjects: Ints, draws: Floats, log_densities: Floats) -> Floats:
        """The importance weights of draws at the anchor. Each subject's add up to 1."""
        placed = self.placement(self.theta, subjects)
        standard = placed.centres[:, None] + draws @ placed.spreads.swapaxes(1, 2)
        phi = self.data.population.phi(self.theta, standard @ placed.root.T)
        loss = data_loss(self.data, self.theta, phi, 0, subjects).value
        return _normalised(-0.5 * (np.minimum(loss, 1e100) + (standard**2).sum(axis=2)) - log_densities)

    def _ill_suited(self, subjects: Ints) -> Bools:
        """Whose posterior, by a pilot sample, is far from the normal curve at its one mode."""
        found = [np.zeros(0, np.bool_)]
        for part in in_parts(subjects, _PILOT_DRAWS):
            points, logs = t_points(
                part, _PILOT_DRAWS, self.data.population.effects, self.seed, _PILOT_SCRAMBLE
            )
            departures = self._weights(part, points, logs) - _normalised(
                -0.5 * (points**2).sum(axis=2) - logs
            )
            found.append(_PILOT_DRAWS * (departures**2).sum(axis=1) > _ILL_SUITED)
        return np.concatenate(found)

    def _fitted_mixture(self, subjects: Ints, modes: LocalModes, components: int) -> Mixture:
        """Start with a component at each mode, and fit them to rounds of their own weighted draws."""
        mixture = self._at_modes(subjects, modes, components)
        for scramble in range(_PILOT_SCRAMBLE + 1, _PILOT_SCRAMBLE + 1 + _ROUNDS):
            points = t_points(subjects, _PILOT_DRAWS, self.data.population.effects, self.seed, scramble)[0]
            draws = mixture.draw(points, self._offsets(subjects, scramble))
            densities = mixture.densities(draws)
            weights = self._weights(subjects, draws, np.log(densities.sum(axis=1)))
            mixture = mixture.fitted(draws, weights, densities)
        return mixture

    def _at_modes(self, subjects: Ints, modes: LocalModes, components: int) -> Mixture:
        """The normal approximations at the modes, heaviest first, and the population.

        Components that are left over lie on both sides of the heaviest mode, along its widest axis.
        """
        placed = self.placement(self.theta, subjects)
        firsts = np.searchsorted(modes.subjects, subjects)
        counts = np.searchsorted(modes.subjects, subjects, side="right") - firsts
        counts = np.minimum(counts, components - _SPARE_COMPONENTS)
        spare = np.arange(components) - counts[:, None]
        rows = firsts[:, None] + np.where(spare < 0, np.arange(components), 0)
        masses = np.exp(0.5 * (modes.ofv[firsts, None] - modes.ofv[rows]))
        centres = modes.etas[rows] @ np.linalg.inv(placed.root).T
        roots = _posterior_roots(placed.root, modes.informations[rows])
        variances, axes = np.linalg.eigh(roots[:, 0] @ roots[:, 0].swapaxes(1, 2))
        widest = axes[:, :, -1] * np.sqrt(variances[:, -1:])
        sideways = np.where(spare < 0, 0.0, (-1.0) ** spare * (1 + spare // 2))
        centres += sideways[:, :, None] * widest[:, None]
        masses *= np.exp(-0.5 * sideways**2)
        identity = np.broadcast_to(np.eye(len(placed.root)), roots[:, :1].shape)
        centres = np.concatenate([centres, np.zeros_like(centres[:, :1])], axis=1)
        roots = np.concatenate([roots, identity], axis=1)
        unplace = np.linalg.inv(placed.spreads)[:, None]
        centres = (unplace @ (centres - placed.centres[:, None])[..., None])[..., 0]
        return Mixture(with_defence(masses), centres, unplace @ roots)


def in_parts(subjects: Ints, draws: int) -> Iterator[Ints]:
    """The subjects, as many at a time as have room with so many draws each."""
    size = max(1, DRAWS_AT_ONCE // draws)
    return (subjects[first : first + size] for first in range(0, len(subjects), size))


def _posterior_roots(root: Floats, informations: Floats) -> Floats:
    """Upper-triangular roots of the posteriors' covariances, in units of the population's `root`."""
    return np.linalg.inv(np.linalg.cholesky(np.eye(len(root)) + root.T @ informations @ root)).swapaxes(
        -1, -2
    )


def _normalised(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _moving_an_edge(data: Observations, theta: Floats, modes: LocalModes, edges: Edges | None) -> Bools:
    """For each subject, the random effects that move an edge which is near one of its modes."""
    population = data.population
    found = np.zeros((len(data), population.effects), np.bool_)
    if edges is None:
        return found
    root, schedules = smooth_root(population, theta)[0], data.schedule_of[modes.subjects]
    jets = edges.solver.solve(population.phi(theta, modes.etas), 1, schedules, strict=False)
    slopes = jets[:, :, 1 : 1 + population.effects]
    posterior_sds = np.linalg.norm(slopes @ root @ _posterior_roots(root, modes.informations), axis=2)
    with np.errstate(invalid="ignore"):
        near = np.abs(edges.levels[schedules] - jets[:, :, :1]).min(axis=2) < _EDGE_WITHIN * posterior_sds
    parts = np.abs(slopes) * np.linalg.norm(root, axis=1)
    moving = parts > _LEAST_PART * np.linalg.norm(parts, axis=2, keepdims=True)
    np.logical_or.at(found, modes.subjects, (moving & near[:, :, None]).any(axis=1))
    return found
