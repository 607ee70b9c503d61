"""The definitions that outputs' keys add to a model's equations, so that the engine solves them too."""

from collections.abc import Iterator, Mapping
from functools import reduce

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import shown
from aggdesign.study.language.equations import Equations, Statement
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.language.parser import DOSE_FUNCTIONS, parse_expression
from aggdesign.study.model.output import Output


def variable_of(output: str, key: str) -> str:
    """The name of the variable that holds one further argument. With its spaces, it is no user's name."""
    return f"{key} of {output}"


def argument_statements(typed: Equations, outputs: Mapping[str, Output]) -> Iterator[Statement]:
    """A definition of each further argument, and of the variable of an output that has none of its own."""
    for name, output in outputs.items():
        if output.form.is_followed and typed.independent == "dose":
            cause = 'A hazard is followed over time, and cannot be used with independent = "dose"'
            raise InputError(cause, "Make the dose a covariate of each arm", f"outputs.{name}")
        for key, value in output.arguments.items():
            yield _definition(name, key, value)
        if output.cumulative:
            yield _mean_score(typed, name, output)


def _definition(output: str, key: str, value: float | str) -> Statement:
    place = f"outputs.{output}.{key}"
    try:
        expression = parse_expression(value, DOSE_FUNCTIONS) if isinstance(value, str) else Number(value)
    except InputError as error:
        raise InputError(f"{error.cause}, in {shown(value)}", error.fix, place) from None
    return Statement("define", variable_of(output, key), expression, str(value), 0, place)


def _mean_score(typed: Equations, name: str, output: Output) -> Statement:
    """The sum of the cumulative chances."""
    place = f"outputs.{name}"
    if name in typed.states or name in typed.of_kind("define"):
        cause = f"The equations define {shown(name)}, but an ordered output has no variable of its own"
        raise InputError(cause, "Rename one of the two. The output's name stands for the mean score", place)
    chances: list[Expression] = [Name(variable_of(name, key)) for key in output.arguments]
    total = reduce(lambda left, right: Call("+", (left, right)), chances)
    return Statement("define", name, total, " + ".join(map(str, output.arguments.values())), 0, place)
