"""Which curves are read from an export, an SBML model or a function, and which are computed from those.

Such a generator may have `equations` without states, such as a response to its concentration. Its outputs'
further keys are further definitions of the same kind.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.study.language.equations import Equations
from aggdesign.study.language.statements import fault_in, influences, parse_equations
from aggdesign.study.model.arguments import argument_statements, variable_of

if TYPE_CHECKING:
    from aggdesign.study.settings.generator import Generator
    from aggdesign.study.study import Study

_PLACEHOLDER = "no_equations_ = 0"  # Further keys are parsed together with equations, so there must be one.


class Reading(NamedTuple):
    """A column, an SBML id or a key of a function's answer, with its factor and the key that asks for it."""

    column: str
    scale: float
    place: str


class CurvePlan(NamedTuple):
    """How a generator that is not itself a model gives each curve that a sample may name.

    Attributes:
        system: The definitions of what is computed.
        read: What is read, by the name that a sample asks for. That is an output of the model, or `as_read`.
        computed: For the name of each other output and further argument, its variable in `system`.
        covariates: The arms' name for each covariate that `system` uses.
    """

    system: Equations
    read: Mapping[str, Reading]
    computed: Mapping[str, str]
    covariates: Mapping[str, str]

    def read_for(self, name: str) -> list[str]:
        """The curves that are read to give this one."""
        if name in self.read:
            return [name]
        behind = influences(self.system, [self.computed[name]])
        return [
            as_read(used) for used in self.system.free_names if used in behind and as_read(used) in self.read
        ]


def as_read(name: str) -> str:
    """What a sample calls a curve that the definitions use. With its spaces, it is no output's name."""
    return f"{name} as read"


def definitions_of(generator: "Generator", independent: str) -> Equations:
    """Its equations and further keys, which must be definitions without states."""
    text = generator.equations if generator.equations.strip() else _PLACEHOLDER
    typed = parse_equations(text, independent)
    for statement in typed.statements:
        if statement.kind != "define":
            cause = f"The equations of a generator given by {generator.kind} can only define variables"
            fix = "Compute them from its curves at the same time, or write the whole generator as equations"
            raise fault_in(statement, cause, fix)
    return parse_equations(text, independent, "", tuple(argument_statements(typed, generator.outputs)))


def curve_plan(study: "Study") -> CurvePlan:
    """That of the study's generator. A name that is no definition, parameter or covariate is read."""
    generator = study.generator
    assert generator is not None
    system = definitions_of(generator, study.model.independent)
    definitions = system.of_kind("define")
    read = {}
    computed = {}
    for name, output in generator.errors(study.model).items():
        key = generator.output_key(name) if generator.output_key(name) in generator.outputs else name
        if key in definitions:
            computed[name] = key
        else:
            read[name] = Reading(output.source or generator.output_key(name), output.scale, _from(key))
        computed |= {variable_of(name, further): variable_of(key, further) for further in output.arguments}

    of_arms = [name for arm in study.arms for name in arm.joint_covariates.order]
    ours = {generator.rename.get(name, name): name for name in (*study.model.covariate_names, *of_arms)}
    used = influences(system, computed.values())
    covariates = {}
    for name in system.free_names:
        if name not in used or name in generator.parameters:
            continue
        if name in ours:
            covariates[name] = ours[name]
        elif (entry := generator.outputs.get(name)) is not None:
            read[as_read(name)] = Reading(
                entry.source or generator.output_key(name), entry.scale, _from(name)
            )
        else:
            read[as_read(name)] = Reading(name, 1.0, f"generator.{_first_use(system, name)}")
    return CurvePlan(system, read, computed, covariates)


def check_definitions(generator: "Generator", system: Equations) -> None:
    """Refuse a name that has two meanings, and a parameter of an export that nothing uses."""
    for name, statement in system.of_kind("define").items():
        if name in generator.parameters:
            raise fault_in(
                statement, f"'{name}' is a parameter and also has an equation", "Rename one of them"
            )
        output = generator.outputs.get(name)
        if output is not None and (output.source is not None or output.scale != 1):
            cause = f"'{name}' is computed and not read, so it takes neither from nor scale"
            raise InputError(cause, "Remove that key, or name the column in an expression", f"outputs.{name}")
    for name in generator.parameters if generator.profiles else ():
        if name not in system.free_names:
            cause = (
                f"A generator given by profiles takes no 'parameters' but those of its equations, as '{name}'"
            )
            raise InputError(f"{cause} is not", "Remove it, or use it in them", f"parameters.{name}")


def _from(output: str) -> str:
    return f"generator.outputs.{output}.from"


def _first_use(system: Equations, name: str) -> str:
    """The key of a statement that depends on this name."""
    statement = next(item for item in system.statements if name in influences(system, [item.name]))
    return statement.key or f"equations[{statement.line}]"
