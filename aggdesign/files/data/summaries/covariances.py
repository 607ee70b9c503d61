"""Covariance matrices of summaries: beside the means, or in a table with a row and a column for each time."""

import re

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.mapping import MappedTable, as_key, folded, open_table
from aggdesign.files.tables import Sheet, TableSource
from aggdesign.files.tables.units import factor_to_study_time
from aggdesign.study import Study

_TIME_AS_NAME = re.compile(r"(?:[XxTt]_?)?(?P<time>[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)")
"""0.5, t_0.5, or X0.5 as R writes it."""
_UNNAMED = ""
"""The study of a row that names none."""
_ROUNDING = 1e-3
"""How far a correlation may be off because its covariance was published with few digits."""
_LARGEST_CORRELATION = 1.001
_MOST_TIMES_LISTED = 20


class CovarianceTable:
    """A file of covariance matrices, with the columns study, time, and then one headed by each time.

    It remembers which matrices were asked for, so that none is passed over in silence.
    """

    def __init__(self, source: TableSource, study: Study) -> None:
        table = open_table(source, study)
        sheet = table.sheet
        time_column = table.independent("time")
        study_column = table.column("study")
        time_factor = factor_to_study_time(sheet, time_column, study)
        self._sheet = sheet
        self._row_times = sheet.numbers(time_column) * time_factor
        self._studies = np.array(list(study_column.texts()) if study_column else [_UNNAMED] * len(sheet))
        self._unused = set(self._studies.tolist())

        columns = []
        times = []
        for column in sheet.columns:
            if match := _TIME_AS_NAME.fullmatch(column.label):
                columns.append(column)
                times.append(float(as_key(match["time"])))
        if not columns:
            fix = "Give the columns study, time, and then one for each time"
            raise sheet.fault("No column is headed by a time", fix)
        self._column_times = np.array(times) * time_factor
        self._values = np.column_stack([sheet.numbers(column) for column in columns])

    def matrix(self, study: str, times: Floats) -> Floats | None:
        """The matrix of a study's means. Rows that name no study serve one study that has no others.

        Args:
            study: Its name, in any letter case.
            times: Of its means, in the study file's unit.

        Returns:
            Shape (times, times), in the order of `times`. None if the table has no rows for that study.
        """
        names = [name for name in dict.fromkeys(self._studies.tolist()) if folded(name) == folded(study)]
        rows = np.flatnonzero(np.isin(self._studies, names or [_UNNAMED]))
        if not len(rows):
            return None
        columns = np.flatnonzero(np.isfinite(self._values[rows]).any(axis=0))
        first_row = int(rows[0])
        serves_another_study = not names and _UNNAMED not in self._unused
        has_repeated_times = len(set(times.tolist())) < len(times)
        if serves_another_study or has_repeated_times:
            cause = f"It is unclear which means of '{study}' this matrix belongs to"
            fix = (
                "Give each study its own name and distinct times, or put the matrix in columns cov1, "
                "cov2, ... beside the means"
            )
            raise self._sheet.fault(cause, fix, first_row)
        self._unused -= set(names or [_UNNAMED])

        row_times = self._row_times[rows]
        column_times = self._column_times[columns]
        self._check_times(study, "rows", row_times, times, first_row)
        self._check_times(study, "columns", column_times, times, first_row)
        ranks = np.argsort(np.argsort(times))
        rows = rows[np.argsort(row_times)][ranks]
        columns = columns[np.argsort(column_times)][ranks]
        return _checked(self._sheet, self._values[np.ix_(rows, columns)], rows.tolist(), study)

    def check_all_used(self) -> None:
        """Refuse a matrix that no study has asked for. Its name is probably misspelt."""
        if self._unused:
            name = min(self._unused)
            row = int(np.argmax(self._studies == name))
            cause = f"No table of means has the study '{name}'"
            raise self._sheet.fault(cause, "Use the same name in both tables", row)

    def _check_times(self, study: str, axis: str, in_matrix: Floats, of_means: Floats, row: int) -> None:
        in_matrix = np.sort(in_matrix)
        of_means = np.sort(of_means)
        if len(in_matrix) == len(of_means) and np.allclose(in_matrix, of_means, rtol=1e-6, atol=0):
            return
        cause = (
            f"The matrix of '{study}' does not match its means: it has {axis} for {_listed(in_matrix)}, and "
            f"they are at {_listed(of_means)}"
        )
        raise self._sheet.fault(cause, "Give one row and one column for each mean", row)


def matrix_beside_means(table: MappedTable, rows: list[int], study: str) -> Floats | None:
    """A study's matrix from the columns cov1, cov2, ..., which follow the order of its rows.

    Returns:
        Shape (rows, rows). None if these rows have nothing in cov1.
    """
    sheet = table.sheet
    first_column = sheet.find("cov1")
    if first_column is None or not first_column.given()[rows].any():
        return None
    size = len(rows)
    columns = [table.named(f"cov{number}", f"'{study}' has {size} means") for number in range(1, size + 1)]
    surplus = sheet.find(f"cov{size + 1}")
    if surplus and surplus.given()[rows].any():
        cause = f"The matrix of '{study}' has more columns than its {size} means"
        raise sheet.fault(cause, "Remove the column of each row that was removed", rows[0], surplus)
    matrix = np.column_stack([sheet.numbers(column)[rows] for column in columns])
    return _checked(sheet, matrix, rows, study)


def _checked(sheet: Sheet, matrix: Floats, rows: list[int], study: str) -> Floats:
    """A symmetric, positive semi-definite matrix, allowing for rounding. One triangle is enough."""

    def refuse(entries: Bools, problem: str, fix: str) -> None:
        if entries.any():
            row, column = np.argwhere(entries)[0]
            cause = f"The covariance matrix of '{study}' {problem}, in its column {column + 1}"
            raise sheet.fault(cause, fix, rows[row])

    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    variances = matrix.diagonal()
    sd_products = np.sqrt(np.abs(np.outer(variances, variances)))
    refuse(np.isnan(matrix), "has an empty entry", "Fill it in, or leave the matrix out")
    is_asymmetric = np.abs(matrix - matrix.T) > _ROUNDING * sd_products
    refuse(is_asymmetric, "is not symmetric", "Check this row against its column")
    is_impossible = (np.abs(matrix) > _LARGEST_CORRELATION * sd_products) | np.diag(variances < 0)
    problem = "is not positive semi-definite: an entry is more than its variances allow"
    refuse(is_impossible, problem, "Check this row")

    matrix = (matrix + matrix.T) / 2
    correlations = matrix / np.where(sd_products > 0, sd_products, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    if eigenvalues[0] < -_ROUNDING:
        most_involved = int(np.abs(eigenvectors[:, 0]).argmax())
        cause = f"The covariance matrix of '{study}' is not positive semi-definite"
        fix = "Check this row, give more digits, or leave the matrix out"
        raise sheet.fault(cause, fix, rows[most_involved])
    return matrix


def _listed(times: Floats) -> str:
    return ", ".join(f"{time:g}" for time in times[:_MOST_TIMES_LISTED])
