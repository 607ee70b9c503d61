"""What a search is asked: the study, the method and criterion, and the design it starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.likelihood.method import Fim, Integration
from aggdesign.search.criteria import CRITERIA
from aggdesign.search.scoring.scorer import Design, Group
from aggdesign.search.variables.time_space import TimeSpace
from aggdesign.study import Arm, Optimize, Study
from aggdesign.study.time_text import time_texts

OTHER_VARIABLES = ("doses", "durations", "intervals", "covariates", "subjects", "budget")


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    method: str
    fim: Fim
    criterion: str
    integration: Integration
    defined: tuple[float, float] | None = None
    """The times at which the curves have values, where that is less than the study allows."""

    @property
    def seed(self) -> int:
        return self.integration.seed

    @cached_property
    def settings(self) -> Optimize:
        """Those of the study, with its ranges of times cut down to where the curves are defined."""
        given = self._given_settings()
        if self.defined is None or not given.times:
            return given
        return given.unchecked(times=tuple(map(tuple, np.clip(given.times, *self.defined).tolist())))

    def _given_settings(self) -> Optimize:
        """Times are free over the present span when nothing says what may change."""
        given = self.study.optimize
        limited = (
            given.allowed_times
            or given.avoid_times
            or given.min_gap
            or given.max_arms > 1
            or given.sample_counts
        )
        if given.times or (not limited and any(getattr(given, key) for key in OTHER_VARIABLES)):
            return given
        times = given.allowed_times or [0.0, *(time for group in self.start for time in group.times.tolist())]
        return given.unchecked(times=((min(times), max(times)),))

    @cached_property
    def start(self) -> Design:
        outputs = list(self.study.model.outputs)
        return tuple(
            Group(
                arm,
                arm.subjects,
                np.array([outputs.index(name) for name, times in arm.samples.items() for _ in times]),
                np.array([time for times in arm.samples.values() for time in times], dtype=np.float64),
                origin,
            )
            for origin, arm in enumerate(self.study.arms)
        )

    @cached_property
    def feasible_start(self) -> Design:
        """The start, with its times moved within the limits."""
        if not self.settings.times:
            return self.start
        space = TimeSpace(self.start, self.settings)
        return space.design_at(space.repaired(space.vector(self.start)))

    @cached_property
    def span(self) -> tuple[float, float]:
        times = np.ravel(self.settings.times or np.concatenate([group.times for group in self.start]))
        return float(times.min()), float(times.max())

    def arm_of(self, group: Group) -> Arm:
        """The group's arm with its samples. Its subjects are not set."""
        names, samples = list(self.study.model.outputs), dict[str, tuple[float, ...]]()
        for output, time in zip(group.outputs.tolist(), group.times.tolist(), strict=True):
            samples[names[output]] = (*samples.get(names[output], ()), time)
        return group.arm.with_samples(samples)

    def study_with(self, design: Design) -> Study:
        """The study with this design. Times are sorted, unless each sample has its own range."""
        origins, arms = [group.origin for group in design], []
        for group in design:
            arm = self.arm_of(group)
            if len(self.settings.times or ()) == 1:
                arm = arm.with_samples({name: tuple(sorted(times)) for name, times in arm.samples.items()})
            changes: dict[str, object] = {"subjects": round(group.subjects)}
            if origins.count(group.origin) > 1:
                changes["name"] = f"{self.study.arm_names[group.origin]}, schedule {group.variant + 1}"
            arms.append(arm.unchecked(**changes))
        return self.study.unchecked(arms=tuple(arms))

    def check(self) -> tuple[str, ...]:
        """Refuse combinations that make no sense, and name the settings that have no effect."""
        settings, generated = self.settings, self.study.generator is not None
        for clash, cause, fix in (
            (
                generated and self.criterion == "ED",
                "ED averages over the model's values, but a generator makes the data",
                "Use rmse",
            ),
            (
                settings.max_arms > 1 and generated,
                "max_arms needs information that adds up over subjects, which a generator's refit "
                "does not give",
                "List the arms yourself",
            ),
            (
                settings.max_arms > 1 and "arms" in settings.same_times,
                "max_arms splits schedules, and same_times ties them together",
                "Remove one",
            ),
            (
                settings.max_arms > 1 and settings.sample_counts,
                "max_arms and sample_counts cannot be combined",
                "Choose the number of samples first",
            ),
            (
                settings.sample_counts and not settings.budget,
                "Without a budget more samples are always better",
                "Add budget, or remove sample_counts",
            ),
            (
                settings.sample_counts and len(settings.times or ()) > 1,
                "sample_counts conflicts with a range of times for each sample",
                "Give one range",
            ),
            (
                settings.prior and self.criterion == "rmse" and generated,
                "A prior cannot be combined with the bias under a generator",
                "Remove prior, or use D, Ds or A",
            ),
        ):
            if clash:
                raise InputError(cause, fix, "optimize")
        read = CRITERIA[self.criterion].keys
        idle = [
            key
            for key in ("parameters", "derived", "uncertainty")
            if getattr(settings, key) and key not in read
        ]
        notes = [f"optimize.{key}: criterion {self.criterion} does not use this." for key in idle]
        if settings.times and not (self.study.optimize.times or settings.allowed_times):
            notes.append(self.free_times_warning())
        return tuple(notes)

    def free_times_warning(self) -> str:
        """For a search whose range of times the study does not give."""
        low, high = time_texts(self.span)
        return f"[optimize] gives no range of times, so samples were free from {low} to {high}."
