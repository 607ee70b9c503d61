"""The values that bias is measured against."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.measurable import Measurable
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_fit
from aggdesign.core.arrays import Floats
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Arm, Study
from aggdesign.study.design.schedule import DoseEvent

RICH_SAMPLES = 16


class Reference(NamedTuple):
    values: Mapping[str, float]
    origins: Mapping[str, str]
    """Where each value came from: "file", "model" or "rich design"."""
    warnings: tuple[str, ...] = ()

    def of(self, names: Sequence[str]) -> Floats:
        return np.array([self.values[name] for name in names], dtype=np.float64)


def reference_values(
    study: Study,
    method: Method,
    integration: Integration = Integration(),  # noqa: B008  (it is frozen)
    jobs: int | None = None,
    span: tuple[float, float] | None = None,
) -> Reference:
    """Those of `[reference]`; for the rest the model's own, or under a generator the fit to a rich design."""
    population = population_of(study)
    given = dict(study.reference or {})
    theta, origin = population.theta, "model"
    warnings: tuple[str, ...] = ()
    if study.generator is not None and not given.keys() >= set(population.names):
        limit = pseudo_true_fit(rich_study(study, span or time_span(study)), method, integration, jobs)
        theta, origin = limit.theta, "rich design"
        warnings = tuple(_doubts(limit, given))
    values = {
        name: given.get(name, value) for name, value in zip(population.names, theta.tolist(), strict=True)
    }
    return Reference(values, {name: "file" if name in given else origin for name in values}, warnings)


def _doubts(limit: PseudoTrueFit, given: Mapping[str, float]) -> Iterator[str]:
    fix = "State the values you trust in [reference]."
    if limit.tied or not limit.minimum.converged:
        yield (
            "The rich design that gives the reference values has no single clear fit, so bias against them "
            f"is uncertain. {fix}"
        )
        return
    # A variance near 0 is common under a wrong model, and says nothing against the other reference values.
    typical = limit.population.names[: limit.population.typical]
    vague = compress(typical, limit.free & ~(limit.errors <= np.abs(limit.theta)))
    if names := [name for name in vague if name not in given]:
        yield (
            f"Even a rich design cannot determine {', '.join(names)}: the standard error exceeds the "
            f"reference value, so bias against it means little. {fix}"
        )


def time_span(study: Study) -> tuple[float, float]:
    """The span that `[optimize]` allows, so that every design in it has one reference; else that sampled."""
    times = [time for arm in study.arms for listed in arm.samples.values() for time in listed]
    search = study.optimize
    if search.allowed_times or search.times:
        times = np.array(search.allowed_times or search.times).ravel().tolist()
    return min(times), max(times)


def rich_study(study: Study, span: tuple[float, float]) -> Study:
    """The same arms, with every output that they observe sampled richly over the span.

    The samples keep to times at which a trial could measure the output.
    """
    arms = []
    for arm in study.arms:
        everywhere = _rich_times(arm, *span, last_measurable=lambda start, end: end)
        samples = {}
        for output in arm.samples:
            assay = Measurable(study, arm, output, span, everywhere)
            times = assay.among(_rich_times(arm, *span, last_measurable=assay.last))
            samples[output] = times or arm.samples[output]
        arms.append(arm.replace(samples=samples))
    return study.unchecked(arms=tuple(arms))


def _rich_times(
    arm: Arm, low: float, high: float, last_measurable: Callable[[float, float], float]
) -> list[float]:
    """Log-spaced after a single dose. With several, after the first and the last, and evenly between."""

    def after(dose: float, end: float, count: int) -> list[float]:
        end = last_measurable(max(dose, low), end)
        soonest = low - dose if low > dose else (end - dose) / 200
        return np.minimum(dose + np.geomspace(soonest, end - dose, count), end).tolist()

    doses = sorted(
        {one.time for one in arm.schedule.events if isinstance(one, DoseEvent) and one.time < high}
    )
    if not doses or low == high:
        return np.linspace(low, last_measurable(low, high), RICH_SAMPLES).tolist()
    before = [low] if low < doses[0] else []
    if len(doses) == 1:
        return before + after(doses[0], high, RICH_SAMPLES)
    first = after(doses[0], doses[1], RICH_SAMPLES // 2) if low < doses[1] else []
    between = np.linspace(max(low, doses[1]), max(low, doses[-1]), RICH_SAMPLES // 2)[1:-1].tolist()
    return before + first + between + after(doses[-1], high, RICH_SAMPLES // 2)
