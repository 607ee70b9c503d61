"""Schedules as one table of events for the driver. `runtime.events` gives its layout."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, starmap
from struct import Struct
from typing import Any

import numpy as np

from aggdesign.engine.compiler.system import System
from aggdesign.engine.runtime import events as layout
from aggdesign.engine.solvers.translation.rows import Row
from aggdesign.engine.solvers.translation.translator import Translator
from aggdesign.study.design.schedule import Schedule

_ROW_TYPE: np.dtype[Any] = np.dtype(layout.Event)
_ROW_BYTES = Struct("".join(_ROW_TYPE[name].char for name in _ROW_TYPE.names or ()))
_KIND_COLUMN = list(_ROW_TYPE.names or ()).index("kind")


class EventTable:
    """The rows of all schedules, at addresses that the driver can read for as long as this object lives.

    Events that several schedules share are translated once. One table serves every order of derivative.

    Args:
        system: The system whose states, inputs and modifiers the rows refer to.
        schedules: What happens after a schedule's last sample is left out.
        distinct_of: A number for each schedule, which is equal for those with the same events.

    Attributes:
        events: The address of the rows.
        starts: The address of each schedule's first row number, followed by the number of rows.
    """

    def __init__(self, system: System, schedules: Sequence[Schedule], distinct_of: Sequence[int]) -> None:
        translator = Translator(system)
        shared: dict[int, bytes] = {}
        parts = []
        for schedule, number in zip(schedules, distinct_of, strict=True):
            opening = _packed(translator.opening(schedule))
            course = shared.get(number)
            if course is None:
                course = _packed(_up_to_last_reading(translator.rows(schedule)))
                if not translator.reads_covariates:
                    shared[number] = course
            parts.append(opening + course if course else b"")
        self._rows = np.frombuffer(b"".join(parts), dtype=_ROW_TYPE).copy()
        self._starts = np.array([0, *accumulate(len(part) // _ROW_BYTES.size for part in parts)], np.int64)
        self.events = self._rows.ctypes.data
        self.starts = self._starts.ctypes.data


def _packed(rows: Iterable[Row]) -> bytes:
    return b"".join(starmap(_ROW_BYTES.pack, rows))


def _up_to_last_reading(rows: list[Row]) -> list[Row]:
    while rows and rows[-1][_KIND_COLUMN] < layout.SAMPLE:
        rows.pop()
    return rows
