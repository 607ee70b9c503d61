"""An arm's doses, occasions and covariates as the events that all its schedules share."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import within
from aggdesign.study.design.covariates.joint import START, JointCovariates
from aggdesign.study.design.dose import Dose
from aggdesign.study.design.schedule import ChangeEvent, Covariates, DoseEvent
from aggdesign.study.design.steady_states import joined
from aggdesign.study.language.evaluation import names_used, value_of


class Regimen(NamedTuple):
    """What happens to an arm's typical subject, but for the samples.

    Attributes:
        covariates: Their values until the first change.
        changes: The starts of later occasions, and the changes of covariates, in order of time.
        doses: A steady state replaces what came before it, so those come first.
    """

    covariates: Covariates
    changes: list[ChangeEvent]
    doses: list[DoseEvent]


def regimen_of(doses: Sequence[Dose], joint: JointCovariates) -> Regimen:
    """Each dose is worked out from the covariates that are in force when it is given."""
    occasions = joint.occasions
    change_times = sorted({*occasions[1:], *joint.change_times})
    periods = [_typical(joint, time) for time in (START, *change_times)]
    changes = [
        ChangeEvent(time, covariates, max(bisect_right(occasions, time) - 1, 0))
        for time, covariates in zip(change_times, periods[1:], strict=True)
    ]
    events: list[DoseEvent] = []
    for number, dose in sorted(enumerate(doses, 1), key=lambda pair: not pair[1].steady_state):
        try:
            events += _events_of(dose, change_times, periods)
        except InputError as error:
            raise within(f"doses[{number}]", error) from None
    return Regimen(periods[0], changes, joined(events))


def check_doses(doses: Sequence[Dose], joint: JointCovariates, drawn: Mapping[str, Floats]) -> None:
    """Refuse a dose that cannot be given to the typical subject, or to one with these `drawn` covariates."""
    starts = (START, *joint.change_times)
    for number, dose in enumerate(doses, 1):
        if dose.is_plain:
            continue
        try:
            for period in sorted({bisect_right(joint.change_times, time) for time in dose.times}):
                _check_dose(dose, joint.values({}, starts[period]))
                _check_dose(dose, joint.values(drawn, starts[period]))
        except InputError as error:
            raise within(f"doses[{number}]", error) from None


def _check_dose(dose: Dose, values: Mapping[str, Floats]) -> None:
    """The dose itself words the fault, given the subjects for whom an expression is least and greatest."""
    expressions = {
        key: text for key, text in dose if key in ("amount", "duration", "rate") and isinstance(text, str)
    }
    for key, text in expressions.items():
        for name in names_used(text):
            if name not in values:
                fix = f"A dose can use only the arm's covariates. {suggestion(name, values)}".rstrip()
                raise InputError(f"This arm has no covariate '{name}'", fix, key)
    for text in expressions.values():
        numbers = value_of(text, values)
        for subject in (np.argmin(numbers), np.argmax(numbers)):
            dose.for_subject({name: float(np.take(values[name], subject, mode="clip")) for name in dose.uses})


def _typical(joint: JointCovariates, time: float) -> Covariates:
    return tuple(sorted((name, float(value)) for name, value in joint.values({}, time).items()))


def _events_of(
    dose: Dose, change_times: Sequence[float], periods: Sequence[Covariates]
) -> Sequence[DoseEvent]:
    if not dose.uses or not change_times:
        return _shared_events(dose.for_subject(dict(periods[0])))
    events: list[DoseEvent] = []
    for period in sorted({bisect_right(change_times, time) for time in dose.times}):
        of_period = dose.for_subject(dict(periods[period])).events
        events += [event for event in of_period if bisect_right(change_times, event.time) == period]
    return events


@lru_cache(maxsize=128)
def _shared_events(dose: Dose) -> tuple[DoseEvent, ...]:
    """Most of an arm's strata get the same doses, which may be many."""
    return tuple(dose.events)
