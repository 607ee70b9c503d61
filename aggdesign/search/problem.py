"""What a search is asked: the study, the method and criterion, and the design it starts from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.method import Fim, Integration
from aggdesign.search.criteria.base import OPTIONAL_KEYS, Criterion, Refusal
from aggdesign.search.criteria.registry import CRITERIA, alternatives, criterion_named
from aggdesign.search.design import Design, Group
from aggdesign.search.variables.time_space import within_time_limits
from aggdesign.study import Arm, Optimize, Study
from aggdesign.study.time_text import time_texts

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
    """

    study: Study
    method: str
    fim: Fim
    criterion: str
    integration: Integration
    defined_span: tuple[float, float] | None = None

    @property
    def seed(self) -> int:
        """The seed of every random choice in the search."""
        return self.integration.seed

    @property
    def criterion_type(self) -> type[Criterion]:
        """The criterion's class, which says what it needs and supports before any values are known."""
        return criterion_named(self.criterion)

    @cached_property
    def settings(self) -> Optimize:
        """Those of the study, with its ranges of times cut down to where the curves are defined.

        `times` is None here only if the times are to stay as they are.
        """
        settings = self._with_default_times()
        if self.defined_span is None or not settings.times:
            return settings
        ranges = np.clip(settings.times, *self.defined_span).tolist()
        return settings.unchecked(times=tuple(map(tuple, ranges)))

    def _with_default_times(self) -> Optimize:
        """Times are free over the present span when nothing says what may change."""
        given = self.study.optimize
        if given.times:
            return given
        limits_times = given.allowed_times or given.avoid_times or given.min_gap
        needs_free_times = limits_times or given.max_arms > 1 or given.sample_counts
        if not needs_free_times and any(getattr(given, key) for key in _OTHER_VARIABLES):
            return given
        times = given.allowed_times or [0.0, *self.start_times.tolist()]
        return given.unchecked(times=((min(times), max(times)),))

    @cached_property
    def start(self) -> Design:
        """The study's own design, a group for each arm. It may break the limits."""
        output_names = list(self.study.model.outputs)
        groups = []
        for origin, arm in enumerate(self.study.arms):
            outputs = [output_names.index(name) for name, times in arm.sample_times.items() for _ in times]
            times = [time for times in arm.sample_times.values() for time in times]
            groups.append(Group(arm, arm.subjects, np.array(outputs), np.array(times, np.float64), origin))
        return tuple(groups)

    @property
    def start_times(self) -> Floats:
        """The times of all samples of the start, arm after arm."""
        return np.concatenate([group.times for group in self.start])

    @cached_property
    def feasible_start(self) -> Design:
        """The start, with its times moved within the limits."""
        return within_time_limits(self.start, self.settings)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The earliest and the latest time that a sample may take."""
        times = np.ravel(self.settings.times or self.start_times)
        return float(times.min()), float(times.max())

    def arm_of(self, group: Group) -> Arm:
        """The group's arm with its samples. Its subjects are not set."""
        output_names = list(self.study.model.outputs)
        samples: dict[str, tuple[float, ...]] = {}
        for output, time in zip(group.outputs.tolist(), group.times.tolist(), strict=True):
            name = output_names[output]
            samples[name] = (*samples.get(name, ()), time)
        return group.arm.with_samples(samples)

    def study_with(self, design: Design) -> Study:
        """The study with this design. Times are sorted, unless each sample has its own range."""
        origins = [group.origin for group in design]
        has_one_range = len(self.settings.times or ()) == 1
        arms = []
        for group in design:
            arm = self.arm_of(group)
            if has_one_range:
                arm = arm.with_samples(
                    {name: tuple(sorted(times)) for name, times in arm.sample_times.items()}
                )
            changes: dict[str, object] = {"subjects": round(group.subjects)}
            if origins.count(group.origin) > 1:
                changes["name"] = f"{self.study.arm_names[group.origin]}, schedule {group.variant + 1}"
            arms.append(arm.unchecked(**changes))
        return self.study.unchecked(arms=tuple(arms))

    def check(self) -> Warnings:
        """Refuse combinations that make no sense, and warn of settings that are unused or assumed."""
        refusal = next(self._refusals(), None)
        if refusal is not None:
            raise InputError(refusal.cause, refusal.fix, "optimize")
        warnings = []
        for key in OPTIONAL_KEYS:
            if getattr(self.settings, key) and key not in self.criterion_type.keys:
                text = f"optimize.{key}: criterion {self.criterion} does not use this."
                warnings.append(WarningText(WarningKind.UNUSED_SETTING, text))
        if self.settings.times and not (self.study.optimize.times or self.settings.allowed_times):
            warnings.append(self.free_times_warning())
        return tuple(warnings)

    def _refusals(self) -> Iterator[Refusal]:
        settings = self.settings
        criterion = self.criterion_type
        has_generator = self.study.generator is not None
        if has_generator and criterion.generator_refusal:
            yield criterion.generator_refusal
        if settings.max_arms > 1:
            yield from self._splitting_refusals()
        if settings.sample_counts and not settings.budget:
            cause = "Without a budget more samples are always better"
            yield Refusal(cause, "Add budget, or remove sample_counts")
        if settings.sample_counts and len(settings.times or ()) > 1:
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
        if self.study.generator is not None:
            cause = (
                "max_arms needs information that adds up over subjects, which a generator's refit "
                "does not give"
            )
            yield Refusal(cause, "List the arms yourself")
        if self.criterion_type.multiplicative_exponent is None:
            others = [name for name in CRITERIA if criterion_named(name).multiplicative_exponent is not None]
            cause = f"max_arms and criterion {self.criterion} cannot be combined"
            yield Refusal(cause, f"List the arms yourself, or use {alternatives(others)}")
        if "arms" in self.settings.same_times:
            yield Refusal("max_arms splits schedules, and same_times ties them together", "Remove one")
        if self.settings.sample_counts:
            cause = "max_arms and sample_counts cannot be combined"
            yield Refusal(cause, "Choose the number of samples first")

    def free_times_warning(self) -> WarningText:
        """For a search whose range of times the study does not give."""
        low, high = time_texts(self.span)
        text = f"[optimize] gives no range of times, so samples were free from {low} to {high}."
        return WarningText(WarningKind.SAMPLING_TIMES, text)
