"""Units of time that a table states, and their conversion to the study's."""

from aggdesign.files.tables.sheet import Column, Sheet
from aggdesign.study import Study

SECONDS_IN = {"s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0, "week": 604800.0}

_SPELLINGS = {
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "day": "d day days day(s)",
    "week": "wk wks week weeks week(s)",
}
_UNIT_SPELLED = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}


def time_unit(text: str) -> str | None:
    """The key of `SECONDS_IN` that the text spells, as "Hrs." spells "h". None for any other text."""
    return _UNIT_SPELLED.get(text.casefold().strip(" ."))


def factor_to_study_time(sheet: Sheet, column: Column | None, study: Study, stated_unit: str = "") -> float:
    """The factor that takes a column of times to the study's unit.

    A study that does not state its unit may not be in hours at all, so nothing is converted into that.

    Args:
        sheet: Gets a warning if the times are converted, or if their unit is unknown.
        column: The factor is 1 if it is absent or has no unit.
        study: Gives the unit to convert to.
        stated_unit: Stands in for the column's unit, as "min" does for a rate in mg/min.
    """
    if column is None:
        return 1.0
    spelling = stated_unit or column.unit
    if not spelling:
        return 1.0
    unit = time_unit(spelling)
    if unit is None:
        sheet.warn(f"The unit '{spelling}' of {column.label} is unknown, and taken to be the study's.")
        return 1.0
    if unit == study.time_unit:
        return 1.0
    if "time_unit" not in study.model_fields_set:
        cause = f"Times are in {spelling}, and the study does not state its unit"
        fix = (
            f'Put time_unit = "{unit}" or "h" at the top of the study file: the unit of the model\'s '
            "parameters"
        )
        raise sheet.fault(cause, fix, column=column)
    sheet.warn(f"Converted {column.label} from {unit} to {study.time_unit}.")
    return SECONDS_IN[unit] / SECONDS_IN[study.time_unit]
