"""What makes the data in one scenario, and so how a schedule's windows are judged there."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

from aggdesign.assess.uncertain.spread import Uncertain
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.method import Method
from aggdesign.questions.departures.spread import Spread, SpreadSamples
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.questions.protocol.spread import ByCriterion, close_where_undefined
from aggdesign.search.design import Design
from aggdesign.search.optimum import Candidate
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.searches import Search
from aggdesign.study import Study
from aggdesign.study.settings.sample_limits import SampleLimits

_SAME_SCORE = 1e-5


class Refits(NamedTuple):
    """What resampled trials and drawn generators say of a schedule.

    Attributes:
        contenders: The optimum, and then the schedule.
        uncertain: The spread of the schedule's RMSE, if the generator is uncertain.
        warnings: Of the schedule's refits.
        correction: A factor on its efficiencies, where the refits overrule its score.
    """

    contenders: tuple[Candidate, ...] = ()
    uncertain: Uncertain | None = None
    warnings: Warnings = ()
    correction: float = 1.0


class Truth(ABC):
    """The model or a generator.

    Args:
        search: Of a problem without scenarios. Its optimum need not have been searched for.

    Attributes:
        problem: The search's.
        method: That which its scorer uses: the user's, or its cheaper stand-in.
        leeway: A factor on the losses of log efficiency that count as small.
        trusts_scores: Whether a design with a higher score is surely the better.
    """

    method: Method
    leeway = 1.0
    trusts_scores = True

    def __init__(self, search: Search) -> None:
        self.problem = search.problem

    def problem_with(self, design: Design, study: Study) -> Problem:
        """The problem whose start is a design, with the very arms of a study that has that design."""
        own = self.problem.study_with(design).unchecked(arms=study.arms)
        return replace(self.problem, study=own)

    @abstractmethod
    def scores_alike(self, design: Design, problem: Problem, other: Problem) -> bool:
        """Whether a design's score stays when its arms in one `problem_with` it become those of another."""

    @abstractmethod
    def spread(self, allowed: ClinicWindows, problem: Problem, design: Design) -> Spread:
        """The subjects of a `problem_with` a design, in any windows. Rooms without values are closed."""

    def reworded(self, warnings: list[WarningText]) -> list[WarningText]:
        """The search's warnings, as they hold for a schedule."""
        return warnings

    def warier(
        self, scorer: CriterionScorer, design: Design, optimum: Design, warnings: list[WarningText]
    ) -> CriterionScorer | None:
        """A scorer that avoids the like of a design whose score misleads; else None. It may add warnings."""
        return None

    def refitted(self, scorer: CriterionScorer, design: Design, optimum: Design, keep: bool) -> Refits:
        """What is known of a design and the optimum besides their scores. With `keep`, it is the start."""
        return Refits()


class ModelAsTruth(Truth):
    """Information adds up over subjects, so each drawn subject has times of their own."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        assert isinstance(search.scorer, InformationScorer)
        self.scorer = search.scorer
        self.problem = self.scorer.problem
        self.method = self.scorer.method

    def scores_alike(self, design: Design, problem: Problem, other: Problem) -> bool:
        """To within numerical error."""
        criterion = self.scorer.criterion.for_design(design)
        scores = criterion.values(self.scorer.totals([other.start, problem.start])).mean(axis=1)
        return bool(abs(scores[0] - scores[1]) < _SAME_SCORE)

    def spread(self, allowed: ClinicWindows, problem: Problem, design: Design) -> Spread:
        """See `spread_by_information`."""
        return spread_by_information(self.scorer, allowed, problem, design)

    def refitted(self, scorer: CriterionScorer, design: Design, optimum: Design, keep: bool) -> Refits:
        """Any draws that the searches saw flatter both designs, so others give the efficiency."""
        fresh = scorer.afresh()
        if fresh is scorer:
            return Refits()
        reported = fresh.score(design) - fresh.score(optimum)
        return Refits(correction=math.exp(reported - scorer.score(design) + scorer.score(optimum)))


def spread_by_information(
    scorer: InformationScorer, allowed: ClinicWindows, problem: Problem, design: Design
) -> Spread:
    """As `Truth.spread`, for a scorer whose information adds up. The model is solved over the rooms alone."""
    by_arm = zip(allowed.study.arms, problem.given_limits or (), allowed.window_of, strict=True)
    rooms = [
        [
            limits if sample.start is not None else _free_within(limits.number, allowed.rooms[:, window])
            for sample, limits, window in zip(arm.plan, of_arm, windows, strict=True)
        ]
        for arm, of_arm, windows in by_arm
    ]
    within_rooms = copy.copy(scorer)
    within_rooms.problem = replace(problem, given_limits=rooms)
    close_where_undefined(allowed, within_rooms, allowed.narrowest())
    return SpreadSamples(
        allowed, ByCriterion(within_rooms, scorer.criterion.for_design(design)), problem.seed
    )


def _free_within(number: int, room: Floats) -> SampleLimits:
    """With a range of its own, so that the model is solved over that alone."""
    return SampleLimits(number, False, float(room[0]), float(room[1]), key="protocol")


def stand_in_warning(stand_in: str, method: str, figures: str) -> WarningText:
    """That a cheaper method did the search, and the user's own gives these figures."""
    text = (
        f"The times, the windows and the efficiencies are by {stand_in}, as {method} is too costly to "
        f"search with. The {figures} are by {method}."
    )
    return WarningText(WarningKind.APPROXIMATION, text)
