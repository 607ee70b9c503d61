"""Results as pandas objects, one call to change an arm, plain dicts, help, completion and types."""

import inspect
import json
import pydoc
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, ROOT, example, expected

import aggdesign as ad

CLASSES = (ad.Study, ad.Model, ad.Parameter, ad.Output, ad.Arm, ad.Dose, ad.Generator, ad.Optimize)


def keys_of(name):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))


def test_standard_errors_are_series_and_derived_quantities_a_frame():
    result = ad.evaluate(example("exposure"))
    reference = expected("trials/exposure")
    assert isinstance(result.se, pd.Series)
    assert result.se.to_dict() == pytest.approx(reference["se"], rel=1e-3)
    assert result.rse["CL"] == pytest.approx(100 * reference["se"]["CL"] / 8, rel=1e-3)
    assert list(result.derived.index) == list(reference["derived"])
    assert result.derived.loc["AUC", "se"] == pytest.approx(reference["derived"]["AUC"]["se"], rel=1e-3)
    assert ad.evaluate(example("warfarin")).derived.empty


def test_after_simulated_trials_the_standard_error_is_the_sd_of_the_estimates():
    result = ad.sse(example("warfarin"), replicates=20, jobs=1)
    sd = result.to_frame("replicates")["CL"].std()
    assert result.se["CL"] == pytest.approx(sd)
    assert result.rse["CL"] == pytest.approx(100 * sd / 0.15)


def test_a_result_without_standard_errors_says_so():
    result = ad.simulate(example("warfarin"))
    assert not hasattr(result, "rse")
    with pytest.raises(AttributeError, match="`simulate` has no"):
        _ = result.se


def test_one_call_changes_an_arm():
    study = example("warfarin")
    arm = study.arms[0]
    doses = [arm.doses[0].replace(amount=50)]
    the_long_way = study.replace(arms=[arm.replace(subjects=9, samples={"cp": [1, 24]}, doses=doses)])
    assert study.with_arm(subjects=9, samples=np.array([1, 24]), amount=50) == the_long_way
    assert study.with_arm(0, subjects=9, samples=[1, 24], doses={"amount": 50, "to": "depot"}) == the_long_way


def test_an_arm_is_chosen_by_name_or_index_and_the_others_stay():
    study = example("paediatric")
    for choice in ("1 to 11 years", 1, -2):
        assert [arm.subjects for arm in study.with_arm(choice, subjects=20).arms] == [8, 20, 8]
    assert [arm.subjects for arm in study.with_arms(subjects=20).arms] == [20, 20, 20]


def test_new_samples_take_the_place_of_visits():
    assert example("phase-3").with_arm(samples=[1, 2]).arms[0].sample_times == {"cp": (1, 2)}


@pytest.mark.parametrize(
    ("name", "arm", "changes", "message"),
    [
        ("paediatric", None, {"subjects": 3}, "has 3 arms"),
        ("paediatric", "Under 1 yaer", {"subjects": 3}, "Under 1 year"),
        ("paediatric", 3, {"subjects": 3}, "from 0 to 2"),
        ("paediatric", 1, {"subject": 3}, r"arms\[2\].subject"),
        ("antibody", None, {"amount": 3}, "an amount for each entry"),
        ("hcv", 0, {"samples": [1, 2]}, "ambiguous"),
    ],
)
def test_a_change_that_is_unclear_is_refused(name, arm, changes, message):
    with pytest.raises(ad.InputError, match=message):
        example(name).with_arm(arm, **changes)


def test_a_dict_serves_as_a_study_and_as_data(tmp_path):
    keys = keys_of("crossover")
    assert ad.evaluate(keys).log_det == pytest.approx(expected("trials/crossover")["log_det"], abs=1e-3)
    ad.save(keys, tmp_path / "saved.toml")
    assert ad.load(tmp_path / "saved.toml").arms == example("crossover").arms

    keys = keys_of("warfarin")
    frame = ad.simulate(keys).to_frame().reset_index()
    by_dict = ad.fit(keys, frame.to_dict("list"), no_estimate=True)
    assert by_dict.ofv == ad.fit(keys, frame, no_estimate=True).ofv


def test_values_may_be_a_series():
    values = pd.Series({"CL": 0.2, "iiv_var.V": 0.5})
    assert example("warfarin").with_values(values).model.values.items() >= values.to_dict().items()


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_help_shows_the_keys_of_the_schema_and_nothing_of_pydantic(kind):
    schema = json.loads(ad.schema())
    properties = schema["$defs"].get(kind.__name__, schema)["properties"]
    text = pydoc.plain(pydoc.render_doc(kind))
    in_python = {"from": "source"}
    for key in properties:
        assert in_python.get(key, key) in inspect.signature(kind).parameters
        assert f"  {in_python.get(key, key)}: " in text
    assert not re.search(r"model_(dump|config|fields|validate)|__pydantic|Annotated|FieldInfo", text)


def test_completion_offers_keys_and_our_methods():
    offered = dir(example("warfarin"))
    assert {"arms", "model", "derived", "replace", "with_arm", "with_values"} <= set(offered)
    assert not [name for name in offered if name.startswith(("model_", "parse_", "_"))]


def test_the_stub_imports_every_public_name_from_where_it_is_defined():
    names = {}
    exec((ROOT / "aggdesign" / "__init__.pyi").read_text(encoding="utf-8"), names)
    assert names.keys() - {"__builtins__"} == set(ad.__all__)
    for name in ad.__all__:
        assert names[name] is inspect.unwrap(getattr(ad, name))
