"""Helpers for the tests of derived quantities."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import differences

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.population.derived import derived_at, derived_values
from aggdesign.population.population import Population

IV = "cp = central / V\nd/dt(central) = -CL * cp\n"
BOLUS = {"amount": 100, "to": "central"}
CL_AND_V = {"CL": {"value": 2, "iiv_var": 0.09}, "V": {"value": 10, "iiv_var": 0.04}}


def study_of(derived, equations=IV, parameters=None, doses=(BOLUS,), arms=({},), model=None, **keys):
    """A resolved study of one compartment. A bare number among the further `parameters` is estimated."""
    further = {
        name: {"value": v} if isinstance(v, int | float) else v for name, v in (parameters or {}).items()
    }
    of_model = {"parameters": CL_AND_V | further, "outputs": {"cp": {"prop_sd": 0.1}}} | (model or {})
    usual = {"subjects": 20, "doses": list(doses), "samples": {"cp": [1, 4, 12]}}
    return as_study(
        ad.Study(ad.Model(equations, **of_model), [usual | arm for arm in arms], derived=derived, **keys)
    )


def worked_out(study):
    """The study's quantities at the model's own values."""
    population = Population(study.model)
    return derived_at(study, population, population.theta)


def values_in(study):
    """The same values, by name."""
    found = worked_out(study)
    return dict(zip(found.names, found.values.tolist(), strict=True))


def assert_follows(study, formulas, tolerance=1e-6, of_gradient=2e-5, in_batch=None):
    """Each quantity has the value and the slopes of its formula, which reads iiv_var.CL as p.iiv_var_CL.

    So do the values of a batch, at other parameters.
    """
    population = Population(study.model)
    theta = population.theta

    def exact(point):
        names = (name.replace(".", "_") for name in population.names)
        parameters = SimpleNamespace(**dict(zip(names, point, strict=True)))
        return np.array([formulas[name](parameters) for name in study.derived], dtype=float)

    found = worked_out(study)
    slopes = differences(exact, theta).T * theta
    for name, value, gradient, truth, slope in zip(
        found.names, found.values, found.gradients * theta, exact(theta), slopes, strict=True
    ):
        assert value == pytest.approx(truth, rel=tolerance, abs=1e-9), name
        assert gradient == pytest.approx(slope, abs=of_gradient * np.abs(slope).max() + 1e-7), name
    thetas = theta * np.exp(0.05 * np.random.default_rng(1).standard_normal((3, len(theta))))
    expected = np.array([exact(point) for point in thetas])
    assert derived_values(study, population, thetas) == pytest.approx(
        expected, rel=in_batch or tolerance, abs=1e-9
    )
    return found
