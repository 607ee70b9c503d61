"""Whether a generator can produce what the arms of a study ask for."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown, within
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.schedule import DoseEvent
from aggdesign.study.language.evaluation import names_used
from aggdesign.study.language.expressions import Name
from aggdesign.study.model.arguments import variable_of
from aggdesign.study.settings.generator_curves import CurvePlan, as_read, curve_plan
from aggdesign.study.settings.generator_outputs import check_pair

if TYPE_CHECKING:
    from aggdesign.study.settings.generator import Generator
    from aggdesign.study.study import Study


def check_generator(generator: "Generator", study: "Study") -> None:
    """Refuse a study that samples an output, or gives a dose, that the generator has no counterpart of."""
    _check_renames(generator, study)
    for name, generated in generator.errors(study.model).items():
        key = generator.output_key(name) if generator.output_key(name) in generator.outputs else name
        check_pair(name, generated, study.model.outputs[name], f"generator.outputs.{key}")
    for number, arm in enumerate(study.arms, 1):
        _check_outputs(generator, study, arm)
        _check_dosed_states(generator, arm)
        if generator.profiles and not arm.awaits_rows:
            _check_doses_by_covariates(generator, arm, f"arms[{number}].doses")
            _check_export_dosing(generator, arm, f"arms[{number}].doses")
    if generator.model is None:
        _check_plan(generator, study)
    if generator.profiles and generator.doses is None:
        doses = [dose for arm in study.arms if not arm.awaits_rows for dose in arm.regimen.doses]
        if len({(dose.state, dose.form, dose.value) for dose in doses}) > 1:
            cause = "The doses differ in route or duration, and the exported curves show only one"
            raise InputError(cause, "Give every dose the route and duration of the export", "arms")


def check_uncertainty(generator: "Generator") -> None:
    """Refuse an uncertainty of what the generator lacks. An SBML model's ids are known once it is read."""
    if not generator.uncertainty:
        return
    if generator.profiles and not generator.parameters:
        cause = "An exported population (profiles) has no parameters, so it takes no uncertainty"
        fix = (
            "Export populations at other values and list them in optimize.scenarios, or give the model itself"
        )
        raise InputError(cause, fix, "uncertainty")
    if isinstance(generator.uncertainty, Mapping):
        for name in generator.uncertainty:
            if name not in generator.parameters and not (generator.sbml and "." not in name):
                cause = f"The generator has no typical value {shown(name)}"
                raise InputError(cause, suggestion(name, generator.parameters), f"uncertainty.{name}")


def _check_renames(generator: "Generator", study: "Study") -> None:
    if any(arm.awaits_rows for arm in study.arms):
        return
    model = study.model
    covariates = [name for arm in study.arms for name in arm.joint_covariates.order]
    known = [*model.system.states, *model.outputs, *covariates]
    for name in generator.rename:
        if name not in known and name not in model.covariate_names:
            cause = f"The model has no state, output or covariate {shown(name)}"
            fix = suggestion(name, known) + " The model's name comes first"
            raise InputError(cause, fix, "generator.rename")


def _check_outputs(generator: "Generator", study: "Study", arm: Arm) -> None:
    entries = generator.errors(study.model)
    for name in arm.sample_times:
        is_not_computed = generator.model is not None and generator.output_key(name) not in generator.outputs
        if name not in entries or is_not_computed:
            fix = f"Add {name} to [generator.outputs] with its residual error, or map it with rename"
            if not study.model.outputs[name].form.is_continuous:
                fix = f"Add {name} = {{}} to [generator.outputs], and define it in the generator's equations"
                if generator.model is None:
                    fix += " from its curves, with their parameters. Or name its own curve with from"
            raise InputError(f"The generator has no output for '{name}'", fix, "generator.outputs")


def _check_plan(generator: "Generator", study: "Study") -> None:
    """For a generator that is not itself a model: what it reads, and what it computes from that."""
    try:
        plan = curve_plan(study)
    except InputError as error:
        raise within("generator", error) from None
    if plan.computed and not plan.read:
        cause = f"No output depends on a curve of the generator's {generator.kind}"
        raise InputError(cause, f"Use one in the equations, or remove {generator.kind}", "generator")
    for number, arm in enumerate(study.arms, 1):
        if arm.awaits_rows:
            continue
        for name in plan.covariates.values():
            if name not in arm.joint_covariates.order:
                cause = f"The generator uses the covariate '{name}', which this arm does not give"
                raise InputError(cause, "Give it in every arm", f"arms[{number}].covariates")
        if generator.profiles:
            _check_unscaled(generator, study, plan, arm, f"arms[{number}].doses")


def _check_unscaled(generator: "Generator", study: "Study", plan: CurvePlan, arm: Arm, place: str) -> None:
    """Curves are scaled with the dose, to 0 without one. An exported chance or hazard is not."""
    share = generator.share_of_export(
        [event for event in arm.schedule.events if isinstance(event, DoseEvent)]
    )
    has_own_doses = not set(arm.dose_covariates).isdisjoint(arm.joint_covariates.varying)
    if share is not None and math.isclose(share, 1, rel_tol=1e-4) and not has_own_doses:
        return
    definitions = plan.system.of_kind("define")
    outputs = generator.errors(study.model)
    for name in arm.sample_times:
        further = [definitions[plan.computed[variable_of(name, key)]] for key in outputs[name].arguments]
        bare = [item.expression.name for item in further if isinstance(item.expression, Name)]
        is_read = name in plan.read or any(as_read(column) in plan.read for column in bare)
        if is_read and not outputs[name].form.is_continuous:
            cause = (
                f"These are not the doses of the profiles, and an exported {outputs[name].form.variable} "
                f"({name}) cannot be scaled with the dose"
            )
            fix = (
                f"Export the concentration, and define {name} from it in the generator's equations. For an "
                "export without any dose, write doses = [] in [generator]"
            )
            raise InputError(cause, fix, place)


def _check_dosed_states(generator: "Generator", arm: Arm) -> None:
    if generator.model is None:
        return
    states = generator.model.system.states
    for dose in arm.doses:
        if generator.rename.get(dose.to, dose.to) not in states:
            example = states[0] if states else "state"
            cause = f"The generator has no state for the doses to '{dose.to}'"
            fix = f'Map it, as in rename = {{ {dose.to} = "{example}" }}'
            raise InputError(cause, fix, "generator.rename")


def _check_doses_by_covariates(generator: "Generator", arm: Arm, place: str) -> None:
    """Exported curves can be scaled to each subject's amount, but not stretched to their duration."""
    varying = arm.joint_covariates.varying
    for number, dose in enumerate(arm.doses, 1):
        if dose.is_endless and generator.doses is None:
            cause = "Profiles of a single dose cannot show an infusion that has always run"
            raise InputError(
                cause, "Export this dosing, and state it in the generator's doses", f"{place}[{number}]"
            )
        names = [name for name in dose.uses if name in varying]
        if not names:
            continue
        if dose.rate is not None or not set(names_used(dose.duration)).isdisjoint(varying):
            cause = f"This infusion's rate or length depends on '{names[0]}', and the profiles show only one"
            fix = "Give an amount over a fixed duration, or write the generator as equations"
            raise InputError(cause, fix, f"{place}[{number}]")
        if not generator.linear:
            cause = f"This dose depends on '{names[0]}', and the profiles were simulated with one amount"
            fix = "Give a fixed amount or, if the kinetics are linear, add linear = true to [generator]"
            raise InputError(cause, fix, f"{place}[{number}]")


def _check_export_dosing(generator: "Generator", arm: Arm, place: str) -> None:
    doses = [event for event in arm.schedule.events if isinstance(event, DoseEvent)]
    share = generator.share_of_export(doses)
    if not doses or (share is not None and math.isclose(share, 1, rel_tol=1e-4)):
        return
    if share is None and generator.doses is not None:
        raise InputError(
            "These are not the doses that the profiles were simulated with", "Export this dosing", place
        )
    if not generator.linear:
        exported = "other amounts" if generator.dose is None else f"one dose of {generator.dose:g} at time 0"
        fix = "Export this dosing or, if the kinetics are linear, add linear = true to [generator]"
        raise InputError(f"The profiles were simulated with {exported}, not with this dosing", fix, place)
