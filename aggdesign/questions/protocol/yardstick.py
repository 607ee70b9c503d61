"""What schedules are measured by, and the optimum that they are measured against."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.departures.spread import Spread
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.questions.protocol.spread import spread_of
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.algorithms.splitting import split
from aggdesign.search.design import Design, Scored
from aggdesign.search.optimum import Candidate
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.undefined_times import gap_warnings, gaps_in
from aggdesign.study import Study


class Refits(NamedTuple):
    """What resampled trials say of a schedule.

    Attributes:
        contenders: The optimum, and then the schedule.
        warnings: Of the schedule's refits.
        correction: A factor on its efficiencies, where the refits overrule its score.
    """

    contenders: tuple[Candidate, ...] = ()
    warnings: Warnings = ()
    correction: float = 1.0


class Yardstick(ABC):
    """Runs the search of `optimize` when it is made.

    Attributes:
        searcher: Of the study's own problem.
        scorer: Judges designs by the study's criterion.
        guide: What the search on the grid maximises. It is `scorer` until `is_misled_by` changes it.
        method: That which the scorer uses: the user's, or its cheaper stand-in.
        optimum: The design that `optimize` finds.
        warnings: Of the problem and the search.
        leeway: A factor on the losses of log efficiency that count as small.
    """

    searcher: Searcher
    scorer: CriterionScorer
    guide: CriterionScorer
    method: Method
    optimum: Scored
    warnings: list[WarningText]
    leeway: float = 1.0

    @abstractmethod
    def spread(self, study: Study, scored: Scored) -> tuple[ClinicWindows, Spread]:
        """The room for windows about a design's times, and its subjects spread over any such windows.

        Args:
            study: Its arms are the design.
            scored: The design.
        """

    @abstractmethod
    def take_account_of(self, on_grid: Scored) -> None:
        """Learn from a design on the grid, which may show that the free search ended on a lesser peak."""

    def is_misled_by(self, design: Design) -> bool:
        """Whether a closer look belies a design's score. The guide then steers away from its like."""
        return False

    def refitted(self, scored: Scored) -> Refits:
        """What resampled trials say of the optimum and this design, if that is more than their scores do."""
        return Refits()


class ByInformation(Yardstick):
    """The model is taken as true."""

    scorer: InformationScorer

    def __init__(self, searcher: Searcher, warnings: Warnings) -> None:
        problem = searcher.problem
        stand_in = method_named(problem.method).information_stand_in
        self.searcher = searcher
        self.method = method_named(stand_in or problem.method)
        self.scorer = InformationScorer(replace(problem, method=self.method.name))
        self.guide = self.scorer
        gaps = gaps_in(problem, self.scorer)
        self.warnings = [*warnings, *self.scorer.criterion.warnings, *gap_warnings(gaps)]
        if stand_in:
            self.warnings.append(stand_in_warning(stand_in, problem.method, "standard errors"))
        self.optimum = searcher.run(self.scorer)[0]
        if problem.settings.max_arms > 1:
            self.optimum, _ = split(searcher, self.scorer, self.optimum)

    def spread(self, study: Study, scored: Scored) -> tuple[ClinicWindows, Spread]:
        """Each drawn subject has times of their own."""
        return spread_of(study, self.scorer, self.scorer.criterion.for_design(scored.design))

    def take_account_of(self, on_grid: Scored) -> None:
        """The optimum becomes that of the higher peak."""
        if on_grid.score > self.optimum.score:
            pairs = zip(on_grid.design, self.optimum.design, strict=True)
            freed = tuple(group._replace(limits=free.limits) for group, free in pairs)
            self.optimum = self.searcher.optimise_times(self.scorer, freed, thorough=False)[0]


def stand_in_warning(stand_in: str, method: str, figures: str) -> WarningText:
    """That a cheaper method did the search, and the user's own gives these figures."""
    text = (
        f"The times, the windows and the efficiencies are by {stand_in}, as {method} is too costly to "
        f"search with. The {figures} are by {method}."
    )
    return WarningText(WarningKind.APPROXIMATION, text)
