"""What designs deliver under drawn generators, by a true refit for each."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.assess.uncertain.classical import require_exact_generator
from aggdesign.assess.uncertain.spread import Gain, JudgedDesign, Spread, Uncertain
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import Warnings
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.search.criteria.rmse import RMSE
from aggdesign.search.design import Design
from aggdesign.search.problem import Problem
from aggdesign.search.uncertain.draws import DrawnGenerators, Purpose
from aggdesign.search.uncertain.own_method import rmse_scores
from aggdesign.search.undefined_times import GeneratedCurves, gaps_in, without_end_gaps
from aggdesign.study import Study

_USELESS = math.log(100)
"""A draw that is 100 times less efficient than the start as stated counts no worse for being worse still."""


class Report(NamedTuple):
    """Some designs on the draws that are kept for the result.

    Attributes:
        uncertain: Their spreads, and their gains against the first.
        scores: By the problem's criterion, and -inf where a fit failed, (designs, draws).
    """

    uncertain: Uncertain
    scores: Floats


class Judge:
    """Scores designs on draws that no search has seen.

    Args:
        generators: The draws, with the problem whose criterion the scores are by.
        jobs: The processes that share the draws.
        scheduler: A cluster to use instead.

    Attributes:
        worst: The score of a draw that fails, wherever a mean is taken. No draw counts for less. By `rmse`,
            it is a relative RMSE of at least 100%.
    """

    def __init__(self, generators: DrawnGenerators, jobs: int | None, scheduler: str | None) -> None:
        self.generators = generators
        self.problem = generators.problem
        self.jobs = jobs
        self.scheduler = scheduler
        stated = generators.stated
        scorer = stated.scorer(self.problem.criterion)
        usual = scorer.score(self.problem.start)
        if not math.isfinite(usual):
            usual = scorer.score(stated.rich_design) - _USELESS
        self.worst = usual - _USELESS if math.isfinite(usual) else 0.0
        if scorer.criterion.includes_bias:
            self.worst = min(self.worst, 0.0)

    def for_choice(self, designs: Sequence[Design]) -> Floats:
        """Finite scores (designs, draws), to choose among finalists by."""
        [scores] = self._scores(Purpose.CHOICE, {self.problem.criterion}, designs).values()
        return np.maximum(scores, self.worst)

    def report(self, designs: Mapping[str, Design]) -> Report:
        """These designs, by their labels, on draws that played no part in the choice either."""
        problem = self.problem
        generators = self.generators
        by_criterion = self._scores(Purpose.REPORT, {problem.criterion, RMSE.name}, list(designs.values()))
        scores = np.maximum(by_criterion[problem.criterion], self.worst)
        rmses = 100 * np.exp(-by_criterion[RMSE.name] / 2)
        judged = [
            JudgedDesign(
                label, problem.study_with(design).description(), Spread.of(own), Gain.of(of, scores[0])
            )
            for (label, design), own, of in zip(designs.items(), rmses, scores, strict=True)
        ]
        quantities = generators.stated.scorer(RMSE.name).targets.of(problem.start).quantities.names
        uncertain = Uncertain(
            designs=tuple(judged),
            draws=scores.shape[1],
            method=generators.own_method.name,
            quantities=quantities,
            criterion=problem.criterion,
            includes_bias=problem.criterion_type.includes_bias,
        )
        return Report(uncertain, by_criterion[problem.criterion])

    def _scores(self, purpose: Purpose, criteria: set[str], designs: Sequence[Design]) -> dict[str, Floats]:
        """For each criterion, (designs, draws). Those by `rmse` are for the trial's own method."""
        generators = self.generators
        scores = {}
        if RMSE.name in criteria and generators.own_method is not generators.method:
            scores[RMSE.name] = rmse_scores(generators, purpose, designs, self.jobs, self.scheduler)
        if others := sorted(criteria - set(scores)):
            by_refits = generators.scores(purpose, others, designs, self.jobs, self.scheduler)
            scores.update(zip(others, by_refits, strict=True))
        return scores


def notes_on(generators: DrawnGenerators) -> tuple[str, ...]:
    """What was drawn, and what each draw is measured against."""
    notes = [
        f"The drawn generators differ in {listed(generators.names)}, as {generators.place} states. Each is "
        "measured against reference values of its own."
    ]
    if generators.problem.study.reference:
        notes.append(
            "[reference] is taken to describe the generator as stated. For each draw, its values move in "
            "proportion with those that they replace."
        )
    return tuple(notes)


class Predicted(NamedTuple):
    """What `predict` adds under `[generator.uncertainty]`."""

    uncertain: Uncertain
    warnings: Warnings
    notes: tuple[str, ...]


def predicted_spread(
    study: Study, method: Method, integration: Integration, jobs: int | None, scheduler: str | None
) -> Predicted:
    """The study's own design over `[generator.uncertainty]`, on the draws that `optimize` reports on."""
    require_exact_generator(study)
    problem = Problem(study, method.name, "full", RMSE.name, integration)
    problem = without_end_gaps(problem, gaps_in(problem, GeneratedCurves(problem)))
    generators = DrawnGenerators(problem, method_named(method.refit_stand_in or method.name), "generator")
    report = Judge(generators, jobs, scheduler).report({"this": problem.start})
    return Predicted(report.uncertain, generators.warnings, notes_on(generators))
