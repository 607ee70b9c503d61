"""The time unit of a file, against the study's."""

from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.study import Study

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}


def time_factor(study: Study, stated: float | None, file: str) -> tuple[float, Warnings]:
    """How many of a file's time units make one of the study's, and a warning if that is a guess.

    Args:
        study: Its generator may give the file's unit as `time_unit`.
        stated: The unit that the file itself states, in seconds, if any.
        file: The file's name.

    Raises:
        InputError: If the generator and the file disagree.
    """
    given = study.generator.time_unit if study.generator else None
    if stated is None:
        if given is not None:
            return SECONDS[study.time_unit] / SECONDS[given], ()
        text = (
            f"{file} states no time unit, so the study's ({study.time_unit}) is assumed. "
            "Give `time_unit` in [generator] to confirm or change that."
        )
        return 1.0, (WarningText(WarningKind.DATA_HANDLING, text),)
    if given is not None and abs(SECONDS[given] / stated - 1) > 1e-9:
        unit = next((name for name, seconds in SECONDS.items() if seconds == stated), f"{stated:g} s")
        cause = f"The time unit is given as '{given}', but {file} states '{unit}'"
        raise InputError(cause, "Remove `time_unit`", "generator.time_unit", study.source)
    return SECONDS[study.time_unit] / stated, ()
