"""The information that a search interpolates, against that of the same design solved afresh."""

import numpy as np
import pytest
from support import ORAL, example, thorough

import aggdesign as ad
from aggdesign.assess.trials import population_of
from aggdesign.likelihood.information.grid import refined_grid
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.likelihood.registry import method_named

PARAMETERS = {"CL": {"value": 4, "iiv_var": 0.09}, "V": {"value": 40, "iiv_var": 0.06}, "KA": {"value": 1.2}}
ERROR = {"prop_var": 0.03, "add_var": 0.01}


def worst_error(study, span, stretches=None, name="fo"):
    """At the first arm's own times: the largest difference, relative to the diagonal."""
    arm = study.arms[0]
    population = population_of(study)
    method = method_named(name)
    request = InformationRequest(population, population.theta, "block", Integration(samples=1024))
    outputs = np.array([population.outputs.index(sample.output) for sample in arm.plan])
    times = np.array([[sample.time for sample in arm.plan]] * 3)
    found = method.information_over_times(request, arm, span, stretches)(outputs, times)
    true = method.information(request, [arm])[0].matrix
    return np.abs((found - true) / np.sqrt(np.outer(true.diagonal(), true.diagonal()))).max()


def test_a_grid_covers_its_stretches_and_nothing_else():
    def curves(times):
        return np.sin(times + (times > 11))[None, :, None]

    stretches = [(10, 12), (2, 2), (11.5, 13), (20, 20), (20, 21), (30, 30)]
    grid, values = refined_grid(curves, (0, 100), [5, 11], floors=1.0, stretches=stretches)
    inside = np.array([[2, 2 + 1e-12, 10, 10.3, 11, 11.2, 12.5, 13, 20, 20.5, 30]])
    outputs = np.zeros(inside.size, int)
    np.testing.assert_allclose(grid.interpolate(values, outputs, inside), curves(inside[0]), atol=1e-6)
    outside = np.array([[1, 5, 13.01, 19.99, 25, 31]])
    assert np.isnan(grid.interpolate(values, outputs[:6], outside)).all()


def test_a_short_peak_in_a_long_gap_is_found():
    assert worst_error(example("crossover"), (0, 1008)) < 1e-4


def test_a_reduced_population_on_the_stretches_of_its_visits():
    stretches = [(672, 672), (672.5, 676), (2016, 2016), (2018, 2024)]
    assert worst_error(example("phase-3"), (672, 2024), stretches) < 0.01


@pytest.mark.parametrize("error", [{}, {"lloq": 0.8}, {"autocorrelation": 2}])
@pytest.mark.parametrize("method", ["fo", "foce", thorough("focei"), thorough("aggregate-gh")])
def test_strata_with_their_own_doses_and_changing_covariates(method, error):
    equations = ORAL.replace("CL *", "CL * (WT / 70)^0.75 * (1 + INDUCED) *")
    arm = {
        "subjects": 10,
        "covariates": {
            "WT": {"values": [20, 90], "shares": [0.8, 0.2]},
            "INDUCED": {"times": [0, 5], "values": [0, 1]},
        },
        "doses": [{"amount": "3 * WT", "to": "depot", "rate": 100}],
        "samples": {"cp": [0.7, 2.6, 5, 5.1, 9]},
    }
    study = ad.Study(ad.Model(equations, parameters=PARAMETERS, outputs={"cp": ERROR | error}), [arm])
    assert worst_error(study, (0, 12), name=method) < (1e-3 if method == "fo" else 0.02)


def test_drawn_subjects_are_shared_out_among_a_reduced_population():
    assert worst_error(example("paediatric"), (1.25, 12), name="foce") < 0.03


@pytest.mark.parametrize("method", ["fo", "focei", "aggregate-gh"])
@pytest.mark.parametrize("stretches", [None, [(1, 1), (5, 9)]])
def test_a_collection_is_asked_for_by_its_end(method, stretches):
    """At steady state, where the amount in urine has no value of its own, and on the log scale."""
    outputs = {"cp": ERROR, "urine": {"add_var": 0.04, "transform": "log"}}
    model = ad.Model(ORAL + "d/dt(urine) = 0.3 * CL * cp", parameters=PARAMETERS, outputs=outputs)
    dose = {"amount": 100, "to": "depot", "every": 12, "steady_state": True}
    samples = {"cp": [1, 8], "urine": [{"from": 0, "to": 4}, {"from": 4, "to": 6}, {"from": 8, "to": 12}]}
    study = ad.Study(model, [{"subjects": 10, "doses": [dose], "samples": samples}])
    assert worst_error(study, (1, 9), stretches, method) < 1e-3
