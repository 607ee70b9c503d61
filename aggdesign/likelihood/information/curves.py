"""A model's predictions for given subjects, as functions of time."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.information.grid import Grid, breaks_of, refined_grid
from aggdesign.likelihood.method import Stretches
from aggdesign.observation.model import observation_model
from aggdesign.population.population import Population
from aggdesign.study import Arm

_SOLVER_TOLERANCE = 1e-8

Solve = Callable[[Solver, Floats, int], Floats]
"""From a solver, phi and an order to (subjects, samples, ..., components), with NaN where the model fails."""


def predictions(solver: Solver, phi: Floats, order: int) -> Floats:
    """The usual `Solve`, which gives no further arguments."""
    return solver.solve(phi, order=order, strict=False)


def solutions_at(
    population: Population, arm: Arm, phi: Floats, times: Floats, order: int, solve: Solve = predictions
) -> Floats:
    """Every output at every time, for the subjects in `phi` under the arm's doses.

    An output that the arm collects has, at any time, the value of the collection that is the next to end.

    Returns:
        (subjects, outputs, times, components), with derivatives up to `order`. NaN where the model fails.
        Any axis of arguments that `solve` gives comes before the last.
    """
    outputs = population.outputs
    if arm.collections:
        return _with_collections(population, arm, phi, times, order, solve)
    sampled_outputs = [name for name in outputs for _ in times]
    schedule = arm.schedule_at(sampled_outputs, times.tolist() * len(outputs))
    solver = population.predictor.bind((schedule,), tolerance=_SOLVER_TOLERANCE)
    solutions = solve(solver, phi, order)
    return solutions.reshape(len(phi), len(outputs), len(times), *solutions.shape[2:])


def _with_collections(
    population: Population, arm: Arm, phi: Floats, times: Floats, order: int, solve: Solve
) -> Floats:
    """Each collection is solved once, as it is. A collected output is never sampled at one time."""
    outputs: list[str] = []
    sampled: list[float] = []
    starts: list[float | None] = []
    columns = []
    for name in population.outputs:
        ends = sorted(end for output, end in arm.collections if output == name)
        if ends:
            columns.append(len(outputs) + np.minimum(np.searchsorted(ends, times), len(ends) - 1))
        else:
            columns.append(len(outputs) + np.arange(len(times)))
        of_output = ends or times.tolist()
        outputs += [name] * len(of_output)
        sampled += of_output
        starts += [arm.collections.get((name, time)) for time in of_output]
    solver = population.predictor.bind((arm.schedule_at(outputs, sampled, starts),), _SOLVER_TOLERANCE)
    return solve(solver, phi, order)[:, np.array(columns)]


def model_grid(
    population: Population,
    theta: Floats,
    arms: Sequence[Arm],
    phi: Floats,
    span: tuple[float, float],
    order: int,
    tolerance: float = 1e-6,
    most_nodes: int = 200_000,
    stretches: Stretches = None,
    solve: Solve = predictions,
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
        stretches: The only parts of the span that the grid must cover, if not all. It covers the end of
            every collection in any case.
        solve: Gives the curves, if they are more than the predictions. The grid is refined for each.

    Returns:
        The grid, and the solutions on it: (arms, subjects, outputs, nodes, ..., components).
    """
    arguments: tuple[int, ...] = ()  # the length of that axis, if there is one
    if solve is not predictions:
        arguments = solutions_at(population, arms[0], phi[:1], np.array(span[1:]), order, solve).shape[3:-1]

    def curves(times: Floats) -> Floats:
        solutions = np.concatenate([solutions_at(population, arm, phi, times, order, solve) for arm in arms])
        return np.moveaxis(solutions, 2, -2).reshape(-1, len(times), solutions.shape[-1])

    least_sds = np.sqrt(observation_model(population, theta).constant_variances())
    floors = np.tile(least_sds, len(arms) * len(phi)).repeat(math.prod(arguments))
    breaks = [time for arm in arms for time in breaks_of(arm.schedule)]
    if ends := sorted({end for _, end in arms[0].collections}):
        breaks += ends
        stretches = [*(stretches or [span]), *zip(ends, ends, strict=True)]
    grid, solutions = refined_grid(curves, span, breaks, floors, tolerance, most_nodes, stretches)
    solutions = solutions.reshape(
        len(arms), len(phi), len(population.outputs), *arguments, *solutions.shape[1:]
    )
    return grid, np.moveaxis(solutions, -2, 3)
