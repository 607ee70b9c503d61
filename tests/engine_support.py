"""Solvers for one schedule, and a check of their derivatives against differences."""

import numpy as np
import pytest

import aggdesign as ad
from aggdesign.engine.inputs import Input, Signature
from aggdesign.engine.predictor import predictor_for
from aggdesign.study.language.statements import parse_equations


def solver_of(text, values, schedules, outputs=(("cp", None),), tolerance=1e-9):
    """A solver of these equations, and the logarithms of the values as its one subject."""
    inputs = tuple(Input(name, "log") for name in values)
    signature = Signature(inputs, tuple(outputs), len(values), len(values))
    solver = predictor_for(parse_equations(text), signature).bind(schedules, tolerance)
    return solver, np.log([list(values.values())])


def arm_solver(text, values, doses, samples, transform=None, **arm):
    schedule = ad.Arm(subjects=1, doses=doses, samples=samples, **arm).schedule
    return solver_of(text, values, [schedule], [(name, transform) for name in samples])


def predictions(solver, phi):
    return solver.solve(phi, 2)[0, :, 0]


def assert_derivatives(solver, phi, tolerance=2e-5):
    signature = solver.predictor.signature
    step = 1e-4
    size = signature.directions
    solution = solver.solve(phi, 2)[0]
    moved = solver.solve(np.concatenate([phi + step * np.eye(size), phi - step * np.eye(size)]), 2)
    slopes = (moved[:size] - moved[size:]) / (2 * step)
    error = tolerance * np.abs(solution).max()
    assert solution[:, 1 : 1 + size] == pytest.approx(slopes[:, :, 0].T, abs=error)
    curvatures = slopes[:, :, 1 : 1 + size].transpose(1, 0, 2)
    assert solution[:, signature.second] == pytest.approx(curvatures, abs=error)
