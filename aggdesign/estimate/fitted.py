"""The result of `fit`, and the likelihood-ratio test between two of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.results import Result, Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.derived import derived_fields, precision_tables
from aggdesign.estimate.diagnostics import Diagnostics, diagnose
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.likelihood.integration_error import IntegrationError, NodeError
from aggdesign.likelihood.method import Objective
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Study
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData, Summary

_SUMMARY_COLUMNS = ("study", "output", "time", "n", "mean", "predicted_mean", "sd", "predicted_sd")
_CLEARLY_WORSE = -0.01
"""A likelihood-ratio statistic below this is negative beyond the tolerance of the fits."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """The result of `fit`: estimates with their standard errors.

    Attributes:
        study: The study with the estimates as its values, ready for `evaluate` or `optimize`.
        method: The name of the estimation method.
        objective: The objective function of these data. Call it with values in the order of
            `uncertainty.names`.
        data: The data sets that were fitted.
        uncertainty: The estimates by name, with their standard errors, covariance and correlations.
        derived_uncertainty: The same for the quantities of `[derived]`, by the delta method. None if there
            are none.
        errors: The kind of standard errors that were really computed: "sandwich", "r", "s" or "none".
        ofv: The objective function value: -2 log-likelihood without the 2π term, as NONMEM reports it.
        converged: Whether the search ended at a minimum. None where nothing was estimated.
        verdict: Why the search ended, in words. Empty where nothing was estimated.
        at_bound: The parameters that ended at a bound. They have no standard errors.
        subjects: The number of subjects, in records and summaries together.
        observations: The number of observations. A summary's mean counts once for each of its subjects.
        monte_carlo: How far more draws could move the objective and the estimates. None for a method that
            draws nothing.
        quadrature: The nodes that were used, and how far more would move the fit. None without any nodes.
        separated: The parameters that have no finite estimate, because the data are separated or lack events.
    """

    command: ClassVar[str] = "fit"
    plots: ClassVar[str] = "fit"

    study: Study
    method: str
    objective: Objective
    data: tuple[Dataset, ...]
    uncertainty: Uncertainty
    derived_uncertainty: Uncertainty | None = None
    errors: str
    ofv: float
    converged: bool | None
    verdict: str
    at_bound: tuple[str, ...]
    subjects: float
    observations: float
    monte_carlo: IntegrationError | None
    quadrature: NodeError | None = None
    separated: tuple[str, ...] = ()

    @property
    def aic(self) -> float:
        """Akaike's information criterion: `ofv` plus 2 for each estimated parameter. Lower is better."""
        return self.ofv + 2 * len(self.uncertainty.names)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion: `ofv` plus log(`observations`) for each estimated parameter."""
        return self.ofv + math.log(self.observations) * len(self.uncertainty.names)

    @cached_property
    def diagnostics(self) -> Diagnostics | None:
        """Residuals, empirical Bayes estimates and shrinkage. None without individual data."""
        individuals = [dataset for dataset in self.data if isinstance(dataset, IndividualData)]
        if not individuals:
            return None
        interaction = method_named(self.method).interaction
        return diagnose(self.objective.population, self.uncertainty.values, individuals, interaction)

    def moments(self) -> Iterator[tuple[Summary, Floats, Floats]]:
        """Each summary in the data, with its predicted means (samples,) and covariance (samples, samples)."""
        objective = getattr(self.objective, "summaries", self.objective)  # A joint fit has a part for them.
        # A first-order objective also makes summaries of individuals, which are not wanted here.
        given = {
            id(summary)
            for dataset in self.data
            if isinstance(dataset, AggregateData)
            for summary in dataset.summaries
        }
        if not given or not isinstance(objective, MomentObjective):
            return
        for batch, predicted in objective.predicted(self.uncertainty.values):
            for summary, row in zip(batch.summaries, batch.rows, strict=True):
                if id(summary) in given:
                    size = len(summary.schedule.samples)
                    yield summary, predicted.mean[row, :size], predicted.variance[row, :size, :size]

    def conclusion(self) -> str:
        """Whether the fit converged, with its objective, AIC and BIC."""
        data = f"{self.observations:.0f} observations of {self.subjects:.0f} subjects"
        if self.converged is None:
            return f"At the model's own values, the {self.method} objective of {data} is {self.ofv:.3f}."
        outcome = self.verdict if self.converged else f"did not converge: {self.verdict}"
        return (
            f"The {self.method} fit to {data} {outcome}. The objective is {self.ofv:.3f}, AIC "
            f"{self.aic:.2f} and BIC {self.bic:.2f}."
        )

    def fields(self) -> Mapping[str, Any]:
        """`shrinkage`, `monte_carlo`, `quadrature` and `separated` are there only where they apply."""
        fields = {
            "method": self.method,
            **self.uncertainty.fields(),
            **derived_fields(self.derived_uncertainty),
            "ofv": self.ofv,
            "aic": self.aic,
            "bic": self.bic,
            "converged": self.converged,
            "errors": self.errors,
            "at_bound": self.at_bound,
            "subjects": self.subjects,
            "observations": self.observations,
        }
        if self.diagnostics:
            fields["shrinkage"] = self.diagnostics.shrinkage
        if self.monte_carlo:
            fields["monte_carlo"] = self.monte_carlo._asdict()
        if self.quadrature:
            fields["quadrature"] = self.quadrature._asdict()
        if self.separated:
            fields["separated"] = self.separated
        return fields

    def tables(self) -> Sequence[Table]:
        """The tables "parameters" and "correlations", and those that the study and the data allow.

        `[derived]` adds "derived". Individual data add "shrinkage", "residuals" and "subjects". Aggregate
        data add "summaries".
        """
        note = self._estimates_note()
        tables = precision_tables(self.study, self.uncertainty, self.derived_uncertainty, "Estimates", note)
        if self.diagnostics:
            tables += self.diagnostics.tables()
        if rows := list(self._summary_rows()):
            title = "Observed and predicted summaries"
            tables.append(Table("summaries", title, _SUMMARY_COLUMNS, rows, shown=False))
        return tables

    def _estimates_note(self) -> str:
        if self.errors == "none":
            note = ""
        elif self.errors == "sandwich":
            note = "Standard errors are from the sandwich."
        else:
            note = f"Standard errors are from the {self.errors.upper()} matrix."
        if error := self.monte_carlo:
            note += (
                f" From {error.samples} draws: the Monte Carlo error is within {error.ofv:.2g} in the "
                f"objective and {error.estimates:.2g} SE in an estimate, with 95% confidence."
            )
        if (left := self.quadrature) and math.isfinite(left.ofv):
            nodes = "1 node" if left.nodes == 1 else f"{left.nodes} nodes"
            note += f" With {nodes} for each random effect, the error left is about {left.in_words()}."
        return note

    def _summary_rows(self) -> Iterator[tuple[Any, ...]]:
        for summary, mean, covariance in self.moments():
            sds = np.sqrt(summary.variance), np.sqrt(covariance.diagonal())
            columns = (summary.sizes.tolist(), summary.mean, mean, *sds)
            for sample, size, *numbers in zip(summary.schedule.samples, *columns, strict=False):
                yield (summary.name, sample.output, sample.time, size, *map(float, numbers))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RatioTest(Result):
    """The result of `likelihood_ratio_test`: whether the larger of two nested models fits better.

    Attributes:
        method: The name of the estimation method of both fits.
        statistic: The smaller model's objective less the larger one's, in -2 log-likelihood.
        df: The degrees of freedom: how many more parameters the larger model estimates.
        p_value: The chance of so large a statistic if the smaller model is true, by the χ² distribution.
    """

    command: ClassVar[str] = "likelihood-ratio-test"

    method: str
    statistic: float
    df: int
    p_value: float

    def conclusion(self) -> str:
        """The fall in the objective, and its p-value."""
        return (
            f"The larger model lowers the {self.method} objective by {self.statistic:.3f} with {self.df} "
            f"more parameter(s): p = {self.p_value:.3g}."
        )

    def fields(self) -> Mapping[str, Any]:
        """The keys `statistic`, `df` and `p_value`."""
        return {"statistic": self.statistic, "df": self.df, "p_value": self.p_value}

    def tables(self) -> Sequence[Table]:
        """The table "test", of one row."""
        row = (self.statistic, self.df, self.p_value)
        return [Table("test", "Likelihood-ratio test", ("statistic", "df", "p_value"), [row])]


def likelihood_ratio_test(first: Fit, second: Fit) -> RatioTest:
    """Test whether the larger of two nested models fits the same data better.

    That one model is a special case of the other is taken on trust.

    Args:
        first: The fit of either model.
        second: The fit of the other, to the same data by the same method.

    Returns:
        The statistic, its degrees of freedom and its p-value.

    Raises:
        InputError: If the fits estimate equally many parameters, or differ in method, in the numbers of
            subjects or observations, or in an output's transform.
    """
    from scipy.special import chdtrc

    small, large = sorted((first, second), key=lambda fit: len(fit.uncertainty.names))
    df = len(large.uncertainty.names) - len(small.uncertainty.names)
    if not df:
        cause = "These models estimate equally many parameters, so they are not nested"
        raise InputError(cause, "Compare their AIC")
    if _setting_of(small) != _setting_of(large):
        cause = "These fits differ in method, data or transform, so they are not nested"
        raise InputError(cause, "Fit both to the same data by one method")
    statistic = small.ofv - large.ofv
    return RatioTest(
        method=small.method,
        statistic=statistic,
        df=df,
        p_value=float(chdtrc(df, max(statistic, 0))),
        warnings=tuple(_ratio_warnings(small, large, statistic)),
    )


def _setting_of(fit: Fit) -> tuple[object, ...]:
    """What two fits must share for their objectives to be comparable."""
    transforms = [output.transform for output in fit.study.model.outputs.values()]
    return fit.method, fit.subjects, fit.observations, transforms


def _ratio_warnings(small: Fit, large: Fit, statistic: float) -> Iterator[WarningText]:
    if statistic < _CLEARLY_WORSE:
        yield WarningText(
            WarningKind.COMPARISON,
            "The larger model fits worse, so its fit has not found the minimum or the models are not nested.",
        )
    if not (small.converged and large.converged):
        yield WarningText(WarningKind.NOT_CONVERGED, "A fit did not converge, so the test is unreliable.")
    if _count_variances(large) > _count_variances(small):
        text = "A variance is tested at its bound of 0, so the p-value is conservative."
        yield WarningText(WarningKind.AT_BOUND, text)


def _count_variances(fit: Fit) -> int:
    return sum("_var." in name for name in fit.uncertainty.names)
