"""The scorer of classical designs: a criterion of the information, which adds up over subjects."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from aggdesign.assess.prior import prior_information
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats, all_along
from aggdesign.core.errors import AggdesignError
from aggdesign.likelihood.method import InformationOverTimes, InformationRequest
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import Population
from aggdesign.search.criteria import criterion_for
from aggdesign.search.criteria.base import RIDGE
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Design, Group, Scorer
from aggdesign.study import Arm

_ROUGH_SAMPLES = 128
_ROUGH_SCENARIOS = 8
_MOST_KEPT = 4096


class InformationScorer(Scorer):
    """Whole designs are scored as `evaluate` would; moves of the times, on the method's surface."""

    def __init__(self, problem: Problem) -> None:
        study = problem.study
        self.problem, self.method, self.integration = (
            problem,
            method_named(problem.method),
            problem.integration,
        )
        population = population_of(study)
        self.criterion = criterion_for(problem.criterion, study, population, population.theta)
        self.scenarios = self.criterion.scenarios(problem.seed)
        prior = prior_information(study, population.names, self.method, problem.fim, self.integration)
        self.prior = np.zeros((len(population.names),) * 2) if prior is None else prior
        self._forget()
        self._rough: Scorer | None = None
        self._fix_samples(population)

    def _fix_samples(self, population: Population) -> None:
        """Hold the Monte Carlo sample at the size that suits the start, so that scores are smooth."""
        arms = [self.problem.arm_of(group) for group in self.problem.feasible_start]
        try:
            found = self.method.information(
                InformationRequest(population, population.theta, self.problem.fim, self.integration), arms
            )
        except AggdesignError:
            found = []
        self.samples = max((item.samples or 0 for item in found), default=0)
        if self.samples:
            self.integration = dataclasses.replace(self.integration, samples=self.samples)
        self._set_budget()

    def _set_budget(self) -> None:
        repeats = len(self.scenarios) * (max(self.samples, 1) if self.method.needs_individuals else 1)
        self.budget = min(Scorer.budget, max(3_000_000 // repeats, 200))

    def _forget(self) -> None:
        self._surfaces: dict[tuple[int, int], tuple[Arm, InformationOverTimes]] = {}
        self._exact: dict[tuple[int, bytes, bytes], tuple[Arm, Floats]] = {}
        self._recent: dict[tuple[int, int], tuple[Arm, tuple[Any, ...], Floats]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_surfaces": {}, "_exact": {}, "_recent": {}}

    def rough(self) -> Scorer:
        many_samples = self.method.needs_individuals and self.samples > 2 * _ROUGH_SAMPLES
        if not many_samples and len(self.scenarios) <= 2 * _ROUGH_SCENARIOS:
            return self
        if self._rough is None:
            self._rough = rough = copy.copy(self)
            rough.scenarios = self.scenarios[:_ROUGH_SCENARIOS]
            if many_samples:
                rough.samples = _ROUGH_SAMPLES
                rough.integration = dataclasses.replace(self.integration, samples=_ROUGH_SAMPLES)
            rough._set_budget()
        return self._rough

    def score(self, design: Design) -> float:
        return float(self.score_each([design])[0])

    def score_each(self, designs: Sequence[Design]) -> Floats:
        return self.criterion.values(self.totals(designs)).mean(axis=1)

    def estimable(self, design: Design) -> bool:
        """A score that rests on the ridge moves with it."""
        total = self.totals([design])
        usual, raised = (float(self.criterion.values(total, ridge).mean()) for ridge in (RIDGE, 10 * RIDGE))
        return abs(raised - usual) < 0.01

    def measure(self, score: float) -> tuple[str, float]:
        return self.criterion.label, self.criterion.measure(score)

    def totals(self, designs: Sequence[Design]) -> Floats:
        """The information of whole studies, with the prior: (designs, scenarios, p, p)."""
        each = iter(self.per_subject([group for design in designs for group in design]))
        totals = np.empty((len(designs), len(self.scenarios), *self.prior.shape))
        for total, design in zip(totals, designs, strict=True):
            total[...] = sum((group.subjects * next(each) for group in design), self.prior)
        return totals

    def per_subject(self, groups: Sequence[Group]) -> list[Floats]:
        """Each group's information (scenarios, p, p), solved at its own times; NaN where that fails."""
        if len(self._exact) > _MOST_KEPT:
            self._exact.clear()
        keys = [(id(group.arm), group.outputs.tobytes(), group.times.tobytes()) for group in groups]
        missing = {key: group for key, group in zip(keys, groups, strict=True) if key not in self._exact}
        if missing:
            for (key, group), found in zip(
                missing.items(), self._solved(list(missing.values())), strict=True
            ):
                self._exact[key] = group.arm, found
        return [self._exact[key][1] for key in keys]

    def _solved(self, groups: Sequence[Group]) -> Floats:
        try:
            return self._solve(groups)
        except AggdesignError:
            if len(groups) == 1:
                return np.full((1, len(self.scenarios), *self.prior.shape), np.nan)
            return np.concatenate([self._solved([group]) for group in groups])

    def _solve(self, groups: Sequence[Group]) -> Floats:
        arms, fim = [self.problem.arm_of(group) for group in groups], self.problem.fim
        found = [
            self.method.information(InformationRequest(*scenario, fim, self.integration), arms)
            for scenario in self.scenarios
        ]
        return np.array([[item.matrix for item in row] for row in found]).swapaxes(0, 1)

    def fault(self, group: Group) -> str:
        try:
            self._solve([group])
        except AggdesignError as error:
            return str(error)
        return ""

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        probe = group._replace(outputs=np.array([output]))
        return all_along(np.isfinite(self.information_at(0, probe, times[:, None])), (1, 2))

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        scores = [
            self.criterion.values(self.total_at(index, design, times)) for index in range(len(self.scenarios))
        ]
        return scores[0] if len(scores) == 1 else np.mean(scores, axis=0)

    def total_at(self, scenario: int, design: Design, times: Sequence[Floats]) -> Floats:
        """The study's information at many times. The groups that stay put are remembered and summed first."""
        total = self.prior
        largest = max(block.size // block.shape[-1] for block in times)
        moving = []
        for position, (group, block) in enumerate(zip(design, times, strict=True)):
            if block.size // block.shape[-1] == largest:
                moving.append((group, block))
                continue
            key, recent = (
                (group.outputs.tobytes(), block.shape, block.tobytes()),
                self._recent.get((scenario, position)),
            )
            if recent is None or recent[0] is not group.arm or recent[1] != key:
                recent = self._recent[scenario, position] = (
                    group.arm,
                    key,
                    self.information_at(scenario, group, block),
                )
            total = total + group.subjects * recent[2]
        for group, block in moving:
            total = total + group.subjects * self.information_at(scenario, group, block)
        return total

    def information_at(self, scenario: int, group: Group, times: Floats) -> Floats:
        """One subject's information (..., p, p) at times (..., samples)."""
        key = scenario, id(group.arm)
        if key not in self._surfaces:
            if len(self._surfaces) >= 2 * len(self.scenarios) * len(self.problem.start):
                del self._surfaces[next(iter(self._surfaces))]
            population, theta = self.scenarios[scenario]
            request = InformationRequest(population, theta, self.problem.fim, self.integration)
            self._surfaces[key] = (
                group.arm,
                self.method.information_over_times(request, group.arm, self.problem.span),
            )
        flat = np.ascontiguousarray(times).reshape(-1, times.shape[-1])
        return self._surfaces[key][1](group.outputs, flat).reshape(*times.shape[:-1], *self.prior.shape)
