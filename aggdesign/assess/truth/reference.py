"""The values that bias is measured against."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.measurable import Measurable
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_fit
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Arm, Study
from aggdesign.study.design.schedule import DoseEvent

RICH_SAMPLES = 16
_LOG_RANGE = 200
"""After a dose, the last rich sample comes so many times later than the first."""


class Reference(NamedTuple):
    """The values that bias is measured against.

    Attributes:
        values: By the parameter's name, on the natural scale.
        origins: Where each value came from: "file", "model" or "rich design".
        warnings: Why they may not be trusted.
    """

    values: Mapping[str, float]
    origins: Mapping[str, str]
    warnings: Warnings = ()

    def of(self, names: Sequence[str]) -> Floats:
        """The values of these parameters, in this order."""
        return np.array([self.values[name] for name in names], dtype=np.float64)


def reference_values(
    study: Study,
    method: Method,
    integration: Integration = Integration(),  # noqa: B008  (it is frozen)
    jobs: int | None = None,
    span: tuple[float, float] | None = None,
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


def time_span(study: Study) -> tuple[float, float]:
    """The span that `[optimize]` allows, so that every design in it has one reference; else that sampled."""
    allowed = study.optimize.allowed_times or study.optimize.times
    if allowed:
        times = np.array(allowed).ravel().tolist()
    else:
        times = [time for arm in study.arms for sampled in arm.sample_times.values() for time in sampled]
    return min(times), max(times)


def rich_study(study: Study, span: tuple[float, float]) -> Study:
    """The same arms, with every output that they observe sampled richly over the span.

    The samples keep to times at which a trial could measure the output. An output that has no such times
    keeps its own.
    """
    arms = []
    for arm in study.arms:
        unrestricted = _rich_times(arm, *span, last_measurable=lambda start, end: end)
        samples = {}
        for output in arm.sample_times:
            measurable = Measurable(study, arm, output, span, unrestricted)
            times = measurable.among(_rich_times(arm, *span, last_measurable=measurable.last))
            samples[output] = times or arm.sample_times[output]
        arms.append(arm.replace(samples=samples))
    return study.unchecked(arms=tuple(arms))


def _rich_times(
    arm: Arm, low: float, high: float, last_measurable: Callable[[float, float], float]
) -> list[float]:
    """Log-spaced after a single dose. With several, after the first and the last, and evenly between."""

    def after(dose_time: float, end: float, count: int) -> list[float]:
        end = last_measurable(max(dose_time, low), end)
        longest_delay = end - dose_time
        shortest_delay = low - dose_time if low > dose_time else longest_delay / _LOG_RANGE
        delays = np.geomspace(shortest_delay, longest_delay, count)
        return np.minimum(dose_time + delays, end).tolist()

    doses = [event for event in arm.schedule.events if isinstance(event, DoseEvent)]
    dose_times = sorted({dose.time for dose in doses if dose.time < high})
    if not dose_times or low == high:
        return np.linspace(low, last_measurable(low, high), RICH_SAMPLES).tolist()
    first = dose_times[0]
    baseline = [low] if low < first else []
    if len(dose_times) == 1:
        return baseline + after(first, high, RICH_SAMPLES)

    second = dose_times[1]
    last = dose_times[-1]
    count = RICH_SAMPLES // 2
    after_first = after(first, second, count) if low < second else []
    between = np.linspace(max(low, second), max(low, last), count)[1:-1].tolist()
    return baseline + after_first + between + after(last, high, count)
