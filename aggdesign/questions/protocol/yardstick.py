"""What schedules are measured by, and the optimum that they are measured against."""

import math
from dataclasses import replace
from functools import cached_property

from aggdesign.assess.evaluate import Precision, evaluate
from aggdesign.core.warnings import WarningText
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.departures.spread import Spread
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.questions.protocol.spread import SpreadInScenarios, with_earlier_steady_states
from aggdesign.questions.protocol.truth import ModelAsTruth, Refits, Truth, stand_in_warning
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.design import Design, Scored
from aggdesign.search.optimize import search_for
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.combined import CombinedScorer
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.searches import Search
from aggdesign.study import Study
from aggdesign.study.settings.sample_limits import limits_of


class Yardstick:
    """Runs the search of `optimize` when it is made, of whatever kind the problem asks for.

    Attributes:
        search: That search.
        truths: What makes the data in each scenario, the study's own first.
        searcher: Of the study's own problem.
        scorer: Judges designs by the study's criterion, over any scenarios and draws.
        guide: What the search on the grid maximises. It is `scorer` until `is_misled_by` changes it.
        optimum: The design that `optimize` finds.
        warnings: Of the problem and the search.
        leeway: A factor on the losses of log efficiency that count as small.
    """

    def __init__(self, problem: Problem, jobs: int | None, scheduler: str | None) -> None:
        self.problem = problem
        study = problem.study
        stand_in = None if study.generator else method_named(problem.method).stand_in_for(study.model)
        searched = replace(problem, method=stand_in) if stand_in else problem
        self.search = search = search_for(Searcher(searched, jobs, scheduler), list(problem.check()))
        self.warnings: list[WarningText] = [*search.warnings, *search.scorer.criterion.warnings]
        if stand_in:
            self.warnings.append(stand_in_warning(stand_in, problem.method, "standard errors"))
        search.run()
        self.searcher = search.searcher
        self.guide = self.scorer = search.scorer
        self.optimum = search.best
        self.truths = [_truth_of(part) for part in getattr(search, "searches", [search])]
        self.warnings = self.truths[0].reworded(self.warnings)
        self.leeway = max(truth.leeway for truth in self.truths)

    def spread(self, study: Study, design: Design) -> tuple[ClinicWindows, Spread]:
        """The room for windows about a design's times, and its subjects spread over any such windows.

        Args:
            study: Its arms are the design.
            design: As the scorer takes it.
        """
        limits = limits_of(study.arms, study.optimize)
        problems = [replace(truth.problem_with(design, study), given_limits=limits) for truth in self.truths]
        earlier = list(filter(None, map(with_earlier_steady_states, problems)))
        if earlier and all(
            truth.scores_alike(design, *pair)
            for truth, *pair in zip(self.truths, problems, earlier, strict=True)
        ):
            problems = earlier
        allowed = ClinicWindows(study, problems[0].start, limits)
        spreads = [
            truth.spread(allowed, one, design) for truth, one in zip(self.truths, problems, strict=True)
        ]
        if len(spreads) == 1:
            return allowed, spreads[0]
        assert isinstance(self.scorer, CombinedScorer)
        return allowed, SpreadInScenarios(spreads, self.scorer, design)

    def evaluated(self, study: Study) -> Precision:
        """What `evaluate` gives for a study with any design, by the user's method and not its stand-in."""
        problem = self.problem
        if self.search.problem.method == problem.method:
            return self.search.evaluated(study)
        return evaluate(
            study, method_named(problem.method), problem.fim, problem.integration, self.searcher.jobs
        )

    def take_account_of(self, on_grid: Scored) -> None:
        """A design on the grid may show that the free search ended on a lesser peak."""
        if on_grid.score > self.optimum.score and self._trusts_scores:
            pairs = zip(on_grid.design, self.optimum.design, strict=True)
            freed = tuple(group._replace(limits=free.limits) for group, free in pairs)
            self.optimum = self.searcher.optimise_times(self.scorer, freed, thorough=False)[0]

    def preferred(self, rounded: Design, searched: Scored) -> Scored:
        """The better of a design on the grid and what a search from it has found.

        Over drawn generators a score suits the very draws that it is made of, and is exact only near the
        optimum. So true refits on other draws decide, with any penalty of the guide.
        """
        if self._trusts_scores:
            return searched

        def by_judge(candidate: Scored) -> float:
            if not math.isfinite(candidate.score):
                return -math.inf
            penalty = self.scorer.score(candidate.design) - candidate.score
            return self._judge.score(candidate.design) - penalty

        return max(searched, Scored(self.guide.score(rounded), rounded), key=by_judge)

    @property
    def _trusts_scores(self) -> bool:
        return all(truth.trusts_scores for truth in self.truths)

    @cached_property
    def _judge(self) -> CriterionScorer:
        return self.search.judge()

    def is_misled_by(self, design: Design) -> bool:
        """Whether a closer look belies a design's score. The guide then steers away from its like."""
        guide = self.truths[0].warier(self.scorer, design, self.optimum.design, self.warnings)
        if guide is not None:
            self.guide = guide
        return guide is not None

    def refitted(self, design: Design, keep: bool) -> Refits:
        """What resampled trials say of the optimum and this design, if that is more than their scores do."""
        optimum = self.optimum.design
        refits = self.truths[0].refitted(self.scorer, design, optimum, keep)
        if len(self.truths) == 1 or self._trusts_scores:
            return refits
        reporter = self.search.reporter(self._judge)
        reported = reporter.score(design) - reporter.score(optimum)
        scored = self.scorer.score(design) - self.scorer.score(optimum)
        return refits._replace(correction=math.exp(reported - scored))


def _truth_of(search: Search) -> Truth:
    if search.problem.study.generator is None:
        return ModelAsTruth(search)
    from aggdesign.questions.protocol.under_generator import FitAsTruth, GeneratorAsTruth
    from aggdesign.search.at_fit import SearchAtFit

    return FitAsTruth(search) if isinstance(search, SearchAtFit) else GeneratorAsTruth(search)
