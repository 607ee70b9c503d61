"""The compass search that ends a search where outcomes are too many to list."""

import pytest

import aggdesign as ad
from aggdesign.api.commands.searches import problem_for
from aggdesign.api.studies import as_study
from aggdesign.likelihood.method import Integration
from aggdesign.search.algorithms.coarse import moved_coarsely
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.design import Scored
from aggdesign.search.scoring.information import InformationScorer


def moved(budget):
    """A count tells most about its rate of decay at t = 2 / K, and at the highest dose."""
    model = {
        "equations": "d/dt(y) = -K * y",
        "parameters": {"K": {"value": 0.5}},
        "outputs": {"y": {"distribution": "poisson"}},
    }
    arm = {"subjects": 1, "doses": [{"amount": 10, "to": "y"}], "samples": {"y": [2]}}
    study = ad.Study(model=model, arms=[arm], optimize={"times": [0, 10], "doses": [1, 15]})
    problem = problem_for(as_study(study), None, None, None, Integration())
    searcher = Searcher(problem)
    scorer = InformationScorer(problem)
    start = Scored(scorer.score(searcher.start), searcher.start)
    (group,) = moved_coarsely(searcher, scorer, start, budget).design
    return group.arm.doses[0].amount, group.times[0]


def test_times_and_doses_move_towards_the_optimum_within_their_limits():
    assert moved(100) == (15, pytest.approx(4, rel=0.1))


def test_it_stops_at_its_budget():
    assert moved(1) == (14, 2)
