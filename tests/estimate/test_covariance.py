"""The covariance of estimates against closed forms, and the status that code reads in place of warnings."""

import numpy as np
import pytest

import aggdesign as ad
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate import identifiability
from aggdesign.estimate.covariance import (
    SINGULAR,
    covariance_step,
    is_definite,
    sandwich,
    sandwich_standard_errors,
    standard_errors,
)
from aggdesign.estimate.fit import fit
from aggdesign.estimate.identifiability import Status
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.likelihood.method import Evaluation, Integration, Objective
from aggdesign.population.population import Population

BOTH = np.array([True, True])
SADDLE = np.array([[1.0, 2.0], [2.0, 1.0]])
LINE = ad.Model(
    "y = A + B * t",
    parameters={name: {"value": 1, "distribution": "normal"} for name in "AB"},
    outputs={"y": {"add_var": 1, "fixed": ["add_var"]}},
)


class Regression:
    """Least squares for a line whose errors grow with x. White's covariance has a closed form here."""

    def __init__(self):
        x = np.linspace(-1, 1, 40)
        y = 1 + 2 * x + (1 + 3 * x**2) * np.random.default_rng(0).standard_normal(len(x))
        slope = x @ y / (x @ x)
        residuals = y - y.mean() - slope * x
        design = np.column_stack([np.ones_like(x), x])
        self.hessian = 2 * design.T @ design
        self.scores = -2 * residuals[:, None] * design
        self.score_covariance = self.scores.T @ self.scores
        shared = (x * residuals**2).sum() / (len(x) * (x @ x))
        of_intercept = (residuals**2).sum() / len(x) ** 2
        of_slope = (x**2 * residuals**2).sum() / (x @ x) ** 2
        self.white = np.array([[of_intercept, shared], [shared, of_slope]])


class Quadratic(Objective):
    """Stationary at the model's values, with a Hessian that may differ from the expected one."""

    def __init__(self, hessian, expected=None, scores=None):
        self.population = Population(LINE)
        self.hessian = hessian
        self.expected = hessian if expected is None else expected
        self.given_scores = np.eye(2) if scores is None else scores

    def __call__(self, theta):
        offset = theta - self.population.theta
        return Evaluation(offset @ self.hessian @ offset / 2, self.hessian @ offset, self.expected)

    def scores(self, theta, subjects=None):
        return self.given_scores

    def with_data(self, data):
        return self


class MethodWith:
    name = "given"

    def __init__(self, objective):
        self.given = objective

    def objective(self, population, data, integration):
        return self.given


def fit_of(objective, errors="sandwich"):
    return fit(ad.Study(LINE), [], MethodWith(objective), Integration(), True, errors, 1, 1, None)


def test_the_sandwich_is_whites_covariance():
    line = Regression()
    assert sandwich(line.hessian, line.score_covariance, BOTH) == pytest.approx(line.white, rel=1e-12)
    errors = sandwich_standard_errors(line.hessian, line.scores, BOTH)
    assert errors == pytest.approx(np.sqrt(line.white.diagonal()), rel=1e-12)


def test_a_held_parameter_gets_zeros_whatever_the_matrices_hold():
    hessian = np.array([[4.0, np.nan], [np.nan, -1.0]])
    score_covariance = np.array([[8.0, np.nan], [np.nan, np.inf]])
    covariance = sandwich(hessian, score_covariance, np.array([True, False]))
    assert covariance.tolist() == [[0.5, 0], [0, 0]]


def test_stacks_broadcast_and_a_saddle_spoils_only_its_own_matrix():
    line = Regression()
    spreads = np.array([line.score_covariance, 3 * line.score_covariance])
    assert sandwich(line.hessian, spreads, BOTH) == pytest.approx(np.array([line.white, 3 * line.white]))

    hessians = np.array([2 * line.hessian, SADDLE, SADDLE])
    free = np.array([BOTH, BOTH, [False, True]])
    doubled, saddle, held = sandwich(hessians, line.score_covariance, free)
    assert doubled == pytest.approx(line.white / 4)
    assert np.isnan(saddle).all()
    assert held == pytest.approx(np.diag([0, line.score_covariance[1, 1]]))


def test_fewer_subjects_than_parameters_give_no_sandwich_errors():
    line = Regression()
    assert np.isinf(sandwich_standard_errors(line.hessian, line.scores[:1], BOTH)).all()


@pytest.mark.parametrize(("eigenvalue", "is_regular"), [(3 * SINGULAR, True), (SINGULAR / 3, False)])
def test_every_route_draws_the_line_of_singularity_in_one_place(eigenvalue, is_regular):
    units = np.array([1e-4, 1e3])
    matrix = np.array([[1, 1 - eigenvalue], [1 - eigenvalue, 1]]) * np.outer(units, units)
    assert is_definite(matrix) == is_regular
    assert np.isfinite(sandwich(matrix, matrix, BOTH)).all() == is_regular
    assert np.isfinite(standard_errors(matrix[None], BOTH[None])).all() == is_regular
    assert Uncertainty.of(("A", "B"), np.ones(2), matrix).is_determined == is_regular
    assert Uncertainty.of(("A", "B"), np.ones(2), matrix, BOTH).is_determined == is_regular


def test_the_covariance_step_gives_the_estimator_that_it_names():
    line = Regression()
    objective = Quadratic(line.hessian, scores=line.scores)
    closed_forms = {
        "sandwich": line.white,
        "r": 2 * np.linalg.inv(line.hessian),
        "s": 4 * np.linalg.inv(line.score_covariance),
    }
    for estimator, expected in closed_forms.items():
        step = covariance_step(objective, np.ones(2), BOTH, estimator)
        assert step.estimator == estimator
        assert step.covariance.matrix == pytest.approx(expected, abs=1e-10)


def test_without_a_sandwich_the_fit_says_that_it_used_the_r_matrix():
    result = fit_of(Quadratic(np.diag([8.0, 0.0]), expected=np.eye(2)))
    assert result.errors == "r"
    assert result.uncertainty.errors == pytest.approx([0.5, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("hessian", "at_kink", "status"),
    [
        (np.eye(2), False, Status.DETERMINED),
        (np.eye(2), True, Status.AT_KINK),
        (np.diag([1.0, 0.0]), False, Status.NOT_IDENTIFIABLE),
        (np.ones((2, 2)), True, Status.NOT_IDENTIFIABLE),
        (SADDLE, False, Status.NOT_A_MINIMUM),
    ],
)
def test_the_status_is_determined_exactly_where_there_is_no_warning(hessian, at_kink, status):
    step = covariance_step(Quadratic(hessian), np.ones(2), BOTH, "r", at_kink)
    uncertainty = Uncertainty.from_covariance(("A", "B"), np.ones(2), step.covariance)
    assert uncertainty.status is status
    assert uncertainty.is_determined == (not uncertainty.warnings)


def test_standard_errors_that_were_not_computed_are_not_determined():
    uncertainty = fit_of(Quadratic(np.eye(2)), errors="none").uncertainty
    assert uncertainty.status is Status.NOT_COMPUTED
    assert not uncertainty.is_determined


def test_rewording_cannot_make_a_saddle_converge(monkeypatch):
    reworded = WarningText(WarningKind.NOT_A_MINIMUM, "All is well.")
    monkeypatch.setattr(identifiability, "not_a_minimum_warning", lambda group: reworded)
    result = fit_of(Quadratic(SADDLE, expected=np.eye(2)))
    assert reworded in result.warnings
    assert result.converged is False


def test_rewording_cannot_make_a_flat_minimum_fail(monkeypatch):
    reworded = WarningText(WarningKind.NOT_IDENTIFIABLE, "The objective is not at a minimum.")
    monkeypatch.setattr(identifiability, "confounded_warning", lambda group: reworded)
    result = fit_of(Quadratic(np.ones((2, 2))))
    assert reworded in result.warnings
    assert result.converged is True


def test_a_parameter_without_information_leaves_the_other_sandwich_errors_alone():
    line = Regression()
    hessian = np.pad(line.hessian, (0, 1))
    scores = np.pad(line.scores, ((0, 0), (0, 1)))
    errors = sandwich_standard_errors(hessian, scores, np.ones(3, np.bool_))
    assert errors == pytest.approx([*np.sqrt(line.white.diagonal()), np.inf], rel=1e-10)
