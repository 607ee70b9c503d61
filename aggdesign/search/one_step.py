"""Design under a generator in one step, set beside the starting design and the usual two steps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.assess.truth.reference import parameter_references, with_derived_references
from aggdesign.assess.truth.rich_design import rich_study
from aggdesign.assess.uncertain.spread import Uncertain
from aggdesign.assess.wording import counted
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.progress import notice, progress_bar, silenced
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.generators.registry import on_source
from aggdesign.generators.stored import StoredSource
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.population.draws import strata
from aggdesign.search.algorithms.mixtures import SPLIT_OPTIMA, d_optimal_design, split_optima
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.criteria.base import Verdict
from aggdesign.search.criteria.interest import with_default_interest
from aggdesign.search.design import Design, Scored
from aggdesign.search.optimum import MISLEADING_FORMULA, Candidate
from aggdesign.search.problem import Problem
from aggdesign.search.resampling import candidate_of, penalised_rmse, predicted_outcome
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.scoring.truth import Targets
from aggdesign.search.undefined_times import GeneratedCurves, gap_warnings, gaps_in, without_end_gaps
from aggdesign.study import Study
from aggdesign.study.time_text import time_texts

_FINALISTS = 3
_REFIT_SAMPLES = 256
_SECONDS_UNTOLD = 30.0
"""A search whose whole budget would take longer is announced."""
_CLEAR_GAIN = 0.9
"""One step is clearly better than two if its RMSE is at most this share of theirs."""


class _Finalist(NamedTuple):
    design: Design
    candidate: Candidate


def sampled_stretches(problem: Problem) -> list[tuple[float, float]]:
    """Where the start has samples, and where the search may put them. Stored curves must be exact there."""
    stretches = [(time, time) for time in problem.start_times.tolist()]
    return stretches + [stretch for group in problem.start for stretch in problem.stretches(group.origin)]


def on_stored_subjects(study: Study, source: StoredSource) -> Study:
    """The study on the stored subjects, unless each one's covariates must be drawn with their curve."""
    if study.generator is None or any(len(strata(study.model, arm)) > 1 for arm in study.arms):
        return study
    for arm in study.arms:
        source.stored(arm)
    return on_source(study, source)


def refit_integration(problem: Problem) -> Integration:
    """With few draws for a method whose moments need them, unless the user has said how many."""
    if method_named(problem.method).draws_moments and problem.integration.samples is None:
        return replace(problem.integration, samples=_REFIT_SAMPLES)
    return problem.integration


class OneStep:
    """Optimises the design directly for the fit of the model to a generator's data.

    The generator's subjects are simulated once, over the whole range of times, and every design samples
    the same subjects.

    Args:
        searcher: Of a problem whose study has a generator.

    Attributes:
        method: The user's, by which the best designs are judged.
        search_method: That which refits every candidate: the same, or its cheaper stand-in.
        reference: What the bias of the best designs' parameters is measured against.
        targets: The same for their quantities of interest.
        stated: The scorer under the generator as it is stated.
        scorer: What the search maximises: the same, unless a subclass allows for uncertainty.
        warnings: Those so far. `run` adds to them.
        notes: What was taken as uncertain, in words.
        uncertain: After `run`, what the designs deliver over any `[generator.uncertainty]`.
        verdict: After `run`, the figures to report, where `scorer` only comes near them.
    """

    notes: tuple[str, ...] = ()
    uncertain: Uncertain | None = None
    verdict: Verdict | None = None

    def __init__(self, searcher: Searcher) -> None:
        problem = searcher.problem
        study = problem.study
        self.problem = problem
        self.searcher = searcher
        self.method = method_named(problem.method)
        self.search_method = method_named(self.method.refit_stand_in or problem.method)
        self.population = population_of(study)
        self.source = self.stored_over(problem.sampled_span)
        self.integration = refit_integration(problem)

        stored = self._on_stored_subjects(study)
        rich_values = self._pseudo_true_values(rich_study(stored, problem.rich_span))
        names_and_values = zip(self.population.names, rich_values, strict=True)
        search_reference = np.array([study.reference.get(name, value) for name, value in names_and_values])
        self.stated = RefitScorer(problem, self.search_method, self.source, rich_values, search_reference)
        self.scorer: CriterionScorer = self.stated
        self.reference = parameter_references(stored, self.method, self.integration, 1, problem.rich_span)
        asked = on_source(with_default_interest(study, self.population), self.source)
        self.targets = Targets(asked, self.population, self.reference.of(self.population.names), problem.seed)
        self.warnings = [*self.source.warnings, *self.reference.warnings, *self._span_warnings()]
        if self.search_method is not self.method:
            self.warnings.append(self.stand_in_warning())

    def _span_warnings(self) -> Iterator[WarningText]:
        """Where a sample has no stated range, its own time bounds the rich design."""
        limits = [one for of_arm in self.problem.limits for one in of_arm]
        typical = self.population.names[: self.population.typical]
        is_by_rich_design = any(self.reference.origins[name] == "rich design" for name in typical)
        if is_by_rich_design and not all(one.fixed or one.is_stated for one in limits):
            low, high = time_texts(self.problem.rich_span)
            text = (
                f"The reference values are the fit to a rich design from {low} to {high}, which follows the "
                "starting times. A study with other times would have others. Give optimize.times, so that "
                "all designs have the same."
            )
            yield WarningText(WarningKind.SAMPLING_TIMES, text)

    def stand_in_warning(self) -> WarningText:
        """For a method that is too costly to refit every candidate with."""
        text = (
            f"The search refitted by {self.search_method.name}; {self.method.name} judged its best "
            "designs and gives the figures."
        )
        return WarningText(WarningKind.APPROXIMATION, text)

    @classmethod
    def where_defined(cls, searcher: Searcher) -> "OneStep":
        """Over the times at which the generator has values, since its curves are stored over the range."""
        problem = searcher.problem
        gaps = gaps_in(problem, GeneratedCurves(problem))
        if gaps:
            searcher = Searcher(without_end_gaps(problem, gaps), searcher.jobs, searcher.scheduler)
        one_step = cls(searcher)
        one_step.warnings += gap_warnings(gaps)
        return one_step

    def run(self) -> tuple[Scored, tuple[Candidate, ...]]:
        """Search, and judge the outcome by resampling.

        Returns:
            The best design, and the starting, two-step and one-step candidates in that order.
        """
        includes_bias = self.problem.criterion_type.includes_bias
        self._announce_if_long()
        two_step_design = self._two_step_design()
        # Split designs join the finalists with one schedule an arm, and displace none of them.
        count = _FINALISTS + SPLIT_OPTIMA if self.problem.settings.max_arms > 1 else _FINALISTS
        designs = self._optima(count if includes_bias else 1, self.scorer, [two_step_design])
        labelled = [("starting", self.problem.start), ("two-step", two_step_design)]
        labelled += [("one-step", design) for design in designs]
        starting, two_step, *found = self._judged_in_turn(labelled)
        finalists = list(map(_Finalist, designs, found))
        if includes_bias:  # Resampling measures the criterion itself, so it may overrule the search.
            finalists.append(_Finalist(two_step_design, two_step))
            if self.searcher.start_keeps_limits:
                finalists.append(_Finalist(self.searcher.start, starting))
        design, winner = min(finalists, key=lambda finalist: penalised_rmse(finalist.candidate))
        score = self.scorer.score(design)
        if includes_bias:
            self._warn_of_weak_optimum(winner, two_step, score)
        if winner.outcome:
            self.warnings += winner.outcome.warnings
        return Scored(score, design), (starting, two_step, winner._replace(label="one-step"))

    def candidates_with(self, design: Design) -> tuple[Candidate, ...]:
        """Instead of `run`: a design that was found elsewhere, after the starting and the two-step one."""
        return self._side_by_side(self._two_step_design(), design)

    def _side_by_side(self, two_step: Design, found: Design) -> tuple[Candidate, ...]:
        labelled = [("starting", self.problem.start), ("two-step", two_step), ("one-step", found)]
        candidates = self._judged_in_turn(labelled)
        if candidates[-1].outcome:
            self.warnings += candidates[-1].outcome.warnings
        return candidates

    def _judged_in_turn(self, labelled: Sequence[tuple[str, Design]]) -> tuple[Candidate, ...]:
        candidates = []
        with progress_bar("Judging the best designs", len(labelled)) as advance:
            for label, design in labelled:
                candidates.append(self.judged(label, design))
                advance(1)
        return tuple(candidates)

    def _warn(self, kind: WarningKind, text: str) -> None:
        self.warnings.append(WarningText(kind, text))

    def _announce_if_long(self) -> None:
        """The strata of a mixed population make a refit many times dearer than the study's sizes foretell."""
        seconds = self.stated.budget * self.stated.seconds_a_score(self.searcher.start)
        if seconds > _SECONDS_UNTOLD:
            minutes = counted(round(seconds / 60), "minute")
            notice(f"The search refits the model to hundreds of designs. Allow about {minutes} on one core.")

    def stored_over(self, span: tuple[float, float]) -> StoredSource:
        """The same subjects over any range of times."""
        problem = self.problem
        subjects = problem.integration.samples if self.search_method is self.method else None
        stretches = sampled_stretches(problem)
        return StoredSource(problem.study, span, problem.seed, subjects, self.searcher.jobs, stretches)

    def exact_scorer(self) -> CriterionScorer:
        """`scorer` without any short cut that it takes."""
        return self.scorer

    def scorer_over(self, span: tuple[float, float]) -> CriterionScorer:
        """`scorer`, for any range of times."""
        stated = self.stated
        source = self.stored_over(span)
        return RefitScorer(self.problem, self.search_method, source, stated.start, stated.criterion.theta)

    def uncertain_of(self, designs: Mapping[str, Design]) -> Uncertain | None:
        """What the last of these designs delivers over `[generator.uncertainty]`; None without that."""
        return None

    def _on_stored_subjects(self, study: Study) -> Study:
        return on_stored_subjects(study, self.source)

    def _pseudo_true_values(self, study: Study) -> Floats:
        """What the search's method converges to on a study's expected data."""
        integration = replace(self.problem.integration, samples=None)
        return pseudo_true_fit(study, self.search_method, integration, 1).theta

    def best_fit_to(self, design: Design) -> Floats:
        """The pseudo-true values from several starts. The search's own fits have only one."""
        return self._pseudo_true_values(self._on_stored_subjects(self.problem.study_with(design)))

    def _two_step_design(self) -> Design:
        """Fit the model to the starting design, then find the D-optimal design as if that fit were true.

        Where the starting design cannot identify the model, the fit is that to the rich design.
        """
        study = self.problem.study
        theta = self.stated.start
        if not self.stated.is_unidentified(self.problem.start):
            theta = self._pseudo_true_values(self._on_stored_subjects(study))
        values = dict(zip(self.population.names, theta.tolist(), strict=True))
        fitted = study.at_values(values)
        return d_optimal_design(replace(self.problem, study=fitted, method=self.search_method.name))

    def _optima(self, count: int, scorer: CriterionScorer, guesses: Sequence[Design]) -> list[Design]:
        """A search's best few designs, with tidied times. Under `max_arms` it also starts from `guesses`."""
        found = split_optima(self.searcher, scorer, guesses)
        optima = [optimum for optimum in found if math.isfinite(optimum.score)]
        return [self.searcher.tidied(scorer, optimum).design for optimum in optima[:count]]

    def _warn_of_weak_optimum(self, winner: Candidate, two_step: Candidate, score: float) -> None:
        if winner.label != "one-step":
            self._warn(
                WarningKind.COMPARISON,
                f"Under resampling no design that the search found beat the {winner.label} design, "
                "which is kept.",
            )
        elif winner.rmse > _CLEAR_GAIN * two_step.rmse:
            self._warn(
                WarningKind.COMPARISON,
                "One step is little better than two here: the relative RMSEs differ by less than a tenth.",
            )
        if self.search_method is not self.method:
            return
        if winner.rmse > MISLEADING_FORMULA * self.scorer.criterion.measure(score):
            self._warn(
                WarningKind.APPROXIMATION,
                "Resampling shows much larger errors than the formula that guided the search, so a "
                "better design may exist.",
            )

    def judged(self, label: str, design: Design) -> Candidate:
        """The design with the errors in its quantities of interest, relative to their reference values."""
        study = self.problem.study_with(design)
        # On a flat ridge a refit stays where it starts, which would pass for precision.
        outcome = None if self.stated.is_unidentified(design) else self._outcome(study)
        if outcome is None:
            return Candidate(label, study.description())
        return candidate_of(label, study, outcome, self.targets.of(design))

    def _outcome(self, study: Study) -> Outcome | None:
        try:
            with silenced():
                stored = self._on_stored_subjects(study)
                reference = with_derived_references(
                    self.reference, on_source(study, self.source), self.problem.seed
                )
        except ComputationError:
            return None
        return predicted_outcome(stored, self.method, self.integration, reference)
