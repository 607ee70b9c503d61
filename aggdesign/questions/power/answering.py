"""How likely is the study to show an effect, or equivalence? And with how many subjects?"""

from collections.abc import Iterator
from dataclasses import replace

from aggdesign.assess.evaluate import evaluate
from aggdesign.assess.simulation.trial_fits import Fitting
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.trials import planned_method, population_of, precision_method
from aggdesign.assess.wording import counted, typed_percent
from aggdesign.core.errors import InputError
from aggdesign.core.parallel import job_count
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.defaults import usual_estimator, usual_fim
from aggdesign.likelihood.method import Fim, Integration, Method
from aggdesign.questions.answer import FEW_SUBJECTS, Answer, least_subjects, subjects_text
from aggdesign.questions.power.base import PLACE, HypothesisTest
from aggdesign.questions.power.equivalence import EquivalenceTest
from aggdesign.questions.power.likelihood_ratio import LikelihoodRatioTest
from aggdesign.questions.power.simulated import Simulated, simulate_test
from aggdesign.questions.power.wald import WaldTest
from aggdesign.study import Model, Study
from aggdesign.study.settings.questions import PowerQuestion

_CURVE = (0.25, 0.5, 1, 1.5, 2, 4)
"""The multiples of the study's size that the table shows."""


def power(
    study: Study,
    question: PowerQuestion,
    reduced: Model | None,
    method: Method | None,
    fim: Fim | None,
    integration: Integration,
    jobs: int | None,
    scheduler: str | None = None,
) -> Answer:
    """The power at the study's size, the least subjects that reach the target, and any simulated trials.

    Args:
        study: Its model's values, or its generator, are taken as true.
        question: The null hypothesis, the test, its level, the target power and the trials to simulate.
        reduced: The model under the null hypothesis, if the question does not state it.
        method: By default, models are fitted by the study's planned one or else by `focei`, and a formula
            that rests on standard errors takes them from `fo`. Beyond classical models, they are `quadrature`
            and `exact`.
        fim: The form of the information, if the user chose one.
        integration: How the method integrates over the random effects.
        jobs: Processes to use; None for the default.
        scheduler: A Dask scheduler that fits the simulated trials instead.
    """
    if not question.null and not question.equivalence and reduced is None:
        fix = "Name the effect, as in --null BETA=0, or give --reduced or --equivalence"
        raise InputError("There is no null hypothesis", fix, PLACE)
    estimator = method or planned_method(study) or usual_estimator(population_of(study), "focei")
    fitting = Fitting(estimator, integration, jobs, scheduler)
    if question.replicates:
        job_count(jobs)  # It refuses a wrong number before any work is done.
        check_size("sse", study, fitting.method, integration)

    test: HypothesisTest
    by_ratio = question.test == "lrt" or reduced is not None
    if by_ratio:
        method = fitting.method
        check_size("power --test lrt", study, method, integration)
        test = LikelihoodRatioTest(study, question, reduced, fitting)
    else:
        method = method or precision_method(study)
        check_size("power --test wald", study, method, integration)
        analysed = _analysed_by(study, fitting.method) if question.replicates else study
        form = fim or _default_fim(study, question, method)
        precision = evaluate(analysed, method, form, integration, jobs)
        test = (EquivalenceTest if question.equivalence else WaldTest)(precision, question, integration)
    answer = _by_formula(study, test, method, integration.seed)
    if not question.replicates:
        return answer

    block = not by_ratio and fitting.method.is_first_order and (fim or usual_fim(study.model)) != "full"
    simulated = simulate_test(study, test, fitting, block)
    prior_warnings = () if by_ratio else _prior_warning(study)
    return _with_simulated(answer, study, simulated).amended(tuple(prior_warnings))


def _analysed_by(study: Study, method: Method) -> Study:
    """With the method that fits its simulated trials as the planned one, which a warning of bias is about."""
    return study.unchecked(analysis=study.analysis.replace(method=method.name))


def _default_fim(study: Study, question: PowerQuestion, method: Method) -> Fim:
    """That of `evaluate`, but that equivalence by a first-order method always rests on the block matrix."""
    if study.generator is None or (question.equivalence and method.is_first_order):
        return usual_fim(study.model)
    return "full"


def _by_formula(study: Study, test: HypothesisTest, method: Method, seed: int) -> Answer:
    target = test.question.target
    subjects = sum(arm.subjects for arm in study.arms)
    chance = test.chance(1.0)
    shown = "over 99.9%" if chance > 0.999 else f"{chance:.1%}"
    arms = least_subjects(study, lambda factor: test.chance(factor) >= target)
    sentences = [
        f"With {counted(subjects, 'subject')}, {test.finding(shown)}.",
        _size_sentence(arms, target),
        test.estimator,
    ]
    return Answer(
        command="power",
        sentence=" ".join(sentences),
        numbers={
            "method": method.name,
            **test.fields(),
            "power": chance,
            "target": target,
            "subjects": None if arms is None else sum(arms),
            "arms": arms,
        },
        shown=(_curve_table(test, subjects), *test.tables),
        study=study,
        seed=seed,
        warnings=(*test.warnings, *_size_warnings(test, arms)),
    )


def _with_simulated(answer: Answer, study: Study, simulated: Simulated) -> Answer:
    return replace(
        answer,
        sentence=" ".join([answer.sentence, *simulated.sentences()]),
        numbers={**answer.numbers, "simulated": simulated.figures},
        shown=(*answer.shown, *simulated.tables()),
        warnings=tuple(dict.fromkeys([*answer.warnings, *simulated.warnings(study)])),
    )


def _prior_warning(study: Study) -> Iterator[WarningText]:
    if study.optimize.prior:
        yield WarningText(
            WarningKind.UNUSED_SETTING,
            "optimize.prior counts in the formula, but not with --replicates: each simulated trial is "
            "analysed on its own data alone.",
        )


def _curve_table(test: HypothesisTest, subjects: int) -> Table:
    sizes = dict.fromkeys(round(factor * subjects) for factor in _CURVE if factor * subjects >= 1)
    rows = [(size, 100 * test.chance(size / subjects)) for size in sizes]
    return Table("power", "Power, in percent", ("subjects", "power"), rows)


def _size_sentence(arms: list[int] | None, target: float) -> str:
    if arms is None:
        return f"No number of subjects gives {typed_percent(target)}."
    verb = "gives" if sum(arms) == 1 else "give"
    return f"{subjects_text(arms)} {verb} {typed_percent(target)}."


def _size_warnings(test: HypothesisTest, arms: list[int] | None) -> Iterator[WarningText]:
    if arms is None:
        yield WarningText(WarningKind.UNMET_GOAL, test.no_size)
    elif sum(arms) < FEW_SUBJECTS:
        yield WarningText(
            WarningKind.APPROXIMATION,
            f"This is a large-sample result, and a real trial of only {counted(sum(arms), 'subject')} needs "
            "a stricter test to keep its level, and so more subjects.",
        )
