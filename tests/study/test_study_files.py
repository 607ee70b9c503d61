"""Study files load, save and match their schema, and a fault in one is named by its line."""

import json
import os
import random
import tomllib

import jsonschema
import pytest
from support import EXAMPLES, ROOT, example, oral, warned

import aggdesign as ad
from aggdesign.study.model.library import entries
from aggdesign.study.paths import NamedFile, with_paths

TEXT = (EXAMPLES / "warfarin-stromberg.toml").read_text(encoding="utf-8")
PIECES = ["", "0", "-", "1e999", "nan", "[", "]", "{", "}", '"', "=", ",", "(", "^", "\n", "true", "é"]
PIECES += ["1e-320", "[]", "."]
"""What a typing error may put into a file."""


def loaded(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "étude 1.toml"
    path.write_bytes(text.encode(encoding))
    return ad.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_editors(tmp_path, encoding):
    found = loaded(tmp_path, TEXT.replace("\n", "\r\n"), encoding)
    clean = example("warfarin-stromberg")
    assert found.model_dump() == clean.model_dump()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("iiv_var = 0.07", "iiv_vr = 0.07", r"line 11.*iiv_vr.*Did you mean 'iiv_var'"),
        ("CL * cp", "Cl * cp", r"line 7.*'Cl' is not defined.*Did you mean 'CL'"),
        ('to = "depot"', 'to = "gut"', r"line 21.*no state 'gut'"),
        ("central / V", "__import__('os')", "no function '__import__'"),
        ("central / V", "central / V * 9^9^9", "not a finite number"),
        ("central / V", "(" * 500 + "central" + ")" * 500, "limit is 100 levels"),
        ("cp = central / V", "cp = a\na = cp", "run in a circle"),
        ('to = "depot"', 'to = "depot", every = 1, count = 1e12', "limit is 10,000 doses"),
        ("value = 8", 'value = "8 L"', "Expected a number"),
        ("subjects = 32", "subjects = 32.5", "whole number"),
        ("[model.outputs]", "[model.outputs", "line 15"),
    ],
)
def test_faults_name_the_file_the_place_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(ad.InputError, match=f"étude 1.toml.*{message}"):
        loaded(tmp_path, TEXT.replace(old, new))


def test_files_that_include_each_other(tmp_path):
    (tmp_path / "other.toml").write_text('[model]\nfile = "étude 1.toml"\n', encoding="utf-8")
    with pytest.raises(ad.InputError, match="in a circle"):
        loaded(tmp_path, '[model]\nfile = "other.toml"\n')


@pytest.mark.parametrize("name", ["warfarin-covariance", "multiple-dose", "transit"])
def test_damaged_files_end_in_our_own_errors(tmp_path, name):
    text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
    rng = random.Random(name)
    refused = 0
    for _ in range(250):
        start = rng.randrange(len(text))
        piece = rng.choice(PIECES)
        end = start + rng.choice([0, 1, 1, 3, 12])
        try:
            study = loaded(tmp_path, text[:start] + piece + text[end:])
            json.dumps(ad.evaluate(study.unchecked(generator=None)).to_dict(), allow_nan=False)
        except ad.AggdesignError:
            refused += 1
    assert 100 < refused < 250


def test_the_usual_mistakes_get_warnings():
    assert warned(oral(parameters={"V": {"value": 8, "iiv_sd": 30}}), "looks like a percentage")
    assert warned(oral(parameters={"Q": 3}), "no equation uses")
    assert warned(
        oral("d/dt(lost) = -lost", arm={"doses": [{"amount": 1, "to": "lost"}]}),
        "nothing observed depends on 'lost'",
    )


def test_out_keeps_comments_and_paths(tmp_path):
    (tmp_path / "model.toml").write_text(TEXT, encoding="utf-8")
    study = loaded(
        tmp_path,
        '# My note\n[model]\nfile = "model.toml"\n'
        + TEXT[TEXT.index("[[arms]]") :].replace("32", "32  # approved")
        + "max_arms = 3\n",
    )
    for given in (study, study.replace(arms=[study.arms[0].replace(samples={"cp": [1, 8, 72]})])):
        found = ad.optimize(given, out=tmp_path / "deeper" / "best.toml")
        text = (tmp_path / "deeper" / "best.toml").read_text(encoding="utf-8")
        assert "# My note" in text
        assert "# approved" in text
        assert ad.evaluate(tmp_path / "deeper" / "best.toml").log_det == pytest.approx(found.log_det)


def with_real_paths(study):
    """Its keys, with each path as the file that it leads to. Saving rewrites paths for the new folder."""
    return with_paths(
        study.description(), lambda path: NamedFile(os.path.realpath(path.location))
    ).model_dump()


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_studies_survive_saving_and_match_the_schema(path, tmp_path):
    study = ad.load(path)
    ad.save(study.unchecked(text=""), tmp_path / "saved.toml")
    assert with_real_paths(ad.load(tmp_path / "saved.toml")) == with_real_paths(study)
    jsonschema.validate(tomllib.loads(path.read_text(encoding="utf-8")), json.loads(ad.schema()))


def test_the_published_schema_is_current_and_refuses_mistakes():
    schema = json.loads((ROOT / "docs" / "study.schema.json").read_text(encoding="utf-8"))
    assert schema == json.loads(ad.schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(TEXT.replace("iiv_var", "iiv")), schema)


@pytest.mark.parametrize(
    "name", [*entries(), "tmdd-qss-oral+inhibit-loss", "saturable-transit+effect-compartment"]
)
def test_every_library_study_runs_as_it_is(name, tmp_path):
    ad.new(name, tmp_path / "study.toml")
    found = ad.evaluate(tmp_path / "study.toml")
    assert not found.warnings
    assert found.log_det is not None
    with pytest.raises(ad.InputError, match="exists already"):
        ad.new(name, tmp_path / "study.toml")
