"""Covariance matrices of summaries: a table with a row and a column for each time."""

import re

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.files.data.mapping import code, folded, open_table
from aggdesign.files.tables import Sheet, TableSource
from aggdesign.files.tables.units import to_study_time
from aggdesign.study import Study

_TIME = re.compile(r"(?:[XxTt]_?)?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)")


class CovarianceTable:
    def __init__(self, source: TableSource, study: Study) -> None:
        table = open_table(source, study)
        self.sheet = sheet = table.sheet
        clock, label = table.independent("time"), table.column("study")
        factor = to_study_time(sheet, clock, study)
        self.times = sheet.numbers(clock) * factor
        self.studies = np.array(label.texts() if label else [""] * len(sheet))
        headed = [(match, column) for column in sheet.columns if (match := _TIME.fullmatch(column.label))]
        if not headed:
            raise sheet.fault(
                "No column is headed by a time", "Give the columns study, time, and then one for each time"
            )
        self.heads = np.array([float(code(match[1])) for match, _ in headed]) * factor
        self.values = np.column_stack([sheet.numbers(column) for _, column in headed])
        self.unused = set(self.studies.tolist())

    def matrix(self, study: str, times: Floats) -> Floats | None:
        """For a study's means, in their order. None if the table has no rows for that study."""
        spellings = [name for name in dict.fromkeys(self.studies.tolist()) if folded(name) == folded(study)]
        name = study if spellings else ""
        rows = np.flatnonzero(np.isin(self.studies, spellings or [""]))
        if not len(rows):
            return None
        columns = np.flatnonzero(np.isfinite(self.values[rows]).any(axis=0))
        if (name not in self.unused and not name) or len(set(times.tolist())) < len(times):
            fix = (
                "Give each study its own name and distinct times, or put the matrix in columns cov1, "
                "cov2, ... beside the means"
            )
            raise self.sheet.fault(
                f"It is unclear which means of '{study}' this matrix belongs to", fix, int(rows[0])
            )
        self.unused -= {name, *spellings}
        for kind, given in (("rows", self.times[rows]), ("columns", self.heads[columns])):
            if len(given) != len(times) or not np.allclose(np.sort(given), np.sort(times), rtol=1e-6, atol=0):
                ours, theirs = (
                    ", ".join(f"{time:g}" for time in np.sort(each)[:20]) for each in (given, times)
                )
                cause = (
                    f"The matrix of '{study}' does not match its means: it has {kind} for {ours}, and "
                    f"they are at {theirs}"
                )
                raise self.sheet.fault(cause, "Give one row and one column for each mean", int(rows[0]))
        ranks = np.argsort(np.argsort(times))
        rows, columns = (
            rows[np.argsort(self.times[rows])][ranks],
            columns[np.argsort(self.heads[columns])][ranks],
        )
        return checked(self.sheet, self.values[np.ix_(rows, columns)], rows.tolist(), study)

    def check_all_used(self) -> None:
        for name in sorted(self.unused):
            row = int(np.argmax(self.studies == name))
            raise self.sheet.fault(
                f"No table of means has the study '{name}'", "Use the same name in both tables", row
            )


def checked(sheet: Sheet, matrix: Floats, rows: list[int], study: str) -> Floats:
    """A symmetric, positive semi-definite matrix, allowing for rounding. One triangle is enough."""
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    for bad, cause, fix in (
        (np.isnan(matrix), "has an empty entry", "Fill it in, or leave the matrix out"),
        (np.abs(matrix - matrix.T) > 1e-3 * scale, "is not symmetric", "Check this row against its column"),
        (
            (np.abs(matrix) > 1.001 * scale) | np.diag(matrix.diagonal() < 0),
            "is not positive semi-definite: an entry is more than its variances allow",
            "Check this row",
        ),
    ):
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise sheet.fault(
                f"The covariance matrix of '{study}' {cause}, in its column {j + 1}", fix, rows[i]
            )
    matrix = (matrix + matrix.T) / 2
    values, vectors = np.linalg.eigh(matrix / np.where(scale > 0, scale, 1.0))
    if values[0] < -1e-3:
        cause = f"The covariance matrix of '{study}' is not positive semi-definite"
        raise sheet.fault(
            cause,
            "Check this row, give more digits, or leave the matrix out",
            rows[int(np.abs(vectors[:, 0]).argmax())],
        )
    return matrix
