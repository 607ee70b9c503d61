"""Published summaries: a long table with a mean, and usually a spread, for each study and time."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.files.data.collections import read_collection_starts, warn_of_other_kind
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.data.summaries.covariances import CovarianceTable, matrix_beside_means
from aggdesign.files.data.summaries.design import Group, groups_of, has_outcomes
from aggdesign.files.data.summaries.outcomes import is_response, read_means, read_sizes, stated_means
from aggdesign.files.data.summaries.scales import on_error_scale
from aggdesign.files.data.summaries.spreads import artefacts_among, factors_to_denominator_n, read_variances
from aggdesign.files.data.targets import observed_outputs
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.units import factor_to_study_time
from aggdesign.study import limits
from aggdesign.study.datasets import AggregateData, Summary
from aggdesign.study.design.collections import check_collections
from aggdesign.study.design.schedule import Schedule

_VARIANCE_TOLERANCE = 0.2
"""A row's variance agrees with a matrix's diagonal if they differ by at most this share of the larger."""


class _SummaryColumns(NamedTuple):
    """What the rows of the table say. Each attribute has shape (rows,).

    Attributes:
        kept: The rows that have a mean. The others are left out.
        times: In the study's unit.
        starts: When a collection began, likewise. NaN for a sample at one time.
        counts: The numbers of subjects.
        outputs: What each row summarises.
        means: As they are published.
        variances: On the scale of the means, with the published denominator. NaN where there is none.
        to_denominator_n: The factor that takes a variance to the denominator n.
    """

    kept: Bools
    times: Floats
    starts: Floats
    counts: Floats
    outputs: Coded
    means: Floats
    variances: Floats
    to_denominator_n: Floats


def read_summaries(table: MappedTable, matrices: CovarianceTable | None) -> AggregateData:
    """One summary for each group of rows with the same study, design and number of subjects.

    Where a group has responses, counts or scores, it stays whole though its number of subjects changes.

    Args:
        table: It needs the columns n, time and mean, or another of `OUTCOME_COLUMNS`.
        matrices: Covariance matrices for the studies that have none beside their means.
    """
    sheet = table.sheet
    columns = _read_columns(table)
    summaries = []
    rows_without_matrix = []
    for group in groups_of(table, columns.kept, columns.outputs):
        limits.at_most(
            limits.SAMPLES, len(group.rows), f"means in a study ('{group.name}' in {sheet.source})"
        )
        matrix = matrix_beside_means(table, group.rows, group.name)
        if matrix is None and matrices is not None:
            matrix = matrices.matrix(group.name, columns.times[group.rows])
        if matrix is None:
            _screen_spreads(table, group.rows, columns)
            rows_without_matrix += group.rows
        else:
            _check_matrix_fits_rows(table, group.rows, matrix, columns)
        if has_outcomes(table.study.model, (columns.outputs[row] for row in group.rows)):
            counts = columns.counts[group.rows]
            summary = _summary(table, group, float(counts.max()), columns, matrix)
            summaries.append(replace(summary, counts=counts, arm=group.arm))
            continue
        for count in dict.fromkeys(columns.counts[group.rows].tolist()):
            rows = [row for row in group.rows if columns.counts[row] == count]
            summaries.append(_summary(table, group._replace(rows=rows), count, columns, matrix))
    needless = [row for row in sorted(rows_without_matrix) if _has_needless_spread(table, row, columns)]
    sheet.warn_of_rows(needless, "the spread of a proportion follows from it and n, and is not used.")
    return AggregateData(tuple(summaries), sheet.source, sheet.warnings_with_source())


def _read_columns(table: MappedTable) -> _SummaryColumns:
    sheet = table.sheet
    time_column = table.independent("time")
    stated = stated_means(table)
    count_column, counts = read_sizes(table, stated)
    kept = np.any([~np.isnan(each.numbers) for each in stated], axis=0)
    sheet.warn_of_rows(~kept, "no mean, so left out.")
    if not kept.any():
        raise sheet.fault("There are no means", "Give at least one")
    factor = factor_to_study_time(sheet, time_column, table.study)
    times = sheet.numbers(time_column) * factor
    sheet.refuse(kept & np.isnan(times), time_column, "The time is missing", "Fill it in")
    has_subjects = counts >= 1
    cause = "The number of subjects is '{cell}'"
    sheet.refuse(kept & ~has_subjects, count_column, cause, "Give 1 or more in every row")
    outputs = observed_outputs(table, kept)
    means, spread_factors = read_means(table, stated, counts, outputs, kept)
    starts = read_collection_starts(table, time_column, times, factor, outputs.only(kept))
    warn_of_other_kind(table, starts, outputs.only(kept))
    return _SummaryColumns(
        kept=kept,
        times=times,
        counts=counts,
        starts=starts,
        outputs=outputs,
        means=means,
        variances=read_variances(table, means, counts, kept, spread_factors),
        to_denominator_n=factors_to_denominator_n(table, counts),
    )


def _has_needless_spread(table: MappedTable, row: int, columns: _SummaryColumns) -> bool:
    output = table.study.model.outputs[columns.outputs[row]]
    return is_response(output) and not np.isnan(columns.variances[row])


def _screen_spreads(table: MappedTable, rows: list[int], columns: _SummaryColumns) -> None:
    """Erase the variances of these rows that look like artefacts, and warn of means that have none."""
    sheet = table.sheet
    outputs = {row: table.study.model.outputs[columns.outputs[row]] for row in rows}
    of_others = [row for row in rows if not (outputs[row].form.is_continuous or is_response(outputs[row]))]
    rows = [row for row in rows if outputs[row].form.is_continuous]
    artefacts = artefacts_among(rows, columns.means, columns.variances)
    artefacts += artefacts_among(of_others, columns.means, columns.variances)
    sheet.warn_of_rows(
        artefacts,
        "the spread is near zero beside the study's others, as after a digitising slip, and is not used.",
    )
    columns.variances[artefacts] = np.nan
    without_spread = [row for row in rows if np.isnan(columns.variances[row])]
    sheet.warn_of_rows(without_spread, "no usable spread, so the mean alone is used.")


def _check_matrix_fits_rows(
    table: MappedTable, rows: list[int], matrix: Floats, columns: _SummaryColumns
) -> None:
    sheet = table.sheet
    for row, in_matrix in zip(rows, matrix.diagonal(), strict=True):
        if columns.counts[row] != columns.counts[rows[0]]:
            cause = "A study with a covariance matrix needs one n at all times"
            raise sheet.fault(cause, "Leave the matrix out", row, table.column("n"))
        in_row = columns.variances[row]
        if abs(in_row - in_matrix) > _VARIANCE_TOLERANCE * max(in_row, in_matrix):
            cause = (
                f"The covariance matrix does not match the means: it has the variance {in_matrix:.4g} "
                f"here, and this row {in_row:.4g}"
            )
            fix = "Check that it holds covariances, not correlations, in the same units"
            raise sheet.fault(cause, fix, row)


def _schedule(table: MappedTable, group: Group, columns: _SummaryColumns) -> Schedule:
    rows = group.rows
    outputs = [columns.outputs[row] for row in rows]
    starts = [None if math.isnan(start) else start for start in columns.starts[rows].tolist()]
    try:
        schedule = group.arm.schedule_at(outputs, columns.times[rows].tolist(), starts)
        check_collections(schedule)
    except InputError as error:
        raise table.sheet.fault(error.cause, error.fix, rows[0]) from None
    return schedule


def _to_denominator_n(rows: list[int], columns: _SummaryColumns, matrix: Floats | None) -> Floats:
    """A matrix has one factor, and variances alone have one each."""
    return columns.to_denominator_n[rows if matrix is None else rows[:1]]


def _summary(
    table: MappedTable, group: Group, count: float, columns: _SummaryColumns, matrix: Floats | None
) -> Summary:
    """Of rows that have `count` subjects, or at most so many."""
    rows = group.rows
    covariance = np.diag(columns.variances[rows]) if matrix is None else matrix
    covariance = covariance * _to_denominator_n(rows, columns, matrix)
    mean, covariance = on_error_scale(table, rows, columns.outputs, columns.means[rows], covariance)
    return Summary(
        name=group.name,
        subjects=count,
        schedule=_schedule(table, group, columns),
        mean=mean,
        variance=covariance.diagonal(),
        covariance=None if matrix is None else covariance,
        rows=np.array([table.sheet.lines[row] for row in rows]),
        source=table.sheet.source,
    )
