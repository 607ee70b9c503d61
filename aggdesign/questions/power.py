"""How likely is the study to show an effect? By a Wald test, or a likelihood-ratio test on expected data."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from aggdesign.assess.checks.linearisation_bias import information_warning
from aggdesign.assess.evaluate import evaluate
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_fit
from aggdesign.assess.wording import counted, information_sentence, typed_percent
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.results import Table
from aggdesign.estimate.uncertainty import listed
from aggdesign.likelihood.method import Fim, Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.answer import Answer, least_subjects, subjects_text
from aggdesign.questions.nesting import Nesting, nesting_of
from aggdesign.questions.sample_size import places_of, scaled, without_zero_warnings
from aggdesign.study import Generator, Model, Study
from aggdesign.study.resolved import ResolvedStudy, contents_of
from aggdesign.study.settings.questions import PowerQuestion

_PLACE = "questions.power"
_CURVE = (0.25, 0.5, 1, 1.5, 2, 4)
"""The multiples of the study's size that the table shows."""
_FEW_SUBJECTS = 20
_AT_BOUND = (
    "A variance is tested at its bound of 0, where the usual test is conservative and this power is rough."
)


class _Test(NamedTuple):
    """A test, ready to be run on a study of any size."""

    noncentrality: Callable[[float], float]
    """As a function of the factor on the number of subjects."""
    tested: list[str]
    df: int
    hypothesis: str
    """What is tested, in words."""
    source: str
    """The sentence that names the estimator."""
    warnings: tuple[str, ...]


def power(
    study: Study,
    question: PowerQuestion,
    reduced: Model | None,
    method: Method | None,
    fim: Fim,
    integration: Integration,
    jobs: int | None,
) -> Answer:
    """The power at the study's size, and the least subjects that reach the target."""
    if not question.null and reduced is None:
        raise InputError(
            "There is no null hypothesis", "Name the effect, as in --null BETA=0, or give --reduced", _PLACE
        )
    kind = question.test or ("wald" if reduced is None else "lrt")
    if kind == "wald":
        method = method or method_named("fo")
        check_size("power --test wald", study, method, integration)
        test = _wald(study, question, method, fim, integration, jobs)
    else:
        method = method or method_named("focei")
        check_size("power --test lrt", study, method, integration)
        test = _ratio(
            study, question, reduced or _restricted(study, question.null), method, integration, jobs
        )
    if question.sides == 1 and test.df > 1:
        raise InputError("A one-sided test is of one parameter", "Use two sides", f"{_PLACE}.sides")

    def chance(factor: float) -> float:
        from scipy.stats import chi2, ncx2, norm

        shift = max(test.noncentrality(factor), 1e-12)
        if question.sides == 1:
            return float(norm.sf(norm.isf(question.alpha) - math.sqrt(shift)))
        return float(ncx2.sf(chi2.isf(question.alpha, test.df), test.df, shift)) if shift < 1e4 else 1.0

    now = chance(1.0)
    total = sum(arm.subjects for arm in study.arms)
    arms = least_subjects(study, lambda factor: chance(factor) >= question.target)
    warnings = test.warnings
    if arms is None:
        needed = "No number of subjects gives"
        warnings += ("The effect is at or too near its null value, so there is no sample size.",)
    else:
        needed = f"{subjects_text(arms)} {'gives' if sum(arms) == 1 else 'give'}"
    if arms is not None and sum(arms) < _FEW_SUBJECTS:
        warnings += (
            f"This is a large-sample result, and {sum(arms)} subjects are few: a real trial of that size "
            "needs a stricter test to keep its level, and so more subjects.",
        )
    sizes = dict.fromkeys(round(factor * total) for factor in _CURVE if factor * total >= 1)
    curve = [(size, 100 * chance(size / total)) for size in sizes]
    name = "Wald" if kind == "wald" else "likelihood-ratio"
    sides = "one-sided" if question.sides == 1 else "two-sided"
    shown = "over 99.9%" if now > 0.999 else f"{now:.1%}"
    return Answer(
        command="power",
        sentence=(
            f"With {counted(total, 'subject')}, the {sides} {name} test of {test.hypothesis} at level "
            f"{question.alpha:g} has a power of {shown}. {needed} {typed_percent(question.target)}. "
            f"{test.source}"
        ),
        numbers={
            "method": method.name,
            "test": kind,
            "tested": test.tested,
            "null": question.null,
            "df": test.df,
            "alpha": question.alpha,
            "sides": question.sides,
            "noncentrality": test.noncentrality(1.0),
            "power": now,
            "target": question.target,
            "subjects": arms and sum(arms),
            "arms": arms,
        },
        shown=(Table("power", "Power, in percent", ("subjects", "power"), curve),),
        study=study,
        seed=integration.seed,
        warnings=warnings,
    )


def _hypothesis(question: PowerQuestion, assumed: Mapping[str, float]) -> str:
    """The null values, with the side that a one-sided test looks to and the values taken as true."""
    text = listed([f"{name} = {value:.10g}" for name, value in question.null.items()])
    if question.sides == 1:
        name, value = next(iter(question.null.items()))
        text += f" against {name} {'<' if assumed[name] < value else '>'} {value:.10g}"
    truth = listed([f"{name} is {assumed[name]:.4g}" for name in question.null])
    return f"{text} (when {truth})"


def _wald(
    study: Study,
    question: PowerQuestion,
    method: Method,
    fim: Fim,
    integration: Integration,
    jobs: int | None,
) -> _Test:
    null = question.null
    found = evaluate(study, method, fim, integration, jobs)
    places = places_of(found, list(null), f"{_PLACE}.null")
    at = scaled(found)
    assumed = found.uncertainty.values[places]
    effect = assumed - list(null.values())

    def noncentrality(factor: float) -> float:
        return float(effect @ np.linalg.solve(at(factor).covariance[np.ix_(places, places)], effect))

    warnings = (*without_zero_warnings(found), *information_warning(method.name, found.method_biases))
    if any("_var." in name and value == 0 for name, value in null.items()):
        warnings += (_AT_BOUND,)
    return _Test(
        noncentrality,
        tested=list(null),
        df=len(null),
        hypothesis=_hypothesis(question, dict(zip(null, assumed, strict=True))),
        source=information_sentence(study, method.name, fim),
        warnings=warnings,
    )


def _restricted(study: Study, null: Mapping[str, float]) -> Model:
    model, names = study.model, population_of(study).names
    parameters, outputs = dict(model.parameters), dict(model.outputs)
    for name, value in null.items():
        kind, _, owner = name.rpartition(".")
        if name not in names or kind.startswith("iiv_cov"):
            raise InputError(
                f"'{name}' cannot be fixed here",
                suggestion(name, names) + " Or give a reduced model",
                f"{_PLACE}.null",
            )
        table: dict[str, Any] = outputs if owner in outputs and kind else parameters
        entry, kind = table[owner], kind or "value"
        unset = {kind.replace("_var", "_sd"): None} if kind.endswith("_var") else {}

        table[owner] = entry.replace(**unset, **{kind: value}, fixed=(*entry.fixed, kind))
    return model.replace(parameters=parameters, outputs=outputs)


def _ratio(
    study: Study,
    question: PowerQuestion,
    reduced: Model,
    method: Method,
    integration: Integration,
    jobs: int | None,
) -> _Test:
    """The fall in the objective between the two fits to the expected data is the non-centrality."""
    generator = study.generator or Generator(
        **{key: getattr(study.model, key) for key in study.model.model_fields_set}
    )
    full = study.unchecked(generator=generator)
    nested = Study(reduced, study.arms, time_unit=study.time_unit).unchecked(generator=generator)
    small = ResolvedStudy.of(nested, contents_of(study))
    names, kept = population_of(full).names, population_of(small).names
    if len(kept) >= len(names) or [x.transform for x in reduced.outputs.values()] != [
        x.transform for x in study.model.outputs.values()
    ]:
        raise InputError(
            "The reduced model is not nested in the study's",
            "It needs fewer parameters and the same outputs",
            f"{_PLACE}.reduced",
        )
    if any(
        name in study.model.covariate_names and name not in reduced.covariate_names
        for arm in study.arms
        for name in arm.distributions
    ):
        # Both must see the same data, so the reduced model is made to mention the covariates that it lacks.
        mentions = "".join(f"\n_uses_{name} = {name}" for name in study.model.covariate_names)
        small = small.unchecked(model=reduced.replace(equations=reduced.equations + mentions))
    full_fit = pseudo_true_fit(full, method, integration, jobs, starts=1)
    reduced_fit = pseudo_true_fit(small, method, integration, jobs, starts=1)
    fall = max(reduced_fit.ofv - full_fit.ofv, 0.0)
    df = len(names) - len(kept)
    nesting = nesting_of(study.model, reduced)
    source = f"Both models are fitted by method {method.name}."
    if question.null:
        values = population_of(study).theta if study.generator is None else full_fit.theta
        hypothesis = _hypothesis(question, dict(zip(names, values, strict=True)))
    elif nesting.unmatched:
        hypothesis = f"the study's model against one with {counted(df, 'parameter')} fewer"
    else:
        hypothesis = ", ".join(nesting.tested)
    if nesting.renamed:
        pairs = [f"{old} is taken to be {new}" for old, new in nesting.renamed.items()]
        source += f" The reduced model's {listed(pairs)}."
    warnings = (*study.warnings, *full_fit.warnings, *_ratio_warnings(study, method, nesting, reduced_fit))
    return _Test(lambda factor: factor * fall, nesting.tested, df, hypothesis, source, warnings)


def _ratio_warnings(
    study: Study, method: Method, nesting: Nesting, reduced_fit: PseudoTrueFit
) -> Iterator[str]:
    if not reduced_fit.minimum.converged:
        yield (
            f"The fit of the reduced model did not converge ({reduced_fit.minimum.message}), so this power "
            "may be too high."
        )
    if nesting.unmatched:
        yield (
            f"The reduced model estimates {listed(nesting.unmatched)}, for which the study's model has no "
            "clear counterpart. The test holds only if it is a special case of the study's."
        )
    if not method.needs_individuals:
        yield (
            f"{method.name} takes the observations as normal, which can overstate the power of a "
            "likelihood-ratio test. For individual data, use --method focei."
        )
    if nesting.tests_zero_variance:
        yield _AT_BOUND
    if study.optimize.prior:
        yield (
            "optimize.prior plays no part in a likelihood-ratio test, which fits this study's data alone. "
            "The Wald test uses it."
        )
