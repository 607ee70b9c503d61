"""Conclusions name their estimator, and warnings, times and plots say what is so."""

import numpy as np
import pytest
from support import column, oral, warned, with_times

import aggdesign as ad
from aggdesign.assess.bands import band_of
from aggdesign.assess.schedule import times_of
from aggdesign.assess.truth.rich_design import rich_study, time_span

BOLUS = "cp = central / V\nd/dt(central) = -CL * cp"


def bolus(sd, times=(1, 6, 24), equations=BOLUS, **keys):
    parameters = {"CL": {"value": 5, "iiv_sd": sd}, "V": {"value": 40, "iiv_sd": sd / 2}}
    model = ad.Model(equations, parameters=parameters, outputs={"cp": {"prop_sd": 0.15}})
    arm = {"subjects": 40, "doses": [{"amount": 100, "to": "central"}], "samples": {"cp": list(times)}}
    return ad.Study(model, [arm], **keys)


def all_text(result):
    return " ".join([result.conclusion(), *result.warnings])


@pytest.mark.parametrize(
    "ask",
    [
        ad.evaluate,
        ad.optimize,
        ad.windows,
        lambda study, method: ad.sample_size(study, 10, method=method),
        lambda study, method: ad.power(study, {"CL": 4.5}, method=method),
        lambda study, method: ad.power(study, {"CL": 4.5}, test="lrt", method=method),
        lambda study, method: ad.dropout(study, 0.1, method=method),
        lambda study, method: ad.compare(study, with_times(study, [1, 2, 24]), method=method, jobs=1),
    ],
)
def test_every_conclusion_names_its_method(ask):
    assert "method foi" in ask(bolus(0.1), method="foi").conclusion()


@pytest.mark.parametrize(
    "ask",
    [
        lambda study: ad.predict(study, jobs=1),
        lambda study: ad.sse(study, replicates=10, resamples=100, jobs=1),
        lambda study: ad.compare(study, with_times(study, [1, 2, 24]), jobs=1),
        lambda study: ad.sample_size(study, 10),
        lambda study: ad.power(study, {"CL": 4.5}),
        lambda study: ad.evaluate(study.replace(generator=study.model), jobs=1),
        ad.optimize,
    ],
)
def test_focei_is_named_only_where_fo_is_badly_biased(ask):
    assert "--method focei" in all_text(ask(bolus(0.5)))
    assert "focei" not in all_text(ask(bolus(0.08)))


def test_the_bias_that_is_named_is_that_of_a_large_trial():
    found = ad.optimize(bolus(0.5))
    large = found.study.replace(arms=[found.study.arms[0].replace(subjects=20_000)])
    fitted = column(ad.fit(large, ad.simulate(large, seed=1), method="fo", errors="none"), "value")
    biases = found.to_dict()["method_bias"]
    assert "CL" in biases
    for name in biases.keys() & {"CL", "V"}:
        assert biases[name] == pytest.approx(fitted[name] - large.model.values[name], rel=0.2)


def test_the_bias_of_a_wrong_model_is_not_put_down_to_fo():
    truth = bolus(0.08, equations="cp = central / V\nd/dt(central) = -1.5 * CL * cp").model
    wrong = ad.predict(bolus(0.08, generator=truth, reference={"CL": 5}), jobs=1)
    assert column(wrong, "relative_bias")["CL"] > 40
    assert "focei" not in all_text(wrong)
    assert warned(ad.predict(bolus(0.5, generator=bolus(0.5).model), jobs=1), "not from the generator")


def test_a_comparison_of_two_populations_says_so():
    assert warned(ad.compare(bolus(0.08), bolus(0.1), jobs=1), "not of the designs alone")


def test_the_time_scale_is_judged_on_the_whole_study():
    study = bolus(0.3)
    early, late = (study.arms[0].replace(samples={"cp": [time]}) for time in (0.05, 150))
    assert not warned(ad.evaluate(study.replace(arms=[early, *study.arms, late])), "rate constants")
    assert warned(ad.evaluate(with_times(study, [0.01, 0.02, 0.05])), "hardly begun to fall")
    assert warned(ad.evaluate(with_times(study, [1, 150, 200])), "all but vanished")


@pytest.mark.parametrize("output", ["100 / (1 + central / V)", "100 + central / V", "urine"])
def test_an_output_that_never_falls_to_zero_is_no_mistake_of_units(output):
    equations = f"cp = {output}\nd/dt(central) = -CL / V * central\nd/dt(urine) = CL / V * central"
    assert not warned(ad.evaluate(bolus(0.3, equations=equations)), "rate constants")


def test_schedules_are_counted_once():
    limits = {"allowed_times": [0.5, 2, 8, 24], "max_arms": 3}
    assert ad.optimize(bolus(0.3, [2], optimize=limits)).bound.candidates == 4
    assert ad.optimize(bolus(0.3, [2, 8], optimize=limits | {"min_gap": 1})).bound.candidates == 6


def test_times_print_with_the_digits_that_tell_them_apart():
    assert times_of([120960, 120960.5, 120960.5, 1 / 3]) == "0.333333, 120960, 120960.5 ×2"
    assert times_of([0.5, 0.50000001]) == "0.5, 0.50000001"
    doses = [{"amount": 70, "to": "depot", "time": 2016}]
    limits = {"allowed_times": [2016.25, 2022.5, 2100.75]}
    found = ad.optimize(oral(arm={"doses": doses, "samples": {"cp": [2017, 2020, 2050]}}, optimize=limits))
    support = repr(found).partition("Support points")[2]
    assert "2016.25" in support
    assert "2100.75" in support


@pytest.mark.parametrize("generated", [False, True])
def test_a_search_names_the_times_without_a_value(generated):
    equations = (
        "cp = central / V * (1 + 0.01 * sqrt(t - 0.08) * sqrt(30 - t))\nd/dt(central) = -CL / V * central"
    )
    study = bolus(0.1, [1, 24], equations, optimize={"times": [0, 36], "confirm": 20})
    found = ad.optimize(study.replace(generator=study.model) if generated else study, jobs=1)
    assert warned(found, "from 0 to 0.08 and from 30 to 36")
    assert all(0.08 <= time <= 30 for time in found.study.arms[0].samples["cp"])


def test_a_model_that_cannot_be_solved_at_all_is_a_fault_in_the_input():
    study = bolus(0.1, equations=BOLUS.replace("/ V", "/ V + log(t - 0.08)"), optimize={"times": [0, 24]})
    with pytest.raises(ad.InputError, match=r"gives cp at no time from 0 to 24.*not a number at t = 0"):
        ad.optimize(study)


def test_a_search_that_a_bound_defeats_names_the_bound():
    study = bolus(0.1, generator=bolus(0.1).model, optimize={"times": [0.5, 24], "starts": 1})
    bounded = {**study.model.parameters, "CL": {"value": 8, "lower": 8, "iiv_sd": 0.1}}
    with pytest.raises(ad.ComputationError, match="ends at a bound, CL = 8"):
        ad.optimize(study.replace(model=study.model.replace(parameters=bounded)), jobs=1)


@pytest.mark.parametrize("count", [85, 700])
def test_a_plotted_curve_repeats_its_cycle_to_the_last_dose(count):
    last = 24 * count
    study = bolus(1e-6, [last])
    arm = study.arms[0].replace(doses=[{"amount": 100, "to": "central", "every": 24, "count": count}])
    band = band_of(study.replace(arms=[arm]), arm, "cp")
    peak = 100 / 40 / (1 - np.exp(-3))
    for start in range(240, last, 24):
        cycle = band.median[(band.times > start) & (band.times <= start + 24)]
        assert cycle.max() == pytest.approx(peak, rel=0.01)
        assert cycle.min() == pytest.approx(peak * np.exp(-3), rel=0.001)


def test_the_reference_leaves_out_a_washout_and_the_prediction_agrees_with_an_sse():
    study = bolus(0.25, [1, 5, 16, 241, 245, 256])
    truth = {"CL": {"value": 7, "iiv_sd": 0.25, "iov_sd": 0.3}, "V": {"value": 40, "iiv_sd": 0.2}}
    doses = [{"amount": 100, "to": "central", "every": 240, "count": 2}]
    study = study.replace(
        arms=[study.arms[0].replace(subjects=20, doses=doses, occasions=[0, 240])],
        generator=study.model.replace(parameters=truth),
    )
    rich = np.array(rich_study(study, time_span(study)).arms[0].samples["cp"])
    assert len(rich) == 16
    assert (rich % 240 < 40).all()
    predicted = ad.predict(study, "focei", jobs=1)
    simulated = ad.sse(study, "focei", 200, resamples=100, jobs=1)
    for name in ("CL", "V", "prop_var.cp"):
        error = column(simulated, "mean_mcse")[name]
        assert column(predicted, "mean")[name] == pytest.approx(
            column(simulated, "mean")[name], abs=3 * error
        )
        assert column(predicted, "sd")[name] == pytest.approx(column(simulated, "sd")[name], rel=0.15)
