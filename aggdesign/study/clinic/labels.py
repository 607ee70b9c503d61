"""A sample's visit, label and clock time, as a protocol words them."""

from bisect import bisect_left
from collections import Counter
from typing import NamedTuple

from aggdesign.study.clinic.clock import HOUR, Clock
from aggdesign.study.clinic.dosing import Administration, administrations
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.samples import PlannedSample
from aggdesign.study.study import Study

_LONGEST_BEFORE_DOSE = 2 * HOUR
_SHARE_BEFORE_DOSE = 0.1
"""A sample this near to the end of its dosing interval is timed from the dose that follows it."""


class ClinicTime(NamedTuple):
    """When a sample is taken, in a clinic's words.

    Attributes:
        visit: Its visit's name, or "Visit 2" if that has none. A sample outside any visit has its `day`.
        day: As in "Day 29". A collection that passes midnight has "Day 1 to Day 2".
        moment: As in "pre-dose", "30 min after dose", "end of infusion", "collection 0 to 4 h after dose".
        clock: As in "08:30". A collection has "08:00 to 12:00".
    """

    visit: str
    day: str
    moment: str
    clock: str

    @property
    def label(self) -> str:
        """As in "Day 29, pre-dose"."""
        return f"{self.day}, {self.moment}"


class ArmTimes:
    """Words the times of one arm. On a day with several doses, a label says which one it counts from.

    An arm without doses counts from the start of the sample's visit, or else from time 0.

    Args:
        study: It must have a clock, and be resolved if the arm has a population file.
        arm: One of its arms.

    Attributes:
        clock: The study's.
        doses: Those that labels count from. The next dose of a steady state is one, unless the arm is
            sampled after it, as in a washout.
    """

    def __init__(self, study: Study, arm: Arm) -> None:
        self.clock = Clock.of(study)
        self.arm = arm
        last_sample = max(sample.time for sample in arm.plan)
        self.doses = [
            dose
            for dose in administrations(arm, study.model)
            if not dose.is_implied or dose.time >= last_sample
        ]
        self._times = [dose.time for dose in self.doses]
        given = (dose for dose in self.doses if not dose.is_implied or dose.time == last_sample)
        self._doses_on_day = Counter(self.clock.day(dose.time) for dose in given)

    def of(self, sample: PlannedSample) -> ClinicTime:
        """For a sample of the arm's plan, or one that has been moved."""
        clock = self.clock
        if sample.start is None:
            day = clock.day_text(sample.time)
            moment = self._moment(sample)
            time_of_day = clock.time_of_day(sample.time)
        else:
            day = " to ".join(dict.fromkeys(map(clock.day_text, (sample.start, sample.time))))
            moment = self._collection(sample, sample.start)
            time_of_day = f"{clock.time_of_day(sample.start)} to {clock.time_of_day(sample.time)}"
        if sample.visit is None:
            visit = clock.day_text(sample.time if sample.start is None else sample.start)
        else:
            visit = self.arm.visits[sample.visit].name or f"Visit {sample.visit + 1}"
        return ClinicTime(visit, day, moment, time_of_day)

    def event_at(self, time: float) -> str:
        """What a sample at this time must come before: "dose", "end of infusion", or "" for nothing."""
        following = bisect_left(self._times, time)
        if following < len(self.doses) and self._times[following] == time:
            return "end of infusion" if self.doses[following].is_stop else "dose"
        return "end of infusion" if following and self._ends_at(self.doses[following - 1], time) else ""

    def _ends_at(self, dose: Administration, time: float) -> bool:
        return dose.is_end_common and abs(time - dose.ends[0]) * self.clock.unit < 1e-3

    def _moment(self, sample: PlannedSample) -> str:
        time = sample.time
        if not self.doses:
            origin, name = self._start_for(sample)
            return name if time == origin else self._relative(time - origin, name)
        following = bisect_left(self._times, time)
        if following < len(self.doses) and self._times[following] == time:
            return self._at(self.doses[following])
        if following and self._ends_at(self.doses[following - 1], time):
            return f"end of {self._name(self.doses[following - 1], 'infusion')}"
        dose = self.doses[following if self._counts_from_next(time, following) else following - 1]
        return self._relative(time - dose.time, self._start_of(dose))

    def _at(self, dose: Administration) -> str:
        if dose.is_stop:
            return "end of infusion"
        if self._is_one_of_several(dose):
            return f"pre-dose ({self.clock.time_of_day(dose.time)} dose)"
        return "pre-dose"

    def _counts_from_next(self, time: float, following: int) -> bool:
        if following == 0:
            return True
        if following == len(self.doses) or self.doses[following].is_implied:
            return False
        ahead = self._times[following] - time
        interval = self._times[following] - self._times[following - 1]
        is_in_infusion = time <= max(self.doses[following - 1].ends, default=-float("inf"))
        is_near = ahead * self.clock.unit <= _LONGEST_BEFORE_DOSE and ahead <= _SHARE_BEFORE_DOSE * interval
        return is_near and not is_in_infusion

    def _collection(self, sample: PlannedSample, start: float) -> str:
        """Both ends count from the dose at or before its start."""
        if self.doses:
            following = bisect_left(self._times, start)
            is_at_dose = following < len(self.doses) and self._times[following] == start
            dose = self.doses[following if is_at_dose else max(following - 1, 0)]
            origin = dose.time
            name = self._start_of(dose)
        else:
            origin, name = self._start_for(sample)
        first = self.clock.length_text(start - origin) if start != origin else "0"
        last = self.clock.length_text(sample.time - origin) if sample.time != origin else "0"
        if sample.time <= origin:
            return f"collection {first} to {last} before {name}"
        return f"collection {first}{' before' if start < origin else ''} to {last} after {name}"

    def _start_for(self, sample: PlannedSample) -> tuple[float, str]:
        """What an arm without doses counts from."""
        if sample.visit is None:
            return 0.0, "start"
        return self.arm.visits[sample.visit].at, "start of visit"

    def _relative(self, length: float, name: str) -> str:
        return f"{self.clock.length_text(length)} {'before' if length < 0 else 'after'} {name}"

    def _start_of(self, dose: Administration) -> str:
        if dose.is_stop:
            return "end of infusion"
        return f"start of {self._name(dose, 'infusion')}" if dose.is_infusion else self._name(dose, "dose")

    def _name(self, dose: Administration, noun: str) -> str:
        return f"the {self.clock.time_of_day(dose.time)} {noun}" if self._is_one_of_several(dose) else noun

    def _is_one_of_several(self, dose: Administration) -> bool:
        return self._doses_on_day[self.clock.day(dose.time)] > 1


def clinic_times(study: Study, arm: Arm) -> list[ClinicTime]:
    """The visit, the label and the clock of each sample of `arm.plan`, in that order."""
    return list(map(ArmTimes(study, arm).of, arm.plan))
