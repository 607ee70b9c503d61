"""A model's predictions for given subjects, as functions of time."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.information.grid import Grid, breaks_of, refined_grid
from aggdesign.observation.model import observation_model
from aggdesign.population.population import Population
from aggdesign.study import Arm

_SOLVER_TOLERANCE = 1e-8


def solutions_at(population: Population, arm: Arm, phi: Floats, times: Floats, order: int) -> Floats:
    """Every output at every time, for the subjects in `phi` under the arm's doses.

    Returns:
        (subjects, outputs, times, components), with derivatives up to `order`. NaN where the model fails.
    """
    outputs = population.outputs
    sampled_outputs = [name for name in outputs for _ in times]
    schedule = arm.schedule_at(sampled_outputs, times.tolist() * len(outputs))
    solver = population.predictor.bind((schedule,), tolerance=_SOLVER_TOLERANCE)
    solutions = solver.solve(phi, order=order, strict=False)
    return solutions.reshape(len(phi), len(outputs), len(times), -1)


def model_grid(
    population: Population,
    theta: Floats,
    arms: Sequence[Arm],
    phi: Floats,
    span: tuple[float, float],
    order: int,
    tolerance: float = 1e-6,
    most_nodes: int = 200_000,
) -> tuple[Grid, Floats]:
    """A grid of times on which these subjects' curves in these arms can be interpolated.

    Args:
        population: The model.
        theta: Its parameters. Below the residual SD at a prediction of 0, only absolute error matters.
        arms: Their doses.
        phi: (subjects, inputs).
        span: The first and last time.
        order: Of the derivatives that the solutions have.
        tolerance: The relative error of interpolation that the grid is refined to.
        most_nodes: Where refining stops all the same.

    Returns:
        The grid, and the solutions on it: (arms, subjects, outputs, nodes, components).
    """

    def curves(times: Floats) -> Floats:
        solutions = np.concatenate([solutions_at(population, arm, phi, times, order) for arm in arms])
        return solutions.reshape(-1, *solutions.shape[2:])

    least_sds = np.sqrt(observation_model(population, theta).constant_variances())
    floors = np.tile(least_sds, len(arms) * len(phi))
    breaks = [time for arm in arms for time in breaks_of(arm.schedule)]
    grid, solutions = refined_grid(curves, span, breaks, floors, tolerance, most_nodes)
    return grid, solutions.reshape(len(arms), len(phi), len(population.outputs), *solutions.shape[1:])
