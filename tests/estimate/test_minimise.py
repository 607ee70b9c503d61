"""The optimiser on a multivariate normal sample, whose maximum-likelihood estimates are known."""

import numpy as np
import pytest
from scipy import optimize

from aggdesign.estimate.hessian import hessian
from aggdesign.estimate.optimiser.minimise import minimise
from aggdesign.estimate.optimiser.restarts import minimise_from_several
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.likelihood.method import Evaluation, Objective
from aggdesign.population.population import Population
from aggdesign.study import Model

SUBJECTS = 50
RESIDUAL_VAR = 0.1
ALL_PAIRS = [{"between": list(pair), "cov": 0.01} for pair in ("AB", "AC", "BC")]


def population(covariances=(), **changes):
    parameters = {name: {"value": 1.0, "iiv_var": 0.3, **changes.get(name, {})} for name in "ABC"}
    outputs = {"y": {"add_var": RESIDUAL_VAR, "fixed": ["add_var"]}}
    equations = "y = A + B * t + C * t^2"
    return Population(
        Model(equations=equations, parameters=parameters, outputs=outputs, covariances=covariances)
    )


class NormalSample(Objective):
    """Each subject's parameters are seen directly, with a known residual error."""

    def __init__(self, population, mean, covariance):
        self.population = population
        self.mean = np.array(mean)
        self.covariance = np.array(covariance)

    def __call__(self, theta):
        population = self.population
        total = population.omega(theta) + RESIDUAL_VAR * np.eye(3)
        inverse = np.linalg.inv(total)
        gap = self.mean - population.mu(theta)
        scatter = self.covariance + np.outer(gap, gap)
        moves = np.zeros((len(theta), 3))
        moves[np.arange(population.typical), population.columns] = population.mu_slope(
            theta[: population.typical]
        )
        scaled = inverse @ population.omega_basis
        gradient = np.einsum("pij,ji->p", scaled, np.eye(3) - inverse @ scatter) - 2 * moves @ inverse @ gap
        curvature = np.einsum("pij,qji->pq", scaled, scaled) + 2 * moves @ inverse @ moves.T
        ofv = np.linalg.slogdet(total)[1] + np.sum(inverse * scatter)
        return Evaluation(SUBJECTS * ofv, SUBJECTS * gradient, SUBJECTS * curvature)

    def scores(self, theta, subjects=None):
        raise NotImplementedError

    def with_data(self, data):
        raise NotImplementedError


def fitted(population, mean, covariance):
    found = minimise(NormalSample(population, mean, covariance), population.theta)
    assert found.converged, found.message
    return found, dict(zip(population.names, found.theta, strict=True))


def random_covariance(seed):
    return np.cov(np.random.default_rng(seed).standard_normal((3, 6)) * 0.5)


def test_a_variance_reaches_exactly_zero_and_leaves_it_again():
    three = population()
    found, values = fitted(three, [1.0, -2.0, 0.5], np.diag([0.5, 0.05, 3.0]))
    assert found.theta == pytest.approx([*np.exp([1.0, -2.0, 0.5]), 0.4, 0.0, 2.9], rel=1e-4)
    assert values["iiv_var.B"] == 0
    assert np.array(three.names)[found.at_bound].tolist() == ["iiv_var.B"]
    again = minimise(NormalSample(three, [0, 0, 0], np.eye(3)), found.theta)
    assert again.theta == pytest.approx([1, 1, 1, 0.9, 0.9, 0.9], rel=1e-4)


def test_a_typical_value_stops_at_its_bound():
    found, values = fitted(population(A={"upper": 2.0}), [1.0, 0, 0], np.eye(3))
    assert values["A"] == pytest.approx(2.0, rel=1e-12)
    assert values["iiv_var.A"] == pytest.approx(0.9 + (1 - np.log(2)) ** 2, rel=1e-4)
    assert found.at_bound.tolist() == [True] + [False] * 5


@pytest.mark.parametrize("seed", range(12))
def test_a_full_block_is_the_sample_covariance_less_the_residual_error_clipped_to_semi_definite(seed):
    full = population(ALL_PAIRS)
    covariance = random_covariance(seed)
    values, vectors = np.linalg.eigh(covariance - RESIDUAL_VAR * np.eye(3))
    found, _ = fitted(full, [0.3, 0.2, -1.0], covariance)
    assert full.omega(found.theta) == pytest.approx(vectors * np.maximum(values, 0) @ vectors.T, abs=2e-4)
    assert found.at_bound.any() == (values[0] < 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("covariances", "changes"),
    [
        (ALL_PAIRS[:2], {}),
        ([ALL_PAIRS[0], {**ALL_PAIRS[1], "fixed": True}, ALL_PAIRS[2]], {}),
        (ALL_PAIRS, {"B": {"fixed": ["iiv_var"]}, "C": {"fixed": ["iiv_var"]}}),
    ],
)
def test_zeros_and_fixed_entries_agree_with_a_constrained_optimiser(covariances, changes, seed):
    patterned = population(covariances, **changes)
    objective = NormalSample(patterned, [0, 0, 0], random_covariance(seed) + 0.05 * np.eye(3))
    inside = {"type": "ineq", "fun": lambda theta: np.linalg.eigvalsh(patterned.omega(theta))[0]}
    peer = optimize.minimize(
        lambda theta: objective(theta).ofv / 500,
        patterned.theta,
        method="SLSQP",
        bounds=[(0.5, 2)] * 3 + [(-1, 1) if "cov" in x else (0, 2) for x in patterned.names[3:]],
        constraints=inside,
        tol=1e-13,
    )
    found = minimise(objective, patterned.theta)
    assert found.converged
    assert found.ofv == pytest.approx(500 * peer.fun, abs=1e-3)
    space = space_of(patterned)
    assert space.natural(space.coordinates(patterned.theta))[0] == pytest.approx(patterned.theta)


def test_the_hessian_at_the_minimum_is_the_expected_one():
    full = population(ALL_PAIRS)
    objective = NormalSample(full, [0.3, 0.2, -1.0], random_covariance(0) + 0.2 * np.eye(3))
    found = minimise(objective, full.theta, tolerance=1e-12)
    assert hessian(objective, found.theta, ~found.at_bound) == pytest.approx(
        found.curvature, rel=1e-4, abs=1e-2
    )


def test_a_wrong_gradient_is_not_called_convergence():
    class Wrong(NormalSample):
        def __call__(self, theta):
            ofv, gradient, curvature = super().__call__(theta)
            return Evaluation(ofv, gradient + 30, curvature)

    three = population()
    assert not minimise(Wrong(three, [0, 0, 0], np.eye(3)), three.theta).converged


def test_restarts_find_a_mirror_solution_and_keep_the_one_nearest_the_start():
    class Mirrored(NormalSample):
        def __call__(self, theta):
            self.mean = np.array([np.copysign(0.5, np.log(theta[0] / 0.9)), 0, 0])
            return super().__call__(theta)

    three = population()
    minima = minimise_from_several(Mirrored(three, [0, 0, 0], np.eye(3)), three.theta, starts=7, jobs=1)
    assert minima.best.theta[0] == pytest.approx(np.exp(0.5), rel=1e-3)
    assert [tie.theta[0] for tie in minima.ties] == pytest.approx([np.exp(-0.5)], rel=1e-3)
    assert (minima.others, minima.reached) == ((), 7 + 4)  # four more starts look for a flip-flop
