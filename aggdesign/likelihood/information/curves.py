"""A model's predictions for given subjects, as functions of time."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.information.grid import Grid, breaks_of, refined_grid
from aggdesign.population.population import Population
from aggdesign.study import Arm

GRID_SOLVER_TOLERANCE = 1e-8


def jets_at(population: Population, arm: Arm, phi: Floats, times: Floats, order: int) -> Floats:
    """Every output at every time: (subjects, outputs, times, components). NaN where the model fails."""
    outputs = population.outputs
    schedule = arm.schedule_at([name for name in outputs for _ in times], times.tolist() * len(outputs))
    solver = population.predictor.bind((schedule,), tolerance=GRID_SOLVER_TOLERANCE)
    return solver.solve(phi, order=order, strict=False).reshape(len(phi), len(outputs), len(times), -1)


def noise_floors(population: Population, theta: Floats) -> Floats:
    """For each output, the size of a prediction below which only its absolute error matters."""
    return np.sqrt(population.errors(theta)[:, 0])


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
    """A grid that suits these subjects in these arms, and their jets on it.

    The jets are (arms, subjects, outputs, nodes, components).
    """

    def curves(times: Floats) -> Floats:
        jets = np.concatenate([jets_at(population, arm, phi, times, order) for arm in arms])
        return jets.reshape(-1, *jets.shape[2:])

    floors = np.tile(noise_floors(population, theta), len(arms) * len(phi))
    breaks = [time for arm in arms for time in breaks_of(arm.schedule)]
    grid, jets = refined_grid(curves, span, breaks, floors, tolerance, most_nodes)
    return grid, jets.reshape(len(arms), len(phi), len(population.outputs), *jets.shape[1:])
