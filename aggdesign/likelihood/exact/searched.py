"""The exact information as a search needs it: on rules that are not refined, and smooth in the design.

Outcomes are listed where that is cheap. Continuous observations are drawn with common random numbers. A drawn
count or a censored value would jump as the design moves, so where they are too many to list, or the nodes are
too many, `large_sample.py` stands in.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.large_sample import large_sample_information
from aggdesign.likelihood.exact.parts import Part, split
from aggdesign.likelihood.exact.pooling import Unit, units_of
from aggdesign.likelihood.exact.quasi_random import drawn_subjects, widenings_for
from aggdesign.likelihood.exact.rule import rule_for
from aggdesign.likelihood.exact.shared_nodes import SharedNodes
from aggdesign.likelihood.exact.subjects import Subjects
from aggdesign.likelihood.method import InformationRequest
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import strata
from aggdesign.study import Arm


class _Effort(NamedTuple):
    """The depth of its rules, its drawn subjects, and the rough seconds that an exact schedule may cost."""

    depth: float
    subjects: int
    allowance: float


_EFFORTS = {
    "rough": _Effort(3.0, 128, 2e-3),
    "search": _Effort(5.5, 512, 1.2e-2),
    "report": _Effort(5.5, 512, 1.2e-2),
}
_DESIGNS_AT_ONCE = 64
_HEADROOM = 100  # times the allowance, for a design that costs more than the arm's own

# Seconds, roughly:
_A_CLOSED_FORM = 3e-5
_LEAST_A_NODE = 2e-5
_A_PART = 3e-4
_A_SCHEDULE = 3e-3  # that cannot share its samples with others


class _Plan(NamedTuple):
    """Whether every part of a schedule can be exact within the allowance, and what the schedule costs."""

    is_exact: bool
    seconds: float


class SearchedInformation:
    """An `InformationOverTimes` that solves each batch's distinct samples, so that making it costs nothing."""

    def __init__(self, request: InformationRequest, arm: Arm) -> None:
        self._request = request
        self._arm = arm
        self._effort = _EFFORTS[request.integration.effort]
        if request.integration.effort != "rough" and request.integration.samples:
            self._subjects_drawn = request.integration.samples
        else:
            self._subjects_drawn = self._effort.subjects
        self._strata = strata(request.population.nominal, arm, COARSE)
        self.strata = len(self._strata)
        self._plans: dict[tuple[int, ...], _Plan] = {}

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        size = len(self._request.theta)
        matrices = np.zeros((len(times), size, size))
        if not len(outputs):
            return matrices
        is_exact = self._plan_for(outputs).is_exact
        step = 1 if self._request.population.is_followed else _DESIGNS_AT_ONCE
        for start in range(0, len(times), step):
            for share, stratum in self._strata:
                subjects, chosen = self._subjects_at(stratum, outputs, times[start : start + step])
                for design, items in enumerate(chosen, start):
                    matrices[design] += share * self._of_items(subjects, items, is_exact)
        return self._request.in_form(matrices)

    def of_arm(self) -> Floats:
        """On the arm's own schedule. It raises an error where `__call__` would give NaN."""
        total = np.zeros((len(self._request.theta),) * 2)
        for (share, _), subjects in zip(self._strata, self._own_subjects, strict=True):
            subjects.check("")
            total += share * self._of_items(subjects, range(len(subjects.items)), self.plan.is_exact)
        return self._request.in_form(total)

    @cached_property
    def plan(self) -> _Plan:
        """That of the arm's own schedule."""
        return self._plan_of(self._own_subjects[0])

    @cached_property
    def _own_subjects(self) -> list[Subjects]:
        return [Subjects(self._request, stratum.schedule) for _, stratum in self._strata]

    def _plan_for(self, outputs: Ints) -> _Plan:
        """It is judged at the arm's own times, as designs that are compared must be worked out alike."""
        key = tuple(sorted(outputs.tolist()))
        if key not in self._plans:
            names = self._request.population.outputs
            fallback = [time for times in self._arm.sample_times.values() for time in times] or [1.0]
            times = [
                np.resize(self._arm.sample_times.get(names[output]) or fallback, key.count(output))
                for output in dict.fromkeys(key)
            ]
            subjects, (items,) = self._subjects_at(
                self._strata[0][1], np.array(key), np.concatenate(times)[None]
            )
            self._plans[key] = self._plan_of(subjects, items)
        return self._plans[key]

    def _plan_of(self, subjects: Subjects, items: Sequence[int] | None = None) -> _Plan:
        _, parts = split(subjects, range(len(subjects.items)) if items is None else items)
        exact = self.strata * sum(self._cheapest(part)[2] for part in parts)
        is_exact = exact <= self._effort.allowance * math.sqrt(self.strata)
        overhead = _A_CLOSED_FORM + _A_PART * len(parts) + _A_SCHEDULE * self._request.population.is_followed
        return _Plan(is_exact, self.strata * overhead + (exact if is_exact else 0.0))

    def _subjects_at(
        self, stratum: Arm, outputs: Ints, times: Floats
    ) -> tuple[Subjects, list[Sequence[int]]]:
        """One schedule that has the samples of all these designs, and each design's items in it."""
        population = self._request.population
        if population.is_followed:
            pairs = list(zip(outputs.tolist(), times[0].tolist(), strict=True))
        else:
            of_designs = [list(zip(outputs.tolist(), row, strict=True)) for row in times.tolist()]
            pairs = sorted({pair for of_design in of_designs for pair in of_design})
        names = [population.outputs[output] for output, _ in pairs]
        ends = [_collection_end(stratum, name, time) for name, (_, time) in zip(names, pairs, strict=True)]
        starts = [stratum.collections.get(sample) for sample in zip(names, ends, strict=True)]
        subjects = Subjects(self._request, stratum.schedule_at(names, ends, starts))
        if population.is_followed:
            return subjects, [range(len(subjects.items))]
        place_of = {pair: place for place, pair in enumerate(pairs)}
        return subjects, [[place_of[pair] for pair in of_design] for of_design in of_designs]

    def _of_items(self, subjects: Subjects, items: Sequence[int], is_exact: bool) -> Floats:
        if items and subjects.unsound_share(np.concatenate([subjects.items[item] for item in items])):
            return np.full((len(subjects.theta),) * 2, np.nan)
        total, parts = split(subjects, items)
        for part in parts:
            total = total + (self._of_part(part) if is_exact else large_sample_information(part))
        return total

    def _of_part(self, part: Part) -> Floats:
        nodes, listed, seconds = self._cheapest(part)
        if nodes is None or seconds > _HEADROOM * self._effort.allowance:
            return large_sample_information(part)
        if len(listed) == len(nodes.units):
            return nodes.listed() + nodes.in_shares
        sizes = len(part.effects), len(nodes.drawn_columns(listed))
        rows = range(self._subjects_drawn)
        seed = self._request.integration.seed
        (normals,), (weights,) = part.subjects.kept(
            sizes, lambda: drawn_subjects(rows, widenings_for(*sizes), seed, 0, 1)
        )
        return np.tensordot(weights / len(rows), nodes.drawn(listed, normals), 1) + nodes.in_shares

    def _cheapest(self, part: Part) -> tuple[SharedNodes | None, Sequence[Unit], float]:
        """The part on its rule, the units to list, and the cost. That is infinite if it cannot be smooth."""
        rule = rule_for(part, self._effort.depth)
        subjects = part.subjects
        if rule.size * _LEAST_A_NODE > _HEADROOM * self._effort.allowance:
            return None, (), math.inf
        nodes = SharedNodes(part, units_of(part), rule)
        listed = [unit for unit in nodes.units if subjects.is_discrete(unit.columns(subjects)[0])]
        if len(listed) == len(nodes.units):
            return nodes, listed, nodes.seconds_to_list()
        if np.isfinite(subjects.limits(part.columns())).any():
            return None, (), math.inf
        return nodes, listed, self._effort.subjects * nodes.seconds_a_subject(listed)


def _collection_end(arm: Arm, output: str, time: float) -> float:
    """The end of the output's collection that is the next to end, or the time itself if it has none."""
    ends = sorted(end for name, end in arm.collections if name == output)
    return next((end for end in ends if end >= time), ends[-1]) if ends else time
