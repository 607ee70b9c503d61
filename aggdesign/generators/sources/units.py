"""The time unit of a file, against the study's."""

from aggdesign.core.errors import InputError
from aggdesign.study import Study

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}


def time_factor(study: Study, stated: float | None, file: str) -> tuple[float, tuple[str, ...]]:
    """The file's time units in one of the study's, and a note if that is a guess. `stated` is in seconds."""
    given = study.generator.time_unit if study.generator else None
    if given is not None and stated is not None and abs(SECONDS[given] / stated - 1) > 1e-9:
        unit = next((name for name, seconds in SECONDS.items() if seconds == stated), f"{stated:g} s")
        cause = f"The time unit is given as '{given}', but {file} states '{unit}'"
        raise InputError(cause, "Remove `time_unit`", "generator.time_unit", study.source)
    if given is None and stated is None:
        guess = f"{file} states no time unit, so the study's ({study.time_unit}) is assumed."
        return 1.0, (f"{guess} Give `time_unit` in [generator] to confirm or change that.",)
    return SECONDS[study.time_unit] / (stated or SECONDS[str(given)]), ()
