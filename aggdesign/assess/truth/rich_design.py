"""A richly sampled version of a study. Under a generator, the fit to it gives the reference values."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from aggdesign.assess.truth.measurable import Measurable
from aggdesign.core.errors import InputError
from aggdesign.study import Arm, Output, Study
from aggdesign.study.design.schedule import DoseEvent
from aggdesign.study.settings.sample_limits import SampleLimits, limits_of

RICH_SAMPLES = 16
_MOST_RICH_VISITS = 8
"""Any further visits get one sample each."""
_LOG_RANGE = 200
"""After a dose, the last rich sample comes so many times later than the first."""

Span = tuple[float, float]
_LastMeasurable = Callable[[float, float], float]
"""The last time between a start and an end at which an output can be measured."""


def time_span(study: Study) -> Span:
    """The span that the limits allow, so that every design in it has one reference; else that sampled."""
    times = [time for index in range(len(study.arms)) for time in _arm_span(study, index)]
    return min(times), max(times)


def rich_study(study: Study, span: Span) -> Study:
    """The same arms, with every output that they observe sampled richly over the span.

    An arm with limits of its own keeps to their span, and one with visits to the span of each visit. The
    samples keep to times at which a trial could measure the output. An output that has no such times keeps
    its own, and so does one that is collected over intervals. Events are followed to the end of the span.
    """
    arms = []
    for index, arm in enumerate(study.arms):
        windows = _windows(study, index, span)
        unrestricted = _rich_times(arm, windows, last_measurable=lambda start, end: end)
        collected = {output for output, _ in arm.collections}
        samples = dict(arm.sample_times)
        for output in samples:
            if study.model.outputs[output].form.is_followed:
                samples[output] = _follow_up(study.model.outputs[output], windows[-1][1])
            elif output not in collected:
                measurable = Measurable(study, arm, output, span, unrestricted)
                times = measurable.among(_rich_times(arm, windows, measurable.last))
                samples[output] = tuple(times) or samples[output]
        arms.append(arm.with_samples(samples))
    return study.unchecked(arms=tuple(arms))


def _follow_up(output: Output, end: float) -> tuple[float, ...]:
    """Further samples tell nothing of an event that is seen exactly."""
    count = 1 if output.seen == "exactly" else RICH_SAMPLES
    return tuple(np.linspace(0, end, count + 1)[1:].tolist())


def _arm_span(study: Study, index: int) -> Span:
    """From the earliest to the latest time that an arm's samples may take."""
    arm = study.arms[index]
    if arm.visits:
        times = [time for window in _visit_spans(study, index) for time in window]
        return min(times), max(times)
    times = []
    for sample, limits in zip(arm.plan, _limits_of_arm(study, index), strict=True):
        on_offer = [time for time in limits.allowed if limits.low <= time <= limits.high]
        times += (on_offer or [limits.low, limits.high]) if limits.is_stated else [sample.time]
    return min(times), max(times)


def _limits_of_arm(study: Study, index: int) -> tuple[SampleLimits, ...]:
    """Ranges that do not match the samples one for one, which only a search refuses, count together."""
    arm = study.arms[index]
    try:
        [limits] = limits_of([arm], study.optimize)
    except InputError:
        ends = np.ravel(arm.times or study.optimize.times or ()).tolist()
        [limits] = limits_of([arm.unchecked(times=((min(ends), max(ends)),))], study.optimize)
    return limits


def _visit_spans(study: Study, index: int) -> list[Span]:
    """The span of the limits of each visit's samples, and of those outside visits, in order of time."""
    arm = study.arms[index]
    by_visit: dict[int | None, list[float]] = {}
    for sample, limits in zip(arm.plan, limits_of(study.arms, study.optimize)[index], strict=True):
        ends = [limits.low, limits.high] if limits.is_stated else [sample.time]
        by_visit.setdefault(sample.visit, []).extend(ends)
    return sorted({(min(ends), max(ends)) for ends in by_visit.values()})


def _windows(study: Study, index: int, span: Span) -> list[Span]:
    """The parts of the span that an arm is sampled in."""
    arm = study.arms[index]
    if arm.visits:
        windows = list(_widened(_visit_spans(study, index), _dose_times(arm)))
    elif arm.times or arm.allowed_times:
        windows = [_arm_span(study, index)]
    else:
        windows = [span]
    low, high = span
    within = [(max(start, low), min(end, high)) for start, end in windows if start <= high and end >= low]
    return within or [span]


def _widened(visits: Sequence[Span], dose_times: Sequence[float]) -> Iterator[Span]:
    """A visit with a single time, as for a trough, stands for the course from the dose before it."""
    for start, end in visits:
        earlier_doses = bisect_left(dose_times, end)
        yield (dose_times[earlier_doses - 1] if start == end and earlier_doses else start, end)


def _dose_times(arm: Arm) -> list[float]:
    return sorted({event.time for event in arm.schedule.events if isinstance(event, DoseEvent)})


def _rich_times(arm: Arm, windows: Sequence[Span], last_measurable: _LastMeasurable) -> list[float]:
    """Of a long series of visits, a few are sampled richly, evenly from the first to the last."""
    dose_times = _dose_times(arm)
    if not arm.visits:
        return _within(windows[0], dose_times, RICH_SAMPLES, last_measurable)
    count = RICH_SAMPLES if len(windows) == 1 else RICH_SAMPLES // 2
    chosen = np.linspace(0, len(windows) - 1, _MOST_RICH_VISITS).round().tolist()
    times: list[float] = []
    for number, (start, end) in enumerate(windows):
        if number in chosen and start < end:
            in_force = max(bisect_right(dose_times, start) - 1, 0)
            if in_force and dose_times[in_force] == start:
                times.append(start)  # the trough
            times += _within((start, end), dose_times[in_force:], count, last_measurable)
        else:
            times.append(end)
    return times


def _within(
    window: Span, all_dose_times: Sequence[float], count: int, last_measurable: _LastMeasurable
) -> list[float]:
    """Log-spaced after a single dose. With several, after the first and the last, and evenly between."""
    low, high = window

    def after(dose_time: float, end: float, samples: int) -> list[float]:
        end = last_measurable(max(dose_time, low), end)
        longest_delay = end - dose_time
        shortest_delay = low - dose_time if low > dose_time else longest_delay / _LOG_RANGE
        delays = np.geomspace(shortest_delay, longest_delay, samples)
        return np.minimum(dose_time + delays, end).tolist()

    dose_times = [time for time in all_dose_times if time < high]
    if not dose_times or low == high:
        return np.linspace(low, last_measurable(low, high), count).tolist()
    first = dose_times[0]
    baseline = [low] if low < first else []
    if len(dose_times) == 1:
        return baseline + after(first, high, count)

    second = dose_times[1]
    last = dose_times[-1]
    half = count // 2
    after_first = after(first, second, half) if low < second else []
    between = np.linspace(max(low, second), max(low, last), half)[1:-1].tolist()
    return baseline + after_first + between + after(last, high, half)
