"""Published moments on the scale of each output's residual error."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.files.data.mapping import MappedTable, as_key

_NATURAL = ""
_LOWEST_RELATIVE_COVARIANCE = -0.999
"""Lognormal variables cannot have cov / (mean × mean) at or below -1, where the logarithm fails."""


def on_error_scale(
    table: MappedTable, rows: list[int], outputs: Sequence[str], mean: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """The mean and the covariance, with arithmetic moments moved to logs where an output has a transform.

    Args:
        table: Its column `scale` marks the rows that are on a log scale already.
        rows: The rows of the means.
        outputs: The output of every row of the table.
        mean: Shape (rows,).
        covariance: Shape (rows, rows).
    """
    sheet = table.sheet
    column = table.column("scale")
    log_factors = np.zeros(len(rows))
    for index, row in enumerate(rows):
        error_scale = table.study.model.outputs[outputs[row]].transform or _NATURAL
        row_scale = as_key(column.cells[row]).replace("natural", _NATURAL) if column else _NATURAL
        if row_scale == error_scale:
            continue
        if row_scale != _NATURAL:
            cause = f"This mean is on the {row_scale} scale, and the output's error is not"
            raise sheet.fault(cause, "Give the output that transform", row, column)
        if not (mean[index] > 0 and covariance[index, index] >= 0):
            cause = f"The {error_scale} transform needs a positive mean with a spread"
            fix = "Remove the row, or give the mean of the logs with a column scale"
            raise sheet.fault(cause, fix, row, table.column("mean"))
        log_factors[index] = 1.0 if error_scale == "log" else 1 / np.log(10)
    if not log_factors.any():
        return mean, covariance
    sheet.warn("Means and spreads were moved to the log scale as if the data were lognormal.")
    return _moments_of_logs(mean, covariance, log_factors)


def _moments_of_logs(mean: Floats, covariance: Floats, log_factors: Floats) -> tuple[Floats, Floats]:
    """The moments after some of the variables are replaced by their logarithms, taking those as lognormal.

        cov(ln x, ln y) = ln(1 + cov(x, y) / (E x E y))
        cov(ln x, z) = cov(x, z) / E x
        E ln x = ln E x - var(ln x) / 2

    `log_factors` takes each natural logarithm to the base that is wanted. It is 0 for a variable that stays.
    """
    is_logged = log_factors > 0
    divisors = np.where(is_logged, mean, 1.0)
    relative = covariance / np.outer(divisors, divisors)
    between_logs = np.log1p(np.maximum(relative, _LOWEST_RELATIVE_COVARIANCE))
    new_covariance = np.where(np.outer(is_logged, is_logged), between_logs, relative)
    mean_of_logs = np.log(divisors) - new_covariance.diagonal() / 2
    new_mean = np.where(is_logged, log_factors * mean_of_logs, mean)
    factors = np.where(is_logged, log_factors, 1.0)
    return new_mean, new_covariance * np.outer(factors, factors)
