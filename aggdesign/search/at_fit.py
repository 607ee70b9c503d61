"""The search under a generator where the model or the generator is not classical.

The expected data are more than means and covariances, so a refit to every candidate would cost too much.
The search uses the information at the reference values instead, and resampled trials judge what it finds.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from aggdesign.assess.evaluate import Precision, evaluate
from aggdesign.assess.trials import planned_method, population_of
from aggdesign.assess.truth.pseudo_true import pseudo_true_near
from aggdesign.assess.truth.reference import parameter_references, with_derived_references
from aggdesign.assess.uncertain.classical import require_exact_generator
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.progress import with_progress
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.generators.quantified import with_generator_limits
from aggdesign.likelihood.defaults import information_method, usual_estimator
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.search.algorithms.mixtures import d_optimal_design
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.algorithms.splitting import split
from aggdesign.search.criteria.interest import with_default_interest
from aggdesign.search.design import Design, Scored
from aggdesign.search.optimum import MISLEADING_FORMULA, Candidate
from aggdesign.search.problem import Problem
from aggdesign.search.resampling import candidate_of, penalised_rmse, predicted_outcome
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.refitting import design_key
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.scoring.truth import Targets
from aggdesign.search.searches import Search
from aggdesign.search.undefined_times import GeneratedCurves, gap_warnings, gaps_in, without_end_gaps
from aggdesign.study import Study

_LEAST_GAIN = 0.1
_CLEAR_ERRORS = 2.5
"""Resampling overrules the search for a gain in ln RMSE of at least so much, and of so many of its errors."""
_LEAST_SHARE = 0.01
"""Of a variance's stated value. One that a fit leaves at 0 is designed for at this much."""


def estimator_of(problem: Problem) -> Method:
    """What fits the generator's data: the problem's method, unless that is only the usual information."""
    study = problem.study
    method = method_named(problem.method)
    if method is not information_method(study.model):
        return method
    return planned_method(study) or usual_estimator(population_of(study), method.name)


def taken_as_true(problem: Problem, theta: Floats) -> Problem:
    """The problem without its generator, and with the model at the values of a fit to that."""
    population = population_of(problem.study)
    is_spread = np.arange(len(theta)) >= population.typical
    theta = np.where(is_spread & (theta == 0), _LEAST_SHARE * population.theta, theta)
    values = dict(zip(population.names, theta.tolist(), strict=True))
    study = with_generator_limits(problem.study).at_values(values)
    method = method_named(problem.method).stand_in_for(study.model) or problem.method
    return replace(problem, study=study.unchecked(generator=None), method=method)


class SearchAtFit(Search):
    """Takes the model as true at its reference values, and then sets the optimum beside two other designs.

    Attributes:
        estimator: Fits the generator's data, for the reference values and in the resampled trials.
        is_overruled: After `run`, whether resampling chose another design than the search did.
    """

    scorer: InformationScorer

    def __init__(self, searcher: Searcher, warnings: list[WarningText]) -> None:
        require_exact_generator(searcher.problem.study)
        gaps = gaps_in(searcher.problem, GeneratedCurves(searcher.problem))
        if gaps:
            searcher = Searcher(without_end_gaps(searcher.problem, gaps), searcher.jobs, searcher.scheduler)
        problem = searcher.problem
        study = problem.study
        population = population_of(study)
        self.estimator = estimator_of(problem)
        self.reference = parameter_references(
            study, self.estimator, problem.integration, searcher.jobs, problem.rich_span
        )
        self.centre = self.reference.of(population.names)
        self.targets = Targets(
            with_default_interest(study, population), population, self.centre, problem.seed
        )
        scorer = InformationScorer(taken_as_true(problem, self.centre))
        super().__init__(searcher, scorer, [*warnings, *gap_warnings(gaps), *self.reference.warnings])
        self.is_overruled = False
        self._judged: dict[Hashable, Candidate] = {}
        typical = zip(population.names[: population.typical], self.centre, strict=False)
        values = ", ".join(f"{name} = {value:.3g}" for name, value in typical)
        self._warn(
            WarningKind.APPROXIMATION,
            f"The search used the information of {scorer.method.name} at the reference values ({values}), so "
            "it took the model's variability as true and did not aim at less bias. Fits by "
            f"{self.estimator.name} to resampled trials give the bias and the RMSE, and a design with a "
            "lower RMSE may exist.",
        )

    def run(self) -> None:
        """Where the criterion includes bias, the starting or the two-step design may prove the better."""
        best = self.searcher.run(self.scorer)[0]
        if self.problem.settings.max_arms > 1:
            best, _ = split(self.searcher, self.scorer, best)
        self.best = self.searcher.tidied(self.scorer, best)
        two_step = self._two_step_design()
        self._set_beside(two_step)
        if self.problem.criterion_type.includes_bias:
            others = {"two-step": two_step}
            if self.searcher.start_keeps_limits:
                others["starting"] = self.searcher.start
            self._let_resampling_choose(others)
            self._note_error_of_efficiency()
        self._add_warnings_of_refits()

    def _note_error_of_efficiency(self) -> None:
        if self.problem.settings.confirm and (error := 2 * _error_of_log_ratio(self.candidates[-1])):
            self.notes += (
                f"The efficiency is from refits, with a Monte Carlo error of about {error:.0%}. A higher "
                "optimize.confirm lowers that.",
            )

    def adopt(self, design: Design) -> None:
        """Set it beside the starting and the two-step design."""
        super().adopt(design)
        self._set_beside(self._two_step_design())
        self._add_warnings_of_refits()

    def judged(self, design: Design) -> Candidate:
        """Each design is resampled once. One that cannot estimate what is asked has no figures."""
        key = design_key(design)
        if key not in self._judged:
            problem = self.problem
            study = problem.study_with(design)
            outcome = None
            if self.scorer.estimable(design):
                reference = with_derived_references(self.reference, study, problem.seed)
                outcome = predicted_outcome(
                    study, self.estimator, problem.integration, reference, self.searcher.jobs
                )
            self._judged[key] = Candidate("one-step", study.description())
            if outcome is not None:
                self._judged[key] = candidate_of("one-step", study, outcome, self.targets.of(design))
        return self._judged[key]

    def judge(self) -> CriterionScorer:
        """The information, unless resampling has shown that it misleads."""
        return _ByResampling(self) if self.is_overruled else self.scorer

    def _two_step_design(self) -> Design:
        """D-optimal at the fit to the starting design, or else at the reference values."""
        problem = self.problem
        theta = self.centre
        if self.scorer.estimable(problem.start):
            with suppress(AggdesignError):
                fit = pseudo_true_near(problem.study, self.estimator, problem.integration, theta)
                theta = fit.theta if fit.minimum.converged else theta
        return d_optimal_design(taken_as_true(problem, theta))

    def _set_beside(self, two_step: Design) -> None:
        labelled = [("starting", self.problem.start), ("two-step", two_step), ("one-step", self.best.design)]
        self.candidates = tuple(
            self.judged(design)._replace(label=label)
            for label, design in with_progress("Judging the best designs", labelled)
        )

    def _let_resampling_choose(self, others: dict[str, Design]) -> None:
        label = min(others, key=lambda label: penalised_rmse(self.judged(others[label])))
        design = others[label]
        other = self.judged(design)
        clear_gain = max(_LEAST_GAIN, _CLEAR_ERRORS * _error_of_log_ratio(other))
        if penalised_rmse(other) < math.exp(-clear_gain) * penalised_rmse(self.candidates[-1]):
            self.is_overruled = True
            self.best = Scored(self.scorer.score(design), design)
            self.candidates = (*self.candidates[:-1], other)
            text = f"Under resampling the {label} design beat the one that the search found, and is kept."
            self._warn(WarningKind.COMPARISON, text)

    def _add_warnings_of_refits(self) -> None:
        found = self.candidates[-1]
        if found.outcome:
            self.warnings += found.outcome.warnings
        criterion = self.scorer.criterion
        if criterion.includes_bias and found.rmse > MISLEADING_FORMULA * criterion.measure(self.best.score):
            text = "Resampling shows much larger errors than the information that guided the search."
            self._warn(WarningKind.APPROXIMATION, text)

    def evaluated(self, study: Study) -> Precision:
        """By the estimator."""
        problem = self.problem
        return evaluate(study, self.estimator, problem.fim, problem.integration, self.searcher.jobs)


def _error_of_log_ratio(candidate: Candidate) -> float:
    """Of two RMSEs that each rest on as many trials as this one, if errors are normal; 0 without trials."""
    return len(candidate.outcome.estimates) ** -0.5 if candidate.outcome else 0.0


class _ByResampling(CriterionScorer):
    """-ln of the mean squared relative error of resampled trials. It is for a few designs only."""

    def __init__(self, search: SearchAtFit) -> None:
        self.search = search
        self.criterion = search.scorer.criterion

    def score(self, design: Design) -> float:
        """-inf if the trials cannot be fitted."""
        return -2 * math.log(penalised_rmse(self.search.judged(design)) / 100)
