"""An alternative model's fits to the trials of an SSE, with objectives on the scale of the study's own."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aggdesign.assess.simulation.alternatives.matching import Alternative
from aggdesign.assess.simulation.alternatives.references import (
    NO_REFERENCE,
    alternative_reference,
    alternative_truths,
    without_unknown_biases,
)
from aggdesign.assess.simulation.outcome import Outcome, reference_warnings
from aggdesign.assess.simulation.replicates import Refitter, TrialFit, Trials, stream
from aggdesign.assess.simulation.robust import PerturbedTrials, check_robust
from aggdesign.assess.simulation.sse import Plan, Store, fitted_outcome, saved_fits
from aggdesign.assess.simulation.trial_fits import SimulatedTrials, needs_every_covariate
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import AggdesignError, InputError
from aggdesign.core.progress import silenced
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.optimiser.restarts import TIE
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Integration, Method
from aggdesign.population.samples import samples_of
from aggdesign.study import Model, Study
from aggdesign.study.base import FrozenDict
from aggdesign.study.datasets import IndividualData
from aggdesign.study.settings.generator import as_generator

REACH = 1e4
"""A positive typical value without bounds of its own stays within this factor of the model's."""
_TRIALS_CHECKED = 8
_LOG_OF_BASE = {"log": 1.0, "log10": np.log(10)}


@dataclass(frozen=True, eq=False, kw_only=True)
class _AlternativeRefitter(Refitter):
    """Fits from the model's own values and from a second start, and keeps the better.

    A wrong model has no true values to start from. Its own may be far off, and those that it converges to
    may lie on a bound that a search does not leave. A poor fit would count against it in the choice.

    Attributes:
        own: The study's model, whose objective this one's is made comparable with.
        second_start: (parameters,).
    """

    own: Model
    second_start: Floats | None = None

    def fit(self, trial: IndividualData, start: Floats) -> TrialFit | None:
        """A trial of which the two models would use different observations counts as failed."""
        model = self.population.model
        if any(_unshared(trial, model, self.own)):
            return None
        best = super().fit(trial, start)
        second = None if self.second_start is None else super().fit(trial, self.second_start)
        if second is not None and (best is None or _is_better(second, best)):
            best = second
        if best is None:
            return None
        ofv = best.minimum.ofv + _jacobian_term(trial, model) - _jacobian_term(trial, self.own)
        return best._replace(minimum=best.minimum._replace(ofv=ofv))


class AlternativeFitting:
    """One alternative in an SSE. Making it refuses what would fail every trial, before any is fitted.

    Args:
        alternative: The model, on the study's design.
        method: The estimator.
        integration: Its draws or nodes, and the seed of the trials.
        plan: How many trials there are, and how they are summarised.
        jobs: The processes that share the work.
    """

    def __init__(
        self, alternative: Alternative, method: Method, integration: Integration, plan: Plan, jobs: int | None
    ) -> None:
        self.alternative = alternative
        self.plan = plan
        self.jobs = jobs
        truth = alternative.truth
        fitted = alternative.fitted.unchecked(model=within_reach(alternative.fitted.model))
        population = population_of(fitted)
        every_covariate = needs_every_covariate(truth, fitted.model)
        trials: Trials = SimulatedTrials(truth, population.theta, every_covariate)
        if plan.robust:
            check_robust(fitted)
            trials = PerturbedTrials(truth, population_of(truth), population.theta, every_covariate)
        self._refitter = _AlternativeRefitter(
            fitted, population, method, integration, trials, plan.intervals, own=truth.model
        )
        first_trials = [trials(stream(integration.seed, number))[0] for number in range(_TRIALS_CHECKED)]
        _check_same_observations(first_trials, fitted.model, truth.model)
        self._warnings: Warnings = (*alternative.warnings, *replace(self._refitter).check())
        self._reference = alternative_reference(alternative, method, integration, jobs)

    def outcome(self, own: Outcome, store: Store | None, scheduler: str | None) -> Outcome:
        """Fit the trials that `store` does not hold yet, and summarise them all. `own` is the study's."""
        method = self._refitter.method
        integration = self._refitter.integration
        saved = saved_fits(store, self._refitter.population.names, method, integration, self.plan)
        reference = self._reference
        refitter = replace(self._refitter, second_start=self._pseudo_true_values(scheduler))
        label = f"Fitting {self.alternative.name}"
        truths = None
        if self.plan.robust:
            truths = alternative_truths(self.alternative, reference, own.replicates.starts)
        outcome = fitted_outcome(
            refitter, saved, self.plan, reference, store, self.jobs, scheduler, label, truths
        )
        known = [name for name in outcome.all_names if reference.origins[name] != NO_REFERENCE]
        warnings = [*self._warnings, *outcome.warnings, *reference_warnings(known, reference)]
        warnings += _failure_warning(outcome, self.alternative.truth.model)
        return replace(without_unknown_biases(outcome), warnings=tuple(dict.fromkeys(warnings)))

    def _pseudo_true_values(self, scheduler: str | None) -> Floats | None:
        """Where its estimates settle in large trials. None if that fit fails, as it is only a start."""
        study = _under_truth(self._refitter.study, self.alternative.truth)
        try:
            with silenced():
                fit = pseudo_true_fit(
                    study, self._refitter.method, self._refitter.integration, self.jobs, scheduler=scheduler
                )
        except AggdesignError:
            return None
        return fit.theta


def within_reach(model: Model) -> Model:
    """The model with bounds on its lognormal typical values, where it states none.

    A parameter that the truth has no use for runs off, as does the flow to a compartment that is not there.
    Far out the objective is flat, so a search that starts there misses any minimum. A solution that the user
    has written as a formula may also lose its digits there, and the rounding passes for a better fit.
    """
    parameters = dict(model.parameters)
    for name, parameter in model.parameters.items():
        if parameter.link == "log" and parameter.estimates("value"):
            lower = parameter.lower or parameter.value / REACH
            upper = parameter.upper or parameter.value * REACH
            parameters[name] = parameter.unchecked(lower=lower, upper=upper)
    return model.unchecked(parameters=FrozenDict(parameters))


def _under_truth(fitted: Study, truth: Study) -> Study:
    """The alternative's study, whose generator is the study's or else the study's model."""
    if truth.generator is not None:
        return fitted
    return fitted.unchecked(generator=as_generator(truth.model))


def _is_better(fit: TrialFit, other: TrialFit) -> bool:
    gain = other.minimum.ofv - fit.minimum.ofv
    return gain > TIE or (gain > -TIE and fit.minimum.converged and not other.minimum.converged)


def _measured(trial: IndividualData, model: Model) -> Iterator[tuple[str, Floats]]:
    """Each output, with its observations that are not below a limit of quantification."""
    outputs = samples_of(trial.schedules, tuple(model.outputs)).outputs[trial.schedule_of]
    is_measured = np.isfinite(trial.values)
    is_measured &= trial.sides == 0
    for index, name in enumerate(model.outputs):
        yield name, trial.values[is_measured & (outputs == index)]


def _is_used(values: Floats, model: Model, name: str) -> Bools:
    """An objective passes over a value that has no logarithm, and over a 0 that can have no error."""
    if model.outputs[name].transform:
        return values > 0
    return (values != 0) | model.has_additive_error(name)


def _unshared(trial: IndividualData, model: Model, own: Model) -> Iterator[str]:
    """The outputs of which one of the models would use observations that the other passes over."""
    if (trial.values <= 0).any():
        for name, values in _measured(trial, model):
            if (_is_used(values, model, name) != _is_used(values, own, name)).any():
                yield name


def _failure_warning(outcome: Outcome, own: Model) -> Iterator[WarningText]:
    outputs = outcome.study.model.outputs
    differing = [name for name, output in outputs.items() if output.transform != own.outputs[name].transform]
    if differing and outcome.counts()["failed"]:
        yield WarningText(
            WarningKind.FAILURES,
            f"A fit counts as failed where a value of {listed(differing)} is 0 or less, and has no "
            "logarithm. Leaving those trials out favours the model of logs. An lloq in the study keeps them.",
        )


def _check_same_observations(trials: Sequence[IndividualData], model: Model, own: Model) -> None:
    """Refuse the model if over half of the trials would count as failed."""
    counts = Counter(name for trial in trials for name in _unshared(trial, model, own))
    for name in (name for name, count in counts.items() if count > len(trials) / 2):
        place = f"model.outputs.{name}"
        if model.outputs[name].transform != own.outputs[name].transform:
            cause = (
                f"The two models differ in the transform of {name}, and the trials have values of 0 or less, "
                "which have no logarithm"
            )
        else:
            cause = (
                f"The trials have values of {name} that are exactly 0, which only an additive error can use"
            )
        fix = "So that both fit the same data, give the study an lloq above 0, or leave out those samples"
        raise InputError(cause, fix, place)


def _jacobian_term(trial: IndividualData, model: Model) -> float:
    """What turns the objective of the transformed observations into that of the observations themselves."""
    if not any(output.transform for output in model.outputs.values()):
        return 0.0
    term = 0.0
    for name, values in _measured(trial, model):
        if transform := model.outputs[name].transform:
            term += 2 * np.log(values[values > 0] * _LOG_OF_BASE[transform]).sum()
    return float(term)
