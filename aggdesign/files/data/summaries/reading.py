"""Published summaries: a long table with a mean, and usually a spread, for each study and time."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.mapping import Mapped, code
from aggdesign.files.data.summaries.covariances import CovarianceTable, checked
from aggdesign.files.data.summaries.design import groups_of
from aggdesign.files.tables.units import to_study_time
from aggdesign.study import limits
from aggdesign.study.datasets import AggregateData, Summary

_SUSPECT = 0.02
"""A relative spread below this share of its study's median is taken for an artefact."""


def read_summaries(table: Mapped, matrices: CovarianceTable | None) -> AggregateData:
    sheet, clock = table.sheet, table.independent("time")
    means, counts = sheet.numbers(table.require("mean")), sheet.numbers(table.require("n"))
    kept = ~np.isnan(means)
    sheet.note(~kept, "no mean, so left out.")
    if not kept.any():
        raise sheet.fault("There are no means", "Give at least one")
    times = sheet.numbers(clock) * to_study_time(sheet, clock, table.study)
    sheet.refuse(kept & np.isnan(times), clock, "The time is missing", "Fill it in")
    sheet.refuse(
        kept & ~(counts >= 1),
        table.column("n"),
        "The number of subjects is '{cell}'",
        "Give 1 or more in every row",
    )
    outputs, variances, shrink = (
        table.outputs(kept),
        _variances(table, means, counts, kept),
        _to_denominator_n(table, counts),
    )
    summaries = []
    for name, rows, arm in groups_of(table, kept):
        limits.at_most(limits.SAMPLES, len(rows), f"means in a study ('{name}' in {sheet.source})")
        matrix = _beside_means(table, rows, name)
        if matrix is None and matrices is not None:
            matrix = matrices.matrix(name, times[rows])
        if matrix is None:
            _set_aside_artefacts(table, rows, means, variances)
            sheet.note(
                [row for row in rows if np.isnan(variances[row])],
                "no usable spread, so the mean alone is used.",
            )
        else:
            _check_against(table, rows, matrix, variances, counts)
        for count in dict.fromkeys(counts[rows].tolist()):
            own = [row for row in rows if counts[row] == count]
            spread = np.diag(variances[own]) if matrix is None else matrix
            mean, spread = _on_error_scale(table, own, outputs, means[own], spread * shrink[own[0]])
            schedule = arm.schedule_at([outputs[row] for row in own], times[own].tolist())
            lines = np.array([sheet.lines[row] for row in own])
            summaries.append(
                Summary(
                    name,
                    count,
                    schedule,
                    mean,
                    spread.diagonal(),
                    None if matrix is None else spread,
                    lines,
                    sheet.source,
                )
            )
    return AggregateData(tuple(summaries), sheet.source, sheet.sourced_notes())


def _variances(table: Mapped, means: Floats, counts: Floats, kept: Bools) -> Floats:
    """From whichever spread each row gives. Two in one row must agree."""
    sheet, found = table.sheet, np.full(len(means), np.nan)
    for name in ("sd", "var", "sem", "cv"):
        if (column := table.column(name)) is None:
            continue
        percent = column.unit == "%" or any(cell.endswith("%") for cell in column.cells)
        given = sheet.numbers(
            column._replace(cells=[cell.removesuffix("%").strip() for cell in column.cells])
            if name == "cv"
            else column
        )
        sheet.refuse(
            kept & (given < 0), column, "A spread cannot be {cell}", "Correct it, or leave the cell empty"
        )
        if name == "cv" and np.isfinite(given).any():
            typical = np.nanmedian(given)
            sheet.refuse(
                np.isfinite(given) & (not percent and 1.5 < typical < 5),
                column,
                "It is unclear whether {cell} is a fraction or a percentage",
                "Head the column cv [%], or give sd",
            )
            if not percent:
                sheet.notes.append(f"cv is taken as {'a percentage' if typical >= 5 else 'a fraction'}.")
            given = means * given / (100 if percent or typical >= 5 else 1)
        own = given if name == "var" else given**2 * (counts if name == "sem" else 1)
        sheet.refuse(
            kept & (np.abs(np.sqrt(own) - np.sqrt(found)) > 0.1 * np.sqrt(np.fmax(own, found))),
            column,
            "This disagrees with the row's other spread",
            "Keep one",
        )
        found = np.where(np.isnan(found), own, found)
    return found


def _to_denominator_n(table: Mapped, counts: Floats) -> Floats:
    column, usual = table.column("denominator"), table.study.data.denominator
    given = np.array(
        [code(cell).replace(" ", "") or usual for cell in column.cells] if column else [usual] * len(counts)
    )
    table.sheet.refuse(~np.isin(given, ("n", "n-1")), column, "The denominator is '{cell}'", "Write n or n-1")
    return np.where(given == "n", 1.0, (counts - 1) / np.where(counts > 0, counts, np.nan))


def _beside_means(table: Mapped, rows: list[int], name: str) -> Floats | None:
    """A matrix in the columns cov1, cov2, ..., which follow the order of the study's rows."""
    sheet, first = table.sheet, table.sheet.find("cov1")
    if first is None or not first.given()[rows].any():
        return None
    columns = [
        table.named(f"cov{number}", f"'{name}' has {len(rows)} means") for number in range(1, len(rows) + 1)
    ]
    if (extra := sheet.find(f"cov{len(rows) + 1}")) and extra.given()[rows].any():
        raise sheet.fault(
            f"The matrix of '{name}' has more columns than its {len(rows)} means",
            "Remove the column of each row that was removed",
            rows[0],
            extra,
        )
    return checked(sheet, np.column_stack([sheet.numbers(column)[rows] for column in columns]), rows, name)


def _check_against(table: Mapped, rows: list[int], matrix: Floats, variances: Floats, counts: Floats) -> None:
    for row, variance in zip(rows, matrix.diagonal(), strict=True):
        if counts[row] != counts[rows[0]]:
            raise table.sheet.fault(
                "A study with a covariance matrix needs one n at all times",
                "Leave the matrix out",
                row,
                table.column("n"),
            )
        if abs(variances[row] - variance) > 0.2 * max(variances[row], variance):
            cause = (
                f"The covariance matrix does not match the means: it has the variance {variance:.4g} "
                f"here, and this row {variances[row]:.4g}"
            )
            raise table.sheet.fault(
                cause, "Check that it holds covariances, not correlations, in the same units", row
            )


def _set_aside_artefacts(table: Mapped, rows: list[int], means: Floats, variances: Floats) -> None:
    given = [row for row in rows if means[row] != 0 and not np.isnan(variances[row])]
    relative = np.sqrt(variances[given]) / np.abs(means[given])
    if len(given) >= 4:
        suspect = [
            row for row, own in zip(given, relative, strict=True) if own < _SUSPECT * np.median(relative)
        ]
        table.sheet.note(
            suspect,
            "the spread is near zero beside the study's others, as after a digitising slip, and is not used.",
        )
        variances[suspect] = np.nan


def _on_error_scale(
    table: Mapped, rows: list[int], outputs: Sequence[str], mean: Floats, spread: Floats
) -> tuple[Floats, Floats]:
    """Arithmetic moments become those of the logarithm, as for a lognormal distribution."""
    sheet, column = table.sheet, table.column("scale")
    factors = np.zeros(len(rows))
    for place, row in enumerate(rows):
        wanted, given = (
            table.study.model.outputs[outputs[row]].transform or "",
            code(column.cells[row]).replace("natural", "") if column else "",
        )
        if given and given != wanted:
            raise sheet.fault(
                f"This mean is on the {given} scale, and the output's error is not",
                "Give the output that transform",
                row,
                column,
            )
        if given != wanted:
            if not (mean[place] > 0 and spread[place, place] >= 0):
                fix = "Remove the row, or give the mean of the logs with a column scale"
                raise sheet.fault(
                    f"The {wanted} transform needs a positive mean with a spread",
                    fix,
                    row,
                    table.column("mean"),
                )
            factors[place] = 1.0 if wanted == "log" else 1 / np.log(10)
    if not factors.any():
        return mean, spread
    sheet.notes.append("Means and spreads were moved to the log scale as if the data were lognormal.")
    logged, size = factors > 0, np.where(factors > 0, mean, 1.0)
    relative, units = spread / np.outer(size, size), np.where(logged, factors, 1.0)
    relative = np.where(np.outer(logged, logged), np.log1p(np.maximum(relative, -0.999)), relative)
    return np.where(logged, factors * (np.log(size) - relative.diagonal() / 2), mean), relative * np.outer(
        units, units
    )
