"""Data as people save them give the clean result, or a message with the cause."""

import re

import pandas as pd
import pytest
from support import ORAL, warned

import aggdesign as ad

STUDY = ad.Study(
    ad.Model(
        ORAL + "f(depot) = 70 / WT",
        parameters={"CL": {"value": 2, "iiv_sd": 0.3}, "V": {"value": 20}, "KA": {"value": 1}},
        outputs={"cp": {"prop_sd": 0.2}},
    ),
    data={"dose_to": "depot"},
    time_unit="h",
)
RECORDS = """ID,TIME,DV,AMT,WT
1,0,.,100,70.5
1,1.5,3.25,.,70.5
1,6,2.75,.,70.5
2,0,.,100,62.5
2,0.5,2.25,.,62.5
2,12,1.5,.,62.5
"""
SUMMARIES = """study,n,dose,time,mean,sd,WT
Müller,12,100,1.5,3.25,0.75,70.5
Müller,12,100,6,2.75,0.5,70.5
Lee,8,50,2,1.5,0.25,62.5
"""


def fitted(tmp_path, content, study=STUDY, **keys):
    path = tmp_path / "données 1.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ad.fit(study, path, method="fo", no_estimate=True, **keys)


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "spaces": lambda text: text.replace(",", "   "),
    "decimal commas": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";")),
    "untidy header": lambda text: text.replace("TIME", " Time ").replace("mean", "MEAN ").replace("ID", "id"),
    "title and empty rows": lambda text: (
        "Study 12: results\n\n" + text.replace("\n2,0,", "\n,,,,\n2,0,") + "\n\n"
    ),
    "comment": lambda text: text.replace("\n", "\n# checked, twice\n", 1),
    "NA": lambda text: text.replace(",.,", ",NA,"),
    "empty cells": lambda text: text.replace(",.,", ",,"),
}


@pytest.mark.parametrize("text", [RECORDS, SUMMARIES], ids=["records", "summaries"])
@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(tmp_path, text, form):
    assert fitted(tmp_path, FORMS[form](text)).ofv == fitted(tmp_path, text).ofv


def test_workbooks_units_and_clock_times(tmp_path):
    clean = fitted(tmp_path, RECORDS).ofv
    frame = pd.read_csv(tmp_path / "données 1.csv", na_values=".")
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    assert ad.fit(STUDY, tmp_path / "book.xlsx", method="fo", no_estimate=True).ofv == clean
    minutes = frame.assign(TIME=60 * frame.TIME).to_csv(index=False).replace("\n", "\n,min,mg/L,mg,kg\n", 1)
    clock = frame.assign(
        TIME=["20:00", "21:30", "02:00", "08:15", "08:45", "20:15"],
        DATE=["2024-03-01"] * 2 + ["2024-03-02"] * 4,
    )
    assert [fitted(tmp_path, text).ofv for text in (minutes, clock.to_csv(index=False))] == pytest.approx(
        [clean] * 2
    )


def test_values_below_a_limit(tmp_path):
    study = STUDY.replace(model=STUDY.model.replace(outputs={"cp": {"prop_sd": 0.2, "lloq": 1.25}}))
    for cell in ("BLQ", "<1.25"):
        (tmp_path / "data.csv").write_text(RECORDS.replace("12,1.5", f"12,{cell}"))
        assert ad.read_data(study, tmp_path / "data.csv").limits[1, 1] == 1.25


def objective(tmp_path, rows, columns="ID,TIME,DV,AMT,EVID,II,ADDL,SS,RATE"):
    return fitted(tmp_path, columns + ",WT\n" + "".join(f"1,{row},70\n" for row in rows.split())).ofv


def test_records_mean_what_they_mean_in_nonmem(tmp_path):
    dose = "{},.,100,{},0,0,0,0"
    sample = "{},3,0,0,0,0,0,0"
    listed = " ".join([*(dose.format(24 * k, 1) for k in range(30)), sample.format(700)])
    for rows in (f"0,.,100,1,24,29,0,0 {sample.format(700)}", f"0,.,100,101,24,0,1,0 {sample.format(4)}"):
        assert objective(tmp_path, rows) == pytest.approx(objective(tmp_path, listed))
    single = objective(tmp_path, f"{dose.format(0, 1)} {sample.format(4)}")
    reset_with_dose = f"{dose.format(0, 1)} {dose.format(10, 4)} {sample.format(14)}"
    reset_then_dose = f"{dose.format(0, 1)} 5,.,0,3,0,0,0,0 {dose.format(5, 1)} {sample.format(9)}"
    brief_infusion = f"0,.,100,1,0,0,0,1e9 {sample.format(4)}"
    for rows in (reset_with_dose, reset_then_dose, brief_infusion):
        assert objective(tmp_path, rows) == pytest.approx(single)


@pytest.mark.parametrize("spread", ["var", "sem", "cv [%]"])
def test_every_kind_of_spread(tmp_path, spread):
    clean = fitted(tmp_path, SUMMARIES).ofv
    frame = pd.read_csv(tmp_path / "données 1.csv")
    sd = frame.pop("sd")
    frame[spread] = {"var": sd**2, "sem": sd / frame.n**0.5, "cv [%]": 100 * sd / frame["mean"]}[spread]
    assert fitted(tmp_path, frame.to_csv(index=False)).ofv == pytest.approx(clean)


def test_gaps_are_reported(tmp_path):
    found = fitted(tmp_path, SUMMARIES.replace("2.75,0.5", "2.75,").replace("1.5,0.25", ",0.25"))
    assert warned(found, "Row 3: no usable spread")
    assert warned(found, "Row 4: no mean")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RECORDS.replace("1,6,", "1,1,"), "row 4, column TIME"),
        (RECORDS.replace("WT", "AGE"), "no column 'WT'"),
        (RECORDS.replace("3.25", "3.2.5"), "row 3, column DV"),
        (RECORDS.replace("2,0.5,", "2,0,"), "row 6.*variance of cp at time 0 is zero"),
        (RECORDS.replace("WT", "WT,RATE").replace(".5\n", ".5,-2\n"), r"row 2, column RATE.*no dur\(depot\)"),
        (SUMMARIES.replace("0.75", "-0.75"), "row 2, column sd"),
        (SUMMARIES.replace("Lee,8,50", "Lee,8,"), "row 4, column dose"),
    ],
)
def test_bad_data_are_named_by_file_row_and_column(tmp_path, text, message):
    with pytest.raises(ad.InputError, match=f"données 1.csv.*{message}"):
        fitted(tmp_path, text)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1.5,6\nMüller,1.5,0.5625,0.9\nMüller,6,0.9,0.25", "row 2.*not positive semi-definite"),
        ("1.5,8\nMüller,1.5,0.5625,0.1\nMüller,8,0.1,0.25", "row 2.*does not match its means"),
        ("1.5,6\nMüller,1.5,1,0.1\nMüller,6,0.1,1", "row 2.*not correlations"),
        ("1.5,6\nMiller,1.5,0.5625,0.1\nMiller,6,0.1,0.25", "row 2.*'Miller'"),
    ],
)
def test_bad_covariance_matrices(tmp_path, rows, message):
    (tmp_path / "matrix.csv").write_text(f"study,time,{rows}\n", encoding="utf-8")
    with pytest.raises(ad.InputError, match=message):
        fitted(tmp_path, SUMMARIES, covariance=tmp_path / "matrix.csv")
