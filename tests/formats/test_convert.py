"""A converted NONMEM model has the objective of the same model written by hand, and of NONMEM."""

import importlib.util
import math
from pathlib import Path

import pytest
from support import column, oral

import aggdesign as ad

STREAM = """$PROBLEM Oral dose
$INPUT ID TIME DV AMT EVID MDV CMT ARM
$DATA trial.csv IGNORE=@
$SUBROUTINES ADVAN2 TRANS2
$PK
CL = EXP(THETA(1) + ETA(1))
V = THETA(2) * EXP(ETA(2))
KA = THETA(3) * EXP(ETA(3))
ALAG1 = THETA(4)
S2 = V
$ERROR
W = SQRT(THETA(5)**2 + (THETA(6) * F)**2)
Y = F + W * EPS(1)
$THETA -2 (0, 8) (0, 1) 0.2 FIX 0.1 FIX (0, 0.15)
$OMEGA BLOCK(2) 0.07 0.01 0.02
$OMEGA 0.6
$SIGMA 1 FIX
$ESTIMATION METHOD=1 INTER
"""


def converted(tmp_path, text=STREAM):
    ad.simulate(oral(), out=tmp_path / "trial.csv")
    (tmp_path / "run1.mod").write_text(text)
    return ad.convert(tmp_path / "run1.mod")


def test_a_converted_model_equals_the_one_written_by_hand(tmp_path):
    found = converted(tmp_path)
    study = oral("lag(depot) = 0.2", error={"add_sd": 0.1, "prop_sd": 0.15, "fixed": ["add_sd"]}).with_values(
        {"CL": math.exp(-2)}
    )
    study = study.replace(model=study.model.replace(covariances=[{"between": ["CL", "V"], "cov": 0.01}]))
    for keys in ({"no_estimate": True}, {}):
        ours, theirs = (
            ad.fit(one, tmp_path / "trial.csv", method=found.method, **keys) for one in (found.study, study)
        )
        assert ours.ofv == pytest.approx(theirs.ofv, abs=1e-3)
        assert len(column(ours, "value")) == len(column(theirs, "value"))


def test_variability_between_occasions(tmp_path):
    study = oral(
        parameters={"CL": {"value": 0.15, "iiv_var": 0.07, "iov_var": 0.03}}, arm={"occasions": [0, 30]}
    )
    ad.simulate(study, out=tmp_path / "occasions.csv")
    text = (
        STREAM.replace("CMT ARM", "CMT OCC ARM")
        .replace("trial.csv", "occasions.csv")
        .replace("$SIGMA", "$OMEGA BLOCK(1) 0.03\n$OMEGA BLOCK(1) SAME\n$SIGMA")
    )
    found = converted(
        tmp_path,
        text.replace(
            "CL = EXP(THETA(1) + ETA(1))",
            "IOV = ETA(4)\nIF (OCC.EQ.2) IOV = ETA(5)\nCL = EXP(THETA(1) + ETA(1) + IOV)",
        ),
    )
    model = study.model.replace(
        equations=study.model.equations + "lag(depot) = 0.2",
        outputs={"cp": {"add_sd": 0.1, "prop_sd": 0.15}},
        covariances=[{"between": ["CL", "V"], "cov": 0.01}],
    )
    ours, theirs = (
        ad.fit(one, tmp_path / "occasions.csv", no_estimate=True)
        for one in (found.study, model.with_values({"CL": math.exp(-2)}))
    )
    assert ours.ofv == pytest.approx(theirs.ofv, abs=1e-3)


def test_pharmpys_example_reproduces_nonmems_objective(tmp_path):
    run = (
        Path(importlib.util.find_spec("pharmpy").origin).parent / "internals" / "example_models" / "pheno.mod"
    )
    found = ad.convert(run, tmp_path / "pheno.toml", tmp_path / "pheno.csv")
    fit = ad.fit(tmp_path / "pheno.toml", tmp_path / "pheno.csv", method=found.method, no_estimate=True)
    assert fit.ofv == pytest.approx(found.ofv, abs=0.001)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("S2 = V", "S2 = V * (1 + AMT)", "depend on AMT"),
        ("W * EPS(1)", "W * EXP(ETA(3)) * EPS(1)", "error of Y"),
        ("$ERROR", "$MIX\nNSPOP = 2\n$ERROR", r"\$MIX"),
    ],
)
def test_what_cannot_be_translated_is_named(tmp_path, old, new, message):
    with pytest.raises(ad.InputError, match=f"run1.mod.*{message}"):
        converted(tmp_path, STREAM.replace(old, new))
