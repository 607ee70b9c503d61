"""What a study's arms ask of an SBML model, and which of that it cannot give."""

from collections.abc import Mapping

from aggdesign.core.errors import InputError
from aggdesign.generators.cohort import doses_of
from aggdesign.generators.sources.sbml.document import Declared
from aggdesign.study import Generator, Study
from aggdesign.study.design.steady_states import needs_superposition
from aggdesign.study.settings.generator_curves import CurvePlan


def may_be_infused(study: Study, generator: Generator) -> set[str]:
    """The ids whose doses have a length that covariates give, even if it is 0 for the typical subject."""
    doses = (dose for arm in study.arms for dose in arm.doses if dose.uses and (dose.duration or dose.rate))
    return {generator.rename.get(dose.to, dose.to) for dose in doses}


def sampled_at_points(study: Study, plan: CurvePlan) -> set[str]:
    """The ids behind the outputs that an arm samples at a single time, and behind their arguments."""
    names = {sample.output for arm in study.arms for sample in arm.plan if sample.start is None}
    names |= plan.computed.keys() - study.model.outputs.keys()
    return {plan.read[curve].column for name in names for curve in plan.read_for(name)}


def check_steady_states(study: Study, file: str) -> None:
    """Nothing tells whether an SBML model is linear, so its steady states cannot be added up."""
    for number, arm in enumerate(study.arms, 1):
        if needs_superposition(doses_of(arm.schedule)):
            cause = f"One steady state is added to another, and the amounts in {file} may not add up"
            fix = "Give both at one time with one interval, or list the doses with `count`"
            raise InputError(cause, fix, f"arms[{number}].doses", study.source)


def check_changing(
    study: Study, ids: Mapping[str, str], declared: Declared, has_events: bool, file: str
) -> None:
    """A covariate can change during a course only as a plain parameter, which the model reads as it runs.

    Args:
        study: Gives the arms.
        ids: The id of each covariate that reaches the model.
        declared: The model's ids, and how they depend on one another.
        has_events: Whether it has any.
        file: What messages call it.
    """
    for number, arm in enumerate(study.arms, 1):
        joint = arm.joint_covariates
        for name in filter(ids.__contains__, joint.changing):
            set_once = sorted(other for other, used in declared.computed_from.items() if ids[name] in used)
            fix = "Hold it at one value in each arm, or write the generator as equations"
            if ids[name] not in declared.parameters - declared.integrated:
                reason = f"'{ids[name]}' is not a plain parameter in {file}"
            elif set_once:
                reason = f"{file} computes '{set_once[0]}' from it only once, at the start"
                fix = "Make that initial assignment an assignment rule, or hold the covariate at one value"
            elif has_events:
                reason = f"{file} has events, which could miss the change"
            elif min(joint.change_times, default=0.0) < 0:
                reason = f"{file} starts at time 0, after one of the arm's changes"
                fix = "Shift the times"
            else:
                continue
            cause = f"The covariate '{name}' changes over time, and {reason}"
            raise InputError(cause, fix, f"arms[{number}].covariates.{name}", study.source)
