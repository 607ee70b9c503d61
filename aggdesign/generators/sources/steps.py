"""A covariate that changes over time, as a simulator of one subject gets it."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.generators.cohort import Cohort, changes_of


@dataclass(frozen=True, eq=False)
class Steps:
    """One subject's covariate as a function of time: `steps(t)`, where t is a number or an array.

    Using it as a number raises a TypeError that says so, as any one value would at times be wrong.

    Attributes:
        name: The covariate's.
        times: When its value changes, ascending.
        values: Its value at first, and then from each of those times on.
    """

    name: str
    times: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, time: Any) -> Any:
        """The value in force at this time. A change at that very time has been made."""
        return np.array(self.values)[np.searchsorted(self.times, time, side="right")]

    def __format__(self, format_spec: str) -> str:
        return " then ".join(format(value, format_spec) for value in self.values)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"{self.name} changes over time, so it is a function: call it with the time")

    __float__ = __int__ = __index__ = __bool__ = __neg__ = __abs__ = __array__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = _refuse


def covariate_courses(cohort: Cohort, changing: Container[str]) -> dict[str, Sequence[float | Steps]]:
    """Each subject's value of every covariate: `Steps` for those that are `changing`, and else a number."""
    changes = changes_of(cohort.schedule)
    times = [change.time for change in changes]
    typical = [cohort.schedule.covariates, *(change.covariates for change in changes)]
    periods: list[dict[str, Floats | float]] = [
        {**dict(shared), **own} for shared, own in zip(typical, cohort.periods, strict=True)
    ]
    courses: dict[str, Sequence[float | Steps]] = {}
    for name, at_first in periods[0].items():
        if name in changing:
            rows = np.column_stack([np.broadcast_to(period[name], cohort.size) for period in periods])
            courses[name] = [_steps(name, times, row) for row in rows.tolist()]
        else:
            courses[name] = np.broadcast_to(at_first, cohort.size).tolist()
    return courses


def _steps(name: str, times: Sequence[float], values: Sequence[float]) -> Steps:
    """Without the times at which only something else changes."""
    kept = [index for index in range(len(times)) if values[index + 1] != values[index]]
    return Steps(
        name, tuple(times[index] for index in kept), (values[0], *(values[index + 1] for index in kept))
    )
