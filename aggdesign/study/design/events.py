"""An arm's doses, occasions and covariates as the events that all its schedules share."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import within
from aggdesign.study.design.covariates.joint import START, JointCovariates
from aggdesign.study.design.dose import Dose
from aggdesign.study.design.schedule import ChangeEvent, Covariates, DoseEvent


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
    return Regimen(periods[0], changes, sorted(events, key=lambda event: not event.steady_interval))


def _typical(joint: JointCovariates, time: float) -> Covariates:
    return tuple(sorted((name, float(value)) for name, value in joint.values({}, time).items()))


def _events_of(dose: Dose, change_times: Sequence[float], periods: Sequence[Covariates]) -> list[DoseEvent]:
    if not dose.uses or not change_times:
        return dose.for_subject(dict(periods[0])).events
    events: list[DoseEvent] = []
    for period in sorted({bisect_right(change_times, time) for time in dose.times}):
        of_period = dose.for_subject(dict(periods[period])).events
        events += [event for event in of_period if bisect_right(change_times, event.time) == period]
    return events
