"""Searches reach known optima, beat full listings, and keep to their limits."""

from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest
from support import EXAMPLES, column, example, expected, oral, published_design, thorough, warned, with_times

import aggdesign as ad
from aggdesign.search.algorithms.exchange import Climber


def asked(study=None, **keys):
    return (study or example("warfarin-stromberg")).replace(optimize=keys)


def times_of(result, arm=0):
    return next(iter(result.study.arms[arm].samples.values()))


@pytest.mark.parametrize("name", ["emax", "multiple-dose", "two-compartment", "warfarin-stromberg"])
def test_the_known_optima_are_reached(name):
    cases = expected(f"cases/{name}")["optimize"]
    assert cases
    for case in cases:
        assert ad.optimize(example(name), case["method"], case["fim"]).log_det > case["log_det"] - 0.002


@pytest.mark.parametrize(
    ("name", "fim"),
    [
        ("warfarin-stromberg", "block"),
        thorough("warfarin-stromberg", "full"),
        thorough("emax", "block"),
        thorough("emax", "full"),
    ],
)
def test_foce_designs_match_the_paper_and_have_more_support_points(name, fim):
    study = example(name)
    published = with_times(study, published_design(name, "foce", fim)["times"])
    found = ad.optimize(study, "foce", fim, samples=2048)
    ours = ad.evaluate(found.study, "foce", fim, samples=16384).log_det
    theirs = ad.evaluate(published, "foce", fim, samples=16384).log_det
    assert ours > theirs - 0.005
    assert len(found.support) > len(ad.optimize(study, "fo", fim).support)


@pytest.mark.parametrize(
    "method", ["aggregate-mc", "aggregate-gh", "aggregate-foce", "aggregate-irmc", "focei", "exact"]
)
def test_every_method_improves_on_a_poor_start(method):
    study = with_times(example("warfarin-stromberg"), [3, 4, 5, 30])
    found = ad.optimize(study, method, samples=512)
    assert found.efficiency > 1.3
    assert found.log_det >= ad.evaluate(ad.optimize(study).study, method, samples=512).log_det - 0.01


@pytest.mark.parametrize("gap", [0, 3])
def test_allowed_times_give_the_best_of_all_combinations(gap):
    allowed = [0.25, 1, 2, 8, 12, 48, 120]
    study = with_times(example("warfarin-stromberg"), [1, 8, 12, 48])
    options = [
        x for x in combinations_with_replacement(allowed, 4) if np.diff(x).min() >= gap and len(set(x)) > 2
    ]
    best = max(ad.evaluate(with_times(study, times)).log_det for times in options)
    assert ad.optimize(asked(study, allowed_times=allowed, min_gap=gap)).log_det == pytest.approx(best)


def test_gaps_and_nights_are_kept():
    times = np.array(
        times_of(ad.optimize(asked(times=[0, 120], min_gap=2, avoid_times=[12, 24], avoid_every=24)))
    )
    assert np.diff(times).min() >= 2 - 1e-9
    assert (times % 24 <= 12).all()


def test_each_criterion_wins_by_its_own_measure():
    study = with_times(example("warfarin-stromberg"), [1, 6, 24, 72])
    found = {
        name: ad.optimize(
            asked(study, times=[0, 120], parameters=["CL"] if name == "Ds" else []), criterion=name
        )
        for name in ("D", "Ds", "A")
    }
    assert max(found, key=lambda name: found[name].log_det) == "D"
    assert min(found, key=lambda name: column(found[name], "rse")["CL"]) == "Ds"
    assert min(found, key=lambda name: np.square(list(column(found[name], "rse").values())).mean()) == "A"


def test_support_points_say_what_each_is_worth():
    found = ad.optimize(example("warfarin-stromberg"), fim="full")
    assert [point.replicates for point in found.support] == [1, 3, 2, 1, 1]
    without = ad.evaluate(with_times(found.study, times_of(found)[:-1]), fim="full")
    assert found.support[-1].if_dropped == pytest.approx(1 - without.d_criterion / found.d_criterion)


def two_arms(**keys):
    study = oral(error={"prop_var": 0.01, "add_var": 0.25})
    arms = [study.arms[0].replace(subjects=10, samples={"cp": times}) for times in ([0.5, 6], [6, 24, 100])]
    return study.replace(arms=arms, optimize=keys)


def resized(study, sizes):
    return study.replace(
        arms=[arm.replace(subjects=size) for arm, size in zip(study.arms, sizes, strict=True)]
    )


def test_subjects_are_allocated_as_a_full_listing_would():
    study = two_arms(subjects=[1, 19])
    assert ad.optimize(study).log_det == pytest.approx(
        max(ad.evaluate(resized(study, (n, 20 - n))).log_det for n in range(1, 20))
    )
    study = two_arms(budget={"total": 400, "per_subject": 10, "per_sample": 3})
    best = max(ad.evaluate(resized(study, ((400 - 19 * n) // 16, n))).log_det for n in range(1, 21))
    found = ad.optimize(study)
    assert found.cost <= 400
    assert found.log_det == pytest.approx(best)


def test_a_budget_trades_samples_for_subjects():
    def samples(price):
        found = ad.optimize(
            asked(
                times=[0, 120],
                sample_counts=[3, 10],
                budget={"total": 3000, "per_subject": 100, "per_sample": price},
            )
        )
        assert found.cost <= 3000
        return len(times_of(found))

    assert samples(0.5) > samples(30) >= 3


@pytest.mark.parametrize(
    ("key", "field", "values"),
    [
        ("doses", "amount", [5, 20, 80]),
        ("durations", "duration", [0.1, 2, 9]),
        ("intervals", "every", [4, 12, 48]),
    ],
)
def test_dosing_is_chosen_from_a_list_or_a_range(key, field, values):
    dose = {"amount": 70, "to": "depot", "duration": 1, "every": 24, "count": 3}

    def study(value):
        return oral(error={"prop_var": 0.01, "add_var": 0.25}, arm={"doses": [dose | {field: value}]})

    best = max(ad.evaluate(study(value)).log_det for value in values)
    assert ad.optimize(asked(study(values[1]), **{key: {"allowed": values}})).log_det == pytest.approx(best)
    assert ad.optimize(asked(study(values[1]), times=[0, 120], **{key: values[::2]})).log_det > best


def test_covariate_values_go_to_the_ends_of_their_range():
    study = oral("f(depot) = exp(B * X)", {"B": {"value": 0.3}}, arm={"covariates": {"X": 0.4}})
    found = ad.optimize(study.replace(arms=[study.arms[0]] * 2, optimize={"covariates": {"X": [0, 1]}}))
    assert sorted(arm.covariates["X"] for arm in found.study.arms) == [0, 1]


def test_sparse_schedules_beat_the_best_single_one():
    study = with_times(example("warfarin-stromberg"), [1, 8, 72])
    found = ad.optimize(asked(study, times=[0, 120], max_arms=4))
    assert found.to_dict()["efficiency_bound"] >= 0.99
    assert found.log_det > ad.optimize(study).log_det + 0.01
    assert 1 < len(found.study.arms) <= 4
    assert sum(arm.subjects for arm in found.study.arms) == 32
    for first, second in combinations([[0.3, 7, 7], [0.3, 0.3, 110], [7, 7, 120], [0.3, 7, 115]], 2):
        competitor = study.replace(
            arms=[study.arms[0].replace(subjects=16, samples={"cp": times}) for times in (first, second)]
        )
        assert ad.evaluate(competitor).d_criterion <= found.d_criterion / found.bound.after


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"times": [0, 10], "min_gap": 5}, "times and min_gap conflict"),
        ({"times": [0, 10], "allowed_times": [20]}, "times and allowed_times conflict"),
        ({"subjects": [40, 50], "budget": {"total": 10, "per_subject": 1}}, "budget and subjects conflict"),
        ({"durations": [1, 2]}, "has the key 'duration'"),
        ({"criterion": "ED"}, "needs the uncertainty"),
        ({"max_arms": 2, "same_times": ["arms"]}, "max_arms splits"),
    ],
)
def test_limits_that_cannot_hold_are_named(keys, message):
    with pytest.raises(ad.InputError, match=message):
        ad.optimize(asked(**keys))


def test_an_optimum_near_zero_concentrations_gets_a_warning():
    assert warned(ad.optimize(asked(oral(), times=[0, 2000])), "near zero")
    assert not ad.optimize(example("warfarin-stromberg")).warnings


def test_times_where_the_model_fails_are_avoided_and_the_equation_named():
    study = oral("root = sqrt(130 - t)")
    study = study.replace(
        model=study.model.replace(
            equations=study.model.equations.replace("cp = central / V", "cp = central / V + 0.01 * root")
        )
    )
    found = ad.optimize(asked(study, times=[0, 200]))
    assert max(times_of(found)) <= 130
    assert warned(found, "root = sqrt(130 - t)")


def test_an_interrupted_search_keeps_its_best_design(monkeypatch, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Climber, "hop", interrupt)
    found = ad.optimize(EXAMPLES / "warfarin-stromberg.toml", out=tmp_path / "best.toml")
    assert found.interrupted
    assert found.efficiency > 1.03
    assert ad.load(tmp_path / "best.toml").arms == found.study.arms


def test_the_number_of_jobs_does_not_change_the_design():
    study = example("multiple-dose")
    assert ad.optimize(study, jobs=1).to_dict() == ad.optimize(study, jobs=2).to_dict()


def test_optima_that_exploit_the_model_are_avoided_or_flagged():
    error = {"prop_var": 0.01, "add_var": 0.01}
    free = {"times": [0, 120]}
    assert warned(
        ad.optimize(oral("lag(depot) = L", {"L": {"value": 0.5, "iiv_sd": 0.3}}, error, optimize=free)),
        "on the edge",
    )
    correlated = oral(error=error | {"autocorrelation": 1}, optimize=free)
    assert len(set(times_of(ad.optimize(correlated)))) == 8
    with pytest.raises(ad.ComputationError, match="Samples at one time"):
        ad.evaluate(with_times(correlated, [1, 6, 24, 120, 120]))
