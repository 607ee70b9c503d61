"""From a question's arguments to the settings that it is answered with."""

from typing import Any, TypeVar

from aggdesign.api.options import fim_for
from aggdesign.api.studies import StudyLike, as_study
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.trials import population_of
from aggdesign.likelihood.defaults import information_method
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.search.problem import Problem
from aggdesign.study.base import Frozen

Question = TypeVar("Question", bound=Frozen)


def overridden(question: Question, **arguments: Any) -> Question:
    """A table of [questions], with the arguments that were given in place of its keys."""
    given = {key: value for key, value in arguments.items() if value is not None}
    return question.replace(**given)


def d_efficiency_problem(
    study: StudyLike, method: str | None, fim: str | None, samples: int | None, seed: int
) -> Problem:
    """The study as a design problem, for the questions that judge a departure from it by D-efficiency."""
    study = as_study(study)
    population_of(study)  # It refuses a study that has no design to judge.
    return Problem(
        study,
        information_method(study.model, method).name,
        fim_for(study, fim),
        "D",
        Integration(seed, samples),
    )


def check_size_of_problem(command: str, problem: Problem) -> None:
    """Refuse a problem that is too large for the command."""
    check_size(command, problem.study, method_named(problem.method), problem.integration)
