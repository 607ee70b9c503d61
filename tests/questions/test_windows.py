"""Sampling windows keep to every limit, and their efficiency is that of a direct simulation."""

from itertools import pairwise

import numpy as np
import pytest
from support import ORAL, oral, warned

import aggdesign as ad

DAILY = [{"amount": 70, "to": "depot", "every": 24, "count": 90}]


def study_at(planned, doses=None, **limits):
    arm = {"samples": {"cp": planned}} | ({"doses": doses} if doses else {})
    return oral(arm=arm, optimize=limits)


def limits_of(result):
    return [(window["low"], window["high"]) for window in result.windows]


def simulated_efficiency(study, result, subjects=800):
    """By `evaluate` of a study in which every subject has times of their own."""
    low, high = np.array(limits_of(result)).T
    shares = np.random.default_rng(1).permuted(np.tile(np.arange(subjects) + 0.5, (len(low), 1)), axis=1)
    arm = study.arms[0]
    arms = [
        arm.replace(subjects=1, samples={"cp": (low + (high - low) * share / subjects).tolist()})
        for share in shares.T
    ]
    spread = ad.evaluate(study.replace(arms=arms, optimize={})).d_criterion * arm.subjects / subjects
    return spread / ad.evaluate(study).d_criterion


@pytest.mark.parametrize("asked", [{"efficiency": 0.97}, {"within": 6.0}])
def test_windows_avoid_nights_and_keep_the_gap(asked):
    limits = {"times": [0.25, 120], "avoid_times": [12, 24], "avoid_every": 24, "min_gap": 0.5}
    study = study_at([0.5, 3, 11, 26, 105], **limits)
    found = ad.windows(study, **asked)
    windows = limits_of(found)
    assert windows[0][0] >= 0.25
    for (low, high), time in zip(windows, study.arms[0].samples["cp"], strict=True):
        day = 24 * (time // 24)
        assert day <= low <= time <= high <= day + 12
        assert low < high
    for earlier, later in pairwise(windows):
        assert later[0] - earlier[1] >= 0.5 - 1e-9
    assert found.efficiency == pytest.approx(simulated_efficiency(study, found), abs=0.002)
    assert found.efficiency >= asked.get("efficiency", 0)


def test_a_window_stays_on_its_side_of_a_dose_that_ends_an_infusion():
    doses = [{"amount": 70, "to": "central", "duration": 2}, {"amount": 70, "to": "depot", "time": 2}]
    found = ad.windows(study_at([1.5, 3, 9, 72], doses), within=2.0)
    assert limits_of(found)[:2] == [(0, 2), (2, 5)]
    assert "stops short" in found.conclusion()


def test_windows_at_steady_state_stay_within_the_dosing_interval():
    doses = [{"amount": 70, "to": "depot", "time": 48, "every": 24, "steady_state": True}]
    found = ad.windows(study_at([48, 49, 54, 72], doses), within=0.5)
    assert limits_of(found) == [(48, 48), (48.5, 49.5), (53.5, 54.5), (71.5, 72)]
    assert warned(found, "the trough at 48 has no window")


def test_each_sample_keeps_to_its_own_range():
    ranges = [[0.25, 1], [4, 7], [90, 100]]
    found = ad.windows(study_at([0.5, 6, 96], times=ranges), within=10.0)
    assert limits_of(found) == [tuple(pair) for pair in ranges]


def test_a_sample_that_the_limits_forbid_has_no_window():
    found = ad.windows(study_at([0.5, 6, 18, 96], avoid_times=[12, 24]))
    assert limits_of(found)[2] == (18, 18)
    assert warned(found, "forbid sampling at 18")


def test_outputs_that_are_tied_share_their_windows():
    model = oral("effect = 100 / (1 + cp)").model
    model = model.replace(outputs={"cp": {"prop_var": 0.01}, "effect": {"add_var": 4}})
    arm = oral().arms[0].replace(samples={"cp": [0.5, 6, 96], "effect": [0.5, 8, 96]})
    apart = limits_of(ad.windows(ad.Study(model, [arm]), within=2.0))
    tied = limits_of(ad.windows(ad.Study(model, [arm], optimize={"same_times": "outputs"}), within=2.0))
    assert (apart[1], apart[4]) == ((4, 8), (6, 10))
    assert (tied[1], tied[4]) == ((4, 7), (7, 10))


def test_late_windows_print_with_all_their_digits():
    found = ad.windows(study_at([2016, 2016.5, 2019.5], DAILY), within=0.25)
    assert limits_of(found) == [(2015.75, 2016), (2016.25, 2016.75), (2019.25, 2019.75)]
    rows = [line.split()[-3:] for line in repr(found).splitlines() if " cp " in line]
    assert rows[1] == ["2016.5", "2016.25", "2016.75"]
    assert "2019.25" in found.to_html()
    assert found.to_frame("windows")["low"].dtype == float


def test_windows_keep_to_the_limits_of_samples_visits_and_arms():
    samples = [{"time": 0, "fixed": True}, {"time": 1, "range": [0.5, 1.25]}, 3, 7]
    visit = {"at": 48, "times": [0, 8], "samples": {"cp": samples}}
    arm = {"doses": DAILY, "samples": {"cp": [12]}, "visits": [visit], "times": [11, 30], "min_gap": 1}
    found = ad.windows(oral(arm=arm, optimize={"times": [0, 1]}), within=2.0)
    assert limits_of(found) == [(11, 14), (46, 48), (49, 49.2), (50.2, 52.5), (53.5, 56)]


def test_a_window_stops_where_a_covariate_changes_and_a_collection_has_none():
    model = ad.Model(
        ORAL + "d/dt(urine) = CL * cp * exp(FED)",
        parameters=oral().model.parameters,
        outputs={"cp": {"prop_var": 0.01}, "urine": {"prop_var": 0.01}},
    )
    samples = {"cp": [1, 9, 96], "urine": [{"from": 0, "to": 9}]}
    arm = oral().arms[0].replace(samples=samples, covariates={"FED": {"times": [0, 10], "values": [0, 1]}})
    assert limits_of(ad.windows(ad.Study(model, [arm]), within=2.0))[1:] == [(7, 10), (94, 98), (9, 9)]


def test_ranges_that_do_not_match_the_samples_are_taken_together():
    found = ad.windows(study_at([0.5, 6, 96], times=[[0.25, 1], [4, 97]]), within=2.0)
    assert limits_of(found) == [(0.25, 2.5), (4, 8), (94, 97)]
    assert warned(found, "keep to all together")


def test_windows_give_the_precision_of_derived_quantities():
    found = ad.windows(oral(derived={"twice": "2 * CL"}), within=0.4)
    assert found.derived.loc["twice", "se"] == pytest.approx(2 * found.se["CL"])
    assert found.to_frame("derived").loc["twice", "rse"] == pytest.approx(found.rse["CL"])
