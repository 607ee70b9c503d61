"""The times within a search's range at which the model has no value."""

import numpy as np

from aggdesign.arrays import Floats
from aggdesign.assess.evaluate import evaluate
from aggdesign.errors import InputError
from aggdesign.estimate.uncertainty import listed
from aggdesign.likelihood.registry import method_named
from aggdesign.search.problem import Problem
from aggdesign.search.scoring import Group, Scorer
from aggdesign.study.time_text import time_text

_PROBES = 65
_HALVINGS = 24
_MOST_NAMED = 4


def undefined_times(problem: Problem, scorer: Scorer) -> list[str]:
    """A warning for each output that has no value somewhere in the range, with the times and the equation.

    An output that has none anywhere is refused.
    """
    if not problem.settings.times:
        return []
    names = list(problem.study.model.outputs)
    times = np.linspace(*problem.span, _PROBES)
    warnings: dict[int, str] = {}
    for group in problem.feasible_start:
        for output in sorted(set(group.outputs.tolist()) - warnings.keys()):
            probes = np.union1d(times, group.times[group.outputs == output])
            usable = scorer.usable(group, output, probes)
            if usable.all():
                continue
            if not usable.any():
                _refuse(problem, names[output])
            reason = scorer.fault(group._replace(outputs=np.array([output]), times=probes[~usable][:1]))
            stretches = _stretches(scorer, group, output, probes, usable)
            warnings[output] = (
                f"The search avoided times at which the model has no value for {names[output]}: "
                f"{listed(stretches[:_MOST_NAMED])}. {reason}"
            ).strip()
    return list(warnings.values())


def _refuse(problem: Problem, output: str) -> None:
    """Raise the fault that `evaluate` finds in a design within the limits, if it finds one."""
    study = problem.study_with(problem.feasible_start)
    try:
        evaluate(study, method_named(problem.method), problem.fim, problem.integration)
    except InputError as error:
        low, high = map(time_text, problem.span)
        cause = f"The model gives {output} at no time from {low} to {high}, because {error.cause}"
        raise InputError(cause, error.fix, error.place, error.file) from None


def _stretches(scorer: Scorer, group: Group, output: int, probes: Floats, usable: np.ndarray) -> list[str]:
    """Each run of probes without a value, in words. Its edges are found by bisection."""
    changes = np.flatnonzero(usable[1:] != usable[:-1])
    before = probes[changes]
    after = probes[changes + 1]
    for _ in range(_HALVINGS if len(changes) else 0):
        middle = (before + after) / 2
        is_as_before = scorer.usable(group, output, middle) == usable[changes]
        before = np.where(is_as_before, middle, before)
        after = np.where(is_as_before, after, middle)
    places = 5 - int(np.floor(np.log10(probes[-1] - probes[0] or 1.0)))
    edges = [time_text(round(edge, places), 3) for edge in after.tolist()]
    if not usable[0]:
        edges.insert(0, time_text(probes[0]))
    if not usable[-1]:
        edges.append(time_text(probes[-1]))
    pairs = zip(edges[::2], edges[1::2], strict=True)
    return [f"at {start}" if start == end else f"from {start} to {end}" for start, end in pairs]
