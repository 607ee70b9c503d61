"""An arm's subjects from the rows of a file."""

import pickle

import numpy as np
import pandas as pd
import pytest

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.identity import fingerprint
from aggdesign.errors import InputError
from aggdesign.population.draws import normal_draws

STUDY = """
[model]
equations = '''
d/dt(central) = -CL * (WT / 70)^0.75 * cp
cp = central / V
'''
parameters = {{ CL = {{ value = 4, iiv_var = 0.09 }}, V = {{ value = 40 }} }}
outputs.cp = {{ prop_sd = 0.2 }}

[[arms]]
subjects = 12
population = {{ file = "people.csv"{where} }}
doses = [{{ amount = "{amount}", to = "central" }}]
samples.cp = [1, 12]
{more}
"""
PEOPLE = "ID,AGE,WT,HT,SITE\n1,30,60.5,170,north\n2,65,90,180,south\n3,70,70.25,150,north\n4,80,50,160,\n"
CORRELATED = 'covariates.X = { range = [0, 2] }\ncorrelations = [{ between = ["X", "WT"], corr = 0.5 }]'


@pytest.fixture
def write(tmp_path):
    def write(people=PEOPLE, where=None, amount="2 * WT", more=""):
        (tmp_path / "people.csv").write_text(people, encoding="utf-8")
        where = "" if where is None else f', where = "{where}"'
        (tmp_path / "study.toml").write_text(STUDY.format(where=where, amount=amount, more=more))
        return tmp_path / "study.toml"

    return write


def columns_of(path):
    rows = as_study(path).arms[0].joint_covariates.rows
    return {name: values.tolist() for name, values in rows.columns.items()}


@pytest.mark.parametrize(
    "people",
    [
        PEOPLE,
        "\ufeffA survey\n\nid;age;Wt [kg]\r\n3;70;70,25\r\n4;80;50\r\n1;30;60,5\r\n2;65;90\r\n",
        "ID TIME AGE WT\n1 0 30 60.5\n2 0 65 90\n2 1 65 91\n3 0 70 .\n3 1 70 70.25\n4 0 80 50\n4 5 80 .\n",
    ],
)
def test_where_chooses_rows_and_only_needed_columns_are_kept(write, people):
    assert columns_of(write(people, "AGE >= 60")) == {"WT": [50, 70.25, 90]}


def test_a_workbook_is_read_like_a_text(write):
    path = write()
    from_text = fingerprint(as_study(path))
    pd.read_csv(path.with_name("people.csv"))[::-1].to_excel(path.with_name("people.xlsx"), index=False)
    path.write_text(path.read_text().replace("people.csv", "people.xlsx"))
    assert fingerprint(as_study(path)) == from_text
    assert fingerprint(as_study(write(PEOPLE.replace("90", "91")))) != from_text


def test_rows_are_equally_likely_and_stay_whole(write):
    more = 'covariates.CR = { mean = "140 - AGE", sd = 5 }'
    arm = pickle.loads(pickle.dumps(as_study(write(amount="CR", more=more)))).arms[0]
    drawn = arm.joint_covariates.draw(normal_draws(1024, arm.joint_covariates.dimension, seed=0))
    people, counts = np.unique(np.column_stack([drawn["AGE"], drawn["WT"]]), axis=0, return_counts=True)
    assert people.tolist() == [[30, 60.5], [65, 90], [70, 70.25], [80, 50]]
    assert counts.tolist() == [256] * 4
    assert drawn["CR"][drawn["AGE"] == 30].mean() == pytest.approx(110, abs=0.1)
    assert dict(arm.schedule.covariates) == {"AGE": 65, "WT": 60.5, "CR": 75}


def test_where_may_use_a_covariate_that_follows_from_columns(write):
    path = write(where="BMI > 25", more='covariates.BMI = "WT / (HT / 100)^2"')
    assert columns_of(path)["WT"] == [70.25, 90]
    assert not as_study(path).warnings


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"people": PEOPLE.replace("90", "NA")}, "Row 3: left out"),
        ({"people": PEOPLE.replace("65", ""), "where": "AGE > 1"}, "Row 3: left out"),
        ({"people": "ID,WT\n1,60\n1,70\n"}, "Each row counts"),
        ({"people": "ID,TIME,WT\n1,0,60\n1,1,70\n2,0,80\n"}, "records of 2 subjects"),
        ({"more": "covariates.WT = 70"}, "column WT is not used"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(write, keys, words):
    assert any(words in warning for warning in ad.evaluate(write(**keys)).warnings)


@pytest.mark.parametrize(
    ("keys", "place", "words"),
    [
        ({"where": " "}, "arms[1].population.where", "remove where"),
        ({"where": "AGE > 100"}, "arms[1].population.where", "AGE runs from 30 to 80"),
        ({"where": "AEG > 1"}, "arms[1].population.where", "Did you mean 'AGE'"),
        ({"where": "AGE > 60 and WT > 50"}, "arms[1].population.where", "for both conditions"),
        ({"where": "SITE == 'north'"}, "arms[1].population.where", "cannot compare text"),
        ({"where": "open(AGE)"}, "arms[1].population.where", "open"),
        ({"where": "X > 1", "more": "covariates.X = { range = [0, 2] }"}, "population.where", "is drawn"),
        ({"where": "SITE == 1"}, "row 2, column SITE", "Give each category a number"),
        ({"people": PEOPLE.replace("WT", "WGT")}, "people.csv", "Did you mean 'WGT'"),
        ({"people": "AGE,WGT\n1,2\n"}, "people.csv", "Did you mean 'WGT'"),
        ({"people": PEOPLE.replace("90", "-99")}, "row 3, column WT", "missing value"),
        ({"people": "ID,WT\n1,\n2,.\n"}, "column WT", "empty in every row"),
        ({"people": ""}, "people.csv", "empty"),
        ({"amount": "WT - 55"}, "arms[1].doses[1].amount", "WT = 50"),
        ({"more": CORRELATED}, "arms[1].correlations[1].between", "column of the population file"),
    ],
)
def test_a_fault_names_its_place(write, keys, place, words):
    with pytest.raises(InputError) as caught:
        ad.load(write(**keys))
    assert place in str(caught.value)
    assert words in str(caught.value)
    assert caught.value.file


def test_each_command_reads_the_file_afresh(write):
    study = ad.load(write())
    first = ad.evaluate(study)
    assert first.study == study
    write(PEOPLE.replace("90", "150"))
    assert ad.evaluate(first.study).log_det != first.log_det


def test_the_file_is_found_from_another_folder_and_is_never_replaced(write, tmp_path):
    study = ad.load(write())
    (tmp_path / "elsewhere").mkdir()
    ad.save(study, tmp_path / "elsewhere" / "copy.toml")
    assert columns_of(tmp_path / "elsewhere" / "copy.toml") == {"WT": [50, 60.5, 70.25, 90]}
    with pytest.raises(InputError):
        ad.simulate(study, out=tmp_path / "people.csv")
    with pytest.raises(InputError):
        ad.save(study, tmp_path / "people.csv")
    assert (tmp_path / "people.csv").read_text() == PEOPLE


def test_an_earlier_study_may_have_a_population(write):
    path = write()
    alone = ad.evaluate(path)
    with_itself = ad.evaluate(ad.load(path).replace(optimize={"prior": [str(path)]}))
    np.testing.assert_allclose(with_itself.information, 2 * alone.information)


def test_a_generator_gets_the_columns_that_it_may_read(write):
    study = ad.load(write("ID,WT,HT,AGE,SEEN\n1,60,170,30,2020-01-31\n2,70,180,40,2020-02-28\n"))
    outputs = {"cp": {"prop_sd": 0.1}}
    equations = study.model.equations.replace("/ V", "/ V / HEIGHT")
    by_equations = {"equations": equations, "parameters": {"CL": 4, "V": 1}, "rename": {"HT": "HEIGHT"}}
    assert list(columns_of(study.replace(generator={**by_equations, "outputs": outputs}))) == ["HT", "WT"]
    by_function = ad.Generator(function=lambda *_: None, outputs=outputs)
    assert list(columns_of(study.replace(generator=by_function))) == ["AGE", "HT", "WT"]
