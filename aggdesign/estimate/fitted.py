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
from aggdesign.estimate.diagnostics import Diagnostics, diagnose
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.likelihood.integration_error import IntegrationError
from aggdesign.likelihood.method import Objective
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Study
from aggdesign.study.datasets import Dataset, IndividualData, Summary


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """Estimates with their standard errors. `study` has the estimates as its values."""

    command: ClassVar[str] = "fit"
    plots: ClassVar[str] = "fit"

    study: Study
    method: str
    objective: Objective
    data: tuple[Dataset, ...]
    uncertainty: Uncertainty
    errors: str
    ofv: float
    converged: bool | None
    """None where nothing was estimated."""
    verdict: str
    at_bound: tuple[str, ...]
    subjects: float
    observations: float
    monte_carlo: IntegrationError | None

    @property
    def aic(self) -> float:
        return self.ofv + 2 * len(self.uncertainty.names)

    @property
    def bic(self) -> float:
        return self.ofv + math.log(self.observations) * len(self.uncertainty.names)

    @cached_property
    def diagnostics(self) -> Diagnostics | None:
        """Of the individual data, if there are any."""
        parts = [one for one in self.data if isinstance(one, IndividualData)]
        interaction = method_named(self.method).interaction
        return (
            diagnose(self.objective.population, self.uncertainty.values, parts, interaction)
            if parts
            else None
        )

    def moments(self) -> Iterator[tuple[Summary, Floats, Floats]]:
        """Each summary, with its predicted means and covariances."""
        objective = getattr(self.objective, "summaries", self.objective)
        if isinstance(objective, MomentObjective):
            given = {id(summary) for one in self.data for summary in getattr(one, "summaries", ())}
            for batch, found in objective.predicted(self.uncertainty.values) if given else ():
                for summary, row in zip(batch.summaries, batch.rows, strict=True):
                    if id(summary) in given:
                        size = len(summary.schedule.samples)
                        yield summary, found.mean[row, :size], found.variance[row, :size, :size]

    def conclusion(self) -> str:
        what = f"{self.observations:.0f} observations of {self.subjects:.0f} subjects"
        if self.converged is None:
            return f"At the model's own values, the {self.method} objective of {what} is {self.ofv:.3f}."
        outcome = self.verdict if self.converged else f"did not converge: {self.verdict}"
        return (
            f"The {self.method} fit to {what} {outcome}. The objective is {self.ofv:.3f}, AIC "
            f"{self.aic:.2f} and BIC {self.bic:.2f}."
        )

    def fields(self) -> Mapping[str, Any]:
        found = {"method": self.method, **self.uncertainty.fields()}
        found |= {
            key: getattr(self, key)
            for key in ("ofv", "aic", "bic", "converged", "errors", "at_bound", "subjects", "observations")
        }
        if self.diagnostics:
            found["shrinkage"] = self.diagnostics.shrinkage
        return found | ({"monte_carlo": self.monte_carlo._asdict()} if self.monte_carlo else {})

    def tables(self) -> Sequence[Table]:
        note = {"sandwich": "Standard errors are from the sandwich.", "none": ""}.get(
            self.errors, f"Standard errors are from the {self.errors.upper()} matrix."
        )
        if self.monte_carlo:
            note += (
                " From {} draws: the Monte Carlo error is within {:.2g} in the objective and {:.2g} SE in an "
                "estimate, with 95% confidence."
            ).format(*self.monte_carlo)
        tables = self.uncertainty.tables("Estimates", note) + (
            self.diagnostics.tables() if self.diagnostics else []
        )
        rows = [
            (summary.name, sample.output, sample.time, summary.subjects, *map(float, numbers))
            for summary, mean, variance in self.moments()
            for sample, *numbers in zip(
                summary.schedule.samples,
                summary.mean,
                mean,
                np.sqrt(summary.variance),
                np.sqrt(variance.diagonal()),
                strict=False,
            )
        ]
        columns = ("study", "output", "time", "n", "mean", "predicted_mean", "sd", "predicted_sd")
        return tables + (
            [Table("summaries", "Observed and predicted summaries", columns, rows, shown=False)]
            if rows
            else []
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RatioTest(Result):
    command: ClassVar[str] = "likelihood-ratio-test"

    method: str
    statistic: float
    df: int
    p_value: float

    def conclusion(self) -> str:
        return (
            f"The larger model lowers the {self.method} objective by {self.statistic:.3f} with {self.df} "
            f"more parameter(s): p = {self.p_value:.3g}."
        )

    def fields(self) -> Mapping[str, Any]:
        return {"statistic": self.statistic, "df": self.df, "p_value": self.p_value}

    def tables(self) -> Sequence[Table]:
        return [
            Table(
                "test",
                "Likelihood-ratio test",
                ("statistic", "df", "p_value"),
                [(self.statistic, self.df, self.p_value)],
            )
        ]


def likelihood_ratio_test(first: Fit, second: Fit) -> RatioTest:
    """Between two nested models fitted to the same data by the same method, given in either order."""
    from scipy.special import chdtrc

    small, large = sorted((first, second), key=lambda fit: len(fit.uncertainty.names))
    df, statistic = len(large.uncertainty.names) - len(small.uncertainty.names), small.ofv - large.ofv
    alike = [
        (x.method, x.subjects, x.observations, [y.transform for y in x.study.model.outputs.values()])
        for x in (small, large)
    ]
    if alike[0] != alike[1] or not df:
        cause = (
            "These fits differ in method, data or transform"
            if df
            else "These models estimate equally many parameters"
        )
        raise InputError(
            f"{cause}, so they are not nested",
            "Fit both to the same data by one method" if df else "Compare their AIC",
        )
    variances = [sum("_var." in name for name in fit.uncertainty.names) for fit in (small, large)]
    doubts = {
        (
            "The larger model fits worse, so its fit has not found the minimum or the models are not nested."
        ): statistic < -0.01,
        "A fit did not converge, so the test is unreliable.": not (small.converged and large.converged),
        "A variance is tested at its bound of 0, so the p-value is conservative.": variances[1]
        > variances[0],
    }
    warnings = tuple(text for text, applies in doubts.items() if applies)
    return RatioTest(
        method=small.method,
        statistic=statistic,
        df=df,
        p_value=float(chdtrc(df, max(statistic, 0))),
        warnings=warnings,
    )
