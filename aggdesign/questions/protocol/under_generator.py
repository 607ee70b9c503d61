"""Schedules and windows under a generator, judged by fitting the model to the generator's expected data."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Protocol, cast

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.questions.departures.rooms import ProbedCurves
from aggdesign.questions.departures.spread import Spread, SpreadSubgroups
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.questions.protocol.spread import close_where_undefined
from aggdesign.questions.protocol.truth import (
    ModelAsTruth,
    Refits,
    Truth,
    spread_by_information,
    stand_in_warning,
)
from aggdesign.search.at_fit import SearchAtFit
from aggdesign.search.design import Design
from aggdesign.search.optimum import MISLEADING_FORMULA
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.competing_minima import WaryScorer, is_same_fit
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import CriterionScorer, Scorer
from aggdesign.search.searches import Search
from aggdesign.search.under_generator import SearchUnderGenerator

_LEEWAY_WITH_BIAS = 4.0
"""A mean squared error moves far more than information does, and the other samples can make up for one."""
_SAME_SCORE = 0.01
_BY_OWN_METHOD = "standard errors, the bias and the RMSE"


class _ScoresMixtures(Protocol):
    """A scorer that fits the model to the data of one generator, or of each of several."""

    def score_as_sampled(self, design: Design, sampled: Design) -> float:
        """The score of a design whose subjects are in fact sampled as these groups are."""


class GeneratorAsTruth(Truth):
    """The one-step search, over any drawn generators. Minima are checked under the generator as stated.

    Resampled trials or further draws chose the optimum, and a higher score alone does not overrule them.
    """

    trusts_scores = False

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        assert isinstance(search, SearchUnderGenerator)
        self.one_step = search.one_step
        self.scorer = search.scorer
        self.stated = self.one_step.stated
        self.method = self.one_step.search_method
        self._of_optimum = search.candidates[-1:]
        self._minima: list[Floats] = []
        self._excluded: list[Design] = []
        self._span = self.one_step.source.span
        self._over_span = self.one_step.scorer
        if self.scorer.criterion.includes_bias:
            self.leeway = _LEEWAY_WITH_BIAS

    def reworded(self, warnings: list[WarningText]) -> list[WarningText]:
        """A stand-in gives more of a schedule's figures than of an optimum's."""
        own = stand_in_warning(self.method.name, self.one_step.method.name, _BY_OWN_METHOD)
        return [own if warning == self.one_step.stand_in_warning() else warning for warning in warnings]

    def scores_alike(self, design: Design, problem: Problem, other: Problem) -> bool:
        """An export has only the dosing that it was made with, and gives no score for any other."""
        return (
            abs(self.stated.score_as_sampled(design, other.start) - self.stated.score(design)) < _SAME_SCORE
        )

    def spread(self, allowed: ClinicWindows, problem: Problem, design: Design) -> Spread:
        """Subgroups are fitted together. Where a window passes the stored curves, those are stored anew."""
        close_where_undefined(allowed, ProbedCurves(problem), allowed.rooms.copy())
        if isinstance(self.scorer, InformationScorer):  # The generator only says where the values lie.
            return spread_by_information(self.scorer, allowed, problem, design)
        low, high = self.one_step.source.span
        span = (min(low, float(allowed.rooms.min())), max(high, float(allowed.rooms.max())))
        if span != self._span:
            self._span = span
            self._over_span = self.one_step.scorer_over(span)
        score_as_sampled = cast("_ScoresMixtures", self._over_span).score_as_sampled
        return SpreadSubgroups(allowed, partial(score_as_sampled, design), problem.seed)

    def warier(
        self, scorer: CriterionScorer, design: Design, optimum: Design, warnings: list[WarningText]
    ) -> CriterionScorer | None:
        """The score follows one minimum, and a fit from several starts may find a better one."""
        minimum = self._better_minimum_in(design)
        if minimum is None:
            return None
        self._excluded.append(design)
        if WaryScorer(self.stated, [minimum]).lead(optimum) > 0:
            self._minima.append(minimum)
        elif not any(warning.kind is WarningKind.SEVERAL_MINIMA for warning in warnings):
            warnings.append(self._of_common_minimum(minimum))
        wary = WaryScorer(self.stated, self._minima, self._excluded)
        return wary if scorer is self.stated else _Penalised(scorer, wary)

    def _of_common_minimum(self, minimum: Floats) -> WarningText:
        """No choice of times near the optimum's rules out a minimum that is the better one there too."""
        population = self.stated.population
        typical = zip(population.names[: population.typical], minimum, strict=False)
        values = listed([f"{name} = {value:.3g}" for name, value in typical])
        text = (
            f"From some starting values the fit ends at {values}, with a lower objective, at the optimum's "
            "times too. A real fit may end there; these results describe one minimum. Bounds can rule the "
            "other out."
        )
        return WarningText(WarningKind.SEVERAL_MINIMA, text)

    def _better_minimum_in(self, design: Design) -> Floats | None:
        if not math.isfinite(self.stated.score(design)):  # Drawn generators may have fits even so.
            return None
        with np.errstate(all="ignore"):
            _, scored_fit = self.stated.fit_to(design)
        best = self.one_step.best_fit_to(design)
        return None if is_same_fit(self.stated, scored_fit.theta, best) else best

    def refitted(self, scorer: CriterionScorer, design: Design, optimum: Design, keep: bool) -> Refits:
        """Resampling measures the RMSE itself, and new draws flatter no design, so they overrule a score."""
        [of_optimum] = self._of_optimum
        schedule = self.one_step.judged("schedule", design)
        refits = self._checked(
            Refits((of_optimum._replace(label="optimum", uncertain=None), schedule)), scorer, design, optimum
        )
        start = {} if keep else {"starting": self.problem.start}
        uncertain = self.one_step.uncertain_of({**start, "optimum": optimum, "schedule": design})
        if uncertain is None:
            return refits
        *_, best, planned = uncertain.designs
        if scorer is self.scorer:
            by_scores = scorer.score(design) - scorer.score(optimum)
            refits = refits._replace(correction=math.exp(planned.gain.mean - best.gain.mean - by_scores))
        return refits._replace(uncertain=uncertain)

    def _checked(self, refits: Refits, scorer: CriterionScorer, design: Design, optimum: Design) -> Refits:
        """With the warnings of the schedule's refits, and any correction that they call for."""
        of_optimum, schedule = refits.contenders
        refits = refits._replace(warnings=schedule.outcome.warnings if schedule.outcome else ())
        by_formula = of_optimum.rmse * math.exp((self.stated.score(optimum) - self.stated.score(design)) / 2)
        if self.stated.criterion.includes_bias and schedule.rmse > MISLEADING_FORMULA * by_formula:
            text = "Resampled trials show much larger errors at these times than the formula does. "
            if scorer is self.stated:
                refits = refits._replace(correction=(by_formula / schedule.rmse) ** 2)
                text += "They give the efficiency, but the cost of the windows is still by the formula. "
            text += "Check it with sse."
        elif self._better_minimum_in(design) is not None:
            text = (
                "At these times the best fit is another minimum than the one that the efficiencies describe. "
                "Go by the bias and the RMSE, or rule that minimum out with bounds."
            )
        else:
            return refits
        return refits._replace(warnings=(WarningText(WarningKind.APPROXIMATION, text), *refits.warnings))


class FitAsTruth(ModelAsTruth):
    """For data that are not classical. The information shapes the windows, and refits judge the times."""

    def __init__(self, search: SearchAtFit) -> None:
        super().__init__(search)
        self.trusts_scores = not search.is_overruled
        self.search: SearchAtFit = search

    def refitted(self, scorer: CriterionScorer, design: Design, optimum: Design, keep: bool) -> Refits:
        """Their mean squared errors are noisy, so they give the efficiency only where scores mislead."""
        of_optimum = self.search.judged(optimum)._replace(label="optimum")
        schedule = self.search.judged(design)._replace(label="schedule")
        refits = super().refitted(scorer, design, optimum, keep)
        refits = refits._replace(
            contenders=(of_optimum, schedule), warnings=schedule.outcome.warnings if schedule.outcome else ()
        )
        by_refits = (of_optimum.rmse / schedule.rmse) ** 2
        if scorer is not self.scorer or not scorer.criterion.includes_bias or not math.isfinite(by_refits):
            return refits
        correction = by_refits / math.exp(scorer.score(design) - scorer.score(optimum))
        if self.trusts_scores and correction > MISLEADING_FORMULA**-2:
            return refits
        text = "Resampled trials belie the information here, and give the efficiency. Check it with sse."
        warning = WarningText(WarningKind.APPROXIMATION, text)
        return refits._replace(correction=correction, warnings=(warning, *refits.warnings))


class _Penalised(CriterionScorer):
    """A scorer over scenarios or draws, less the penalty that a design earns under the stated generator."""

    def __init__(self, scorer: CriterionScorer, wary: WaryScorer) -> None:
        self.scorer = scorer
        self.penalty = _Penalty(wary)
        self.criterion = scorer.criterion
        self.budget = min(scorer.budget, wary.budget)
        self.step = scorer.step
        self.tolerance = scorer.tolerance

    def score(self, design: Design) -> float:
        """-inf for a design that the wary scorer rules out."""
        penalty = self.penalty.score(design)
        return self.scorer.score(design) + penalty if math.isfinite(penalty) else -math.inf

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """Drawn generators score many times at once far more quickly than one by one."""
        return self.scorer.score_times(design, times) + self.penalty.score_times(design, times)


class _Penalty(Scorer):
    """What a wary scorer adds to a score: 0 or less."""

    def __init__(self, wary: WaryScorer) -> None:
        self.wary = wary

    def score(self, design: Design) -> float:
        """-inf for a design that it rules out."""
        penalised = self.wary.score(design)
        return penalised - self.wary.scorer.score(design) if math.isfinite(penalised) else -math.inf
