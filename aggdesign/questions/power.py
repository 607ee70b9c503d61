"""How likely is the study to show an effect? By a Wald test, or a likelihood-ratio test on expected data."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aggdesign.assess.evaluate import evaluate
from aggdesign.assess.limit import limit_fit
from aggdesign.assess.trials import population_of
from aggdesign.errors import InputError, suggestion
from aggdesign.likelihood.method import Fim, Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.answer import Answer, least_subjects
from aggdesign.questions.sample_size import places_of, scaled
from aggdesign.results import Table
from aggdesign.study import Generator, Model, Study
from aggdesign.study.questions import PowerQuestion
from aggdesign.study.resolved import ResolvedStudy, contents_of

_PLACE = "questions.power"


def power(
    study: Study,
    question: PowerQuestion,
    reduced: Model | None,
    method: Method | None,
    fim: Fim,
    integration: Integration,
    jobs: int | None,
) -> Answer:
    if not question.null and reduced is None:
        raise InputError(
            "There is no null hypothesis", "Name the effect, as in --null BETA=0, or give --reduced", _PLACE
        )
    test = question.test or ("wald" if reduced is None else "lrt")
    method = method or method_named("fo" if test == "wald" else "focei")
    if test == "wald":
        noncentrality, tested, warnings = _wald(study, question.null, method, fim, integration, jobs)
        df = len(tested)
    else:
        noncentrality, tested, df, warnings = _ratio(
            study, reduced or _restricted(study, question.null), method, integration, jobs
        )
        if method.sees != "individuals":
            warnings += (
                f"{method.name} takes the observations as normal, which can overstate the power of a "
                "likelihood-ratio test. For individual data, use focei.",
            )
    if question.sides == 1 and df > 1:
        raise InputError("A one-sided test is of one parameter", "Use two sides", f"{_PLACE}.sides")
    if any("_var." in name for name in tested):
        warnings += (
            "A variance is tested at its bound of 0, where the usual test is conservative and this "
            "power is rough.",
        )

    def chance(factor: float) -> float:
        from scipy.stats import chi2, ncx2, norm

        shift = max(noncentrality(factor), 1e-12)
        if question.sides == 1:
            return float(norm.sf(norm.isf(question.alpha) - math.sqrt(shift)))
        return float(ncx2.sf(chi2.isf(question.alpha, df), df, shift)) if shift < 1e4 else 1.0

    now, total = chance(1.0), sum(arm.subjects for arm in study.arms)
    arms = least_subjects(study, lambda factor: chance(factor) >= question.target)
    needed = f"{sum(arms)} subjects give" if arms else "No number of subjects gives"
    warnings += () if arms else ("The effect is at or too near its null value, so there is no sample size.",)
    curve = [
        (round(factor * total), 100 * chance(round(factor * total) / total))
        for factor in (0.25, 0.5, 1, 1.5, 2, 4)
        if factor * total >= 1
    ]
    name = "Wald" if test == "wald" else "likelihood-ratio"
    numbers = {
        "method": method.name,
        "test": test,
        "tested": tested,
        "df": df,
        "alpha": question.alpha,
        "sides": question.sides,
    }
    numbers |= {
        "noncentrality": noncentrality(1.0),
        "power": now,
        "target": question.target,
        "subjects": arms and sum(arms),
        "arms": arms,
    }
    return Answer(
        command="power",
        sentence=(
            f"With {total} subjects, the {name} test of {', '.join(tested)} at level {question.alpha:g} "
            f"has a power of {now:.1%}. {needed} {question.target:.0%}."
        ),
        numbers=numbers,
        shown=(Table("power", "Power, in percent", ("subjects", "power"), curve),),
        study=study,
        seed=integration.seed,
        warnings=warnings,
    )


def _wald(
    study: Study,
    null: Mapping[str, float],
    method: Method,
    fim: Fim,
    integration: Integration,
    jobs: int | None,
) -> tuple[Callable[[float], float], list[str], tuple[str, ...]]:
    found = evaluate(study, method, fim, integration, jobs)
    places, at = places_of(found, list(null), f"{_PLACE}.null"), scaled(found)
    effect = found.uncertainty.values[places] - list(null.values())
    return (
        lambda factor: float(effect @ np.linalg.solve(at(factor).covariance[np.ix_(places, places)], effect)),
        list(null),
        found.warnings,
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
    study: Study, reduced: Model, method: Method, integration: Integration, jobs: int | None
) -> tuple[Callable[[float], float], list[str], int, tuple[str, ...]]:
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
    fits = [limit_fit(one, method, integration, jobs, starts=1) for one in (full, small)]
    fall = max(fits[1].ofv - fits[0].ofv, 0.0)
    return (
        lambda factor: factor * fall,
        [name for name in names if name not in kept],
        len(names) - len(kept),
        (*study.warnings, *fits[0].warnings),
    )
