"""An arm's schedule as event records that mean the same, here and in NONMEM."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.files.data.event_codes import (
    DOSE,
    MODELLED_DURATION,
    MODELLED_RATE,
    OBSERVATION,
    OTHER_EVENT,
    RESET_AND_DOSE,
)
from aggdesign.files.data.records.lags import typical_lags
from aggdesign.files.data.traits import Traits
from aggdesign.study import Study
from aggdesign.study.design.schedule import ChangeEvent, DoseEvent, SampleEvent, Schedule, form_of, start_of
from aggdesign.study.time_text import time_text

_RATE_OF_FORM = {"modelled": MODELLED_DURATION, "modelled rate": MODELLED_RATE, "bolus": 0}


@dataclass(frozen=True)
class DesignRecord:
    """A row that every subject of the arm has.

    Attributes:
        time: TIME.
        evid: EVID.
        occasion: Counted from 0.
        sample: What an observation's row stands for.
        state: Where a dose goes.
        amount: AMT.
        rate: RATE, which is a rate or one of NONMEM's codes.
        duration: DUR.
        interval: II.
        additional: ADDL.
        steady: Whether SS is 1.
    """

    time: float
    evid: int
    occasion: int
    sample: SampleEvent | None = None
    state: str = ""
    amount: float = 0.0
    rate: float = 0.0
    duration: float = 0.0
    interval: float = 0.0
    additional: int = 0
    steady: bool = False


def design_records(
    study: Study, traits: Traits, schedule: Schedule, covariates: Mapping[str, Floats]
) -> list[DesignRecord]:
    """The rows of one subject of an arm, without observed values.

    Args:
        study: Gives the model, and the `[data]` with which the records will be read.
        traits: What the model's equations imply for its records.
        schedule: The arm's.
        covariates: Each of shape (subjects,). The records allow for the longest lag that they give.

    Raises:
        InputError: If no records can say what the schedule does.
    """
    return _Writer(study, traits, schedule, covariates).records()


class _Writer:
    """Follows one schedule. A steady state may rewrite the records that came before it."""

    def __init__(
        self, study: Study, traits: Traits, schedule: Schedule, covariates: Mapping[str, Floats]
    ) -> None:
        self._study = study
        self._system = study.model.system
        self._traits = traits
        self._schedule = schedule
        self._covariates = covariates
        self._start = start_of(schedule.events)
        self._records: list[DesignRecord] = []
        self._occasion = 0
        # A sample precedes the initial values, and depends on when they hold.
        self._samples_before_start = schedule.has_early_samples and bool(traits.moving_before_zero)

    def records(self) -> list[DesignRecord]:
        """All the rows. Call it once."""
        if self._samples_before_start and self._study.data.initial_values == "first-record":
            cause = "A sample precedes the initial values, and in its records it would set their time"
            raise InputError(cause, "Remove this key, or the sample", "data.initial_values")
        events = self._schedule.events
        steady_dose_at = {
            event.time: event for event in events if isinstance(event, DoseEvent) and event.steady_interval
        }
        already_written: DoseEvent | None = None
        for index, event in enumerate(events):
            if isinstance(event, ChangeEvent):
                # A record's occasion holds up to its time, so one more record closes the occasion that ends.
                self._records.append(DesignRecord(event.time, OTHER_EVENT, self._occasion))
                self._occasion = event.occasion
                continue
            steady_dose = steady_dose_at.pop(event.time, None)
            if steady_dose is not None:
                samples_to_come = [later for later in events[index:] if isinstance(later, SampleEvent)]
                includes_dose = self._add_steady_state(steady_dose, samples_to_come)
                already_written = steady_dose if includes_dose else None
            if isinstance(event, SampleEvent):
                self._records.append(DesignRecord(event.time, OBSERVATION, self._occasion, event))
            elif isinstance(event, DoseEvent) and event.amount and event is not already_written:
                self._records.append(self._dose_record(event))
        first = self._records[0]
        if first.time > self._start and not first.steady and self._traits.moving_after_zero:
            # NONMEM sets the initial values at the first record.
            self._records.insert(0, DesignRecord(self._start, OTHER_EVENT, occasion=0))
        return self._records

    def _dose_record(self, dose: DoseEvent) -> DesignRecord:
        record = DesignRecord(dose.time, DOSE, self._occasion, state=dose.state, amount=dose.amount)
        form = form_of(self._system, dose.state, dose.form)
        if form == "rate":
            return replace(record, rate=dose.value)
        if form != "duration":
            return replace(record, rate=_RATE_OF_FORM[form])
        if dose.state in self._system.of_kind("f"):  # With a RATE, f() would change the duration.
            return replace(record, rate=MODELLED_DURATION, duration=dose.value)
        return replace(record, rate=dose.amount / dose.value)

    def _add_steady_state(self, dose: DoseEvent, samples_to_come: list[SampleEvent]) -> bool:
        """Add the SS record, ahead of the samples at its time. False if the dose itself is still to come.

        A sample only sees the records above it, so for a trough the SS record goes one interval earlier.
        For a lag that is longer than the interval it goes earlier still, and ADDL fills the gap.
        """
        if dose.amount == 0:
            self._add_undosed_steady_state(dose)
            return True
        record = replace(self._dose_record(dose), steady=True, interval=dose.steady_interval)
        lags = self._lags(dose)
        troughs = [sample for sample in samples_to_come if sample.time == dose.time]
        time_to_sample = samples_to_come[0].time - dose.time if samples_to_come else math.inf
        intervals_for_lag = math.ceil(max((lags.max() - time_to_sample) / dose.steady_interval - 1, 0))
        intervals_for_troughs = 1 if troughs else 0
        intervals_back = max(intervals_for_lag, intervals_for_troughs)
        if intervals_back == 0:
            self._records.append(record)
            return True

        earlier_time = dose.time - intervals_back * dose.steady_interval
        if self._can_go_back_to(earlier_time):
            self._clear_after(earlier_time)
        elif intervals_for_lag or self._changes_troughs(dose, lags, troughs):
            self._check_reset_is_harmless(dose)
            record = replace(record, evid=RESET_AND_DOSE)
        else:
            # The troughs are the same just after the dose as just before it.
            self._records.append(record)
            return True
        self._records.append(replace(record, time=earlier_time, additional=intervals_back - 1))
        return False

    def _add_undosed_steady_state(self, dose: DoseEvent) -> None:
        """It needs a record only if the states could be anywhere else."""
        traits = self._traits
        is_dosed = any(record.amount for record in self._records)
        if is_dosed or traits.moving_before_zero or traits.moving_after_zero:
            self._records.append(DesignRecord(dose.time, DOSE, self._occasion, state=dose.state, steady=True))

    def _lags(self, dose: DoseEvent) -> Floats:
        """The typical lag at each subject's covariates, and 0 where it is not known."""
        subject_count = max(map(len, self._covariates.values()), default=1)
        times = np.full(subject_count, dose.time)
        lags = typical_lags(self._study.model, self._traits, dose.state, times, self._covariates)
        return np.nan_to_num(lags, posinf=0)

    def _changes_troughs(self, dose: DoseEvent, lags: Floats, troughs: list[SampleEvent]) -> bool:
        """Whether the dose would change these samples at its own time."""
        is_instant = form_of(self._system, dose.state, dose.form) == "bolus" and not lags.all()
        if not is_instant or dose.state in self._system.of_kind("mtt"):
            return False
        return any(dose.state in self._traits.states_read_by(sample.output) for sample in troughs)

    def _can_go_back_to(self, time: float) -> bool:
        """Whether a dose at this time would leave the samples that are written so far as they are."""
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
        if is_correlated or (self._samples_before_start and dose_sets_start):
            cause = (
                f"Records cannot hold both the samples at the steady state at {time_text(dose.time)} and "
                "those just before it, without a reset that would change this model's meaning"
            )
            raise InputError(cause, "Give the doses that lead up to it with count", "arms")
