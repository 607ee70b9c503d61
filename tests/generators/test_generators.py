"""Each kind of generator gives the curves of its reference, and designs can be made from it."""

import sys

import numpy as np
import pytest
from support import EXAMPLES, REFERENCE, column, example, expected, oral, shared, thorough, warned, with_times

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.generators.registry import source_for
from aggdesign.generators.sources.sbml import source as sbml
from aggdesign.generators.subjects import cohort_of, dimension_of

ERROR = {"cp": {"prop_var": 0.01}}


def typical_curve(study, times):
    arm = with_times(study, times).arms[0]
    source = source_for(as_study(study))
    normals = np.zeros((1, dimension_of(source, arm)))
    return source.cohort_curves(cohort_of(source, arm, normals), normals[:, : source.dimension])[0]


def bateman(subject, doses, times):
    k = subject["CL"] / subject["V"]
    ka = subject["KA"]
    return doses[0].amount * ka / (subject["V"] * (ka - k)) * (np.exp(-k * times) - np.exp(-ka * times))


def test_a_function_gives_what_its_equations_give():
    study = oral()
    by_function = study.replace(
        generator={"function": bateman, "parameters": study.model.parameters, "outputs": ERROR}
    )
    assert column(ad.evaluate(by_function, samples=2048), "se") == pytest.approx(
        column(ad.evaluate(study.replace(generator=study.model), samples=2048), "se"), rel=1e-5
    )


def test_subjects_who_fail_are_reported():
    def fragile(subject, doses, times):
        if subject["KA"] > limit:
            raise ValueError("too fast")
        return bateman(subject, doses, times)

    study = oral(generator={"function": fragile, "parameters": oral().model.parameters, "outputs": ERROR})
    limit = 6
    assert warned(ad.evaluate(study, jobs=1), "too fast")
    limit = 1
    with pytest.raises(ad.ComputationError, match="subjects failed"):
        ad.evaluate(study, jobs=1)


@pytest.fixture
def export(tmp_path):
    """Forty subjects' curves after a dose of 70, and a way to write them in a study."""
    times = np.array([0, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 48, 96, 144, 1000])
    rng = np.random.default_rng(0)
    subjects = [
        dict(zip(("CL", "V", "KA"), [0.15, 8, 1] * np.exp(0.2 * rng.standard_normal(3)), strict=True))
        for _ in range(40)
    ]
    curves = np.array([bateman(subject, oral().arms[0].doses, times) for subject in subjects])
    rows = (
        f"{n},{60 * t},{c}\n" for n, curve in enumerate(curves) for t, c in zip(times, curve, strict=True)
    )
    (tmp_path / "long.csv").write_text(
        '\ufeff"IndividualId","Time [min]","Organism|Plasma [mg/l]"\n' + "".join(rows), encoding="utf-8"
    )
    np.savetxt(
        tmp_path / "wide.csv",
        np.column_stack([times, curves.T]),
        delimiter=",",
        header="time [h]," + ",".join(f"s{n}" for n in range(40)),
        comments="",
    )

    def study(name="long.csv", arm=None, **keys):
        ad.save(
            oral(arm=arm, generator={"profiles": tmp_path / name, "dose": 70, "outputs": ERROR} | keys),
            tmp_path / "study.toml",
        )
        return ad.load(tmp_path / "study.toml")

    return study, subjects


def test_exports_are_interpolated_faithfully_and_added_up(export):
    study, subjects = export
    times = np.array([0.4, 1.2, 5, 30, 110])
    assert ad.evaluate(study()).ofv == pytest.approx(ad.evaluate(study("wide.csv")).ofv)
    assert warned(ad.evaluate(study()), "population of 40 is small")
    exact = bateman(subjects[20], oral().arms[0].doses, times)
    assert typical_curve(study(), times) == pytest.approx(exact, rel=2e-3)
    twice = study(arm={"doses": [{"amount": 35, "to": "depot", "every": 24, "count": 2}]}, linear=True)
    assert typical_curve(twice, times) == pytest.approx(
        (exact + bateman(subjects[20], oral().arms[0].doses, np.maximum(times - 24, 0))) / 2, rel=2e-3
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arm": {"samples": {"cp": [1, 2000]}}}, "2000 h lies beyond"),
        ({"dose": 100}, "one dose of 100.*linear = true"),
        (
            {"outputs": {"cp": {"from": "Organism|Plasm [mg/l]", "prop_var": 0.01}}},
            r"Did you mean 'Organism\|Plasma",
        ),
        ({"outputs": {"cp": {"scale": 1000, "prop_var": 0.01}}}, "unit slip"),
    ],
)
def test_refusals(export, keys, message):
    with pytest.raises(ad.InputError, match=message):
        ad.evaluate(export[0](**keys))


def test_the_mavoglurant_generator_matches_its_reference():
    profile = expected("published/pbpk-mavoglurant")["typical_profile"]
    study = ad.load(REFERENCE / "published" / "pbpk-mavoglurant.toml")
    assert typical_curve(study, profile["times"]) == pytest.approx(profile["cp"], rel=1e-5)


@pytest.mark.parametrize(("name", "minutes"), [("icg", 1), ("glimepiride", 60)])
def test_sbml_curves_match_their_reference(name, minutes):
    shared(f"data/{name}_body_flat.xml")
    case = expected("published/sbml")[f"{name}_body_flat.xml"]
    study = ad.load(EXAMPLES / "pbpk" / f"{name}.toml")
    times = np.array(case["times"]) / minutes
    mass = case["molar_mass"]
    assert typical_curve(study, times) / mass == pytest.approx(case["concentrations"], rel=1e-3)
    for key, entry in case["parameters_to_vary"].items():
        changed = study.replace(generator=study.generator.replace(parameters={key: 1.2 * entry["value"]}))
        assert typical_curve(changed, times) / mass == pytest.approx(
            entry["concentrations_at_1_2_times_value"], rel=1e-3
        )
    with pytest.raises(ad.InputError, match="Did you mean 'BW'"):
        ad.evaluate(study.replace(generator=study.generator.replace(parameters={"BWT": 70})))


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "roadrunner", None)
    with pytest.raises(ad.InputError, match=r"pip install.*sbml"):
        sbml._runner("<sbml/>", "model.xml", ())


def test_xml_entities_are_refused(tmp_path):
    entities = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(12))
    (tmp_path / "model.xml").write_text(
        f'<?xml version="1.0"?><!DOCTYPE sbml [<!ENTITY e0 "x">{entities}]><sbml>&e12;</sbml>'
    )
    with pytest.raises(ad.InputError, match="It has a DOCTYPE, which SBML does not use"):
        ad.evaluate(oral(generator={"sbml": tmp_path / "model.xml", "outputs": ERROR}))


@pytest.mark.thorough
def test_one_step_beats_two_in_an_sse():
    found = ad.optimize(example("three-as-two"))
    errors = column(ad.sse(found.study, replicates=400, resamples=100, seed=1), "relative_rmse")
    assert errors["CL"] <= 6
    assert max(errors["VC"], errors["VP"], errors["Q"]) <= 10
    assert [design.label for design in found.contenders] == ["starting", "two-step", "one-step"]
    assert found.contenders[1].rmse > 30
    assert found.plot("misfit").axes


@pytest.mark.parametrize(("method", "criterion"), [("fo", "D"), thorough("focei", "rmse")])
def test_other_methods_and_criteria_under_a_generator(export, method, criterion):
    study = with_times(export[0](), [1, 3, 12, 24]).replace(
        optimize={
            "times": [0.25, 120],
            "starts": 1,
            "confirm": 40,
            "derived": {"half_life": "log(2) * V / CL"},
        }
    )
    found = ad.optimize(study, method, criterion=criterion)
    assert found.efficiency > 1.1
    assert list(found.contenders[-1].quantities) == ["half_life"]
    assert warned(found, "The search refitted by foi") == (method == "focei")


def test_an_sbml_study_gives_the_same_trial_every_time():
    shared("data/icg_body_flat.xml")
    first, second = (ad.simulate(EXAMPLES / "pbpk" / "icg.toml").data.values for _ in range(2))
    assert first == pytest.approx(second, rel=1e-9)
