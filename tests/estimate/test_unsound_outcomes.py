"""What a fit says of records, summaries and values that do not suit their distribution."""

import re

import pandas as pd
import pytest
from scipy import stats

import aggdesign as ad
from aggdesign.errors import ComputationError, InputError


def model_of(equations, output, **keys):
    parameters = {"A": {"value": 0.4, **keys}}
    return ad.Model(equations, parameters=parameters, outputs={"y": output})


def records(values):
    return pd.DataFrame({"ID": range(1, len(values) + 1), "TIME": 2, "DV": values})


def test_an_absurd_count_is_refused_with_its_row():
    model = model_of("y = A", {"distribution": "poisson"})
    with pytest.raises(InputError, match=r"row 3: A count cannot be above .* y is 1e\+12"):
        ad.fit(model, records([1, 1e12, 0]))


def test_an_impossible_count_is_named_with_its_row():
    model = model_of("y = A * (t > 3)", {"distribution": "poisson"})
    with pytest.raises(ComputationError, match=r"y is 1 at 2 \(row 3\)"):
        ad.fit(model, records([0, 1, 0]))


@pytest.mark.parametrize(
    ("output", "equations"),
    [("bernoulli", "y = A * t"), ("poisson", "y = 1 - A * t"), ("hazard", "y = 1 - A * t")],
)
@pytest.mark.parametrize("variance", [0.001, 0.3])
def test_a_fit_tells_the_share_of_subjects_who_break_a_rule(output, equations, variance):
    model = model_of(equations, {"distribution": output}, iiv_var=variance)
    result = ad.fit(model, records([0, 1, 0]), method="laplace", estimate=False)
    found = re.findall(r"fails for about ([\d.]+)% of subjects.* at t = ", "\n".join(result.warnings))
    percent = 100 * stats.lognorm.sf(0.5, variance**0.5, scale=0.4)
    assert [float(each) for each in found] == pytest.approx([percent] if percent > 0.1 else [], abs=1)


def test_mean_scores_inside_their_range_are_not_called_separated():
    equations = "P1 = expit(A - DROP * t)\nP2 = expit(A - DROP * t - STEP)"
    parameters = {"A": {"value": 1, "distribution": "normal"}, "DROP": {"value": 0.5}, "STEP": {"value": 1}}
    outputs = {"y": {"distribution": "ordered", "cumulative": ["P1", "P2"]}}
    model = ad.Model(equations, parameters=parameters, outputs=outputs)

    def separated(means):
        return ad.fit(model, pd.DataFrame({"n": 40, "time": [0, 1, 2], "mean": means})).separated

    assert not separated([1.8, 1.0, 0.2])
    assert separated([2.0, 0.0, 0.0])


def test_the_needless_sds_of_several_studies_get_one_warning():
    table = pd.DataFrame({"study": list("ABC"), "n": 40, "time": 1, "mean": [0.3, 0.4, 0.5], "sd": 0.5})
    result = ad.fit(model_of("y = A / (1 + A)", {"distribution": "bernoulli"}), table)
    assert sum("spread of a proportion" in text for text in result.warnings) == 1


@pytest.mark.parametrize(
    ("output", "fix"), [("poisson", "Use aggregate-mc"), ("hazard", "individual records")]
)
def test_aggregate_likelihood_advises_what_it_can_take(output, fix):
    study = ad.Study(model_of("y = A", {"distribution": output}), [{"subjects": 9, "samples": {"y": [1]}}])
    with pytest.raises(InputError, match=fix):
        ad.aggregate_likelihood(study, method="fo")
