"""How far may samples stray? Each subject's times are uniform within their windows."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aggdesign.assess.schedule import times_of
from aggdesign.assess.wording import typed_percent
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.questions.answer import Answer
from aggdesign.questions.departures import departures_type
from aggdesign.questions.departures.spread import Spread
from aggdesign.questions.window_limits import WindowLimits
from aggdesign.search.design import Design
from aggdesign.search.problem import Problem
from aggdesign.search.variables.region import Range, decimal, hull
from aggdesign.study import Study
from aggdesign.study.settings.questions import WindowsQuestion
from aggdesign.study.settings.sample_limits import SampleLimits, limits_of
from aggdesign.study.time_text import TimeCell, time_text

_USUAL_EFFICIENCY = 0.95
_ROOM_BEYOND = 0.25
"""Where [optimize] gives no range, a window may pass the last sample by this share of its time."""


class _Window(NamedTuple):
    """One sample's row in the table."""

    arm: str
    output: str
    time: float
    low: float
    high: float

    def fields(self) -> dict[str, Any]:
        """With its times as plain numbers."""
        return {**self._asdict(), "time": float(self.time), "low": float(self.low), "high": float(self.high)}


def windows(problem: Problem, question: WindowsQuestion) -> Answer:
    """The widest windows that keep a D-efficiency, or the efficiency of windows of a given width.

    Windows keep to the limits on times that the study gives, and neither overlap nor cross a dose.
    """
    sample_limits, limit_warnings = _sample_limits(problem.study)
    problem = replace(problem, given_limits=sample_limits)
    allowed = WindowLimits(problem.study, problem.start, sample_limits, _span(problem, question))
    departures = departures_type(problem.study).within(problem, allowed)
    if question.within is None:
        spread = departures.spread(allowed)
        target = question.efficiency or _USUAL_EFFICIENCY
        limits = spread.widest(target)
        reasons = _why_above(target, spread, limits)
    else:
        limits = allowed.as_decimals(allowed.fitted(np.full_like(allowed.rooms, question.within)))
        reasons = _where_short(question.within, allowed, limits)
    actual = departures.in_windows(allowed, limits)
    efficiency = actual.efficiency
    sentences = [*_sentences(efficiency), *reasons, *actual.sentences, departures.sentence]
    rows = list(_rows(allowed, limits))
    table = Table("windows", "Sampling windows", _Window._fields, rows, _note(rows, problem.start))
    return Answer(
        command="windows",
        sentence=" ".join(sentences),
        numbers={
            "method": problem.method,
            "fim": problem.fim,
            "efficiency": efficiency,
            "windows": [row.fields() for row in rows],
            **actual.fields,
        },
        shown=(table, *actual.tables),
        study=problem.study,
        seed=problem.seed,
        warnings=(*departures.warnings, *limit_warnings, *allowed.warnings, *actual.warnings),
    )


def _sample_limits(study: Study) -> tuple[tuple[tuple[SampleLimits, ...], ...], Warnings]:
    """Ranges in [optimize] that do not match the samples one for one are taken all together."""
    settings = study.optimize
    try:
        return limits_of(study.arms, settings), ()
    except InputError as error:
        if error.place != "optimize.times" or not settings.times:
            raise
        text = f"optimize.times: {error.cause}, so its windows keep to all together."
    together = settings.unchecked(times=(hull(settings.times),))
    limits = []
    for index, of_arm in enumerate(limits_of(study.arms, together)):
        with suppress(InputError):
            [of_arm] = limits_of(study.arms[index : index + 1], settings)
        limits.append(of_arm)
    return tuple(limits), (WarningText(WarningKind.SUSPECT_INPUT, text),)


def _sentences(efficiency: float) -> Iterator[str]:
    yield (
        f"With each subject's samples spread evenly over these windows, the D-efficiency is {efficiency:.1%}."
    )
    if efficiency > 1.0005:  # which prints as more than 100.0%
        yield "It is above 100%: such a spread of times tells more than the planned ones."


def _why_above(target: float, spread: Spread, limits: Floats) -> Iterator[str]:
    """If the widest windows keep much more than the efficiency that was asked for."""
    well_above_target = target + 0.2 * (1 - target)
    if spread.efficiency(limits) <= well_above_target:
        return
    allowed = spread.allowed
    fullest = allowed.rounded(allowed.fitted(np.abs(allowed.rooms - allowed.times)))
    reason = "the windows stop at each other, at doses or at the limits on times"
    if spread.efficiency(fullest) < target:
        reason = "the next wider windows would keep less than that"
    yield f"It does not fall to {typed_percent(target)}, because {reason}."


def _where_short(within: float, allowed: WindowLimits, limits: Floats) -> Iterator[str]:
    """If any window is narrower than was asked."""
    is_short = (np.abs(limits - allowed.times) < within * (1 - 1e-6)).any(axis=0)
    if is_short.any():
        times = sorted(set(allowed.times[is_short].tolist()))
        yield (
            f"At {times_of(times)}, the window stops short of ± {time_text(within)}, at a dose, "
            "a neighbour or a limit on times."
        )


def _rows(allowed: WindowLimits, limits: Floats) -> Iterator[_Window]:
    study = allowed.study
    output_names = list(study.model.outputs)
    for group, windows in zip(allowed.design, allowed.window_of, strict=True):
        arm = study.arm_names[group.origin]
        for output, time, window in zip(group.outputs, group.times, windows, strict=True):
            low, high = limits[:, window]
            yield _Window(arm, output_names[output], TimeCell(time), TimeCell(low), TimeCell(high))


def _note(rows: Sequence[_Window], design: Design) -> str:
    """How to read the table, where that is not plain."""
    sentences = []
    if len(set(rows)) < len(rows):
        sentences.append("Replicates share a window, and each is taken anywhere in it.")
    if any(group.arm.collections for group in design):
        sentences.append("A collection is listed by its end, and has no window.")
    doses = {time for group in design for dose in group.arm.doses for time in dose.times}
    if any(row.low < row.high and doses & {row.low, row.high} for row in rows):
        sentences.append(
            "A window that starts at a dose opens after it, and one that ends at a dose closes before it."
        )
    return " ".join(sentences)


def _span(problem: Problem, question: WindowsQuestion) -> Range:
    """The range of times where [optimize] gives none: from 0, or before, to beyond the last sample."""
    first = float(problem.start_times.min())
    last = float(problem.start_times.max())
    start = 0.0 if first >= 0 else first - (question.within or _ROOM_BEYOND * abs(first))
    end = last + (question.within or _ROOM_BEYOND * abs(last))
    return decimal(start), decimal(end)
