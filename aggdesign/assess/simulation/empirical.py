"""The empirical D-criterion of a set of estimates, and its case bootstrap (Strömberg & Hooker 2016)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aggdesign.assess.sizes.check import check_size_of_estimates
from aggdesign.core.arrays import Bools, Floats, all_along
from aggdesign.core.errors import InputError
from aggdesign.core.progress import with_progress
from aggdesign.core.results import Result, Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.covariance import is_definite
from aggdesign.estimate.wording import listed
from aggdesign.study.repeats import refuse_repeats

RESAMPLES = 10_000
FEWEST_RESAMPLES = 100
MOST_RESAMPLES = 1_000_000
CASES_AT_ONCE = 2**17
_MOST_NAMED = 8
_RANDOM_STREAM = 1
"""Sets these draws apart from others that come from the same seed."""
_FEW_ROWS_A_PARAMETER = 10
"""With fewer, the criterion is biased upwards enough to get a warning."""
_AMPLE_ROWS_A_PARAMETER = 20
"""With so many, a resample is not checked for having enough distinct rows."""


class Interval(NamedTuple):
    """A value with its 95% interval. Each is NaN where it does not exist.

    Attributes:
        value: The estimate.
        low: The 2.5th percentile of its draws.
        high: The 97.5th.
    """

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @classmethod
    def of(cls, value: float, draws: Floats) -> "Interval":
        """The percentile interval, which exists only if nearly all the draws do."""
        finite = draws[np.isfinite(draws)]
        if not np.isfinite(value) or len(finite) < 0.975 * len(draws) or not len(finite):
            return cls(float(value))
        low, high = np.quantile(finite, [0.025, 0.975]).tolist()
        return cls(float(value), low, high)

    @classmethod
    def of_draws(cls, value_and_draws: Floats) -> "Interval":
        """The same from an array that has the value first, as a bootstrap gives it."""
        return cls.of(value_and_draws[0], value_and_draws[1:])

    def __str__(self) -> str:
        if not np.isfinite(self.low):
            return f"{self.value:.4g}"
        return f"{self.value:.4g} (95% interval {self.low:.4g} to {self.high:.4g})"


def check_resamples(resamples: int) -> None:
    """Refuse a number of bootstrap resamples that is too small to give an interval, or too large."""
    if not FEWEST_RESAMPLES <= resamples <= MOST_RESAMPLES:
        fix = f"Give between {FEWEST_RESAMPLES} and {MOST_RESAMPLES:,}"
        raise InputError(f"A bootstrap cannot use {resamples} resamples", fix, place="resamples")


def d_criterion(covariances: Floats) -> Floats:
    """det(COV)^(-1/p) of each matrix in a stack (matrices, p, p); NaN where it is singular."""
    sds = np.sqrt(np.abs(np.einsum("kii->ki", covariances)))
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(covariances / sds[:, :, None] / sds[:, None, :], posinf=0, neginf=0)
        sign, log_det_of_correlations = np.linalg.slogdet(correlations)
        log_det = log_det_of_correlations + 2 * np.log(sds).sum(axis=1)
        value = np.exp(-log_det / sds.shape[1])
    return np.where((sign > 0) & np.isfinite(value), value, np.nan)


def case_weights(cases: int, resamples: int, seed: int) -> Iterator[Floats]:
    """How often each case is drawn: first once each, then in each resample, in blocks (rows, cases).

    Tables of the same length get the same resamples from the same seed, which pairs their cases.
    """
    yield np.ones((1, cases))
    rng = np.random.default_rng([seed, _RANDOM_STREAM])
    block = max(1, CASES_AT_ONCE // cases)
    for start in with_progress("Resampling", range(0, resamples, block)):
        count = min(block, resamples - start)
        drawn = rng.integers(cases, size=(count, cases), dtype=np.int32)
        cells = drawn + cases * np.arange(count)[:, None]  # so that one count serves the whole block
        weights = np.bincount(cells.ravel(), minlength=count * cases)
        yield weights.reshape(count, cases).astype(np.float64)


def bootstrap_d(estimates: Floats, resamples: int, seed: int) -> Floats:
    """The D-criterion of the estimates, followed by that of each resample, (1 + resamples,).

    Repeated rows inflate a resample's criterion, so the resamples are scaled to have the estimate as median.

    Args:
        estimates: (replicates, parameters). Rows with NaN carry no weight.
        resamples: How many are drawn.
        seed: See `case_weights`.
    """
    usable = all_along(np.isfinite(estimates), 1)
    cases, size = estimates.shape
    if not size or usable.sum() <= size or not is_definite(np.atleast_2d(np.cov(estimates[usable].T))):
        return np.full(1 + resamples, np.nan)
    centred = np.where(usable[:, None], estimates - np.median(estimates[usable], axis=0), 0.0)
    first, second = np.triu_indices(size)
    # One product with the weights then gives each resample's count, sums and sums of products.
    terms = np.column_stack([usable, centred, centred[:, first] * centred[:, second]])

    blocks = []
    for weights in case_weights(cases, resamples, seed):
        counts, sums, products = np.split(weights @ terms, [1, 1 + size], axis=1)
        counts = np.maximum(counts, 2)
        triangle = (products - sums[:, first] * sums[:, second] / counts) / (counts - 1)
        covariances = np.empty((len(weights), size, size))
        covariances[:, first, second] = triangle
        covariances[:, second, first] = triangle
        block = d_criterion(covariances)
        if cases < _AMPLE_ROWS_A_PARAMETER * size:
            # Fewer distinct cases than dimensions are singular, whatever rounding makes of the determinant.
            block[np.count_nonzero(weights, axis=1) <= size] = np.nan
        blocks.append(block)
    values = np.concatenate(blocks)
    if np.isfinite(values[1:]).any():
        values[1:] *= values[0] / np.nanmedian(values[1:])
    return values


def d_warnings(criterion: Interval, names: Sequence[str], used: Bools, rows: int) -> Iterator[WarningText]:
    """Why a criterion over the `used` parameters of so many rows leaves some out, or cannot be trusted."""
    if left_out := list(compress(names, ~used)):
        text = f"The D-criterion leaves out {', '.join(left_out)}: one value in over half of the estimates."
        yield WarningText(WarningKind.DATA_HANDLING, text, left_out)
    if not np.isfinite(criterion.value):
        yield WarningText(
            WarningKind.NOT_IDENTIFIABLE,
            f"There is no empirical D-criterion: the covariance of {rows} estimates of {used.sum()} "
            "parameters is singular. It needs more estimates than parameters, and no parameter that follows "
            "from others.",
        )
    elif not np.isfinite(criterion.low):
        text = f"The empirical D-criterion has no interval: {rows} estimates are too few to resample."
        yield WarningText(WarningKind.MONTE_CARLO_ERROR, text)
    elif rows < _FEW_ROWS_A_PARAMETER * used.sum():
        yield WarningText(
            WarningKind.MONTE_CARLO_ERROR,
            f"From only {rows} estimates of {used.sum()} parameters, the empirical D-criterion and its "
            "interval come out too high.",
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EmpiricalD(Result):
    """The result of `empirical_d`: the D-criterion of a table of estimates.

    Attributes:
        names: The parameters that the criterion is over. One that has the same value in over half of the rows
            is left out.
        estimates: The complete rows of those parameters, (replicates, parameters).
        criterion: det(covariance)^(-1/p) of the estimates of the p parameters, as `value`, with its 95%
            bootstrap interval from `low` to `high`. Higher is more precise.
        resamples: The number of bootstrap resamples.
        hypothesis: The model whose fits these are, where the table names it.
        hypotheses: For a table with the fits of several models, the result for each. The attributes above are
            then those of the first that has a criterion.
    """

    command: ClassVar[str] = "empirical-d"

    names: tuple[str, ...]
    estimates: Floats
    criterion: Interval
    resamples: int
    hypothesis: str = ""
    hypotheses: tuple["EmpiricalD", ...] = ()

    def conclusion(self) -> str:
        """The criterion with its interval, or that there is none."""
        if self.hypotheses:
            return self._of_several()
        table = f"{len(self.estimates)} estimates of {len(self.names)} parameters"
        if self.hypothesis:
            table += f" under {self.hypothesis}"
        if not np.isfinite(self.criterion.value):
            return f"The {table} have no empirical D-criterion."
        return (
            f"The empirical D-criterion of {table} is {self.criterion}. It is about whichever estimator "
            "made them, and compares only with one from the same."
        )

    def _of_several(self) -> str:
        parts = [
            f"{part.criterion if np.isfinite(part.criterion.value) else 'none'} for {part.hypothesis}"
            for part in self.hypotheses[:_MOST_NAMED]
        ]
        return (
            f"The table has the fits of {len(self.hypotheses)} models, which are kept apart. The empirical "
            f"D-criterion is {listed(parts)}. Criteria compare only where they are over the same parameters."
        )

    def _tables_of_several(self) -> Sequence[Table]:
        heads = ("hypothesis", "replicates", "parameters", *Interval._fields, "resamples")
        criteria = [
            (part.hypothesis, len(part.estimates), len(part.names), *part.criterion, part.resamples)
            for part in self.hypotheses
        ]
        rows = [
            (name, part.hypothesis, *statistics.values())
            for part in self.hypotheses
            for name, statistics in part._statistics().items()
        ]
        return [
            Table("criterion", "Empirical D-criterion", heads, criteria),
            Table("parameters", "Estimates", ("parameter", "hypothesis", "mean", "sd", "median"), rows),
        ]

    def tables(self) -> Sequence[Table]:
        """The tables "criterion" and "parameters". With several hypotheses, both have a column for those."""
        if self.hypotheses:
            return self._tables_of_several()
        heads = ("criterion", *Interval._fields, "resamples")
        criterion = ("empirical_d", *self.criterion, self.resamples)
        rows = [(name, *statistics.values()) for name, statistics in self._statistics().items()]
        return [
            Table("criterion", "Empirical D-criterion", heads, [criterion]),
            Table("parameters", "Estimates", ("parameter", "mean", "sd", "median"), rows),
        ]

    def fields(self) -> Mapping[str, Any]:
        """The keys `empirical_d`, `replicates`, `resamples` and `parameters`, and any of hypotheses."""
        several = [{"name": part.hypothesis, **part.fields()} for part in self.hypotheses]
        return {
            **({"hypothesis": self.hypothesis} if self.hypothesis else {}),
            "empirical_d": self.criterion._asdict(),
            "replicates": len(self.estimates),
            "resamples": self.resamples,
            "parameters": self._statistics(),
            **({"hypotheses": several} if several else {}),
        }

    def _statistics(self) -> dict[str, dict[str, Any]]:
        return {
            name: {"mean": column.mean(), "sd": column.std(ddof=1), "median": np.median(column)}
            for name, column in zip(self.names, self.estimates.T, strict=True)
        }


def empirical_d(
    names: Sequence[str], estimates: Floats, resamples: int, seed: int, warnings: Sequence[WarningText] = ()
) -> EmpiricalD:
    """The D-criterion of a table of estimates from any program.

    Args:
        names: Of the columns.
        estimates: (replicates, parameters). Incomplete rows are counted and left out.
        resamples: Of the bootstrap.
        seed: Of the bootstrap.
        warnings: Those from reading the table.
    """
    check_resamples(resamples)
    refuse_repeats(names, "parameters")
    complete = _complete(estimates)
    if len(complete) < 2:
        cause = f"The table has {len(complete)} complete row(s) of estimates"
        raise InputError(cause, "Give one a replicate")
    warnings = list(warnings)
    if incomplete := len(estimates) - len(complete):
        text = f"{incomplete} of {len(estimates)} rows lack a value and are left out."
        warnings.append(WarningText(WarningKind.DATA_HANDLING, text))
    used = _varies(complete)
    check_size_of_estimates(len(complete), int(used.sum()), resamples)
    criterion = Interval.of_draws(bootstrap_d(complete[:, used], resamples, seed))
    warnings += d_warnings(criterion, names, used, len(complete))
    return EmpiricalD(
        names=tuple(compress(names, used)),
        estimates=complete[:, used],
        criterion=criterion,
        resamples=resamples,
        seed=seed,
        warnings=tuple(warnings),
    )


def empirical_d_of_each(
    tables: Mapping[str, tuple[Sequence[str], Floats, Warnings]], resamples: int, seed: int
) -> EmpiricalD:
    """The same for the fits of each of several models, which are never pooled.

    Args:
        tables: The names, estimates and warnings of each, by hypothesis.
        resamples: Of the bootstrap.
        seed: Of the bootstrap.
    """
    is_usable = {name: len(_complete(estimates)) > 1 for name, (_, estimates, _) in tables.items()}
    parts = []
    for hypothesis, (names, estimates, warnings) in tables.items():
        if is_usable[hypothesis] or not any(is_usable.values()):  # With none, the first is refused.
            part = empirical_d(names, estimates, resamples, seed, warnings)
        else:
            text = "Fewer than two of its rows have every value, so it has no criterion."
            part = EmpiricalD(
                names=(),
                estimates=_complete(estimates)[:, :0],
                criterion=Interval(),
                resamples=resamples,
                warnings=(WarningText(WarningKind.DATA_HANDLING, text),),
            )
        parts.append(replace(part, hypothesis=hypothesis))
    if len(parts) == 1:
        return parts[0]
    first = next((part for part in parts if np.isfinite(part.criterion.value)), parts[0])
    named = [text.reworded(f"{part.hypothesis}: {text}") for part in parts for text in part.warnings]
    return replace(first, hypotheses=tuple(parts), seed=seed, warnings=tuple(named))


def _complete(estimates: Floats) -> Floats:
    """The rows that have every value. There are none where there are no columns."""
    return estimates[np.isfinite(estimates).all(axis=1) & bool(estimates.shape[1])]


def _varies(estimates: Floats) -> Bools:
    """The columns that count. One with the same value in over half the rows is fixed or stuck at a bound."""
    most_repeats = [np.unique(column, return_counts=True)[1].max() for column in estimates.T]
    return np.array(most_repeats) <= len(estimates) / 2
