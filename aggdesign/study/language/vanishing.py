"""Which definitions fall to 0 with a variable, as far as their form shows."""

from aggdesign.study.language.equations import Equations
from aggdesign.study.language.expressions import Call, Expression, Name, Number


def vanishing_with(system: Equations, variable: str) -> set[str]:
    """The names that are 0 wherever this variable is."""
    definitions = system.of_kind("define")
    while variable in definitions and isinstance(alias := definitions[variable].expression, Name):
        variable = alias.name
    zeros = {variable}
    for name, statement in definitions.items():
        if _vanishes(statement.expression, zeros):
            zeros.add(name)
    return zeros


def _vanishes(expression: Expression, zeros: set[str]) -> bool:
    match expression:
        case Name(name):
            return name in zeros
        case Number(value):
            return value == 0
        case Call("^", (_, Number(0))):
            return False
        case Call("^" | "/" | "sqrt" | "abs" | "neg", (first, *_)):
            return _vanishes(first, zeros)
        case Call("*" | "min", operands):
            return any(_vanishes(operand, zeros) for operand in operands)
        case Call("+" | "-" | "max", operands):
            return all(_vanishes(operand, zeros) for operand in operands)
        case Call("ifelse", (_, *branches)):
            return all(_vanishes(branch, zeros) for branch in branches)
    return False
