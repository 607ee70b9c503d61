"""The observation seam: the normal error against SciPy, and a distribution that the package does not know."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats
from support import ORAL, differences, oral

import aggdesign as ad
from aggdesign.assess.trials import population_of
from aggdesign.likelihood.conditional.data_loss import data_loss
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.model import observation_model
from aggdesign.observation.terms import RUN
from aggdesign.population.population import Population

LOG_2PI = math.log(2 * math.pi)
VARIANCES = {
    "combined": ({"add_var": 0.05, "prop_var": 0.01}, lambda f: 0.05 + 0.01 * f**2),
    "power": ({"add_var": 0.05, "prop_var": 0.01, "power": 0.8}, lambda f: 0.05 + 0.01 * f**1.6),
    "sds": ({"add_sd": 0.2, "prop_sd": 0.1, "combine": "sd"}, lambda f: (0.2 + 0.1 * f) ** 2),
}


@pytest.fixture
def mixed():
    """Makes studies of a normal `cp` and a Poisson `events`."""

    def study(cp=None, events=None):
        outputs = {
            "cp": {"add_var": 0.05, "prop_var": 0.01} | (cp or {}),
            "events": {"distribution": "poisson"} | (events or {}),
        }
        parameters = {**oral().model.parameters, "BASE": {"value": 2}}
        model = ad.Model(ORAL + "events = BASE + cp", parameters=parameters, outputs=outputs)
        arm = oral().arms[0].replace(subjects=8, samples={"cp": [1, 6, 48], "events": [1, 6, 24, 72]})
        return ad.Study(model, [arm])

    return study


def losses_and_predictions(study):
    """A simulated trial, with its loss and predictions at more draws than one run holds."""
    population = population_of(study)
    data = Observations(population, [ad.simulate(study, seed=2).data])
    etas = 0.2 * np.random.default_rng(0).standard_normal((len(data), RUN + 3, population.effects))
    phi = population.phi(population.theta, etas)
    predictions = data.solver.solve(phi.reshape(-1, phi.shape[2]), 1)[:, :, 0].reshape(*phi.shape[:2], -1)
    return data, data_loss(data, population.theta, phi, 1).value, predictions


@pytest.mark.parametrize("form", VARIANCES)
def test_the_normal_loss_is_scipys_with_and_without_censoring(form):
    keys, variance = VARIANCES[form]
    data, losses, predictions = losses_and_predictions(oral(error=keys | {"lloq": 2.5}))
    normal = stats.norm(predictions, np.sqrt(variance(predictions)))
    measured = -2 * normal.logpdf(data.values[:, None]) - LOG_2PI
    censored = -2 * normal.logcdf(data.values[:, None])
    assert 0 < data.censored.mean() < 1
    assert losses == pytest.approx(
        np.where(data.censored[:, None], censored, measured).sum(axis=2), rel=1e-10
    )


@pytest.mark.parametrize("form", VARIANCES)
def test_variances_and_their_slopes(form):
    keys, variance = VARIANCES[form]
    population = population_of(oral(error=keys))
    predictions = np.array([0.5, 2.0, 9.0])
    outputs = np.zeros(3, np.int64)
    model = observation_model(population, population.theta)
    found = model.variances_with_slopes(predictions, outputs)
    in_theta = differences(
        lambda theta: observation_model(population, theta).variances(predictions, outputs), population.theta
    )
    assert found.variance == pytest.approx(variance(predictions))
    assert found.slope == pytest.approx(differences(variance, predictions).diagonal())
    assert np.einsum("aik,ki->ai", model.error_basis(outputs), found.error_slopes) == pytest.approx(in_theta)


def test_a_pickled_model_holds_no_address():
    population = population_of(oral())
    model = observation_model(population, population.theta)
    address = int(model.compiled_variance().functions[0])
    assert address.to_bytes(8, "little") not in pickle.dumps(model)
    assert pickle.loads(pickle.dumps(model)).variances(np.array([3.0]), np.array([0])) == pytest.approx(0.09)


def test_populations_of_one_model_share_no_values():
    model = oral().model
    Population(model).theta[:] = 0
    assert Population(model).theta[0] == 0.15
    assert Population(model.with_values({"CL": 0.3})).theta[0] == 0.3


def test_two_distributions_in_one_model_each_give_their_own_loss(mixed):
    data, losses, predictions = losses_and_predictions(mixed())
    is_count = data.samples.outputs[0] == 1
    values = data.values[:, None]
    normal = -2 * stats.norm.logpdf(values, predictions, np.sqrt(0.05 + 0.01 * predictions**2)) - LOG_2PI
    poisson = -2 * stats.poisson.logpmf(values, predictions)
    assert ((data.values % 1 == 0).all(axis=0) == is_count).all()
    assert losses == pytest.approx(np.where(is_count, poisson, normal).sum(axis=2), rel=1e-10)


def test_the_conditional_gradient_holds_for_a_distribution_without_a_dispersion(mixed):
    study = mixed()
    objective = ConditionalObjective(population_of(study), [ad.simulate(study, seed=2).data])
    theta = 1.05 * objective.population.theta
    expected = differences(lambda point: objective(point).ofv, theta)
    assert objective(theta).gradient * theta == pytest.approx(expected * theta, abs=2e-3, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"events": {"lloq": 1}}, "poisson distribution takes no lloq"),
        (
            {"cp": {"autocorrelation": 2}},
            "poisson distribution of events cannot be used with autocorrelation",
        ),
    ],
)
@pytest.mark.parametrize("command", [ad.evaluate, ad.simulate])
def test_what_a_distribution_cannot_do_is_refused_by_name(mixed, command, keys, named):
    with pytest.raises(ad.InputError, match=named):
        command(mixed(**keys))
