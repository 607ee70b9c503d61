"""An arm's schedule as event records that mean the same, here and in NONMEM."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.files.data.records.lags import typical_lags
from aggdesign.files.data.traits import Traits
from aggdesign.study import Study
from aggdesign.study.design.schedule import ChangeEvent, DoseEvent, SampleEvent, Schedule, form_of, start_of
from aggdesign.study.time_text import time_text

OBSERVATION, DOSE, OTHER, RESET_AND_DOSE = 0, 1, 2, 4
_RATE_CODES = {"modelled": -2.0, "modelled rate": -1.0, "bolus": 0.0}


@dataclass(frozen=True)
class DesignRecord:
    """A row that every subject of the arm has."""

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
    """`covariates` has each subject's values. Raises if no records can say what the schedule does."""
    return _Writer(study, traits, schedule, covariates).records()


class _Writer:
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
        self._looks_back = schedule.has_early_samples and bool(traits.moving_before_zero)
        """Whether a sample depends on when the initial values hold, and precedes that time."""

    def records(self) -> list[DesignRecord]:
        if self._looks_back and self._study.data.initial_values == "first-record":
            cause = "A sample precedes the initial values, and in its records it would set their time"
            raise InputError(cause, "Remove this key, or the sample", "data.initial_values")
        events = self._schedule.events
        steady = {x.time: x for x in events if isinstance(x, DoseEvent) and x.steady_interval}
        given: DoseEvent | None = None
        for place, event in enumerate(events):
            if isinstance(event, ChangeEvent):
                # A record's occasion holds up to its time, so one more record closes the occasion that ends.
                self._records.append(DesignRecord(event.time, OTHER, self._occasion))
                self._occasion = event.occasion
                continue
            if (dose := steady.pop(event.time, None)) is not None:
                samples = [x for x in events[place:] if isinstance(x, SampleEvent)]
                given = dose if self._add_steady_state(dose, samples) else None
            if isinstance(event, SampleEvent):
                self._records.append(DesignRecord(event.time, OBSERVATION, self._occasion, event))
            elif isinstance(event, DoseEvent) and event.amount and event is not given:
                self._records.append(self._dose(event))
        first = self._records[0]
        if first.time > self._start and not first.steady and self._traits.moving_after_zero:
            # NONMEM sets the initial values at the first record.
            self._records.insert(0, DesignRecord(self._start, OTHER, 0))
        return self._records

    def _dose(self, dose: DoseEvent) -> DesignRecord:
        record = DesignRecord(dose.time, DOSE, self._occasion, state=dose.state, amount=dose.amount)
        form = form_of(self._system, dose.state, dose.form)
        if form == "rate":
            return replace(record, rate=dose.value)
        if form != "duration":
            return replace(record, rate=_RATE_CODES[form])
        if dose.state in self._system.of_kind("f"):  # With a RATE, f() would change the duration.
            return replace(record, rate=_RATE_CODES["modelled"], duration=dose.value)
        return replace(record, rate=dose.amount / dose.value)

    def _add_steady_state(self, dose: DoseEvent, samples: list[SampleEvent]) -> bool:
        """Add the SS record, ahead of the samples at its time. False if the dose itself is still to come.

        A sample only sees the records above it, so for a trough the SS record goes one interval earlier.
        """
        if dose.amount == 0:
            self._add_undosed_steady_state(dose)
            return True
        record = replace(self._dose(dose), steady=True, interval=dose.steady_interval)
        lags = self._lags(dose)
        troughs = [sample for sample in samples if sample.time == dose.time]
        wait = samples[0].time - dose.time if samples else math.inf
        for_lag = math.ceil(max((lags.max() - wait) / dose.steady_interval - 1, 0))
        intervals = max(for_lag, 1 if troughs else 0)
        earlier = dose.time - intervals * dose.steady_interval
        observed = [one.time for one in self._records if one.sample is not None]
        is_clear = not observed or (observed[-1] <= earlier and not self._moves_start(earlier))
        if intervals == 0 or (not is_clear and not for_lag and not self._shows_in(dose, lags, troughs)):
            self._records.append(record)
            return True
        if not is_clear:
            self._check_reset(dose)
            record = replace(record, evid=RESET_AND_DOSE)
        else:
            self._clear_after(earlier)
        self._records.append(replace(record, time=earlier, additional=intervals - 1))
        return False

    def _add_undosed_steady_state(self, dose: DoseEvent) -> None:
        traits = self._traits
        is_dosed = any(record.amount for record in self._records)
        if is_dosed or traits.moving_before_zero or traits.moving_after_zero:
            self._records.append(DesignRecord(dose.time, DOSE, self._occasion, state=dose.state, steady=True))

    def _lags(self, dose: DoseEvent) -> Floats:
        count = max(map(len, self._covariates.values()), default=1)
        times = np.full(count, dose.time)
        lags = typical_lags(self._study.model, self._traits, dose.state, times, self._covariates)
        return np.nan_to_num(lags, posinf=0)

    def _shows_in(self, dose: DoseEvent, lags: Floats, troughs: list[SampleEvent]) -> bool:
        """Whether the dose would change these samples at its own time."""
        is_instant = form_of(self._system, dose.state, dose.form) == "bolus" and not lags.all()
        if not is_instant or dose.state in self._system.of_kind("mtt"):
            return False
        return any(dose.state in self._traits.states_read_by(sample.output) for sample in troughs)

    def _moves_start(self, time: float) -> bool:
        """Whether a dose at this time would change what the samples before the initial values see."""
        return self._looks_back and time < self._start

    def _clear_after(self, time: float) -> None:
        """Keep time in order. The steady state replaces the later doses, and nothing observes them."""
        kept = [record for record in self._records if record.time <= time or record.evid == OTHER]
        self._records = [replace(record, time=min(record.time, time)) for record in kept]

    def _check_reset(self, dose: DoseEvent) -> None:
        """Time may go back at a reset, which also ends the correlation of errors and may move the start."""
        is_correlated = any(output.autocorrelation for output in self._study.model.outputs.values())
        if is_correlated or (self._looks_back and self._start == dose.time != 0):
            cause = (
                f"Records cannot hold both the samples at the steady state at {time_text(dose.time)} and "
                "those just before it, without a reset that would change this model's meaning"
            )
            raise InputError(cause, "Give the doses that lead up to it with count", "arms")
