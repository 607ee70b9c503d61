"""Tables of estimates that hold the fits of several models, as PsN writes them."""

import numpy as np
import pandas as pd
import pytest
from support import warned

import aggdesign as ad
from aggdesign.errors import InputError

ROWS = 12
RNG = np.random.default_rng(0)
FIRST = pd.DataFrame(RNG.normal(size=(ROWS, 2)), columns=["CL", "V"])
SECOND = pd.DataFrame(RNG.normal(5, 3, size=(ROWS, 3)), columns=["CL", "V", "TH3"])


def criterion(table):
    return np.linalg.det(table.cov()) ** (-1 / table.shape[1])


def raw_results(path, **leading):
    """The first model's rows and then the second's, with NA where the first has no such parameter."""
    estimates = pd.concat([FIRST, SECOND], ignore_index=True)
    head = pd.DataFrame({**leading, "minimization_successful": 1, "ofv": np.arange(2 * ROWS) + 0.5})
    pd.concat([head, estimates, estimates.add_prefix("se") ** 2], axis=1).to_csv(
        path, index=False, na_rep="NA"
    )
    return path


def each(first, second):
    return [first] * ROWS + [second] * ROWS


COUNTER = 2 * list(range(1, ROWS + 1))
OF_SSE = {"hypothesis": each("simulation", "mc-alternative_1"), "sample": COUNTER, "model": range(1, 25)}


@pytest.mark.parametrize(
    ("leading", "names"),
    [
        (OF_SSE | {"problem": 1}, ["simulation", "mc-alternative_1"]),
        (
            {"hypothesis": "simulation", "model": COUNTER, "problem": each(1, 2)},
            ["simulation, problem 1", "simulation, problem 2"],
        ),
        ({"model": each(1, 2), "problem": 1, "subproblem": COUNTER}, ["model 1", "model 2"]),
    ],
)
def test_the_fits_of_several_models_are_never_pooled(tmp_path, leading, names):
    path = raw_results(tmp_path / "raw_results.csv", **leading)
    found = ad.empirical_d(path, resamples=100).to_dict()
    assert [part["name"] for part in found["hypotheses"]] == names
    values = [part["empirical_d"]["value"] for part in found["hypotheses"]]
    assert values == pytest.approx([criterion(FIRST), criterion(SECOND)])
    assert (found["hypothesis"], found["empirical_d"]["value"]) == (names[0], values[0])
    chosen = ad.empirical_d(path, hypothesis=names[1], resamples=100)
    assert chosen.criterion.value == values[1]
    assert not chosen.hypotheses


def test_a_hypothesis_that_lacks_a_named_column_has_no_criterion(tmp_path):
    path = raw_results(tmp_path / "raw_results.csv", **OF_SSE)
    found = ad.empirical_d(path, ["CL", "TH3"], resamples=100)
    assert found.hypothesis == "mc-alternative_1"
    assert found.criterion.value == pytest.approx(criterion(SECOND[["CL", "TH3"]]))
    assert warned(found, "simulation: Fewer than two")


def test_rows_that_may_be_of_several_unnamed_models_are_warned_of(tmp_path):
    path = raw_results(tmp_path / "raw_results.csv", sample=COUNTER, model=range(1, 25))
    assert warned(ad.empirical_d(path, ["CL"], resamples=100), "A sample has several rows")


def test_an_unknown_hypothesis_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'mc-alternative_1'"):
        ad.empirical_d(raw_results(tmp_path / "raw_results.csv", **OF_SSE), hypothesis="alternative_1")
    with pytest.raises(InputError, match="It names none"):
        ad.empirical_d(FIRST, hypothesis="simulation")


@pytest.mark.parametrize(
    "edits",
    [
        {"minimization_successful": "Minimization Successful", "seCL": "Se Cl"},
        {"minimization_successful": "minimisation-successful", "seCL": "SE_CL"},
        {"simulation,2,": "Simulation.,2,"},
    ],
)
def test_a_file_that_was_tidied_by_hand_gives_the_same_criteria(tmp_path, edits):
    path = raw_results(tmp_path / "raw_results.csv", **OF_SSE)
    for old, new in edits.items():
        path.write_text(path.read_text().replace(old, new))
    values = [part.criterion.value for part in ad.empirical_d(path, resamples=100).hypotheses]
    assert values == pytest.approx([criterion(FIRST), criterion(SECOND)])
