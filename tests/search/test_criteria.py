"""What the search relies on in every criterion, and what the registry promises."""

import subprocess
import sys

import numpy as np
import pytest
from support import EXAMPLES, example

import aggdesign as ad
from aggdesign.assess.trials import population_of
from aggdesign.search.criteria.a import A
from aggdesign.search.criteria.registry import CRITERIA, criterion_named

WITH_SLOPE = [name for name in CRITERIA if criterion_named(name).multiplicative_exponent is not None]


@pytest.fixture(scope="module")
def information():
    return ad.evaluate(example("warfarin"), fim="full").information


def criterion_for_cl_and_v(name):
    study = example("warfarin").replace(optimize={"parameters": ["CL", "V"]})
    population = population_of(study)
    return criterion_named(name)(study, population, population.theta)


def test_the_measures_are_those_of_the_textbook(information):
    covariance = np.linalg.inv(information)[:2, :2]
    root_mean_square_rse = 100 * np.sqrt(np.mean(covariance.diagonal() / np.array([0.15, 8]) ** 2))
    expected = {
        "D": np.linalg.slogdet(information)[1],
        "Ds": -np.linalg.slogdet(covariance)[1],
        "A": root_mean_square_rse,
        "ED": np.linalg.slogdet(information)[1],
        "rmse": root_mean_square_rse,
    }
    for name, value in expected.items():
        criterion = criterion_for_cl_and_v(name)
        assert criterion.measure(float(criterion.values(information))) == pytest.approx(value), name


@pytest.mark.parametrize("name", CRITERIA)
def test_a_difference_of_scores_is_a_log_efficiency(name, information):
    single, double, unsolved = criterion_for_cl_and_v(name).values(
        np.array([information, 2 * information, np.nan * information])
    )
    assert double - single == pytest.approx(np.log(2))
    assert unsolved == -np.inf


@pytest.mark.parametrize("name", WITH_SLOPE)
def test_the_slope_is_the_derivative_of_the_score(name, information):
    criterion = criterion_for_cl_and_v(name)
    direction = np.random.default_rng(0).normal(size=information.shape)
    direction = (direction + direction.T) * np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    step = 1e-6
    rise = criterion.values(information + step * direction) - criterion.values(information - step * direction)
    assert np.sum(criterion.slope(information) * direction) == pytest.approx(rise / (2 * step), rel=1e-5)


@pytest.mark.parametrize("name", CRITERIA)
def test_a_criterion_is_found_in_any_case_and_knows_its_name(name):
    assert criterion_named(f" {name.swapcase()} ").name == name


def test_an_unknown_criterion_is_refused_with_its_file_and_line(tmp_path):
    path = tmp_path / "study.toml"
    text = (EXAMPLES / "warfarin.toml").read_text(encoding="utf-8") + 'criterion = "Z"\n'
    path.write_text(text, encoding="utf-8")
    line = len(text.splitlines())
    with pytest.raises(ad.InputError, match=f"study.toml, line {line}.*no criterion 'Z'.*D, Ds, A, ED, rmse"):
        ad.optimize(path)


def test_max_arms_is_refused_for_a_criterion_that_does_not_serve_it(monkeypatch):
    monkeypatch.setattr(A, "multiplicative_exponent", None)
    study = example("warfarin").replace(optimize={"max_arms": 2})
    with pytest.raises(ad.InputError, match="max_arms and criterion A cannot be combined"):
        ad.optimize(study, criterion="A")


def test_the_names_can_be_listed_without_the_numerical_libraries():
    code = "import sys, aggdesign.search.criteria.registry; print({'numpy', 'numba'} & set(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert loaded.stdout.strip() == "set()"
