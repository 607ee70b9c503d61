"""How much trouble each stage of a search takes over information that is costly to integrate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggdesign.likelihood.method import InformationRequest, Integration, Method
from aggdesign.search.criteria.base import ParameterSet
from aggdesign.search.problem import Problem

_FEW_SETS = 4
_SAMPLES_IN_EACH_OF_MANY_SETS = 256
_SEED_STREAM = 7
"""Sets the seeds of a search's draws apart from other numbers that come from the user's."""


class Efforts(NamedTuple):
    """The integration of each stage. Only `report` has the user's seed, so no choice flatters its figures.

    Attributes:
        rough: For exploring.
        search: For polishing.
        drawn: For the last, coarse moves, where the first two are approximate. None with many parameter sets.
        choice: For choosing among optima there.
        report: For the efficiency and the criterion's value.
        is_approximate: Whether the first two are, beyond the error of their integration.
    """

    rough: Integration
    search: Integration
    drawn: Integration | None
    choice: Integration
    report: Integration
    is_approximate: bool


def efforts_of(problem: Problem, method: Method, sets: Sequence[ParameterSet]) -> Efforts | None:
    """None if the method has only one way to work out this model's information.

    Each stage takes less trouble over each of many parameter sets, as its cost grows with them.
    """
    of_search, of_choice = np.random.SeedSequence([problem.seed, _SEED_STREAM]).generate_state(2).tolist()
    report = problem.integration
    rough = replace(report, effort="rough", seed=of_search)
    has_many_sets = len(sets) > _FEW_SETS
    search = rough if has_many_sets else replace(rough, effort="search")
    request = InformationRequest(sets[0].population, sets[0].theta, problem.fim, search)
    if not any(method.seconds_a_schedule(request, arm) for arm in problem.study.arms):
        return None
    is_approximate = any(method.is_approximate(request, arm) for arm in problem.study.arms)
    if has_many_sets:
        if is_approximate:
            report = replace(report, samples=report.samples or _SAMPLES_IN_EACH_OF_MANY_SETS)
        else:
            report = replace(report, effort="search")
    drawn = replace(rough, effort="drawn") if is_approximate and not has_many_sets else None
    return Efforts(rough, search, drawn, replace(report, seed=of_choice), report, is_approximate)
