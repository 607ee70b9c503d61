"""What a search is asked: the study, the method and criterion, and the design it starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from aggdesign.assess.truth.rich_design import time_span
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.method import Fim, Integration
from aggdesign.search.criteria.base import OPTIONAL_KEYS, Criterion, Refusal
from aggdesign.search.criteria.registry import CRITERIA, alternatives, criterion_named
from aggdesign.search.design import Design, Group
from aggdesign.search.variables.assumptions import assumptions_in_words
from aggdesign.search.variables.choices import for_split_arms
from aggdesign.search.variables.follow_up import with_idle_held
from aggdesign.search.variables.overrides import overrides_in_words
from aggdesign.search.variables.region import Range, hull, union
from aggdesign.search.variables.replanning import replanned
from aggdesign.search.variables.sampling import Sampling
from aggdesign.search.variables.time_space import within_time_limits
from aggdesign.study import Arm, Optimize, Study
from aggdesign.study.settings.derived_names import with_split_arms
from aggdesign.study.settings.sample_limits import SampleLimits, limits_of

_OTHER_VARIABLES = ("doses", "durations", "intervals", "covariates", "subjects", "budget")
"""The keys of [optimize] that free something other than the times."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A design problem, which converts between the study's arms and the groups that a search moves.

    Attributes:
        study: Its arms are the starting design, and its [optimize] table says what may change.
        method: The name of the method.
        fim: Whether the information is block-diagonal or full.
        criterion: The name of the criterion, as the registry spells it.
        integration: How the method integrates over the random effects. Its seed is the search's too.
        defined_span: The times at which the curves have values, where that is less than the study allows.
        given_limits: For each arm, limits for the samples of its plan, in the place of the study's own.
        over_uncertainty: Whether any criterion is averaged over `optimize.uncertainty`, as ED always is.
    """

    study: Study
    method: str
    fim: Fim
    criterion: str
    integration: Integration
    defined_span: tuple[float, float] | None = None
    given_limits: Sequence[Sequence[SampleLimits]] | None = None
    over_uncertainty: bool = False

    @property
    def seed(self) -> int:
        """The seed of every random choice in the search."""
        return self.integration.seed

    @property
    def criterion_type(self) -> type[Criterion]:
        """The criterion's class, which says what it needs and supports before any values are known."""
        return criterion_named(self.criterion)

    @property
    def used_keys(self) -> tuple[str, ...]:
        """Those of the criteria's optional keys that this search reads."""
        keys = self.criterion_type.keys
        return (*keys, "uncertainty") if self.over_uncertainty else keys

    @property
    def settings(self) -> Optimize:
        """The study's [optimize]. The limits that hold for each sample are in `limits`."""
        return self.study.optimize

    @cached_property
    def limits(self) -> tuple[tuple[SampleLimits, ...], ...]:
        """For each arm, those of each sample of its plan, cut down to where the curves are defined.

        A sample that nothing sets free counts as fixed.
        """
        by_arm = self.given_limits
        if by_arm is None:
            stated = limits_of(self.study.arms, self.settings)
            freed = map(self._held_unless_freed, self.study.arms, stated)
            by_arm = list(map(partial(with_idle_held, self.study), self.study.arms, freed))
        return tuple(tuple(map(self._where_defined, of_arm)) for of_arm in by_arm)

    def _held_unless_freed(self, arm: Arm, of_plan: Sequence[SampleLimits]) -> Sequence[SampleLimits]:
        """Times are free when any limit on them is given, and when nothing says what may change."""
        given = self.settings
        limits_times = given.allowed_times or given.avoid_times or given.min_gap
        needs_free_times = limits_times or given.max_arms > 1 or given.sample_counts
        frees_others = any(getattr(given, key) for key in _OTHER_VARIABLES)
        if needs_free_times or arm.allowed_times or arm.min_gap or not frees_others:
            return of_plan
        pairs = zip(arm.plan, of_plan, strict=True)
        return [limits if limits.is_stated else limits.held_at(sample.time) for sample, limits in pairs]

    def _where_defined(self, limits: SampleLimits) -> SampleLimits:
        if self.defined_span is None or limits.fixed:
            return limits
        low, high = np.clip([limits.low, limits.high], *self.defined_span).tolist()
        is_within = limits.low <= low and high <= limits.high
        return limits._replace(low=low, high=high) if is_within else limits

    @property
    def times_are_free(self) -> bool:
        """Whether any sample may move."""
        return not all(limits.fixed for of_arm in self.limits for limits in of_arm)

    def free_over(self, span: Range) -> "Problem":
        """The problem in which every sample but a collection may take any time of a span."""
        given = [
            [
                SampleLimits(number, False, *span, key="optimize.times")
                if sample.start is None
                else SampleLimits(number, True, sample.time, sample.time)
                for number, sample in enumerate(arm.plan)
            ]
            for arm in self.study.arms
        ]
        settings = self.settings.unchecked(avoid_times=(), same_times=())
        return replace(self, study=self.study.unchecked(optimize=settings), given_limits=given)

    @cached_property
    def start(self) -> Design:
        """The study's own design, a group for each arm. It may break the limits."""
        output_names = list(self.study.model.outputs)
        groups = []
        for origin, arm in enumerate(self.study.arms):
            outputs = np.array([output_names.index(sample.output) for sample in arm.plan])
            times = np.array([sample.time for sample in arm.plan], np.float64)
            groups.append(Group(arm, arm.subjects, outputs, times, origin, limits=self.limits[origin]))
        return tuple(groups)

    @property
    def start_times(self) -> Floats:
        """The times of all samples of the start, arm after arm."""
        return np.concatenate([group.times for group in self.start])

    @cached_property
    def sampling(self) -> Sampling:
        """Which samples may be left out or added."""
        return Sampling(self.start, self.settings)

    @cached_property
    def feasible_start(self) -> Design:
        """The start, with no more samples than `max_samples`, and its times moved within the limits."""
        return within_time_limits(self.sampling.capped(self.start), self.settings)

    @cached_property
    def span(self) -> Range:
        """The earliest and the latest time that a sample may take, or at which a collection starts."""
        ranges = [(limits.low, limits.high) for of_arm in self.limits for limits in of_arm]
        starts = [start for arm in self.study.arms for start in arm.collections.values()]
        return hull(ranges + [(start, start) for start in starts])

    @property
    def sampled_span(self) -> Range:
        """`span`, and the times of the starting design, which may lie outside it."""
        times = self.start_times
        return hull([self.span, (float(times.min()), float(times.max()))])

    @property
    def rich_span(self) -> Range:
        """That of the rich design behind the reference: as in any other command, but where it is defined."""
        low, high = np.clip(time_span(self.study), *self.sampled_span).tolist()
        return low, high

    def stretches(self, origin: int) -> list[Range]:
        """The stretches of `span`, in order, that one arm's samples may take."""
        general = [(one.low, one.high) for of_arm in self.limits for one in of_arm if one.is_general]
        whole = hull(general or [self.span])
        return union(
            whole if limits.is_general else (limits.low, limits.high) for limits in self.limits[origin]
        ).stretches

    def arm_of(self, group: Group) -> Arm:
        """The group's arm with its samples. Its subjects are not set."""
        output_names = list(self.study.model.outputs)
        samples: dict[str, tuple[float, ...]] = {}
        for output, time in zip(group.outputs.tolist(), group.times.tolist(), strict=True):
            name = output_names[output]
            samples[name] = (*samples.get(name, ()), time)
        return group.arm.with_samples(samples)

    def study_with(self, design: Design) -> Study:
        """The study with this design. Its visits, its fixed samples and their limits are kept."""
        origins = [group.origin for group in design]
        arms = []
        for group in design:
            arm = replanned(group, self.settings)
            changes: dict[str, object] = {"subjects": round(group.subjects)}
            if origins.count(group.origin) > 1:
                changes["name"] = f"{self.study.arm_names[group.origin]}, schedule {group.variant + 1}"
            arms.append(arm.unchecked(**changes))
        study = with_split_arms(self.study, tuple(arms), origins)
        if len(arms) == len(self.study.arms):
            return study
        return study.unchecked(optimize=for_split_arms(self.study, origins))

    def check(self) -> Warnings:
        """Refuse combinations that make no sense, and warn of settings that are unused or assumed."""
        refusal = next(self._refusals(), None)
        if refusal is not None:
            raise InputError(refusal.cause, refusal.fix, "optimize")
        warnings = []
        for key in OPTIONAL_KEYS:
            if getattr(self.settings, key) and key not in self.used_keys:
                text = f"optimize.{key}: criterion {self.criterion} does not use this."
                warnings.append(WarningText(WarningKind.UNUSED_SETTING, text))
        warnings += [WarningText(WarningKind.SUSPECT_INPUT, text) for text in overrides_in_words(self.study)]
        return (*warnings, *self.limit_warnings())

    def _refusals(self) -> Iterator[Refusal]:
        settings = self.settings
        arms = self.study.arms
        criterion = self.criterion_type
        has_generator = self.study.generator is not None
        if has_generator and criterion.generator_refusal:
            yield criterion.generator_refusal
        if settings.max_arms > 1:
            yield from self._splitting_refusals()
        if settings.sample_counts and not settings.budget:
            cause = "Without a budget more samples are always better"
            yield Refusal(cause, "Add budget, or remove sample_counts")
        if settings.sample_counts and any(len(arm.times or settings.times or ()) > 1 for arm in arms):
            yield Refusal("sample_counts conflicts with a range of times for each sample", "Give one range")
        if has_generator and criterion.includes_bias and settings.prior:
            criteria = map(criterion_named, CRITERIA)
            others = [
                other.name for other in criteria if not (other.includes_bias or other.generator_refusal)
            ]
            cause = "A prior cannot be combined with the bias under a generator"
            yield Refusal(cause, f"Remove prior, or use {alternatives(others)}")

    def _splitting_refusals(self) -> Iterator[Refusal]:
        """What `max_arms` cannot be combined with."""
        if self.criterion_type.multiplicative_exponent is None:
            others = [name for name in CRITERIA if criterion_named(name).multiplicative_exponent is not None]
            cause = f"max_arms and criterion {self.criterion} cannot be combined"
            yield Refusal(cause, f"List the arms yourself, or use {alternatives(others)}")
        if "arms" in self.settings.same_times:
            yield Refusal("max_arms splits schedules, and same_times ties them together", "Remove one")
        if self.settings.sample_counts:
            cause = "max_arms and sample_counts cannot be combined"
            yield Refusal(cause, "Choose the number of samples first")

    def limit_warnings(self) -> Iterator[WarningText]:
        """Of ranges that the study does not give."""
        for text in assumptions_in_words(self.study, self.limits):
            yield WarningText(WarningKind.SAMPLING_TIMES, text)
