"""`sample_size`, `power`, `shrinkage`, `windows` and `dropout`.

An argument overrides its key in [questions].
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from aggdesign.api.commands.evaluate import evaluate
from aggdesign.api.options import fim_for
from aggdesign.api.studies import StudyLike, as_study, described, placing_faults
from aggdesign.assess.sizes.check import check_size, check_size_without_method
from aggdesign.assess.trials import population_of
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.questions import dropout as of_dropout
from aggdesign.questions import power as of_power
from aggdesign.questions import sample_size as of_sample_size
from aggdesign.questions import shrinkage as of_shrinkage
from aggdesign.questions import windows as of_windows
from aggdesign.questions.answer import Answer
from aggdesign.search.problem import Problem
from aggdesign.study import Model
from aggdesign.study.base import Frozen

Question = TypeVar("Question", bound=Frozen)


def _asked(question: Question, **given: Any) -> Question:
    return question.replace(**{key: value for key, value in given.items() if value is not None})


def _problem(study: StudyLike, method: str, fim: str | None, samples: int | None, seed: int) -> Problem:
    study = as_study(study)
    population_of(study)
    return Problem(study, method_named(method).name, fim_for(study, fim), "D", Integration(seed, samples))


def sample_size(
    study: StudyLike,
    rse: float | None = None,
    parameters: Sequence[str] | None = None,
    targets: Mapping[str, float] | None = None,
    *,
    method: str = "fo",
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> Answer:
    """How many subjects give a stated RSE, in percent? The arms keep their proportions."""
    study = as_study(study)
    question = _asked(study.questions.sample_size, rse=rse, parameters=parameters, targets=targets)
    with placing_faults(study):
        return of_sample_size.sample_size(
            evaluate(study, method, fim, samples=samples, seed=seed, jobs=jobs), question
        )


def power(
    study: StudyLike,
    null: Mapping[str, float] | None = None,
    reduced: StudyLike | Model | None = None,
    *,
    test: str | None = None,
    alpha: float | None = None,
    target: float | None = None,
    sides: int | None = None,
    method: str | None = None,
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> Answer:
    """The power to reject `null`, such as {"BETA": 0}, or a `reduced` model, and the subjects for `target`.

    The method is fo for the Wald test and focei for the likelihood-ratio test, unless it is given.
    """
    study = as_study(study)
    stored = study.questions.power
    if reduced is None and null is None and stored.reduced is not None:
        reduced = stored.reduced.location
    hypothesis = {
        "null": null or ({} if reduced is not None else stored.null),
        "reduced": None if reduced is None else "given",
    }
    question = _asked(
        stored.replace(test=test or stored.test, **hypothesis), alpha=alpha, target=target, sides=sides
    )
    nested = reduced if reduced is None or isinstance(reduced, Model) else described(reduced).model
    with placing_faults(study):
        return of_power.power(
            study,
            question,
            nested,
            method_named(method) if method else None,
            fim_for(study, fim),
            Integration(seed, samples),
            jobs,
        )


def shrinkage(
    study: StudyLike, best: int | None = None, parameters: Sequence[str] | None = None, *, seed: int = 0
) -> Answer:
    """The expected shrinkage of each random effect and, with `best`, that many best times for one patient."""
    study = as_study(study)
    question = _asked(study.questions.shrinkage, best=best, parameters=parameters)
    with placing_faults(study):
        if question.best:
            check_size_without_method("shrinkage --best", study)
        return of_shrinkage.shrinkage(study, question, seed)


def windows(
    study: StudyLike,
    efficiency: float | None = None,
    within: float | None = None,
    *,
    method: str = "fo",
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Answer:
    """The sampling windows that keep a D-efficiency, or the efficiency of each time ± `within`."""
    problem = _problem(study, method, fim, samples, seed)
    question = problem.study.questions.windows
    if efficiency is not None or within is not None:
        question = question.replace(efficiency=efficiency, within=within)
    with placing_faults(problem.study):
        command = "windows" if question.within is None else "windows --within"
        check_size(command, problem.study, method_named(method), problem.integration)
        return of_windows.windows(problem, question)


def dropout(
    study: StudyLike,
    missed: float | None = None,
    dropout: float | None = None,
    *,
    method: str = "fo",
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Answer:
    """The efficiency when each visit is `missed` by chance and a fraction has left by the last sample."""
    problem = _problem(study, method, fim, samples, seed)
    question = _asked(problem.study.questions.dropout, missed=missed, dropout=dropout)
    with placing_faults(problem.study):
        check_size("dropout", problem.study, method_named(method), problem.integration)
        return of_dropout.dropout(problem, question)
