"""The kinds of search. Each keeps its best design through an interruption, and describes it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from aggdesign.assess.evaluate import Precision, evaluate
from aggdesign.core.errors import AggdesignError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.registry import method_named
from aggdesign.search.algorithms.coarse import moved_coarsely
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.algorithms.splitting import EfficiencyBound, split
from aggdesign.search.algorithms.support import SupportPoint, support_of
from aggdesign.search.criteria.base import Assessed, Verdict
from aggdesign.search.design import Design, Scored, best_first
from aggdesign.search.fragility import fragility_warnings
from aggdesign.search.optimum import Candidate, Optimum, Section
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import CriterionScorer, efficiency_of
from aggdesign.search.undefined_times import gap_warnings, gaps_in
from aggdesign.search.variables.assumptions import held_sample_notes
from aggdesign.study import Study

if TYPE_CHECKING:
    from aggdesign.search.standing import Standing

_SECOND_STAND_IN = "foce"
"""Searches beside a costly method's own stand-in, which may have other optima."""
_SECOND_STAND_IN_SAMPLES = 256
_STAND_IN_OPTIMA = 2
_APPROXIMATE_OPTIMA = 3
_SECONDS_OF_COARSE_MOVES = 30.0  # as the method estimates them
_FEWEST_COARSE_MOVES = 16
_AS_GOOD = 0.9999
"""An efficiency that falls short of 1 by no more than the rounding of the times can explain."""

_APPROXIMATED = WarningText(
    WarningKind.APPROXIMATION,
    "There are too many outcomes to list, so the search used a large-sample approximation of the exact "
    "information. Simulated subjects chose among its optima, and others give the standard errors and the "
    "criterion's efficiency. The support points and any bound are approximate.",
)
_SIMULATED = WarningText(
    WarningKind.APPROXIMATION,
    "There are too many outcomes to list, so the search ended with coarse moves on the exact information of "
    "simulated subjects. Others give the standard errors and the criterion's efficiency. The support points, "
    "any bound and any split of an arm come from a large-sample approximation.",
)


class Search:
    """One run of `optimize`. What it has found is kept here, so that it outlasts an interruption."""

    def __init__(self, searcher: Searcher, scorer: CriterionScorer, warnings: list[WarningText]) -> None:
        self.problem = searcher.problem
        self.searcher = searcher
        self.scorer = scorer
        self.warnings = warnings
        self.best = Scored(scorer.score(searcher.start), searcher.start)
        self.bound: EfficiencyBound | None = None
        self.candidates: tuple[Candidate, ...] = ()
        self.uncertain: Section | None = None
        self.notes: tuple[str, ...] = ()
        self.interrupted = False

    def run(self) -> None:
        """Search, and leave the optimum in `best`."""
        self.best = self.searcher.run(self.scorer)[0]

    def adopt(self, design: Design) -> None:
        """Instead of `run`: take a design that was found elsewhere, and judge it as an optimum would be."""
        self.best = Scored(self.scorer.score(design), design)

    def judged(self, design: Design) -> Candidate | None:
        """What refits of resampled trials say of any design. None where the model is taken as true."""
        return None

    def guides(self) -> list[CriterionScorer]:
        """The scorers to search with: `scorer`, and any other that stands in for a costly method."""
        return [self.scorer]

    def judge(self) -> CriterionScorer:
        """The scorer that chooses among the optima of the guides."""
        return self.scorer

    def reporter(self, judge: CriterionScorer) -> CriterionScorer:
        """The scorer that gives the figures of what `judge` chose."""
        return judge.afresh()

    def standing(self, design: Design) -> "Standing | None":
        """After `run`: how any design fares under each scenario. None if the study has no scenarios."""
        return None

    def stop(self) -> None:
        """Settle for the best design so far that has whole subjects."""
        rescored = [Scored(self.scorer.score(design), design) for design in self._whole_designs_so_far()]
        self.best = max(rescored, key=lambda scored: scored.score)
        self._note_interruption()

    def _whole_designs_so_far(self) -> list[Design]:
        designs = [self.best.design, *self.searcher.best_so_far.designs()]
        return [design for design in designs if all(group.subjects % 1 == 0 for group in design)]

    def _note_interruption(self) -> None:
        self.interrupted = True
        self._warn(
            WarningKind.INTERRUPTED,
            "The search was interrupted. This is the best design so far, and may not be the optimum.",
        )

    def result(self) -> Optimum:
        """Evaluate the best design by the user's method, and set it beside the start."""
        problem = self.problem
        self._tidy()
        design = self.best.design
        optimum = self.evaluated(problem.study if design is problem.start else problem.study_with(design))
        start = self._evaluated_start()
        verdict = self._verdict(start, optimum)
        self._warn_of_efficiency(verdict.efficiency)
        self.warnings += self.scorer.criterion.warnings
        self.warnings += self._fragility_warnings(design)
        standing = self.standing(design)
        if standing is not None:
            self.warnings += standing.warnings
        distinct_warnings = tuple(dict.fromkeys((*optimum.warnings, *self.warnings)))
        notes = (*optimum.notes, *held_sample_notes(problem.study), *self.notes)
        return Optimum(
            **vars(replace(optimum, warnings=distinct_warnings, notes=notes)),
            criterion=problem.criterion,
            measure=(self.scorer.criterion.label, verdict.value),
            efficiency=verdict.efficiency,
            start=start,
            origins=tuple(group.origin for group in design),
            support=self._support(),
            bound=self.bound,
            contenders=self.candidates,
            uncertain=self.uncertain,
            scenarios=standing,
            cost=self.searcher.allocation.cost(design) if problem.settings.budget else None,
            interrupted=self.interrupted,
            is_unchangeable=not self.searcher.has_freedom,
        )

    def _tidy(self) -> None:
        if not self.candidates:  # A design that resampling has judged is tidied already.
            self.best = self.searcher.tidied(self.scorer, self.best)

    def _fragility_warnings(self, design: Design) -> Iterator[WarningText]:
        return fragility_warnings(self.problem, self.scorer, design)

    def _warn(self, kind: WarningKind, text: str) -> None:
        self.warnings.append(WarningText(kind, text))

    def evaluated(self, study: Study) -> Precision:
        """What `evaluate` gives for a study with any design."""
        problem = self.problem
        method = method_named(problem.method)
        return evaluate(study, method, problem.fim, problem.integration, self.searcher.jobs)

    def _evaluated_start(self) -> Precision | None:
        try:
            return self.evaluated(self.problem.study)
        except AggdesignError as error:
            self._warn(WarningKind.COMPARISON, f"The starting design could not be evaluated: {error}")
            return None

    def value_of(self, best: Scored, start: Precision | None, optimum: Precision) -> float:
        """The criterion's value as a result quotes it, for a design that was found elsewhere."""
        self.best = best
        return self._verdict(start, optimum).value

    def _verdict(self, start: Precision | None, optimum: Precision) -> Verdict:
        is_comparable = start is not None and start.uncertainty.dimension == optimum.uncertainty.dimension
        is_evaluated = is_comparable and self.scorer.criterion.is_given_by_evaluate
        scorer = self.scorer if is_evaluated else self.scorer.afresh()
        criterion = scorer.criterion
        score = self.best.score if scorer is self.scorer else scorer.score(self.best.design)
        efficiency = math.nan
        if scorer.estimable(self.problem.start):
            efficiency = efficiency_of(score - scorer.score(self.problem.start))
        by_scores = Verdict(criterion.measure(score), efficiency)
        start_rmse = self.candidates[0].rmse if self.candidates else None
        optimum_rmse = self.candidates[-1].rmse if self.candidates else None
        return criterion.verdict(by_scores, Assessed(start, start_rmse), Assessed(optimum, optimum_rmse))

    def _warn_of_efficiency(self, efficiency: float) -> None:
        if not math.isfinite(efficiency):
            self._warn(
                WarningKind.COMPARISON,
                "The starting design cannot estimate everything, so there is no efficiency against it.",
            )
            return
        if efficiency < _AS_GOOD and self._limits_changed_start():
            self._warn(WarningKind.COMPARISON, f"The starting design is better, but {self._breach()}.")
        if self.problem.settings.prior:
            self._warn(
                WarningKind.COMPARISON,
                "The efficiency is that of the prior and this study together, so it is not a factor on the "
                "number of subjects.",
            )

    def _breach(self) -> str:
        """Which limits the starting design breaks."""
        start = self.problem.start
        if any(len(group.times) > (group.arm.max_samples or math.inf) for group in start):
            return "has more samples than max_samples"
        by_others = any(not (limits.is_general or limits.fixed) for group in start for limits in group.limits)
        return "breaks the limits on its samples" if by_others else "breaks the limits in [optimize]"

    def _limits_changed_start(self) -> bool:
        return self.scorer.score(self.searcher.start) != self.scorer.score(self.problem.start)

    def _support(self) -> tuple[SupportPoint, ...]:
        if not self.scorer.estimable(self.best.design):
            return ()
        return tuple(support_of(self.problem, self.scorer.surrogate(), self.best.design))


class SearchByInformation(Search):
    """The classical search, in which the model is taken as true."""

    scorer: InformationScorer

    def __init__(self, searcher: Searcher, warnings: list[WarningText]) -> None:
        problem = searcher.problem
        self.method = method_named(problem.method)
        self.stand_in = self.method.stand_in_for(problem.study.model)
        scorer = InformationScorer(replace(problem, method=self.stand_in or problem.method))
        gaps = gaps_in(problem, scorer)
        super().__init__(searcher, scorer, warnings + gap_warnings(gaps))
        if scorer.is_approximate:
            self.warnings.append(_APPROXIMATED)

    def run(self) -> None:
        """Find the best schedule for each arm, and then split the arms if `max_arms` allows."""
        if self.stand_in:
            self._run_with_stand_ins(self.stand_in)
        elif self.scorer.is_approximate:
            self._run_from_approximation()
        else:
            super().run()
        if self.problem.settings.max_arms > 1:
            self.best, self.bound = split(self.searcher, self.scorer, self.best)

    def guides(self) -> list[CriterionScorer]:
        """Two stand-ins, for a method that is too costly to search with."""
        if not self.stand_in:
            return [self.scorer]
        integration = replace(self.problem.integration, samples=_SECOND_STAND_IN_SAMPLES)
        second = replace(self.problem, method=_SECOND_STAND_IN, integration=integration)
        return [self.scorer, InformationScorer(second)]

    def judge(self) -> CriterionScorer:
        """By the user's own method."""
        return InformationScorer(self.problem) if self.stand_in else self.scorer.for_choice()

    def _chosen_among(self, optima: list[Scored]) -> Scored:
        """The best by the judge of these and the start, with the search's own score."""
        designs = [self.searcher.start, *(optimum.design for optimum in optima)]
        design = designs[int(self.judge().score_each(designs).argmax())]
        return Scored(self.scorer.score(design), design)

    def _run_from_approximation(self) -> None:
        """Its optima are the starts of a search on the exact information, if that is affordable."""
        optima = self.searcher.run(self.scorer)[:_APPROXIMATE_OPTIMA]
        drawn = self.scorer.drawn()
        budget = int(_SECONDS_OF_COARSE_MOVES / drawn.seconds_a_schedule) if drawn else 0
        if drawn and budget >= _FEWEST_COARSE_MOVES:
            designs = [optimum.design for optimum in optima]
            first = best_first(list(map(Scored, drawn.score_each(designs).tolist(), designs)))[0]
            optima = [first, moved_coarsely(self.searcher, drawn, first, budget)]
            self.warnings[self.warnings.index(_APPROXIMATED)] = _SIMULATED
        self.best = self._chosen_among(optima)

    def _run_with_stand_ins(self, stand_in: str) -> None:
        """Where a method is too costly to search with, it judges the optima of two that are not."""
        problem = self.problem
        _, second_scorer = self.guides()
        optima = self.searcher.run(self.scorer)[:_STAND_IN_OPTIMA]
        self.best = self._chosen_among([*optima, self.searcher.run(second_scorer)[0]])

        by_stand_in = "support points"
        if not problem.criterion_type.is_given_by_evaluate:
            by_stand_in = "criterion and the support points"
        self._warn(
            WarningKind.APPROXIMATION,
            f"The search used {stand_in} and {_SECOND_STAND_IN}; {self.method.name} chose among their optima "
            f"and gives the standard errors. The figures for the {by_stand_in} are by {stand_in}.",
        )
