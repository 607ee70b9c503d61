"""Information over times that works each schedule out once. A search comes back to the same ones often."""

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.method import InformationOverTimes

_MOST_KEPT = 20_000


class Remembering:
    """An `InformationOverTimes` for another that is costly, and whose answers do not depend on the batch."""

    def __init__(self, over_times: InformationOverTimes) -> None:
        self._over_times = over_times
        self.strata = over_times.strata
        self._known: dict[tuple[bytes, bytes], Floats] = {}

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        """The order of one output's samples makes no difference."""
        if not len(times):
            return self._over_times(outputs, times)
        if len(self._known) > _MOST_KEPT:
            self._known.clear()
        times = times.copy()
        for output in np.unique(outputs):
            times[:, outputs == output] = np.sort(times[:, outputs == output], axis=1)
        keys = [(outputs.tobytes(), schedule.tobytes()) for schedule in times]
        missing = {key: row for row, key in enumerate(keys) if key not in self._known}
        if missing:
            found = self._over_times(outputs, times[list(missing.values())])
            self._known.update(zip(missing, found, strict=True))
        return np.array([self._known[key] for key in keys])
