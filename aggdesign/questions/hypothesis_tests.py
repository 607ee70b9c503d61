"""The Wald and the likelihood-ratio test, each reduced to the non-centrality of its chi-squared statistic."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.simulation.nesting import Nesting, nesting_of
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_fit
from aggdesign.assess.wording import counted, information_sentence
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.covariance import is_definite
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Integration, Method
from aggdesign.questions.scaling import ScaledPrecision
from aggdesign.study import Generator, Model, Study
from aggdesign.study.language.expressions import Call, Name
from aggdesign.study.model.derived_terms import parse_derived
from aggdesign.study.resolved import ResolvedStudy, contents_of
from aggdesign.study.settings.derived_names import as_table
from aggdesign.study.settings.questions import PowerQuestion

PLACE = "questions.power"
_VARIANCE_AT_BOUND = WarningText(
    WarningKind.AT_BOUND,
    "A variance is tested at its bound of 0, where the usual test is conservative and this power is rough.",
)


class HypothesisTest(NamedTuple):
    """A test, ready to be run on a study of any size.

    Attributes:
        name: What the field calls it.
        noncentrality: Of its statistic, as a function of the factor on the number of subjects.
        tested: The parameters that the null hypothesis restricts.
        df: The statistic's degrees of freedom.
        hypothesis: What is tested, in words.
        estimator: The sentence that names the estimator.
        warnings: Those that hold at any size.
        derived: The derived quantities at the study's own size, where the test rests on standard errors.
    """

    name: str
    noncentrality: Callable[[float], float]
    tested: list[str]
    df: int
    hypothesis: str
    estimator: str
    warnings: Warnings
    derived: Uncertainty | None = None


def wald_test(precision: Precision, question: PowerQuestion) -> HypothesisTest:
    """The non-centrality is dᵀ C⁻¹ d, for the distance d from the null values and its covariance C.

    That of a derived quantity is by the delta method, on the scale on which the quantity is written.
    """
    null = question.null
    scaled = ScaledPrecision(precision)
    indices = [scaled.index_of(name, f"{PLACE}.null") for name in null]
    if not is_definite(scaled.now.covariance[np.ix_(indices, indices)]):
        cause = f"One of {listed(list(null))} follows from the others, so they cannot be tested together"
        raise InputError(cause, "Leave it out", f"{PLACE}.null")
    assumed = scaled.values[indices]
    effect = assumed - list(null.values())

    def noncentrality(factor: float) -> float:
        covariance = scaled.at(factor).covariance[np.ix_(indices, indices)]
        return float(effect @ np.linalg.solve(covariance, effect))

    warnings = scaled.design_warnings() + scaled.bias_warnings()
    if any("_var." in name and value == 0 for name, value in null.items()):
        warnings.append(_VARIANCE_AT_BOUND)
    warnings += _ratios_tested_against_zero(precision.study, null)
    return HypothesisTest(
        name="Wald",
        noncentrality=noncentrality,
        tested=list(null),
        df=len(null),
        hypothesis=_null_in_words(question, dict(zip(null, assumed, strict=True))),
        estimator=information_sentence(precision.study, precision.method, precision.fim),
        warnings=tuple(warnings),
        derived=precision.derived_uncertainty,
    )


def _ratios_tested_against_zero(study: Study, null: Mapping[str, float]) -> Iterator[WarningText]:
    """A null value is 0 unless it is given, and any design has the power to show that a ratio is not."""
    for name in (name for name, value in null.items() if value == 0 and name in study.derived):
        match parse_derived(as_table(study.derived[name]).of):
            case Call("exp") | Call("/", (Name(), Name())):
                text = f"{name} is tested against 0. A ratio with no effect is 1: for that, write {name}=1."
                yield WarningText(WarningKind.SUSPECT_INPUT, text, [name])


def likelihood_ratio_test(
    study: Study,
    question: PowerQuestion,
    reduced: Model | None,
    method: Method,
    integration: Integration,
    jobs: int | None,
) -> HypothesisTest:
    """The non-centrality is the fall in the objective between the two models' fits to the expected data.

    Without `reduced`, the reduced model is the study's with the parameters of `question.null` fixed.
    """
    reduced = reduced or _restricted(study, question.null)
    full_study, reduced_study = _on_same_data(study, reduced)
    names = population_of(full_study).names
    df = len(names) - len(population_of(reduced_study).names)
    if df <= 0 or _transforms(reduced) != _transforms(study.model):
        cause = "The reduced model is not nested in the study's"
        raise InputError(cause, "It needs fewer parameters and the same outputs", f"{PLACE}.reduced")
    full_fit = pseudo_true_fit(full_study, method, integration, jobs, starts=1)
    reduced_fit = pseudo_true_fit(reduced_study, method, integration, jobs, starts=1, data_of=full_study)
    fall = max(reduced_fit.ofv - full_fit.ofv, 0.0)

    nesting = nesting_of(study.model, reduced)
    if question.null:
        assumed = population_of(study).theta if study.generator is None else full_fit.theta
        hypothesis = _null_in_words(question, dict(zip(names, assumed, strict=True)))
    elif nesting.unmatched:
        hypothesis = f"the study's model against one with {counted(df, 'parameter')} fewer"
    else:
        hypothesis = ", ".join(nesting.tested)
    estimator = f"Both models are fitted by method {method.name}."
    if nesting.renamed:
        pairs = [f"{old} is taken to be {new}" for old, new in nesting.renamed.items()]
        estimator += f" The reduced model's {listed(pairs)}."
    return HypothesisTest(
        name="likelihood-ratio",
        noncentrality=lambda factor: factor * fall,
        tested=nesting.tested,
        df=df,
        hypothesis=hypothesis,
        estimator=estimator,
        warnings=(*study.warnings, *full_fit.warnings, *_ratio_warnings(study, method, nesting, reduced_fit)),
    )


def _null_in_words(question: PowerQuestion, assumed: Mapping[str, float]) -> str:
    """The null values, with the side that a one-sided test looks to and the values taken as true."""
    text = listed([f"{name} = {value:.10g}" for name, value in question.null.items()])
    if question.sides == 1:
        name, value = next(iter(question.null.items()))
        side = "<" if assumed[name] < value else ">"
        text += f" against {name} {side} {value:.10g}"
    truth = listed([f"{name} is {assumed[name]:.4g}" for name in question.null])
    return f"{text} (when {truth})"


def _restricted(study: Study, null: Mapping[str, float]) -> Model:
    """The study's model with some population parameters fixed at their null values."""
    names = population_of(study).names
    parameters = dict(study.model.parameters)
    outputs = dict(study.model.outputs)
    for name, value in null.items():
        if name in study.derived:
            cause = f"A likelihood-ratio test fixes parameters, and '{name}' is a derived quantity"
            fix = "Use the Wald test, or name the parameter that it follows from, or give a reduced model"
            raise InputError(cause, fix, f"{PLACE}.null")
        prefix, _, owner = name.rpartition(".")
        if name not in names or prefix.startswith("iiv_cov"):
            fix = suggestion(name, names) + " Or give a reduced model"
            raise InputError(f"'{name}' cannot be fixed here", fix, f"{PLACE}.null")
        table: dict[str, Any] = outputs if prefix and owner in outputs else parameters
        key = prefix or "value"
        changes: dict[str, Any] = {key: value, "fixed": (*table[owner].fixed, key)}
        if key.endswith("_var"):  # The file may state it as an SD, and may not state both.
            changes[key.replace("_var", "_sd")] = None
        table[owner] = table[owner].replace(**changes)
    return study.model.replace(parameters=parameters, outputs=outputs)


def _on_same_data(study: Study, reduced: Model) -> tuple[Study, Study]:
    """Studies of the full and the reduced model under one generator: the study's, or else the full model."""
    generator = study.generator
    if generator is None:
        generator = Generator(**{key: getattr(study.model, key) for key in study.model.model_fields_set})
    full_study = study.unchecked(generator=generator)
    reduced_study = Study(reduced, study.arms, time_unit=study.time_unit).unchecked(generator=generator)
    return full_study, ResolvedStudy.of(reduced_study, contents_of(study))


def _transforms(model: Model) -> list[str | None]:
    return [output.transform for output in model.outputs.values()]


def _ratio_warnings(
    study: Study, method: Method, nesting: Nesting, reduced_fit: PseudoTrueFit
) -> Iterator[WarningText]:
    if not reduced_fit.minimum.converged:
        yield WarningText(
            WarningKind.NOT_CONVERGED,
            f"The fit of the reduced model did not converge ({reduced_fit.minimum.message}), so this power "
            "may be too high.",
        )
    if nesting.unmatched:
        yield WarningText(
            WarningKind.COMPARISON,
            f"The reduced model estimates {listed(nesting.unmatched)}, for which the study's model has no "
            "clear counterpart. The test holds only if it is a special case of the study's.",
            nesting.unmatched,
        )
    if not method.needs_individuals:
        yield WarningText(
            WarningKind.APPROXIMATION,
            f"{method.name} takes the observations as normal, which can overstate the power of a "
            "likelihood-ratio test. For individual data, use --method focei.",
        )
    if nesting.tests_zero_variance:
        yield _VARIANCE_AT_BOUND
    if study.optimize.prior:
        yield WarningText(
            WarningKind.UNUSED_SETTING,
            "optimize.prior plays no part in a likelihood-ratio test, which fits this study's data alone. "
            "The Wald test uses it.",
        )
