"""How many subjects keep the 95% interval within stated multiples of the estimate, with a stated chance?"""

from collections.abc import Iterator
from itertools import compress
from typing import Any

from aggdesign.assess.checks.linearisation_bias import information_warning, quickly_known_biases
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.prediction.enrolment import is_mixed
from aggdesign.assess.simulation.trial_fits import Fitting
from aggdesign.assess.trials import population_of
from aggdesign.core.errors import InputError
from aggdesign.core.progress import notice
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.defaults import usual_estimator
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.answer import Answer
from aggdesign.questions.sample_size.criterion import (
    PLACE,
    Criterion,
    counted_by_default,
    half_width_of,
    with_interval,
)
from aggdesign.questions.sample_size.ingredients import ingredients_of
from aggdesign.questions.sample_size.rse import for_targets
from aggdesign.questions.sample_size.simulated import FEWEST_TO_CORRECT, Trials
from aggdesign.questions.sample_size.sizing import Sizing
from aggdesign.questions.sample_size.widths import Sizes, WidthsBySize
from aggdesign.questions.scaling import ScaledPrecision
from aggdesign.study import Study
from aggdesign.study.repeats import refuse_repeats
from aggdesign.study.settings.questions import SampleSizeQuestion

USUAL_ESTIMATOR = "focei"
_USUAL_POWER = 0.8
_LARGEST_TYPICAL_SD = 0.2
"""A parameter that is known to within 40% moves its own relative standard error by 0.17."""
_USUAL_REPLICATES = 1000


def formula_method(study: Study, estimator: Method) -> Method:
    """The method whose standard errors the formula is for. In a classical model it is a conditional one."""
    if not study.model.is_classical:
        return usual_estimator(population_of(study), USUAL_ESTIMATOR)
    return estimator if estimator.cost == "conditional" else method_named(USUAL_ESTIMATOR)


def check_question(study: Study, question: SampleSizeQuestion) -> None:
    """Refuse what can be told to be wrong before any work is done."""
    assert question.within is not None
    half_width_of(question.within)
    refuse_repeats(question.parameters, f"{PLACE}.parameters")
    if question.replicates and study.optimize.prior:
        cause = "replicates cannot be used with optimize.prior, as simulated trials are fitted without it"
        raise InputError(cause, "Leave out one of the two", f"{PLACE}.replicates")


def for_interval(
    study: Study,
    question: SampleSizeQuestion,
    precision: Precision,
    fitting: Fitting,
    of_targets: Precision | None = None,
) -> Answer:
    """The least subjects, in the arms' proportions, that give each quantity the chance that is wanted.

    The chances are the formula's. Where that is known to be poor, simulated trials correct it.

    Args:
        study: A resolved study.
        question: It has `within`.
        precision: What `evaluate` gives, at the values that the trial's fit will scatter about.
        fitting: How the trial will be fitted.
        of_targets: Where the question has target RSEs too, the precision that those are judged by.
    """
    scaled = ScaledPrecision(precision)
    counted = _counted(scaled, question)
    criterion, of_subjects = _criterion(study, question, scaled, counted, fitting)
    sizing = Sizing(study, question, criterion, counted, formula_method(study, fitting.method).name)
    arms, of_rses = _with_targets(sizing.needed, question, of_targets)

    def needed_by(criterion: Criterion) -> Sizes | None:
        needed = criterion.needed(counted)
        return needed and _with_targets(needed, question, of_targets)[0]

    def is_affordable(sizes: Sizes) -> bool:
        return bool(question.replicates) or trials.are_quick(sizes)

    trials = Trials(study, precision.uncertainty.values, counted, fitting)
    weaknesses = list(_weaknesses(study, sizing))
    replicates = question.replicates or _USUAL_REPLICATES
    simulated = None
    if weaknesses and replicates >= FEWEST_TO_CORRECT and not study.optimize.prior and is_affordable(arms):
        notice(
            f"{weaknesses[0]} In its place come {FEWEST_TO_CORRECT} simulated trials, and then "
            f"{replicates:,} at each of up to three sizes. --replicates sets that number."
        )
        simulated = trials.of_size_needed(criterion, replicates, needed_by, is_affordable)
        if simulated.fields["arms"]:
            sizing = Sizing(study, question, simulated.corrected, counted, fitting.method.name)
            arms, of_rses = _with_targets(sizing.needed, question, of_targets)
    elif question.replicates:
        simulated = trials.of_size(criterion, arms, replicates)

    numbers = sizing.fields(arms)
    sentences = list(sizing.sentences(arms))
    tables = list(sizing.tables(numbers))
    biases = quickly_known_biases(study, fitting.method, precision.uncertainty.values)
    warnings = [*scaled.design_warnings(), *of_subjects, *sizing.warnings()]
    warnings += information_warning(fitting.method.name, biases)
    if simulated is None:
        warnings += _unchecked_warnings(study, fitting.method, weaknesses)
    else:
        numbers["simulated"] = simulated.fields
        sentences.append(simulated.sentence())
        tables.append(simulated.table())
        warnings += simulated.warnings()
        if sizing.criterion is criterion:
            warnings += simulated.shortfall_warnings()
            warnings += [WarningText(WarningKind.APPROXIMATION, text) for text in weaknesses]
    if of_rses is not None:
        numbers = _joined(numbers, of_rses)
        sentences.append(of_rses.sentence)
        tables += of_rses.shown
        warnings += of_rses.warnings
    return Answer(
        command="sample-size",
        sentence=" ".join(sentences),
        numbers=numbers,
        shown=tuple(tables),
        study=study,
        seed=precision.seed,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _joined(numbers: dict[str, Any], of_rses: Answer) -> dict[str, Any]:
    """The keys of both answers. A quantity's `subjects_needed` is the greater of its two."""
    joined = {**numbers, "method": of_rses.method, "fim": of_rses.fim}
    for key in {"parameters", "derived"} & of_rses.numbers.keys():
        joined[key] = dict(numbers.get(key, {}))
        for name, of_rse in of_rses.numbers[key].items():
            of_interval = joined[key].get(name, {})
            needs = [part.get("subjects_needed") for part in (of_interval, of_rse)]
            needed = max(filter(None, needs), default=None)
            joined[key][name] = {**of_interval, **of_rse, "subjects_needed": needed}
    return joined


def _criterion(
    study: Study, question: SampleSizeQuestion, scaled: ScaledPrecision, counted: list[str], fitting: Fitting
) -> tuple[Criterion, Warnings]:
    """By the formula, for the counted quantities and any other that has such an interval."""
    assert question.within is not None
    shown = {*counted, *with_interval(scaled)}
    names = [name for name in scaled.names if name in shown]
    seed = fitting.integration.seed
    ingredients = ingredients_of(study, scaled, names, formula_method(study, fitting.method), seed)
    now = tuple(arm.subjects for arm in study.arms)
    widths = WidthsBySize(ingredients, now, seed)
    criterion = Criterion(names, widths, half_width_of(question.within), question.power or _USUAL_POWER, now)
    return criterion, ingredients.warnings


def _with_targets(
    arms: Sizes, question: SampleSizeQuestion, of_targets: Precision | None
) -> tuple[Sizes, Answer | None]:
    """These arms, enlarged to meet any target RSEs, and the answer about those."""
    if of_targets is None:
        return arms, None
    answer = for_targets(of_targets, question, at_least=arms)
    return tuple(answer.arms), answer


def _weaknesses(study: Study, sizing: Sizing) -> Iterator[str]:
    """Why the formula may be off by more than 0.05, if it may."""
    samples = sum(arm.subjects * sum(map(len, arm.sample_times.values())) for arm in study.arms)
    if samples <= population_of(study).effects * sum(sizing.now):
        yield "The formula is poor where subjects have no more samples than random effects."
    if not study.model.is_classical and is_mixed(study):
        yield "For this model, the formula leaves out how the covariates differ from trial to trial."
    criterion = sizing.criterion
    sds = criterion.widths.at(sizing.needed).typical_sds[criterion.columns(sizing.counted)]
    if moved := list(compress(sizing.counted, sds > _LARGEST_TYPICAL_SD)):
        yield f"The formula is poor for {listed(moved)}, whose error changes much with the estimates."


def _unchecked_warnings(study: Study, estimator: Method, weaknesses: list[str]) -> Iterator[WarningText]:
    """About an answer that no simulation has checked."""
    texts = list(weaknesses)
    if not estimator.needs_individuals:
        texts.append(
            f"The chances are for a fit by {formula_method(study, estimator).name}. One by {estimator.name} "
            "reports other standard errors."
        )
    if study.generator is not None:
        texts.append(
            "The formula takes the estimates to vary as the model says, which those from a generator's data "
            "may not. A narrow interval may also miss the generator's value; `predict` gives the bias."
        )
    check = "" if study.optimize.prior else f" Check the answer with --replicates {_USUAL_REPLICATES}."
    for text in texts:
        yield WarningText(WarningKind.APPROXIMATION, text + check)


def _counted(scaled: ScaledPrecision, question: SampleSizeQuestion) -> list[str]:
    """The quantities that must meet the criterion. One that can have no such interval is refused."""
    names = list(question.parameters) or counted_by_default(scaled)
    if not names:
        cause = "No typical value is estimated, other than at 0"
        raise InputError(cause, "Say what within is for with --parameter", PLACE)
    for name in names:
        if scaled.values[scaled.index_of(name, PLACE)] == 0:
            cause = f"{name} is 0, so no interval lies within multiples of it"
            fix = "Name other quantities with --parameter, or use `power` for an effect"
            raise InputError(cause, fix, PLACE)
    return names
