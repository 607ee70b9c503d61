"""Mixtures of t distributions, one a subject, that can be fitted to weighted draws (Cappé et al. 2008)."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.importance.t_points import t_log_density

DEFENSIVE_SHARE = 0.05
"""Of the last component, which is the population itself and is never fitted. It bounds every weight."""
_LEAST_SHARE = 0.02


class Mixture(NamedTuple):
    """(subjects, components, ...)."""

    shares: Floats
    centres: Floats
    roots: Floats
    """Square roots of the components' scale matrices."""

    def draw(self, points: Floats, offsets: Floats) -> Floats:
        """Standard `points` in mirrored halves, dealt out to the components in runs of pairs.

        With `offsets` uniform between 0 and 1, a subject each, every component gets its share on average.
        """
        pairs = points.shape[1] // 2
        places = (np.arange(pairs) + offsets[:, None]) / pairs
        owners = np.tile((places[:, :, None] > self.shares.cumsum(axis=1)[:, None, :-1]).sum(axis=2), 2)
        each = self.centres[:, :, None] + points[:, None] @ self.roots.swapaxes(2, 3)
        return each[np.arange(len(points))[:, None], owners, np.arange(2 * pairs)]

    def densities(self, draws: Floats) -> Floats:
        """Each component's part of the density (subjects, components, draws), without the 2π term."""
        return np.exp(t_log_density(self._squares(draws), draws.shape[2])) * self._heights

    def calibrated_log_density(self, draws: Floats) -> Floats:
        """Scaled so that these very draws integrate the fitted components exactly, were those normal.

        The posterior is near to that normal mixture, so most of the draws' error cancels.
        """
        squares, heights = self._squares(draws), self._heights
        density = (np.exp(t_log_density(squares, draws.shape[2])) * heights).sum(axis=1)
        normal = (np.exp(-0.5 * squares) * heights)[:, :-1].sum(axis=1) / (1 - DEFENSIVE_SHARE)
        return np.log(density * (normal / density).mean(axis=1, keepdims=True))

    @property
    def _heights(self) -> Floats:
        return (self.shares / np.abs(np.linalg.det(self.roots)))[:, :, None]

    def _squares(self, draws: Floats) -> Floats:
        standard = (draws[:, None] - self.centres[:, :, None]) @ np.linalg.inv(self.roots).swapaxes(2, 3)
        return np.einsum("nksj,nksj->nks", standard, standard)

    def fitted(self, draws: Floats, weights: Floats, densities: Floats) -> "Mixture":
        """One step of EM towards draws whose `weights` add up to 1, given this mixture's `densities` at them.

        Each component keeps as much of its old shape as a few draws would give, so that one heavy draw
        cannot collapse it.
        """
        q = draws.shape[2]
        claims = densities[:, :-1] / densities[:, :-1].sum(axis=1, keepdims=True) * weights[:, None]
        mass = claims.sum(axis=2)
        effective_draws = mass**2 / ((claims**2).sum(axis=2) + 1e-300)
        trust = effective_draws / (effective_draws + q + 2)
        claims *= (trust / (mass + 1e-300))[:, :, None]
        old_centres, old_roots = self.centres[:, :-1], self.roots[:, :-1]
        offsets = draws[:, None] - old_centres[:, :, None]
        shifts = (claims[:, :, None] @ offsets)[:, :, 0]
        scales = (offsets.swapaxes(2, 3) * claims[:, :, None]) @ offsets
        scales += (1 - trust)[..., None, None] * (old_roots @ old_roots.swapaxes(2, 3))
        scales -= shifts[..., :, None] * shifts[..., None, :]
        return Mixture(
            with_defence(mass),
            np.concatenate([old_centres + shifts, self.centres[:, -1:]], axis=1),
            np.concatenate([np.linalg.cholesky(scales), self.roots[:, -1:]], axis=1),
        )


def with_defence(masses: Floats) -> Floats:
    """The shares of components with these masses, none left too small to be seen, and then the last one's."""
    shares = masses / masses.sum(axis=1, keepdims=True) + _LEAST_SHARE
    shares *= (1 - DEFENSIVE_SHARE) / shares.sum(axis=1, keepdims=True)
    return np.column_stack([shares, np.full(len(shares), DEFENSIVE_SHARE)])
