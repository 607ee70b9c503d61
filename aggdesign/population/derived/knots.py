"""The times at which a model's curves may jump or bend, and how those times move with the parameters."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.derived.people import Dosing
from aggdesign.population.derived.pieces import Knots
from aggdesign.population.derived.sloped import Sloped
from aggdesign.population.derived.subjects import Subjects, needed_for
from aggdesign.study import Arm
from aggdesign.study.design.covariates.joint import START
from aggdesign.study.design.schedule import DoseEvent, form_of
from aggdesign.study.language.equations import Equations, Kind
from aggdesign.study.language.expressions import Call, Expression
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import influences
from aggdesign.study.model.derived_terms import COMPARISONS, Setting, calls_in, changing_names

_MOST_EARLIER_DOSES = 32
"""Of a steady state, whose lag or infusion may end after the dose that is listed."""


def given_knots(dosing: Dosing, columns: int = 0) -> Knots:
    """Those that the design alone gives: doses, the ends of infusions, and changes of covariates."""
    rows = [sorted(set(_given_times(arm))) for arm in dosing.arms]
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for row, times in zip(table, rows, strict=True):
        row[: len(times)] = times
    return Knots(table[dosing.kinds], np.zeros((len(dosing.kinds), table.shape[1], columns)))


def model_knots(subjects: Subjects, curve: Expression, setting: Setting, dosing: Dosing) -> Knots:
    """Those of the design, with lags, modelled infusions, and comparisons such as `t > T`."""
    parts = [given_knots(dosing, subjects.shape[1])]
    moving = [*_modified_doses(subjects, curve, setting, dosing), *_gates(subjects, curve, setting)]
    parts += [Knots(knot.value[:, None], knot.slopes[:, None]) for knot in moving]
    return Knots(np.hstack([part.times for part in parts]), np.hstack([part.slopes for part in parts]))


def _given_times(arm: Arm) -> Iterator[float]:
    yield 0.0  # The initial values hold from here.
    yield from (change.time for change in arm.regimen.changes)
    for dose in arm.regimen.doses:
        yield dose.time
        duration = dose.amount / dose.value if dose.form == "rate" else dose.value
        if 0 < dose.runs_on < math.inf:
            yield dose.time + dose.runs_on
        elif duration:
            yield from (dose.time + duration - earlier for earlier in _earlier_by(dose, duration))


def _earlier_by(dose: DoseEvent, delay: float) -> list[float]:
    """How long before this dose those were given that act `delay` later and after it. The first is 0."""
    if not 0 < dose.steady_interval <= delay:
        return [0.0]
    count = int(min(delay / dose.steady_interval, _MOST_EARLIER_DOSES))
    return [repeat * dose.steady_interval for repeat in range(count + 1)]


def _modified_doses(
    subjects: Subjects, curve: Expression, setting: Setting, dosing: Dosing
) -> Iterator[Sloped]:
    """The start and the end of each dose whose timing the equations change."""
    system = subjects.population.model.system
    modified = _modified_states(system, curve)
    if not modified:
        return
    modifiers = _Modifiers(subjects, setting)
    for events in zip(*(arm.regimen.doses for arm in dosing.arms), strict=True):
        dose = max(events, key=lambda event: event.value)  # Its duration may be 0 for some people.
        state = subjects.people.rename.get(dose.state, dose.state)
        if state not in modified or dose.is_endless:
            continue
        amounts, values = np.array([(event.amount, event.value) for event in events])[dosing.kinds].T
        lag = modifiers.of("lag", state, dose.time, 0.0)
        duration = modifiers.duration(dose._replace(state=state), amounts, values)
        for delay in (lag, Sloped(lag.value + duration.value, lag.slopes + duration.slopes)):
            longest = float(np.max(delay.value, initial=0.0, where=np.isfinite(delay.value)))
            for earlier in _earlier_by(dose, longest):
                yield Sloped(dose.time - earlier + delay.value, delay.slopes)


class _Modifiers:
    """The subjects' lag(), f(), dur() and rate(), worked out once for each period of the covariates."""

    def __init__(self, subjects: Subjects, setting: Setting) -> None:
        self.subjects = subjects
        self.setting = setting
        self.system = subjects.population.model.system
        self.change_times = [change.time for change in subjects.people.arm(setting).regimen.changes]
        self._values: dict[tuple[Kind, str, float], Sloped] = {}

    def of(self, kind: Kind, state: str, time: float, default: float) -> Sloped:
        """It is NaN if it reads a state, and the panels are then left to find the knot."""
        statement = self.system.of_kind(kind).get(state)
        if statement is None:
            return Sloped.constant(default, self.subjects.shape)
        _, leaves = needed_for(self.system, statement.expression)
        if not set(self.system.states).isdisjoint(leaves):
            return Sloped.constant(math.nan, self.subjects.shape)
        if self.system.independent in leaves:
            return self.subjects.value(statement.expression, self.setting, time, clock=time)
        since = max((change for change in self.change_times if change <= time), default=START)
        if (kind, state, since) not in self._values:
            self._values[kind, state, since] = self.subjects.value(statement.expression, self.setting, since)
        return self._values[kind, state, since]

    def duration(self, dose: DoseEvent, amounts: Floats, values: Floats) -> Sloped:
        """Of a dose with each subject's own amount, and own duration or rate. At a rate, f() scales it."""
        form = form_of(self.system, dose.state, dose.form)
        if form == "modelled":
            return self.of("dur", dose.state, dose.time, 0.0)
        if form not in ("rate", "modelled rate"):
            return Sloped.constant(values, self.subjects.shape)
        fraction = self.of("f", dose.state, dose.time, 1.0)
        rate = Sloped.constant(values, self.subjects.shape)
        if form == "modelled rate":
            rate = self.of("infusion_rate", dose.state, dose.time, 1.0)
        duration = amounts * fraction.value / rate.value
        slopes = amounts[:, None] * fraction.slopes - duration[:, None] * rate.slopes
        return Sloped(duration, slopes / rate.value[:, None])


@lru_cache(maxsize=256)
def _modified_states(system: Equations, curve: Expression) -> frozenset[str]:
    kinds = ("lag", "f", "dur", "infusion_rate")
    modified = {statement.name for statement in system.statements if statement.kind in kinds}
    return frozenset(modified & influences(system, names_in(curve)))


def _gates(subjects: Subjects, curve: Expression, setting: Setting) -> Iterator[Sloped]:
    """Where the two sides of each comparison with the time meet, if their difference is a straight line."""
    for difference in _differences_in_time(subjects.population.model.system, curve):
        first, second, third = (subjects.value(difference, setting, clock=clock) for clock in (0.0, 1.0, 2.0))
        rise = second.value - first.value
        is_straight = np.isclose(third.value - second.value, rise, rtol=1e-6, atol=0.0) & (rise != 0)
        time = np.where(is_straight, -first.value / rise, np.nan)
        slopes = -(first.slopes + time[:, None] * (second.slopes - first.slopes)) / rise[:, None]
        yield Sloped(time, slopes)


@lru_cache(maxsize=256)
def _differences_in_time(system: Equations, curve: Expression) -> tuple[Expression, ...]:
    """What changes sign at a comparison, min, max or abs that reads the time and no state."""
    needed = influences(system, names_in(curve))
    expressions = [
        curve,
        *(statement.expression for statement in system.statements if statement.name in needed),
    ]
    differences = []
    for call in (call for expression in expressions for call in calls_in(expression)):
        if call.function == "abs":
            differences.append(call.arguments[0])
        elif call.function in (*COMPARISONS, "min", "max"):
            differences.append(Call("-", call.arguments[:2]))
    return tuple(
        difference
        for difference in dict.fromkeys(differences)
        if changing_names(system).intersection(needed_for(system, difference)[1]) == {system.independent}
    )
