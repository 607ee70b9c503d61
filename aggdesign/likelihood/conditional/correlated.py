"""FOCE where a subject's errors are autocorrelated.

Its gradient is by central differences, so it is slower.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.likelihood.conditional.edges import Edges
from aggdesign.likelihood.conditional.local_search import LocalSearch, Starts, unsolved
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes
from aggdesign.likelihood.information.linearised import mean_information
from aggdesign.likelihood.moments.linearisation import Linearisation
from aggdesign.observation.residual import autocorrelation, residual_at
from aggdesign.population.draws import root_and_inverse

_STEP, _MOST_STEPS = 1e-4, 100


def error_correlations(data: Observations, theta: Floats) -> tuple[Floats, Floats]:
    """For each subject, the correlation matrix of the errors and its slope in the half-life."""
    if data.censored.any():
        cause = "Observations below a limit of quantification cannot be fitted with autocorrelated errors"
        raise InputError(cause, "Remove either lloq or autocorrelation", "model.outputs")
    samples = data.samples.rows(data.schedule_of)
    half_lives = data.population.errors(theta)[samples.outputs, 3] * ~np.isnan(data.values)
    series = np.where(np.isnan(data.values), -1, samples.series)
    correlation, slope = autocorrelation(samples.times, series, half_lives)
    if (np.triu(correlation, 1) == 1).any() and half_lives.max() < 1e10:
        cause = "Two samples of one output share a time, and autocorrelation gives them the same error"
        raise InputError(cause, "Move one of them, or remove autocorrelation", "model.outputs")
    return correlation, slope


class _Point(NamedTuple):
    """The inner objective at one eta, a row a search."""

    value: Floats
    misfit: Floats
    gradient: Floats
    """Half that of the loss, in eta."""
    information: Floats
    jets: Floats


class CorrelatedSearch(LocalSearch):
    """Fisher scoring on each subject's random effects, for errors that are autocorrelated.

    It has no barrier, so a search may cross an edge, and ends where it first comes to rest on one.
    """

    def __init__(self, observations: Observations, interaction: bool, needs_gradient: bool) -> None:
        super().__init__(observations, interaction)
        self.needs_gradient = needs_gradient

    def __call__(
        self, theta: Floats, starts: Starts, edges: Edges | None, softness: float, apart: bool = False
    ) -> tuple[LocalModes, Floats]:
        data, population = self.observations, self.observations.population
        found, jets = self._search(theta, starts)
        sizes = np.maximum(np.abs(theta), 1e-2 * np.where(population.theta == 0, 1, np.abs(population.theta)))
        nearby = Starts(starts.subjects, found.etas)
        for a, step in enumerate(_STEP * np.diag(sizes) if self.needs_gradient else ()):
            both_sides = not 0 <= theta[a] < step[a]
            above = self._search(theta + step, nearby)[0]
            below = self._search(theta - step, nearby)[0] if both_sides else found
            width = step[a] * (1 + both_sides)
            sound = np.isfinite(above.ofv) & np.isfinite(below.ofv)
            found.scores[sound, a] = (above.ofv[sound] - below.ofv[sound]) / width
            found.inner_scores[sound, a] = (above.inner[sound] - below.inner[sound]) / width
            found.eta_slopes[sound, a] = (above.etas - below.etas)[sound] / width
        samples = data.samples.rows(data.schedule_of[starts.subjects])
        samples = samples._replace(
            outputs=np.where(np.isnan(data.values[starts.subjects]), -1, samples.outputs)
        )
        at = Linearisation(population, theta, full=False, interaction=False)
        curvatures = 2 * mean_information(at, np.nan_to_num(jets, neginf=-np.inf), samples)
        return found, curvatures if apart else curvatures.sum(axis=0, keepdims=True)

    def locate(self, theta: Floats, starts: Starts, edges: Edges | None, softness: float) -> LocalModes:
        return self._search(theta, starts)[0]

    def probe(self, theta: Floats, starts: Starts) -> LocalModes:
        return self._search(theta, starts)[0]

    def _search(self, theta: Floats, starts: Starts) -> tuple[LocalModes, Floats]:
        """The modes without derivatives in theta, and the jets there. A step that fails is shortened."""
        subjects, omega = starts.subjects, self.observations.population.omega(theta)
        identity = np.eye(len(omega))
        correlation = error_correlations(self.observations, theta)[0]
        log_det = np.linalg.slogdet(correlation)[1][subjects]
        matrices = correlation[subjects], np.linalg.inv(correlation)[subjects]
        pulls = starts.etas @ root_and_inverse(omega)[1]
        share = np.ones(len(pulls))
        typical = None if self.interaction else self._jets(theta, subjects, np.zeros_like(pulls))[:, :, 0]
        best = self._examine(theta, subjects, pulls, omega, *matrices, typical)
        for _ in range(_MOST_STEPS):
            slope = pulls + best.gradient
            move = -np.linalg.solve(identity + np.nan_to_num(best.information) @ omega, slope[..., None])[
                ..., 0
            ]
            if not (share * -((move @ omega) * slope).sum(axis=1) > 1e-17).any():
                break
            tried = pulls + share[:, None] * move
            point = self._examine(theta, subjects, tried, omega, *matrices, typical)
            better = point.value < best.value + 1e-12
            for kept, new in zip((pulls, *best), (tried, *point), strict=True):
                kept[better] = new[better]
            share = np.where(better, np.minimum(1.0, 1.5 * share), 0.25 * share)
        information = np.nan_to_num(best.information)
        inner = np.where(np.isfinite(best.value), best.value + log_det, np.inf)
        found = unsolved(Starts(subjects, starts.etas), pulls, omega, 0, len(theta))._replace(
            inner=inner,
            ofv=inner + np.linalg.slogdet(identity + information @ omega)[1],
            misfit=best.misfit,
            informations=information,
        )
        return found, best.jets

    def _jets(self, theta: Floats, subjects: Ints, etas: Floats) -> Floats:
        data = self.observations
        return data.solver.solve(
            data.population.phi(theta, etas), 1, data.schedule_of[subjects], strict=False
        )

    def _examine(
        self,
        theta: Floats,
        subjects: Ints,
        pulls: Floats,
        omega: Floats,
        correlation: Floats,
        precision: Floats,
        typical: Floats | None,
    ) -> _Point:
        data, etas = self.observations, pulls @ omega
        values, outputs = data.values[subjects], data.samples.outputs[data.schedule_of[subjects]]
        jets = self._jets(theta, subjects, etas)
        base = jets[:, :, 0] if typical is None else typical
        variance, slope, _ = (x[0] for x in residual_at(data.population, theta, base[None], outputs))
        with np.errstate(all="ignore"):
            seen = ~np.isnan(values) & ~((variance < LEAST_VARIANCE) & (values == jets[:, :, 0]))
            variance = np.where(seen, variance, 1.0)
            errors = np.where(seen, values - jets[:, :, 0], 0.0) / np.sqrt(variance)
            slopes = jets[:, :, 1 : 1 + len(omega)] * (seen / np.sqrt(variance))[..., None]
            log_sd_slopes = slopes * (0.5 * slope / np.sqrt(variance))[..., None] * (typical is None)
            weighted = (precision @ errors[..., None])[..., 0]
            misfit = (errors * weighted).sum(axis=1) + (etas * pulls).sum(axis=1)
            value = misfit + np.log(variance).sum(axis=1)
            gradient = (
                log_sd_slopes * (1 - errors * weighted)[..., None] - slopes * weighted[..., None]
            ).sum(axis=1)
            of_spread = np.eye(errors.shape[1]) + precision * correlation
            information = (
                slopes.swapaxes(1, 2) @ precision @ slopes
                + log_sd_slopes.swapaxes(1, 2) @ of_spread @ log_sd_slopes
            )
        return _Point(value, misfit, gradient, information, jets)
