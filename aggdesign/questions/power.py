"""How likely is the study to show an effect? By a Wald test, or a likelihood-ratio test on expected data."""

import math
from collections.abc import Iterator

from aggdesign.assess.evaluate import evaluate
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.trials import planned_method
from aggdesign.assess.wording import counted, typed_percent
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.derived import derived_fields, derived_tables
from aggdesign.likelihood.method import Fim, Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.answer import FEW_SUBJECTS, Answer, least_subjects, subjects_text
from aggdesign.questions.hypothesis_tests import PLACE, HypothesisTest, likelihood_ratio_test, wald_test
from aggdesign.study import Model, Study
from aggdesign.study.settings.questions import PowerQuestion

_CURVE = (0.25, 0.5, 1, 1.5, 2, 4)
"""The multiples of the study's size that the table shows."""
_LEAST_NONCENTRALITY = 1e-12
_CERTAIN_NONCENTRALITY = 1e4


def power(
    study: Study,
    question: PowerQuestion,
    reduced: Model | None,
    method: Method | None,
    fim: Fim,
    integration: Integration,
    jobs: int | None,
) -> Answer:
    """The power at the study's size, and the least subjects that reach the target.

    Args:
        study: Its model's values, or its generator, are taken as true.
        question: The null hypothesis, the test, its level and the target power.
        reduced: The model under the null hypothesis, if `question.null` does not state it.
        method: By default `fo` for the Wald test, and for the likelihood-ratio test the study's planned one
            or else `focei`.
        fim: The form of the information, for the Wald test.
        integration: How the method integrates over the random effects.
        jobs: Processes to use; None for the default.
    """
    if not question.null and reduced is None:
        fix = "Name the effect, as in --null BETA=0, or give --reduced"
        raise InputError("There is no null hypothesis", fix, PLACE)
    kind = question.test or ("wald" if reduced is None else "lrt")
    if kind == "wald":
        method = method or method_named("fo")
        check_size("power --test wald", study, method, integration)
        test = wald_test(evaluate(study, method, fim, integration, jobs), question)
    else:
        method = method or planned_method(study) or method_named("focei")
        check_size("power --test lrt", study, method, integration)
        test = likelihood_ratio_test(study, question, reduced, method, integration, jobs)
    if question.sides == 1 and test.df > 1:
        raise InputError("A one-sided test is of one parameter", "Use two sides", f"{PLACE}.sides")

    subjects = sum(arm.subjects for arm in study.arms)
    power_now = _power_at(1.0, test, question)
    arms = least_subjects(study, lambda factor: _power_at(factor, test, question) >= question.target)
    sentences = [_power_sentence(test, question, subjects, power_now), _size_sentence(arms, question.target)]
    return Answer(
        command="power",
        sentence=" ".join([*sentences, test.estimator]),
        numbers={
            "method": method.name,
            "test": kind,
            "tested": test.tested,
            "null": question.null,
            "df": test.df,
            "alpha": question.alpha,
            "sides": question.sides,
            "noncentrality": test.noncentrality(1.0),
            "power": power_now,
            "target": question.target,
            "subjects": None if arms is None else sum(arms),
            "arms": arms,
            **derived_fields(test.derived),
        },
        shown=(_curve_table(test, question, subjects), *derived_tables(study, test.derived)),
        study=study,
        seed=integration.seed,
        warnings=(*test.warnings, *_size_warnings(arms)),
    )


def _power_at(factor: float, test: HypothesisTest, question: PowerQuestion) -> float:
    """The chance that the test rejects, with `factor` times the study's subjects."""
    from scipy.stats import chi2, ncx2, norm

    noncentrality = max(test.noncentrality(factor), _LEAST_NONCENTRALITY)
    if question.sides == 1:
        return float(norm.sf(norm.isf(question.alpha) - math.sqrt(noncentrality)))
    if noncentrality < _CERTAIN_NONCENTRALITY:
        critical_value = chi2.isf(question.alpha, test.df)
        return float(ncx2.sf(critical_value, test.df, noncentrality))
    return 1.0


def _curve_table(test: HypothesisTest, question: PowerQuestion, subjects: int) -> Table:
    sizes = dict.fromkeys(round(factor * subjects) for factor in _CURVE if factor * subjects >= 1)
    rows = [(size, 100 * _power_at(size / subjects, test, question)) for size in sizes]
    return Table("power", "Power, in percent", ("subjects", "power"), rows)


def _power_sentence(test: HypothesisTest, question: PowerQuestion, subjects: int, chance: float) -> str:
    sides = "one-sided" if question.sides == 1 else "two-sided"
    shown = "over 99.9%" if chance > 0.999 else f"{chance:.1%}"
    return (
        f"With {counted(subjects, 'subject')}, the {sides} {test.name} test of {test.hypothesis} at level "
        f"{question.alpha:g} has a power of {shown}."
    )


def _size_sentence(arms: list[int] | None, target: float) -> str:
    if arms is None:
        return f"No number of subjects gives {typed_percent(target)}."
    verb = "gives" if sum(arms) == 1 else "give"
    return f"{subjects_text(arms)} {verb} {typed_percent(target)}."


def _size_warnings(arms: list[int] | None) -> Iterator[WarningText]:
    if arms is None:
        text = "The effect is at or too near its null value, so there is no sample size."
        yield WarningText(WarningKind.UNMET_GOAL, text)
    elif sum(arms) < FEW_SUBJECTS:
        yield WarningText(
            WarningKind.APPROXIMATION,
            f"This is a large-sample result, and a real trial of only {counted(sum(arms), 'subject')} needs "
            "a stricter test to keep its level, and so more subjects.",
        )
