"""Schedules and windows under a generator, judged by fitting the model to the generator's expected data."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.questions.protocol.spread import close_where_undefined, with_earlier_steady_states
from aggdesign.questions.protocol.yardstick import Yardstick, stand_in_warning
from aggdesign.questions.windows import Spread, draw_of_each_sample
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.design import Design, Scored
from aggdesign.search.one_step import OneStep
from aggdesign.search.optimum import Candidate
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.undefined_times import GeneratedCurves
from aggdesign.study import Study
from aggdesign.study.settings.sample_limits import limits_of

_SUBGROUPS = 32
"""Into which each arm is divided, to spread it over its windows."""
_SHUFFLES = 64
"""Of which the one is taken that leaves the subgroups' times least correlated."""
_LEEWAY_WITH_BIAS = 4.0
"""A mean squared error moves far more than information does, and the other samples can make up for one."""
_SAME_SCORE = 0.01
_MISLEADING_FORMULA = 1.25
"""The factor by which resampled RMSEs may make the schedule look worse than its efficiency does."""


class ByRefitting(Yardstick):
    """The one-step search. Its optimum is the very design that `optimize` gives."""

    scorer: RefitScorer

    def __init__(self, searcher: Searcher, warnings: Warnings) -> None:
        self.one_step = one_step = OneStep.where_defined(searcher)
        self.searcher = one_step.searcher
        self.scorer = one_step.scorer
        self.method = one_step.search_method
        self.warnings = [*warnings, *self.scorer.criterion.warnings, *one_step.warnings]
        if self.method is not one_step.method:
            self.warnings.remove(one_step.stand_in_warning())
            figures = "standard errors, the bias and the RMSE"
            self.warnings.append(stand_in_warning(self.method.name, one_step.method.name, figures))
        if self.scorer.criterion.includes_bias:
            self.leeway = _LEEWAY_WITH_BIAS
        self.optimum, candidates = one_step.run()
        self._of_optimum = candidates[-1]._replace(label="optimum")

    def take_account_of(self, on_grid: Scored) -> None:
        """The optimum stays. Resampled trials chose it, and a higher score alone does not overrule them."""

    def spread(self, study: Study, scored: Scored) -> tuple[ClinicWindows, Spread]:
        """Subgroups have times of their own, and are fitted together."""
        limits = limits_of(study.arms, study.optimize)
        problem = replace(self.searcher.problem, study=study, given_limits=limits)
        if earlier := with_earlier_steady_states(problem):
            try:
                allowed, spread = self._spread_in(study, earlier, scored.design)
                if abs(spread.planned_score - scored.score) < _SAME_SCORE:
                    return allowed, spread
            except AggdesignError:  # An export has only the dosing that it was made with.
                pass
        return self._spread_in(study, problem, scored.design)

    def _spread_in(
        self, study: Study, problem: Problem, design: Design
    ) -> tuple[ClinicWindows, "_Subgroups"]:
        """A window may pass the range of the search, so the same subjects are stored over the rooms."""
        allowed = ClinicWindows(study, problem.start, limits_of(study.arms, study.optimize))
        close_where_undefined(allowed, GeneratedCurves(problem), allowed.rooms.copy())
        low, high = self.one_step.source.span
        span = (min(low, float(allowed.rooms.min())), max(high, float(allowed.rooms.max())))
        scorer = copy.copy(self.scorer)
        if span != (low, high):
            scorer.source = self.one_step.stored_over(span)
        return allowed, _Subgroups(allowed, scorer, design, problem.seed)

    def refitted(self, scored: Scored) -> tuple[tuple[Candidate, ...], Warnings]:
        """With the warnings of the schedule's refits."""
        schedule = self.one_step.judged("schedule", scored.design)
        of_refits = schedule.outcome.warnings if schedule.outcome else ()
        return (self._of_optimum, schedule), (*of_refits, *self._doubts(scored, schedule))

    def _doubts(self, scored: Scored, schedule: Candidate) -> Iterator[WarningText]:
        if not self.scorer.criterion.includes_bias:
            return
        by_formula = self._of_optimum.rmse * math.exp((self.optimum.score - scored.score) / 2)
        if schedule.rmse > _MISLEADING_FORMULA * by_formula:
            text = (
                "Resampled trials put this schedule further behind the optimum than its efficiencies do, "
                "which come from a formula. Go by the RMSE, and check the schedule with sse."
            )
            yield WarningText(WarningKind.APPROXIMATION, text)


class _Subgroups(Spread):
    """Each arm in equal subgroups, whose times are a Latin hypercube of the windows.

    Bias does not add up over subjects, so the expected data of all subgroups go into one fit.

    Args:
        allowed: The windows.
        scorer: Its stored subjects cover their rooms.
        design: The planned one, whose doses and covariates the quantities of interest are for.
        seed: Of the hypercube.
    """

    steps = np.array([0.0, 0.05, 0.15, 0.4, 1.0])

    def __init__(self, allowed: ClinicWindows, scorer: RefitScorer, design: Design, seed: int) -> None:
        super().__init__(allowed)
        self.scorer = scorer
        self.design = design
        self.planned_score = scorer.score_as_sampled(design, allowed.design)
        rng = np.random.default_rng(seed)
        draws = [draw_of_each_sample(group, windows) for group, windows in self.groups]
        self.shares = [_hypercube(draw_of.max() + 1, rng)[:, draw_of] for draw_of in draws]

    def _efficiency(self, limits: Floats) -> float:
        subgroups = []
        for (group, windows), shares in zip(self.groups, self.shares, strict=True):
            low, high = limits[:, windows]
            subgroup = group._replace(subjects=group.subjects / _SUBGROUPS)
            subgroups += [subgroup._replace(times=times) for times in low + (high - low) * shares]
        return math.exp(self._gain(tuple(subgroups)))

    def _changes_at_steps(self) -> Floats:
        """All the samples of a window move together."""
        rooms = self.allowed.rooms
        planned = self.allowed.times
        changes = np.zeros((*rooms.shape, len(self.steps)))
        for side, window, step in np.ndindex(changes.shape):
            times = planned.copy()
            times[window] += self.steps[step] * (rooms[side, window] - planned[window])
            if times[window] != planned[window]:
                moved = tuple(group._replace(times=times[windows]) for group, windows in self.groups)
                changes[side, window, step] = abs(self._gain(moved))
        return changes

    def _gain(self, sampled: Design) -> float:
        return self.scorer.score_as_sampled(self.design, sampled) - self.planned_score


def _hypercube(dimension: int, rng: np.random.Generator) -> Floats:
    """Shares of each window, (subgroups, dimension). Each subgroup has a mirror image among the others."""
    half = _SUBGROUPS // 2
    offsets = np.tile((np.arange(half) + 0.5) / _SUBGROUPS, (_SHUFFLES, dimension, 1))
    offsets = rng.permuted(offsets, axis=2) * rng.choice([-1, 1], offsets.shape)
    products = np.triu(offsets @ offsets.swapaxes(1, 2), 1)
    best = offsets[(products**2).sum(axis=(1, 2)).argmin()].T
    return 0.5 + np.vstack([best, -best])
