"""`max_arms` by scores alone, against the equivalence theorem's search, and under a generator."""

import math

import numpy as np
import pytest
from generator_support import oral_arm, oral_study
from support import example, thorough, with_times

import aggdesign as ad
from aggdesign.api.commands.searches import problem_for
from aggdesign.api.studies import as_study
from aggdesign.estimate.covariance import is_definite
from aggdesign.likelihood.method import Integration
from aggdesign.search.algorithms.mixtures import split_optima
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.one_step import OneStep
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.scoring.scorer import Scorer

SPAN = [0.25, 24]
LISTED = [0.25, 1, 3, 8, 24]
SPARSE = [oral_arm([1, 12])]


class Plain(Scorer):
    """The classical scores, with the effort and the failures of a refit."""

    budget = RefitScorer.budget
    step = RefitScorer.step
    tolerance = RefitScorer.tolerance

    def __init__(self, problem):
        self.scorer = InformationScorer(problem)

    def score(self, design):
        total = self.scorer.total_at(0, design, [group.times for group in design])
        return float(self.scorer.criterion.values(total)) if is_definite(total) else -math.inf


def split_by_scores(study):
    """From the study's own design, so that the classical search lends nothing."""
    problem = problem_for(as_study(study), "fo", "block", "D", Integration())
    searcher = Searcher(problem)
    return problem, split_optima(searcher, Plain(problem), [searcher.start])[0]


@pytest.mark.parametrize(
    ("arms", "settings"),
    [
        thorough(SPARSE, {"times": SPAN}),
        (SPARSE, {"allowed_times": LISTED, "min_gap": 2}),
        thorough(
            [oral_arm([{"time": time, "range": [time, 1.1 * time]} for time in LISTED], max_samples=2)], {}
        ),
    ],
)
def test_scores_alone_come_close_to_the_equivalence_theorem(arms, settings):
    study = oral_study(arms, has_generator=False, max_arms=3, **settings)
    problem, best = split_by_scores(study)
    found = ad.evaluate(problem.study_with(best.design))
    assert 0.93 < found.d_criterion / ad.optimize(study, jobs=1).d_criterion < 1.01


@pytest.mark.parametrize("seed", [0, *map(thorough, range(1, 3))])
def test_a_split_design_keeps_every_limit(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 30, 2).tolist()
    arms = [oral_arm([{"time": 6, "fixed": True}, 1], subjects=size) for size in sizes]
    max_arms = int(rng.integers(2, 4))
    settings = {"times": SPAN, "min_gap": 1.5, "avoid_times": [[14, 22]], "max_arms": max_arms}
    if seed % 2:
        settings["subjects"] = [{"range": [2, 40]}]
    _, best = split_by_scores(oral_study(arms, has_generator=False, **settings))
    by_arm = [[group.subjects for group in best.design if group.origin == origin] for origin in (0, 1)]
    totals = list(map(sum, by_arm))
    assert sum(totals) == sum(sizes) and min(totals) >= 2
    assert seed % 2 or totals == sizes
    assert max(map(len, by_arm)) <= max_arms
    for group in best.design:
        assert group.subjects >= 1 and group.subjects % 1 == 0
        (moved,) = (time for time in group.times if time != 6)
        assert 0.25 <= moved <= 24 and abs(moved - 6) > 1.5 - 1e-9 and not 14 < moved < 22


def test_a_schedule_that_cannot_identify_the_model_has_no_score():
    """At these times the Hessian by differences happens to be definite."""
    study = as_study(with_times(example("three-as-two"), [0.98, 5.37]))
    one_step = OneStep(Searcher(problem_for(study, "fo", None, "rmse", Integration())))
    start = one_step.problem.start
    assert one_step.stated.score(start) == -math.inf
    assert math.isnan(one_step.judged("starting", start).rmse)


@pytest.mark.thorough
def test_a_generator_equal_to_the_model_gives_the_design_of_the_model_alone():
    settings = {"times": SPAN, "max_arms": 4}
    alone = ad.optimize(oral_study(SPARSE, has_generator=False, **settings), fim="full", jobs=1)
    optimum = ad.optimize(oral_study(SPARSE, confirm=20, **settings), criterion="D", jobs=1)
    assert sum(arm.subjects for arm in optimum.study.arms) == 60
    found = ad.evaluate(alone.study.replace(arms=optimum.study.arms), fim="full")
    assert found.d_criterion / alone.d_criterion > 0.98
    assert math.isnan(optimum.efficiency)


@pytest.mark.thorough
def test_weights_that_swing_at_a_singular_start_still_give_a_design():
    study = example("warfarin").with_arm(samples={"cp": [2]})
    study = study.replace(optimize=study.optimize.replace(max_arms=4, criterion="A"))
    assert ad.optimize(study, jobs=1).bound.after > 0.99
