"""Windows, dropout, protocols and interims for responses and events, against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import expit
from support import example

import aggdesign as ad

RATE = 0.01


def constant_hazard(times, **keys):
    model = ad.Model(
        equations="event = RATE",
        parameters={"RATE": {"value": RATE}},
        outputs={"event": {"distribution": "hazard", **keys}},
    )
    return ad.Study(model, [ad.Arm(subjects=50, samples={"event": times})], time_unit="day")


@pytest.mark.parametrize("times", [[200], [50, 200]])
def test_exactly_timed_events_are_seen_until_a_subject_leaves(times):
    """The information is in proportion to the events that are seen."""
    leaving = -math.log(1 - 0.4) / 200
    seen = RATE / (RATE + leaving) * (1 - math.exp(-200 * (RATE + leaving)))
    answer = ad.dropout(constant_hazard(times), dropout=0.4, missed=0.3).to_dict()
    assert answer["efficiency"] == pytest.approx(seen / (1 - math.exp(-200 * RATE)), abs=1e-3)


def test_missed_visits_alone_are_refused_where_they_lose_nothing():
    with pytest.raises(ad.InputError, match="timed exactly, so a missed visit loses none"):
        ad.dropout(constant_hazard([200]), missed=0.3)


def information_in_visits(times):
    """About a constant hazard, from the interval that holds the first event."""
    ends = np.array([0.0, *times])
    survival = np.exp(-RATE * ends)
    chances = -np.diff(survival, append=0)
    slopes = np.diff(ends * survival, append=0)
    return (slopes**2 / chances).sum()


def test_a_missed_visit_joins_two_intervals_or_shortens_the_follow_up():
    patterns = {(80, 200): 0.7 * 0.7, (80,): 0.7 * 0.3, (200,): 0.3 * 0.7}
    left = sum(chance * information_in_visits(times) for times, chance in patterns.items())
    answer = ad.dropout(constant_hazard([80, 200], seen="at-samples"), missed=0.3).to_dict()
    assert answer["efficiency"] == pytest.approx(left / information_in_visits([80, 200]), abs=1e-4)


def test_windows_of_a_response_average_its_information():
    def log_det(doses):
        logits = (doses - 50) / 10
        slopes = np.array([np.ones_like(logits), logits])
        return np.linalg.slogdet(slopes * expit(logits) * expit(-logits) @ slopes.T / len(doses))[1]

    offsets = np.linspace(-15, 15, 2001)[1::2]
    spread = log_det(np.concatenate([20 + offsets, 70 + offsets]))
    answer = ad.windows(example("outcomes/dose-finding"), within=15).to_dict()
    assert answer["method"] == "exact"
    assert answer["efficiency"] == pytest.approx(
        math.exp((spread - log_det(np.array([20, 70]))) / 2), abs=1e-3
    )


def test_a_protocol_inspects_near_1_594_mean_lives():
    study = constant_hazard([30], seen="at-samples").replace(optimize={"times": [0, 300], "starts": 1})
    protocol = ad.protocol(study, jobs=1)
    [time] = protocol.study.arms[0].sample_times["event"]
    assert time == 161  # 23 weeks
    assert protocol.efficiency == pytest.approx(
        information_in_visits([161]) / information_in_visits([159.36]), abs=1e-4
    )


@pytest.mark.thorough
def test_an_interim_moves_the_doses_to_where_the_data_put_the_curve():
    study = example("outcomes/dose-finding")
    arms = [ad.Arm(subjects=100, samples={"response": [dose]}) for dose in (15, 30, 45)]
    first = ad.simulate(study.replace(arms=arms).with_values({"ED50": 30, "WIDTH": 6}), seed=1)
    later = [arm.replace(subjects=5000) for arm in study.arms]
    result = ad.interim(study.replace(arms=later, optimize=study.optimize.replace(draws=8)), first, jobs=1)
    values = result.so_far.study.model.values
    doses = sorted(arm.sample_times["response"][0] for arm in result.study.arms)
    assert doses == pytest.approx(values["ED50"] + 1.5434 * values["WIDTH"] * np.array([-1, 1]), abs=0.5)
