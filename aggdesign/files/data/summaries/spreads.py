"""The spreads beside published means, however they are given, as variances."""

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.mapping import MappedTable, as_key
from aggdesign.files.tables import Column, Sheet

_SD_TOLERANCE = 0.1
"""Two spreads in one row agree if their SDs differ by at most this share of the larger."""
_LARGEST_CV_FRACTION = 1.5
_SMALLEST_CV_PERCENTAGE = 5
"""A column cv without a unit is told by its median. Between these two it could be either."""
_ARTEFACT_SHARE = 0.02
"""A relative spread below this share of its study's median is taken for an artefact."""
_FEWEST_SPREADS_TO_JUDGE = 4


def read_variances(table: MappedTable, means: Floats, counts: Floats, kept: Bools, factors: Floats) -> Floats:
    """Each row's variance between subjects, from the first of sd, var, sem and cv that it has.

    Args:
        table: The summaries.
        means: Each row's mean.
        counts: Each row's number of subjects.
        kept: The rows that count. Two spreads in one of them must agree.
        factors: Take a spread to the scale of the means, as from a percentage.

    Returns:
        Shape (rows,), on the scale and with the denominator of the table. NaN where a row has no spread.
    """
    sheet = table.sheet
    variances = np.full(len(means), np.nan)
    for name in ("sd", "var", "sem", "cv"):
        column = table.column(name)
        if column is None:
            continue
        spreads = sheet.numbers(_without_percent_signs(column, (factors != 1) | (name == "cv")))
        fix = "Correct it, or leave the cell empty"
        sheet.refuse(kept & (spreads < 0), column, "A spread cannot be {cell}", fix)
        if name == "sd":
            implied = (factors * spreads) ** 2
        elif name == "var":
            implied = factors**2 * spreads
        elif name == "sem":
            implied = (factors * spreads) ** 2 * counts
        else:
            implied = (means * spreads / _cv_divisor(sheet, column, spreads)) ** 2
        difference = np.abs(np.sqrt(implied) - np.sqrt(variances))
        disagrees = difference > _SD_TOLERANCE * np.sqrt(np.fmax(implied, variances))
        sheet.refuse(kept & disagrees, column, "This disagrees with the row's other spread", "Keep one")
        variances = np.where(np.isnan(variances), implied, variances)
    return variances


def factors_to_denominator_n(table: MappedTable, counts: Floats) -> Floats:
    """What to multiply each row's variance by: (n - 1) / n, or 1 if its denominator is n already."""
    column = table.column("denominator")
    default = table.study.data.denominator
    cells = column.cells if column else [""] * len(counts)
    denominators = np.array([as_key(cell).replace(" ", "") or default for cell in cells])
    is_unknown = ~np.isin(denominators, ("n", "n-1"))
    table.sheet.refuse(is_unknown, column, "The denominator is '{cell}'", "Write n or n-1")
    factors = (counts - 1) / np.where(counts > 0, counts, np.nan)
    return np.where(denominators == "n", 1.0, factors)


def artefacts_among(rows: list[int], means: Floats, variances: Floats) -> list[int]:
    """Those of a study's rows whose CV is near zero beside the others'.

    Such a mean would get so much weight that it alone decided the fit.
    """
    with_spread = [row for row in rows if means[row] != 0 and not np.isnan(variances[row])]
    if len(with_spread) < _FEWEST_SPREADS_TO_JUDGE:
        return []
    cvs = np.sqrt(variances[with_spread]) / np.abs(means[with_spread])
    threshold = _ARTEFACT_SHARE * np.median(cvs)
    return [row for row, cv in zip(with_spread, cvs, strict=True) if cv < threshold]


def _without_percent_signs(column: Column, rows: Bools) -> Column:
    if not rows.any():
        return column
    pairs = zip(column.cells, rows.tolist(), strict=True)
    return column.with_cells([cell.removesuffix("%").strip() if chosen else cell for cell, chosen in pairs])


def _cv_divisor(sheet: Sheet, column: Column, cvs: Floats) -> int:
    """100 for percentages, and 1 for fractions."""
    is_given = np.isfinite(cvs)
    if not is_given.any():
        return 1
    if column.unit == "%" or any(cell.endswith("%") for cell in column.cells):
        return 100
    median = np.nanmedian(cvs)
    if median >= _SMALLEST_CV_PERCENTAGE:
        sheet.warn("cv is taken as a percentage.")
        return 100
    if median > _LARGEST_CV_FRACTION:
        cause = "It is unclear whether {cell} is a fraction or a percentage"
        sheet.refuse(is_given, column, cause, "Head the column cv [%], or give sd")
    sheet.warn("cv is taken as a fraction.")
    return 1
