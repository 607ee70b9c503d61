"""Which one further sample would do most for some poorly determined parameters."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints, all_along
from aggdesign.core.errors import AggdesignError
from aggdesign.likelihood.information.linearised import mean_information
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.likelihood.moments.linearisation import Linearisation
from aggdesign.likelihood.registry import method_named
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import strata
from aggdesign.population.population import Population
from aggdesign.population.samples import Samples
from aggdesign.study import Arm, Optimize, Study
from aggdesign.study.ranges import shifted

_MOST_ARMS = 12
"""Of a study with more arms, those with the most subjects are tried."""
_PHASES = np.geomspace(0.002, 1, 24)
"""Where times are tried, as shares of the stretch after a dose."""
_BEYOND_LAST_SAMPLE = 2.0
"""Without stated limits, times are tried up to this multiple of the last sample's time after its dose."""
_FEWEST_CANDIDATES = 8
_MOST_WORK = 100_000
"""For one arm: strata times candidates times samples. Candidates are thinned to keep to it."""
_EXACT_SECONDS = 0.3
"""Roughly what the exact information of all candidates may cost."""
_LEAST_SECONDS = 1e-4
_RIDGE = 1e-12
"""Added to the information on the scale of its own diagonal, so that a singular one can be compared."""


class AddedSample(NamedTuple):
    """One further sample in every subject of an arm.

    Attributes:
        arm: The arm's index.
        output: What is observed.
        time: Absolute.
        errors: The standard errors that all parameters then have, (parameters,). That of a parameter which
            still cannot be estimated is huge.
    """

    arm: int
    output: str
    time: float
    errors: Floats


def best_added_sample(
    study: Study, population: Population, theta: Floats, information: Floats, weak: Ints
) -> AddedSample | None:
    """The sample that most lowers the product of some standard errors. None if no sample can be added.

    What a sample adds is taken from the first-order block information, whichever method gave `information`.
    For a model that is not classical, it is taken from the exact information.

    Args:
        study: A resolved study.
        population: Its model's parameters.
        theta: Their values.
        information: Of the whole study as it is, (parameters, parameters).
        weak: The indices in `theta` of the parameters to improve.
    """
    by_size = sorted(range(len(study.arms)), key=lambda index: -study.arms[index].subjects)
    options = []
    for index in by_size[:_MOST_ARMS]:
        arm = study.arms[index]
        if study.model.is_classical:
            of_outputs = _gains(Linearisation(population, theta, False, False), arm, study.optimize)
        else:
            request = InformationRequest(population, theta, "full", Integration(effort="search"))
            of_outputs = _exact_gains(
                request, arm, study.optimize, _EXACT_SECONDS / len(by_size[:_MOST_ARMS])
            )
        for output, times, gains in of_outputs:
            errors = _errors(information + arm.subjects * gains)
            scores = np.nan_to_num(np.log(errors[:, weak]).sum(axis=1), nan=np.inf)
            best = int(scores.argmin())
            if np.isfinite(scores[best]):
                options.append((scores[best], AddedSample(index, output, times[best], errors[best])))
    return min(options, key=lambda option: option[0])[1] if options else None


def _gains(
    linearisation: Linearisation, arm: Arm, settings: Optimize
) -> Iterator[tuple[str, list[float], Floats]]:
    """For each output that is not collected: the times tried, and what each adds to one subject."""
    population = linearisation.population
    collected = {output for output, _ in arm.collections}
    outputs = [output for output in population.outputs if output not in collected]
    shares, groups = zip(*strata(population.model, arm, COARSE), strict=True)
    planned = len(arm.plan)
    work_of_one = len(groups) * len(outputs) * planned ** (3 if population.autocorrelated else 1)
    times = _thinned(_candidate_times(arm, settings), _MOST_WORK // max(work_of_one, 1))
    if not outputs or not times:
        return
    sampled = [sample.output for sample in arm.plan] + [output for output in outputs for _ in times]
    at = [sample.time for sample in arm.plan] + times * len(outputs)
    starts = [sample.start for sample in arm.plan] + [None] * (len(at) - planned)
    solver = population.predictor.bind([stratum.schedule_at(sampled, at, starts) for stratum in groups])
    phi = population.mu(linearisation.theta)[None].repeat(len(groups), axis=0)
    try:
        solution = solver.solve(phi, linearisation.order, np.arange(len(phi)), strict=False)
    except AggdesignError:
        return
    codes = np.array([population.outputs.index(output) for output in sampled])

    def information_of(columns: Ints) -> Floats:
        """Of designs that each take a row of `columns`, as the mean over the strata."""
        of_designs = np.ascontiguousarray(solution[:, columns]).reshape(
            -1, columns.shape[1], solution.shape[2]
        )
        samples = Samples.at(codes[columns[0]], np.tile(np.array(at)[columns], (len(phi), 1)))
        with np.errstate(all="ignore"):
            matrices = mean_information(linearisation, of_designs, samples)
        return np.tensordot(shares, matrices.reshape(len(phi), len(columns), *matrices.shape[1:]), 1)

    as_planned = np.arange(planned)[None]
    without = information_of(as_planned)
    for number, output in enumerate(outputs):
        added = planned + number * len(times) + np.arange(len(times))
        columns = np.column_stack([as_planned.repeat(len(times), axis=0), added])
        yield output, times, information_of(columns) - without


def _exact_gains(
    request: InformationRequest, arm: Arm, settings: Optimize, seconds: float
) -> Iterator[tuple[str, list[float], Floats]]:
    """As `_gains`, with about as many times as the seconds allow."""
    exact = method_named("exact")
    names = request.population.outputs
    collected = {output for output, _ in arm.collections}
    outputs = [output for output in names if output not in collected]
    cost = max(exact.seconds_a_schedule(request, arm), _LEAST_SECONDS) * max(len(outputs), 1)
    times = _thinned(_candidate_times(arm, settings), int(seconds / cost))
    if not times:
        return
    codes = [names.index(sample.output) for sample in arm.plan]
    planned = [sample.time for sample in arm.plan]
    try:
        over_times = exact.information_over_times(
            request, arm, (min(*planned, *times), max(*planned, *times))
        )
        without = over_times(np.array(codes), np.array([planned]))
        for output in outputs:
            designs = np.array([[*planned, time] for time in times])
            yield output, times, over_times(np.array([*codes, names.index(output)]), designs) - without
    except AggdesignError:
        return


def _errors(matrices: Floats) -> Floats:
    """Standard errors (designs, parameters) from information matrices. NaN for one that is not sound."""
    is_finite = all_along(np.isfinite(matrices), (1, 2)) & (np.einsum("dii->di", matrices) >= 0).all(axis=1)
    identity = np.eye(matrices.shape[1])
    usable = np.where(is_finite[:, None, None], matrices, identity)
    scales = np.sqrt(np.maximum(np.einsum("dii->di", usable), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(usable / scales[:, :, None] / scales[:, None, :])
    variances = (vectors**2 / (np.maximum(values, 0) + _RIDGE)[:, None, :]).sum(axis=2)
    return np.where(is_finite[:, None], np.sqrt(variances) / scales, np.nan)


def _candidate_times(arm: Arm, settings: Optimize) -> list[float]:
    """The allowed times, or else round times after each dose that is sampled, within any stated range."""
    ranges = arm.times or settings.times
    times = list(arm.allowed_times or settings.allowed_times or _times_after_doses(arm, ranges or ()))
    if ranges:
        times = [time for time in times if any(low <= time <= high for low, high in ranges)]
    return sorted({time for time in times if not _is_avoided(time, settings)})


def _times_after_doses(arm: Arm, ranges: Sequence[tuple[float, float]]) -> list[float]:
    doses = sorted({time for dose in arm.doses for time in dose.times}) or [0.0]
    ends = [limit for pair in ranges for limit in pair]
    last_sample = max(sample.time for sample in arm.plan)
    anchors = [*(sample.time for sample in arm.plan), *ends, doses[0]]
    times = list(ends)
    for number in {max(bisect_left(doses, time) - 1, 0) for time in anchors}:
        dose = doses[number]
        if number + 1 < len(doses):
            length = doses[number + 1] - dose
        elif ranges:
            length = max(ends) - dose
        else:
            length = _BEYOND_LAST_SAMPLE * (last_sample - dose)
        if length > 0:
            times += [shifted(float(f"{delay:.2g}"), dose) for delay in length * _PHASES]
    return times


def _is_avoided(time: float, settings: Optimize) -> bool:
    period = settings.avoid_every
    for low, high in settings.avoid_times:
        since = time - low if period is None else (time - low) % period
        if 0 < since < high - low:
            return True
    return False


def _thinned(times: list[float], most: int) -> list[float]:
    most = max(most, _FEWEST_CANDIDATES)
    if len(times) <= most:
        return times
    return [times[index] for index in np.linspace(0, len(times) - 1, most).round().astype(int)]
