"""Reading the scenarios of a study, and saving a study that has them."""

import json

import pytest
from support import EXAMPLES, example, run_cli

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.errors import InputError
from aggdesign.study.resolved import contents_of

OWN = (EXAMPLES / "either-model.toml").read_text(encoding="utf-8").partition("scenarios =")[0]
TWO_FILE = EXAMPLES / "scenarios/two-compartments.toml"
TWO = "[model]" + TWO_FILE.read_text(encoding="utf-8").partition("[model]")[2]
FILE = '{ file = "models/other.toml" }'


def written(folder, scenario=FILE, other=TWO, own=OWN):
    (folder / "models").mkdir()
    (folder / "models" / "other.toml").write_text(other, encoding="utf-8")
    (folder / "study.toml").write_text(f"{own}scenarios = [\n  {scenario},  # kept\n]\n", encoding="utf-8")
    return folder / "study.toml"


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (TWO.replace("cp", "conc"), "Its outputs are conc, and the study's are cp"),
        (TWO + "outputs.peripheral = { add_sd = 1 }", "Its outputs are cp, peripheral"),
        (TWO.replace("central", "plasma"), "no state 'central'"),
        (TWO.replace("-CL", "-CL * WT"), "'WT' is not defined"),
        ('time_unit = "day"\n' + TWO, "Its time_unit is 'day', and the study's is 'h'"),
        (TWO + "[optimize]\nscenarios = [{ values = { CL = 1 } }]", "scenarios of its own"),
        ('title = "Empty"', "no [model] and no [generator]"),
        (TWO.replace("value = 8", "valu = 8"), "other.toml, line"),
        (TWO.replace("[model]", "[generator]").replace("central", "plasma"), "no state for the doses"),
        (TWO.replace("[model]", "[generator]").replace("cp", "conc"), "no output for 'cp'"),
        ("model = 3", "model"),
        ("derived = 3\n" + TWO, "derived"),
        ("units = 3\n" + TWO, "units"),
    ],
    ids=range(13),
)
def test_a_file_that_does_not_fit_is_refused_by_name(tmp_path, other, words):
    with pytest.raises(InputError) as raised:
        ad.load(written(tmp_path, other=other))
    assert raised.value.file.endswith("study.toml")
    assert raised.value.place.startswith("line ")
    assert "Scenario 'other.toml'" in raised.value.cause
    assert words in raised.value.cause


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ('{ file = "gone.toml" }', "Scenario 'gone.toml'"),
        ('{ file = "study.toml" }', "scenarios of its own"),
        ('{ name = "slow", values = { CLL = 1 } }', r"Scenario 'slow'.*Did you mean 'CL'"),
        ("{ values = { CL = -1 } }", "values.CL"),
        ("{ values = { iiv_var.CL = -1 } }", "values.iiv_var.CL"),
        ("{ values = { CL = 1 }, weight = 0 }", r"scenarios\[1\].weight"),
        ("{ values = { CL = 1 }, weight = -2 }", r"scenarios\[1\].weight"),
        ("{ weight = 2 }", "states nothing"),
        ('{ study = "other.toml" }', "study"),
        (
            '{ generator = { file = "models/other.toml" }, values = { KA = 1 } }',
            "generator has no such parameter",
        ),
    ],
)
def test_a_faulty_entry_is_refused(tmp_path, scenario, words):
    with pytest.raises(InputError, match=words):
        ad.load(written(tmp_path, scenario))


def test_what_a_file_holds_in_vain_is_named(tmp_path):
    other = 'units = { dose = "ug", V = "L" }\n' + TWO + OWN[OWN.index("[[arms]]") :]
    own = 'time_unit = "day"\nunits = { dose = "mg", V = "L" }\n' + OWN
    scenario = '{ file = "models/other.toml", values = { iiv_var.CL = 0.2 } }'
    found = ad.optimize(written(tmp_path, scenario, other, own), jobs=1)
    assert found.scenarios[1].name == "other.toml, iiv_var.CL = 0.2"
    assert found.scenarios[1].precision.study.model.values["iiv_var.CL"] == 0.2
    assert any("does not use these" in text and "arms, optimize" in text for text in found.warnings)
    assert any("states no time_unit" in text for text in found.warnings)
    [of_units] = (text for text in found.warnings if "Nothing is converted" in text)
    assert "has dose in 'ug', and the study in 'mg'" in of_units


def test_no_two_scenarios_share_a_name():
    scenarios = [{"name": name, "values": {"CL": 1}} for name in ("a", "a (3)", "a", "study")]
    study = as_study(example("either-model").replace(optimize={"scenarios": scenarios}))
    assert len({"study", *(scenario.name for scenario in contents_of(study).scenarios)}) == 5


def test_out_rewrites_the_paths_and_keeps_the_comments(tmp_path):
    written(tmp_path, FILE + ', { model = { file = "models/other.toml" }, values = { Q = 4 } }')
    (tmp_path / "out").mkdir()
    finished = run_cli(
        "optimize", "study.toml", "--out", "out/best.toml", "--json", "--jobs", 1, cwd=tmp_path
    )
    text = (tmp_path / "out" / "best.toml").read_text(encoding="utf-8")
    assert text.count('"../models/other.toml"') == 2
    assert "# kept" in text
    again = ad.optimize(tmp_path / "out" / "best.toml", jobs=1)
    assert again.efficiency == pytest.approx(1)
    log_dets = [scenario["log_det"] for scenario in json.loads(finished.stdout)["scenarios"]]
    assert [scenario.log_det for scenario in again.scenarios] == pytest.approx(log_dets)


@pytest.mark.parametrize("name", ["other.toml", "included.toml"])
def test_no_output_replaces_what_a_scenario_reads(tmp_path, name):
    path = written(tmp_path, other='[model]\nfile = "included.toml"')
    (tmp_path / "models" / "included.toml").write_text(TWO, encoding="utf-8")
    target = tmp_path / "models" / name
    before = target.read_bytes()
    for option in ("--out", "--csv", "--report"):
        assert run_cli("optimize", path, option, target).returncode == 2
    with pytest.raises(InputError, match="left as it is"):
        ad.save(ad.load(path), target)
    as_study = ad.load(path).replace(optimize={"scenarios": ad.load(tmp_path / "models" / "other.toml")})
    with pytest.raises(InputError, match="left as it is"):
        ad.save(as_study, target)
    assert target.read_bytes() == before


def test_models_given_in_python_are_saved_within_the_study(tmp_path):
    two = ad.load(TWO_FILE)
    scenarios = [two.model, {"study": two, "weight": 2}, TWO_FILE]
    study = example("either-model").replace(optimize={"scenarios": scenarios})
    ad.save(study, tmp_path / "saved.toml")
    saved = ad.load(tmp_path / "saved.toml").optimize.scenarios
    assert [scenario.weight for scenario in saved] == [1, 2, 1]
    assert saved[0].model.values == saved[1].model.values == two.model.values

    by_function = ad.Generator(function=lambda *_: {}, outputs={"cp": {"prop_sd": 0.1}})
    with pytest.raises(InputError, match=r"scenarios\[1\]: A Python function"):
        ad.save(study.replace(optimize={"scenarios": by_function}), tmp_path / "saved.toml")
