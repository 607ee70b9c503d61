"""The exact information: the covariance of simulated subjects' scores (Riviere, Ueckert and Mentré 2016)."""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.progress import with_progress
from aggdesign.likelihood.importance.objective import ImportanceObjective
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.likelihood.monte_carlo import SCRAMBLES, ScrambledInformation
from aggdesign.observation.assay import assay_range
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.observation.transforms import to_natural_scale
from aggdesign.population.arguments import PREDICTION, ArgumentSolver, further_of
from aggdesign.population.draws import matrix_root, normal_draws
from aggdesign.population.strata import Strata
from aggdesign.study.datasets import IndividualData

_DRAWS_A_SUBJECT = 128  # of the importance sampler


def information_from_scores(request: InformationRequest, design: Strata, count: int) -> ScrambledInformation:
    """One subject's information in each arm, from `count` simulated subjects a stratum and scramble."""
    size = len(request.theta)
    matrices = np.empty((len(design.arms), SCRAMBLES, size, size))
    # Strata that stand for one population get different subjects, so that their errors average out.
    streams = [row - team.start for team in design.teams for row in team]
    for row, scramble in with_progress("Simulating subjects", list(np.ndindex(matrices.shape[:2]))):
        own_scramble = scramble + SCRAMBLES * streams[row]
        subjects = _simulated_subjects(request, design, row, count, own_scramble)
        scores = _scores(request, subjects, own_scramble)
        matrices[row, scramble] = scores.T @ scores / (4 * count)  # The scores are of -2 log-likelihood.
    return ScrambledInformation.mean_of(design.by_arm(request.in_form(matrices)))


def _simulated_subjects(
    request: InformationRequest, design: Strata, row: int, count: int, scramble: int
) -> IndividualData:
    """Quasi-random subjects of one stratum, from the model at the values that are taken as true."""
    population = request.population
    theta = request.theta
    effects = population.effects
    schedule = design.arms[row].schedule
    model = population.model.at_values(dict(zip(population.names, theta.tolist(), strict=True)))
    residual_errors = ResidualErrors(schedule, dict(model.outputs))
    samples = len(schedule.samples)

    normals = normal_draws(count, effects + samples, request.integration.seed, scramble)
    etas = normals[:, :effects] @ matrix_root(population.omega(theta)).T
    solver = ArgumentSolver(population, design.solver)
    arguments = solver.solve(population.phi(theta, etas), 1, np.full(count, row))[:, :samples, :, 0]
    predictions = to_natural_scale(arguments[..., PREDICTION], residual_errors.transforms)
    observations = residual_errors.observe(predictions, normals[:, effects:], further_of(arguments))
    values, limits = assay_range(schedule, model.outputs).censor(observations)
    return IndividualData((schedule,), np.zeros(count, np.int64), values, limits)


def _scores(request: InformationRequest, subjects: IndividualData, scramble: int) -> Floats:
    integration = Integration(request.integration.seed, _DRAWS_A_SUBJECT)
    objective = ImportanceObjective(request.population, [subjects], integration, scramble, single_use=True)
    scores = objective.scores(request.theta)
    if not np.isfinite(scores).all():
        raise ComputationError(
            "The likelihood of a simulated subject is not finite. Give the outputs an additive error."
        )
    return scores
