"""FOCEI against nlmixr2's, on the simulated trials of tests/reference/nlmixr2."""

import pytest
from support import REFERENCE, column, expected

import aggdesign as ad

pytestmark = pytest.mark.parametrize("name", ["oral", "saturable"])


def fitted(name, values, **options):
    study = ad.load(REFERENCE / "nlmixr2" / f"{name}.toml").with_values(values)
    return ad.fit(study, REFERENCE / "nlmixr2" / f"{name}.csv", method="focei", **options)


@pytest.mark.parametrize("point", ["fixed", "optimum"])
def test_the_objective_at_given_values(name, point):
    peer = expected(f"nlmixr2/{name}")[point]
    assert fitted(name, peer["values"], no_estimate=True).ofv == pytest.approx(peer["ofv"], abs=2e-4)


def test_each_subjects_random_effects(name):
    peer = expected(f"nlmixr2/{name}")["fixed"]
    etas = fitted(name, peer["values"], no_estimate=True).to_frame("subjects").filter(like="eta.")
    assert etas.to_dict("list") == {key: pytest.approx(eta, abs=1e-4) for key, eta in peer["etas"].items()}


def test_a_fit_reaches_the_same_minimum(name):
    peer = expected(f"nlmixr2/{name}")["optimum"]
    fit = fitted(name, {})
    assert fit.converged
    assert fit.ofv == pytest.approx(peer["ofv"], abs=1e-3)
    assert column(fit, "value") == pytest.approx(peer["values"], rel=0.01)
