"""The values that bias is measured against."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_fit
from aggdesign.assess.truth.rich_design import rich_study, time_span
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.derived import derived_of
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Study


class Reference(NamedTuple):
    """The values that bias is measured against.

    Attributes:
        values: By the name of a parameter or a derived quantity, on the natural scale.
        origins: Where each value came from: "file", "model" or "rich design". A derived quantity's may also
            be from the "generator", or from the reference values of the "parameters".
        warnings: Why they may not be trusted.
    """

    values: Mapping[str, float]
    origins: Mapping[str, str]
    warnings: Warnings = ()

    def of(self, names: Sequence[str]) -> Floats:
        """The values of these names, in this order."""
        return np.array([self.values[name] for name in names], dtype=np.float64)


def reference_values(
    study: Study,
    method: Method,
    integration: Integration = Integration(),  # noqa: B008  (it is frozen)
    jobs: int | None = None,
    span: tuple[float, float] | None = None,
) -> Reference:
    """Those of the parameters and of any derived quantities. See `parameter_references`."""
    of_parameters = parameter_references(study, method, integration, jobs, span)
    return with_derived_references(of_parameters, study, integration.seed)


def parameter_references(
    study: Study, method: Method, integration: Integration, jobs: int | None, span: tuple[float, float] | None
) -> Reference:
    """Those of `[reference]`; for the rest the model's own, or under a generator the fit to a rich design.

    Args:
        study: A resolved study.
        method: The estimator of that fit.
        integration: Its seed and draws.
        jobs: The processes that share it.
        span: The times that the rich design covers. The default is the study's `time_span`.
    """
    population = population_of(study)
    given = dict(study.reference or {})
    warnings: Warnings = ()
    if study.generator is None or given.keys() >= set(population.names):
        theta = population.theta
        origin = "model"
    else:
        rich_fit = pseudo_true_fit(rich_study(study, span or time_span(study)), method, integration, jobs)
        theta = rich_fit.theta
        origin = "rich design"
        warnings = tuple(_rich_fit_warnings(rich_fit, given))
    values = {
        name: given.get(name, value) for name, value in zip(population.names, theta.tolist(), strict=True)
    }
    origins = {name: "file" if name in given else origin for name in values}
    return Reference(values, origins, warnings)


def with_derived_references(reference: Reference, study: Study, seed: int) -> Reference:
    """The parameters' reference, with that of each of the study's derived quantities.

    `[reference]` comes first. Then under a generator a quantity of a curve has the generator's own value. Any
    other has the value that the model gives at the parameters' reference values.
    """
    population = population_of(study)
    of_model = derived_of(study, population, reference.of(population.names))
    if of_model is None:
        return reference
    of_generator: Mapping[str, float] = {}
    warnings = [*reference.warnings, *of_model.warnings]
    if study.generator is not None:
        from aggdesign.generators.derived import true_derived

        truth = true_derived(study, seed, {name: reference.values[name] for name in population.names})
        of_generator = truth
        warnings += truth.warnings
    is_models_own = all(reference.origins[name] == "model" for name in population.names)
    values = dict(reference.values)
    origins = dict(reference.origins)
    by_origin = {
        "model" if is_models_own else "parameters": dict(
            zip(of_model.names, of_model.values.tolist(), strict=True)
        ),
        "generator": of_generator,
        "file": {name: value for name, value in study.reference.items() if name in study.derived},
    }
    for origin, known in by_origin.items():
        values |= known
        origins |= dict.fromkeys(known, origin)
    return Reference(values, origins, tuple(warnings))


def _rich_fit_warnings(rich_fit: PseudoTrueFit, given: Mapping[str, float]) -> Iterator[WarningText]:
    fix = "State the values you trust in [reference]."
    if rich_fit.tied or not rich_fit.minimum.converged:
        yield WarningText(
            WarningKind.SEVERAL_MINIMA if rich_fit.tied else WarningKind.NOT_CONVERGED,
            "The rich design that gives the reference values has no single clear fit, so bias against them "
            f"is uncertain. {fix}",
        )
        return
    # A variance near 0 is common under a wrong model, and says nothing against the other reference values.
    typical = rich_fit.population.names[: rich_fit.population.typical]
    is_precise = rich_fit.standard_errors <= np.abs(rich_fit.theta)
    imprecise = [name for name in compress(typical, rich_fit.free & ~is_precise) if name not in given]
    if imprecise:
        yield WarningText(
            WarningKind.IMPRECISE,
            f"Even a rich design cannot determine {', '.join(imprecise)}: the standard error exceeds the "
            f"reference value, so bias against it means little. {fix}",
            imprecise,
        )
