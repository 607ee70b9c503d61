"""FOCE where a subject's errors are autocorrelated.

Its gradient is by central differences, so it is slower.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.conditional.batched.posterior import posterior_for
from aggdesign.likelihood.conditional.edges import Edges
from aggdesign.likelihood.conditional.local_search import LocalSearch, Starts, unsolved
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes
from aggdesign.likelihood.information.linearised import mean_information
from aggdesign.likelihood.moments.linearisation import Linearisation
from aggdesign.observation.correlated_normal import CorrelatedData, scoring_terms
from aggdesign.observation.model import ObservationModel, observation_model
from aggdesign.population.draws import root_and_inverse
from aggdesign.population.samples import NO_OUTPUT

_RELATIVE_STEP = 1e-4  # of the differences in theta and in eta
_MOST_STEPS = 100
_LEAST_GAIN = 1e-17
_ROUNDING = 1e-12  # A step may raise the objective by this much.


class _Problem(NamedTuple):
    """What the steps of some searches share. `typical` is None with interaction."""

    theta: Floats
    omega: Floats
    subjects: Ints
    model: ObservationModel
    data: CorrelatedData
    typical: Floats | None


class _Point(NamedTuple):
    """The inner objective at one eta, a row a search.

    Attributes:
        omega_inv_etas: Where it is.
        inner: Its value, but for the log-determinant of the errors' correlation.
        misfit: As in `LocalModes`.
        gradient: Half that of the loss, in eta.
        information: What the data say about eta.
        solutions: The model's, with first derivatives.
    """

    omega_inv_etas: Floats
    inner: Floats
    misfit: Floats
    gradient: Floats
    information: Floats
    solutions: Floats


class CorrelatedSearch(LocalSearch):
    """Fisher scoring on each subject's random effects, for errors that are autocorrelated.

    It has no barrier, so a search may cross an edge, and ends where it first comes to rest on one. Without
    `needs_gradient`, the derivatives in theta are left at 0. With `true_hessian`, the log-determinant has the
    Hessian at the mode in the place of the information.
    """

    def __init__(
        self, observations: Observations, interaction: bool, needs_gradient: bool, true_hessian: bool = False
    ) -> None:
        super().__init__(observations, interaction)
        self.needs_gradient = needs_gradient
        self.true_hessian = true_hessian

    def __call__(
        self, theta: Floats, starts: Starts, edges: Edges | None, softness: float, apart: bool = False
    ) -> tuple[LocalModes, Floats]:
        modes, solutions = self._search(theta, starts)
        if self.needs_gradient:
            self._fill_differences(theta, modes)
        curvatures = self._curvatures(theta, starts.subjects, solutions)
        return modes, curvatures if apart else curvatures.sum(axis=0, keepdims=True)

    def locate(self, theta: Floats, starts: Starts, edges: Edges | None, softness: float) -> LocalModes:
        """Without the differences."""
        return self._search(theta, starts)[0]

    def probe(self, theta: Floats, starts: Starts) -> LocalModes:
        """As precise as `locate`."""
        return self._search(theta, starts)[0]

    def _fill_differences(self, theta: Floats, modes: LocalModes) -> None:
        """The modes' derivatives in theta. They are one-sided where a step down would pass 0."""
        start = self.observations.population.theta
        least_sizes = 1e-2 * np.where(start == 0, 1, np.abs(start))
        steps = _RELATIVE_STEP * np.diag(np.maximum(np.abs(theta), least_sizes))
        nearby = Starts(modes.subjects, modes.etas)
        for a, step in enumerate(steps):
            is_central = not 0 <= theta[a] < step[a]
            above = self._search(theta + step, nearby)[0]
            below = self._search(theta - step, nearby)[0] if is_central else modes
            width = 2 * step[a] if is_central else step[a]
            sound = np.isfinite(above.ofv) & np.isfinite(below.ofv)
            modes.scores[sound, a] = (above.ofv[sound] - below.ofv[sound]) / width
            modes.inner_scores[sound, a] = (above.inner[sound] - below.inner[sound]) / width
            modes.eta_slopes[sound, a] = (above.etas - below.etas)[sound] / width

    def _curvatures(self, theta: Floats, subjects: Ints, solutions: Floats) -> Floats:
        """Twice the block information of the model linearised at each mode."""
        data = self.observations
        samples = data.samples.rows(data.schedule_of[subjects])
        observed_outputs = np.where(np.isnan(data.values[subjects]), NO_OUTPUT, samples.outputs)
        linearisation = Linearisation(data.population, theta, full=False, interaction=False)
        solutions = np.nan_to_num(solutions, neginf=-np.inf)
        return 2 * mean_information(linearisation, solutions, samples._replace(outputs=observed_outputs))

    def _search(self, theta: Floats, starts: Starts) -> tuple[LocalModes, Floats]:
        """The modes without derivatives in theta, and the solutions there."""
        problem = self._scoring_problem(theta, starts.subjects)
        omega = problem.omega
        best = self._descend(problem, starts.etas @ root_and_inverse(omega)[1])
        information = np.nan_to_num(best.information)
        log_det_correlation = np.linalg.slogdet(problem.data.correlation.matrix)[1]
        inner = np.where(np.isfinite(best.inner), best.inner + log_det_correlation, np.inf)
        laplace_terms = np.linalg.slogdet(np.eye(len(omega)) + information @ omega)[1]
        if self.true_hessian:
            hessians = self._hessians(problem, best.omega_inv_etas)
            laplace_terms = posterior_for(root_and_inverse(omega)[0], hessians, information).log_dets
        modes = unsolved(Starts(starts.subjects, starts.etas), best.omega_inv_etas, omega, 0, len(theta))
        modes = modes._replace(
            inner=inner, ofv=inner + laplace_terms, misfit=best.misfit, informations=information
        )
        return modes, best.solutions

    def _hessians(self, problem: _Problem, omega_inv_etas: Floats) -> Floats:
        """Half the Hessian of the loss, from differences of its gradient along the population's axes."""
        root, inverse = root_and_inverse(problem.omega)
        axes = (inverse @ root).T  # the steps in Ω⁻¹ eta
        hessians = np.zeros((len(omega_inv_etas), *root.shape))
        for axis in axes:
            above = self._point(problem, omega_inv_etas + _RELATIVE_STEP * axis).gradient
            below = self._point(problem, omega_inv_etas - _RELATIVE_STEP * axis).gradient
            with np.errstate(invalid="ignore"):
                hessians += (above - below)[:, :, None] / (2 * _RELATIVE_STEP) * axis
        return 0.5 * (hessians + hessians.swapaxes(1, 2))

    def _scoring_problem(self, theta: Floats, subjects: Ints) -> _Problem:
        population = self.observations.population
        model = observation_model(population, theta)
        data = self.observations.correlated(model, subjects)
        typical = None
        if not self.interaction:
            typical = self._solve(theta, subjects, np.zeros((len(subjects), population.effects)))[:, :, 0]
        return _Problem(theta, population.omega(theta), subjects, model, data, typical)

    def _descend(self, problem: _Problem, omega_inv_etas: Floats) -> _Point:
        """Take scoring steps until none promises a gain. A step that fails is shortened."""
        omega = problem.omega
        identity = np.eye(len(omega))
        best = self._point(problem, omega_inv_etas)
        shares = np.ones(len(omega_inv_etas))
        for _ in range(_MOST_STEPS):
            gradients = best.omega_inv_etas + best.gradient
            matrices = identity + np.nan_to_num(best.information) @ omega
            steps = -np.linalg.solve(matrices, gradients[..., None])[..., 0]
            gains = -((steps @ omega) * gradients).sum(axis=1)
            if not (shares * gains > _LEAST_GAIN).any():
                break
            tried = self._point(problem, best.omega_inv_etas + shares[:, None] * steps)
            is_better = tried.inner < best.inner + _ROUNDING
            for kept, new in zip(best, tried, strict=True):
                kept[is_better] = new[is_better]
            shares = np.where(is_better, np.minimum(1.0, 1.5 * shares), 0.25 * shares)
        return best

    def _point(self, problem: _Problem, omega_inv_etas: Floats) -> _Point:
        etas = omega_inv_etas @ problem.omega
        solutions = self._solve(problem.theta, problem.subjects, etas)
        slopes = solutions[:, :, 1 : 1 + len(problem.omega)]
        terms = scoring_terms(problem.model, problem.data, solutions[:, :, 0], slopes, problem.typical)
        with np.errstate(all="ignore"):
            misfit = terms.deviance + (etas * omega_inv_etas).sum(axis=1)
            inner = misfit + terms.log_variances
        return _Point(omega_inv_etas, inner, misfit, terms.gradient, terms.information, solutions)

    def _solve(self, theta: Floats, subjects: Ints, etas: Floats) -> Floats:
        data = self.observations
        phi = data.population.phi(theta, etas)
        return data.solver.solve(phi, 1, data.schedule_of[subjects], strict=False)
