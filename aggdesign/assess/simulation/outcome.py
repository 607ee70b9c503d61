"""The distribution of the estimates that one design gives, whether it was predicted or simulated."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Literal

import numpy as np

from aggdesign.assess.checks.linearisation_bias import Bias, bad_biases, fit_warning
from aggdesign.assess.simulation.empirical import Interval
from aggdesign.assess.simulation.replicates import CONVERGED, FAILED, NOT_CONVERGED, Replicates
from aggdesign.assess.truth.reference import Reference
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import ComputationError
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
Z95 = 1.959963984540054


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    study: Study
    names: tuple[str, ...]
    basis: Basis
    reference: Reference
    statistics: Mapping[str, Floats]
    """One value a parameter, under the JSON's keys. `<key>_mcse` is a Monte Carlo standard error."""
    covariance: Floats
    counted: Bools
    """The parameters that a D-criterion can include: those determined, and mostly off their bounds."""
    replicates: Replicates
    """Every fit that was made, failed ones too."""
    estimates: Floats
    """What the statistics summarise, a row a fit, with NaN for one that is left out."""
    empirical_d: Interval = field(default_factory=Interval)
    own_truths: bool = False
    """Whether each trial was simulated from its own starting values, as in robustness mode."""
    ambiguous: bool = False
    """Whether the expected data have another minimum that is nearly as good."""
    method_biases: tuple[Bias, ...] = ()
    """Where the method is badly biased even if the model is true."""
    warnings: tuple[str, ...] = ()

    def with_method_biases(self, method: Method, theta: Floats) -> "Outcome":
        """With the method's own bias, and a warning of it, for a model that is true at `theta`."""
        biases = bad_biases(self.study, method, theta)
        warnings = (*fit_warning(self.study, method.name, biases), *self.warnings)
        return replace(self, method_biases=biases, warnings=warnings)

    @property
    def relative_errors(self) -> Floats:
        """Each row's relative estimation error, in percent."""
        values = self.reference.of(self.names)
        return percent(self.estimates - values, self.replicates.starts if self.own_truths else values)

    def counts(self) -> dict[str, int]:
        status = self.replicates.status
        return {
            "replicates": len(status),
            "converged": int((status == CONVERGED).sum()),
            "not_converged": int((status == NOT_CONVERGED).sum()),
            "failed": int((status == FAILED).sum()),
            "at_bound": int(self.replicates.at_bound.any(axis=1).sum()),
        }


def describe(estimates: Floats, reference: Floats, truth: Floats | None = None) -> dict[str, Floats]:
    """Bias, SD, RMSE and quantiles, with their Monte Carlo errors. Relative figures are in percent.

    Where each row has its own `truth`, estimates are shifted by `reference - truth`, while relative errors
    stay those of the unshifted estimates (Strömberg & Hooker 2016).
    """
    truth = reference if truth is None else truth
    root = np.sqrt(len(estimates))
    errors = estimates - truth
    with np.errstate(all="ignore"):
        relative = percent(errors, truth)
        sd, sd_error = _root_mean_square((errors - errors.mean(axis=0)) * root / np.sqrt(root**2 - 1))
        found = {"reference": reference, "mean": reference + errors.mean(axis=0), "mean_mcse": sd / root}
        found |= {"bias": errors.mean(axis=0), "bias_mcse": sd / root, "sd": sd, "sd_mcse": sd_error}
        found["rmse"], found["rmse_mcse"] = _root_mean_square(errors)
        found["relative_bias"] = relative.mean(axis=0)
        found["relative_bias_mcse"] = relative.std(axis=0, ddof=1) / root
        found["relative_rmse"], found["relative_rmse_mcse"] = _root_mean_square(relative)
        levels = [*QUANTILES.values(), 0.5 - 0.5 / root, 0.5 + 0.5 / root]
        for prefix, values in (("", reference + errors), ("ree_", relative)):
            *quantiles, below, above = np.quantile(values, levels, axis=0)
            found |= {prefix + key: value for key, value in zip(QUANTILES, quantiles, strict=True)}
            found[prefix + "median_mcse"] = (above - below) / 2
    return found


def percent(errors: Floats, truth: Floats) -> Floats:
    return 100 * errors / np.where(truth != 0, np.abs(truth), np.nan)


def _root_mean_square(values: Floats) -> tuple[Floats, Floats]:
    """With its standard error by the delta method, which assumes no shape for the distribution."""
    root = np.sqrt((values**2).mean(axis=0))
    return root, (values**2).std(axis=0, ddof=1) / np.sqrt(len(values)) / (2 * np.where(root == 0, 1, root))


def coverage(estimates: Floats, errors: Floats, truth: Floats) -> dict[str, Floats]:
    """How often estimate ± 1.96 SE holds the truth, in percent of the fits that have such an interval."""
    intervals = np.isfinite(errors).sum(axis=0)
    held = (np.isfinite(errors) & (np.abs(estimates - truth) <= Z95 * errors)).sum(axis=0)
    share = held / np.where(intervals > 0, intervals, np.nan)
    error = np.sqrt(share * (1 - share) / np.maximum(intervals, 1))
    return {"coverage": 100 * share, "coverage_mcse": 100 * error, "intervals": intervals}


def summarise_fits(
    study: Study,
    names: tuple[str, ...],
    basis: Basis,
    reference: Reference,
    fits: Replicates,
    own_truths: bool = False,
    converged_only: bool = False,
) -> Outcome:
    """The outcome that a set of fits shows.

    With `own_truths`, each was simulated from its starting values.
    """
    used = fits.status == CONVERGED if converged_only else fits.status != FAILED
    if used.sum() < 2:
        raise ComputationError(
            f"Only {used.sum()} of {len(fits)} fits can be summarised "
            f"({(fits.status == FAILED).sum()} failed). "
            "Simulate one trial and fit it to see why."
        )
    values = reference.of(names)
    truth = fits.starts if own_truths else np.broadcast_to(values, fits.estimates.shape)
    statistics = describe(fits.estimates[used], values, truth[used])
    statistics |= coverage(fits.estimates[used], fits.errors[used], truth[used])
    undetermined = np.isinf(fits.errors[used]).mean(axis=0) > 0.5
    for key in statistics.keys() - {"reference", "intervals"}:
        statistics[key] = np.where(undetermined, np.nan, statistics[key])
    statistics["at_bound"] = fits.at_bound.sum(axis=0)
    estimates = np.where(used[:, None], fits.estimates + (values - truth), np.nan)
    return Outcome(
        study=study.description(),
        names=names,
        basis=basis,
        reference=reference,
        statistics=statistics,
        covariance=np.atleast_2d(np.cov(estimates[used].T)),
        counted=~undetermined & (fits.at_bound[used].mean(axis=0) <= 0.5),
        replicates=fits,
        estimates=estimates,
        own_truths=own_truths,
        warnings=(
            *_fit_warnings(names, fits, converged_only),
            *_shape_warnings(names, statistics, undetermined),
        ),
    )


def listed(names: Sequence[str], chosen: Bools) -> str:
    return ", ".join(compress(names, chosen))


def _fit_warnings(names: Sequence[str], fits: Replicates, converged_only: bool) -> Iterator[str]:
    if failed := (fits.status == FAILED).sum():
        yield f"{failed} of {len(fits)} fits failed and gave no estimates; the statistics describe the rest."
    if stalled := (fits.status == NOT_CONVERGED).sum():
        fate = (
            "They are left out, which may flatter the design"
            if converged_only
            else "Their estimates are kept"
        )
        yield f"{stalled} of {len(fits)} fits did not converge. {fate}."
    if fits.at_bound.any():
        each = ", ".join(
            f"{name} in {count}"
            for name, count in zip(names, fits.at_bound.sum(axis=0), strict=True)
            if count
        )
        yield (
            f"{fits.at_bound.any(axis=1).sum()} of {len(fits)} fits ended at a bound ({each}). They "
            "are kept; "
            "a parameter has no interval where it is at a bound."
        )


def _shape_warnings(names: Sequence[str], found: Mapping[str, Floats], undetermined: Bools) -> Iterator[str]:
    if undetermined.any():
        yield (
            f"In most fits the data do not determine {listed(names, undetermined)}, so the estimates "
            "stay wherever "
            "they start. No statistics are given for them. Fix one, or change the design."
        )
    width = (found["q84"] - found["q16"]) / 2
    if (wild := (found["sd"] > 2 * width) & (found["q16"] < found["median"])).any():
        yield (
            f"A few extreme fits dominate the mean, SD and RMSE of {listed(names, wild)}. Those figures are "
            "unstable; read the median and the quantiles."
        )


def reference_warnings(names: Sequence[str], reference: Reference) -> Iterator[str]:
    yield from reference.warnings
    if (zero := reference.of(names) == 0).any():
        yield f"The reference value of {listed(names, zero)} is 0, so no relative figures exist there."
