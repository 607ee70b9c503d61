"""The map in CONTRIBUTING.md names real files, and its worked examples work."""

import hashlib
import re
import sys
from types import ModuleType

import numpy as np
import pytest
from scipy import optimize, stats
from support import ROOT, differences, oral, with_times

import aggdesign as ad
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import Population
from aggdesign.search.criteria import registry
from aggdesign.study.model.distributions import FORMS

PAGE = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
BLOCKS = dict(re.findall(r'^```python title="(.+?)\.py"\n(.*?)^```', PAGE, re.MULTILINE | re.DOTALL))
TIMES = np.array([0.5, 1, 2, 6, 24, 36, 72, 120])
ERROR = {"distribution": "logistic", "add_var": 0.02, "prop_var": 0.01}


def install(monkeypatch, path):
    """Make a block importable as the module that its title names."""
    # Compiled code is kept under its module's name, which must therefore change with the text.
    module = ModuleType("example_" + hashlib.sha256(BLOCKS[path].encode()).hexdigest()[:16])
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(sys.modules, path.replace("/", "."), module)
    exec(compile(BLOCKS[path], path, "exec"), vars(module))


@pytest.fixture
def criterion_e(monkeypatch):
    install(monkeypatch, "aggdesign/search/criteria/e")
    monkeypatch.setitem(registry.CRITERIA, "E", "e:E")
    yield
    registry.criterion_named.cache_clear()


@pytest.fixture
def logistic_errors(monkeypatch):
    install(monkeypatch, "aggdesign/observation/distributions/logistic")
    monkeypatch.setitem(FORMS, "logistic", FORMS["normal"])


def test_every_path_exists():
    paths = set(re.findall(r"`([\w./]+/[\w.]*)`", PAGE)) - {"../shared"}
    missing = [
        path for path in paths if not (ROOT / path).exists() and not (ROOT / "aggdesign" / path).exists()
    ]
    assert len(paths) > 30
    assert missing == []


@pytest.mark.usefixtures("criterion_e")
def test_the_criterion_finds_what_scipy_finds():
    study = oral(arm={"samples": {"cp": [1, 6, 72]}}, optimize={"times": [0.05, 120]})
    values = np.array(list(study.model.values.values()))

    def least_eigenvalue(times):
        information = ad.evaluate(with_times(study, times)).information
        return np.linalg.eigvalsh(information * np.outer(values, values))[0]

    by_scipy = optimize.minimize(
        lambda logs: -least_eigenvalue(np.exp(logs)), np.log([1, 6, 72]), bounds=[np.log([0.05, 120])] * 3
    )
    optimum = ad.optimize(study, criterion="E", jobs=1)
    found = least_eigenvalue(optimum.study.arms[0].samples["cp"])
    assert optimum.to_dict()["criterion_value"] == pytest.approx(found, rel=1e-6)
    assert found >= -by_scipy.fun * (1 - 1e-4)
    with pytest.raises(ad.InputError, match="max_arms and criterion E"):
        ad.optimize(study.replace(optimize={"max_arms": 2}), criterion="E")


@pytest.mark.usefixtures("logistic_errors")
def test_the_error_model_has_scipys_draws_and_density():
    alike = {"CL": {"value": 0.15}, "V": {"value": 8}, "KA": {"value": 1}}
    study = oral(parameters=alike, error=ERROR, arm={"subjects": 2000})
    elimination = 0.15 / 8
    curve = 70 / 8 / (1 - elimination) * (np.exp(-elimination * TIMES) - np.exp(-TIMES))
    scale = np.sqrt(3 * (0.02 + 0.01 * curve**2)) / np.pi

    trial = ad.simulate(study)
    observed = trial.data.values
    standardised = ((observed - curve) / scale).ravel()
    assert stats.kstest(standardised, stats.logistic.cdf).pvalue > 0.01
    loss = -2 * stats.logistic.logpdf(observed, curve, scale) - np.log(2 * np.pi)
    fit = ad.fit(study, trial, method="focei", no_estimate=True, errors="none")
    assert fit.ofv == pytest.approx(loss.sum(), rel=1e-9)
    with pytest.raises(ad.InputError, match=r"logistic distribution of cp .* limit of quantification"):
        ad.evaluate(oral(error=ERROR | {"lloq": 1}))


@pytest.mark.usefixtures("logistic_errors")
def test_the_error_model_gives_focei_its_gradient():
    study = oral(error=ERROR, arm={"subjects": 8})
    population = Population(study.model)
    objective = method_named("focei").objective(population, [ad.simulate(study).data], Integration())
    by_differences = differences(lambda theta: objective(theta).ofv, population.theta, 1e-3)
    assert objective(population.theta).gradient == pytest.approx(by_differences, rel=2e-3)
