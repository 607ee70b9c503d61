"""Days, clock times and labels, against the calendar of `datetime` and the words of a protocol."""

import datetime

import numpy as np
import pytest
from support import example, oral

import aggdesign as ad
from aggdesign.study.clinic.clock import Clock
from aggdesign.study.clinic.labels import clinic_times

SECONDS = {"s": 1, "min": 60, "h": 3600, "day": 86_400}
DOSE = {"amount": 70, "to": "depot"}


def labels(times, doses=(DOSE,), **keys):
    study = oral(arm={"samples": {"cp": times}, "doses": doses}, **keys)
    return [f"{when.label} at {when.clock}" for when in clinic_times(study, study.arms[0])]


@pytest.mark.parametrize("unit", SECONDS)
def test_days_and_clocks_follow_the_calendar(unit):
    rng = np.random.default_rng(3)
    for _ in range(50):
        start = datetime.datetime(2031, 3, 1, rng.integers(24), rng.integers(60))
        clock = Clock.of(oral(time_unit=unit, protocol={"start": start.time()}))
        to_midnight = 1440 - 60 * start.hour - start.minute
        for minutes in (to_midnight, to_midnight - 1, to_midnight - 1441, *rng.integers(-9000, 90_000, 4)):
            moment = start + datetime.timedelta(minutes=int(minutes))
            days = (moment.date() - start.date()).days
            time = minutes * 60 / SECONDS[unit]
            assert clock.day(time) == (days + 1 if days >= 0 else days)
            assert clock.time_of_day(time) == moment.strftime("%H:%M")


def test_a_time_that_rounds_to_midnight_is_on_the_next_day():
    assert labels([15.9999]) == ["Day 2, 16 h after dose at 00:00"]


def test_labels_around_one_dose():
    assert labels([-24, -0.5, 0, 1 / 12, 1.5, 120, 336]) == [
        "Day -1, 24 h before dose at 08:00",
        "Day 1, 30 min before dose at 07:30",
        "Day 1, pre-dose at 08:00",
        "Day 1, 5 min after dose at 08:05",
        "Day 1, 1 h 30 min after dose at 09:30",
        "Day 6, 120 h after dose at 08:00",
        "Day 15, 14 days after dose at 08:00",
    ]


def test_with_two_doses_a_day_a_label_says_which():
    assert labels([2, 11.5, 12, 14, 30], [DOSE | {"every": 12, "count": 3}]) == [
        "Day 1, 2 h after the 08:00 dose at 10:00",
        "Day 1, 30 min before the 20:00 dose at 19:30",
        "Day 1, pre-dose (20:00 dose) at 20:00",
        "Day 1, 2 h after the 20:00 dose at 22:00",
        "Day 2, 6 h after dose at 14:00",
    ]


def test_the_next_dose_of_a_steady_state_counts_unless_a_washout_follows():
    doses = [DOSE | {"every": 24, "steady_state": True}]
    assert labels([24], doses) == ["Day 2, pre-dose at 08:00"]
    assert labels([24, 48], doses) == ["Day 2, 24 h after dose at 08:00", "Day 3, 48 h after dose at 08:00"]


def test_an_infusion_has_an_end_only_if_all_subjects_share_it():
    by_rate = {"amount": 70, "to": "central", "rate": 35}
    assert labels([1, 2], [by_rate]) == [
        "Day 1, 1 h after start of infusion at 09:00",
        "Day 1, end of infusion at 10:00",
    ]
    arm = {"doses": [by_rate | {"amount": "WT"}], "covariates": {"WT": {"range": [60, 80]}}}
    study = oral(arm=arm | {"samples": {"cp": [2]}})
    assert clinic_times(study, study.arms[0])[0].moment == "2 h after start of infusion"


def test_a_washout_counts_from_the_end_of_an_endless_infusion():
    doses = [{"rate": 1, "to": "central", "steady_state": True, "duration": 2}]
    assert labels([2, 5], doses) == [
        "Day 1, end of infusion at 10:00",
        "Day 1, 3 h after end of infusion at 13:00",
    ]


def test_collections_and_arms_without_doses():
    assert labels([{"from": 0, "to": 4}, {"from": 12, "to": 24}]) == [
        "Day 1, collection 0 to 4 h after dose at 08:00 to 12:00",
        "Day 1 to Day 2, collection 12 h to 24 h after dose at 20:00 to 08:00",
    ]
    study = oral(arm={"doses": [], "samples": {"cp": [0]}, "visits": [{"at": 168, "samples": {"cp": [2]}}]})
    assert [(when.visit, when.label) for when in clinic_times(study, study.arms[0])] == [
        ("Day 1", "Day 1, start"),
        ("Visit 1", "Day 8, 2 h after start of visit"),
    ]


def test_hours_may_span_midnight():
    clock = Clock.of(oral(protocol={"hours": ["20:00", "06:00"]}))
    assert [clock.is_open(time) for time in (11.9, 12, 16, 22, 22.1)] == [False, True, True, True, False]
    assert clock.open_around(40) == (36, 46)


def test_a_dose_response_model_has_no_clock():
    with pytest.raises(ad.InputError, match=r"model.independent.*not time"):
        ad.protocol(example("emax"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start": 8}, "protocol.start: 8 is not a time of day"),
        ({"start": "24:00"}, "protocol.start: .*00:00"),
        ({"hours": ["7:00", "25:00"]}, r"protocol.hours\[2\]: '25:00' is not a time of day"),
        ({"hours": "07:00"}, "protocol.hours: These are not an opening and a closing time"),
        ({"hours": ["7:00", "07:00"]}, "protocol.hours: .*the same time"),
        ({"grid": 0}, "protocol.grid: Expected a number above 0"),
        ({"grid": [1, -2]}, r"protocol.grid\[2\]"),
        ({"efficiency": 95}, "protocol.efficiency: Expected a number below 1"),
    ],
)
def test_bad_settings_name_their_place(settings, message):
    with pytest.raises(ad.InputError, match=message):
        oral(protocol=settings)
