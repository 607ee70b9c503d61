"""The information in a design, from the model linearised at the typical subject or at drawn ones."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.progress import with_progress
from aggdesign.core.warnings import Warnings
from aggdesign.likelihood.information.censoring import patterns
from aggdesign.likelihood.information.curves import model_grid, solutions_at
from aggdesign.likelihood.information.grid import Grid
from aggdesign.likelihood.information.independent_errors import weighted_information
from aggdesign.likelihood.method import Information, InformationRequest
from aggdesign.likelihood.moments.gaussian import information_in
from aggdesign.likelihood.moments.linearisation import Linear, Linearisation
from aggdesign.likelihood.monte_carlo import SCRAMBLES, ScrambledInformation
from aggdesign.population.draws import matrix_root, normal_draws, strata
from aggdesign.population.samples import Samples
from aggdesign.population.strata import Strata
from aggdesign.study import Arm

_ENTRIES_AT_ONCE = 2**16
_SURELY_HAS_VARIANCE = 1e-100  # A prediction this large has a proportional error that is not 0.
_UNIT_WEIGHT = np.ones(1)

# The grid of drawn subjects, which holds all of their curves:
_GRID_ENTRIES = 3 * 10**7
_FEWEST_NODES = 200
_MOST_NODES = 4000
_GRID_TOLERANCE = 1e-4
_PROBES = 9  # the subjects that it is refined for: the typical one and the first few draws


def linearisation_for(request: InformationRequest, interaction: bool) -> Linearisation:
    """The linearised model whose information is requested."""
    full = request.fim == "full"
    return Linearisation(request.population, request.theta, full, interaction)


def drawn_etas(omega: Floats, count: int, seed: int, scramble: int) -> Floats:
    """Quasi-random draws of the random effects, (count, effects)."""
    return normal_draws(count, len(omega), seed, scramble) @ matrix_root(omega).T


def mean_information(
    linearisation: Linearisation,
    solution: Floats,
    samples: Samples,
    etas: Floats | None = None,
    bases: Floats | None = None,
) -> Floats:
    """One subject's information on each of several designs, averaged over the points of linearisation.

    Args:
        linearisation: The model at the values that are taken as true.
        solution: Predictions with their sensitivities, (designs × draws, samples, components), with all the
            draws of one design together.
        samples: A row for each design.
        etas: The random effects of the draws, (draws, effects). None for the typical subject alone.
        bases: The solution whose predictions set the residual variance, if not `solution`. It may have
            just one row for each design.

    Returns:
        (designs, parameters, parameters).
    """
    population = linearisation.population
    designs = len(samples.outputs)
    draws = len(solution) // designs
    outputs = np.ascontiguousarray(samples.outputs)
    if population.censored:
        # What is quantified lies above the limit, and has at least the error of that level.
        bases = (solution if bases is None else bases).copy()
        lloq = population.limits[outputs].repeat(len(bases) // designs, axis=0)
        bases[:, :, 0] = np.maximum(bases[:, :, 0], lloq)
    linear = linearisation.of(solution, outputs, etas, bases)
    if not (population.censored or population.autocorrelated):
        return weighted_information(linearisation, linear, _UNIT_WEIGHT / draws, designs)

    samples = samples.rows(np.repeat(np.arange(designs), draws))
    predictions = solution[:, :, 0]
    # A drawn subject's random effects are given, so only the residual error can take a sample below a limit.
    variances = linear.residual_variance[:, 0] if etas is not None else _variances(linearisation, linear)
    size = len(linearisation.theta)
    total = np.zeros((designs, size, size))
    censoring = patterns(population, linearisation.theta, predictions, variances, samples.outputs)
    for quantified, chance in censoring:
        if population.autocorrelated:
            moments = linearisation.moments(predictions, linear, samples)
            matrices = information_in(moments, 0, "full", quantified)
            weighted = (matrices.T * chance / draws).T
            total += weighted.reshape(designs, draws, size, size).sum(axis=1)
        else:
            of_quantified = Linear(*(array * quantified[:, None] for array in linear))
            total += weighted_information(linearisation, of_quantified, chance / draws, designs)
    return total


def _variances(linearisation: Linearisation, linear: Linear) -> Floats:
    """Each sample's variance, between subjects and residual together, (rows, samples)."""
    omega = linearisation.omega
    in_etas = linear.vectors[:, : len(omega)]
    return (in_etas * (omega @ in_etas)).sum(axis=1) + linear.residual_variance[:, 0]


def at_typical(linearisation: Linearisation, arms: Sequence[Arm]) -> list[Information]:
    """The first-order information in one subject of each arm."""
    design = Strata(linearisation.population, arms)
    solution = _typical_solution(linearisation, design, linearisation.order)
    matrices = design.by_arm(mean_information(linearisation, solution, design.samples))
    warnings = _typical_warnings(linearisation, design, solution)
    return [Information(matrix, warnings=of_arm) for matrix, of_arm in zip(matrices, warnings, strict=True)]


def _typical_solution(linearisation: Linearisation, design: Strata, order: int) -> Floats:
    """The typical subject of each stratum, (strata, samples, components)."""
    count = len(design.arms)
    phi = linearisation.population.mu(linearisation.theta)[None].repeat(count, axis=0)
    return design.solver.solve(phi, order, np.arange(count))


def _typical_warnings(linearisation: Linearisation, design: Strata, solution: Floats) -> list[Warnings]:
    """Each arm's warnings. The variances are worked out only where one of them could be 0."""
    theta = linearisation.theta
    if np.abs(solution[:, :, 0]).min() > _SURELY_HAS_VARIANCE and solution.min() > -np.inf:
        return [design.solver.caveats(linearisation.population.mu(theta))] * design.count
    linear = linearisation.of(solution, design.samples.outputs)
    return design.warnings(theta, _variances(linearisation, linear))


class DrawnSubjectsInformation:
    """The information in each arm as the mean over drawn subjects, with the model linearised at each.

    Args:
        linearisation: The model at the values that are taken as true.
        arms: The design.
        seed: Of the draws.
    """

    def __init__(self, linearisation: Linearisation, arms: Sequence[Arm], seed: int) -> None:
        self.linearisation = linearisation
        self.seed = seed
        self.design = Strata(linearisation.population, arms)
        self.typical = _typical_solution(linearisation, self.design, order=2)

    def from_scrambles(self, count: int) -> ScrambledInformation:
        """With `count` subjects in each scramble."""
        linearisation = self.linearisation
        design = self.design
        size = len(linearisation.theta)
        matrices = np.empty((len(design.arms), SCRAMBLES, size, size))
        for scramble in with_progress("Sampling subjects", range(SCRAMBLES)):
            etas = drawn_etas(linearisation.omega, count, self.seed, scramble)
            phi = linearisation.population.phi(linearisation.theta, etas)
            for row in range(len(design.arms)):
                stratum = slice(row, row + 1)
                solution = design.solver.solve(phi, 2, np.full(count, row))
                samples = design.samples.rows(stratum)
                bases = None if linearisation.interaction else self.typical[stratum]
                matrices[row, scramble] = mean_information(linearisation, solution, samples, etas, bases)[0]
        return ScrambledInformation.mean_of(design.by_arm(matrices))

    def warnings(self) -> list[Warnings]:
        """Each arm's, which are those of its typical subject."""
        return _typical_warnings(self.linearisation, self.design, self.typical)


class LinearisedOverTimes:
    """An `InformationOverTimes` that interpolates the linearised model from a grid of times.

    Args:
        linearisation: The model at the values that are taken as true.
        arm: Gives the doses and covariates.
        span: The earliest and the latest time.
        etas: Random effects, (draws, effects), to average over the model linearised at each. None for the
            typical subject alone.

    Attributes:
        shares: Of the arm's subjects in each stratum of its covariates.
        values: The solution on the grid, (strata, outputs, nodes, subjects × components). The typical
            subject comes first, and then any draws.
    """

    def __init__(
        self, linearisation: Linearisation, arm: Arm, span: tuple[float, float], etas: Floats | None = None
    ) -> None:
        population = linearisation.population
        theta = linearisation.theta
        self.linearisation = linearisation
        self.etas = etas
        self.shares, arms = zip(*strata(population.model, arm), strict=True)
        self.subjects = 1 if etas is None else 1 + len(etas)
        phi = population.mu(theta)[None].repeat(self.subjects, axis=0)
        self.grid: Grid
        if etas is None:
            self.grid, solution = model_grid(population, theta, arms, phi, span, linearisation.order)
        else:
            phi[1:, : etas.shape[1]] += etas
            self.grid, solution = _grid_of_draws(linearisation, arms, phi, span)
        _, _, outputs, nodes, self.components = solution.shape
        by_node = np.ascontiguousarray(solution.transpose(0, 2, 3, 1, 4))
        self.values = by_node.reshape(len(arms), outputs, nodes, -1)

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        linearisation = self.linearisation
        samples = len(outputs)
        if linearisation.population.autocorrelated:
            entries_a_sample = samples * len(linearisation.theta)
        else:
            entries_a_sample = linearisation.vectors + len(linearisation.theta)
        step = max(1, _ENTRIES_AT_ONCE // (self.subjects * samples * entries_a_sample))
        parts = [self._of_batch(outputs, times[start : start + step]) for start in range(0, len(times), step)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _of_batch(self, outputs: Ints, times: Floats) -> Floats:
        samples = Samples.at(outputs, times)
        by_stratum = []
        for values in self.values:
            solution, bases = self._solution_at(values, outputs, times)
            by_stratum.append(mean_information(self.linearisation, solution, samples, self.etas, bases))
        return by_stratum[0] if len(by_stratum) == 1 else np.tensordot(self.shares, by_stratum, 1)

    def _solution_at(self, values: Floats, outputs: Ints, times: Floats) -> tuple[Floats, Floats | None]:
        """The `solution` and `bases` of `mean_information`, from one stratum's values on the grid.

        The interpolated array is freed on return. Held any longer, it makes the heap grow and shrink with
        every batch, and the page faults slow a search by a third.
        """
        interpolated = self.grid.interpolate(values, outputs, times)
        if self.etas is None:
            return interpolated, None
        by_subject = interpolated.reshape(*times.shape, self.subjects, self.components).swapaxes(1, 2)
        of_draws = np.ascontiguousarray(by_subject[:, 1:]).reshape(-1, *by_subject.shape[2:])
        if self.linearisation.interaction:
            return of_draws, None
        return of_draws, np.ascontiguousarray(by_subject[:, 0])


def _grid_of_draws(
    linearisation: Linearisation, arms: Sequence[Arm], phi: Floats, span: tuple[float, float]
) -> tuple[Grid, Floats]:
    """As `model_grid`, but refined for a few of the subjects, and no finer than memory allows for all."""
    population = linearisation.population
    order = 2
    components = len(population.signature.components(order))
    entries_a_node = len(phi) * len(population.outputs) * components * len(arms)
    most_nodes = min(max(_GRID_ENTRIES // entries_a_node, _FEWEST_NODES), _MOST_NODES)
    probes = phi[:_PROBES]
    grid, _ = model_grid(
        population, linearisation.theta, arms, probes, span, order, _GRID_TOLERANCE, most_nodes
    )
    return grid, np.array([solutions_at(population, arm, phi, grid.times, order) for arm in arms])
