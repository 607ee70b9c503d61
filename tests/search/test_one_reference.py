"""Under a generator, every command measures a study's bias against the same reference values."""

import pytest

import aggdesign as ad
from aggdesign.assess.truth.reference import reference_values
from aggdesign.assess.truth.rich_design import time_span
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.one_step import OneStep
from aggdesign.search.problem import Problem

_STUDY = """
[model]
equations = '''
cp = central / V
d/dt(central) = -CL * cp
'''
parameters = { CL = { value = 10, iiv_sd = 0.3 }, V = { value = 40, iiv_sd = 0.3 } }
outputs = { cp = { add_sd = 0.15, transform = "log" } }

[generator]
equations = '''
cp = central / 15
d/dt(central) = -CL * cp - 15 * (cp - deep / 40)
d/dt(deep) = 15 * (cp - deep / 40)
'''
parameters = { CL = { value = 10, iiv_sd = 0.3 } }
outputs = { cp = { add_sd = 0.15, transform = "log" } }

[[arms]]
subjects = 40
doses = [{ amount = 100, to = "central" }]
"""
_SAMPLES = "samples = { cp = [2, 4, 8] }\n"
_RANGED = "samples = { cp = [{ time = 2, range = [1, 3] }, { time = 8, fixed = true }] }\n"
_LIMITS = {
    "allowed within a range": (
        f"{_SAMPLES}[optimize]\ntimes = [0.1, 12]\nallowed_times = [2, 4, 6, 8]",
        (2, 8),
    ),
    "allowed past a range": (
        f"{_SAMPLES}[optimize]\ntimes = [1, 9]\nallowed_times = [0.1, 2, 4, 8, 24]",
        (2, 8),
    ),
    "an arm's range": (f"{_SAMPLES}times = [0.1, 9]\n[optimize]\nallowed_times = [1, 2, 4, 8, 24]", (1, 8)),
    "a range that no sample has": (f"{_RANGED}[optimize]\ntimes = [0.1, 24]", (1, 8)),
    "none": (_SAMPLES, (2, 8)),
}


def _study(folder, text):
    path = folder / "study.toml"
    path.write_text(_STUDY + text)
    return ad.load(path)


def _search(study):
    return OneStep(Searcher(Problem(study, "fo", "full", "rmse", Integration()), 1, None))


@pytest.mark.parametrize("limits", _LIMITS)
def test_the_search_has_the_reference_of_the_other_commands(tmp_path, limits):
    text, span = _LIMITS[limits]
    study = _study(tmp_path, text)
    search = _search(study)
    predicted = reference_values(study, method_named("fo"), jobs=1)
    for name in ("CL", "V"):
        assert search.reference.values[name] == pytest.approx(predicted.values[name], rel=0.005)
    assert time_span(study) == span


def test_ranges_that_do_not_match_the_samples_count_together(tmp_path):
    assert time_span(_study(tmp_path, f"{_SAMPLES}[optimize]\ntimes = [[1, 3], [5, 12]]")) == (1, 12)


def test_a_search_without_limits_says_that_the_reference_follows_the_times(tmp_path):
    def warnings(text):
        return " ".join(_search(_study(tmp_path, text)).warnings)

    assert "rich design from 2 to 8" in warnings(_SAMPLES)
    assert "rich design" not in warnings(f"{_SAMPLES}[optimize]\ntimes = [1, 9]")
    assert "rich design" not in warnings(f"{_SAMPLES}[reference]\nCL = 10\nV = 40")
