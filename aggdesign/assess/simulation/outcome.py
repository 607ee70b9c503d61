"""The distribution of the estimates that one design gives, whether it was predicted or simulated."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Literal

import numpy as np

from aggdesign.assess.checks.linearisation_bias import Bias, bad_biases, fit_warning
from aggdesign.assess.simulation.empirical import Interval
from aggdesign.assess.simulation.replicates import CONVERGED, FAILED, NOT_CONVERGED, Replicates
from aggdesign.assess.simulation.separated import Separated, can_separate
from aggdesign.assess.truth.reference import Reference
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.method import Method
from aggdesign.study import Study

Basis = Literal["asymptotic", "resampled", "simulated"]
QUANTILES = {
    "q025": 0.025,
    "q16": 0.1587,
    "q25": 0.25,
    "median": 0.5,
    "q75": 0.75,
    "q84": 0.8413,
    "q975": 0.975,
}
"""By their keys in results. For a normal distribution, q16 and q84 lie one SD from the mean."""
Z95 = 1.959963984540054
"""Half the width of a normal 95% interval, in standard errors."""
_FATE_OF_SEPARATED = (
    "They are left out, so the statistics hold only for a trial that has finite estimates. As they are the "
    "most extreme trials, that makes the SD and RMSE too small and shifts the bias. More subjects make "
    "them rarer."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """The distribution of one design's estimates, on their natural scale.

    Attributes:
        study: The design.
        names: The estimated parameters, in the order of every array here.
        basis: "asymptotic" for the large-sample formula, "resampled" for refits of resampled trials, and
            "simulated" for an SSE.
        reference: The values that bias is measured against.
        statistics: One value a parameter, under the JSON's keys, such as "mean", "bias", "sd" and "rmse".
            "coverage" and the keys that begin with "relative_" or "ree_" (the relative estimation error) are
            in percent. `<key>_mcse` is a Monte Carlo standard error.
        covariance: Of the estimates, (parameters, parameters).
        counted: The parameters that a D-criterion can include: those determined, and mostly off their bounds.
        replicates: Every fit that was made, failed ones too. For the formula, those that tested it.
        estimates: What the statistics summarise, (rows, parameters): a row a fit, with NaN for one that is
            left out, or draws from the formula.
        empirical_d: For an SSE, det(covariance)^(-1/p) of the counted parameters, with its 95% interval.
        truths: In robustness mode, each name's true value in every trial, (fits,). Each estimate is then
            shifted by the reference minus its trial's true value.
        ambiguous: For a prediction, whether the expected data have another minimum that is nearly as good.
        method_biases: Where the method is badly biased even if the model is true.
        derived: The same for the quantities of `[derived]`, which are its `names`. None if there are none.
        warnings: What the user should know of these figures, and of the derived ones.
    """

    study: Study
    names: tuple[str, ...]
    basis: Basis
    reference: Reference
    statistics: Mapping[str, Floats]
    covariance: Floats
    counted: Bools
    replicates: Replicates
    estimates: Floats
    empirical_d: Interval = field(default_factory=Interval)
    truths: Mapping[str, Floats] | None = None
    ambiguous: bool = False
    method_biases: tuple[Bias, ...] = ()
    derived: "Outcome | None" = None
    warnings: Warnings = ()

    def with_method_biases(self, study: Study, method: Method, theta: Floats) -> "Outcome":
        """With the method's own bias and a warning of it, for a resolved study that is true at `theta`."""
        biases = bad_biases(study, method, theta)
        warnings = (*fit_warning(study, method.name, biases), *self.warnings)
        return replace(self, method_biases=biases, warnings=warnings)

    @property
    def all_names(self) -> tuple[str, ...]:
        """The parameters, and then the derived quantities."""
        return self.names + (self.derived.names if self.derived else ())

    def statistic(self, key: str) -> Floats:
        """One of `statistics` for each of `all_names`."""
        return np.concatenate([part.statistics[key] for part in self.parts()])

    def parts(self) -> list["Outcome"]:
        """Itself, and then that of any derived quantities."""
        return [self, self.derived] if self.derived else [self]

    @property
    def is_from_formula(self) -> bool:
        """Whether `estimates` are draws from the large-sample formula, and not fits."""
        return self.basis == "asymptotic"

    @property
    def relative_errors(self) -> Floats:
        """Each row's relative estimation error, in percent, (rows, parameters)."""
        reference = self.reference.of(self.names)
        truth = truth_of(self.names, self.reference, self.truths, len(self.estimates))
        return percent(self.estimates - reference, truth)

    def counts(self) -> dict[str, int]:
        """How many fits were made, how they ended, and how many have some estimate at a bound."""
        status = self.replicates.status
        separated = {"separated": self.separated.trials} if can_separate(self.study.model) else {}
        return {
            "replicates": len(status),
            "converged": int((status == CONVERGED).sum()),
            "not_converged": int((status == NOT_CONVERGED).sum()),
            "failed": int((status == FAILED).sum()),
            "at_bound": int(self.replicates.at_bound.any(axis=1).sum()),
            **separated,
        }

    @property
    def separated(self) -> Separated:
        """The fits with complete separation or no events, which the statistics leave out."""
        return self.replicates.separated(self.names)


def truth_of(
    names: Sequence[str], reference: Reference, truths: Mapping[str, Floats] | None, trials: int
) -> Floats:
    """Each trial's true values, (trials, names). Without `truths` of their own, they are the reference."""
    if truths is None:
        return np.broadcast_to(reference.of(names), (trials, len(names)))
    return np.column_stack([truths[name] for name in names])


def describe(estimates: Floats, reference: Floats, truth: Floats | None = None) -> dict[str, Floats]:
    """Bias, SD, RMSE and quantiles, with their Monte Carlo errors, as in `Outcome.statistics`.

    Args:
        estimates: From independent trials, (trials, parameters).
        reference: What bias is measured against, (parameters,).
        truth: Each trial's own true values. Estimates are then shifted by `reference - truth`, while relative
            errors stay those of the unshifted estimates (Strömberg & Hooker 2016).
    """
    truth = reference if truth is None else truth
    root_n = np.sqrt(len(estimates))
    errors = estimates - truth
    with np.errstate(all="ignore"):
        relative_errors = percent(errors, truth)
        bias = errors.mean(axis=0)
        deviations = (errors - bias) * root_n / np.sqrt(root_n**2 - 1)  # with Bessel's correction
        sd, sd_mcse = _root_mean_square(deviations)
        rmse, rmse_mcse = _root_mean_square(errors)
        relative_rmse, relative_rmse_mcse = _root_mean_square(relative_errors)
        return {
            "reference": reference,
            "mean": reference + bias,
            "mean_mcse": sd / root_n,
            "bias": bias,
            "bias_mcse": sd / root_n,
            "sd": sd,
            "sd_mcse": sd_mcse,
            "rmse": rmse,
            "rmse_mcse": rmse_mcse,
            "relative_bias": relative_errors.mean(axis=0),
            "relative_bias_mcse": relative_errors.std(axis=0, ddof=1) / root_n,
            "relative_rmse": relative_rmse,
            "relative_rmse_mcse": relative_rmse_mcse,
            **_quantiles(reference + errors, prefix=""),
            **_quantiles(relative_errors, prefix="ree_"),
        }


def percent(errors: Floats, truth: Floats) -> Floats:
    """Errors in percent of the size of the truth. NaN where that is 0."""
    return 100 * errors / np.where(truth != 0, np.abs(truth), np.nan)


def _root_mean_square(values: Floats) -> tuple[Floats, Floats]:
    """With its standard error by the delta method, which assumes no shape for the distribution."""
    squares = values**2
    root = np.sqrt(squares.mean(axis=0))
    error_of_mean_square = squares.std(axis=0, ddof=1) / np.sqrt(len(values))
    return root, error_of_mean_square / (2 * np.where(root == 0, 1, root))


def _quantiles(values: Floats, prefix: str) -> dict[str, Floats]:
    """Each column's QUANTILES, and the Monte Carlo error of its median."""
    error_of_level = 0.5 / np.sqrt(len(values))  # the SD of the share of values below the true median
    levels = [*QUANTILES.values(), 0.5 - error_of_level, 0.5 + error_of_level]
    *quantiles, below, above = np.quantile(values, levels, axis=0)
    statistics = {prefix + key: value for key, value in zip(QUANTILES, quantiles, strict=True)}
    statistics[prefix + "median_mcse"] = (above - below) / 2
    return statistics


def _coverage(estimates: Floats, standard_errors: Floats, truth: Floats) -> dict[str, Floats]:
    """How often estimate ± 1.96 SE holds the truth, in percent of the fits that have such an interval."""
    has_interval = np.isfinite(standard_errors)
    holds_truth = has_interval & (np.abs(estimates - truth) <= Z95 * standard_errors)
    intervals = has_interval.sum(axis=0)
    share = holds_truth.sum(axis=0) / np.where(intervals > 0, intervals, np.nan)
    error = np.sqrt(share * (1 - share) / np.maximum(intervals, 1))
    return {"coverage": 100 * share, "coverage_mcse": 100 * error, "intervals": intervals}


def fit_statistics(estimates: Floats, errors: Floats, reference: Floats, truth: Floats) -> dict[str, Floats]:
    """`describe` with the coverage. A column that most fits do not determine gets NaN.

    Args:
        estimates: (fits, columns).
        errors: Their standard errors, which are infinite where a fit does not determine the estimate.
        reference: What bias is measured against, (columns,).
        truth: Each trial's true values, (fits, columns).
    """
    statistics = describe(estimates, reference, truth) | _coverage(estimates, errors, truth)
    undetermined = mostly_undetermined(errors)
    for key in statistics.keys() - {"reference", "intervals"}:
        statistics[key] = np.where(undetermined, np.nan, statistics[key])
    return statistics


def mostly_undetermined(errors: Floats) -> Bools:
    """The columns of standard errors (fits, columns) that are infinite in over half of the fits."""
    return np.isinf(errors).mean(axis=0) > 0.5


def summarise_fits(
    study: Study,
    names: tuple[str, ...],
    basis: Basis,
    reference: Reference,
    fits: Replicates,
    truths: Mapping[str, Floats] | None = None,
    converged_only: bool = False,
) -> Outcome:
    """The outcome that a set of fits shows. A parameter that most of them do not determine gets NaN.

    The arguments are as in `Outcome`. Fits that failed or have separation are left out, and with
    `converged_only` so are those that did not converge.

    Raises:
        ComputationError: If that leaves fewer than two.
    """
    used = fits.status == CONVERGED if converged_only else fits.has_estimates
    if used.sum() < 2:
        if (separated := fits.separated(names)).trials:
            raise ComputationError(
                f"{separated.description(len(fits))} That leaves {used.sum()} to summarise. The design needs "
                "more subjects, or samples at which both outcomes occur."
            )
        failed = (fits.status == FAILED).sum()
        raise ComputationError(
            f"Only {used.sum()} of {len(fits)} fits can be summarised ({failed} failed). Simulate one trial "
            "and fit it to see why."
        )
    values = reference.of(names)
    truth = truth_of(names, reference, truths, len(fits))
    statistics = fit_statistics(fits.estimates[used], fits.errors[used], values, truth[used])
    undetermined = mostly_undetermined(fits.errors[used])
    statistics["at_bound"] = fits.at_bound.sum(axis=0)

    shifted = fits.estimates + (values - truth)
    mostly_at_bound = fits.at_bound[used].mean(axis=0) > 0.5
    return Outcome(
        study=study.description(),
        names=names,
        basis=basis,
        reference=reference,
        statistics=statistics,
        covariance=np.atleast_2d(np.cov(shifted[used].T)),
        counted=~undetermined & ~mostly_at_bound,
        replicates=fits,
        estimates=np.where(used[:, None], shifted, np.nan),
        truths=truths,
        warnings=(
            *_fit_warnings(names, fits, converged_only),
            *shape_warnings(names, statistics, undetermined),
        ),
    )


def _fit_warnings(names: Sequence[str], fits: Replicates, converged_only: bool) -> Iterator[WarningText]:
    yield from fits.separated(names).warning(len(fits), _FATE_OF_SEPARATED)
    if failed := (fits.status == FAILED).sum():
        text = f"{failed} of {len(fits)} fits failed and gave no estimates; the statistics describe the rest."
        yield WarningText(WarningKind.FAILURES, text)
    if unconverged := (fits.status == NOT_CONVERGED).sum():
        if converged_only:
            fate = "They are left out, which may flatter the design."
        else:
            fate = "Their estimates are kept."
        text = f"{unconverged} of {len(fits)} fits did not converge. {fate}"
        yield WarningText(WarningKind.NOT_CONVERGED, text)
    if bounded := fits.at_bound.any(axis=1).sum():
        counts = {name: count for name, count in zip(names, fits.at_bound.sum(axis=0), strict=True) if count}
        by_parameter = ", ".join(f"{name} in {count}" for name, count in counts.items())
        yield WarningText(
            WarningKind.AT_BOUND,
            f"{bounded} of {len(fits)} fits ended at a bound ({by_parameter}). They are kept; a parameter "
            "has no interval where it is at a bound.",
            counts,
        )


def shape_warnings(
    names: Sequence[str], statistics: Mapping[str, Floats], undetermined: Bools
) -> Iterator[WarningText]:
    """Of estimates that the data do not determine, and of those with heavy tails."""
    if lost := list(compress(names, undetermined)):
        yield WarningText(
            WarningKind.NOT_IDENTIFIABLE,
            f"In most fits the data do not determine {', '.join(lost)}, so the estimates stay wherever they "
            "start. No statistics are given for them. Fix one, or change the design.",
            lost,
        )
    robust_sd = (statistics["q84"] - statistics["q16"]) / 2
    has_spread = statistics["q16"] < statistics["median"]  # Estimates that pile up at a bound have none.
    if heavy_tailed := list(compress(names, has_spread & (statistics["sd"] > 2 * robust_sd))):
        yield WarningText(
            WarningKind.IMPRECISE,
            f"A few extreme fits dominate the mean, SD and RMSE of {', '.join(heavy_tailed)}. Those figures "
            "are unstable; read the median and the quantiles.",
            heavy_tailed,
        )


def reference_warnings(names: Sequence[str], reference: Reference) -> Iterator[WarningText]:
    """The reference's own warnings, and one for any of its values that is 0."""
    yield from reference.warnings
    if zero := list(compress(names, reference.of(names) == 0)):
        text = f"The reference value of {', '.join(zero)} is 0, so no relative figures exist there."
        yield WarningText(WarningKind.STANDARD_ERRORS, text, zero)
