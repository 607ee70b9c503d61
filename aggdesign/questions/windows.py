"""How far may samples stray? Each subject's times are uniform within their windows."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from aggdesign.assess.schedule import times_of
from aggdesign.assess.wording import typed_percent
from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.population.draws import normal_draws
from aggdesign.questions.answer import Answer
from aggdesign.questions.departures import Departures
from aggdesign.questions.window_limits import WindowLimits
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Design, Group
from aggdesign.search.variables.region import decimal
from aggdesign.study.settings.questions import WindowsQuestion
from aggdesign.study.time_text import TimeCell, time_text

_DRAWS = 512
_STEPS = np.append(0.0, np.geomspace(1e-4, 1, 80))
"""The shares of its room by which a sample is moved, to see what that costs."""
_USUAL_EFFICIENCY = 0.95
_COLUMNS = ("arm", "output", "time", "low", "high")


class _Strays:
    """Subjects whose samples are spread evenly over given windows."""

    def __init__(self, problem: Problem, span: tuple[float, float]) -> None:
        from scipy.special import ndtr

        self.allowed = WindowLimits(problem.study, problem.start, span)
        self.departures = Departures(problem, (self.allowed.rooms.min(), self.allowed.rooms.max()))
        self.groups = list(zip(problem.start, self.allowed.window_of, strict=True))
        self.shares = []
        """For each group, how far through its window each sample of each drawn subject is taken."""
        for group, windows in self.groups:
            draws = _draw_of(group, windows)
            self.shares.append(ndtr(normal_draws(_DRAWS, draws.max() + 1, problem.seed))[:, draws])

    def information(self, limits: Floats) -> Floats:
        """The study's expected information, without the prior."""
        total = np.zeros(())
        for (group, windows), shares in zip(self.groups, self.shares, strict=True):
            low, high = limits[:, windows]
            each = self.departures.scorer.information_at(0, group, low + (high - low) * shares)
            total = total + group.subjects * each.mean(axis=0)
        return total

    def widest(self, target: float) -> Floats:
        """The windows that keep an efficiency, each as wide as changes it by one common amount."""
        distances = np.abs(self.allowed.rooms - self.allowed.times)[:, :, None] * _STEPS
        changes = self._changes()

        def limits_at(level: float) -> Floats:
            reaches = [
                [np.interp(level, change, distance) for change, distance in zip(*side, strict=True)]
                for side in zip(changes, distances, strict=True)
            ]
            return self.allowed.rounded(self.allowed.fitted(np.array(reaches)))

        best = np.array([self.allowed.times, self.allowed.times])
        low = 1e-9
        high = 10.0
        for _ in range(24):
            level = (low * high) ** 0.5
            limits = limits_at(level)
            if self.departures.efficiency(self.information(limits)) >= target:
                low = level
                best = limits
            else:
                high = level
        return best

    def _changes(self) -> Floats:
        """The most that the log efficiency has changed as one sample alone moves through its room.

        It is (sides, windows, steps). Where samples share a window, the most sensitive one counts.
        """
        found = self.departures
        changes = np.zeros((*self.allowed.rooms.shape, len(_STEPS)))
        for (group, windows), own in zip(self.groups, found.each, strict=True):
            others = sum(found.each, np.zeros(())) - own
            for sample, window in enumerate(windows):
                moved = np.tile(group.times, (2, len(_STEPS), 1))
                moved[:, :, sample] += np.outer(self.allowed.rooms[:, window] - group.times[sample], _STEPS)
                information = others + group.subjects * found.scorer.information_at(0, group, moved)
                with np.errstate(divide="ignore"):
                    change = np.abs(np.log(found.efficiency(information)))
                changes[:, window] = np.maximum(changes[:, window], np.minimum(change, 1e3))
        return np.maximum.accumulate(changes, axis=2)


def windows(problem: Problem, question: WindowsQuestion) -> Answer:
    """Windows keep to the limits on times in [optimize], and neither overlap nor cross a dose."""
    study = problem.study
    strays = _Strays(problem, _span(problem, question))
    allowed = strays.allowed
    found = strays.departures
    target = question.efficiency or _USUAL_EFFICIENCY
    if question.within is None:
        limits = strays.widest(target)
    else:
        limits = allowed.without_noise(allowed.fitted(np.full_like(allowed.rooms, question.within)))
    total = strays.information(limits)
    if not np.isfinite(total).all():
        cause = "The model has no value somewhere in these windows"
        raise InputError(
            cause, "Narrow them, or leave those times out of optimize.times", "questions.windows"
        )
    efficiency = float(found.efficiency(total))
    after = found.uncertainty(total)

    sentences = [
        f"With each subject's samples spread evenly over these windows, the D-efficiency is {efficiency:.1%}."
    ]
    if efficiency > 1.0005:
        sentences.append("It is above 100%: such a spread of times tells more than the planned ones.")
    if question.within is not None:
        sentences += _shortened(allowed, limits, question.within)
    elif efficiency > target + 0.2 * (1 - target):
        sentences.append(
            f"It does not fall to {typed_percent(target)}, because the windows stop at each other, at doses "
            "or at the limits on times."
        )
    outputs = list(study.model.outputs)
    rows = [
        (study.arm_names[group.origin], outputs[output], *map(TimeCell, (time, *limits[:, window])))
        for group, windows in strays.groups
        for output, time, window in zip(group.outputs, group.times, windows, strict=True)
    ]
    return Answer(
        command="windows",
        sentence=" ".join([*sentences, found.sentence]),
        numbers={
            "method": problem.method,
            "fim": problem.fim,
            "efficiency": efficiency,
            "windows": [
                dict(zip(_COLUMNS, (arm, output, *map(float, times)), strict=True))
                for arm, output, *times in rows
            ],
            **after.fields(),
        },
        shown=(
            Table("windows", "Sampling windows", _COLUMNS, rows, _note(rows, problem.start)),
            found.errors_table(after),
        ),
        study=study,
        seed=problem.seed,
        warnings=(*found.warnings, *allowed.warnings),
    )


def _note(rows: Sequence[tuple[Any, ...]], design: Design) -> str:
    """How to read the table, where that is not plain."""
    notes = []
    if len(set(rows)) < len(rows):
        notes.append("Replicates share a window, and each is taken anywhere in it.")
    doses = {time for group in design for dose in group.arm.doses for time in dose.times}
    if any(low < high and doses & {low, high} for *_, low, high in rows):
        notes.append(
            "A window that starts at a dose opens after it, and one that ends at a dose closes before it."
        )
    return " ".join(notes)


def _span(problem: Problem, question: WindowsQuestion) -> tuple[float, float]:
    """The range of times where [optimize] gives none: from 0, or before, to beyond the last sample."""
    sampled = np.concatenate([group.times for group in problem.start])
    first = float(sampled.min())
    last = float(sampled.max())
    start = 0.0 if first >= 0 else first - (question.within or 0.25 * abs(first))
    return decimal(start), decimal(last + (question.within or 0.25 * abs(last)))


def _draw_of(group: Group, windows: Ints) -> Ints:
    """Which random number times each sample. Outputs that share a window are taken at one moment."""
    seen: Counter[Hashable] = Counter()
    numbers: dict[Hashable, int] = {}
    draws = []
    for output, window in zip(group.outputs.tolist(), windows.tolist(), strict=True):
        draws.append(numbers.setdefault((window, seen[output, window]), len(numbers)))
        seen[output, window] += 1
    return np.array(draws)


def _shortened(allowed: WindowLimits, limits: Floats, within: float) -> Iterator[str]:
    """The sentence that names the windows which are narrower than was asked."""
    is_short = (np.abs(limits - allowed.times) < within * (1 - 1e-6)).any(axis=0)
    if is_short.any():
        yield (
            f"At {times_of(sorted(set(allowed.times[is_short].tolist())))}, the window stops short of "
            f"± {time_text(within)}, at a dose, a neighbour or a limit on times."
        )
