"""Simulated power and type I error, against the exact t and F distributions of a linear model."""

import math

import numpy as np
import pytest
from scipy.stats import binom, chi2, f, ncf, nct, norm, t
from support import example, oral, warned

import aggdesign as ad
from aggdesign.assess.simulation.replicates import Refitter
from aggdesign.errors import InputError
from aggdesign.questions.answer import share_interval

SIZE = 8
DF = SIZE - 2
SE = 0.2 * math.sqrt(4 / SIZE)
SHRINKAGE = math.sqrt(DF / SIZE)
"""A maximum-likelihood standard error over the unbiased one."""


def two_groups(effect=0.3, **keys):
    parameters = {"A": {"value": 1}, "B": {"value": effect, "distribution": "normal"}}
    model = ad.Model("y = A + B * G", parameters=parameters, outputs={"y": {"add_sd": 0.2}})
    arms = [{"subjects": SIZE // 2, "samples": {"y": [1]}, "covariates": {"G": group}} for group in (0, 1)]
    return ad.Study(model, arms, **keys)


def without_effect():
    return ad.Model("y = A", parameters={"A": {"value": 7}}, outputs={"y": {"add_sd": 3}})


def simulated(study, *hypothesis, replicates=2, **options):
    return ad.power(study, *hypothesis, replicates=replicates, method="fo", jobs=1, **options)


def statistics(result, truth="as assumed"):
    return np.array([value for name, _, value in result.table("replicates").rows if name == truth], float)


def assert_share(found, exact, count):
    low, high = binom.interval(0.999, count, exact)
    assert low <= round(found * count) <= high


@pytest.mark.thorough
def test_a_small_trial_is_liberal_and_the_corrected_cut_off_is_students():
    result = simulated(two_groups(), {"B": 0}, replicates=1000)
    found = result.simulated
    nominal = (norm.isf(0.025) * SHRINKAGE) ** 2
    assert_share(found["type_1_error"], f.sf(nominal, 1, DF), 1000)
    assert_share(found["power"], ncf.sf(nominal, 1, DF, (0.3 / SE) ** 2), 1000)
    assert f.sf(found["corrected_cut_off"] * SHRINKAGE**2, 1, DF) == pytest.approx(0.05, abs=0.015)
    low, high = found["corrected_power_interval"]
    assert low < ncf.sf(f.isf(0.05, 1, DF), 1, DF, (0.3 / SE) ** 2) < high
    assert found["above_level"]
    assert "above the level: the test is liberal" in result.conclusion()
    assert f"corrected cut-off is {found['corrected_power']:.1%}" in result.conclusion()


def test_one_side_looks_in_the_direction_of_the_effect():
    found = simulated(two_groups(-0.3), {"B": 0}, sides=1, replicates=80).simulated
    nominal = norm.isf(0.05) * SHRINKAGE
    assert_share(found["power"], nct.sf(nominal, DF, 0.3 / SE), 80)
    assert_share(found["type_1_error"], t.sf(nominal, DF), 80)


def test_every_test_is_the_same_function_of_each_trial():
    study = two_groups(-0.1, derived={"twice": "2 * B", "ratio": "exp(B)"})
    options = {"replicates": 12}
    z = statistics(simulated(study, {"B": 0}, sides=1, **options))
    assert (z < 0).any()
    fall = SIZE * np.log1p(z**2 / SIZE)
    close = {"rel": 0.01, "abs": 0.01}
    assert statistics(simulated(study, {"twice": 0}, **options)) == pytest.approx(z**2, **close)
    assert statistics(simulated(study, {"B": 0}, test="lrt", **options)) == pytest.approx(fall, **close)
    assert statistics(simulated(study, reduced=without_effect(), **options)) == pytest.approx(fall, **close)
    one_sided = simulated(study, {"B": 0}, test="lrt", sides=1, **options)
    assert statistics(one_sided) == pytest.approx(np.sign(z) * np.sqrt(fall), **close)
    above_low = -statistics(simulated(study, {"B": math.log(0.99)}, sides=1, **options))
    below_high = statistics(simulated(study, {"B": math.log(1.1)}, sides=1, **options))
    within = simulated(study, equivalence={"ratio": (0.99, 1.1)}, **options)
    assert statistics(within) == pytest.approx(np.minimum(above_low, below_high), **close)


@pytest.mark.thorough
def test_two_parameters_together_have_an_f_distribution():
    found = simulated(two_groups(), {"A": 1.1, "B": 0}, replicates=600).simulated
    nominal = chi2.isf(0.05, 2) * SHRINKAGE**2 / 2
    assert_share(found["type_1_error"], f.sf(nominal, 2, DF), 600)
    assert_share(found["power"], ncf.sf(nominal, 2, DF, 4 * (0.1**2 + 0.2**2) / 0.04), 600)


@pytest.mark.thorough
def test_a_reduced_model_makes_the_null_at_its_fit_and_not_at_its_starting_values():
    result = simulated(two_groups(), reduced=without_effect(), replicates=250)
    nominal = DF * math.expm1(chi2.isf(0.05, 1) / SIZE)
    assert_share(result.simulated["type_1_error"], f.sf(nominal, 1, DF), 250)
    assert result.simulated["nulls"][0]["source"] == "reduced model"


def test_equivalence_is_simulated_on_each_limit_as_if_the_other_quantities_passed():
    study = two_groups(0.1, derived={"product": "A * exp(B)", "ratio": "exp(B)"})
    alone = simulated(study, equivalence={"ratio": (0.5, 2)}, replicates=20)
    both = simulated(study, equivalence={"ratio": (0.5, 2), "product": (0.9, math.inf)}, replicates=20)
    low, high, of_product = both.simulated["nulls"]
    assert [low["values"], high["values"]] == [pytest.approx({"B": math.log(limit)}) for limit in (0.5, 2)]
    values = {"A": 1, "B": 0.1} | of_product["values"]
    assert values["A"] * math.exp(values["B"]) == pytest.approx(0.9, rel=1e-4)
    assert statistics(both, "ratio = 0.5") == pytest.approx(statistics(alone, "ratio = 0.5"))
    assert both.simulated["power"] < alone.simulated["power"]
    assert both.simulated["type_1_error"] == max(null["rejected"] for null in (low, high, of_product)) > 0


def with_generator(equations, effect):
    parameters = {"A": 1, effect: 0.3}
    generator = {"equations": equations, "parameters": parameters, "outputs": {"y": {"add_sd": 0.2}}}
    return two_groups(5.0, generator=generator, derived={"gap": {"of": "at(y, 1)", "covariates": {"G": 1}}})


@pytest.mark.parametrize("hypothesis", [{"null": {"B": 0}}, {"reduced": without_effect(), "sides": 1}])
def test_a_generator_that_has_the_parameter_keeps_its_bias_under_the_null(hypothesis):
    study = with_generator("y = A + (B + 0.6) * G", "B")
    found = simulated(study, replicates=12, **hypothesis).simulated
    assert (found["nulls"][0]["source"], found["nulls"][0]["values"]) == ("generator", {"B": 0})
    assert found["type_1_error"] > 0.8


def test_a_quantity_of_a_curve_is_put_at_its_null_in_the_generator_itself():
    (null,) = simulated(with_generator("y = A + 2 * B * G", "B"), {"gap": 1.2}, replicates=2).simulated[
        "nulls"
    ]
    values = {"A": 1, "B": 0.3} | null["values"]
    assert null["source"] == "generator"
    assert values["A"] + 2 * values["B"] == pytest.approx(1.2, abs=1e-3)


def test_a_generator_that_lacks_the_parameter_leaves_the_null_to_the_model():
    result = simulated(with_generator("y = A + E * G", "E"), {"B": 0}, replicates=40)
    assert result.simulated["nulls"][0]["source"] == "model"
    assert result.simulated["type_1_error"] < 0.35
    assert warned(result, "leaves out what a wrong model adds")


def test_trials_that_fail_are_counted_and_do_not_reject(monkeypatch):
    fit = Refitter.fit
    calls = iter(range(1000))
    monkeypatch.setattr(Refitter, "fit", lambda *given: None if next(calls) % 8 < 2 else fit(*given))
    result = simulated(two_groups(5.0), {"B": 0}, replicates=20)
    assert (result.simulated["power"], result.simulated["failed"]) == (0.75, 10)
    assert warned(result, "10 could not be fitted")


def test_an_estimate_at_its_bound_has_no_standard_error_and_is_counted():
    result = simulated(oral(), {"iiv_var.KA": 0}, replicates=16)
    (null,) = result.simulated["nulls"]
    assert null["without_standard_error"] == np.isnan(statistics(result, "iiv_var.KA = 0")).sum() > 2
    assert result.simulated["corrected_cut_off"] is None
    assert warned(result, "gave no standard error")


def test_trials_fitted_by_fo_rest_on_the_block_matrix():
    options = {"sides": 1, "replicates": 6}
    block = statistics(simulated(example("crossover"), {"BETA": 0}, **options))
    full = statistics(simulated(example("crossover"), {"BETA": 0}, fim="full", **options))
    assert (full / block > 1.1).all()


def test_the_planned_method_fits_the_trials_and_leaves_the_formula_as_it_is():
    study = oral(analysis={"method": "foce"})
    found = ad.power(study, {"KA": 0.7}, replicates=2, jobs=1)
    assert (found.method, found.simulated["method"]) == ("fo", "foce")
    assert found.power == ad.power(study, {"KA": 0.7}).power


def test_each_set_has_trials_of_its_own():
    result = simulated(two_groups(), {"B": 0.3}, replicates=3)
    assert not np.isclose(statistics(result), statistics(result, "B = 0.3"), rtol=0.01).any()


@pytest.mark.thorough
def test_the_result_does_not_depend_on_jobs():
    alone, shared = (
        ad.power(two_groups(), {"B": 0}, replicates=30, method="fo", jobs=jobs) for jobs in (1, 2)
    )
    assert alone.to_dict() == shared.to_dict()


@pytest.mark.parametrize(("null", "cause"), [({"A": -1}, "keeps A between"), ({"square": -1}, "No values")])
def test_a_null_that_the_model_cannot_give_is_refused(null, cause):
    with pytest.raises(InputError, match=cause):
        simulated(two_groups(derived={"square": "B^2"}), null)


def test_the_interval_of_a_share_has_exact_tails():
    low, high = share_interval(7, 60)
    assert (binom.sf(6, 60, low), binom.cdf(7, 60, high)) == pytest.approx((0.025, 0.025))
    assert share_interval(0, 60)[0] == 0
    assert binom.sf(6, 60, share_interval(7, 60, largest_of=2)[0]) == pytest.approx(0.0125)


def test_ctrl_c_gives_the_trials_that_every_set_has_finished(monkeypatch):
    options = {"equivalence": {"B": (-0.5, 0.5)}, "replicates": 6}
    whole = simulated(two_groups(), **options)
    fit = Refitter.fit
    calls = iter(range(1000))

    def interrupted(*given):
        if next(calls) == 13:
            raise KeyboardInterrupt
        return fit(*given)

    monkeypatch.setattr(Refitter, "fit", interrupted)
    try:
        part = simulated(two_groups(), **options)
    except KeyboardInterrupt:
        pytest.fail("The finished trials were lost.")
    assert (part.simulated["replicates"], part.simulated["interrupted"]) == (4, True)
    assert not whole.simulated["interrupted"]
    assert warned(part, "first 4 of 6 trials")
    for truth in ("as assumed", "B = -0.5", "B = 0.5"):
        assert statistics(part, truth).tolist() == statistics(whole, truth)[:4].tolist()


@pytest.mark.thorough
@pytest.mark.parametrize(("planned", "method"), [(None, None), ("focei", "fo")])
def test_the_warning_of_bias_is_about_the_method_that_fits_the_trials(planned, method):
    study = example("crossover").with_arms(subjects=4).replace(analysis={"method": planned})
    result = ad.power(study, {"BETA": 0}, replicates=2, method=method, jobs=1)
    assert bool(warned(result, "badly biased")) == (method == "fo")


SBML = """<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>
<listOfParameters><parameter id="A" value="1" constant="true"/><parameter id="B" value="0.3" constant="true"/>
<parameter id="G" value="0" constant="true"/><parameter id="y" constant="false"/></listOfParameters>
<listOfRules><assignmentRule variable="y"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/>
<ci>A</ci><cn>0.5</cn><apply><times/><ci>B</ci><ci>G</ci></apply></apply></math></assignmentRule></listOfRules>
</model></sbml>"""


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["function", "sbml"])
def test_a_ratio_is_put_at_its_null_by_the_values_of_any_generator(kind, tmp_path):
    """The fitted A is 1.5, and the generator's own is 1."""
    generator = {"outputs": {"y": {"add_sd": 0.2}}}
    if kind == "sbml":
        (tmp_path / "line.xml").write_text(SBML)
        generator |= {"sbml": tmp_path / "line.xml", "parameters": {"A": {"iiv_sd": 0.01}, "B": 0.3}}
    else:
        generator |= {"parameters": {"A": 1, "B": 0.3}}
        generator["function"] = lambda own, _, times: 0 * times + own["A"] + 0.5 + own["B"] * own["G"]
    study = two_groups(generator=generator, derived={"share": "B / A"})
    (null,) = simulated(study, {"share": 0.1}).simulated["nulls"]
    assert (null["source"], null["values"]) == ("generator", pytest.approx({"B": 0.1}))
