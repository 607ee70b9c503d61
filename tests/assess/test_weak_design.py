"""A design that cannot deliver says so first, and names the added sample that would help most."""

import re

import numpy as np
import pytest
from support import example, oral

import aggdesign as ad
from aggdesign.core.warnings import WarningKind

ADVICE = re.compile(
    r"help most is (\w+) at \w+ = ([\d.e-]+)(?: \w+)?(?: in '(.*?)')?, which would leave about (\d+)%"
)


def weak_warning(result):
    (warning,) = (text for text in result.warnings if text.kind is WarningKind.IMPRECISE)
    return warning


def with_added(study, time, arm=0, output="cp"):
    samples = study.arms[arm].samples
    added = {**samples, output: [*samples.get(output, ()), time]}
    return study.with_arm(arm, samples=added, visits=study.arms[arm].visits)


def test_the_antibody_says_first_that_its_volumes_are_confounded():
    result = ad.evaluate(example("antibody"))
    warning = weak_warning(result)
    assert result.warnings[0] is warning
    assert set(warning.parameters) == {"V1", "V2", "KA"}
    assert "V2 is confounded with V1 (correlation -1.00)" in warning
    assert result.conclusion().startswith("This design cannot determine V2, KA and V1")


def test_the_sample_is_the_best_of_all_that_are_allowed():
    study = example("antibody")
    _, time, _, promised = ADVICE.search(weak_warning(ad.evaluate(study))).groups()
    rses = {
        allowed: ad.evaluate(with_added(study, allowed)).rse[["V2", "KA", "V1"]]
        for allowed in study.optimize.allowed_times
    }
    assert float(time) == min(rses, key=lambda allowed: rses[allowed].prod())
    assert int(promised) == round(rses[float(time)]["V2"])


@pytest.mark.parametrize("seed", range(6))
def test_the_advice_keeps_its_promise_and_the_limits(seed):
    rng = np.random.default_rng(seed)
    arms = [
        {
            "name": name,
            "subjects": int(rng.integers(4, 12)),
            "doses": [{"amount": "2 * WT", "to": "depot"}],
            "covariates": {"WT": {"range": [40, 90]}},
            "samples": {"cp": sorted(rng.uniform(12, 60, 3).round(1))},
        }
        for name in "AB"
    ]
    limits = {"times": [0.2, 72], "avoid_times": [[0.3, 1.5]]}
    study = example("warfarin").replace(arms=arms, optimize=limits)
    warning = weak_warning(ad.evaluate(study))
    _, time, arm, promised = ADVICE.search(warning).groups()
    assert 0.2 <= float(time) <= 0.3 or 1.5 <= float(time) <= 72
    reached = ad.evaluate(with_added(study, float(time), "AB".index(arm))).rse[warning.parameters[0]]
    assert reached == pytest.approx(int(promised), abs=0.6, rel=0.02)


def test_the_sample_may_be_of_an_output_that_nobody_samples():
    outputs = {"cp": {"prop_sd": 0.1}, "effect": {"add_sd": 0.1, "fixed": ["add_sd"]}}
    model = ad.Model(
        "cp = central / V\nd/dt(central) = -CL * cp * (1 + 0.001 * SLOPE * cp)\neffect = SLOPE * cp",
        parameters={"CL": {"value": 1, "iiv_sd": 0.2}, "V": {"value": 10}, "SLOPE": {"value": 2}},
        outputs=outputs,
    )
    arm = {"subjects": 20, "doses": [{"amount": 100, "to": "central"}], "samples": {"cp": [1, 6, 12, 24]}}
    assert ADVICE.search(weak_warning(ad.evaluate(ad.Study(model, [arm]))))[1] == "effect"


def test_a_poorly_determined_variance_is_not_such_a_fault():
    result = ad.evaluate(oral().with_arm(subjects=4))
    assert result.rse[["CL", "V", "KA"]].max() < 50 < result.rse.max()
    assert not any(text.kind is WarningKind.IMPRECISE for text in result.warnings)


def test_a_value_that_cannot_be_estimated_gets_a_sample_only_if_one_would_do():
    study = example("warfarin").with_arm(samples=[2, 48])
    warning = weak_warning(ad.evaluate(study))
    _, time, _, promised = ADVICE.search(warning).groups()
    assert ad.evaluate(with_added(study, float(time))).rse[warning.parameters[0]] == pytest.approx(
        int(promised), abs=0.6
    )
    scaled = oral("f(depot) = F", parameters={"F": {"value": 0.8}})
    assert not any(text.kind is WarningKind.IMPRECISE for text in ad.evaluate(scaled).warnings)
