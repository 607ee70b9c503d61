"""How precise a design will be, by the information matrix."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aggdesign.assess.checks.linearisation_bias import Bias, information_warning, quickly_known_biases
from aggdesign.assess.checks.time_scale import curve_warnings
from aggdesign.assess.prior import prior_information
from aggdesign.assess.schedule import arm_fields, schedule_table
from aggdesign.assess.trials import population_of
from aggdesign.assess.wording import counted, information_sentence
from aggdesign.core.arrays import Floats
from aggdesign.core.results import Result, Table
from aggdesign.estimate.uncertainty import Uncertainty, listed
from aggdesign.likelihood.method import Fim, Information, InformationRequest, Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Study


class MonteCarlo(NamedTuple):
    """Standard errors that come from simulation."""

    samples: int
    log_det: float = math.nan
    relative: float = math.nan
    """The largest, among the standard errors, as a share of each."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Precision(Result):
    """The expected standard errors of a design."""

    command: ClassVar[str] = "evaluate"
    plots: ClassVar[str] = "design"

    study: Study
    method: str
    fim: Fim
    information: Floats
    prior: Floats | None = None
    """The part of `information` that was already in hand."""
    uncertainty: Uncertainty
    monte_carlo: MonteCarlo | None = None
    ofv: float | None = None
    """Under a generator, the objective on the expected data."""
    at_bound: tuple[str, ...] = ()

    @property
    def log_det(self) -> float:
        return self.uncertainty.log_det

    @property
    def d_criterion(self) -> float:
        return math.exp(self.log_det / max(self.uncertainty.dimension, 1))

    @cached_property
    def method_biases(self) -> tuple[Bias, ...]:
        """Where fits by the method would be badly biased on this design. Worked out when first read."""
        return quickly_known_biases(self.study, method_named(self.method), self.uncertainty.values)

    def conclusion(self) -> str:
        sentences = self._of_precision()
        if self.study.generator is not None:  # the values are a fit's, and the check costs far less than that
            sentences += information_warning(self.method, self.method_biases)
        return " ".join(sentences)

    def _of_precision(self) -> list[str]:
        return [self._largest_errors(), information_sentence(self.study, self.method, self.fim)]

    def _largest_errors(self) -> str:
        found, subjects = self.uncertainty, sum(arm.subjects for arm in self.study.arms)
        lost = [
            name
            for name, error in zip(found.names, found.errors, strict=True)
            if np.isnan(error) and name not in self.at_bound
        ]
        if lost:
            return f"This design cannot estimate {listed(lost)}."
        typical = np.array([name in self.study.model.parameters for name in found.names])
        parts = []
        for kind, chosen in (("typical values", typical), ("other parameters", ~typical)):
            errors = np.where(chosen, found.relative_errors, np.nan)
            if np.isfinite(errors).any():
                parts.append(
                    f"{np.nanmax(errors):.3g}% among the {kind} ({found.names[np.nanargmax(errors)]})"
                )
        return (
            f"With {counted(subjects, 'subject')}, the largest relative standard error is "
            f"{' and '.join(parts) or 'not defined'}."
        )

    def fields(self) -> Mapping[str, Any]:
        found = {"method": self.method, "fim": self.fim, **self.uncertainty.fields()}
        found |= {"log_det": self.log_det, "d_criterion": self.d_criterion, "arms": arm_fields(self.study)}
        if self.ofv is not None:
            found |= {"ofv": self.ofv, "at_bound": self.at_bound}
        return found | ({"monte_carlo": self.monte_carlo._asdict()} if self.monte_carlo else {})

    def tables(self) -> Sequence[Table]:
        note = f"Method {self.method}, {self.fim} information."
        if math.isfinite(self.log_det):
            note += f" log_det {self.log_det:.3f}, D-criterion {self.d_criterion:.5g}."
        if self.ofv is not None:
            note += f" Values are what the fit converges to; its objective is {self.ofv:.2f}."
        if self.monte_carlo and math.isfinite(self.monte_carlo.relative):
            samples, of_log_det, relative = self.monte_carlo
            note += (
                f" From {samples} draws: Monte Carlo error {of_log_det:.2g} in log_det and up to "
                f"{relative:.1%} of an SE."
            )
        return [schedule_table(self.study), *self.uncertainty.tables("Expected precision", note)]


def evaluate(
    study: Study,
    method: Method,
    fim: Fim,
    integration: Integration,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Precision:
    population = population_of(study)
    theta, free, notes, monte_carlo = population.theta, None, list(study.warnings), None
    extra: dict[str, Any] = {}
    prior = prior_information(study, population.names, method, fim, integration)
    if study.generator is not None:
        from aggdesign.assess.truth.pseudo_true import pseudo_true_fit

        limit = pseudo_true_fit(study, method, integration, jobs, scheduler=scheduler)
        theta, free = limit.theta, limit.free
        extra = {"ofv": limit.ofv, "at_bound": tuple(np.array(population.names)[~free].tolist())}
        notes += limit.warnings
        notes += [
            "A parameter at a bound has no standard error; the others' errors and log_det take it as known."
        ] * (not free.all())
        monte_carlo = MonteCarlo(limit.expected.subjects) if limit.expected else None
    if study.generator is not None and fim == "full":
        information = limit.hessian / 2 + (0.0 if prior is None else prior)
    else:
        each = method.information(InformationRequest(population, theta, fim, integration), study.arms)
        information = np.zeros((len(theta),) * 2) if prior is None else prior
        for arm, one in zip(study.arms, each, strict=True):
            information = information + arm.subjects * one.matrix
        notes += [warning for one in each for warning in one.warnings]
    uncertainty = Uncertainty.of(population.names, theta, information, free)
    if study.generator is None and each[0].replicates is not None:
        monte_carlo = _monte_carlo(study, each, uncertainty)
    notes += [*uncertainty.warnings, *uncertainty.zero_warnings()]
    return Precision(
        study=study,
        seed=integration.seed,
        method=method.name,
        fim=fim,
        information=information,
        prior=prior,
        uncertainty=uncertainty,
        monte_carlo=monte_carlo,
        warnings=partial(_warnings, study.description(), tuple(notes)),  # type: ignore[arg-type]
        **extra,
    )


def _warnings(study: Study, found: tuple[str, ...]) -> tuple[str, ...]:
    """Those found, and those about the typical curve, which can cost more than the information itself."""
    population = population_of(study)
    warnings = [*found, *curve_warnings(study, population, population.theta)]
    if study.optimize.prior:
        warnings.append(f"The information includes that of {listed(study.optimize.prior)}.")
    return tuple(dict.fromkeys(warnings))


def _monte_carlo(study: Study, each: Sequence[Information], found: Uncertainty) -> MonteCarlo:
    """By the delta method, from the scatter between scrambles."""
    totals = np.sum(
        [arm.subjects * np.array(one.replicates) for arm, one in zip(study.arms, each, strict=True)], axis=0
    )
    covariance, root = found.covariance, math.sqrt(len(totals))
    of_log_det = (totals * covariance).sum(axis=(1, 2)).std(ddof=1) / root
    of_variances = np.einsum("ij,kjl,li->ki", covariance, totals, covariance).std(axis=0, ddof=1) / root
    return MonteCarlo(
        each[0].samples or 0, float(of_log_det), float((of_variances / covariance.diagonal()).max() / 2)
    )
