"""How precise a design will be, by the information matrix."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from aggdesign.assess.checks.linearisation_bias import Bias, information_warning, quickly_known_biases
from aggdesign.assess.checks.time_scale import curve_warnings
from aggdesign.assess.checks.weak_design import weak_design_sentence, weak_design_warnings
from aggdesign.assess.prior import prior_information, prior_warnings
from aggdesign.assess.schedule import arm_fields, schedule_table
from aggdesign.assess.trials import planned_method, population_of
from aggdesign.assess.wording import counted, information_sentence
from aggdesign.core.arrays import Floats
from aggdesign.core.results import Result, Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.derived import derived_fields, derived_of, derived_uncertainty, precision_tables
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Fim, Information, InformationRequest, Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import Population
from aggdesign.study import Study

if TYPE_CHECKING:
    from aggdesign.assess.truth.pseudo_true import PseudoTrueFit
    from aggdesign.population.derived import DerivedValues

_LEAST_ERROR = 2e-4  # of a rule of nodes, relative. Unlikely nodes and outcomes are left out of every rule.


class MonteCarlo(NamedTuple):
    """The Monte Carlo error of an information matrix. Under a generator, only `samples` is known.

    Attributes:
        samples: The number of draws, or of the generator's subjects in the expected data. It is 0 where all
            outcomes are listed, and the errors are then those of the rule of nodes alone.
        log_det: The standard error of `log_det`.
        relative: The largest standard error of a standard error, as a share of it.
    """

    samples: int
    log_det: float = math.nan
    relative: float = math.nan


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Precision(Result):
    """The result of `evaluate`: the standard errors to expect of a design. They leave out bias.

    Attributes:
        study: The study that was evaluated.
        method: The name of the method whose information this is.
        fim: "block" if typical values and variances are taken to share no information, else "full".
        information: The Fisher information of the whole study, with any prior, (parameters, parameters). It
            is on the natural scale, in the order of `uncertainty.names`.
        prior: The part of `information` that was already in hand. None without `optimize.prior`.
        uncertainty: The parameters by name, with their values and expected standard errors. Under a
            generator, the values are those that the fit converges to.
        derived_values: The quantities of `[derived]` at those values, with their gradients. None if there
            are none.
        monte_carlo: The error that comes from a finite number of draws. None where it is not estimated.
        ofv: Under a generator, the objective (-2 log-likelihood) on the expected data. Otherwise None.
        at_bound: Under a generator, the parameters that the fit leaves at a bound. They count as known.
    """

    command: ClassVar[str] = "evaluate"
    plots: ClassVar[str] = "design"

    study: Study
    method: str
    fim: Fim
    information: Floats
    prior: Floats | None = None
    uncertainty: Uncertainty
    derived_values: "DerivedValues | None" = None
    monte_carlo: MonteCarlo | None = None
    ofv: float | None = None
    at_bound: tuple[str, ...] = ()

    @property
    def log_det(self) -> float:
        """The natural log of the information's determinant. NaN if some parameter cannot be estimated."""
        return self.uncertainty.log_det

    @property
    def d_criterion(self) -> float:
        """det(information)^(1/p), for p parameters. The ratio of two designs' is their D-efficiency."""
        return math.exp(self.log_det / max(self.uncertainty.dimension, 1))

    @property
    def derived_uncertainty(self) -> Uncertainty | None:
        """The derived quantities by name, with their standard errors by the delta method, or else None."""
        return derived_uncertainty(self.derived_values, self.uncertainty)

    @property
    def estimator(self) -> Method:
        """The method that the trial will be fitted by: that of `[analysis]`, or else `method`."""
        return planned_method(self.study) or method_named(self.method)

    @cached_property
    def method_biases(self) -> tuple[Bias, ...]:
        """Where fits by the estimator would be badly biased on this design. Worked out when first read."""
        return quickly_known_biases(self.resolved or self.study, self.estimator, self.uncertainty.values)

    def bias_warnings(self) -> Warnings:
        """Of those biases, which the information does not show."""
        return tuple(information_warning(self.estimator.name, self.method_biases))

    def conclusion(self) -> str:
        """What was found. A design that cannot deliver its typical values says so first."""
        sentences = [weak_design_sentence(self.study, self.uncertainty), *self._findings()]
        return " ".join(filter(None, sentences))

    def _findings(self) -> list[str]:
        """The largest relative standard errors, or the parameters that cannot be estimated."""
        sentences = self._of_precision()
        if self.study.generator is not None:  # the values are a fit's, and the check costs far less than that
            sentences += self.bias_warnings()
        return sentences

    def _of_precision(self) -> list[str]:
        source = information_sentence(self.study, self.method, self.fim)
        return [self._largest_errors(), *self._of_derived(), source]

    def _of_derived(self) -> Iterator[str]:
        derived = self.derived_uncertainty
        if derived is None:
            return
        if lost := list(compress(derived.names, np.isnan(derived.errors))):
            yield f"It gives no standard error for {listed(lost)}."
        rses = derived.relative_errors
        if np.isfinite(rses).any():
            worst = derived.names[np.nanargmax(rses)]
            size = f"{np.nanmax(rses):.3g}%"
            if np.isfinite(derived.errors).sum() > 1:
                yield f"The largest relative standard error of a derived quantity is {size} ({worst})."
            else:
                yield f"{worst} has a relative standard error of {size}."

    def size_in_words(self) -> str:
        """The subjects that its standard errors are of."""
        return counted(sum(arm.subjects for arm in self.study.arms), "subject")

    def _largest_errors(self) -> str:
        names = self.uncertainty.names
        without_error = compress(names, np.isnan(self.uncertainty.errors))
        if lost := [name for name in without_error if name not in self.at_bound]:
            return f"This design cannot estimate {listed(lost)}."
        is_typical = np.array([name in self.study.model.parameters for name in names])
        parts = []
        for kind, of_kind in (("typical values", is_typical), ("other parameters", ~is_typical)):
            rses = np.where(of_kind, self.uncertainty.relative_errors, np.nan)
            if np.isfinite(rses).any():
                parts.append(f"{np.nanmax(rses):.3g}% among the {kind} ({names[np.nanargmax(rses)]})")
        return (
            f"With {self.size_in_words()}, the largest relative standard error is "
            f"{' and '.join(parts) or 'not defined'}."
        )

    def fields(self) -> Mapping[str, Any]:
        """`ofv` and `at_bound` are there only under a generator, `derived` and `monte_carlo` if not None."""
        fields = {
            "method": self.method,
            "fim": self.fim,
            **self.uncertainty.fields(),
            **derived_fields(self.derived_uncertainty),
            "log_det": self.log_det,
            "d_criterion": self.d_criterion,
            "arms": arm_fields(self.study),
        }
        if self.ofv is not None:
            fields["ofv"] = self.ofv
            fields["at_bound"] = self.at_bound
        if self.monte_carlo:
            fields["monte_carlo"] = self.monte_carlo._asdict()
        return fields

    def tables(self) -> Sequence[Table]:
        """The tables "schedule", "parameters", "derived" if there are such quantities, and "correlations"."""
        note = f"Method {self.method}, {self.fim} information."
        if math.isfinite(self.log_det):
            note += f" log_det {self.log_det:.3f}, D-criterion {self.d_criterion:.5g}."
        if self.ofv is not None:
            note += f" Values are what the fit converges to; its objective is {self.ofv:.2f}."
        error = self.monte_carlo
        if error and math.isfinite(error.relative) and not error.samples:
            note += (
                f" From every outcome: integration error {error.log_det:.2g} in log_det and up to "
                f"{error.relative:.2%} of an SE."
            )
        elif error and math.isfinite(error.relative):
            note += (
                f" From {error.samples} draws: Monte Carlo error {error.log_det:.2g} in log_det and up to "
                f"{error.relative:.1%} of an SE."
            )
        derived = self.derived_uncertainty
        of_precision = precision_tables(self.study, self.uncertainty, derived, "Expected precision", note)
        return [schedule_table(self.resolved or self.study), *of_precision]


def evaluate(
    study: Study,
    method: Method,
    fim: Fim,
    integration: Integration,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Precision:
    """The standard errors that the study's design should give, from its information and any prior.

    Under a generator the information is taken at the pseudo-true fit. The full one is then half the Hessian
    of that fit's objective (Välitalo 2021), and the block one is the method's own at the fit's values.

    Args:
        study: A resolved study.
        method: Whose information is wanted.
        fim: With "block", typical values and variances are taken to share no information.
        integration: The method's seed, and its draws or nodes.
        jobs: The processes that share the work under a generator.
        scheduler: A Dask scheduler that runs the starts of the fit instead.
    """
    population = population_of(study)
    prior = prior_information(study, population.names, method, fim, integration)
    warnings = list(study.warnings)
    theta = population.theta
    free = pseudo_true = ofv = monte_carlo = None
    at_bound: tuple[str, ...] = ()
    of_arms: list[Floats] = []
    if study.generator is not None:
        from aggdesign.assess.truth.pseudo_true import pseudo_true_fit

        pseudo_true = pseudo_true_fit(study, method, integration, jobs, scheduler=scheduler)
        theta = pseudo_true.theta
        free = pseudo_true.free
        ofv = pseudo_true.ofv
        at_bound = tuple(compress(population.names, ~free))
        warnings += _pseudo_true_warnings(pseudo_true, at_bound)
        if pseudo_true.expected:
            monte_carlo = MonteCarlo(pseudo_true.expected.subjects)

    if pseudo_true is not None and fim == "full":
        information = pseudo_true.hessian / 2 + (0.0 if prior is None else prior)
    else:
        limited = population if pseudo_true is None else _with_every_limit(study)
        by_arm = method.information(InformationRequest(limited, theta, fim, integration), study.arms)
        information = np.zeros((len(theta), len(theta))) if prior is None else prior
        for arm, of_subject in zip(study.arms, by_arm, strict=True):
            of_arms.append(arm.subjects * of_subject.matrix)
            information = information + of_arms[-1]
            warnings += of_subject.warnings
    uncertainty = Uncertainty.of(population.names, theta, information, free)
    if pseudo_true is None:
        monte_carlo = _monte_carlo(study, by_arm, uncertainty.covariance)
    warnings += [*uncertainty.warnings, *uncertainty.zero_warnings()]
    derived = derived_of(study, population, theta)
    if of_derived := derived_uncertainty(derived, uncertainty):
        warnings += [*of_derived.warnings, *of_derived.zero_warnings()]
    return Precision(
        study=study,
        seed=integration.seed,
        method=method.name,
        fim=fim,
        information=information,
        prior=prior,
        uncertainty=uncertainty,
        derived_values=derived,
        monte_carlo=monte_carlo,
        ofv=ofv,
        at_bound=at_bound,
        warnings=partial(_all_warnings, study, uncertainty, information, of_arms, tuple(warnings)),  # type: ignore[arg-type]
    )


def _with_every_limit(study: Study) -> Population:
    """The model's population, with the generator's limits of quantification too."""
    from aggdesign.generators.quantified import with_generator_limits

    return population_of(with_generator_limits(study))


def _pseudo_true_warnings(pseudo_true: "PseudoTrueFit", at_bound: Sequence[str]) -> Warnings:
    if not at_bound:
        return pseudo_true.warnings
    text = "A parameter at a bound has no standard error; the others' errors and log_det take it as known."
    return (*pseudo_true.warnings, WarningText(WarningKind.AT_BOUND, text, at_bound))


def _all_warnings(
    study: Study, uncertainty: Uncertainty, information: Floats, of_arms: Sequence[Floats], known: Warnings
) -> Warnings:
    """Those known, and the costly ones: about a weak design, which come first, and the typical curve."""
    population = population_of(study)
    warnings = [
        *weak_design_warnings(study, uncertainty, information),
        *known,
        *curve_warnings(study, population, population.theta),
    ]
    if not study.model.is_classical:
        from aggdesign.assess.checks.few_events import few_event_warnings

        warnings += few_event_warnings(study, population, uncertainty.values, of_arms, information)
    warnings += prior_warnings(study)
    return tuple(dict.fromkeys(warnings))


def _monte_carlo(study: Study, by_arm: Sequence[Information], covariance: Floats) -> MonteCarlo | None:
    """By the delta method, from the scatter between scrambles and the last change of any rule of nodes."""
    pairs = list(zip(study.arms, by_arm, strict=True))
    scrambled = [arm.subjects * np.array(own.replicates) for arm, own in pairs if own.replicates is not None]
    changes = [arm.subjects * own.rule_error for arm, own in pairs if own.rule_error is not None]
    if not (scrambled or changes):
        return None
    error_of_log_det = 0.0
    error_of_variances = np.zeros(len(covariance))
    if scrambled:
        by_scramble = np.sum(scrambled, axis=0)
        root = math.sqrt(len(by_scramble))
        error_of_log_det = (by_scramble * covariance).sum(axis=(1, 2)).std(ddof=1) / root
        variances = np.einsum("ij,kjl,li->ki", covariance, by_scramble, covariance)
        error_of_variances = variances.std(axis=0, ddof=1) / root
    if changes and not np.isfinite(covariance).all():
        return MonteCarlo(max(own.samples or 0 for own in by_arm))
    if changes:
        # Sizes are added, as changes in two directions may cancel by chance.
        ratios = covariance @ np.sum(changes, axis=0)
        error_of_log_det = math.hypot(error_of_log_det, np.abs(np.linalg.eigvals(ratios)).sum(), _LEAST_ERROR)
        of_rules = np.hypot((ratios @ covariance).diagonal(), _LEAST_ERROR * covariance.diagonal())
        error_of_variances = np.hypot(error_of_variances, of_rules)
    relative = (error_of_variances / covariance.diagonal()).max() / 2
    return MonteCarlo(max(own.samples or 0 for own in by_arm), float(error_of_log_det), float(relative))
