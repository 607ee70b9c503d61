"""What a reader skips or assumes reaches the result as a warning with a kind."""

import pytest
from support import ORAL

import aggdesign as ad
from aggdesign.core.warnings import WarningKind
from aggdesign.files.estimates import read_estimates

MODEL = ad.Model(
    ORAL + "central(0) = 5",
    parameters={"CL": {"value": 2, "iiv_sd": 0.3}, "V": {"value": 20}, "KA": {"value": 1}},
    outputs={"cp": {"prop_sd": 0.2}},
)
STUDY = ad.Study(MODEL, data={"dose_to": "depot", "initial_values": "first-record"}, time_unit="h")


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        (
            "A title\nID,TIME [min],DV,AMT\n1,0,.,100\n1,60,.,0\n1,120,3,0\n",
            [WarningKind.DATA_HANDLING] * 3,  # the title, the unit and the missing DV
        ),
        (
            "study,n,dose,time,mean,sd\nLee,8,50,2,1.5,0.25\nLee,8,50,4,1.2,\n",
            [WarningKind.UNUSED_SETTING, WarningKind.DATA_HANDLING],  # initial_values, and the missing SD
        ),
    ],
    ids=["records", "summaries"],
)
def test_warnings_keep_their_kind_after_the_name_of_the_file(tmp_path, text, kinds):
    path = tmp_path / "data.csv"
    path.write_text(text)
    warnings = ad.read_data(STUDY, path).notes
    assert [warning.kind for warning in warnings] == kinds
    assert all(warning.startswith(f"{path}: ") for warning in warnings)


def test_failed_fits_among_estimates_are_warned_of_as_not_converged(tmp_path):
    path = tmp_path / "raw_results.csv"
    path.write_text("model,minimization_successful,ofv,CL,seCL\n0,1,9,2,1\n1,0,8,3,1\n2,1,7,4,1\n")
    table = read_estimates(path, wanted=())
    names, values, of_rows = table.by_name[""]
    warnings = (*table.warnings, *of_rows)
    assert names == ["CL"]
    assert values.tolist() == [[3.0], [4.0]]
    assert [warning.kind for warning in warnings] == [WarningKind.DATA_HANDLING, WarningKind.NOT_CONVERGED]


def test_a_failed_fit_to_the_original_data_is_not_counted_among_those_that_are_kept(tmp_path):
    path = tmp_path / "raw_results.csv"
    path.write_text("model,minimization_successful,ofv,CL,seCL\n0,0,9,2,1\n1,0,8,3,1\n2,1,7,4,1\n")
    assert "1 fits did not minimise" in read_estimates(path, wanted=()).by_name[""].warnings[-1]
