"""Schedules and windows under a generator, judged by fitting the model to the generator's expected data."""

import copy
import math
from dataclasses import replace
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.questions.departures.spread import Spread, SpreadSubgroups
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.questions.protocol.spread import close_where_undefined, with_earlier_steady_states
from aggdesign.questions.protocol.yardstick import Refits, Yardstick, stand_in_warning
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.design import Design, Scored
from aggdesign.search.one_step import OneStep
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.competing_minima import WaryScorer, is_same_fit
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.undefined_times import GeneratedCurves
from aggdesign.study import Study
from aggdesign.study.settings.sample_limits import limits_of

_LEEWAY_WITH_BIAS = 4.0
"""A mean squared error moves far more than information does, and the other samples can make up for one."""
_SAME_SCORE = 0.01
_MISLEADING_FORMULA = 1.5
"""The factor by which resampled RMSEs may make the schedule look worse than its efficiency does."""


class ByRefitting(Yardstick):
    """The one-step search. Its optimum is the very design that `optimize` gives."""

    scorer: RefitScorer

    def __init__(self, searcher: Searcher, warnings: Warnings) -> None:
        self.one_step = one_step = OneStep.where_defined(searcher)
        self.searcher = one_step.searcher
        self.guide = self.scorer = one_step.scorer
        self._minima: list[Floats] = []
        self._excluded: list[Design] = []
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
    ) -> tuple[ClinicWindows, SpreadSubgroups]:
        """A window may pass the range of the search, so the same subjects are stored over the rooms."""
        allowed = ClinicWindows(study, problem.start, limits_of(study.arms, study.optimize))
        close_where_undefined(allowed, GeneratedCurves(problem), allowed.rooms.copy())
        low, high = self.one_step.source.span
        span = (min(low, float(allowed.rooms.min())), max(high, float(allowed.rooms.max())))
        scorer = copy.copy(self.scorer)
        if span != (low, high):
            scorer.source = self.one_step.stored_over(span)
        return allowed, SpreadSubgroups(allowed, partial(scorer.score_as_sampled, design), problem.seed)

    def is_misled_by(self, design: Design) -> bool:
        """The score follows one minimum, and a fit from several starts may find a better one."""
        minimum = self._better_minimum_in(design)
        if minimum is None:
            return False
        self._excluded.append(design)
        if WaryScorer(self.scorer, [minimum]).lead(self.optimum.design) > 0:
            self._minima.append(minimum)
        elif not any(warning.kind is WarningKind.SEVERAL_MINIMA for warning in self.warnings):
            self.warnings.append(self._of_common_minimum(minimum))
        self.guide = WaryScorer(self.scorer, self._minima, self._excluded)
        return True

    def _of_common_minimum(self, minimum: Floats) -> WarningText:
        """No choice of times near the optimum's rules out a minimum that is the better one there too."""
        population = self.scorer.population
        typical = zip(population.names[: population.typical], minimum, strict=False)
        values = listed([f"{name} = {value:.3g}" for name, value in typical])
        text = (
            f"From some starting values the fit ends at {values}, with a lower objective, at the optimum's "
            "times too. A real fit may end there; these results describe one minimum. Bounds can rule the "
            "other out."
        )
        return WarningText(WarningKind.SEVERAL_MINIMA, text)

    def _better_minimum_in(self, design: Design) -> Floats | None:
        with np.errstate(all="ignore"):
            _, scored_fit = self.scorer.fit_to(design)
        best = self.one_step.best_fit_to(design)
        return None if is_same_fit(self.scorer, scored_fit.theta, best) else best

    def refitted(self, scored: Scored) -> Refits:
        """As in `optimize`, resampling measures the RMSE itself, so it may overrule the formula."""
        schedule = self.one_step.judged("schedule", scored.design)
        refits = Refits((self._of_optimum, schedule), schedule.outcome.warnings if schedule.outcome else ())
        by_formula = self._of_optimum.rmse * math.exp((self.optimum.score - scored.score) / 2)
        if self.scorer.criterion.includes_bias and schedule.rmse > _MISLEADING_FORMULA * by_formula:
            refits = refits._replace(correction=(by_formula / schedule.rmse) ** 2)
            text = (
                "Resampled trials show much larger errors at these times than the formula does. They give "
                "the efficiency, but the cost of the windows is still by the formula. Check it with sse."
            )
        elif self._better_minimum_in(scored.design) is not None:
            text = (
                "At these times the best fit is another minimum than the one that the efficiencies describe. "
                "Go by the bias and the RMSE, or rule that minimum out with bounds."
            )
        else:
            return refits
        return refits._replace(warnings=(WarningText(WarningKind.APPROXIMATION, text), *refits.warnings))
