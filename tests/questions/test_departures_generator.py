"""`windows` and `dropout` under a generator: against adding up information, `evaluate`, and whole trials."""

import numpy as np
import pandas as pd
import pytest
from support import ORAL, example, oral, thorough, warned

import aggdesign as ad
from aggdesign.questions.dropout import _patterns, _thinned
from aggdesign.study.settings.questions import DropoutQuestion

ERROR = {"cp": {"add_sd": 0.15, "transform": "log"}}
MODEL = ad.Model(
    "d/dt(central) = -K * central\ncp = central / V",
    parameters={"K": {"value": 0.15}, "V": {"value": 30, "iiv_sd": 0.4}},
    outputs=ERROR,
)
TIMES = np.array([0.5, 3.0, 12.0])
SUBJECTS = 80


def two_phases(times, size=1.0):
    return size * (6 * np.exp(-1.5 * times) + 2 * np.exp(-0.12 * times))


def of_subject(subject, doses, times):
    return two_phases(times, subject["SIZE"])


FUNCTION = {"function": of_subject, "parameters": {"SIZE": {"value": 1, "iiv_sd": 0.4}}, "outputs": ERROR}
EQUATIONS = {
    "equations": "d/dt(central) = 0\ncp = SIZE * (6 * exp(-1.5 * t) + 2 * exp(-0.12 * t))",
    "parameters": FUNCTION["parameters"],
    "outputs": ERROR,
}


def one_for_two(generator=EQUATIONS, times=TIMES, **keys):
    arm = {"subjects": SUBJECTS, "doses": [{"amount": 100, "to": "central"}], "samples": {"cp": list(times)}}
    return ad.Study(MODEL, [arm], generator=generator, **{"reference": {"K": 0.12, "V": 30}} | keys)


def limits_of(answer):
    return np.array([(window["low"], window["high"]) for window in answer.windows]).T


def exact_study(seed):
    """Without random effects FO is exact, so a refit to the model's own data must give its information."""
    rng = np.random.default_rng(seed)
    values = np.array([0.15, 8, 1]) * rng.lognormal(0, 0.2, 3)
    parameters = {name: {"value": value} for name, value in zip(("CL", "V", "KA"), values, strict=True)}
    model = ad.Model(ORAL, parameters=parameters, outputs={"cp": {"add_sd": 0.3}})
    arms = [
        oral().arms[0].replace(subjects=int(rng.integers(10, 40)), samples={"cp": times.round(1).tolist()})
        for times in np.array([1, 6, 48]) * rng.lognormal(0, 0.2, (1 + seed % 2, 3))
    ]
    return ad.Study(model, arms)


@pytest.mark.parametrize("seed", [1, thorough(2)])
def test_a_generator_that_is_the_model_gives_the_answer_without_one(seed):
    plain = exact_study(seed)
    generated = plain.replace(generator=plain.model)
    for fim in ("block", "full"):
        without, under = (ad.dropout(study, 0.15, 0.3, fim=fim) for study in (plain, generated))
        assert under.efficiency == pytest.approx(without.efficiency, abs=1e-3)
        assert under.subjects == without.subjects
        assert under.parameters["KA"]["se"] == pytest.approx(without.parameters["KA"]["se"], rel=2e-3)
        assert under.parameters["KA"]["sd"] == pytest.approx(without.parameters["KA"]["se"], rel=5e-3)
        assert abs(under.parameters["KA"]["relative_bias"]) < 0.01
    without, under = (ad.windows(study, 0.98) for study in (plain, generated))
    assert under.efficiency == pytest.approx(without.efficiency, abs=2e-3)
    assert np.ptp(limits_of(under), axis=0) == pytest.approx(np.ptp(limits_of(without), axis=0), rel=0.1)
    assert without.fields().keys() < under.fields().keys()


def test_dropout_is_evaluate_of_an_arm_for_each_pattern():
    """The study is large, so that each pattern has a whole number of subjects, or nearly."""
    study = one_for_two(derived={"half_life": "log(2) / K"}).with_arms(subjects=8000)
    answer = ad.dropout(study, missed=0.3, dropout=0.7)
    stays = np.append(1, 0.3 ** (TIMES / TIMES[-1]))
    arms = []
    for taken in np.indices((2, 2, 2)).reshape(3, -1).T[1:] == 1:
        chance = sum(
            share * np.where(taken[:visits], 0.7, 0.3).prod()
            for visits, share in enumerate(-np.diff(stays, append=0))
            if not taken[visits:].any()
        )
        samples = {"cp": TIMES[taken].tolist()}
        arms.append(study.arms[0].replace(subjects=round(8000 * chance), samples=samples))
    mixed, planned = (ad.evaluate(one, jobs=1) for one in (study.replace(arms=arms), study))
    for key in ("parameters", "derived"):
        for name, entry in mixed.to_dict()[key].items():
            assert answer.fields()[key][name]["value"] == pytest.approx(entry["value"], rel=0.01)
            assert answer.fields()[key][name]["se"] == pytest.approx(entry["se"], rel=0.01)
    relative = np.prod(mixed.uncertainty.values / planned.uncertainty.values) ** (2 / 4)
    assert answer.efficiency == pytest.approx(relative * mixed.d_criterion / planned.d_criterion, rel=3e-3)
    assert abs(relative - 1) > 6e-3
    bias = 100 * (planned.uncertainty.values[1] / 30 - 1)
    assert answer.planned["parameters"]["V"]["relative_bias"] == pytest.approx(bias, abs=0.1)
    assert "only if the generator is exact" in answer.conclusion()


def fitted_trial(times, is_taken, rng):
    values = two_phases(times, rng.lognormal(0, 0.4, (SUBJECTS, 1))) * rng.lognormal(0, 0.15, times.shape)
    subject, _ = np.nonzero(is_taken)
    doses = pd.DataFrame({"ID": np.unique(subject), "TIME": 0.0, "AMT": 100, "DV": 0.0, "EVID": 1})
    samples = pd.DataFrame(
        {"ID": subject, "TIME": times[is_taken], "AMT": 0, "DV": values[is_taken], "EVID": 0}
    )
    records = pd.concat([doses, samples]).sort_values(["ID", "TIME"])
    return ad.fit(MODEL, records, method="fo", errors="none", jobs=1).uncertainty.values[:2]


@pytest.mark.thorough
@pytest.mark.parametrize("question", ["windows", "dropout"])
def test_trials_whose_records_stray_or_are_missing_bear_it_out(question):
    """Chance decides each subject's schedule, which scatters the estimates more than fixed arms would."""
    trials = 100
    rng = np.random.default_rng(0)
    study = one_for_two()
    shape = (SUBJECTS, len(TIMES))
    if question == "windows":
        answer = ad.windows(study, within=1.2)
        designs = [(rng.uniform(*limits_of(answer), shape), np.ones(shape, bool)) for _ in range(trials)]
    else:
        answer = ad.dropout(study, missed=0.5)
        designs = [(np.tile(TIMES, (SUBJECTS, 1)), rng.random(shape) < 0.5) for _ in range(trials)]
    estimates = np.array([fitted_trial(*design, rng) for design in designs])
    for name, column in zip(("K", "V"), estimates.T, strict=True):
        stated = answer.parameters[name]
        assert column.mean() == pytest.approx(stated["value"], abs=3 * stated["sd"] / trials**0.5)
        assert column.std() == pytest.approx(stated["sd"], rel=2.5 / (2 * trials) ** 0.5)


def test_a_function_gives_what_its_equations_give():
    by_function, by_equations = (
        ad.windows(one_for_two(generator), within=0.4, samples=256) for generator in (FUNCTION, EQUATIONS)
    )
    assert by_function.efficiency == pytest.approx(by_equations.efficiency, rel=1e-4)
    assert by_function.relative_rmse == pytest.approx(by_equations.relative_rmse, rel=1e-4)


def test_windows_keep_within_an_export(tmp_path):
    times = np.geomspace(0.3, 13, 40)
    curves = two_phases(times[:, None], np.random.default_rng(0).lognormal(0, 0.4, 50))
    header = "time [h]," + ",".join(f"s{number}" for number in range(50))
    np.savetxt(
        tmp_path / "export.csv", np.column_stack([times, curves]), delimiter=",", header=header, comments=""
    )
    study = one_for_two({"profiles": tmp_path / "export.csv", "dose": 100, "outputs": ERROR})
    answer = ad.windows(study, within=1.2)
    low, high = limits_of(answer)
    assert 0.3 <= low[0] < 0.302
    assert 12.98 < high[-1] <= 13
    assert warned(answer, "only as far as the generator")
    assert ad.dropout(study, 0.2).efficiency == pytest.approx(
        ad.dropout(one_for_two(), 0.2).efficiency, abs=0.01
    )


def test_one_large_error_does_not_hide_a_rise_in_another_bias():
    study = one_for_two(reference={"K": 0.02, "V": 27})
    answer = ad.windows(study, within=2.5)
    assert answer.relative_rmse < 1.1 * answer.planned["relative_rmse"]
    assert warned(answer, "The bias of V goes from")
    assert warned(answer, "protocol --keep")
    assert not warned(ad.windows(study, within=0.05), "does not count bias")


@pytest.mark.thorough
def test_windows_reach_the_efficiency_where_moving_a_sample_further_costs_no_more():
    answer = ad.windows(example("three-as-two"), efficiency=0.95)
    assert 0.95 <= answer.efficiency < 0.955


def test_a_rise_in_bias_that_the_efficiency_hides_is_warned_of():
    planned = ad.evaluate(one_for_two(), jobs=1).uncertainty.values
    study = one_for_two(reference={"K": planned[0], "V": planned[1]})
    assert warned(ad.windows(study, within=2.5), "more than the D-efficiency suggests")
    assert not warned(ad.windows(study, within=0.05), "more than the D-efficiency suggests")


def test_what_is_left_out_is_said():
    study = one_for_two(EQUATIONS | {"uncertainty": {"SIZE": {"rse": 30}}})
    answer = ad.dropout(study, 0.1, method="focei")
    assert "leave out [generator.uncertainty]" in answer.conclusion()
    assert warned(answer, "The bias is that of foi")


def test_a_plan_that_cannot_estimate_the_model_is_refused():
    with pytest.raises(ad.InputError, match="arms"):
        ad.dropout(one_for_two(times=[3.0]), 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_thinned_patterns_keep_each_visits_attendance_and_nearly_each_pairs(seed):
    rng = np.random.default_rng(seed)
    visits = np.sort(rng.uniform(0, 24, rng.integers(8, 16)))
    question = DropoutQuestion(missed=rng.uniform(0.02, 0.4), dropout=rng.uniform(0, 0.5))
    patterns = _patterns(visits, question, seed)
    attendances = np.array(list(patterns))
    chances = np.array(list(patterns.values()))
    kept, weights = _thinned(attendances, chances, 128, seed)
    assert len(kept) == 128
    assert weights.sum() == pytest.approx(1)
    assert weights @ kept == pytest.approx(chances @ attendances, abs=1e-4)
    assert (kept.T * weights) @ kept == pytest.approx((attendances.T * chances) @ attendances, abs=0.06)


def test_a_long_regimen_is_followed_closely_where_it_is_sampled():
    """There are far more dosing intervals than the stored curves have nodes for."""
    doses = [{"amount": 10, "to": "depot", "every": 24, "count": 300}]
    arm = {"doses": doses, "samples": {"cp": [24, 2400.5, 2402, 4800.3, 4806, 7177, 7200]}}
    study = oral(parameters={"CL": {"value": 1}, "V": {"value": 8}, "KA": {"value": 2}}, arm=arm)
    answer = ad.dropout(study.replace(generator=study.model), missed=0.1, samples=16)
    assert answer.parameters["KA"]["value"] == pytest.approx(2, rel=1e-3)
