"""The method of `[analysis]` as the default of the commands that fit."""

import pytest
from support import example, oral, warned

import aggdesign as ad
from aggdesign.errors import InputError


def planning(method):
    return oral(analysis={"method": method})


@pytest.mark.parametrize(
    "command",
    [
        lambda study, **options: ad.predict(study, refits=20, jobs=1, **options),
        lambda study, **options: ad.sse(study, replicates=2, resamples=100, jobs=1, **options),
        lambda study, **options: ad.fit(study, ad.simulate(study), no_estimate=True, **options),
        lambda study, **options: ad.power(study, {"KA": 0.8}, test="lrt", jobs=1, **options),
    ],
)
def test_the_planned_method_is_the_default_and_an_explicit_one_wins(command):
    assert command(planning("foi")).method == "foi"
    assert command(planning("foi"), method="fo").method == "fo"


def test_the_information_keeps_its_own_default_and_so_does_a_fit_to_summaries():
    study = planning("focei")
    assert ad.evaluate(study).method == ad.power(study, {"KA": 0.8}).method == "fo"
    assert ad.fit(study, study, no_estimate=True).method == "fo"


def test_compare_needs_the_designs_that_plan_a_method_to_agree():
    assert ad.compare(oral(), planning("FOI"), resamples=100, jobs=1).method == "foi"
    with pytest.raises(InputError, match=r"different methods: foi in a and focei in b. Choose one"):
        ad.compare({"a": planning("foi"), "b": planning("focei")})


@pytest.mark.parametrize("command", [ad.evaluate, ad.predict, ad.simulate])
def test_an_unknown_method_is_refused_with_its_place(command):
    with pytest.raises(InputError, match=r"analysis.method: There is no method 'focie'. Did you mean"):
        command(planning("focie"))


def test_only_the_estimator_that_will_be_used_is_called_biased():
    study = example("exposure")
    assert warned(ad.sample_size(study, 10), "fit by fo would be badly biased")
    assert not warned(ad.sample_size(study.replace(analysis={"method": "focei"}), 10), "biased")
    assert warned(
        ad.sample_size(study.replace(analysis={"method": "fo"}), 10, method="foi"), "fit by fo would"
    )
