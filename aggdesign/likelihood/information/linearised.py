"""The information in a design, from the model linearised at the typical subject or at drawn ones."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.progress import with_progress
from aggdesign.core.warnings import Warnings
from aggdesign.likelihood.information.censoring import patterns
from aggdesign.likelihood.information.independent_errors import weighted_information
from aggdesign.likelihood.information.sharpening import sharpened
from aggdesign.likelihood.method import Information, InformationRequest
from aggdesign.likelihood.moments.gaussian import information_in
from aggdesign.likelihood.moments.linearisation import Linear, Linearisation, predictions_in
from aggdesign.likelihood.moments.stated_sd import refuse_random_sds
from aggdesign.likelihood.monte_carlo import SCRAMBLES, ScrambledInformation
from aggdesign.observation.distribution import Ability, distribution_named
from aggdesign.population.arguments import PREDICTION
from aggdesign.population.covariates.rule import FINE, Detail
from aggdesign.population.draws import matrix_root, normal_draws
from aggdesign.population.samples import Samples
from aggdesign.population.strata import Strata
from aggdesign.study import Arm, Model, Output

_SURELY_HAS_VARIANCE = 1e-100  # A prediction this large has a proportional error that is not 0.
_UNIT_WEIGHT = np.ones(1)
_FEWEST_DRAWS_A_STRATUM = 16


def can_be_linearised(output: Output) -> bool:
    """Whether its error is normal, so that a linearised model's likelihood needs only two moments."""
    return Ability.NORMAL_MOMENTS in distribution_named(output.distribution).abilities


def check_linearisable(model: Model) -> None:
    """Refuse a model whose information the linearised one does not give."""
    for name, output in model.outputs.items():
        if not can_be_linearised(output):
            cause = f"Linearised information cannot take the {output.distribution} distribution of {name}"
            raise InputError(cause, "Use the method exact", "method")
    refuse_random_sds(model)


def linearisation_for(request: InformationRequest, interaction: bool) -> Linearisation:
    """The linearised model whose information is requested."""
    if request.population.has_arguments:
        check_linearisable(request.population.model)
    full = request.fim == "full"
    return Linearisation(request.population, request.theta, full, interaction)


def drawn_etas(omega: Floats, count: int, seed: int, scramble: int) -> Floats:
    """Quasi-random draws of the random effects, (count, effects)."""
    return normal_draws(count, len(omega), seed, scramble) @ matrix_root(omega).T


def draws_a_stratum(draws: int, strata: int) -> int:
    """How many different draws each stratum needs, for them to be as precise together as one with all."""
    fair = 1 << (2 * draws // strata).bit_length()
    return min(draws, max(fair, _FEWEST_DRAWS_A_STRATUM))


def mean_information(
    linearisation: Linearisation,
    solution: Floats,
    samples: Samples,
    etas: Floats | None = None,
    bases: Floats | None = None,
    shares: Floats | None = None,
) -> Floats:
    """One subject's information on each of several designs, averaged over the points of linearisation.

    Args:
        linearisation: The model at the values that are taken as true.
        solution: From `Linearisation.solve`, (designs × draws, samples, ...), with all the draws of one
            design together.
        samples: A row for each design.
        etas: The random effects of the draws, (draws, effects). None for the typical subject alone.
        bases: The solution whose predictions set the residual variance, if not `solution`. It may have
            just one row for each design, or for each equal run of a design's draws.
        shares: The weight of each of a design's draws, (draws,). By default they are equal.

    Returns:
        (designs, parameters, parameters).
    """
    population = linearisation.population
    designs = len(samples.outputs)
    draws = len(solution) // designs
    outputs = np.ascontiguousarray(samples.outputs)
    weights = _UNIT_WEIGHT / draws if shares is None else shares
    if population.censored:
        # What is quantified lies above the limit, and has at least the error of that level.
        bases = (solution if bases is None else bases).copy()
        lloq = population.limits[outputs].repeat(len(bases) // designs, axis=0)
        levels = bases[:, :, 0] if bases.ndim == 3 else bases[:, :, PREDICTION, 0]
        np.maximum(levels, lloq, out=levels)
    linear = linearisation.of(solution, outputs, etas, bases)
    if not (population.censored or population.autocorrelated):
        return weighted_information(linearisation, linear, weights, designs)

    samples = samples.rows(np.repeat(np.arange(designs), draws))
    predictions = predictions_in(solution)[:, :, 0]
    # A drawn subject's random effects are given, so only the residual error can take a sample past a limit.
    residual = linear.residual_variance[:, 0]
    variances = residual if etas is not None else _variances(linearisation, linear)
    size = len(linearisation.theta)
    total = np.zeros((designs, size, size))
    censoring = patterns(population, linearisation.theta, predictions, variances, samples.outputs, residual)
    weights = np.resize(weights, len(solution))
    for quantified, chance in censoring:
        if population.autocorrelated:
            moments = linearisation.moments(predictions, linear, samples)
            matrices = information_in(moments, 0, "full", quantified)
            weighted = (matrices.T * chance * weights).T
            total += weighted.reshape(designs, draws, size, size).sum(axis=1)
        else:
            of_quantified = Linear(*(array * quantified[:, None] for array in linear))
            total += weighted_information(linearisation, of_quantified, chance * weights, designs)
    return total


def _variances(linearisation: Linearisation, linear: Linear) -> Floats:
    """Each sample's variance, between subjects and residual together, (rows, samples)."""
    omega = linearisation.omega
    in_etas = linear.vectors[:, : len(omega)]
    return (in_etas * (omega @ in_etas)).sum(axis=1) + linear.residual_variance[:, 0]


def at_typical(linearisation: Linearisation, arms: Sequence[Arm]) -> list[Information]:
    """The first-order information in one subject of each arm."""
    by_arm = _at_typical(linearisation, arms, FINE)
    return [
        sharpened(information, linearisation.population, arm, partial(_at_typical, linearisation, [arm]))
        if arm.joint_covariates.drawn
        else information
        for arm, information in zip(arms, by_arm, strict=True)
    ]


def _at_typical(linearisation: Linearisation, arms: Sequence[Arm], detail: Detail) -> list[Information]:
    design = Strata(linearisation.population, arms, detail)
    solution = _typical_solution(linearisation, design, linearisation.order)
    matrices = design.by_arm(mean_information(linearisation, solution, design.samples))
    warnings = _typical_warnings(linearisation, design, solution)
    return [Information(matrix, warnings=of_arm) for matrix, of_arm in zip(matrices, warnings, strict=True)]


def _typical_solution(linearisation: Linearisation, design: Strata, order: int) -> Floats:
    """The typical subject of each stratum, (strata, samples, ...)."""
    count = len(design.arms)
    phi = linearisation.population.mu(linearisation.theta)[None].repeat(count, axis=0)
    return linearisation.solve(design.solver, phi, order, np.arange(count))


def _typical_warnings(linearisation: Linearisation, design: Strata, solution: Floats) -> list[Warnings]:
    """Each arm's warnings. The variances are worked out only where one of them could be 0."""
    theta = linearisation.theta
    if np.abs(predictions_in(solution)[:, :, 0]).min() > _SURELY_HAS_VARIANCE and solution.min() > -np.inf:
        return design.caveats(theta)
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
        needed = [len(team) * draws_a_stratum(count, len(team)) for team in design.teams]
        for scramble in with_progress("Sampling subjects", range(SCRAMBLES)):
            etas = drawn_etas(linearisation.omega, max(needed), self.seed, scramble)
            for team, draws in zip(design.teams, needed, strict=True):
                for row, of_stratum in zip(team, np.split(etas[:draws], len(team)), strict=True):
                    matrices[row, scramble] = self._of_stratum(row, of_stratum)
        return ScrambledInformation.mean_of(design.by_arm(matrices))

    def _of_stratum(self, row: int, etas: Floats) -> Floats:
        linearisation = self.linearisation
        stratum = slice(row, row + 1)
        phi = linearisation.population.phi(linearisation.theta, etas)
        solution = linearisation.solve(self.design.solver, phi, 2, np.full(len(etas), row))
        bases = None if linearisation.interaction else self.typical[stratum]
        return mean_information(linearisation, solution, self.design.samples.rows(stratum), etas, bases)[0]

    def warnings(self) -> list[Warnings]:
        """Each arm's, which are those of its typical subject."""
        return _typical_warnings(self.linearisation, self.design, self.typical)
