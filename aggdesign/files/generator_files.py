"""The files that a generator names: an exported population or an SBML model."""

import hashlib

import numpy as np

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.files import decode, read_bytes
from aggdesign.files.tables import Column, Sheet, read_table
from aggdesign.files.tables.units import time_unit
from aggdesign.study import Generator, Model
from aggdesign.study.resolved import Profiles, SbmlText

SBML_BYTES = 50_000_000
_IDS: tuple[str, ...] = ("IndividualId", "ID", "subject", "individual", "sim.id", "sim_id", "subj")
_IDS += tuple(f"{owner}{gap}id" for owner in ("individual", "subject") for gap in ("", " ", "_"))
_TIMES = ("time", "t")
_EXPECTED = (
    "An exported population needs a time column, and either a column of subjects or one column a subject"
)


def read_generator_file(generator: Generator, model: Model) -> tuple[Profiles | SbmlText, str]:
    """What the generator's file holds for this model's outputs, and the SHA-256 of the file."""
    assert generator.file_name is not None
    path = generator.file_name.location
    if generator.sbml:
        content = read_bytes(path, SBML_BYTES)
        return SbmlText(path, decode(content, path)), hashlib.sha256(content).hexdigest()
    wanted = [entry.source or generator.output_key(name) for name, entry in generator.errors(model).items()]
    profiles = read_profiles(path, wanted, stated=any(entry.source for entry in generator.outputs.values()))
    with open(path, "rb") as file:
        return profiles, hashlib.file_digest(file, "sha256").hexdigest()


def read_profiles(path: str, wanted: list[str], stated: bool) -> Profiles:
    """A long table, or a wide one of a single output.

    Unless `stated`, a lone column of values needs no name.
    """
    known = {name.casefold() for name in (*_IDS, *_TIMES, *wanted)}
    sheet = read_table(path, known.__contains__, _EXPECTED)
    clock, subject = sheet.find(*_TIMES), sheet.find(*_IDS)
    if clock is None:
        raise sheet.absent("time", _EXPECTED)
    unit = time_unit(clock.unit) if clock.unit else None
    if clock.unit and unit is None:
        raise sheet.fault(f"The time unit '{clock.unit}' is unknown", "Use s, min, h or day", column=clock)
    times = sheet.numbers(clock)
    sheet.refuse(np.isnan(times), clock, "The time is missing", "Fill it in, or remove the row")
    others = [column for column in sheet.columns if column not in (clock, subject) and column.name]
    if subject is not None:
        sheet.refuse(~subject.given(), subject, "The subject is missing", "Give it in every row")
        owners = subject.texts()
        values = {
            name: sheet.numbers(_column(sheet, others, name, not stated and len(wanted) == 1))
            for name in wanted
        }
    elif len(wanted) == 1 and len(others) > 1 and not any(sheet.find(name) for name in wanted):
        owners = [column.label for column in others for _ in times]
        times, values = (
            np.tile(times, len(others)),
            {wanted[0]: np.concatenate([sheet.numbers(column) for column in others])},
        )
    else:
        raise sheet.absent("ID", _EXPECTED)
    ids = {name: index for index, name in enumerate(dict.fromkeys(owners))}
    rows = np.array([ids[name] for name in owners])
    order = np.lexsort((times, rows))
    repeated = np.append(False, (np.diff(rows[order]) == 0) & (np.diff(times[order]) == 0))
    for found in values.values():
        differs = repeated & ~np.isclose(
            found[order], np.roll(found[order], 1), rtol=1e-9, atol=0, equal_nan=True
        )
        if differs.any():
            raise sheet.fault(
                "One subject has two values at this time",
                "Export one simulation and one output a column",
                int(order[differs.argmax()]) % len(sheet),
                clock,
            )
    order = order[~repeated]
    places = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])

    def padded(flat: np.ndarray) -> np.ndarray:
        table = np.full((len(ids), places.max() + 1), np.nan)
        table[rows[order], places] = flat[order]
        return table

    return Profiles(
        path,
        tuple(ids),
        padded(times),
        {name: padded(found) for name, found in values.items()},
        unit,
        sheet.sourced_notes(),
    )


def _column(sheet: Sheet, others: list[Column], name: str, lone_will_do: bool) -> Column:
    """By its whole name, or by a part that only one column has."""
    containing = [column for column in others if name.casefold() in column.name.casefold() and len(name) > 3]
    found = sheet.find(name) or (
        containing[0] if len(containing) == 1 else others[0] if lone_will_do and len(others) == 1 else None
    )
    if found is None:
        names = [column.name for column in containing or others]
        fix = suggestion(name, names) + " Name it with `from` in [generator.outputs]"
        raise InputError(
            f"{'Several columns match' if containing else 'There is no column'} '{name}'",
            fix,
            file=sheet.source,
        )
    return found
