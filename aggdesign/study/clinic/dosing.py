"""The moments at which an arm's subjects are dosed, and at which their infusions end."""

import math
from typing import NamedTuple

from aggdesign.study.design.arm import Arm
from aggdesign.study.design.dose import Dose
from aggdesign.study.design.schedule import DoseEvent, form_of
from aggdesign.study.model.model import Model
from aggdesign.study.ranges import shifted


class Administration(NamedTuple):
    """The doses that are given at one time.

    Attributes:
        time: When.
        is_infusion: Whether they run in over a time that the arm states, as a duration or a rate.
        ends: When each such infusion ends, for the typical subject.
        is_end_common: Whether they all end together, and at the same time for every subject.
        is_implied: Whether this is the next dose of a steady-state regimen, which the arm does not list.
        is_stop: Whether nothing is given, and an infusion that has always run ends.
    """

    time: float
    is_infusion: bool = False
    ends: tuple[float, ...] = ()
    is_end_common: bool = False
    is_implied: bool = False
    is_stop: bool = False


def administrations(arm: Arm, model: Model) -> list[Administration]:
    """In order of time. Of an infusion that has always run there is only the end, if it has one."""
    by_time: dict[float, list[DoseEvent]] = {}
    stops = []
    for event in arm.regimen.doses:
        if not event.is_endless:
            by_time.setdefault(event.time, []).append(event)
        elif math.isfinite(event.runs_on):
            stops.append(shifted(event.time, event.runs_on))
    varying = {time for dose in arm.doses if _length_varies(dose, arm, model) for time in dose.times}
    found = {time: _given(events, model, time in varying) for time, events in by_time.items()}
    for dose in arm.doses:
        if dose.steady_state and dose.every is not None:
            following = shifted(dose.times[-1], dose.every)
            found.setdefault(following, Administration(following, is_implied=True))
    for time in stops:
        found.setdefault(time, Administration(time, is_stop=True))
    return sorted(found.values())


def _given(events: list[DoseEvent], model: Model, varies: bool) -> Administration:
    time = events[0].time
    lengths = [_length(event, model) for event in events]
    ends = tuple(sorted({shifted(time, length) for length in lengths if length}))
    return Administration(time, bool(ends), ends, len(ends) == 1 and not varies)


def _length(event: DoseEvent, model: Model) -> float:
    """A length that the equations give is absorption, which the clinic does not see."""
    form = form_of(model.system, event.state, event.form)
    if form == "rate":
        return float(f"{event.amount / event.value:.14g}")
    return event.value if form == "duration" else 0.0


def _length_varies(dose: Dose, arm: Arm, model: Model) -> bool:
    """Whether it may differ between subjects. At a given rate, the model's f() scales it too."""
    if dose.rate is not None and dose.to in model.system.of_kind("f"):
        return True
    follows_covariates = isinstance(dose.duration, str) or (dose.rate is not None and bool(dose.uses))
    return follows_covariates and not set(dose.uses).isdisjoint(arm.joint_covariates.varying)
