"""NONMEM-style event records as individual data."""

import re

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.files.data.collections import read_collection_starts, warn_of_other_kind
from aggdesign.files.data.event_codes import DOSE, DOSE_EVIDS, EVIDS, MODELLED_RATE, OBSERVATION, RESET_EVIDS
from aggdesign.files.data.mapping import MappedTable, as_key
from aggdesign.files.data.records.assembly import RecordColumns, assemble
from aggdesign.files.data.records.binding import warn_of_late_changes
from aggdesign.files.data.records.doses import read_doses
from aggdesign.files.data.records.lags import check_lags
from aggdesign.files.data.records.observations import read_observations
from aggdesign.files.data.records.starts import read_resets
from aggdesign.files.data.records.subjects import Subjects, read_subjects
from aggdesign.files.data.records.switches import read_switches, without_signs
from aggdesign.files.data.records.times import read_times
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import Column
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.numerals import WITH_POINT
from aggdesign.study import Model
from aggdesign.study.checks.collected import check_collected
from aggdesign.study.datasets import IndividualData


def read_records(table: MappedTable, traits: Traits) -> IndividualData:
    """Each subject's schedule and observations.

    Args:
        table: One row an event. It needs the columns ID, TIME and DV, and one for each covariate.
        traits: What the model's equations imply for its records.
    """
    model = table.study.model
    table = _without_commented(table)
    table.require("DV")
    subjects = read_subjects(table)
    evid, implied_cmt = _read_evid(table)
    is_reset = np.isin(evid, RESET_EVIDS)
    times, time_factor = read_times(table, subjects, is_reset)
    table, turns_off = without_signs(table, evid)
    observations = read_observations(table, evid)
    occasions = _read_occasions(table, subjects)
    doses = read_doses(table, np.isin(evid, DOSE_EVIDS), time_factor, implied_cmt)
    switches = read_switches(table, traits, evid, turns_off, doses, observations.outputs)
    if model.system.independent != "t" and not model.system.states:
        # Nothing evolves, as in a dose-response model, so the rows may come in any order.
        subjects = subjects.sorted_by(times)
        resets = np.full(len(times), np.nan)
    else:
        resets = read_resets(table, traits, subjects, times, is_reset, occasions, doses, turns_off)
    covariates = {name: _read_covariate(table, subjects, name) for name in model.covariate_names}
    check_lags(table, traits, subjects, times, doses, observations.outputs.filled(), covariates)
    warn_of_late_changes(table, subjects, doses, covariates)
    if not _varies_between_occasions(model):
        occasions = np.zeros_like(occasions)
    starts = read_collection_starts(
        table, table.independent("TIME"), times, time_factor, observations.outputs
    )
    for name in observations.outputs.distinct_among(np.isfinite(starts)):
        check_collected(model, name)
    _check_follow_up(table, subjects, observations.outputs, times, starts)
    turned_off = {switch.state for switch in switches.values()}
    emptied = [name for name in model.outputs if turned_off & traits.states_read_by(name)]
    warn_of_other_kind(table, starts, observations.outputs, emptied)
    columns = RecordColumns(times, resets, doses, switches, covariates, occasions, starts)
    return assemble(table, traits, subjects, columns, observations)


def _check_follow_up(
    table: MappedTable, subjects: Subjects, outputs: Coded, times: Floats, starts: Floats
) -> None:
    """Refuse the first record of a hazard that does not end a stretch of time since 0."""
    followed = [name for name, output in table.study.model.outputs.items() if output.form.is_followed]
    if not followed:
        return
    sheet = table.sheet
    column = table.independent("TIME")
    is_followed = outputs.is_in(followed)
    cause = "A hazard is followed from time 0, but this record is at {cell}"
    sheet.refuse(
        is_followed & (times < 0), column, cause, "Remove it, or count time from the start of follow-up"
    )
    goes_back = times < times[subjects.previous]
    cause = "A hazard is followed from time 0, but a reset has turned the clock back before this record"
    fix = "Let time run on through the reset, or give each period its own ID"
    sheet.refuse(is_followed & goes_back[subjects.last_marked(goes_back)], column, cause, fix)
    cause = "A hazard cannot be observed as a collection"
    sheet.refuse(
        is_followed & ~np.isnan(starts), table.column("COLLECTED_FROM"), cause, "Leave this cell empty"
    )


def _without_commented(table: MappedTable) -> MappedTable:
    """NONMEM's IGNORE=C: a C typed before the number that starts a row."""
    sheet = table.sheet
    first_column = sheet.columns[0]
    cells = first_column.coded
    is_marked = cells.matching(_is_marked_with_c)
    if not is_marked.any():
        return table
    unmarked = set(cells.distinct_among(~is_marked)) - {""}
    holds_numbers = unmarked and all(map(WITH_POINT.fullmatch, unmarked))
    if not holds_numbers:
        return table
    if first_column is table.column("ID"):
        names_no_subject = cells.matching(lambda cell: cell[1:].isdigit() and cell[1:] not in unmarked)
        cause = "'{cell}' could be an ID or a row marked as a comment"
        fix = "Start the row with # to leave it out, or give the subject another ID"
        sheet.refuse(is_marked & names_no_subject, first_column, cause, fix)
    sheet.warn_of_rows(is_marked, "marked with C as a comment, and skipped.")
    return MappedTable(sheet.without(is_marked), table.study)


def _is_marked_with_c(cell: str) -> bool:
    return cell[:1] == "C" and re.match(r"C($|[ \d])", cell) is not None


def _read_evid(table: MappedTable) -> tuple[Floats, Column | None]:
    """Each row's EVID from 0 to 4, and the compartments that nlmixr2's codes carry, if there are any.

    A row without EVID is a dose if it has an amount or is a constant infusion, and else an observation.
    """
    sheet = table.sheet
    column = table.column("EVID")
    amount_column = table.column("AMT")
    if amount_column is None and not sheet.numbers(column, default=0.0).any():
        table.require_if_dosed("AMT")
    has_amount = sheet.numbers(amount_column, default=0.0) != 0
    is_steady = sheet.numbers(table.column("SS"), default=0.0) != 0
    rates = sheet.numbers(table.column("RATE"), default=0.0)
    is_steady_infusion = is_steady & ((rates > 0) | (rates == MODELLED_RATE))
    inferred = np.where(has_amount | is_steady_infusion, DOSE, OBSERVATION)
    evid = sheet.numbers(column)
    evid = np.where(np.isnan(evid), inferred, evid)
    evid, implied_cmt = _without_nlmixr2_codes(evid)

    fix = (
        "Use 0 (observation), 1 (dose), 2 (other), 3 (reset) or 4 (reset and dose), with RATE for an infusion"
    )
    sheet.refuse(~np.isin(evid, EVIDS), column, "EVID {cell} is not supported", fix)
    cause = "The row has an amount of {cell}, and its EVID is not that of a dose"
    sheet.refuse(has_amount & ~np.isin(evid, DOSE_EVIDS), amount_column, cause, "Set EVID to 1, or AMT to 0")
    return evid, implied_cmt


def _without_nlmixr2_codes(evid: Floats) -> tuple[Floats, Column | None]:
    """EVID 101, 201, ..., 9901 is a dose to compartment 1, 2, ..., 99. Split it into EVID 1 and a column."""
    is_coded = (evid > 100) & (evid < 10_000) & (evid % 100 == 1)
    if not is_coded.any():
        return evid, None
    compartments = np.where(is_coded, evid // 100, 0).astype(np.int64)
    texts = ["", *map(str, range(1, 100))]
    column = Column(name="EVID", label="EVID", unit="", cells=Coded.from_codes(texts, compartments))
    return np.where(is_coded, DOSE, evid), column


def _varies_between_occasions(model: Model) -> bool:
    return any(parameter.iov is not None for parameter in model.parameters.values())


def _read_occasions(table: MappedTable, subjects: Subjects) -> Ints:
    """Each row's occasion, numbered from 0 within its subject. All are 0 if nothing asks for occasions."""
    sheet = table.sheet
    name = table.study.data.occasion
    if name is None and not _varies_between_occasions(table.study.model):
        return np.zeros(len(sheet), dtype=np.int64)
    if not name:
        column = table.named("OCC", "The model varies between occasions; [data] occasion names their column")
    else:
        if table.is_simulated and not sheet.find(name):
            name = "OCC"
        column = table.named(name, "[data] occasion names it")
    sheet.refuse(~column.given(), column, "The occasion is missing", "Give it on every row")
    return _numbered_as_they_come(subjects, column.coded.mapped(as_key))


def _numbered_as_they_come(subjects: Subjects, labels: Coded) -> Ints:
    """Each row's label as a number from 0, in the order in which its subject first has the labels."""
    subject_and_label = subjects.of_row * len(labels.distinct) + labels.codes
    _, first_positions, pair_of = np.unique(
        subject_and_label[subjects.order], return_index=True, return_inverse=True
    )
    is_new = np.zeros(len(labels), dtype=np.int64)
    is_new[first_positions] = 1
    pairs_so_far = np.cumsum(is_new)
    numbers = np.empty(len(labels), dtype=np.int64)
    numbers[subjects.order] = pairs_so_far[first_positions[pair_of]]
    return numbers - subjects.at_first_row(numbers)


def _read_covariate(table: MappedTable, subjects: Subjects, name: str) -> Floats:
    """A value on a subject's first row alone holds for all its rows. Any other gap is a fault."""
    sheet = table.sheet
    column, values = table.covariate(name)
    is_missing: Bools = np.isnan(values)
    if not is_missing.any():
        return values
    is_given_later = ~is_missing
    is_given_later[subjects.first_rows] = False
    later_values_per_subject = np.bincount(subjects.of_row[is_given_later], minlength=len(subjects.ids))
    takes_first_value = (later_values_per_subject == 0)[subjects.of_row]
    values = np.where(takes_first_value, subjects.at_first_row(values), values)
    fix = "Give it on every row of a subject, or on the first row alone"
    sheet.refuse(np.isnan(values), column, f"The covariate {column.label} is missing", fix)
    sheet.warn_of_rows(is_missing, f"{column.label} is missing, and taken from the subject's first row.")
    return values
