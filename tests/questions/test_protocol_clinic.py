"""Schedules as a clinic would want them: workable windows, and no more kinds of visit than it takes."""

import numpy as np
import pytest
from support import ORAL, example, oral, warned

import aggdesign as ad

ERROR = {"prop_sd": 0.15, "add_sd": 0.01, "fixed": ["add_sd"]}


def windows_of(times, **keys):
    study = oral(error=ERROR, arm={"samples": {"cp": times}}, **keys)
    return [row.window for row in ad.protocol(study, keep=True, jobs=1).rows]


def test_windows_suit_the_time_since_the_dose_and_keep_out_of_the_night():
    times = [0.25, 3, 54, 120, 336]
    assert windows_of(times) == ["± 5 min", "± 30 min", "± 4 h", "± 2 h", "± 2 days"]
    assert windows_of(times, protocol={"start": "11:00"})[3] == "± 4 h"


def test_a_window_is_under_5_min_only_if_the_efficiency_demands():
    quick = {"KA": {"value": 6, "iiv_var": 0.6}}
    study = oral("", quick, ERROR, {"samples": {"cp": [0.25, 6, 120]}}, optimize={"times": [0.25, 120]})
    usual = ad.protocol(study, keep=True, jobs=1)
    assert usual.rows[0].window == "up to 5 min later"
    asked = (usual.efficiency + usual.efficiency_with_windows) / 2
    strict = ad.protocol(study.replace(protocol={"efficiency": asked}), keep=True, jobs=1)
    assert strict.efficiency_with_windows >= asked > usual.efficiency_with_windows
    assert 0.25 < strict.rows[0].high < usual.rows[0].high


def test_the_periods_of_a_crossover_have_the_same_times():
    times = np.array([row.time for row in ad.protocol(example("crossover"), jobs=1).rows])
    assert len({tuple(period) for period in (times % 1000).reshape(4, 5)}) == 1


def test_a_weekly_injection_has_no_draws_minutes_apart():
    values = {"CL": 0.4, "V": 6, "KA": 0.35}
    arm = {
        "doses": [{"amount": 150, "to": "depot", "every": 7, "count": 8}],
        "samples": {"cp": [1, 3, 7, 28, 52, 70, 98]},
    }
    parameters = {name: {"value": value, "iiv_sd": 0.3} for name, value in values.items()}
    study = oral("", parameters, ERROR, arm, time_unit="day", optimize={"times": [0, 112]})
    found = ad.protocol(study, jobs=1)
    assert 24 * np.diff([row.time for row in found.rows]).min() > 0.999
    assert found.efficiency > 0.97


def test_a_placebo_arm_has_the_times_and_windows_of_the_active_arm():
    parameters = dict(oral().model.parameters) | {"E0": {"value": 100, "iiv_sd": 0.2}, "C50": {"value": 3}}
    outputs = {"cp": ERROR, "effect": {"add_sd": 5}}
    model = ad.Model(ORAL + "effect = E0 * C50 / (C50 + cp)", parameters=parameters, outputs=outputs)
    active = oral().arms[0].replace(samples={"cp": [0.5, 6, 48], "effect": [1, 24]})
    placebo = active.replace(doses=[{"amount": 0, "to": "depot"}], samples={"effect": [1, 24]})
    rows = ad.protocol(ad.Study(model, [placebo, active]), jobs=1).rows
    effects = [row[1:] for row in rows if row.output == "effect"]
    assert effects[:2] == effects[2:]
    undosed = ad.protocol(ad.Study(model, [placebo.replace(doses=[]), active]), keep=True, jobs=1)
    assert warned(undosed, "There are no doses in arm 1")


def test_windows_are_judged_at_the_chosen_dose():
    """The time above a level is far from proportional to the dose."""
    study = example("exposure")
    [arm] = study.arms

    def with_dose(amount, **settings):
        dosed = arm.replace(doses=[arm.doses[0].replace(amount=amount)])
        return ad.protocol(study.replace(arms=[dosed], optimize=study.optimize.replace(**settings)), jobs=1)

    chosen = with_dose(200, doses={"allowed": [600]})
    typed = with_dose(600)
    assert chosen.rows == typed.rows
    assert chosen.efficiency_with_windows == pytest.approx(typed.efficiency_with_windows, abs=1e-5)
    assert "at steady state on Day 1" in typed.table().note
