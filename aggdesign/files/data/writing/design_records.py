"""An arm's schedule as event records that mean the same, here and in NONMEM."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.files.data.event_codes import (
    ADDED_STEADY_STATE,
    DOSE,
    MODELLED_DURATION,
    MODELLED_RATE,
    OBSERVATION,
    OTHER_EVENT,
    RESET_AND_DOSE,
    STEADY_STATE,
)
from aggdesign.files.data.records.lags import typical_lags
from aggdesign.files.data.traits import Traits
from aggdesign.study import Study
from aggdesign.study.design.schedule import ChangeEvent, DoseEvent, SampleEvent, Schedule, form_of, start_of
from aggdesign.study.time_text import time_text

_RATE_OF_FORM = {"modelled": MODELLED_DURATION, "modelled rate": MODELLED_RATE, "bolus": 0}


@dataclass(frozen=True)
class DesignRecord:
    """A row that subjects of one arm have if they get the same doses.

    Attributes:
        time: TIME.
        evid: EVID.
        occasion: Counted from 0.
        period: How many of the schedule's changes have been made, which tells the covariates.
        sample: What an observation's row stands for.
        state: Where a dose goes.
        amount: AMT.
        rate: RATE, which is a rate or one of NONMEM's codes.
        duration: DUR.
        interval: II.
        additional: ADDL.
        steady: SS.
    """

    time: float
    evid: int
    occasion: int
    period: int
    sample: SampleEvent | None = None
    state: str = ""
    amount: float = 0.0
    rate: float = 0.0
    duration: float = 0.0
    interval: float = 0.0
    additional: int = 0
    steady: int = 0


def design_records(
    study: Study, traits: Traits, schedule: Schedule, covariates: Sequence[Mapping[str, Floats]]
) -> list[DesignRecord]:
    """The rows of subjects of one arm who get the same doses, without observed values.

    Args:
        study: Gives the model, and the `[data]` with which the records will be read.
        traits: What the model's equations imply for its records.
        schedule: That of one of them.
        covariates: At first, and after each of the schedule's changes; each of shape (subjects,). The records
            allow for the longest lag that they give.

    Raises:
        InputError: If no records can say what the schedule does.
    """
    return _Writer(study, traits, schedule, covariates).records()


class _Writer:
    """Follows one schedule. A steady state may rewrite the records that came before it."""

    def __init__(
        self, study: Study, traits: Traits, schedule: Schedule, covariates: Sequence[Mapping[str, Floats]]
    ) -> None:
        self._study = study
        self._system = study.model.system
        self._traits = traits
        self._schedule = schedule
        self._covariates = covariates
        self._start = start_of(schedule.events)
        self._records: list[DesignRecord] = []
        self._occasion = 0
        self._period = 0
        # A sample precedes the initial values, and depends on when they hold.
        self._samples_before_start = schedule.has_early_samples and bool(traits.moving_before_zero)

    def records(self) -> list[DesignRecord]:
        """All the rows. Call it once."""
        if self._samples_before_start and self._study.data.initial_values == "first-record":
            cause = "A sample precedes the initial values, and in its records it would set their time"
            raise InputError(cause, "Remove this key, or the sample", "data.initial_values")
        events = self._schedule.events
        steady_doses_at = defaultdict(list)
        for event in events:
            if isinstance(event, DoseEvent) and event.steady_interval:
                steady_doses_at[event.time].append(event)
        steady_doses_are_written = False
        for index, event in enumerate(events):
            if isinstance(event, ChangeEvent):
                # A record's covariates and occasion hold up to its time, so one more record closes them.
                self._records.append(self._record(event.time, OTHER_EVENT))
                self._occasion = event.occasion
                self._period += 1
                continue
            if steady_doses := steady_doses_at.pop(event.time, None):
                samples_to_come = [later for later in events[index:] if isinstance(later, SampleEvent)]
                steady_doses_are_written = self._add_steady_states(steady_doses, samples_to_come)
            if isinstance(event, SampleEvent):
                self._records.append(self._record(event.time, OBSERVATION, sample=event))
            elif isinstance(event, DoseEvent):
                is_written = event.steady_interval > 0 and steady_doses_are_written
                if event.amount and not is_written:
                    self._records.append(self._dose_record(event))
        self._add_opening()
        return self._records

    def _add_opening(self) -> None:
        """NONMEM sets the initial values at the first record. No collection may start before that."""
        first = self._records[0]
        times = [sample.since for sample in self._schedule.samples if sample.since is not None]
        if first.steady != STEADY_STATE and self._traits.moving_after_zero:
            times.append(self._start)
        if min(times, default=math.inf) < first.time:
            self._records.insert(0, DesignRecord(min(times), OTHER_EVENT, occasion=0, period=0))

    def _record(self, time: float, evid: int, **fields: Any) -> DesignRecord:
        return DesignRecord(time, evid, self._occasion, self._period, **fields)

    def _dose_record(self, dose: DoseEvent) -> DesignRecord:
        record = self._record(dose.time, DOSE, state=dose.state, amount=dose.amount)
        form = form_of(self._system, dose.state, dose.form)
        if form == "rate":
            return replace(record, rate=dose.value)
        if form != "duration":
            return replace(record, rate=_RATE_OF_FORM[form])
        if dose.state in self._system.of_kind("f"):  # With a RATE, f() would change the duration.
            return replace(record, rate=MODELLED_DURATION, duration=dose.value)
        return replace(record, rate=dose.amount / dose.value)

    def _add_steady_states(self, doses: list[DoseEvent], samples_to_come: list[SampleEvent]) -> bool:
        """Add the SS records of one time, ahead of its samples. False if the doses are still to come.

        A sample only sees the records above it, so for a trough an SS record goes one interval earlier.
        For a lag that is longer than the interval it goes earlier still, and ADDL fills the gap.
        """
        time = doses[0].time
        replaces = not doses[0].adds
        given = [dose for dose in doses if dose.amount or dose.is_endless]
        if not given:
            if replaces:
                self._add_undosed_steady_state(doses[0])
            return True
        regimens = [dose for dose in given if not dose.is_endless]
        troughs = [sample for sample in samples_to_come if sample.time == time]
        time_to_sample = samples_to_come[0].time - time if samples_to_come else math.inf
        intervals_for_lag = max(
            (self._intervals_for_lag(dose, time_to_sample) for dose in regimens), default=0
        )
        intervals_for_troughs = 1 if troughs and regimens else 0
        intervals_back = max(intervals_for_lag, intervals_for_troughs)

        resets = False
        if intervals_back:
            earliest = time - intervals_back * max(dose.steady_interval for dose in regimens)
            if self._can_go_back_to(earliest, replaces):
                self._clear_after(earliest)
            elif intervals_for_lag or any(self._changes_troughs(dose, troughs) for dose in regimens):
                self._check_reset_is_harmless(doses[0])
                resets = True
            else:  # The troughs are the same just after the doses as just before them.
                intervals_back = 0
        last_sample = samples_to_come[-1].time if samples_to_come else time
        first, *others = self._steady_records(given, intervals_back, last_sample)
        if replaces:
            first = replace(first, steady=STEADY_STATE, evid=RESET_AND_DOSE if resets else DOSE)
        self._records += [first, *others]
        return intervals_back == 0

    def _steady_records(
        self, doses: list[DoseEvent], intervals_back: int, last_sample: float
    ) -> list[DesignRecord]:
        """Each as an added steady state, in order of time. An endless infusion starts with the earliest."""
        longest = max((dose.steady_interval for dose in doses if not dose.is_endless), default=0.0)
        earliest = doses[0].time - intervals_back * longest
        records = []
        continuations = []
        for dose in doses:
            record = replace(self._dose_record(dose), steady=ADDED_STEADY_STATE)
            if not dose.is_endless:
                time = dose.time - intervals_back * dose.steady_interval
                additional = max(intervals_back - 1, 0)
                records.append(
                    replace(record, time=time, interval=dose.steady_interval, additional=additional)
                )
                continue
            record = replace(record, time=earliest)
            runs_on = min(dose.time + dose.runs_on, last_sample) - earliest
            if self._is_unlike_a_dose(dose):
                record = replace(record, duration=runs_on)
            elif runs_on:  # In NONMEM it ends at its record, and an ordinary infusion takes over.
                continuations.append(replace(record, steady=0, amount=dose.value * runs_on))
            records.append(record)
        return sorted([*records, *continuations], key=lambda record: record.time)

    def _is_unlike_a_dose(self, infusion: DoseEvent) -> bool:
        """Whether the model would treat an ordinary infusion otherwise than one that has always run."""
        system = self._system
        is_modified = infusion.state in system.of_kind("f") or infusion.state in system.of_kind("lag")
        return is_modified or bool(system.dose_terms)

    def _add_undosed_steady_state(self, dose: DoseEvent) -> None:
        """It needs a record only if the states could be anywhere else."""
        traits = self._traits
        is_dosed = any(record.amount or record.rate for record in self._records)
        if is_dosed or traits.moving_before_zero or traits.moving_after_zero:
            self._records.append(self._record(dose.time, DOSE, state=dose.state, steady=STEADY_STATE))

    def _intervals_for_lag(self, dose: DoseEvent, time_to_sample: float) -> int:
        return math.ceil(max((self._lags(dose).max() - time_to_sample) / dose.steady_interval - 1, 0))

    def _lags(self, dose: DoseEvent) -> Floats:
        """The typical lag at each subject's covariates, and 0 where it is not known."""
        covariates = self._covariates[self._period]
        times = np.full(max(map(len, covariates.values()), default=1), dose.time)
        lags = typical_lags(self._study.model, self._traits, dose.state, times, covariates)
        return np.nan_to_num(lags, posinf=0)

    def _changes_troughs(self, dose: DoseEvent, troughs: list[SampleEvent]) -> bool:
        """Whether the dose would change these samples at its own time."""
        is_instant = form_of(self._system, dose.state, dose.form) == "bolus" and not self._lags(dose).all()
        if not is_instant or dose.state in self._system.of_kind("mtt"):
            return False
        return any(dose.state in self._traits.states_read_by(sample.output) for sample in troughs)

    def _can_go_back_to(self, time: float, replaces: bool) -> bool:
        """Whether a steady state at this time would leave the samples that are written so far as they are.

        One that is added must also leave the doses and the covariates as they are.
        """
        if not replaces and any(record.time > time for record in self._records):
            return False
        sample_times = [record.time for record in self._records if record.sample is not None]
        if not sample_times:
            return True
        moves_start = self._samples_before_start and time < self._start
        return sample_times[-1] <= time and not moves_start

    def _clear_after(self, time: float) -> None:
        """Keep time in order. The steady state replaces the later doses, and nothing observes them."""
        kept = [record for record in self._records if record.time <= time or record.evid == OTHER_EVENT]
        self._records = [replace(record, time=min(record.time, time)) for record in kept]

    def _check_reset_is_harmless(self, dose: DoseEvent) -> None:
        """Time may go back at a reset, which also ends the correlation of errors and may move the start."""
        is_correlated = any(output.autocorrelation for output in self._study.model.outputs.values())
        dose_sets_start = dose.time == self._start and dose.time != 0
        if dose.adds or is_correlated or (self._samples_before_start and dose_sets_start):
            cause = (
                f"Records cannot hold both the samples at the steady state at {time_text(dose.time)} and "
                "those just before it, without a reset that would change their meaning"
            )
            raise InputError(cause, "Give the doses that lead up to it with count", "arms")
