"""NONMEM-style event records as individual data."""

import re

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.files.data.mapping import Mapped, code
from aggdesign.files.data.records.assembly import RecordColumns, assemble
from aggdesign.files.data.records.binding import note_late_changes
from aggdesign.files.data.records.doses import read_doses
from aggdesign.files.data.records.lags import check_lags
from aggdesign.files.data.records.observations import read_observations
from aggdesign.files.data.records.starts import read_resets
from aggdesign.files.data.records.subjects import Subjects, read_subjects
from aggdesign.files.data.records.switches import read_switches, without_signs
from aggdesign.files.data.records.times import read_times
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import Column, Sheet
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.numerals import PLAIN
from aggdesign.study.datasets import IndividualData


def read_records(table: Mapped, traits: Traits) -> IndividualData:
    """Each subject's schedule and observations."""
    model = table.study.model
    table = _without_commented(table)
    table.require("DV")
    subjects = read_subjects(table)
    evid, implied_cmt = _event_kinds(table)
    times, time_factor = read_times(table, subjects, evid >= 3)
    table, turned_off = without_signs(table, evid)
    observations = read_observations(table, evid)
    occasions = _occasions(table, subjects)
    doses = read_doses(table, traits, np.isin(evid, (1, 4)), time_factor, implied_cmt)
    switches = read_switches(table, traits, evid, turned_off, doses, observations.outputs)
    if model.system.independent != "t" and not model.system.states:
        subjects = Subjects(subjects.ids, subjects.of_row, np.lexsort((times, subjects.of_row)))
        resets = np.full(len(times), np.nan)
    else:
        resets = read_resets(table, traits, subjects, times, evid, occasions, doses, turned_off)
    covariates = {
        name: _complete(table.sheet, subjects, *table.covariate(name)) for name in model.covariate_names
    }
    check_lags(table, traits, subjects, times, doses, observations.outputs.each(bool), covariates)
    note_late_changes(table, subjects, doses, covariates)
    if all(parameter.iov is None for parameter in model.parameters.values()):
        occasions = np.zeros_like(occasions)
    columns = RecordColumns(times, resets, doses, switches, covariates, occasions)
    return assemble(table, traits, subjects, columns, observations)


def _without_commented(table: Mapped) -> Mapped:
    """NONMEM's IGNORE=C: a C typed before the number that starts a row."""
    sheet = table.sheet
    first = sheet.columns[0]
    marked = first.coded.each(lambda cell: cell[:1] == "C" and re.match(r"C($|[ \d])", cell) is not None)
    if not marked.any():
        return table
    others = set(first.coded.among(~marked)) - {""}
    if not others or not all(map(PLAIN.fullmatch, others)):
        return table
    if first is table.column("ID"):
        unclear = marked & first.coded.each(lambda cell: cell[1:].isdigit() and cell[1:] not in others)
        fix = "Start the row with # to leave it out, or give the subject another ID"
        sheet.refuse(unclear, first, "'{cell}' could be an ID or a row marked as a comment", fix)
    sheet.note(marked, "marked with C as a comment, and skipped.")
    return Mapped(sheet.without(marked), table.study)


def _event_kinds(table: Mapped) -> tuple[Floats, Column | None]:
    """EVID from 0 to 4, and the compartments that nlmixr2's codes 101, 201, ... carry."""
    sheet = table.sheet
    column = table.column("EVID")
    amount = table.column("AMT")
    if amount is None and not (column and sheet.numbers(column, 0.0).any()):
        table.check_undosed("AMT")
    is_dose = sheet.numbers(amount, 0.0) != 0
    steady = sheet.numbers(table.column("SS"), 0.0) != 0
    rates = sheet.numbers(table.column("RATE"), 0.0)
    evid = sheet.numbers(column)
    evid = np.where(np.isnan(evid), is_dose | (steady & ((rates > 0) | (rates == -1))), evid)
    classic = (evid > 100) & (evid < 10_000) & (evid % 100 == 1)
    implied = None
    if classic.any():
        numbers = np.where(classic, evid // 100, 0).astype(np.int64)
        implied = Column("EVID", "EVID", "", Coded.from_codes(["", *map(str, range(1, 100))], numbers))
    evid = np.where(classic, 1.0, evid)
    fix = (
        "Use 0 (observation), 1 (dose), 2 (other), 3 (reset) or 4 (reset and dose), with RATE for an infusion"
    )
    sheet.refuse(~np.isin(evid, range(5)), column, "EVID {cell} is not supported", fix)
    cause = "The row has an amount of {cell}, and its EVID is not that of a dose"
    sheet.refuse(is_dose & ~np.isin(evid, (1, 4)), amount, cause, "Set EVID to 1, or AMT to 0")
    return evid, implied


def _occasions(table: Mapped, subjects: Subjects) -> Ints:
    """Each subject's occasions, numbered from 0 as they come."""
    sheet = table.sheet
    name = table.study.data.occasion
    if name is None and all(parameter.iov is None for parameter in table.study.model.parameters.values()):
        return np.zeros(len(sheet), dtype=np.int64)
    why = (
        "[data] occasion names it"
        if name
        else "The model varies between occasions; [data] occasion names their column"
    )
    if table.is_simulated and name and not sheet.find(name):
        name = None
    column = table.named(name or "OCC", why)
    sheet.refuse(~column.given(), column, "The occasion is missing", "Give it on every row")
    labels = column.coded.mapped(code)
    pairs = (subjects.of_row * len(labels.distinct) + labels.codes)[subjects.order]
    _, first_places, pair_of = np.unique(pairs, return_index=True, return_inverse=True)
    is_new = np.zeros(len(sheet), dtype=np.int64)
    is_new[first_places] = 1
    seen = np.cumsum(is_new)
    numbers = np.empty(len(sheet), dtype=np.int64)
    numbers[subjects.order] = seen[first_places[pair_of]]
    return numbers - numbers[subjects.first_rows][subjects.of_row]


def _complete(sheet: Sheet, subjects: Subjects, column: Column, values: Floats) -> Floats:
    """A value on a subject's first row alone holds for all its rows. Any other gap is a fault."""
    missing: Bools = np.isnan(values)
    if not missing.any():
        return values
    given_later = ~missing
    given_later[subjects.first_rows] = False
    on_first_alone = np.bincount(subjects.of_row[given_later], minlength=len(subjects.ids)) == 0
    first_values = values[subjects.first_rows][subjects.of_row]
    values = np.where(on_first_alone[subjects.of_row], first_values, values)
    fix = "Give it on every row of a subject, or on the first row alone"
    sheet.refuse(np.isnan(values), column, f"The covariate {column.label} is missing", fix)
    sheet.note(missing, f"{column.label} is missing, and taken from the subject's first row.")
    return values
