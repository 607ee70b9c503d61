"""Searches keep to the limits of each sample, visit and arm, and find what a full listing finds."""

from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pytest
from support import example, expected, oral, thorough, warned

import aggdesign as ad
from aggdesign.search.variables.overrides import overrides_in_words
from aggdesign.study.design.samples import visit_warnings
from aggdesign.study.settings.sample_limits import limits_of

ERROR = {"prop_var": 0.01, "add_var": 0.25}
DAILY = [{"amount": 70, "to": "depot", "every": 24, "count": 6}]
URINE = "d/dt(urine) = CL * cp"


def fixed(time):
    return {"time": time, "fixed": True}


def within(time, low, high):
    return {"time": time, "range": [low, high]}


def study_of(samples=(), optimize=None, **arm):
    keys = {"samples": {"cp": list(samples)} if samples else {}} | arm
    return oral(error=ERROR, arm=keys, optimize=optimize or {})


def visit(at, *samples, **keys):
    return {"at": at, "samples": {"cp": list(samples)}} | keys


def ranges(study):
    return [(limits.low, limits.high) for limits in limits_of(study.arms, study.optimize)[0]]


def best(study, **options):
    return ad.optimize(study, jobs=1, **options)


def times_of(result, arm=0, output="cp"):
    return list(result.study.arms[arm].sample_times[output])


def log_det_at(study, times):
    """Of the study's first arm with these plain samples; -inf if they cannot estimate everything."""
    arm = study.arms[0].replace(samples={"cp": list(times)}, visits=())
    precision = ad.evaluate(study.replace(arms=[arm]))
    return precision.log_det if precision.uncertainty.is_determined else -np.inf


def test_the_nearest_range_wins():
    visits = [visit(48, fixed(0), within(1, 0.5, 30), 2, times=[0, 3])]
    study = study_of([5], {"times": [0, 10]}, visits=visits)
    assert ranges(study) == [(0, 10), (48, 48), (48.5, 78), (48, 51)]
    assert ranges(study_of([5], {"times": [0, 10]}, visits=visits, times=[4, 20]))[0] == (4, 20)


def test_a_sample_without_a_range_stays_in_its_visit():
    visits = [visit(24, -0.5, 4), visit(120, 2), visit(160, 1)]
    assert ranges(study_of(visits=visits, doses=DAILY)) == [(23.5, 28), (23.5, 28), (120, 122), (160, 161)]
    wide = study_of(optimize={"times": [0, 200]}, visits=visits, doses=DAILY)
    assert ranges(wide) == [(23.5, 48), (23.5, 48), (120, 160), (160, 200)]
    assert warned(best(wide), "-0.5 to 24 at visit 1")


def test_the_antibody_reaches_its_optimum_with_the_troughs_unmoved():
    optimum = expected("trials/antibody")["optimum"]
    found = best(example("antibody"))
    assert sorted(times_of(found)) == optimum["times"]
    assert found.log_det == pytest.approx(optimum["log_det"], abs=1e-3)
    assert found.study.arms[0].samples["cp"][:3] == example("antibody").arms[0].samples["cp"][:3]
    assert [np.isnan(point.if_merged) for point in found.support] == [False, False, True, True, True, False]


@pytest.mark.parametrize("seed", [0, 1, 2, *map(thorough, range(3, 40))])
def test_allowed_times_give_the_best_of_all_schedules_within_the_limits(seed):
    rng = np.random.default_rng(seed)
    allowed = sorted(
        rng.choice([0.25, 0.5, 1, 2, 4, 8, 12, 20, 30, 48, 72, 96, 120], 8, replace=False).tolist()
    )
    gap = float(rng.choice([0, 0.5, 2]))
    stay = rng.uniform(0.3, 60, 2).round(1).tolist()
    low, high = allowed[int(rng.integers(3))], allowed[int(rng.integers(5, 8))]
    samples = [fixed(stay[0]), within(200, low, high), 3, fixed(stay[1]), 50]
    study = study_of(samples, {"min_gap": 100, "allowed_times": [7]}, allowed_times=allowed, min_gap=gap)

    free = [time for time in allowed if min(abs(time - other) for other in stay) >= gap]
    options = [
        times
        for times in combinations_with_replacement(free, 3)
        if np.diff(times).min() >= gap and any(low <= time <= high for time in times)
    ]
    found = best(study)
    assert found.log_det == pytest.approx(max(log_det_at(study, [*stay, *times]) for times in options))
    first, ranged, _, second, _ = times_of(found)
    assert [first, second] == stay
    assert low <= ranged <= high


def test_free_samples_keep_their_gap_from_fixed_ones_which_may_be_closer():
    study = study_of([fixed(7), fixed(7.5), 1, 7, 7, 100], {"times": [0, 120], "min_gap": 2})
    times = times_of(best(study))
    assert times[:2] == [7, 7.5]
    assert (
        min(abs(one - other) for one, other in combinations(times, 2) if {one, other} != {7, 7.5}) >= 2 - 1e-9
    )
    assert {5, 9.5} & set(times)


def test_samples_in_ranges_beat_a_fine_listing():
    visits = [
        visit(0, within(1, 0.1, 4), name="Day 1"),
        visit(120, fixed(0), within(99, 2, 90), name="Day 6"),
    ]
    study = study_of(visits=visits, doses=DAILY, optimize={"avoid_times": [110, 125]})
    found = best(study)
    listing = product(np.geomspace(0.1, 4, 12), np.linspace(125, 210, 12))
    assert found.log_det >= max(log_det_at(study, [early, 120, late]) for early, late in listing) - 1e-5
    early, trough, late = found.to_dict()["arms"][0]["samples"]["cp"]
    assert (0.1 <= early <= 4, trough, 125 <= late <= 210) == (True, 120, True)
    assert f"Day 1: {early:g}; Day 6: 0, {late - 120:g}." in found.conclusion()
    assert found.study.arms[0].visits[1].samples["cp"][1].range == (2, 90)


def test_each_arm_has_its_own_limits():
    arm = study_of([1, 6, 24, 48]).arms[0]
    arms = [arm.replace(times=[2, 30], min_gap=5), arm.replace(allowed_times=[1, 9, 100]), arm]
    found = best(study_of([1]).replace(arms=arms, optimize={"times": [0, 120]}))
    assert min(times_of(found)) == 2
    assert max(times_of(found)) <= 30
    assert np.diff(times_of(found)).min() >= 5 - 1e-9
    assert set(times_of(found, 1)) <= {1, 9, 100}
    assert min(times_of(found, 2)) < 1


def test_only_samples_with_a_range_move_when_other_things_are_free():
    found = best(study_of([within(3, 0.1, 4), 9, 24, 48], {"doses": [35, 70]}))
    assert times_of(found)[0] < 3
    assert times_of(found)[1:] == [9, 24, 48]


@pytest.mark.parametrize("keys", [{}, {"times": [0, 10], "min_gap": 50}, {"max_arms": 2}])
def test_a_design_in_which_everything_is_fixed_stays(keys):
    study = study_of(map(fixed, [1, 6, 24, 120]), keys)
    found = best(study)
    assert found.study.arms == study.arms
    assert found.efficiency == 1
    assert found.conclusion().startswith("Every sample is fixed")


def test_tied_samples_move_together_and_follow_a_fixed_one():
    one = study_of([fixed(24), 1, 5, 50]).arms[0]
    tied = study_of([1], {"times": [0, 120], "same_times": ["arms"]})
    found = best(tied.replace(arms=[one, one.replace(samples={"cp": [2, 6, 60]})]))
    assert times_of(found) == [24, *times_of(found, 1)]
    found = best(tied.replace(arms=[one, one.replace(samples={"cp": [30, 2, 6, 60]})]))
    assert sorted(times_of(found)) == times_of(found, 1)


def test_split_schedules_keep_their_fixed_samples_and_visits():
    visits = [visit(0, 1, times=[0.1, 12]), visit(120, fixed(0), 24, times=[0, 120])]
    study = study_of(visits=visits, doses=DAILY, optimize={"max_arms": 3})
    found = best(study)
    assert len(found.study.arms) > 1
    assert found.log_det > best(study.replace(optimize={})).log_det
    for arm in found.study.arms:
        assert arm.visits[1].samples["cp"][0].fixed
        assert 0.1 <= arm.sample_times["cp"][0] <= 12
        assert arm.sample_times["cp"][1] == 120


@pytest.mark.parametrize(
    "listed", [[0.3, 1, 3, 8, 48, 120], [0.2, 0.5, 1, 2, 4, 6, 9, 12, 36, 48, 72, 96, 120, 150]]
)
def test_max_samples_keeps_the_best_of_those_listed(listed):
    study = study_of([fixed(24), *(within(time, time, time) for time in listed)], max_samples=4)
    found = best(study)
    assert found.log_det == pytest.approx(max(log_det_at(study, [24, *x]) for x in combinations(listed, 3)))
    assert len(times_of(found)) == 4
    assert warned(found, "has more samples than max_samples")


def test_max_samples_chooses_among_samples_that_nothing_frees():
    listed = [0.3, 1, 3, 8, 48, 120]
    study = study_of(listed, {"doses": {"allowed": [70]}}, max_samples=3)
    assert best(study).log_det == pytest.approx(max(log_det_at(study, x) for x in combinations(listed, 3)))


def test_split_schedules_choose_different_samples():
    listed = [0.3, 2, 8, 48, 120]
    study = study_of(listed, {"max_arms": 3, "times": [[time, time] for time in listed]}, max_samples=2)
    found = best(study)
    for first, second in combinations(combinations(listed, 2), 2):
        arms = [study.arms[0].replace(subjects=16, samples={"cp": times}) for times in (first, second)]
        other = ad.evaluate(study.replace(arms=arms))
        assert not other.uncertainty.is_determined or other.log_det <= found.log_det + 1e-9
    assert best(found.study.replace(optimize={})).log_det == pytest.approx(found.log_det)


def test_a_choice_follows_its_arm_when_an_earlier_one_is_split(tmp_path):
    study = study_of(
        [1, 30], {"allowed_times": [0.5, 8, 120], "max_arms": 2, "doses": {"allowed": [70], "arms": 2}}
    )
    best(study.replace(arms=[study.arms[0], study.arms[0].replace(subjects=1)]), out=tmp_path / "best.toml")
    saved = ad.load(tmp_path / "best.toml")
    assert len(saved.arms) == 3
    assert saved.optimize.doses[0].arms == (3,)


def test_sample_counts_include_fixed_samples_and_stop_at_max_samples():
    budget = {"total": 3000, "per_subject": 100, "per_sample": 0.5}
    visits = [visit(0, 1, times=[0.1, 12]), visit(120, fixed(0), 24, times=[0, 120])]
    study = study_of(visits=visits, doses=DAILY, optimize={"sample_counts": [2, 7], "budget": budget})
    assert len(times_of(best(study))) == 7
    found = best(study.replace(arms=[study.arms[0].replace(max_samples=5)]))
    assert [sample.time for sample in found.study.arms[0].plan if sample.fixed] == [120]
    assert len(times_of(found)) == 5
    for early in range(5):
        visits = [visit(120, fixed(0), *[24] * (4 - early), times=[0, 120])]
        other = study_of([within(1, 0.1, 12)] * early, visits=visits, doses=DAILY, subjects=29)
        assert found.log_det >= best(other).log_det - 1e-4


def with_urine(**keys):
    model = oral(URINE, error=ERROR).model
    model = model.replace(outputs={"cp": ERROR, "urine": {"prop_var": 0.01}})
    samples = {"cp": [1, 30], "urine": [{"from": 0, "to": 12}, {"from": 12, "to": 48}]}
    return ad.Study(model, [oral().arms[0].replace(samples=samples)], **keys)


def test_collections_stay_and_count_as_what_they_gain():
    study = with_urine(optimize={"allowed_times": [0.3, 1, 3, 8, 30, 120], "same_times": ["outputs"]})
    arm = study.arms[0]
    listing = [
        ad.evaluate(study.replace(arms=[arm.replace(samples=arm.samples | {"cp": times})]))
        for times in combinations(study.optimize.allowed_times, 2)
    ]
    found = best(study)
    assert found.log_det == pytest.approx(
        max(other.log_det for other in listing if other.uncertainty.is_determined)
    )
    assert found.study.arms[0].samples["urine"] == arm.samples["urine"]
    assert any("does not move collections" in note for note in found.notes)


@pytest.mark.parametrize("criterion", ["A", "Ds", "ED"])
def test_every_criterion_keeps_to_the_limits(criterion):
    keys = {"uncertainty": {"KA": {"rse": 30}}, "draws": 4} if criterion == "ED" else {"parameters": ["KA"]}
    study = study_of([fixed(24)], keys, visits=[visit(0, 3, 4, times=[0.5, 6]), visit(96, within(1, 0, 4))])
    found = best(study, criterion=criterion)
    trough, first, second, late = times_of(found)
    assert (trough, 0.5 <= first <= second <= 6, 96 <= late <= 100) == (24, True, True)
    assert found.efficiency > 1.02


@pytest.mark.thorough
def test_a_search_under_a_generator_keeps_to_the_limits():
    study = study_of([fixed(24)], visits=[visit(0, 3, 4, times=[0.5, 6]), visit(96, within(1, 0, 4))])
    found = best(study.replace(generator=study.model, optimize={"confirm": 0, "starts": 1}))
    trough, first, second, late = times_of(found)
    assert (trough, 0.5 <= first <= second <= 6, 96 <= late <= 100) == (24, True, True)
    assert found.efficiency > 1.02


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (
            study_of([1, within(3, 2, 4)], {"allowed_times": [1, 5]}),
            r"arms\[1\].samples.cp\[2\].*range and allowed_times conflict: .* no time between 2 and 4",
        ),
        (
            study_of(visits=[visit(48, 1, times=[0, 2])], optimize={"avoid_times": [40, 60]}),
            r"visits\[1\].samples.cp\[1\].*the visit's times and avoid_times conflict",
        ),
        (study_of([fixed(3), within(3, 2, 4)], min_gap=2), "range and min_gap from the fixed samples"),
        (study_of([fixed(3), 1, 2], times=[0, 4], min_gap=2), r"arms\[1\].*do not fit 2 apart"),
        (study_of([1], {"times": [0, 24]}, visits=[visit(48, 1)]), "counts from time 0"),
        (study_of([1, 2, 3], times=[[0, 1], [1, 2]]), r"arms\[1\].times.*There are 2 ranges"),
        (study_of([fixed(1), fixed(2), 3], max_samples=1), r"max_samples.*has 2 fixed samples"),
        (
            study_of([1], {"sample_counts": [3, 5], "budget": {"total": 9, "per_sample": 1}}, max_samples=2),
            "sample_counts and max_samples conflict",
        ),
        (
            study_of(visits=[visit(48, 1)], doses=DAILY, optimize={"intervals": [6, 24]}),
            "intervals and visits",
        ),
    ],
)
def test_limits_that_cannot_hold_are_named(study, message):
    with pytest.raises(ad.InputError, match=message):
        best(study)


def dosed(dose, optimize, **covariates):
    doses = [{"to": "depot"} | dose]
    return study_of([1, 6, 24, 100], optimize, doses=doses, covariates=covariates)


def test_a_chosen_amount_can_be_given():
    found = best(dosed({"amount": 50, "round_to": 25}, {"doses": [10, 90]}))
    assert found.study.arms[0].doses[0].amount == 75


def test_a_factor_of_a_dose_is_chosen_as_a_covariate():
    factors = [0.5, 1.5]
    study = dosed(
        {"amount": "PER_KG * WT"},
        {"covariates": {"PER_KG": {"allowed": factors}}},
        PER_KG=1,
        WT={"range": [40, 90]},
    )
    arm = study.arms[0]
    others = [study.replace(arms=[arm.replace(covariates=arm.covariates | {"PER_KG": x})]) for x in factors]
    assert best(study).log_det == pytest.approx(max(ad.evaluate(other).log_det for other in others))


@pytest.mark.parametrize(
    ("dose", "optimize", "covariates", "message"),
    [
        ({"amount": "WT"}, {"doses": [1, 9]}, {"WT": 70}, "is the expression 'WT'"),
        ({"amount": 9, "duration": "WT"}, {"durations": [1, 9]}, {"WT": 70}, "is the expression 'WT'"),
        ({"amount": 9, "round_to": 5}, {"doses": {"allowed": [5, 7]}}, {}, "7 is no multiple of 5"),
        ({"amount": 9, "round_to": 5}, {"doses": [6, 9]}, {}, "holds no multiple of 5"),
        ({"rate": 9, "steady_state": True}, {"doses": [6, 9]}, {}, "has always run"),
        ({"amount": "WT"}, {"covariates": {"WT": [1, 9]}}, {"WT": {"range": [1, 2]}}, "has a distribution"),
        ({"amount": "WT"}, {"covariates": {"WT": [1, 9]}}, {"WT": "2 * A", "A": 3}, "is computed"),
        ({"amount": "WT"}, {"covariates": {"WT": [1, 9]}}, {"WT": {"by_occasion": [3]}}, "changes over time"),
        ({"amount": "WT - 5"}, {"covariates": {"WT": [1, 9]}}, {"WT": 70}, "At WT = 1, arm 1 has a fault"),
    ],
)
def test_what_is_not_one_number_is_not_chosen(dose, optimize, covariates, message):
    with pytest.raises(ad.InputError, match=message):
        best(dosed(dose, optimize, **covariates))


def test_one_patients_best_sample_joins_the_fixed_ones_within_a_visit():
    study = study_of([fixed(24)], visits=[visit(0, 1, times=[2, 3]), visit(96, 1, times=[0, 4])])
    [found] = ad.shrinkage(study, 1, ["CL"]).best
    others = [
        ad.shrinkage(study_of([24, time])).shrinkage["iiv_var.CL"]
        for time in np.linspace([2, 96], [3, 100], 5).ravel().tolist()
    ]
    assert 24 in found["samples"]["cp"]
    assert found["shrinkage"]["iiv_var.CL"] == pytest.approx(min(others), rel=1e-4)


def test_one_patients_best_sample_takes_account_of_collections():
    study = with_urine(optimize={"allowed_times": [0.3, 1, 3, 8, 30, 120]})
    arm = study.arms[0]
    others = [
        ad.shrinkage(study.replace(arms=[arm.replace(samples=arm.samples | {"cp": [time]})]))
        for time in study.optimize.allowed_times
    ]
    [found] = ad.shrinkage(study, 1, ["V"]).best
    assert found["shrinkage"]["iiv_var.V"] == pytest.approx(min(x.shrinkage["iiv_var.V"] for x in others))


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (study_of([1, 4, fixed(9)], times=[0, 8]), "cp[3] is fixed at 9, outside arms[1].times"),
        (study_of([1, 4, within(6, 5, 70)], times=[0, 8]), "cp[3] may go outside arms[1].times"),
        (study_of(visits=[visit(2, 1, 4, within(9, 8, 70), times=[0, 8])]), "may go outside its visit's"),
        (study_of([1, 4, fixed(38)], {"avoid_times": [12, 20], "avoid_every": 24}), "38, within optimize"),
        (study_of((), {"times": [0, 9]}, visits=[visit(2, 1, 4, 9, times=[0, 9])]), "limits no sample"),
        (study_of([1, 4, 9], max_samples=5), "max_samples is 5, but the arm lists 3"),
    ],
)
def test_a_limit_that_will_not_hold_is_named(study, message):
    (warning,) = overrides_in_words(study)
    assert message in warning


def test_a_search_warns_only_of_limits_that_will_not_hold():
    assert warned(best(study_of([1, 4, fixed(90)], times=[0, 8])), "and stays there")
    visits = [visit(0.1, fixed(0), 0.2, within(0.15, 0.1, 0.2), times=[0, 0.2])]
    settings = {"times": [1, 24], "avoid_times": [0.1, 0.15]}
    assert not list(overrides_in_words(study_of([5, fixed(90)], settings, visits=visits, max_samples=5)))


def test_visits_with_one_name_or_with_absolute_times_are_suspect():
    def warnings_of(*visits):
        return list(visit_warnings(study_of(visits=visits).arms[0].visits, "arms[1]"))

    (same,) = warnings_of(visit(0, 1, name="A"), visit(24, 1, name="A"))
    assert same.startswith("arms[1].visits[2]: visit 1 is also named 'A'")
    (absolute,) = warnings_of(visit(672, fixed(672), 674))
    assert "written 672 is taken at 1344" in absolute
    assert not warnings_of(visit(24, 0, 24), visit(0, 0), visit(-24, 1))
