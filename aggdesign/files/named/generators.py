"""The files that a generator names: an exported population or an SBML model."""

import hashlib
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import suggestion
from aggdesign.core.text.files import decode, read_bytes
from aggdesign.files.tables import Column, Sheet, read_table
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.units import time_unit
from aggdesign.study import Study
from aggdesign.study.resolved import Profiles, SbmlText
from aggdesign.study.settings.generator_curves import curve_plan

SBML_BYTES = 50_000_000
_SUBJECT_NAMES = (
    *("IndividualId", "ID", "subject", "individual", "sim.id", "sim_id", "subj"),
    *("individualid", "individual id", "individual_id"),
    *("subjectid", "subject id", "subject_id"),
)
_TIME_NAMES = ("time", "t")
_SHORTEST_PARTIAL_NAME = 4
_EXPECTED = (
    "An exported population needs a time column, and either a column of subjects or one column a subject"
)


class _Points(NamedTuple):
    """The points of all the curves, in the order of the file. Each has an element in every array.

    Attributes:
        subjects: Whose curve a point is on.
        times: In the file's unit.
        values: By the name of the output.
    """

    subjects: Coded
    times: Floats
    values: dict[str, Floats]


def read_generator_file(study: Study) -> tuple[Profiles | SbmlText, str]:
    """What the generator's file holds for the study's outputs, and the SHA-256 of the file."""
    generator = study.generator
    assert generator is not None and generator.file_name is not None
    path = generator.file_name.location
    if generator.sbml:
        content = read_bytes(path, SBML_BYTES)
        return SbmlText(path, decode(content, path)), hashlib.sha256(content).hexdigest()
    wanted = list(dict.fromkeys(reading.column for reading in curve_plan(study).read.values()))
    names_are_stated = any(output.source for output in generator.outputs.values())
    profiles = read_profiles(path, wanted, names_are_stated)
    with open(path, "rb") as file:
        return profiles, hashlib.file_digest(file, "sha256").hexdigest()


def read_profiles(path: str, wanted: list[str], names_are_stated: bool) -> Profiles:
    """The curves of a population that another program has simulated.

    Args:
        path: A long table, with a column of subjects. Or a wide one of one output, with a column a subject.
        wanted: The names of the columns of values.
        names_are_stated: The study gives them with `from`. If not, a lone column of values needs no name.
    """
    known = {name.casefold() for name in (*_SUBJECT_NAMES, *_TIME_NAMES, *wanted)}
    sheet = read_table(path, lambda name: name in known, _EXPECTED)
    time_column = sheet.find(*_TIME_NAMES)
    subject_column = sheet.find(*_SUBJECT_NAMES)
    if time_column is None:
        raise sheet.missing_column("time", _EXPECTED)
    unit = time_unit(time_column.unit)
    if time_column.unit and unit is None:
        cause = f"The time unit '{time_column.unit}' is unknown"
        raise sheet.fault(cause, "Use s, min, h or day", column=time_column)
    times = sheet.numbers(time_column)
    sheet.refuse(np.isnan(times), time_column, "The time is missing", "Fill it in, or remove the row")

    others = [
        column for column in sheet.columns if column not in (time_column, subject_column) and column.name
    ]
    if subject_column is None:
        points = _points_of_wide_table(sheet, times, others, wanted)
    else:
        sheet.refuse(
            ~subject_column.given(), subject_column, "The subject is missing", "Give it in every row"
        )
        lone_will_do = not names_are_stated and len(wanted) == 1
        values = {name: sheet.numbers(_column_of(sheet, others, name, lone_will_do)) for name in wanted}
        points = _Points(subject_column.texts(), times, values)

    ids = tuple(points.subjects.distinct)
    order = _order_without_repeats(sheet, time_column, points)
    subjects = points.subjects.codes[order]
    index_in_curve = np.arange(len(order)) - np.searchsorted(subjects, subjects)

    def by_subject(flat: Floats) -> Floats:
        curves = np.full((len(ids), index_in_curve.max() + 1), np.nan)
        curves[subjects, index_in_curve] = flat[order]
        return curves

    curves = {name: by_subject(flat) for name, flat in points.values.items()}
    return Profiles(path, ids, by_subject(points.times), curves, unit, sheet.warnings_with_source())


def _points_of_wide_table(sheet: Sheet, times: Floats, columns: list[Column], wanted: list[str]) -> _Points:
    """Column after column. A table with a column named as the output is a long one that lacks its IDs."""
    if len(wanted) != 1 or len(columns) < 2 or sheet.find(wanted[0]):
        raise sheet.missing_column("ID", _EXPECTED)
    subjects = Coded.of([column.label for column in columns for _ in times])
    values = np.concatenate([sheet.numbers(column) for column in columns])
    return _Points(subjects, np.tile(times, len(columns)), {wanted[0]: values})


def _order_without_repeats(sheet: Sheet, time_column: Column, points: _Points) -> Ints:
    """The points by subject and then by time. A time that is there twice must have the same values."""
    subjects = points.subjects.codes
    order = np.lexsort((points.times, subjects))
    has_same_subject = np.diff(subjects[order]) == 0
    has_same_time = np.diff(points.times[order]) == 0
    is_repeat = np.append(False, has_same_subject & has_same_time)
    for values in points.values.values():
        in_order = values[order]
        has_same_value = np.isclose(in_order, np.roll(in_order, 1), rtol=1e-9, atol=0, equal_nan=True)
        conflicts = is_repeat & ~has_same_value
        if conflicts.any():
            row = int(order[conflicts.argmax()]) % len(sheet)  # A wide table has several points a row.
            fix = "Export one simulation and one output a column"
            raise sheet.fault("One subject has two values at this time", fix, row, time_column)
    return order[~is_repeat]


def _column_of(sheet: Sheet, candidates: list[Column], name: str, lone_will_do: bool) -> Column:
    """By its whole name, or by a part that only one column has."""
    if column := sheet.find(name):
        return column
    containing = []
    if len(name) >= _SHORTEST_PARTIAL_NAME:
        containing = [column for column in candidates if name.casefold() in column.name.casefold()]
    if len(containing) == 1:
        return containing[0]
    if lone_will_do and len(candidates) == 1:
        return candidates[0]
    cause = f"Several columns match '{name}'" if containing else f"There is no column '{name}'"
    hint = suggestion(name, [column.name for column in containing or candidates])
    raise sheet.fault(cause, f"{hint} Name it with `from` in [generator.outputs]")
