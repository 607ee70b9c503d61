"""Departures under a generator: the model is fitted to the expected data of all schedules at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from aggdesign.assess.evaluate import evaluate
from aggdesign.assess.trials import planned_method, population_of
from aggdesign.assess.truth.reference import reference_values
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import AggdesignError, ComputationError, InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.covariance import sandwich
from aggdesign.estimate.derived import derived_fields, derived_of
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import listed
from aggdesign.generators.quantified import with_generator_limits
from aggdesign.generators.stored import StoredSource
from aggdesign.likelihood.method import InformationRequest
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.departures.base import Delivered, Departures
from aggdesign.questions.departures.bias import (
    Errors,
    bias_warnings,
    error_sentences,
    errors_of,
    errors_table,
)
from aggdesign.questions.departures.rooms import keep_to_generator
from aggdesign.questions.departures.spread import SpreadSubgroups
from aggdesign.questions.window_limits import WindowLimits
from aggdesign.search.criteria.d import D
from aggdesign.search.criteria.factorisation import RIDGE, log_determinants
from aggdesign.search.criteria.interest import with_default_interest
from aggdesign.search.design import Design
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.refitting import Refit, RefitScorer
from aggdesign.search.scoring.truth import Targets
from aggdesign.search.variables.region import Range, hull

_FAILURES = (AggdesignError, np.linalg.LinAlgError)
_CLEAR_OF_ZERO = 50.0
"""The relative standard error, in percent, below which a positive parameter is judged on its log scale."""
_LEAST_RISE = 0.1
"""The share by which the cost of moving a sample is taken to rise across its room, at the least."""


class _Fitted(NamedTuple):
    """A converged fit to the expected data of some groups, and their information (p, p) without the prior."""

    sampled: Design
    refit: Refit
    information: Floats


class ByRefitting(Departures):
    """The information is as `evaluate` has it under a generator, and the errors are by the sandwich.

    Every fit is to the same stored subjects, so that little Monte Carlo error is left in a difference.
    Their curves are followed most closely over the `stretches` of the span that are given.
    """

    most_schedules = 128

    def __init__(self, problem: Problem, span: Range, stretches: Sequence[Range] = ()) -> None:
        self.study = study = problem.study
        self.problem = replace(problem, criterion=D.name)
        self.method = method_named(method_named(problem.method).refit_stand_in or problem.method)
        self.population = population_of(study)
        self.design = problem.start
        integration = problem.integration
        as_planned = evaluate(study, self.method, problem.fim, integration, 1)
        if not as_planned.uncertainty.is_determined:
            raise InputError(as_planned.uncertainty.warnings[0], place="arms")
        self._prior = np.zeros_like(as_planned.information) if as_planned.prior is None else as_planned.prior
        self._reference = reference_values(study, self.method, integration, 1)
        reference = self._reference.of(self.population.names)
        of_interest = with_default_interest(study, self.population)
        self._target = Targets(of_interest, self.population, reference, problem.seed).of(self.design)
        source = StoredSource(study, span, problem.seed, integration.samples, 1, stretches)
        start = as_planned.uncertainty.values
        self._scorer = RefitScorer(self.problem, self.method, source, start, reference)
        self._planned = self._fitted(self.design, "as planned")
        self.planned = self._uncertainty(self._planned)
        is_positive = space_of(self.population).least >= 0
        self._is_relative = is_positive & (self.planned.relative_errors < _CLEAR_OF_ZERO)
        self.sentence = self._sentence()
        known = (*as_planned.warnings, *source.warnings, *self._reference.warnings, *self._own_warnings())
        self.warnings = tuple(dict.fromkeys(known))

    @classmethod
    def within(cls, problem: Problem, allowed: WindowLimits) -> Self:
        """The rooms are first cut down to the times at which the generator has values."""
        keep_to_generator(allowed, problem)
        rooms = [(low, high) for low, high in allowed.rooms.T.tolist()]
        return cls(problem, hull(rooms), rooms)

    @classmethod
    def at_planned_times(cls, problem: Problem) -> Self:
        """The generator need have no values before the first of them."""
        moments = [(time, time) for time in problem.start_times.tolist()]
        return cls(problem, hull(moments), moments)

    def _sentence(self) -> str:
        generator = self.study.generator
        unused = ", and leave out [generator.uncertainty]" if generator and generator.uncertainty else ""
        return (
            f"These figures are from fits by method {self.method.name} to the generator's expected data, "
            f"with the {self.problem.fim} information. They hold only if the generator is exact{unused}."
        )

    def _own_warnings(self) -> Iterator[WarningText]:
        asked = self.problem.method
        if self.method.name != asked:
            text = f"The fits are by {self.method.name}: {asked} is too costly here."
            yield WarningText(WarningKind.APPROXIMATION, text)
        estimator = planned_method(self.study) or method_named(asked)
        if estimator is not self.method:
            text = (
                f"The bias is that of {self.method.name}, and includes the error of its linearisation. "
                f"`predict --method {estimator.name}` gives that of {estimator.name} at the planned times."
            )
            yield WarningText(WarningKind.APPROXIMATION, text)
        if self.study.optimize.prior:
            text = (
                "The efficiency is that of the prior and this study together. The bias and the RMSE are "
                "those of this study alone."
            )
            yield WarningText(WarningKind.COMPARISON, text)

    def spread(self, allowed: WindowLimits) -> SpreadSubgroups:
        """Subgroups have times of their own, and are fitted together."""
        return _MovingOneSample(allowed, self._log_efficiency, self.problem.seed)

    def in_windows(self, allowed: WindowLimits, limits: Floats) -> Delivered:
        """From one fit to those subgroups."""
        remedy = "For windows that keep the RMSE, use `protocol --keep`."
        return self._delivered_by(self.spread(allowed).subgroups(limits), remedy)

    def as_sampled(self, sampled: Design) -> Delivered:
        """From one fit to them all."""
        return self._delivered_by(sampled, "More subjects do not remove bias.")

    def _delivered_by(self, sampled: Design, remedy: str) -> Delivered:
        """The `remedy` ends any warning of bias."""
        fitted = self._fitted(sampled, "with these departures")
        delivered = self._delivered(self._uncertainty(fitted), partial(self._efficiency, fitted))
        planned = self._errors(self._planned)
        actual = self._errors(fitted)
        of_plan = {"parameters": self.planned.by_name(), **derived_fields(self._of_derived(self.planned))}
        return delivered._replace(
            fields={**actual.added_to(delivered.fields), "planned": planned.added_to(of_plan)},
            tables=(*delivered.tables, errors_table(planned, actual)),
            warnings=(
                *delivered.warnings,
                *self._bound_warnings(fitted.refit.free),
                *bias_warnings(planned, actual, delivered.efficiency, remedy),
            ),
            sentences=tuple(error_sentences(planned, actual)),
        )

    def _fitted(self, sampled: Design, how: str = "") -> _Fitted:
        """A fit that fails raises an error, which says `how` the subjects were sampled."""
        try:
            with np.errstate(all="ignore"):
                refit = self._scorer.refit(sampled)
                if refit.converged:
                    return _Fitted(sampled, refit, self._information(sampled, refit))
            reason = f"It does not converge ({refit.minimum.message})."
        except _FAILURES as error:
            reason = str(error)
        raise ComputationError(f"The model cannot be fitted to the generator's data {how}. {reason}")

    def _information(self, sampled: Design, refit: Refit) -> Floats:
        """The full one is half the Hessian, and the block one is the method's own at the fit's values."""
        if self.problem.fim == "full":
            return refit.curvature / 2
        population = population_of(with_generator_limits(self.study))
        request = InformationRequest(population, refit.theta, self.problem.fim, self.problem.integration)
        by_group = self.method.information(request, [self.problem.arm_of(group) for group in sampled])
        subjects = [group.subjects for group in sampled]
        return np.tensordot(subjects, [of_subject.matrix for of_subject in by_group], 1)

    def _uncertainty(self, fitted: _Fitted) -> Uncertainty:
        information = fitted.information + self._prior
        return Uncertainty.of(self.population.names, fitted.refit.theta, information, fitted.refit.free)

    def _log_efficiency(self, sampled: Design) -> float:
        """-inf if the fit fails."""
        try:
            efficiency = self._efficiency(self._fitted(sampled), 1.0)
        except ComputationError:
            return -math.inf
        return math.log(efficiency) if efficiency > 0 else -math.inf

    def _efficiency(self, fitted: _Fitted, factor: float) -> float:
        """Over the parameters that neither fit leaves at a bound, so that the determinants are alike.

        Most count by their relative errors. Otherwise a bias that shrinks a value, and its standard error
        with it, would pass for a gain in precision.
        """
        planned = self._planned
        free = fitted.refit.free & planned.refit.free
        both = np.array([factor * fitted.information, planned.information]) + self._prior
        log_det, as_planned = log_determinants(np.ascontiguousarray(both[:, free][:, :, free]), RIDGE)
        is_relative = free & self._is_relative
        shifts = np.log(fitted.refit.theta[is_relative] / planned.refit.theta[is_relative])
        return math.exp((log_det - as_planned + 2 * shifts.sum()) / free.sum())

    def _bound_warnings(self, free: Bools) -> Warnings:
        changed = list(compress(self.population.names, free != self._planned.refit.free))
        if not changed:
            return ()
        text = (
            f"The fit leaves {listed(changed)} at a bound either as planned or with the departures, but not "
            "both. The D-efficiency is that of the other parameters."
        )
        return (WarningText(WarningKind.AT_BOUND, text, changed),)

    def _errors(self, fitted: _Fitted) -> Errors:
        refit = fitted.refit
        theta = refit.theta
        score_covariance = refit.score_covariance + self._between_schedules(fitted)
        covariance = sandwich(refit.curvature, score_covariance, refit.free)

        def sds(gradients: Floats) -> Floats:
            return np.sqrt(np.maximum(((gradients @ covariance) * gradients).sum(axis=1), 0.0))

        names = self.population.names
        by_name = dict(errors_of(names, theta, sds(np.eye(len(theta))), self._reference.of(names)))
        if derived := derived_of(self.study, self.population, theta):
            reference = self._reference.of(derived.names)
            by_name.update(errors_of(derived.names, derived.values, sds(derived.gradients), reference))
        interest = self._target.quantities.at(theta)
        of_interest = errors_of(interest.names, interest.values, sds(interest.gradients), self._target.truth)
        for name, error in of_interest:
            by_name.setdefault(name, error)
        return Errors(by_name, interest.names)

    def _between_schedules(self, fitted: _Fitted) -> Floats:
        """What the gradient's covariance (p, p) gains because a subject's schedule is a matter of chance.

        A wrong model fits each schedule differently, so their subjects have different mean gradients.
        """
        gradients = fitted.refit.gradients
        subjects = np.array([group.subjects for group in fitted.sampled])
        origins = np.array([group.origin for group in fitted.sampled])
        covariance = (gradients.T / subjects) @ gradients
        for group in self.design:
            of_arm = gradients[origins == group.origin].sum(axis=0)
            covariance -= np.outer(of_arm, of_arm) / group.subjects
        return covariance


class _MovingOneSample(SpreadSubgroups):
    """Shapes the windows as `SpreadSamples` does, in the fewer steps that refits can afford."""

    steps = np.array([0.0, 0.01, 0.03, 0.07, 0.15, 0.3, 0.5, 0.75, 1.0])

    @cached_property
    def changes(self) -> Floats:
        """Always rising. Over a flat stretch a window would leap from too narrow to too wide."""
        return super().changes * (1 + _LEAST_RISE * self.steps)

    def _moved(self, window: int, time: float) -> Iterator[Design]:
        """One sample moves alone, and one stands for its replicates."""
        design = self.allowed.design
        for position, (group, windows) in enumerate(self.groups):
            sharing = np.flatnonzero(windows == window)
            for sample in dict(zip(group.outputs[sharing].tolist(), sharing, strict=True)).values():
                times = group.times.copy()
                times[sample] = time
                yield (*design[:position], group._replace(times=times), *design[position + 1 :])
