"""The empirical D-criterion of a set of estimates, and its case bootstrap (Strömberg & Hooker 2016)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aggdesign.assess.sizes.check import check_size_of_estimates
from aggdesign.core.arrays import Bools, Floats, all_along
from aggdesign.core.errors import InputError
from aggdesign.core.progress import with_progress
from aggdesign.core.results import Result, Table
from aggdesign.estimate.sandwich import is_definite
from aggdesign.study.repeats import refuse_repeats

RESAMPLES = 10_000
MOST_RESAMPLES = 1_000_000
CASES_AT_ONCE = 2**17


class Interval(NamedTuple):
    """A value with its 95% interval. NaN where it does not exist."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @classmethod
    def of(cls, value: float, draws: Floats) -> "Interval":
        """The percentile interval, which exists only if nearly all the draws do."""
        found = draws[np.isfinite(draws)]
        if not np.isfinite(value) or len(found) < 0.975 * len(draws) or not len(found):
            return cls(float(value))
        return cls(float(value), *np.quantile(found, [0.025, 0.975]).tolist())

    def __str__(self) -> str:
        interval = f" (95% interval {self.low:.4g} to {self.high:.4g})" if np.isfinite(self.low) else ""
        return f"{self.value:.4g}{interval}"


def check_resamples(resamples: int) -> None:
    if not 100 <= resamples <= MOST_RESAMPLES:
        fix = f"Give between 100 and {MOST_RESAMPLES:,}"
        raise InputError(f"A bootstrap cannot use {resamples} resamples", fix, place="resamples")


def varying(estimates: Floats) -> Bools:
    """The columns that count. One that has the same value in half the rows is fixed or stuck at a bound."""
    rows = estimates[np.isfinite(estimates).all(axis=1)]
    repeats = [np.unique(column, return_counts=True)[1].max(initial=1) for column in rows.T]
    return np.array(repeats) <= max(1, len(rows) / 2)


def d_criterion(covariances: Floats) -> Floats:
    """det(COV)^(-1/p) of each matrix in a stack; NaN where it is singular."""
    sds = np.sqrt(np.abs(np.einsum("kii->ki", covariances)))
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(covariances / sds[:, :, None] / sds[:, None, :], posinf=0, neginf=0)
        sign, log_det = np.linalg.slogdet(correlations)
        value = np.exp(-(log_det + 2 * np.log(sds).sum(axis=1)) / sds.shape[1])
    return np.where((sign > 0) & np.isfinite(value), value, np.nan)


def case_weights(cases: int, resamples: int, seed: int) -> Iterator[Floats]:
    """How often each case is drawn: first once each, then in each resample, a block of rows at a time.

    Tables of the same length get the same resamples from the same seed, which pairs their cases.
    """
    yield np.ones((1, cases))
    rng = np.random.default_rng([seed, 1])
    block = max(1, CASES_AT_ONCE // cases)
    for start in with_progress("Resampling", range(0, resamples, block)):
        count = min(block, resamples - start)
        drawn = rng.integers(cases, size=(count, cases), dtype=np.int32) + cases * np.arange(count)[:, None]
        yield np.bincount(drawn.ravel(), minlength=count * cases).reshape(count, cases).astype(np.float64)


def bootstrap_d(estimates: Floats, resamples: int, seed: int) -> Floats:
    """The criterion of the estimates, followed by that of each resample. Rows with NaN carry no weight.

    Repeated rows inflate a resample's criterion, so the resamples are scaled to have the estimate as median.
    """
    usable = all_along(np.isfinite(estimates), 1)
    size = estimates.shape[1]
    if not size or usable.sum() <= size or not is_definite(np.atleast_2d(np.cov(estimates[usable].T))):
        return np.full(1 + resamples, np.nan)
    centred = np.where(usable[:, None], estimates - np.median(estimates[usable], axis=0), 0.0)
    first, second = np.triu_indices(size)
    terms = np.column_stack([usable, centred, centred[:, first] * centred[:, second]])
    values = []
    for weights in case_weights(len(estimates), resamples, seed):
        sums = weights @ terms
        count, totals = np.maximum(sums[:, :1], 2), sums[:, 1 : 1 + size]
        upper = (sums[:, 1 + size :] - totals[:, first] * totals[:, second] / count) / (count - 1)
        covariances = np.empty((len(sums), size, size))
        covariances[:, first, second] = covariances[:, second, first] = upper
        # Fewer distinct cases than dimensions are singular, whatever rounding makes of the determinant.
        enough = np.count_nonzero(weights, axis=1) > size if len(estimates) < 20 * size else True
        values.append(np.where(enough, d_criterion(covariances), np.nan))
    found = np.concatenate(values)
    if np.isfinite(found[1:]).any():
        found[1:] *= found[0] / np.nanmedian(found[1:])
    return found


def d_warnings(criterion: Interval, names: Sequence[str], used: Bools, rows: int) -> list[str]:
    """Why the criterion leaves parameters out, or does not exist."""
    warnings = []
    if not used.all():
        left_out = ", ".join(name for name, counts in zip(names, used, strict=True) if not counts)
        warnings.append(f"The D-criterion leaves out {left_out}: one value in over half of the estimates.")
    if not np.isfinite(criterion.value):
        warnings.append(
            f"There is no empirical D-criterion: the covariance of {rows} estimates of {used.sum()} "
            "parameters "
            "is singular. It needs more estimates than parameters, and no parameter that follows from others."
        )
    elif not np.isfinite(criterion.low):
        warnings.append(
            f"The empirical D-criterion has no interval: {rows} estimates are too few to resample."
        )
    elif rows < 10 * used.sum():
        warnings.append(
            f"From only {rows} estimates of {used.sum()} parameters, the empirical D-criterion and "
            "its interval "
            "come out too high."
        )
    return warnings


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EmpiricalD(Result):
    """The empirical D-criterion of a table of estimates."""

    command: ClassVar[str] = "empirical-d"

    names: tuple[str, ...]
    estimates: Floats
    criterion: Interval
    resamples: int

    def conclusion(self) -> str:
        what = f"{len(self.estimates)} estimates of {len(self.names)} parameters"
        if not np.isfinite(self.criterion.value):
            return f"The {what} have no empirical D-criterion."
        return (
            f"The empirical D-criterion of {what} is {self.criterion}. It is about whichever estimator "
            "made them, and compares only with one from the same."
        )

    def tables(self) -> Sequence[Table]:
        rows = [(name, *entry.values()) for name, entry in self.fields()["parameters"].items()]
        criterion = [("empirical_d", *self.criterion, self.resamples)]
        return [
            Table(
                "criterion", "Empirical D-criterion", ("criterion", *Interval._fields, "resamples"), criterion
            ),
            Table("parameters", "Estimates", ("parameter", "mean", "sd", "median"), rows),
        ]

    def fields(self) -> Mapping[str, Any]:
        parameters = {
            name: {"mean": column.mean(), "sd": column.std(ddof=1), "median": np.median(column)}
            for name, column in zip(self.names, self.estimates.T, strict=True)
        }
        return {
            "empirical_d": self.criterion._asdict(),
            "replicates": len(self.estimates),
            "resamples": self.resamples,
            "parameters": parameters,
        }


def empirical_d(
    names: Sequence[str], estimates: Floats, resamples: int, seed: int, notes: Sequence[str] = ()
) -> EmpiricalD:
    """The criterion of a table with a row for each replicate. Incomplete rows are counted and left out."""
    check_resamples(resamples)
    refuse_repeats(names, "parameters")
    complete = estimates[np.isfinite(estimates).all(axis=1)]
    if len(complete) < 2:
        raise InputError(
            f"The table has {len(complete)} complete row(s) of estimates", "Give one a replicate"
        )
    warnings = list(notes)
    if len(complete) < len(estimates):
        warnings.append(
            f"{len(estimates) - len(complete)} of {len(estimates)} rows lack a value and are left out."
        )
    used = varying(complete)
    check_size_of_estimates(len(complete), int(used.sum()), resamples)
    values = bootstrap_d(complete[:, used], resamples, seed)
    criterion = Interval.of(values[0], values[1:])
    return EmpiricalD(
        names=tuple(name for name, counts in zip(names, used, strict=True) if counts),
        estimates=complete[:, used],
        criterion=criterion,
        resamples=resamples,
        seed=seed,
        warnings=(*warnings, *d_warnings(criterion, names, used, len(complete))),
    )
