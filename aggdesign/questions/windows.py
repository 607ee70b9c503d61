"""How far may samples stray? Each subject's times are uniform within their windows."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from aggdesign.assess.schedule import times_of
from aggdesign.assess.wording import typed_percent
from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.population.draws import normal_draws
from aggdesign.questions.answer import Answer
from aggdesign.questions.departures import Departures
from aggdesign.questions.window_limits import HIGH, LOW, WindowLimits
from aggdesign.search.design import Design, Group
from aggdesign.search.problem import Problem
from aggdesign.search.variables.region import Range, decimal, hull
from aggdesign.search.variables.ties import number_of
from aggdesign.study import Study
from aggdesign.study.settings.questions import WindowsQuestion
from aggdesign.study.settings.sample_limits import SampleLimits, limits_of
from aggdesign.study.time_text import TimeCell, time_text

_DRAWS = 512
_STEPS = np.append(0.0, np.geomspace(1e-4, 1, 80))
"""The shares of its room by which a sample is moved, to see what that costs."""
_CHANGES_SEARCHED = (1e-9, 10.0)
"""The range of the change in log efficiency that one sample at the end of its window may make."""
_LARGEST_CHANGE = 1e3
"""Stands for an infinite change, which could not be interpolated."""
_HALVINGS = 24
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


class Judge(Protocol):
    """Measures what subjects give who depart from a plan. `Departures` does so by D-efficiency."""

    planned_by_group: list[Floats]

    def planned_information(self) -> Floats:
        """The study's information if all goes to plan."""

    def per_subject(self, group: Group, times: Floats) -> Floats:
        """The information in one subject for each schedule of times (..., samples), along the same axes."""

    def efficiency(self, information: Floats) -> Floats:
        """Against the plan, as a fraction."""


class Spread(ABC):
    """Subjects whose samples are spread evenly over given windows. Limits are as in `WindowLimits`."""

    steps = _STEPS

    def __init__(self, allowed: WindowLimits) -> None:
        self.allowed = allowed
        self.groups = list(zip(allowed.design, allowed.window_of, strict=True))
        self._efficiencies: dict[bytes, float] = {}

    def efficiency(self, limits: Floats) -> float:
        """Against the planned times. Rounding often gives the same limits again, so answers are kept."""
        key = limits.tobytes()
        if key not in self._efficiencies:
            self._efficiencies[key] = self._efficiency(limits)
        return self._efficiencies[key]

    def widest(self, target: float, least: Floats | None = None) -> Floats:
        """The limits that keep an efficiency, each window as wide as changes it by one common amount.

        Args:
            target: The efficiency.
            least: Limits that keep it, and that no window is to be narrower than. Default: the planned times.
        """
        narrowest = np.array([self.allowed.times, self.allowed.times]) if least is None else least
        distances = np.abs(self.allowed.rooms - self.allowed.times)[:, :, None] * self.steps
        changes = self._changes

        def limits_at(change: float) -> Floats:
            reaches = np.empty_like(self.allowed.rooms)
            for end in np.ndindex(reaches.shape):
                reaches[end] = np.interp(change, changes[end], distances[end])
            low, high = self.allowed.rounded(self.allowed.fitted(reaches))
            return np.array([np.minimum(low, narrowest[LOW]), np.maximum(high, narrowest[HIGH])])

        best = narrowest
        low, high = _CHANGES_SEARCHED
        for _ in range(_HALVINGS):
            middle = (low * high) ** 0.5
            limits = limits_at(middle)
            if self.efficiency(limits) >= target:
                low = middle
                best = limits
            else:
                high = middle
        return best

    @cached_property
    def _changes(self) -> Floats:
        """The most that the log efficiency has changed so far, as one window's samples move in `steps`."""
        with np.errstate(divide="ignore"):
            changes = np.minimum(self._changes_at_steps(), _LARGEST_CHANGE)
        return np.maximum.accumulate(changes, axis=2)

    @abstractmethod
    def _efficiency(self, limits: Floats) -> float:
        """Against the planned times."""

    @abstractmethod
    def _changes_at_steps(self) -> Floats:
        """The size of the change in log efficiency at each step through a room, (sides, windows, steps)."""


class SpreadSamples(Spread):
    """Where information adds up over subjects, so that each drawn subject has times of their own."""

    def __init__(self, allowed: WindowLimits, departures: Judge, seed: int) -> None:
        from scipy.special import ndtr

        super().__init__(allowed)
        self.departures = departures
        self.shares = []
        """For each group, how far through its window each sample of each drawn subject is taken."""
        for group, windows in self.groups:
            draw_of = draw_of_each_sample(group, windows)
            uniforms = ndtr(normal_draws(_DRAWS, draw_of.max() + 1, seed))
            self.shares.append(uniforms[:, draw_of])

    def information(self, limits: Floats) -> Floats:
        """The study's expected information (p, p), without the prior."""
        total = np.zeros(())
        for (group, windows), shares in zip(self.groups, self.shares, strict=True):
            low, high = limits[:, windows]
            by_subject = self.departures.per_subject(group, low + (high - low) * shares)
            total = total + group.subjects * by_subject.mean(axis=0)
        return total

    def _efficiency(self, limits: Floats) -> float:
        return float(self.departures.efficiency(self.information(limits)))

    def _changes_at_steps(self) -> Floats:
        """One sample moves alone. Where samples share a window, the most sensitive one counts."""
        departures = self.departures
        rooms = self.allowed.rooms
        changes = np.zeros((*rooms.shape, len(_STEPS)))
        for (group, windows), planned in zip(self.groups, departures.planned_by_group, strict=True):
            of_other_groups = departures.planned_information() - planned
            for sample, window in enumerate(windows):
                moved = np.tile(group.times, (len(rooms), len(_STEPS), 1))
                moved[:, :, sample] += np.outer(rooms[:, window] - group.times[sample], _STEPS)
                information = of_other_groups + group.subjects * departures.per_subject(group, moved)
                change = np.abs(np.log(departures.efficiency(information)))
                changes[:, window] = np.maximum(changes[:, window], change)
        return changes


def windows(problem: Problem, question: WindowsQuestion) -> Answer:
    """The widest windows that keep a D-efficiency, or the efficiency of windows of a given width.

    Windows keep to the limits on times that the study gives, and neither overlap nor cross a dose.
    """
    sample_limits, limit_warnings = _sample_limits(problem.study)
    problem = replace(problem, given_limits=sample_limits)
    allowed = WindowLimits(problem.study, problem.start, sample_limits, _span(problem, question))
    departures = Departures(problem, (allowed.rooms.min(), allowed.rooms.max()))
    spread = SpreadSamples(allowed, departures, problem.seed)
    if question.within is None:
        limits = spread.widest(question.efficiency or _USUAL_EFFICIENCY)
    else:
        limits = allowed.as_decimals(allowed.fitted(np.full_like(allowed.rooms, question.within)))
    information = spread.information(limits)
    if not np.isfinite(information).all():
        cause = "The model has no value somewhere in these windows"
        fix = "Narrow them, or leave those times out of optimize.times"
        raise InputError(cause, fix, "questions.windows")
    efficiency = float(departures.efficiency(information))
    actual = departures.precision(information)
    rows = list(_rows(allowed, limits))
    table = Table("windows", "Sampling windows", _Window._fields, rows, _note(rows, problem.start))
    return Answer(
        command="windows",
        sentence=" ".join([*_sentences(question, efficiency, allowed, limits), departures.sentence]),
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


def _sentences(
    question: WindowsQuestion, efficiency: float, allowed: WindowLimits, limits: Floats
) -> Iterator[str]:
    """The efficiency, and why it or the windows are not as was asked."""
    yield (
        f"With each subject's samples spread evenly over these windows, the D-efficiency is {efficiency:.1%}."
    )
    if efficiency > 1.0005:  # which prints as more than 100.0%
        yield "It is above 100%: such a spread of times tells more than the planned ones."
    if question.within is None:
        target = question.efficiency or _USUAL_EFFICIENCY
        well_above_target = target + 0.2 * (1 - target)
        if efficiency > well_above_target:
            yield (
                f"It does not fall to {typed_percent(target)}, because the windows stop at each other, at "
                "doses or at the limits on times."
            )
        return
    is_short = (np.abs(limits - allowed.times) < question.within * (1 - 1e-6)).any(axis=0)
    if is_short.any():
        times = sorted(set(allowed.times[is_short].tolist()))
        yield (
            f"At {times_of(times)}, the window stops short of ± {time_text(question.within)}, at a dose, "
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


def draw_of_each_sample(group: Group, windows: Ints) -> Ints:
    """Which random number times each sample. Outputs that share a window are taken at one moment."""
    replicates: Counter[Hashable] = Counter()
    numbers: dict[Hashable, int] = {}
    draws = []
    for output, window in zip(group.outputs.tolist(), windows.tolist(), strict=True):
        draws.append(number_of((window, replicates[output, window]), numbers))
        replicates[output, window] += 1
    return np.array(draws)
