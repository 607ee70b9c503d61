"""Tables of responders, percentages, events and mean counts."""

import numpy as np
import pytest

import aggdesign as ad
from aggdesign.errors import InputError

MODEL = ad.Model(
    equations="r = expit(A)\nb = expit(A)\nc = exp(A)\nh = exp(A)\ny = A",
    parameters={"A": {"value": 0.1}},
    outputs={
        "r": {"distribution": "bernoulli"},
        "b": {"distribution": "binomial", "trials": 4},
        "c": {"distribution": "poisson"},
        "s": {"distribution": "ordered", "cumulative": ["r", "r / 2"]},
        "h": {"distribution": "hazard"},
        "y": {"add_sd": 1},
    },
)


def read(tmp_path, header, *rows):
    path = tmp_path / "table.csv"
    path.write_text("\n".join([f"time,output,{header}", *(f"1,{row}" for row in rows)]), encoding="utf-8")
    return ad.read_data(ad.Study(MODEL), path)


@pytest.mark.parametrize(
    ("header", "row", "mean"),
    [
        ("n,mean", "r,40,0.3", 0.3),
        ("n,mean", "r,40,30%", 0.3),
        ("n,mean [%]", "r,40,30", 0.3),
        ("N,Percent", "r,40,30", 0.3),
        ("n,responders", "r,40,12", 0.3),
        ("responders", "r,12/40", 0.3),
        ("responders (%)", "r,12/40 (30.0)", 0.3),
        ("n,responders (%)", "r,40,30", 0.3),
        ("n,responders,percent", "r,30,10,33", 1 / 3),
        ("n,events", "c,40,100", 2.5),
        ("n,events", "b,40,100", 2.5),
        ("n,proportion", "b,40,0.25", 1),
        ("n,mean", "b,40,1.5", 1.5),
        ("n,mean [%]", "y,40,-30", -30),
    ],
)
def test_what_papers_print_becomes_a_mean(tmp_path, header, row, mean):
    (summary,) = read(tmp_path, header, row).summaries
    assert summary.mean == pytest.approx([mean])


def test_a_spread_is_on_the_scale_of_its_row_and_visits_stay_together(tmp_path):
    data = read(tmp_path, "n,percent,events,mean,sd,se", "b,10,50,,,25%,", "c,5,,20,,,1", "y,20,,,3,2,")
    (summary,) = data.summaries
    assert summary.sizes.tolist() == [10, 5, 20]
    assert summary.variance == pytest.approx([0.9, 4, 3.8])
    assert not data.notes


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("n,mean", "r,40,30", "proportion must lie from 0 to 1, not 30"),
        ("n,percent", "r,40,130", "percentage must lie from 0 to 100"),
        ("n,percent", "r,40,0.3", "unclear whether 0.3 is a percentage"),
        ("n,mean", "c,40,-1", "cannot be negative"),
        ("n,events", "c,40,-1", "cannot be negative"),
        ("n,mean", "s,40,2.5", "above the largest observation, 2"),
        ("n,responders", "r,40,41", "more responders than subjects"),
        ("n,events", "b,40,161", "more successes than trials"),
        ("n,responders", "r,40,0.3", "whole number"),
        ("n,responders", "r,40,12/41", "disagrees with the row's n"),
        ("n,responders", "r,40,12 (40%)", "disagrees with the rest"),
        ("n,responders,percent", "r,40,12,40", "disagrees with the rest"),
        ("n,responders", "b,40,12", "unclear what a responder is"),
        ("n,mean", "b,40,0.3", "mean number of successes, or a share"),
        ("n,percent", "c,40,30", "not a probability"),
        ("n,events", "y,40,30", "needs an output of responses or counts"),
        ("n,mean", "h,40,0.3", "h is a hazard"),
    ],
)
def test_a_bad_row_is_named(tmp_path, header, row, message):
    with pytest.raises(InputError, match=f"row 2.*{message}"):
        read(tmp_path, header, row)


def test_simulated_proportions_of_1_and_few_successes_are_read_back(tmp_path):
    outputs = {"r": {"distribution": "bernoulli"}, "b": {"distribution": "binomial", "trials": 4}}
    model = ad.Model(equations="r = expit(A * t)\nb = r / 3", parameters={"A": {"value": 1}}, outputs=outputs)
    arm = ad.Arm(subjects=20, samples={"r": [0, 30], "b": [0]})
    study = ad.Study(model, [arm])
    (simulated,) = ad.simulate(study, aggregate=True, out=tmp_path / "out.csv").data.summaries
    (summary,) = ad.read_data(study, tmp_path / "out.csv").summaries
    assert 1 in simulated.mean
    np.testing.assert_allclose(summary.mean, simulated.mean)
    np.testing.assert_allclose(summary.covariance, simulated.covariance, atol=1e-12)
