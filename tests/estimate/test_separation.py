"""Fits whose likelihood has no finite maximum, and sparse ones whose likelihood has."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from support import thorough

import aggdesign as ad
from aggdesign.core.warnings import WarningKind

SUBJECTS = 40
TREATED = np.arange(SUBJECTS) % 2
X = np.linspace(-2, 2, SUBJECTS)
RESPONDS = np.random.default_rng(1).random(SUBJECTS) < special.expit(X)
SCORES = np.random.default_rng(2).integers(0, 4, (SUBJECTS, 3))


def normal(value, **keys):
    return {"value": value, "distribution": "normal", **keys}


def regression(link="expit", distribution="bernoulli", **keys):
    return ad.Model(
        equations=f"y = {link}(A + B * X + C * TRT)",
        parameters={"A": normal(0.1, **keys), "B": normal(0.5), "C": normal(0.1)},
        outputs={"y": {"distribution": distribution}},
    )


def records(values, x=X):
    values = values.reshape(len(x), -1)
    visits = values.shape[1]
    columns = {"ID": np.arange(len(x)) + 1, "X": x, "TRT": TREATED[: len(x)]}
    table = pd.DataFrame({name: column.repeat(visits) for name, column in columns.items()})
    return table.assign(TIME=np.tile(np.arange(1.0, visits + 1), len(x)), DV=values.ravel() * 1.0)


def assert_separated(fit, names):
    (warning,) = (warning for warning in fit.warnings if warning.kind is WarningKind.SEPARATION)
    assert warning.parameters == fit.separated == names
    assert not fit.converged
    for name, error in zip(fit.uncertainty.names, fit.uncertainty.errors, strict=True):
        assert np.isnan(error) == (name in names or name in fit.at_bound)


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (X > 0.3, ("A", "B", "C")),
        (RESPONDS * 0, ("A", "B", "C")),
        (RESPONDS * (1 - TREATED), ("C",)),
        (RESPONDS | TREATED, ("C",)),
        (RESPONDS * TREATED, ("A", "C")),
    ],
    ids=["complete", "no events", "none treated", "all treated", "no controls"],
)
def test_the_infinite_estimates_are_named(values, names):
    assert_separated(ad.fit(regression(), records(values)), names)


def test_the_other_parameters_are_those_of_the_arm_that_has_events():
    study = ad.Study(regression(), derived={"odds_ratio": "exp(C)", "doubled": "2 * B"})
    fit = ad.fit(study, records(RESPONDS * TREATED), errors="r")
    design = np.column_stack([np.ones(SUBJECTS), X])[TREATED == 1]
    signs = np.where(RESPONDS[TREATED == 1], 1, -1)
    best = optimize.minimize(lambda point: -special.log_expit(signs * (design @ point)).sum(), [0.0, 0.0]).x
    chances = special.expit(design @ best)
    error = np.linalg.inv(design.T * chances * (1 - chances) @ design)[1, 1] ** 0.5
    assert fit.uncertainty.values[1] == pytest.approx(best[1], rel=1e-3)
    assert fit.derived_uncertainty.errors == pytest.approx([np.nan, 2 * error], rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("method", ["quadrature", thorough("laplace"), thorough("saem")])
def test_an_arm_without_counts_by_every_estimator(method):
    rng = np.random.default_rng(3)
    counts = rng.poisson(np.exp(rng.normal(1, 0.7, (SUBJECTS, 1))), (SUBJECTS, 3)) * (1 - TREATED[:, None])
    model = regression("exp", "poisson", iiv_var=0.5)
    assert_separated(ad.fit(model, records(counts), method=method), ("C",))


@pytest.mark.thorough
@pytest.mark.parametrize(("arm", "names"), [(0, ("C",)), (1, ("A", "C"))])
def test_saem_is_judged_wherever_it_stops(arm, names):
    rng = np.random.default_rng(4)
    values = rng.random((SUBJECTS, 4)) < special.expit(rng.normal(0, 1.5, (SUBJECTS, 1)))
    data = records(values * (arm == TREATED)[:, None])
    assert_separated(ad.fit(regression(iiv_var=1), data, method="saem"), names)


def test_an_arm_without_counts_is_found_where_the_variance_is_zero():
    counts = np.random.default_rng(5).integers(1, 3, (SUBJECTS, 3)) * (1 - TREATED[:, None])
    fit = ad.fit(regression("exp", "poisson", iiv_var=0.5), records(counts))
    assert fit.at_bound == ("iiv_var.A",)
    assert_separated(fit, ("C",))
    assert fit.objective(np.array([0.5, 0, 50, 0])).ofv > 1e20


def test_subjects_who_never_change_have_an_infinite_variance():
    fit = ad.fit(regression(iiv_var=1), records(RESPONDS.repeat(4)))
    assert "iiv_var.A" in fit.separated
    assert np.isnan(fit.uncertainty.errors[-1])


@pytest.mark.parametrize(
    ("scores", "names"), [(np.minimum(SCORES, 2), ("D3",)), (SCORES + (SCORES == 1), ("D2",))]
)
def test_a_category_that_was_never_seen(scores, names):
    model = ad.Model(
        equations="P1 = expit(A)\nP2 = expit(A - D2)\nP3 = expit(A - D2 - D3)",
        parameters={"A": normal(1), "D2": {"value": 1}, "D3": {"value": 1}},
        outputs={"y": {"distribution": "ordered", "cumulative": ["P1", "P2", "P3"]}},
    )
    assert_separated(ad.fit(model, records(scores)), names)


def test_a_chance_that_is_linear_reaches_its_edge():
    model = regression().replace(equations="y = A + C * TRT", parameters={"A": normal(0.1), "C": normal(0.1)})
    assert "A" in ad.fit(model, records(RESPONDS * TREATED)).separated


def test_an_outlying_covariate_is_no_separation():
    outlying = np.where(X == -2, -300.0, X)
    fit = ad.fit(regression(), records(RESPONDS & (X > -2), outlying))
    assert (fit.converged, fit.separated) == (True, ())


@pytest.mark.parametrize("trials", [20, thorough(80)])
def test_small_trials_are_separated_just_when_linear_programming_says_so(trials):
    """Albert and Anderson (1984): there is no finite maximum if some direction lowers no subject's chance."""
    rng = np.random.default_rng(trials)
    verdicts = []
    for _ in range(trials):
        x = rng.normal(size=14)
        values = rng.random(14) < special.expit(2.5 * x - 1)
        signed = np.column_stack([np.ones(14), x, TREATED[:14]]) * np.where(values, 1, -1)[:, None]
        rise = -optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(14), bounds=(-1, 1)).fun
        verdicts.append(rise > 1e-7)
        assert bool(ad.fit(regression(), records(values, x), errors="none").separated) == verdicts[-1]
    assert 0.2 < np.mean(verdicts) < 0.8
