"""A group of subjects who share their dosing and sampling."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise

from pydantic import Field

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import within
from aggdesign.study import limits
from aggdesign.study.base import Count, Frozen, FrozenDict, Label, Named, NonNegative
from aggdesign.study.design.collections import check_collections
from aggdesign.study.design.covariates.checks import check_form, probed_subjects
from aggdesign.study.design.covariates.distributions import Drawn
from aggdesign.study.design.covariates.forms import Correlation, Covariate
from aggdesign.study.design.covariates.joint import JointCovariates
from aggdesign.study.design.covariates.population_file import PopulationFile, ReadPopulation, Rows
from aggdesign.study.design.dose import Dose, check_steady_states
from aggdesign.study.design.events import Regimen, check_doses, regimen_of
from aggdesign.study.design.samples import Collection, Entries, Entry, PlannedSample, Visit, plan_of
from aggdesign.study.design.schedule import Event, SampleEvent, Schedule
from aggdesign.study.ranges import Bound, Pairs, Time


class Arm(Frozen):
    """Subjects with the same doses, sampling times and covariates.

    A sample at the time of a dose is taken just before it.

    Examples:
        >>> import aggdesign as ad
        >>> dose = ad.Dose(amount=70, to="depot")
        >>> arm = ad.Arm(subjects=32, doses=[dose], samples={"cp": [1, 6, 24]})
        >>> arm.replace(subjects=48).subjects
        48
    """

    name: Label = Field("", description="A label.")
    subjects: Count = Field(description="The number of subjects.")
    doses: tuple[Dose, ...] = Field((), description="A placebo arm has none.")
    samples: Entries = Field(FrozenDict(), description="The times at which each output is observed.")
    visits: tuple[Visit, ...] = Field((), description="Further samples, at times that count from a visit.")
    covariates: Named[Covariate] = Field(FrozenDict(), description="A number, an expression or a table.")
    correlations: tuple[Correlation, ...] = Field((), description="Between covariates.")
    population: PopulationFile | None = Field(None, description="A file whose rows give further covariates.")
    occasions: tuple[Time, ...] = Field((), description="The start time of each occasion.")

    times: Pairs | None = Field(None, description="For this arm, in the place of optimize.times.")
    allowed_times: tuple[Bound, ...] | None = Field(
        None, min_length=1, max_length=10_000, description="In the place of optimize.allowed_times."
    )
    min_gap: NonNegative | None = Field(None, description="In the place of optimize.min_gap.")
    max_samples: Count | None = Field(None, description="The most samples that a search gives a subject.")

    @cached_property
    def plan(self) -> tuple[PlannedSample, ...]:
        """Every sample with its limits, at absolute times. This is the order of the columns of `schedule`."""
        return tuple(plan_of(self.samples, self.visits))

    @cached_property
    def sample_times(self) -> Mapping[str, tuple[float, ...]]:
        """The absolute times of each output's samples, with those of visits. A collection's is its end."""
        times: dict[str, list[float]] = {output: [] for output in self.samples}
        for sample in self.plan:
            times.setdefault(sample.output, []).append(sample.time)
        return FrozenDict({output: tuple(of_output) for output, of_output in times.items()})

    @cached_property
    def collections(self) -> Mapping[tuple[str, float], float]:
        """The start of each collection, by its output and its end."""
        return {
            (sample.output, sample.time): sample.start for sample in self.plan if sample.start is not None
        }

    @cached_property
    def schedule(self) -> Schedule:
        """The events of its typical subject. Columns follow `plan`."""
        outputs = [output for output, times in self.sample_times.items() for _ in times]
        times = [time for of_output in self.sample_times.values() for time in of_output]
        starts = list(map(self.collections.get, zip(outputs, times, strict=True)))
        return self.schedule_at(outputs, times, starts)

    @cached_property
    def joint_covariates(self) -> JointCovariates:
        """Its covariates as one distribution, from which subjects are drawn."""
        return JointCovariates(self.covariates, self.correlations, self.occasions, self.population)

    @cached_property
    def distributions(self) -> Mapping[str, Drawn]:
        """The covariates that are typed with a spread between its subjects."""
        return {
            name: item for name, item in self.covariates.items() if isinstance(item, Drawn) and item.varies
        }

    @cached_property
    def dose_covariates(self) -> tuple[str, ...]:
        """The covariates that its doses depend on."""
        return tuple(dict.fromkeys(name for dose in self.doses for name in dose.uses))

    @property
    def awaits_rows(self) -> bool:
        """Whether it has a population file that has not been read, and may so have any covariate."""
        return self.population is not None and not isinstance(self.population, ReadPopulation)

    @property
    def dose_count(self) -> int:
        """How many doses a subject gets, repeats included."""
        return sum(dose.count for dose in self.doses)

    def for_subject(self, drawn: Mapping[str, float], regimen: Regimen | None = None) -> "Arm":
        """A quick copy with these covariates held at numbers. Computed ones and the doses follow them.

        Args:
            drawn: The subject's values.
            regimen: The copy's own, if it is known already.
        """
        correlations = tuple(pair for pair in self.correlations if drawn.keys().isdisjoint(pair.between))
        copy = self.unchecked(covariates=FrozenDict({**self.covariates, **drawn}), correlations=correlations)
        copy.__dict__.update(plan=self.plan, sample_times=self.sample_times, collections=self.collections)
        if regimen is not None:
            copy.__dict__.update(regimen=regimen)
        return copy

    def with_rows(self, rows: Rows) -> "Arm":
        """The arm with the subjects of its population file. Their covariates and doses are checked."""
        assert self.population is not None
        arm = self.unchecked(population=self.population.recast(ReadPopulation, rows=rows))
        arm._check_subjects()
        return arm

    def description(self) -> "Arm":
        """The arm as it is typed, without the rows of its population file."""
        if not isinstance(self.population, ReadPopulation):
            return self
        return self.unchecked(population=self.population.recast(PopulationFile))

    def with_samples(self, samples: Mapping[str, tuple[float, ...]]) -> "Arm":
        """A quick copy with other absolute times, which are not checked. It has no visits or fixed samples.

        A time at which one of the output's collections ends stands for that collection.
        """
        entries: Mapping[str, tuple[Entry, ...]] = samples
        if self.collections:
            entries = {
                name: tuple(self._entry(name, time) for time in times) for name, times in samples.items()
            }
        copy = self.unchecked(samples=FrozenDict(entries))
        if self.visits:
            copy = copy.unchecked(visits=())
        copy.__dict__.update(regimen=self.regimen, sample_times=FrozenDict(samples))
        if not self.collections:
            copy.__dict__.update(collections={})
        return copy

    def schedule_at(
        self, outputs: Sequence[str], times: Sequence[float], starts: Sequence[float | None] | None = None
    ) -> Schedule:
        """The same dosing with other samples. At one time covariates change, then samples, then doses.

        Args:
            outputs: Each sample's output.
            times: Its absolute time.
            starts: For each sample that is a collection, its start. By default none is.
        """
        covariates, changes, doses = self.regimen
        steady = {dose.time for dose in self.doses if dose.steady_state}
        rows = zip(outputs, map(float, times), starts or [None] * len(outputs), strict=True)
        samples = [
            SampleEvent(time, output, column, time in steady, start)
            for column, (output, time, start) in enumerate(rows)
        ]
        events: list[Event] = [*changes, *samples, *doses]
        return Schedule(tuple(sorted(events, key=lambda event: event.time)), covariates)

    @cached_property
    def regimen(self) -> Regimen:
        """What all of the arm's schedules share: the typical subject's covariates, occasions and doses."""
        return regimen_of(self.doses, self.joint_covariates)

    def _entry(self, output: str, time: float) -> Entry:
        start = self.collections.get((output, time))
        return time if start is None else Collection(start=start, to=time)

    def _check_collections(self) -> None:
        """One output's collections follow one another, and it has no samples at single times besides."""
        for output in dict.fromkeys(output for output, _ in self.collections):
            samples = sorted(
                (item for item in self.plan if item.output == output), key=lambda item: item.time
            )
            for sample in samples:
                if sample.start is None:
                    cause = f"'{output}' is collected over intervals, and also sampled at one time"
                    fix = "Write this sample with from and to, or observe it as another output"
                    raise InputError(cause, fix, sample.place)
            for earlier, later in pairwise(samples):
                is_replicate = (earlier.start, earlier.time) == (later.start, later.time)
                if later.start is not None and later.start < earlier.time and not is_replicate:
                    cause = f"This collection overlaps the one that ends at {earlier.time:g}"
                    raise InputError(cause, "Start it where that one ends", later.place)

    def _check_subjects(self) -> None:
        """Every subject must have finite covariates, and doses and collections that are possible."""
        joint = self.joint_covariates
        check_form(joint)
        if self.awaits_rows:
            return
        has_expressions = any(isinstance(item, str) for item in self.covariates.values())
        if has_expressions or any(joint.uses.values()) or not all(dose.is_plain for dose in self.doses):
            check_doses(self.doses, joint, probed_subjects(joint))
        if self.collections and any(dose.steady_state for dose in self.doses):
            for sample in self.plan:
                try:
                    check_collections(self.schedule_at([sample.output], [sample.time], [sample.start]))
                except InputError as error:
                    raise within(sample.place, error) from None

    def _verify(self) -> None:
        times = [sample.time for sample in self.plan]
        limits.at_most(limits.SUBJECTS, self.subjects, "subjects in an arm", "subjects")
        limits.at_most(limits.SAMPLES, len(times), "samples in an arm", "samples")
        limits.at_most(limits.DOSES, self.dose_count, "doses in an arm", "doses")
        limits.at_most(limits.OCCASIONS, len(self.occasions), "occasions", "occasions")
        if not times:
            raise InputError("This arm has no samples", "Write, for example, { cp = [1, 4, 24] }", "samples")
        if any(later <= earlier for earlier, later in pairwise(self.occasions)):
            raise InputError("The start times of occasions must increase", place="occasions")
        first = min(*times, *(dose.time for dose in self.doses), math.inf)
        if self.occasions and self.occasions[0] > max(first, 0):
            cause = f"The first occasion starts at {self.occasions[0]:g}, after the arm's first event"
            raise InputError(cause, f"List the start of every occasion, from {first:g}", "occasions")
        self._check_collections()
        check_steady_states(self.doses)
        self._check_subjects()
