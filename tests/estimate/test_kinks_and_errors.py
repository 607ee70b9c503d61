"""Minima at a kink, and standard errors that are what their label says."""

import numpy as np
import pytest
from support import column, oral, warned

import aggdesign as ad
from aggdesign.assess.trials import population_of
from aggdesign.estimate.optimiser.minimise import minimise
from aggdesign.likelihood.method import Evaluation, Objective


class Creased(Objective):
    """A bowl around (3, 1), plus 40 |a - b|. That is least on the crease, at (2, 2)."""

    def __init__(self):
        parameters = {name: {"value": 1, "distribution": "normal"} for name in "AB"}
        model = ad.Model(
            "y = A + B * t", parameters=parameters, outputs={"y": {"add_var": 1, "fixed": ["add_var"]}}
        )
        self.population = population_of(ad.Study(model, [{"subjects": 1, "samples": {"y": [0, 1]}}]))

    def __call__(self, theta):
        offset = theta - [3, 1]
        gap = theta[0] - theta[1]
        gradient = 20 * offset + 40 * np.sign(gap or 1) * np.array([1, -1])
        return Evaluation(10 * offset @ offset + 40 * abs(gap), gradient, 20 * np.eye(2))

    scores = with_data = None


def test_a_search_slides_along_a_kink_to_its_minimum():
    found = minimise(Creased(), np.array([6.0, 5.0]))
    assert found.converged
    assert found.at_kink
    assert found.ofv == pytest.approx(20, abs=0.05)


def test_a_parameter_without_information_leaves_the_sandwich_alone():
    study = oral(arm={"subjects": 100})
    trial = ad.simulate(study, seed=1)
    plain = ad.fit(study, trial, method="fo")
    found = ad.fit(oral(parameters={"UNUSED": {"value": 1}}), trial, method="fo")
    errors = column(found, "se")
    assert found.errors == "sandwich"
    assert errors.pop("UNUSED") is None
    assert errors == pytest.approx(column(plain, "se"), rel=1e-3)


def test_parameters_that_cannot_be_told_apart_leave_the_sandwich_alone():
    study = oral(arm={"subjects": 100})
    trial = ad.simulate(study, seed=1)
    plain = column(ad.fit(study, trial, method="fo"), "se")
    found = ad.fit(oral("f(depot) = F", {"F": {"value": 1}}), trial, method="fo")
    errors = column(found, "se")
    assert warned(found, "cannot be told apart")
    assert [errors.pop(name) for name in ("CL", "V", "F")] == [None] * 3
    assert errors == pytest.approx({name: plain[name] for name in errors}, rel=0.01)


def test_a_joint_fit_keeps_the_monte_carlo_error_of_its_individuals():
    individuals = ad.simulate(oral(arm={"subjects": 200}), seed=1)
    summary = ad.simulate(oral(arm={"subjects": 8, "samples": {"cp": [2, 6]}}), aggregate=True, seed=2)
    alone, joint = (
        ad.fit(oral(), *data, method="saem", samples=32, no_estimate=True).monte_carlo
        for data in ([individuals], [individuals, summary])
    )
    assert joint.samples == 32
    assert alone.ofv <= joint.ofv < 1.5 * alone.ofv
