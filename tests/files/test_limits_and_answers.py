"""Records above a limit of quantification, and records of responses and counts."""

import numpy as np
import pandas as pd
import pytest

import aggdesign as ad
from aggdesign.api.data import model_traits
from aggdesign.errors import InputError
from aggdesign.files.data.reading import read_datasets
from aggdesign.observation.assay import assay_range


def study_of(**keys):
    model = {"equations": "y = M", "parameters": {"M": {"value": 0.5}}, "outputs": {"y": keys}}
    return ad.Study(model=model, arms=[{"subjects": 1, "samples": {"y": [1, 2, 3]}}])


ASSAYED = study_of(add_sd=1, lloq=2, uloq=500)
UNLIMITED = study_of(add_sd=1)
RESPONSE = study_of(distribution="bernoulli")
COUNT = study_of(distribution="poisson")


def read_from(source, study):
    return read_datasets([source], study, None, model_traits(study.model))[0]


@pytest.fixture
def read(tmp_path):
    def read(study, header, *cells):
        rows = [f"1,{time},{cell}" for time, cell in enumerate(cells, 1)]
        (tmp_path / "data.csv").write_text("\n".join([f"ID,TIME,{header}", *rows]), encoding="utf-8")
        return read_from(tmp_path / "data.csv", study)

    return read


@pytest.mark.parametrize(
    ("header", "cells", "limit"),
    [
        ("DV,CENS", ("7,0", "400,-1", "2,1"), 400),
        ("DV,CENS", ("7,0", ".,-1.0", ".,1"), 500),
        ("DV", ("7", ">400", "<2"), 400),
        ("DV", ("7", "ALQ (≥ 400)", "BLQ"), 400),
        ("DV", ("7", ">ULOQ", "<LOQ"), 500),
        ("DV", ("7", "612", "1"), 500),
        ("DV,ULOQ", ("7,400", "450,400", "1,."), 400),
        ("DV,ALQ,BLQ", ("7,no,no", ".,yes,no", "0,no,yes"), 500),
    ],
)
def test_each_way_to_say_above(read, header, cells, limit):
    data = read(ASSAYED, header, *cells)
    assert data.values.tolist() == [[7, limit, 2]]
    assert data.sides.tolist() == [[0, -1, 1]]


def test_an_unmarked_value_above_the_limit_gets_a_warning(read):
    (warning,) = read(ASSAYED, "DV", "500", "501").notes
    assert "Row 3: DV is over the limit" in warning


def test_simulated_values_are_censored_as_records_are(read):
    values, limits = assay_range(ASSAYED.arms[0].schedule, ASSAYED.model.outputs).censor(
        np.array([[7, 612, 1]])
    )
    data = read(ASSAYED, "DV", "7", "612", "1")
    np.testing.assert_array_equal([values, limits], [data.values, data.limits])


@pytest.mark.parametrize("cells", [("Yes", "no"), ("TRUE", "FALSE"), ("1.0", "0.0"), ("Y", "0")])
def test_a_response_may_be_a_word_or_a_decimal(read, cells):
    assert read(RESPONSE, "DV", *cells).values.tolist() == [[1, 0]]


def test_a_response_may_be_a_column_of_booleans():
    frame = pd.DataFrame({"ID": 1, "TIME": [1, 2], "DV": [True, False]})
    assert read_from(frame, RESPONSE).values.tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("study", "header", "cells", "message"),
    [
        (UNLIMITED, "DV", ("7", "ALQ"), "above the limit of quantification, and nothing says"),
        (ASSAYED, "DV,CENS", ("7,0", ">400,1"), "both below and above"),
        (ASSAYED, "DV,ULOQ", ("7,.", "7,1"), "not above the lower"),
        (RESPONSE, "DV,CENS", ("1,0", "0,1"), "y is bernoulli, and has no limit"),
        (RESPONSE, "DV,BLQ", ("1,0", "0,1"), "y is bernoulli, and has no limit"),
        (RESPONSE, "DV,LLOQ", ("1,.", "0,0.5"), "y is bernoulli, and has no limit"),
        (COUNT, "DV", ("3", ">10"), "y is poisson, and has no limit"),
        (COUNT, "DV", ("3", "yes"), "yes"),
    ],
)
def test_faults_name_their_row(read, study, header, cells, message):
    with pytest.raises(InputError, match=f"row 3.*{message}"):
        read(study, header, *cells)


def test_the_sd_of_a_collection_cannot_read_its_running_total(read):
    assert read(study_of(sd="M"), "DV,COLLECTED_FROM", "7,0", "8,1").values.tolist() == [[7, 8]]
    with pytest.raises(InputError, match="y is collected, but its sd would read the running total"):
        read(study_of(sd="0.1 * y"), "DV,COLLECTED_FROM", "7,0", "8,1")
