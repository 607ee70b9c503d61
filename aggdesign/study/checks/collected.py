"""What the further arguments of an output may read, where its samples are collections."""

from aggdesign.core.errors import InputError
from aggdesign.study.language.statements import names_behind
from aggdesign.study.model.arguments import variable_of
from aggdesign.study.model.model import Model


def check_collected(model: Model, name: str, table: str = "model") -> None:
    """Refuse an argument that reads the output. It would get the total, and not the collection's gain."""
    system = model.system
    definitions = system.of_kind("define")
    totals = {name}
    if name in definitions:
        totals |= names_behind(system, definitions[name]) & set(system.states)
    for key in model.outputs[name].arguments:
        if read := sorted(totals & names_behind(system, definitions[variable_of(name, key)])):
            cause = f"{name} is collected, but its {key} would read the running total of {read[0]}"
            fix = f"Write {key} without {read[0]}. An error in proportion to the amount collected is prop_sd"
            raise InputError(cause, fix, f"{table}.outputs.{name}.{key}")
