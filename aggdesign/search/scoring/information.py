"""The scorer of classical designs: a criterion of the information, which adds up over subjects."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aggdesign.assess.prior import prior_by_model, prior_information
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats, all_along
from aggdesign.core.errors import AggdesignError
from aggdesign.likelihood.defaults import method_for
from aggdesign.likelihood.method import InformationOverTimes, InformationRequest, Integration
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import is_reduced, strata
from aggdesign.search.criteria.base import ParameterSet
from aggdesign.search.criteria.factorisation import RIDGE
from aggdesign.search.design import Design, Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.draws import parameter_sets_of, rescalings
from aggdesign.search.scoring.efforts import efforts_of
from aggdesign.search.scoring.remembering import Remembering
from aggdesign.search.scoring.scorer import CriterionScorer, Scorer
from aggdesign.study import Arm, Study

_SURROGATE_SAMPLES = 128
_SURROGATE_SETS = 8
_MOST_SOLVED_KEPT = 4096
_SUBJECTS_A_SEARCH = 3_000_000
"""How many subjects' information a search of the times may spend, over candidates, sets and draws."""
_SAMPLES_A_SEARCH = 2_400_000
"""The same in samples of strata, where there are visits or a population, either of which can be many."""
_SECONDS_A_SEARCH = 6.0
"""The same in seconds, for a method that says what its schedules cost."""
_LEAST_BUDGET = 200
_COSTLY_SCHEDULE = 0.015  # seconds
_COARSE_TOLERANCE = 1e-4
"""Where scores are costly or approximate, smaller gains take most of a search's time, and mean nothing."""
_MOST_RIDGE_EFFECT = 0.01
"""The change in an estimable design's score when the ridge is ten times as high."""


# Each cache holds on to its arm, so that no other arm can take the `id` in its key.
class _Solved(NamedTuple):
    arm: Arm
    information: Floats


class _OverTimes(NamedTuple):
    arm: Arm
    information: InformationOverTimes


class _Unmoved(NamedTuple):
    arm: Arm
    samples: tuple[Any, ...]
    information: Floats


class InformationScorer(CriterionScorer):
    """Scores a design by the criterion of its expected information, with any prior added.

    Whole designs are solved as `evaluate` would solve them. Moves of the times use the method's information
    over times, for which each arm is solved once.

    Attributes:
        criterion: The problem's, at the study's values.
        parameter_sets: The values that scores are averaged over.
        prior: The information already in hand, (p, p); zeros if there is none.
        priors: The same in each parameter set, (sets, p, p). That of the data so far differs between them.
        samples: The Monte Carlo draws that every score uses; 0 for a method that draws nothing.
        efforts: Those of a method that can take more or less trouble over the information; else None.
        seconds_a_schedule: What such a method expects one schedule to cost, in all the parameter sets.
    """

    def __init__(self, problem: Problem) -> None:
        study = problem.study
        self.problem = problem
        self.method = method_for(study.model, problem.method)
        self.integration = problem.integration
        population = population_of(study)
        self.criterion = problem.criterion_type(study, population, population.theta)
        self.parameter_sets = parameter_sets_of(problem, self.criterion)
        prior = prior_information(study, population.names, self.method, problem.fim, self.integration)
        size = len(population.names)
        self.prior = np.zeros((size, size)) if prior is None else prior
        self._rescalings = rescalings(problem, self.criterion, self.parameter_sets)
        self.efforts = efforts_of(problem, self.method, self.parameter_sets)
        if self.efforts:
            self.integration = self.efforts.search
        self.priors = self._rescaled(self._prior_in_each_set(population.names))
        self._solved: dict[tuple[int, bytes, bytes], _Solved] = {}
        self._over_times: dict[tuple[int, int, int], _OverTimes] = {}
        self._unmoved: dict[tuple[int, int], _Unmoved] = {}
        self._surrogate: Scorer | None = None
        self._afresh: InformationScorer | None = None
        self._schedule_cost = _schedule_cost(study)
        self._hold_samples(self._samples_for_start(ParameterSet(population, population.theta)))

    def __getstate__(self) -> dict[str, Any]:
        """A copy, in this process or another, starts with empty caches."""
        return {**self.__dict__, "_solved": {}, "_over_times": {}, "_unmoved": {}}

    def _prior_in_each_set(self, names: Sequence[str]) -> Floats:
        problem = self.problem
        models = [values.population.model for values in self.parameter_sets]
        if models == [problem.study.model]:
            return self.prior[None]
        return prior_by_model(problem.study, models, names, self.method, problem.fim, self.integration)

    def _rescaled(self, information: Floats, index: int | None = None) -> Floats:
        """As the criterion takes it: that of one parameter set (..., p, p), or of all (..., sets, p, p)."""
        if self._rescalings is None:
            return information
        return information * self._rescalings[slice(len(self.parameter_sets)) if index is None else index]

    def _request(self, values: ParameterSet) -> InformationRequest:
        return InformationRequest(values.population, values.theta, self.problem.fim, self.integration)

    def _samples_for_start(self, values: ParameterSet) -> int:
        """The number of Monte Carlo draws that the method takes for the starting design."""
        arms = [self.problem.arm_of(group) for group in self.problem.feasible_start]
        try:
            by_arm = self.method.information(self._request(values), arms)
        except AggdesignError:
            return 0
        return max((information.samples or 0 for information in by_arm), default=0)

    def _hold_samples(self, samples: int) -> None:
        """Use this many draws for every design, so that scores are smooth, and set the budget to match."""
        self.samples = samples
        if samples:
            self.integration = dataclasses.replace(self.integration, samples=samples)
        subjects_a_set = max(samples, 1) if self.method.needs_individuals else 1
        sets = len(self.parameter_sets)
        affordable = _SUBJECTS_A_SEARCH // (sets * subjects_a_set)
        if self._schedule_cost:
            affordable = min(affordable, _SAMPLES_A_SEARCH // (sets * self._schedule_cost))
        self.seconds_a_schedule = 0.0
        if self.efforts:
            request = self._request(self.parameter_sets[0])
            arms = self.problem.study.arms
            self.seconds_a_schedule = sets * max(self.method.seconds_a_schedule(request, arm) for arm in arms)
            affordable = int(_SECONDS_A_SEARCH / self.seconds_a_schedule)
            is_costly = self.seconds_a_schedule > sets * _COSTLY_SCHEDULE
            is_coarse = is_costly or any(self.method.is_approximate(request, arm) for arm in arms)
            self.tolerance = _COARSE_TOLERANCE if is_coarse else Scorer.tolerance
        self.budget = min(Scorer.budget, max(affordable, _LEAST_BUDGET))

    def _with(self, integration: Integration, sets: int | None = None) -> "InformationScorer":
        """A copy that integrates otherwise, over so many of the parameter sets."""
        other = copy.copy(self)
        other.integration = integration
        other.parameter_sets = self.parameter_sets[:sets]
        other.priors = self.priors[:sets]
        other._surrogate = other
        other._hold_samples(0)
        return other

    @property
    def is_approximate(self) -> bool:
        """Whether its information only comes near the method's own, which must then choose and report."""
        return self.efforts is not None and self.efforts.is_approximate

    def drawn(self) -> "InformationScorer | None":
        """One that approximates nothing where this does, but jumps a little. None if there is no such."""
        return self._with(self.efforts.drawn) if self.efforts and self.efforts.drawn else None

    def for_choice(self) -> "InformationScorer":
        """The scorer to choose among a search's optima by. It has the same draws for all of them."""
        if self.efforts is None or not self.is_approximate:
            return self
        other = self._with(self.efforts.choice)
        other._hold_samples(other._samples_for_start(self.parameter_sets[0]))
        return other

    def afresh(self) -> "InformationScorer":
        """As precise as `evaluate`, with draws that neither the search nor the choice has seen."""
        if self.efforts is None:
            return self
        if self._afresh is None:
            self._afresh = self._with(self.efforts.report)
            self._afresh._afresh = self._afresh
        return self._afresh

    def interpolating(self) -> Scorer:
        """A likeness that solves nothing anew, where there are visits or a population."""
        return _Interpolating(self) if self._schedule_cost else self

    def surrogate(self) -> Scorer:
        """A copy with fewer parameter sets and draws, if that would save more than half of either."""
        if self.efforts:
            if self._surrogate is None:
                rough = self._with(self.efforts.rough, _SURROGATE_SETS)
                self._surrogate = rough if rough.seconds_a_schedule < self.seconds_a_schedule else self
            return self._surrogate
        has_many_samples = self.method.needs_individuals and self.samples > 2 * _SURROGATE_SAMPLES
        if not has_many_samples and len(self.parameter_sets) <= 2 * _SURROGATE_SETS:
            return self
        if self._surrogate is None:
            surrogate = copy.copy(self)
            surrogate.parameter_sets = self.parameter_sets[:_SURROGATE_SETS]
            surrogate.priors = self.priors[:_SURROGATE_SETS]
            surrogate._hold_samples(_SURROGATE_SAMPLES if has_many_samples else self.samples)
            self._surrogate = surrogate
        return self._surrogate

    def score(self, design: Design) -> float:
        """The mean score over the parameter sets, with the model solved at the design's own times."""
        return float(self.score_each([design])[0])

    def score_each(self, designs: Sequence[Design]) -> Floats:
        """Solves the groups of all the designs in one batch."""
        totals = self.totals(designs)
        if not self.criterion.following:
            return self.criterion.values(totals).mean(axis=1)
        pairs = zip(map(self.criterion.for_design, designs), totals, strict=True)
        return np.array([criterion.values(total).mean() for criterion, total in pairs])

    def estimable(self, design: Design) -> bool:
        """A score that rests on the ridge moves with it."""
        return self.is_regular(design, self.totals([design]))

    def is_regular(self, design: Design, total: Floats) -> bool:
        """Whether the score of a design's information, (..., p, p), hardly depends on the ridge."""
        criterion = self.criterion.for_design(design)
        usual = float(criterion.values(total, RIDGE).mean())
        raised = float(criterion.values(total, 10 * RIDGE).mean())
        return abs(raised - usual) < _MOST_RIDGE_EFFECT

    def totals(self, designs: Sequence[Design]) -> Floats:
        """The information of whole studies, with the prior: (designs, sets, p, p)."""
        by_group = iter(self.per_subject([group for design in designs for group in design]))
        totals = np.empty((len(designs), len(self.parameter_sets), *self.prior.shape))
        for total, design in zip(totals, designs, strict=True):
            total[...] = sum((group.subjects * next(by_group) for group in design), self.priors)
        return totals

    def per_subject(self, groups: Sequence[Group]) -> list[Floats]:
        """One subject's information (sets, p, p) for each group; NaN where it cannot be solved."""
        if len(self._solved) > _MOST_SOLVED_KEPT:
            self._solved.clear()
        keys = [(id(group.arm), group.outputs.tobytes(), group.times.tobytes()) for group in groups]
        missing = {key: group for key, group in zip(keys, groups, strict=True) if key not in self._solved}
        if missing:
            solved = self._solve_or_nan(list(missing.values()))
            for (key, group), information in zip(missing.items(), solved, strict=True):
                self._solved[key] = _Solved(group.arm, information)
        return [self._solved[key].information for key in keys]

    def _solve_or_nan(self, groups: Sequence[Group]) -> Floats:
        """A batch that fails is solved group by group, so that one failure does not spoil the rest."""
        try:
            return self._solve(groups)
        except AggdesignError:
            if len(groups) == 1:
                return np.full((1, len(self.parameter_sets), *self.prior.shape), np.nan)
            return np.concatenate([self._solve_or_nan([group]) for group in groups])

    def _solve(self, groups: Sequence[Group]) -> Floats:
        """One subject's information, (groups, sets, p, p)."""
        arms = [self.problem.arm_of(group) for group in groups]
        matrices = []
        for values in self.parameter_sets:
            by_arm = self.method.information(self._request(values), arms)
            matrices.append([information.matrix for information in by_arm])
        return self._rescaled(np.array(matrices).swapaxes(0, 1))

    def fault(self, group: Group) -> str:
        """The message of the error that solving this group raises."""
        try:
            self._solve([group])
        except AggdesignError as error:
            return str(error)
        return ""

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """Where a single sample has finite information, in the first parameter set."""
        probe = group._replace(outputs=np.array([output]))
        return all_along(np.isfinite(self.information_at(0, probe, times[:, None])), (1, 2))

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """Uses the information over times, so the model is not solved again."""
        indices = range(len(self.parameter_sets))
        criterion = self.criterion.for_design(design)
        scores = [criterion.values(self.total_at(index, design, times)) for index in indices]
        return scores[0] if len(scores) == 1 else np.mean(scores, axis=0)

    def total_at(self, index: int, design: Design, times: Sequence[Floats]) -> Floats:
        """The study's information at many times. The groups that stay put are remembered and summed first."""
        total = self.priors[index]
        most_schedules = max(block.size // block.shape[-1] for block in times)
        moving = []
        for position, (group, block) in enumerate(zip(design, times, strict=True)):
            if block.size // block.shape[-1] == most_schedules:
                moving.append((group, block))
            else:
                total = total + group.subjects * self._unmoved_information(index, position, group, block)
        for group, block in moving:
            total = total + group.subjects * self.information_at(index, group, block)
        return total

    def _unmoved_information(self, index: int, position: int, group: Group, times: Floats) -> Floats:
        """`information_at`, remembering the last answer for each position in the design."""
        samples = (group.outputs.tobytes(), times.shape, times.tobytes())
        last = self._unmoved.get((index, position))
        if last is None or last.arm is not group.arm or last.samples != samples:
            last = _Unmoved(group.arm, samples, self.information_at(index, group, times))
            self._unmoved[index, position] = last
        return last.information

    def information_at(self, index: int, group: Group, times: Floats) -> Floats:
        """One subject's information at other times than the group's own.

        Args:
            index: Of one of `parameter_sets`.
            group: Gives the arm and each sample's output.
            times: Within the stretches that the arm's samples may take, (..., samples).

        Returns:
            (..., p, p), with NaN for a schedule on which the model is not finite.
        """
        key = (index, id(group.arm), group.origin)
        if key not in self._over_times:
            if len(self._over_times) >= 2 * len(self.parameter_sets) * len(self.problem.start):
                oldest = next(iter(self._over_times))
                del self._over_times[oldest]
            request = self._request(self.parameter_sets[index])
            stretches = self.problem.stretches(group.origin)
            over_times = self.method.information_over_times(request, group.arm, self.problem.span, stretches)
            # A solver's steps follow all the times of a batch, and a score must not depend on those.
            if self.efforts and not self.problem.study.model.system.states:
                over_times = Remembering(over_times)
            self._over_times[key] = _OverTimes(group.arm, over_times)
        schedules = np.ascontiguousarray(times).reshape(-1, times.shape[-1])
        information = self._over_times[key].information(group.outputs, schedules)
        return self._rescaled(information.reshape(*times.shape[:-1], *self.prior.shape), index)


class _Interpolating(Scorer):
    """Scores whole designs by the information over times. Their samples must lie within its stretches."""

    def __init__(self, scorer: InformationScorer) -> None:
        self.scorer = scorer

    def score(self, design: Design) -> float:
        """The mean over the parameter sets."""
        return float(self.scorer.score_times(design, [group.times for group in design]))

    def estimable(self, design: Design) -> bool:
        """As for the exact information."""
        times = [group.times for group in design]
        indices = range(len(self.scorer.parameter_sets))
        totals = [self.scorer.total_at(index, design, times) for index in indices]
        return self.scorer.is_regular(design, np.array(totals))


def _schedule_cost(study: Study) -> int:
    """The most samples of strata behind one schedule, of the arms with visits or a population; else 0."""
    model = study.model
    costly = [arm for arm in study.arms if arm.visits or is_reduced(model, arm)]
    counts = [min(len(arm.plan), arm.max_samples or len(arm.plan)) for arm in costly]
    return max(
        (count * len(strata(model, arm, COARSE)) for arm, count in zip(costly, counts, strict=True)),
        default=0,
    )
