"""Whether the parts of a study agree with each other."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from aggdesign.core.errors import InputError, did_you_mean, suggestion
from aggdesign.core.text.places import shown, within
from aggdesign.study import limits
from aggdesign.study.checks.collected import check_collected
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.follow_up import check_followed
from aggdesign.study.design.schedule import SampleEvent
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import fault_in
from aggdesign.study.model.model import Model
from aggdesign.study.settings.derived_names import check_derived

if TYPE_CHECKING:
    from aggdesign.study.study import Study


def check_study(study: "Study") -> None:
    """Raise `InputError` at the first name that one table uses and another does not define."""
    limits.at_most(limits.ARMS, len(study.arms), "arms", "arms")
    limits.at_most(limits.STUDY_DOSES, sum(arm.dose_count for arm in study.arms), "doses in all", "arms")
    _check_outputs(study.model)
    _check_covariates(study.model, "model", study.arms, rename={})
    generator = study.generator
    if generator is not None and generator.model is not None:
        _check_covariates(generator.model, "generator", study.arms, generator.rename)
    for number, arm in enumerate(study.arms, 1):
        _check_arm(arm, study.model, f"arms[{number}]")
    _check_collections(study)
    check_derived(study)
    _check_reference(study)
    study.data.check(study.model)
    if generator is not None:
        generator.check(study)
    study.optimize.check(study)


def models_of(study: "Study") -> dict[str, Model]:
    """The models that are given as equations, by their key."""
    models = {"model": study.model}
    if study.generator is not None and study.generator.model is not None:
        models["generator"] = study.generator.model
    return models


def _check_collections(study: "Study") -> None:
    generator = study.generator
    for name in dict.fromkeys(output for arm in study.arms for output, _ in arm.collections):
        for table, model in models_of(study).items():
            key = name if table == "model" or generator is None else generator.output_key(name)
            if key in model.outputs:
                check_collected(model, key, table)


def _check_reference(study: "Study") -> None:
    known = [*study.model.values, *study.derived] if study.reference else []
    for name in study.reference:
        if name not in known:
            subject = (
                "There is no parameter or derived quantity" if study.derived else "The model has no parameter"
            )
            cause = f"{subject} {shown(name)}"
            raise InputError(cause, suggestion(name, known), f"reference.{name}")


def _check_outputs(model: Model) -> None:
    for name, output in model.outputs.items():
        place = f"model.outputs.{name}"
        if not output.states_error:
            raise InputError("This output has no residual error", "Add add_sd, prop_sd or both", place)
        if output.source is not None or output.scale != 1:
            raise InputError("from and scale belong to a generator's outputs", "Use an equation here", place)


def _check_arm(arm: Arm, model: Model, place: str) -> None:
    states = model.system.states
    for number, dose in enumerate(arm.doses, 1):
        if dose.to not in states:
            fix = suggestion(dose.to, states) or "It has no d/dt equations, so its arms take no doses"
            raise InputError(f"The model has no state {shown(dose.to)}", fix, f"{place}.doses[{number}].to")
    for name in arm.sample_times:
        if name not in model.outputs:
            cause = f"The model has no output {shown(name)}"
            raise InputError(cause, suggestion(name, model.outputs), f"{place}.{_table_of(name, arm)}.{name}")
    for sample in () if model.is_classical else arm.plan:
        if model.outputs[sample.output].form.is_followed:
            check_followed(
                SampleEvent(sample.time, sample.output, 0, since=sample.start), f"{place}.{sample.place}"
            )
    for name in arm.covariates:
        if name in model.parameters:
            fix = "To let it differ between arms, define it from a covariate with another name"
            raise InputError(f"'{name}' is a parameter, not a covariate", fix, f"{place}.covariates.{name}")


def _table_of(output: str, arm: Arm) -> str:
    """The key path of the first table of samples that lists this output."""
    if output in arm.samples:
        return "samples"
    number = next(number for number, visit in enumerate(arm.visits, 1) if output in visit.samples)
    return f"visits[{number}].samples"


def _check_covariates(model: Model, key: str, arms: tuple[Arm, ...], rename: Mapping[str, str]) -> None:
    """An arm with a population file is left to the reader of that file, which names any column it lacks."""
    given = {
        number: {rename.get(name, name) for name in arm.covariates}
        for number, arm in enumerate(arms, 1)
        if arm.population is None
    }
    for name in model.covariate_names:
        lacking = [number for number, names in given.items() if name not in names]
        if lacking and len(lacking) == len(arms):
            raise within(key, _unknown_name(name, model, key, arms[0]))
        if lacking:
            cause = f"This arm does not give the covariate '{name}', which the {key} uses"
            raise InputError(cause, f"Add {name} to its covariates", f"arms[{lacking[0]}].covariates")


def _unknown_name(name: str, model: Model, key: str, arm: Arm) -> InputError:
    """The fault for a name that nothing defines. It is likeliest to mean a parameter that is unused."""
    system = model.system
    statement = next(item for item in system.statements if name in names_in(item.expression))
    given = [*model.parameters, *arm.covariates]
    spare = [other for other in given if other not in system.free_names]
    others = [*given, *(item.name for item in system.statements if item is not statement), *system.states]
    question = did_you_mean(name, spare) or did_you_mean(name, [*others, system.independent])
    fix = f"{question} If not, add" if question else "Add"
    fix += f" it to [{key}.parameters], or to the covariates of every arm"
    if name.lower() == "time":
        fix = f"The independent variable is called '{system.independent}'"
    return fault_in(statement, f"{shown(name)} is not defined", fix)
