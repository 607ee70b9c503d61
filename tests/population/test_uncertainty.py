"""Draws from a fit's covariance, against closed forms on each parameter's own scale."""

import numpy as np
import pytest
from scipy.special import logit
from support import oral

import aggdesign as ad
from aggdesign.population.domains import Scale, domains_of
from aggdesign.population.population import Population
from aggdesign.population.uncertainty import drawn_values, uncertainty_warnings
from aggdesign.study.settings.uncertainty import Estimates


def estimates(rows, correlations=None, **keys):
    values, errors = zip(*rows.values(), strict=True)
    correlations = np.eye(len(rows)).tolist() if correlations is None else correlations
    return Estimates(names=list(rows), values=values, se=errors, correlations=correlations, **keys)


def columns(fit, model, count=2048):
    draws = drawn_values(fit, domains_of(model), count, 0, "here")
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def correlated(*pairs):
    covariances = [{"between": [first, second], "corr": corr} for first, second, corr in pairs]
    return oral().model.replace(covariances=covariances)


def test_draws_lie_about_the_study_with_the_errors_and_correlations_of_the_fit():
    further = {"F": {"value": 0.9, "distribution": "logit"}, "B": {"value": -2}}
    model = oral("f(depot) = F + 0 * B", further).model
    rows = {"CL": (0.45, 0.09), "F": (0.5, 0.1), "B": (1.0, 3.0), "iiv_var.V": (0.04, 0.02)}
    correlations = np.array([[1, 0.8, 0, -0.3], [0.8, 1, 0, 0], [0, 0, 1, 0.5], [-0.3, 0, 0.5, 1]])
    drawn = columns(estimates(rows, correlations.tolist()), model)
    linked = np.array([np.log(drawn["CL"]), logit(drawn["F"]), drawn["B"], np.log(drawn["iiv_var.V"])])
    assert linked.mean(axis=1) == pytest.approx([np.log(0.15), logit(0.9), -2, np.log(0.02)], abs=0.005)
    assert linked.std(axis=1) == pytest.approx([0.2, 0.4, 3.0, 0.5], rel=0.01)
    assert np.corrcoef(linked) == pytest.approx(correlations, abs=0.01)


def test_small_errors_give_back_the_covariance_on_the_natural_scale():
    """So the delta method to Fisher's z is right, with its terms in the two variances."""
    study = oral().replace(model=correlated(("CL", "V", 0.6), ("V", "KA", -0.3))).with_arm(subjects=32_000)
    precision = ad.evaluate(study)
    fit = ad.Optimize(uncertainty=precision).uncertainty
    drawn = np.array(list(columns(fit, study.model).values()))
    assert drawn.std(axis=1) == pytest.approx(precision.uncertainty.errors, rel=0.01)
    assert np.corrcoef(drawn) == pytest.approx(precision.uncertainty.correlations, abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_omega_stays_positive_definite_however_wide_the_errors(seed):
    rng = np.random.default_rng(seed)
    pairs = [("CL", "V", rng.uniform(0.4, 0.7)), ("V", "KA", rng.uniform(-0.7, 0.7))]
    model = correlated(*pairs)
    if seed % 2:
        first, second = model.covariances
        model = model.replace(covariances=[first.replace(fixed=True), second])
    names = Population(model).names
    fit = estimates(
        {name: (model.values[name], abs(model.values[name]) * rng.uniform(1, 50)) for name in names}
    )
    draws = drawn_values(fit, domains_of(model), 64, seed, "here")
    for values in draws:
        population = Population(model.at_values(values))
        assert np.linalg.eigvalsh(population.omega(population.theta))[0] > 0
    assert np.std(np.log([values["CL"] for values in draws])) == pytest.approx(1, abs=0.1)
    assert len({values["iiv_cov.V.KA"] for values in draws}) == len(draws)


def test_draws_keep_to_bounds_and_a_positive_constant_stays_positive():
    model = oral(parameters={"CL": {"value": 0.15, "upper": 0.2}, "KA": 1}).model
    drawn = columns(estimates({"CL": (0.15, 0.1), "KA": (1, 0.9)}), model)
    assert drawn["CL"].max() == 0.2
    assert drawn["KA"].min() > 0


def test_a_step_on_the_scale_and_back():
    domains = domains_of(correlated(("CL", "V", 0.6)))
    scale = Scale(list(domains), domains)
    step = np.random.default_rng(0).normal(size=len(domains))
    assert scale.step_to(scale.moved(step)) == pytest.approx(step)


def test_the_warnings_name_what_is_far_held_foreign_and_narrowed():
    rows = {"CL": (0.45, 0.03), "V": (8.2, 0.3), "Q": (1, 0.1), "iiv_var.CL": (0.07, 0.5)}
    fit = estimates(rows, without_se=["KA"])
    far, held, foreign, wide = uncertainty_warnings(fit, domains_of(oral().model), "here")
    assert "CL is 0.15 against 0.45" in far
    assert far.parameters == ("CL",)
    assert held.parameters == ("KA", "iiv_var.V", "iiv_var.KA", "prop_var.cp")
    assert foreign.parameters == ("Q",)
    assert wide.parameters == ("iiv_var.CL",)


def test_a_fit_of_other_parameters_is_refused():
    with pytest.raises(ad.InputError, match="standard errors for Q, and none of them"):
        columns(estimates({"Q": (1, 0.1)}), oral().model)
