"""The exact information as a search needs it: on rules that are not refined, and smooth in the design.

Outcomes are listed where that is cheap. Continuous observations are drawn with common random numbers. A drawn
count or a censored value would jump as the design moves, so where they are too many to list, or the nodes are
too many, `large_sample.py` stands in. The effort "drawn" accepts those small jumps, and approximates nothing.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.drawn.own_draws import own_draws_for
from aggdesign.likelihood.exact.drawn.quasi_random import drawn_subjects, rotation_for, widenings_for
from aggdesign.likelihood.exact.large_sample import large_sample_information
from aggdesign.likelihood.exact.parts import Part, split
from aggdesign.likelihood.exact.pooling import Unit, units_of
from aggdesign.likelihood.exact.rule import rule_for
from aggdesign.likelihood.exact.shared_nodes import MOST_UNITS, SharedNodes
from aggdesign.likelihood.exact.subjects import Subjects
from aggdesign.likelihood.method import InformationRequest
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import strata
from aggdesign.study import Arm


class _Effort(NamedTuple):
    """How closely a search works.

    Attributes:
        depths: Of its rules. The first that is cheap enough serves.
        subjects: Those that are drawn for continuous observations.
        allowance: The estimated seconds that a schedule may cost.
    """

    depths: tuple[float, ...]
    subjects: int
    allowance: float


_ROUGH = _Effort((4.5, 3.0), 128, 2e-3)
_FINE = _Effort((8.0, 5.5, 4.0), 512, 1.5e-2)
_ON_OWN_DRAWS = 2048  # subjects of an arm, at the effort "drawn"
_FEWEST_ON_OWN_DRAWS = 8
_DESIGNS_AT_ONCE = 64
_HEADROOM = 100  # times the allowance, for a design that costs more than the arm's own

# Seconds, roughly:
_A_CLOSED_FORM = 1e-4
_LEAST_A_NODE = 2e-5
_SOLVES = 100  # of pilots and scouts, and for the nodes of a follow-up
_A_PART = 7e-4
_A_SCHEDULE = 4e-3  # that cannot share its samples with others


class _Plan(NamedTuple):
    """The depth of a schedule's rules, or None if its outcomes are too many for any, and what it costs."""

    depth: float | None
    seconds: float


class SearchedInformation:
    """An `InformationOverTimes` that solves each batch's distinct samples, and costs nothing to make."""

    def __init__(self, request: InformationRequest, arm: Arm) -> None:
        self._request = request
        self._arm = arm
        self._effort = _ROUGH if request.integration.effort == "rough" else _FINE
        if request.integration.effort != "rough" and request.integration.samples:
            self._subjects_drawn = request.integration.samples
        else:
            self._subjects_drawn = self._effort.subjects
        self._is_drawn = request.integration.effort == "drawn"
        self._strata = strata(request.population.nominal, arm, COARSE)
        self.strata = len(self._strata)
        self._plans: dict[tuple[int, ...], _Plan] = {}

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        size = len(self._request.theta)
        matrices = np.zeros((len(times), size, size))
        if not len(outputs):
            return matrices
        depth = self._plan_for(outputs).depth
        step = 1 if self._request.population.is_followed else _DESIGNS_AT_ONCE
        for start in range(0, len(times), step):
            for place, (share, stratum) in enumerate(self._strata):
                subjects, chosen = self._subjects_at(stratum, outputs, times[start : start + step])
                for design, items in enumerate(chosen, start):
                    matrices[design] += share * self._of_items(subjects, items, depth, place)
        return self._request.in_form(matrices)

    def of_arm(self) -> Floats:
        """On the arm's own schedule. It raises an error where `__call__` would give NaN."""
        total = np.zeros((len(self._request.theta),) * 2)
        for place, subjects in enumerate(self._own_subjects):
            subjects.check("")
            items = range(len(subjects.items))
            total += self._strata[place][0] * self._of_items(subjects, items, self.plan.depth, place)
        return self._request.in_form(total)

    @property
    def is_approximate(self) -> bool:
        """On the arm's own schedule."""
        return not (self.plan.depth or self._is_drawn)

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
        overhead = _A_CLOSED_FORM + _A_PART * len(parts) + _A_SCHEDULE * self._request.population.is_followed
        overhead += _SOLVES * subjects.seconds_to_integrate * bool(parts)
        for depth in self._effort.depths:
            seconds = self.strata * sum(self._on_nodes(part, depth)[2] for part in parts)
            if seconds <= (self._effort.allowance + overhead) * math.sqrt(self.strata):
                return _Plan(depth, self.strata * overhead + seconds)
        draws = [own for part in parts for own in own_draws_for(part)] if self._is_drawn else []
        seconds = _ON_OWN_DRAWS * sum(own.allotment * own.seconds_a_subject for own in draws)
        return _Plan(None, self.strata * overhead + seconds)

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

    def _of_items(
        self, subjects: Subjects, items: Sequence[int], depth: float | None, stratum: int
    ) -> Floats:
        if items and subjects.unsound_share(np.concatenate([subjects.items[item] for item in items])):
            return np.full((len(subjects.theta),) * 2, np.nan)
        total, parts = split(subjects, items)
        for part in parts:
            total = total + (
                self._of_part(part, depth, stratum) if depth else self._without_nodes(part, stratum)
            )
        return total

    def _without_nodes(self, part: Part, stratum: int) -> Floats:
        if not self._is_drawn:
            return large_sample_information(part)
        seed = self._request.integration.seed
        total = np.zeros((len(self._request.theta),) * 2)
        for own in own_draws_for(part):
            wanted = _ON_OWN_DRAWS * own.allotment * self._strata[stratum][0]
            count = max(2 ** round(math.log2(wanted)), _FEWEST_ON_OWN_DRAWS)
            slopes = own.observer.slopes(part.effects)
            (normals,), (weights,) = drawn_subjects(
                range(count), widenings_for(*slopes.T.shape), seed, stratum, 1
            )
            matrices = own.drawn(normals @ rotation_for(slopes), np.random.default_rng([seed, stratum]))
            total += np.tensordot(weights / count, matrices, 1)
        return total

    def _of_part(self, part: Part, depth: float, stratum: int) -> Floats:
        nodes, listed, seconds = self._on_nodes(part, depth)
        if nodes is None or seconds > _HEADROOM * self._effort.allowance:
            return self._without_nodes(part, stratum)
        if len(listed) == len(nodes.units):
            return nodes.listed() + nodes.in_shares
        sizes = len(part.effects), len(nodes.drawn_columns(listed))
        rows = range(self._subjects_drawn)
        seed = self._request.integration.seed
        (normals,), (weights,) = part.subjects.kept(
            sizes, lambda: drawn_subjects(rows, widenings_for(*sizes), seed, 0, 1)
        )
        return (
            np.tensordot(weights / len(rows), nodes.drawn(listed, normals, np.random.default_rng(seed)), 1)
            + nodes.in_shares
        )

    def _on_nodes(self, part: Part, depth: float) -> tuple[SharedNodes | None, Sequence[Unit], float]:
        """The part on its rule, the units to list, and the cost. That is infinite if it cannot be smooth."""
        rule = rule_for(part, depth)
        subjects = part.subjects
        if rule.size * _LEAST_A_NODE > _HEADROOM * self._effort.allowance:
            return None, (), math.inf
        nodes = SharedNodes(part, units_of(part), rule)
        listed = [unit for unit in nodes.units if subjects.is_discrete(unit.columns(subjects)[0])]
        if len(listed) == len(nodes.units):
            return nodes, listed, nodes.seconds_to_list()
        if len(listed) > MOST_UNITS or np.isfinite(subjects.limits(part.columns())).any():
            return None, (), math.inf
        return nodes, listed, self._effort.subjects * nodes.seconds_a_subject(listed)


def _collection_end(arm: Arm, output: str, time: float) -> float:
    """The end of the output's collection that is the next to end, or the time itself if it has none."""
    ends = sorted(end for name, end in arm.collections if name == output)
    return next((end for end in ends if end >= time), ends[-1]) if ends else time
