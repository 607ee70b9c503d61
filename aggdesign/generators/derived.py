"""The true value of a derived quantity such as AUC, from the curves of the study's generator.

The typical subject has random effects of 0 and typical covariates. An export has no such subject, so each
function of a curve is there the median over the exported subjects.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from aggdesign.core.errors import AggdesignError, InputError
from aggdesign.core.progress import silenced
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import renamed
from aggdesign.generators.stored import StoredSource
from aggdesign.generators.support import Feature
from aggdesign.generators.truth.rewriting import NotGiven, Rewriter, has_curve
from aggdesign.generators.truth.sampling import SourceEvaluation
from aggdesign.population.derived.evaluation import Evaluation
from aggdesign.population.derived.people import People
from aggdesign.population.derived.switches import names_behind_term
from aggdesign.population.derived.typical import TypicalEvaluation, with_occasions
from aggdesign.population.population import Population
from aggdesign.study import Study
from aggdesign.study.design.schedule import SampleEvent, Schedule
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.model.derived_terms import CurveFeature, Term, terms_in
from aggdesign.study.settings.derived_names import derived_terms

_EXTRAPOLATION_UNTOLD = 0.01


class TrueValues(dict[str, float]):
    """The generator's own value of some quantities, by name, with a warning for each that it cannot give."""

    warnings: Warnings = ()


def true_derived(
    study: Study, seed: int, reference: Mapping[str, float] | None = None, names: Sequence[str] | None = None
) -> TrueValues:
    """Those quantities that use a function of a curve. Without a generator there are none.

    Args:
        study: A resolved study. A quantity that its `[reference]` states is left out.
        seed: Of the subjects of a mean, where they are simulated one by one.
        reference: The estimated parameters' reference values, for a quantity such as `Cmax / EC50` that also
            uses those. Without them, such a quantity is left out.
        names: Of the quantities. The default is all of `[derived]`.
    """
    truth = TrueValues()
    names = [name for name in (study.derived if names is None else names) if name not in study.reference]
    if study.generator is None or not names:
        return truth
    terms = {name: term for name, term in derived_terms(study, names).items() if has_curve(term)}
    if not terms:
        return truth
    with np.errstate(all="ignore"), silenced():
        evaluation, variables = _evaluation_of(study, seed)
        rewriter = Rewriter(study, variables, reference)
        for name, term in terms.items():
            try:
                _require_covariates(study, evaluation, term)
                own_term = rewriter.term(term)
                truth[name] = _value(evaluation, own_term)
                truth.warnings += tuple(_extrapolation_warning(name, evaluation, own_term))
            except (NotGiven, AggdesignError) as error:
                reason = error.cause if isinstance(error, InputError) else str(error).rstrip(".")
                text = (
                    f"The generator cannot give the true value of {name}, so its bias is measured against "
                    f"the model at its reference values. {reason}. To choose another, use [reference]."
                )
                truth.warnings += (WarningText(WarningKind.GENERATOR, text, [name]),)
    return truth


class _RenamedPeople(People):
    """People whose schedules go to a generator's equations."""

    def schedule(self, plain: Schedule) -> Schedule:
        """Under the generator's names. The sampled curve has its name already."""
        translated = renamed(plain, self.rename)
        pairs = zip(plain.events, translated.events, strict=True)
        events = (event if isinstance(event, SampleEvent) else own for event, own in pairs)
        return translated._replace(events=tuple(events))


def _evaluation_of(study: Study, seed: int) -> tuple[Evaluation, dict[str, Expression]]:
    """What works terms out under the generator, and its expression for each of the model's variables it has.

    Equations give any variable that they share with the model. If they scale an output, their units are
    their own, so they give only the outputs and the dosed amounts. Other sources give the outputs alone.
    """
    generator = study.generator
    assert generator is not None
    independent = study.model.independent
    if generator.model is None:
        source = source_for(study)
        if isinstance(source, StoredSource):
            source = source.source
        served: dict[str, Expression] = {name: Name(name) for name in (*source.outputs, independent)}
        return SourceEvaluation.typical(source, study.arms, independent, seed), served

    own = generator.model.system
    system = study.model.system
    outputs = generator.errors(study.model)
    own_variables = {*own.states, *own.of_kind("define")}
    variables: dict[str, Expression] = {independent: Name(own.independent)}
    names = [*system.states, *system.of_kind("define")]
    if any(output.scale != 1 for output in outputs.values()):
        names = [*outputs, *(dose.to for arm in study.arms for dose in arm.doses)]
    for name in names:
        own_name = generator.output_key(name)
        scale = outputs[name].scale if name in outputs else 1
        if own_name in own_variables:
            variables[name] = Name(own_name) if scale == 1 else Call("*", (Number(scale), Name(own_name)))
    people = _RenamedPeople(study.arms, rename=generator.rename)
    population = with_occasions(Population(generator.model), people.arms)
    return TypicalEvaluation(population, people, population.theta[None], has_slopes=False), variables


def _require_covariates(study: Study, evaluation: Evaluation, term: Term) -> None:
    """An export shows its own subjects, and so not the curve of one whose covariates a quantity states."""
    if not isinstance(evaluation, SourceEvaluation) or Feature.COVARIATES in evaluation.source.supports:
        return
    for part in terms_in(term):
        if isinstance(part, CurveFeature):
            joint = study.arms[part.setting.arm].joint_covariates
            read = joint.sources(names_behind_term(part, study.model))
            for name, _ in part.setting.covariates:
                if name in read:
                    raise NotGiven(f"Its curves do not depend on '{name}', which the quantity sets")


def _extrapolation_warning(name: str, evaluation: Evaluation, term: Term) -> Iterator[WarningText]:
    if isinstance(evaluation, SourceEvaluation):
        share = max(evaluation.extrapolated.get(part, 0.0) for part in terms_in(term))
        if share > _EXTRAPOLATION_UNTOLD:
            text = (
                f"The true value of {name} rests on an area of which {share:.0%} lies past the end of the "
                "generator's curves, and is extrapolated at their final rate of fall."
            )
            yield WarningText(WarningKind.GENERATOR, text, [name])


def _value(evaluation: Evaluation, term: Term) -> float:
    value = float(evaluation.of(term).value[0])
    if np.isfinite(value):
        return value
    reasons = (evaluation.faults[part] for part in terms_in(term) if part in evaluation.faults)
    raise NotGiven(f"There, {next(reasons, 'its expression is not finite')}")
