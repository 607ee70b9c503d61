"""Mixtures of t distributions, one a subject, that can be fitted to weighted draws (Cappé et al. 2008)."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.importance.t_points import t_log_density

DEFENSIVE_SHARE = 0.05
"""Of the last component, which is the population itself and is never fitted. It bounds every weight."""
_LEAST_SHARE = 0.02
_TINY = 1e-300  # keeps a component that claims no draw from dividing by 0


class Mixture(NamedTuple):
    """A mixture for each of some subjects. Draws are (subjects, draws, effects).

    Attributes:
        shares: (subjects, components). Each subject's add up to 1.
        centres: (subjects, components, effects).
        roots: Square roots of the components' scale matrices, (subjects, components, effects, effects).
    """

    shares: Floats
    centres: Floats
    roots: Floats

    def draw(self, points: Floats, offsets: Floats) -> Floats:
        """Draws from the mixture, made by dealing out standard points to its components in runs of pairs.

        Args:
            points: From a standard t distribution, with the second half mirroring the first.
            offsets: Uniform between 0 and 1, (subjects,), so that a component gets its share on average.
        """
        subjects, count, _ = points.shape
        pairs = count // 2
        quantiles = (np.arange(pairs) + offsets[:, None]) / pairs
        boundaries = self.shares.cumsum(axis=1)[:, None, :-1]
        component_of_pair = (quantiles[:, :, None] > boundaries).sum(axis=2)
        component_of_point = np.tile(component_of_pair, 2)
        by_component = self.centres[:, :, None] + points[:, None] @ self.roots.swapaxes(2, 3)
        return by_component[np.arange(subjects)[:, None], component_of_point, np.arange(2 * pairs)]

    def densities(self, draws: Floats) -> Floats:
        """Each component's part of the density (subjects, components, draws), without the 2π term."""
        return np.exp(t_log_density(self._squared_distances(draws), draws.shape[2])) * self._heights

    def calibrated_log_density(self, draws: Floats) -> Floats:
        """The log density (subjects, draws), scaled to cancel most of the error of these very draws.

        They then integrate the fitted components exactly, were those normal. The posterior is near to that
        normal mixture.
        """
        squares = self._squared_distances(draws)
        heights = self._heights
        density = (np.exp(t_log_density(squares, draws.shape[2])) * heights).sum(axis=1)
        normal_density = (np.exp(-0.5 * squares) * heights)[:, :-1].sum(axis=1) / (1 - DEFENSIVE_SHARE)
        integral = (normal_density / density).mean(axis=1, keepdims=True)
        return np.log(density * integral)

    def fitted(self, draws: Floats, weights: Floats, densities: Floats) -> "Mixture":
        """The mixture after one step of EM towards weighted draws.

        Each component keeps as much of its old shape as a few draws would give, so that one heavy draw
        cannot collapse it.

        Args:
            draws: From this mixture.
            weights: (subjects, draws). Each subject's add up to 1.
            densities: This mixture's `densities` at the draws.
        """
        effects = draws.shape[2]
        old_centres = self.centres[:, :-1]
        old_roots = self.roots[:, :-1]
        responsibilities = densities[:, :-1] / densities[:, :-1].sum(axis=1, keepdims=True) * weights[:, None]
        masses = responsibilities.sum(axis=2)
        effective_draws = masses**2 / ((responsibilities**2).sum(axis=2) + _TINY)
        trust = effective_draws / (effective_draws + effects + 2)
        responsibilities *= (trust / (masses + _TINY))[:, :, None]

        deviations = draws[:, None] - old_centres[:, :, None]
        shifts = (responsibilities[:, :, None] @ deviations)[:, :, 0]
        scales = (deviations.swapaxes(2, 3) * responsibilities[:, :, None]) @ deviations
        scales += (1 - trust)[..., None, None] * (old_roots @ old_roots.swapaxes(2, 3))
        scales -= shifts[..., :, None] * shifts[..., None, :]
        return Mixture(
            shares=with_defence(masses),
            centres=np.concatenate([old_centres + shifts, self.centres[:, -1:]], axis=1),
            roots=np.concatenate([np.linalg.cholesky(scales), self.roots[:, -1:]], axis=1),
        )

    @property
    def _heights(self) -> Floats:
        """What multiplies a standard density in each component, (subjects, components, 1)."""
        return (self.shares / np.abs(np.linalg.det(self.roots)))[:, :, None]

    def _squared_distances(self, draws: Floats) -> Floats:
        """From each centre, in the component's own scale, (subjects, components, draws)."""
        standardised = (draws[:, None] - self.centres[:, :, None]) @ np.linalg.inv(self.roots).swapaxes(2, 3)
        return np.einsum("nksj,nksj->nks", standardised, standardised)


def with_defence(masses: Floats) -> Floats:
    """The shares of components with these masses, none left too small to be seen, and then the last one's."""
    shares = masses / masses.sum(axis=1, keepdims=True) + _LEAST_SHARE
    shares *= (1 - DEFENSIVE_SHARE) / shares.sum(axis=1, keepdims=True)
    return np.column_stack([shares, np.full(len(shares), DEFENSIVE_SHARE)])
