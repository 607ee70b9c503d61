"""Whether a generator can produce what the arms of a study ask for."""

import math
from typing import TYPE_CHECKING

from aggdesign.core.errors import InputError, suggestion
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.schedule import DoseEvent
from aggdesign.study.faults import shown

if TYPE_CHECKING:
    from aggdesign.study.settings.generator import Generator
    from aggdesign.study.study import Study


def check_generator(generator: "Generator", study: "Study") -> None:
    model = study.model
    known = [*model.system.states, *model.outputs, *(name for arm in study.arms for name in arm.covariates)]
    for name in generator.rename:
        if name not in known and name not in model.covariate_names:
            cause = f"The model has no state, output or covariate {shown(name)}"
            raise InputError(
                cause, suggestion(name, known) + " The model's name comes first", "generator.rename"
            )
    errors = generator.errors(model)
    for number, arm in enumerate(study.arms, 1):
        for name in arm.samples:
            if name not in errors or (
                generator.model and generator.output_key(name) not in generator.outputs
            ):
                fix = f"Add {name} to [generator.outputs] with its residual error, or map it with rename"
                raise InputError(f"The generator has no output for '{name}'", fix, "generator.outputs")
        for dose in arm.doses if generator.model else ():
            states = generator.model.system.states if generator.model else ()
            if generator.rename.get(dose.to, dose.to) not in states:
                fix = f'Map it, as in rename = {{ {dose.to} = "{states[0] if states else "state"}" }}'
                raise InputError(
                    f"The generator has no state for the doses to '{dose.to}'", fix, "generator.rename"
                )
        if generator.kind == "profiles":
            _check_export_dosing(generator, arm, f"arms[{number}].doses")
    shapes = {(dose.to, dose.duration, dose.rate) for arm in study.arms for dose in arm.doses}
    if generator.kind == "profiles" and generator.doses is None and len(shapes) > 1:
        cause = "The doses differ in route or duration, and the exported curves show only one"
        raise InputError(cause, "Give every dose the route and duration of the export", "arms")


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
