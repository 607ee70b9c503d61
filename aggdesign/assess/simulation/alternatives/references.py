"""What the bias of an alternative model's estimates is measured against."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from aggdesign.assess.simulation.alternatives.matching import Alternative, usable_derived
from aggdesign.assess.simulation.outcome import QUANTILES, Outcome
from aggdesign.assess.simulation.robust import true_values
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.reference import Reference, reference_values, with_derived_references
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Integration, Method
from aggdesign.population.population import Entry, entries
from aggdesign.study import Model, Study
from aggdesign.study.base import FrozenDict

NO_REFERENCE = "none"
"""The origin of a name that has no true value. Its value is 0 until `without_unknown_biases` removes it."""

_FREE_OF_REFERENCE = (
    "mean",
    "mean_mcse",
    "sd",
    "sd_mcse",
    *QUANTILES,
    "median_mcse",
    "intervals",
    "at_bound",
)


def alternative_reference(
    alternative: Alternative, method: Method, integration: Integration, jobs: int | None
) -> Reference:
    """Its own `[reference]`, and then the study's for the same names.

    Under a generator the rest are what they would be if it were the study's model. Otherwise they are the
    true model's values of the same names, and a name that the truth lacks has none.
    """
    fitted = alternative.fitted
    truth = alternative.truth
    names = (*population_of(fitted).names, *fitted.derived)
    unlike = {entry.name for entry in entries(fitted.model) if _is_on_other_scale(entry, fitted, truth)}
    of_study = {
        name: value for name, value in truth.reference.items() if name in names and name not in unlike
    }
    stated = of_study | dict(fitted.reference)
    if truth.generator is not None:
        reference = reference_values(
            fitted.unchecked(reference=FrozenDict(stated)), method, integration, jobs
        )
        return reference._replace(warnings=(*reference.warnings, *_own_fit_warning(reference)))

    of_model = _true_values(alternative, integration.seed)
    values = dict.fromkeys(names, 0.0)
    origins = dict.fromkeys(names, NO_REFERENCE)
    for name in names:
        if name in stated:
            values[name] = stated[name]
            origins[name] = "file"
        elif name in of_model.values and name not in unlike:
            values[name] = of_model.values[name]
            origins[name] = of_model.origins.get(name, "model")
    by_name = [name for name in fitted.model.parameters if origins.get(name) == "model"]
    return Reference(values, origins, tuple(_meaning_warning(fitted.model, truth.model, by_name)))


def alternative_truths(alternative: Alternative, reference: Reference, thetas: Floats) -> dict[str, Floats]:
    """In robustness mode, what each name's reference is in every trial, (trials,).

    Args:
        alternative: It has no `[reference]`.
        reference: Its `alternative_reference`. That holds for a name whose true value is not drawn.
        thetas: The true model's parameters, (trials, parameters).
    """
    drawn = true_values(_with_all_derived(alternative), thetas)
    for entry in entries(alternative.fitted.model):
        own = _counterpart(alternative.truth.model, entry)
        if own is not None and own.name in drawn:
            drawn[entry.name] = drawn[own.name]
    return {
        name: drawn[name]
        if name in drawn and reference.origins[name] != NO_REFERENCE
        else np.full(len(thetas), value)
        for name, value in reference.values.items()
    }


def without_unknown_biases(outcome: Outcome) -> Outcome:
    """With NaN for the reference of a name that has none, and for every statistic that would need it."""
    origins = outcome.reference.origins
    is_unknown = np.array([origins[name] == NO_REFERENCE for name in outcome.names])
    statistics = {
        key: column if key in _FREE_OF_REFERENCE else np.where(is_unknown, np.nan, column)
        for key, column in outcome.statistics.items()
    }
    values = {
        name: math.nan if origins[name] == NO_REFERENCE else value
        for name, value in outcome.reference.values.items()
    }
    return replace(
        outcome,
        statistics=statistics,
        reference=outcome.reference._replace(values=values),
        derived=outcome.derived and without_unknown_biases(outcome.derived),
    )


def value_in(model: Model, entry: Entry) -> float | None:
    """The value that a model gives to a parameter of another model. None if it has nothing of the kind.

    A variance or a covariance that it does without is 0, and a power of the prediction is 1.
    """
    if (own := _counterpart(model, entry)) is not None:
        return own.value
    if entry.error_kind is not None:
        return entry.error_kind.when_absent
    return 0.0 if set(entry.owners) <= model.parameters.keys() else None


def _counterpart(model: Model, entry: Entry) -> Entry | None:
    """The model's own entry for another model's. A covariance may name its parameters in either order."""
    key = (entry.kind, set(entry.owners))
    return next((own for own in entries(model) if (own.kind, set(own.owners)) == key), None)


def _with_all_derived(alternative: Alternative) -> Study:
    """The true study, with those of the alternative's quantities too that its model can give."""
    truth = alternative.truth
    derived = usable_derived(truth, {**alternative.fitted.derived, **truth.derived})
    return truth.unchecked(derived=FrozenDict(derived))


def _true_values(alternative: Alternative, seed: int) -> Reference:
    """The true model's value of each of the alternative's parameters and quantities that it has."""
    truth = alternative.truth
    fitted = alternative.fitted
    parameters = population_of(truth).names
    of_parameters = Reference(
        {name: truth.reference.get(name, truth.model.values[name]) for name in parameters},
        {name: "file" if name in truth.reference else "model" for name in parameters},
    )
    own = with_derived_references(of_parameters, _with_all_derived(alternative), seed)
    implied = {entry.name: value_in(truth.model, entry) for entry in entries(fitted.model)}
    values = {name: value for name, value in implied.items() if value is not None}
    return Reference({**values, **truth.model.values, **own.values}, own.origins)


def _is_on_other_scale(entry: Entry, fitted: Study, truth: Study) -> bool:
    """Whether the two models mean different things by this variance: one of logs, say, and one of values."""
    if entry.error_kind is not None:
        (output,) = entry.owners
        return fitted.model.outputs[output].transform != truth.model.outputs[output].transform
    if entry.kind == "value" or not value_in(truth.model, entry):
        return False
    return any(
        fitted.model.parameters[name].link != truth.model.parameters[name].link for name in entry.owners
    )


def _own_fit_warning(reference: Reference) -> Iterator[WarningText]:
    if names := [
        name for name, origin in reference.origins.items() if origin in ("rich design", "parameters")
    ]:
        yield WarningText(
            WarningKind.COMPARISON,
            f"The reference of {listed(names)} is from this model's own fit to a rich design, so that bias "
            "does not show how wrong the model is. A quantity of a curve, such as AUC, does.",
            names,
        )


def _meaning_warning(model: Model, own: Model, by_name: Sequence[str]) -> Iterator[WarningText]:
    if by_name and _equations(model) != _equations(own):
        yield WarningText(
            WarningKind.COMPARISON,
            f"The bias of {listed(by_name)} is against the true model's value of the same name, which may "
            "mean something else in these equations. Derived quantities such as AUC compare like with like.",
            by_name,
        )


def _equations(model: Model) -> set[tuple[object, ...]]:
    return {(statement.kind, statement.name, statement.expression) for statement in model.system.statements}
