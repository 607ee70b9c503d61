"""Design under a generator in one step, set beside the starting design and the usual two steps."""

import math
from dataclasses import replace

import numpy as np

from aggdesign.assess.prediction.predict import predict_outcome
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.assess.truth.reference import reference_values, rich_study
from aggdesign.core.errors import ComputationError
from aggdesign.core.progress import silenced
from aggdesign.generators.registry import on_source
from aggdesign.generators.stored import StoredSource
from aggdesign.likelihood.registry import method_named
from aggdesign.population.draws import strata
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.criteria.interest import interest_of, values_of
from aggdesign.search.criteria.rmse import with_interest
from aggdesign.search.optimum import Contender
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.scoring.scorer import Design, Scored
from aggdesign.study import Study

_FINALISTS = 3
_REFIT_SAMPLES = 256


class OneStep:
    def __init__(self, problem: Problem, searcher: Searcher, jobs: int | None) -> None:
        study, self.method = problem.study, method_named(problem.method)
        self.problem, self.searcher, self.jobs = problem, searcher, jobs
        self.cheap, self.population = (
            method_named(self.method.refit_stand_in or problem.method),
            population_of(study),
        )
        sampled = np.concatenate([group.times for group in problem.start])
        span = min(problem.span[0], sampled.min()), max(problem.span[1], sampled.max())
        own_samples = problem.integration.samples if self.cheap is self.method else None
        self.source = StoredSource(study, span, problem.seed, own_samples, jobs)
        sampled_rule = self.method.draws_moments and problem.integration.samples is None
        self.integration = (
            replace(problem.integration, samples=_REFIT_SAMPLES) if sampled_rule else problem.integration
        )
        stored, plain = self.stored(study), replace(problem.integration, samples=None)
        self.rich = pseudo_true_fit(rich_study(stored, problem.span), self.cheap, plain, 1)
        given = [
            study.reference.get(name, value)
            for name, value in zip(self.population.names, self.rich.theta, strict=True)
        ]
        self.scorer = RefitScorer(problem, self.cheap, self.source, self.rich.theta, np.array(given))
        self.reference = reference_values(stored, self.method, self.integration, 1, problem.span)
        self.notes = [*self.source.notes, *self.reference.warnings]
        if self.cheap is not self.method:
            self.notes.append(
                f"The search refitted by {self.cheap.name}; {self.method.name} judged its best "
                "designs and gives the figures."
            )

    def stored(self, study: Study) -> Study:
        """The study on the stored population, unless each subject's covariates must be drawn with their
        curve.
        """
        if study.generator is None or any(len(strata(study.model, arm)) > 1 for arm in study.arms):
            return study
        for arm in study.arms:
            self.source.stored(arm)
        return on_source(study, self.source)

    def _two_step(self) -> Design:
        """Fit the model to the starting design, then find the D-optimal design as if that fit were true."""
        study = self.problem.study
        fit = pseudo_true_fit(self.stored(study), self.cheap, replace(self.integration, samples=None), 1)
        values = dict(zip(self.population.names, fit.theta.tolist(), strict=True))
        fitted = study.at_values(values).unchecked(generator=None)
        problem = replace(self.problem, study=fitted, method=self.cheap.name, fim="block", criterion="D")
        searcher, scorer = Searcher(problem), InformationScorer(problem)
        return searcher.tidied(scorer, searcher.run(scorer)[0]).design

    def run(self) -> tuple[Scored, tuple[Contender, ...]]:
        usual = self._two_step()
        optima = [one for one in self.searcher.run(self.scorer) if math.isfinite(one.score)]
        by_rmse = self.problem.criterion == "rmse"
        finalists = [
            self.searcher.tidied(self.scorer, one).design for one in optima[: _FINALISTS if by_rmse else 1]
        ]
        others = [self._judged("starting", self.problem.start), self._judged("two-step", usual)]
        judged = [(design, self._judged("one-step", design)) for design in finalists]
        if by_rmse:
            judged.append((usual, others[1]))
            if (
                self.problem.study_with(self.searcher.start).arms
                == self.problem.study_with(self.problem.start).arms
            ):
                judged.append((self.searcher.start, others[0]))
        design, winner = min(
            judged,
            key=lambda pair: np.nan_to_num(pair[1].rmse, nan=np.inf) * (1.5 if pair[1].ambiguous else 1),
        )
        if winner.label != "one-step":
            self.notes.append(
                f"Under resampling no design that the search found beat the {winner.label} design, "
                "which is kept."
            )
        elif by_rmse and winner.rmse > 0.9 * others[1].rmse:
            self.notes.append(
                "One step is little better than two here: the relative RMSEs differ by less than a tenth."
            )
        if (
            by_rmse
            and self.cheap is self.method
            and winner.rmse > 1.5 * self.scorer.measure(self.scorer.score(design))[1]
        ):
            self.notes.append(
                "Resampling shows much larger errors than the formula that guided the search, so a "
                "better design may exist."
            )
        self.notes += winner.outcome.warnings if winner.outcome else ()
        return Scored(self.scorer.score(design), design), (*others, winner._replace(label="one-step"))

    def _judged(self, label: str, design: Design) -> Contender:
        study, refits = self.problem.study_with(design), self.problem.settings.confirm
        try:
            with silenced():
                outcome = predict_outcome(
                    self.stored(study),
                    self.method,
                    self.integration,
                    self.reference,
                    max(refits, 20) if refits else None,
                    1,
                )
        except ComputationError:
            return Contender(label, study.description())
        asked = with_interest(study, self.population)
        names, truth, _ = interest_of(asked, self.population, self.reference.of(self.population.names))
        estimates = outcome.estimates[np.isfinite(outcome.estimates).all(axis=1)]
        errors = 100 * (values_of(asked, self.population, estimates) - truth) / np.abs(truth)
        rmse = np.sqrt((errors**2).mean(axis=0))
        rows = zip(truth.tolist(), errors.mean(axis=0).tolist(), rmse.tolist(), strict=True)
        overall = float(np.sqrt((rmse**2).mean()))
        return Contender(
            label,
            study.description(),
            outcome,
            overall,
            dict(zip(names, rows, strict=True)),
            outcome.ambiguous,
        )
