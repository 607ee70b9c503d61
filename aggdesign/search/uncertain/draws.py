"""Generators drawn from an uncertainty, each with subjects and reference values of its own."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.rich_design import rich_study
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.parallel import run_tasks
from aggdesign.core.progress import progress_bar, silenced
from aggdesign.estimate.optimiser.minimise import Minimum
from aggdesign.generators.registry import on_source, source_for
from aggdesign.generators.stored import StoredSource
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.population.domains import typical_domains
from aggdesign.population.uncertainty import drawn_values, uncertainty_warnings
from aggdesign.search.criteria.d import D
from aggdesign.search.criteria.rmse import RMSE
from aggdesign.search.design import Design
from aggdesign.search.one_step import sampled_stretches
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.scoring.truth import Targets
from aggdesign.search.uncertain.minima import (
    best_fit,
    minima_of,
    other_starts,
    score_at_best,
    starts_for_draws,
)
from aggdesign.study import Study
from aggdesign.study.base import FrozenDict
from aggdesign.study.resolved import uncertainty_of

Answer = TypeVar("Answer")

_SUBJECTS = 128
"""For each draw. Its reference rests on the same subjects, so their sampling error all but cancels."""
_SUBJECTS_IF_COSTLY = 32
_AFFORDABLE = 2**14
"""A source that affords fewer subjects than this is costly."""
_FEWEST_DRAWS = 8
_DRAWS_A_TASK = 8
_DOSINGS_KEPT = 4
_SEEDS_A_PURPOSE = 10_000
"""More than there can be draws, so that no two have the same subjects."""


class Purpose(IntEnum):
    """What a set of draws is for. The sets are independent, so that no step flatters the next."""

    SEARCH = 1
    CHOICE = 2
    REPORT = 3


class Drawn(NamedTuple):
    """One drawn generator.

    Attributes:
        problem: Its study has this generator, and its own `[reference]`.
        method: Fits its expected data.
        source: Its subjects.
        rich_design: What gives its reference values.
        rich_fit: To that design. Every other fit starts there.
    """

    problem: Problem
    method: Method
    source: StoredSource
    rich_design: Design
    rich_fit: Minimum

    def scorer(self, criterion: str) -> RefitScorer:
        """What scores a design by this criterion, with this generator as the truth."""
        study = self.problem.study
        theta = self.rich_fit.theta
        own = zip(population_of(study).names, theta, strict=True)
        reference = np.array([study.reference.get(name, value) for name, value in own])
        problem = replace(self.problem, criterion=criterion)
        return RefitScorer(problem, self.method, self.source, theta, reference)


class DrawnGenerators:
    """The generators that an uncertainty stands for. Each is made when it is needed, in any process.

    A value in `[reference]` is that of the generator as stated. It moves with each draw as the value that it
    replaces does: if a draw doubles the clearance that a rich design finds, it doubles the stated one too.

    Args:
        problem: Its study has a generator.
        method: Fits means and covariances.
        table: Whose `uncertainty` is drawn from: "generator" or "optimize".

    Attributes:
        own_method: The trial's, for which `method` may stand in.
        stored_span: The times at which a design may sample.
        place: The key that states the uncertainty.
        names: The parameters that are drawn.
        stated: The generator as it is stated, made as a draw is.
        warnings: Where the draws from a fit are not simply that fit's, or drawing a value changes what it
            depends on.
    """

    def __init__(self, problem: Problem, method: Method, table: str) -> None:
        study = problem.study
        source = source_for(study)
        self.problem = problem
        self.method = method
        self.own_method = method_named(problem.method)
        self.stored_span = problem.sampled_span
        self.is_costly = source.affordable < _AFFORDABLE
        self.place = f"{table}.uncertainty"
        self.spreads = uncertainty_of(study, table)
        names = self.spreads if isinstance(self.spreads, Mapping) else self.spreads.names
        self.domains = typical_domains(source.typical_values(names))
        self._values = {purpose: self._drawn_values(purpose) for purpose in Purpose}
        self.names = list(self._values[Purpose.SEARCH][0])
        of_a_draw = source_for(self._study_of(Purpose.SEARCH, 0)).warnings
        self.warnings = (
            *uncertainty_warnings(self.spreads, self.domains, self.place),
            *(warning for warning in of_a_draw if warning not in source.warnings),
        )
        with silenced():
            fitter, design = self._richly_sampled(study, problem.seed, population_of(study).theta)
            best, *others = minima_of(fitter, design)
            self.stated = Drawn(problem, method, fitter.source, design, best)
            scorer = self.stated.scorer(RMSE.name)  # A fault here is the study's, and not that of some draw.
            self._rich_starts = [other.theta for other in others] or other_starts(scorer, problem.start)
            self._own_as_stated = _own_references(self.stated) if study.reference else {}

    def count(self, purpose: Purpose) -> int:
        """`optimize.draws` for the search, and twice as many at each later step, or fewer if costly."""
        draws = self.problem.settings.draws
        if purpose is Purpose.SEARCH:
            return draws
        wanted = draws if self.is_costly else 2 * draws
        for_choice = max(wanted if self.own_method is self.method else draws // 2, _FEWEST_DRAWS)
        return for_choice if purpose is Purpose.CHOICE else 2 * for_choice

    def each(
        self, purpose: Purpose, work: Callable[[Drawn], Answer], jobs: int | None, scheduler: str | None
    ) -> list[Answer | None]:
        """What some work gives for each draw; None for one that cannot be simulated, or has no reference."""
        count = self.count(purpose)
        tasks = [range(first, min(first + _DRAWS_A_TASK, count)) for first in range(0, count, _DRAWS_A_TASK)]
        answers = {}
        with progress_bar("Fitting drawn generators", count) as advance:
            for index, of_task in run_tasks(partial(self._of_some, purpose, work), tasks, jobs, scheduler):
                answers[index] = of_task
                advance(len(of_task))
        return [answer for index in sorted(answers) for answer in answers[index]]

    def scores(
        self,
        purpose: Purpose,
        criteria: Sequence[str],
        designs: Sequence[Design],
        jobs: int | None,
        scheduler: str | None,
    ) -> Floats:
        """(criteria, designs, draws), by true refits. They are -inf wherever something fails."""
        failed = np.full((len(criteria), len(designs)), -math.inf)
        stated = self.stated.scorer(RMSE.name)
        starts = [starts_for_draws(stated, design) for design in designs]
        by_draw = self.each(purpose, partial(_scores, criteria, designs, starts), jobs, scheduler)
        return np.stack([failed if scores is None else scores for scores in by_draw], axis=-1)

    def _drawn_values(self, purpose: Purpose) -> list[dict[str, float]]:
        count = self.count(purpose)
        return drawn_values(self.spreads, self.domains, count, self.problem.seed, self.place, int(purpose))

    def _of_some(
        self, purpose: Purpose, work: Callable[[Drawn], Answer], numbers: range
    ) -> list[Answer | None]:
        answers: list[Answer | None] = []
        for number in numbers:
            try:
                with silenced(), np.errstate(all="ignore"):
                    drawn = self._drawn(purpose, number)
                    answers.append(work(drawn) if drawn.rich_fit.converged else None)
            except (AggdesignError, np.linalg.LinAlgError):
                answers.append(None)
        return answers

    def _study_of(self, purpose: Purpose, number: int) -> Study:
        study = self.problem.study
        assert study.generator is not None
        return study.unchecked(generator=study.generator.at_values(self._values[purpose][number]))

    def _drawn(self, purpose: Purpose, number: int) -> Drawn:
        study = self._study_of(purpose, number)
        seed = self.problem.seed + _SEEDS_A_PURPOSE * purpose + number
        fitter, design = self._richly_sampled(study, seed, self.stated.rich_fit.theta)
        fit = best_fit(fitter, design, self._rich_starts)
        drawn = Drawn(replace(self.problem, study=study), self.method, fitter.source, design, fit)
        if not study.reference:
            return drawn
        own = _own_references(drawn)
        fractions = [name for name, entry in study.model.parameters.items() if entry.link == "logit"]
        moved = {
            name: _moved(value, self._own_as_stated[name], own[name], name in fractions)
            for name, value in study.reference.items()
            if name in own
        }
        study = study.unchecked(reference=FrozenDict(moved))
        return drawn._replace(problem=replace(drawn.problem, study=study))

    def _richly_sampled(self, study: Study, seed: int, start: Floats) -> tuple[RefitScorer, Design]:
        """What fits the model to stored subjects of the study's generator, and their rich design."""
        subjects = _SUBJECTS_IF_COSTLY if self.is_costly else _SUBJECTS
        source = StoredSource(study, self.stored_span, seed, subjects, 1, sampled_stretches(self.problem))
        source.most_kept = _DOSINGS_KEPT * sum(1 + len(source.strata(arm)) for arm in study.arms)
        rich = rich_study(on_source(study, source), self.problem.rich_span)
        rich = rich.unchecked(optimize=rich.optimize.unchecked(prior=()), reference=FrozenDict())
        problem = replace(self.problem, study=rich, criterion=D.name)
        return RefitScorer(problem, self.method, source, start, start), _design_of(self.problem.start, rich)


def _design_of(start: Design, study: Study) -> Design:
    """The groups of the start, with the samples of this study's arms."""
    names = list(study.model.outputs)
    groups = []
    for group, arm in zip(start, study.arms, strict=True):
        outputs = [names.index(output) for output, times in arm.sample_times.items() for _ in times]
        times = np.concatenate(list(arm.sample_times.values()))
        groups.append(group._replace(outputs=np.array(outputs), times=times, limits=()))
    return tuple(groups)


def _scores(
    criteria: Sequence[str], designs: Sequence[Design], starts: Sequence[Sequence[Floats]], drawn: Drawn
) -> Floats:
    scorers = map(drawn.scorer, criteria)
    return np.array([list(map(partial(score_at_best, scorer), designs, starts)) for scorer in scorers])


def _own_references(drawn: Drawn) -> dict[str, float]:
    """Those of the parameters and the quantities of interest, as they are without `[reference]`."""
    study = on_source(drawn.problem.study.unchecked(reference=FrozenDict()), drawn.source)
    population = population_of(study)
    theta = drawn.rich_fit.theta
    quantities, truth = Targets(study, population, theta, drawn.problem.seed).of(drawn.problem.start)
    return dict(zip((*population.names, *quantities.names), [*theta.tolist(), *truth.tolist()], strict=True))


def _moved(value: float, before: float, after: float, is_fraction: bool) -> float:
    """A value, changed as another was: in its odds, by the same factor, or else by the same amount."""
    if is_fraction and all(0 < share < 1 for share in (value, before, after)):
        odds = value / (1 - value) * after / (1 - after) * (1 - before) / before
        return odds / (1 + odds)
    if min(value, before, after) > 0:
        return value * after / before
    return value + after - before
