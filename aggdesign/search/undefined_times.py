"""The times within a search's range at which the model, or the generator, has no value."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from aggdesign.assess.evaluate import evaluate
from aggdesign.assess.truth.measurable import sizes_where_defined
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.generators.registry import source_for
from aggdesign.likelihood.registry import method_named
from aggdesign.search.design import Group
from aggdesign.search.problem import Problem
from aggdesign.study.time_text import time_text

_PROBES = 65
_HALVINGS = 24
_MOST_NAMED = 4
_GENERATED_SUBJECTS = 4


class Curves(Protocol):
    """What knows where the outputs have values. Every `Scorer` is one."""

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """At which of these times this output has a value."""

    def fault(self, group: Group) -> str:
        """Why this group cannot be solved, where that is known; else ""."""


class Gap(NamedTuple):
    """A stretch of time in which an output has no value, with the reason where that is known."""

    output: str
    start: float
    end: float
    reason: str


class GeneratedCurves:
    """Under a generator, a sample needs a value from it and from the fitted model."""

    def __init__(self, problem: Problem) -> None:
        self.study = problem.study
        self.source = source_for(problem.study)

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """Where the output is finite for any of a few generated subjects."""
        name = list(self.study.model.outputs)[output]
        sizes = sizes_where_defined(
            self.study, self.source, group.arm, name, times.tolist(), _GENERATED_SUBJECTS
        )
        return np.count_nonzero(np.isfinite(sizes), axis=0) > 0

    def fault(self, group: Group) -> str:
        """No reason is known."""
        return ""


def gaps_in(problem: Problem, curves: Curves) -> list[Gap]:
    """For each output, those of the first arm that has any. An output with no value at all is refused."""
    if not problem.times_are_free:
        return []
    names = list(problem.study.model.outputs)
    gaps: list[Gap] = []
    for listed_group, group in zip(problem.start, problem.feasible_start, strict=True):
        pairs = zip(listed_group.outputs.tolist(), listed_group.limits, strict=True)
        for output in sorted({output for output, limits in pairs if not limits.fixed}):
            if not any(gap.output == names[output] for gap in gaps):
                gaps += _gaps_of(problem, curves, group, output)
    return gaps


def _gaps_of(problem: Problem, curves: Curves, group: Group, output: int) -> list[Gap]:
    """Those of one output, within the stretches that the group's samples may take."""
    name = list(problem.study.model.outputs)[output]
    sampled = group.times[group.outputs == output]
    by_stretch = [
        np.union1d(np.linspace(low, high, _PROBES), sampled[(low <= sampled) & (sampled <= high)])
        for low, high in problem.stretches(group.origin)
    ]
    probes = np.concatenate(by_stretch)
    usable = curves.usable(group, output, probes)
    if usable.all():
        return []
    if not usable.any():
        _refuse(problem, name)
    reason = curves.fault(group._replace(outputs=np.array([output]), times=probes[~usable][:1]))
    gaps = []
    ends = np.cumsum([len(times) for times in by_stretch])
    for times, of_stretch in zip(by_stretch, np.split(usable, ends[:-1]), strict=True):
        if not of_stretch.all():
            edges = _edges(curves, group, output, times, of_stretch)
            gaps += [
                Gap(name, start, end, reason) for start, end in zip(edges[::2], edges[1::2], strict=True)
            ]
    return gaps


def gap_warnings(gaps: list[Gap]) -> list[WarningText]:
    """One for each output, with the times and, where it is known, the equation."""
    warnings = []
    reasons = {gap.output: gap.reason for gap in gaps}
    for output, reason in reasons.items():
        stretches = [_in_words(gap) for gap in gaps if gap.output == output]
        if len(stretches) > _MOST_NAMED:
            stretches[_MOST_NAMED:] = [f"{len(stretches) - _MOST_NAMED} more"]
        text = f"The search avoided times at which the model has no value for {output}: {listed(stretches)}."
        warnings.append(WarningText(WarningKind.SAMPLING_TIMES, f"{text} {reason}".strip()))
    return warnings


def without_end_gaps(problem: Problem, gaps: list[Gap]) -> Problem:
    """The problem on the part of its range that is left by the gaps at either end."""
    low, high = problem.span
    margin = 10.0 ** -_decimals(low, high)
    start = max((gap.end + margin for gap in gaps if gap.start == low), default=low)
    end = min((gap.start - margin for gap in gaps if gap.end == high), default=high)
    if (start, end) == (low, high) or start > end:
        return problem
    return replace(problem, defined_span=(start, end))


def _in_words(gap: Gap) -> str:
    start = time_text(gap.start, 3)
    end = time_text(gap.end, 3)
    return f"at {start}" if start == end else f"from {start} to {end}"


def _refuse(problem: Problem, output: str) -> None:
    """Raise the fault that `evaluate` finds in a design within the limits, if it finds one."""
    study = problem.study_with(problem.feasible_start)
    try:
        evaluate(study, method_named(problem.method), problem.fim, problem.integration)
    except InputError as error:
        low, high = map(time_text, problem.span)
        cause = f"The model gives {output} at no time from {low} to {high}, because {error.cause}"
        raise InputError(cause, error.fix, error.place, error.file) from None


def _decimals(low: float, high: float) -> int:
    """The decimal places to which an edge within this range is known."""
    return 5 - math.floor(math.log10(high - low or 1.0))


def _edges(curves: Curves, group: Group, output: int, probes: Floats, usable: Bools) -> list[float]:
    """The start and the end of each run of probes without a value, found by bisection."""
    if not usable.any():
        return [float(probes[0]), float(probes[-1])]
    changes = np.flatnonzero(usable[1:] != usable[:-1])
    before = probes[changes]
    after = probes[changes + 1]
    for _ in range(_HALVINGS):
        middle = (before + after) / 2
        is_as_before = curves.usable(group, output, middle) == usable[changes]
        before = np.where(is_as_before, middle, before)
        after = np.where(is_as_before, after, middle)
    edges = [round(edge, _decimals(probes[0], probes[-1])) for edge in after.tolist()]
    if not usable[0]:
        edges.insert(0, float(probes[0]))
    if not usable[-1]:
        edges.append(float(probes[-1]))
    return edges
