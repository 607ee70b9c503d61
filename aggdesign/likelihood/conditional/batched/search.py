"""Conditional modes for outputs of every kind, and Laplace's approximation about them.

The steps are those of `search.py`, but the model is solved between them for all searches at once, so that any
arguments can be gathered. The log-determinant's slopes are differences at the mode, with no new search.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.conditional.batched.posterior import Posterior, block_curvatures, posterior_for
from aggdesign.likelihood.conditional.batched.steps import Batch, advance
from aggdesign.likelihood.conditional.batched.terms import OWN_BASES, SubjectTerms, subject_terms
from aggdesign.likelihood.conditional.edges import Edges
from aggdesign.likelihood.conditional.kernels.arrays import PARAMETER_LINES, PARAMETER_SQUARES
from aggdesign.likelihood.conditional.local_search import (
    TOLERANCE_OF_BLENDS,
    TOLERANCE_OF_ONE_MODE,
    TOLERANCE_OF_PROBES,
    LocalSearch,
    Starts,
    unsolved,
)
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes, Problem, new_searches
from aggdesign.observation.model import observation_model
from aggdesign.observation.terms import CompiledModels
from aggdesign.population.arguments import PREDICTION

_RELATIVE_STEP = 3e-4  # of the differences
_LEAST_SIZE = 1e-2  # of a parameter for that purpose, as a share of its starting value
_NO_TYPICAL_SOLUTIONS = np.zeros((0, 0, 0))


class _Point(NamedTuple):
    """Where some subjects' terms are taken.

    Attributes:
        subjects: (points,).
        solutions: Their arguments, with second derivatives.
        bases: As `subject_terms` takes them.
        models: The outputs' densities.
    """

    subjects: Ints
    solutions: Floats
    bases: Floats
    models: CompiledModels


class BatchedSearch(LocalSearch):
    """Newton's method on each subject's random effects, for independent observations of any kind.

    Args:
        observations: The subjects' data.
        interaction: Whether the size of an error, and any further argument, is the subject's own.
        needs_gradient: Without it, `scores` and `eta_slopes` lack the parts that take differences.
        true_hessian: Whether the log-determinant has the Hessian at the mode, and not the information.
    """

    passes_arguments = True

    def __init__(
        self, observations: Observations, interaction: bool, needs_gradient: bool, true_hessian: bool
    ) -> None:
        super().__init__(observations, interaction)
        self.needs_gradient = needs_gradient
        self.true_hessian = true_hessian

    @np.errstate(all="ignore")
    def __call__(
        self, theta: Floats, starts: Starts, edges: Edges | None, softness: float, apart: bool = False
    ) -> tuple[LocalModes, Floats]:
        is_precise = self.needs_gradient or apart or edges
        problem = self._problem(
            theta, edges, softness, TOLERANCE_OF_BLENDS if is_precise else TOLERANCE_OF_ONE_MODE
        )
        modes, batch, point = self._descend(problem, starts, edges, len(theta))
        terms, posterior = self._settle(problem, modes, point, len(theta))
        self._fill_slopes(theta, problem, modes, batch, point, terms, posterior)
        if not self.interaction:  # The parameters of an SD would otherwise have no curvature.
            terms = subject_terms(
                self.observations, point.models, point.subjects, point.solutions, size=len(theta)
            )
        curvatures = block_curvatures(
            self.observations.population,
            theta,
            problem.effects.root,
            terms,
            point.solutions[:, :, PREDICTION],
        )
        return modes, curvatures if apart else curvatures.sum(axis=0, keepdims=True)

    @np.errstate(all="ignore")
    def locate(self, theta: Floats, starts: Starts, edges: Edges | None, softness: float) -> LocalModes:
        """Without the derivatives in theta."""
        problem = self._problem(theta, edges, softness, TOLERANCE_OF_ONE_MODE)
        modes, _, point = self._descend(problem, starts, edges, len(theta))
        self._settle(problem, modes, point, None)
        return modes

    def probe(self, theta: Floats, starts: Starts) -> LocalModes:
        """As in `LocalSearch`."""
        return self._descend(self._problem(theta, None, 0.0, TOLERANCE_OF_PROBES), starts, None, len(theta))[
            0
        ]

    def _typical_solutions(self, mu: Floats) -> Floats:
        """The steps do not read them. `_bases` gives them with all their arguments."""
        return _NO_TYPICAL_SOLUTIONS

    def _bases(self, mu: Floats) -> Floats:
        if self.interaction:
            return OWN_BASES
        schedules = np.arange(len(self.observations.solver.schedules))
        phi = mu[None].repeat(len(schedules), axis=0)
        return np.ascontiguousarray(self.observations.arguments.solve(phi, 2, schedules, strict=False))

    def _solve(self, phi: Floats, subjects: Ints) -> Floats:
        return self.observations.arguments.solve(
            phi, 2, self.observations.schedule_of[subjects], strict=False
        )

    def _terms(self, point: _Point, size: int | None = None) -> SubjectTerms:
        return subject_terms(
            self.observations, point.models, point.subjects, point.solutions, point.bases, size
        )

    def _descend(
        self, problem: Problem, starts: Starts, edges: Edges | None, size: int
    ) -> tuple[LocalModes, Batch, _Point]:
        """Take every search to its end, and give the point where each stopped."""
        omega, _, inverse = problem.effects
        count, q = starts.etas.shape
        modes = unsolved(starts, starts.etas.dot(inverse), omega, problem.widths.shape[1], size)
        batch = Batch(
            searches=new_searches(modes),
            schedules=self.observations.schedule_of[starts.subjects],
            hessians=np.zeros((count, q, q)),
            gradient_slopes=np.zeros((count, size, q)),
            lines=np.empty((PARAMETER_LINES + size, q)),
            squares=np.empty((PARAMETER_SQUARES, q, q)),
        )
        bases = self._bases(problem.mu)
        edge_solutions = np.zeros((count, 0, 0))
        active = np.arange(count)
        last = None
        while len(active):
            subjects = starts.subjects[active]
            phi = _phi(problem.mu, modes.etas[active])
            point = _Point(subjects, self._solve(phi, subjects), bases, problem.models)
            if last is None:
                last = point
            else:
                last.solutions[active] = point.solutions
            if edges is not None:
                edge_solutions = edges.solver.solve(phi, 2, batch.schedules[active], strict=False)
            active = active[: advance(problem, batch, modes, active, self._terms(point), edge_solutions)]
        assert last is not None
        return modes, batch, last

    def _settle(
        self, problem: Problem, modes: LocalModes, point: _Point, size: int | None
    ) -> tuple[SubjectTerms, Posterior]:
        """Fill in `ofv` and `informations`, and complete Ω⁻¹ eta. The terms of a search that failed are 0."""
        q = len(problem.effects.root)
        terms = self._terms(point, size)
        is_finite = np.isfinite(terms.information).all(axis=(1, 2)) & np.isfinite(terms.hessian).all(
            axis=(1, 2)
        )
        modes.inner[~is_finite] = np.inf
        has_failed = modes.inner == np.inf
        if has_failed.any():
            for array in (*terms, point.solutions):
                array[has_failed] = 0.0
        # No step tells Ω⁻¹ eta in a direction with no variance. There too it balances the data's slope.
        omega, _, inverse = problem.effects
        imbalance = np.nan_to_num(modes.omega_inv_etas + terms.gradient[:, :q]) * ~has_failed[:, None]
        modes.omega_inv_etas[:] -= imbalance @ (np.eye(q) - omega @ inverse)
        information = terms.information[:, :q, :q]
        first_choice = terms.hessian[:, :, :q] if self.true_hessian else information
        posterior = posterior_for(problem.effects.root, first_choice, information)
        modes.informations[:] = information
        modes.ofv[:] = modes.inner + posterior.log_dets
        return terms, posterior

    def _fill_slopes(
        self,
        theta: Floats,
        problem: Problem,
        modes: LocalModes,
        batch: Batch,
        point: _Point,
        terms: SubjectTerms,
        posterior: Posterior,
    ) -> None:
        """Fill in `inner_scores`, `eta_slopes` and `scores`, by the implicit function theorem."""
        population = self.observations.population
        typical = population.typical
        layout = problem.layout
        u = modes.omega_inv_etas
        mean_shifts = np.einsum("ajk,nk->naj", population.omega_basis, u)  # what omega does to Ω u
        modes.inner_scores[:] += terms.in_errors - np.einsum("naj,nj->na", mean_shifts, u)
        modes.inner_scores[:, :typical] += (
            2 * (terms.gradient + terms.in_bases)[:, layout.columns] * layout.slopes
        )

        direct_slopes = np.zeros_like(batch.gradient_slopes)
        direct_slopes[:, :typical] = (terms.hessian[:, :, layout.columns] * layout.slopes).swapaxes(1, 2)
        in_etas = np.zeros_like(u)
        if self.needs_gradient and population.effects:
            in_etas = self._fill_differences(theta, problem, modes, point, posterior, direct_slopes)
        hessians = np.where(np.isfinite(modes.ofv)[:, None, None], batch.hessians, 0.0)
        exact = posterior_for(problem.effects.root, hessians, modes.informations)
        gradient_slopes = batch.gradient_slopes + direct_slopes + mean_shifts @ exact.curves
        modes.eta_slopes[:] = mean_shifts - gradient_slopes @ exact.covariances

        in_omega = np.einsum("ajk,njk->na", population.omega_basis, posterior.mean_curves)
        through_modes = np.einsum("naj,nj->na", modes.eta_slopes, in_etas)
        modes.scores[:] += modes.inner_scores + in_omega + through_modes

    def _fill_differences(
        self,
        theta: Floats,
        problem: Problem,
        modes: LocalModes,
        point: _Point,
        posterior: Posterior,
        gradient_slopes: Floats,
    ) -> Floats:
        """The log-determinant's slopes with the mode held: those in theta go to `scores`.

        Those of half the gradient in eta, where the Hessian does not give them, go to `gradient_slopes`.

        Returns:
            The log-determinant's slopes in eta, (searches, effects).
        """
        population = self.observations.population
        q = population.effects
        phi = _phi(problem.mu, modes.etas)
        steps = self._steps_in_phi(problem)

        def shifted(column: int, sign: int, moves_bases: bool) -> _Point:
            shift = sign * steps[column] * np.eye(len(steps))[column]
            bases = self._bases(problem.mu + shift) if moves_bases else point.bases
            return point._replace(solutions=self._solve(phi + shift, point.subjects), bases=bases)

        def in_column(column: int, moves_bases: bool) -> tuple[Floats, Floats]:
            above = shifted(column, 1, moves_bases)
            return self._difference(above, shifted(column, -1, moves_bases), 2 * steps[column], posterior)

        in_etas = np.column_stack([in_column(column, False)[0] for column in range(q)])
        for a, (column, slope) in enumerate(zip(population.columns, problem.layout.slopes, strict=True)):
            if self.interaction:
                modes.scores[:, a] = slope * (
                    in_etas[:, column] if column < q else in_column(column, False)[0]
                )
            else:
                modes.scores[:, a], gradient_slopes[:, a] = (slope * part for part in in_column(column, True))

        def with_errors(values: Floats) -> _Point:
            models = observation_model(population, values).compiled_density(with_arguments=True)
            return point._replace(models=models)

        for a in range(population.first_error, len(theta)):
            size = max(abs(theta[a]), _LEAST_SIZE * (abs(population.theta[a]) or 1.0))
            up = _RELATIVE_STEP * size * np.eye(len(theta))[a]
            down = 0 * up if 0 <= theta[a] < up[a] else up
            modes.scores[:, a], gradient_slopes[:, a] = self._difference(
                with_errors(theta + up), with_errors(theta - down), up[a] + down[a], posterior
            )
        return in_etas

    def _steps_in_phi(self, problem: Problem) -> Floats:
        """A parameter on its own scale is stepped by a share of its size, or of its SD between subjects."""
        population = self.observations.population
        start = np.abs(population.mu_start)
        sizes = np.maximum(np.abs(problem.mu), _LEAST_SIZE * np.where(start == 0, 1.0, start))
        sds = np.sqrt(problem.effects.omega.diagonal())
        sizes[: len(sds)] = np.where(
            sds > 0, np.maximum(sds, _LEAST_SIZE * sizes[: len(sds)]), sizes[: len(sds)]
        )
        is_linked = [item.link != "identity" for item in population.signature.inputs]
        return _RELATIVE_STEP * np.where(is_linked, 1.0, sizes)

    def _difference(
        self, above: _Point, below: _Point, width: float, posterior: Posterior
    ) -> tuple[Floats, Floats]:
        """The slopes of the log-determinant and of half the gradient. They are 0 where a rule is broken."""
        high = self._terms(above)
        low = self._terms(below)
        change = high.information - low.information
        if self.true_hessian:
            change = np.where(posterior.has_first_choice[:, None, None], high.hessian - low.hessian, change)
        log_det = np.einsum("njk,njk->n", posterior.covariances, change)
        is_sound = np.isfinite(high.loss + low.loss + log_det)
        gradient = np.where(is_sound[:, None], high.gradient - low.gradient, 0.0)
        return np.where(is_sound, log_det, 0.0) / width, gradient / width


def _phi(mu: Floats, etas: Floats) -> Floats:
    phi = mu[None].repeat(len(etas), axis=0)
    phi[:, : etas.shape[1]] += etas
    return phi
