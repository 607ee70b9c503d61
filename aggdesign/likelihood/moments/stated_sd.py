"""An `sd` that is an expression, as the linearised methods take it.

It counts as a proportional error of variance 1 on a prediction of its own, as in NONMEM's Y = F + W*EPS(1).
With interaction, the square root of a sum counts as one independent error for each term of the sum. So
sqrt(A^2 + (P*cp)^2) is the very model of `add_sd` and `prop_sd`.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.linear_algebra import EXACTLY_EQUAL
from aggdesign.engine.predictor import Solver, predictor_for
from aggdesign.population.arguments import PREDICTION, ArgumentSolver, Expansion, expand
from aggdesign.population.population import Population
from aggdesign.study import Model
from aggdesign.study.language.equations import Equations, Statement
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.language.statements import influences
from aggdesign.study.model.arguments import variable_of

_SD = 1
_FIRST_TERM = 2
"""Places on the axis of arguments. The terms of the variance follow the SD, if any output has several."""

_Variables = Mapping[str, tuple[str, ...]]
_with_terms: WeakKeyDictionary[Solver, tuple[Solver, Expansion]] = WeakKeyDictionary()


def only_in_sds(model: Model) -> frozenset[str]:
    """The names that bear on some output's `sd`, and on no prediction."""
    return _only_in_sds(model.system, tuple(model.outputs), _with_sd(model))


def refuse_random_sds(model: Model) -> None:
    """Refuse to estimate a variance that moves no prediction, as a linearised model does not show it."""
    hidden = only_in_sds(model)
    for name, parameter in model.parameters.items():
        if name in hidden and (parameter.estimates("iiv_var") or parameter.estimates("iov_var")):
            cause = (
                f"A linearised model tells nothing of the variability of {name}, which bears only on an sd"
            )
            fix = "Use exact for the information, and quadrature or saem for a fit; or fix that variance"
            raise InputError(cause, fix, f"model.parameters.{name}")


def solve_with_terms(
    population: Population, solver: Solver, phi: Floats, order: int, schedule_of: Ints, strict: bool
) -> Floats:
    """As `ArgumentSolver.solve`, with the terms of each variance as further arguments."""
    model = population.model
    system, variables = _system_with_terms(model.system, tuple(model.outputs), _with_sd(model))
    if system is model.system:
        return ArgumentSolver(population, solver).solve(phi, order, schedule_of, strict=strict)
    if solver not in _with_terms:
        signature = solver.predictor.signature
        hidden = [(variable, None) for of_output in variables.values() for variable in of_output]
        wider = dataclasses.replace(signature, outputs=(*signature.outputs, *hidden))
        expansion = expand(solver.schedules, variables)
        expanded = Solver(predictor_for(system, wider), expansion.schedules, solver.tolerance)
        _with_terms[solver] = expanded, expansion
    expanded, expansion = _with_terms[solver]
    return expansion.gather(expanded.solve(phi, order, schedule_of, strict=strict), schedule_of)


def independent_parts(arguments: Floats, population: Population) -> tuple[Floats, Floats]:
    """The SDs of the independent errors that make up each sample's.

    Args:
        arguments: (rows, samples, arguments, components).
        population: The model.

    Returns:
        The SDs with their derivatives, (rows, samples, parts, components), and the sign with which each
        one's square counts, (rows, samples, parts).
    """
    if arguments.shape[2] == _FIRST_TERM:
        sds = arguments[:, :, _SD:]
        return sds, np.ones(sds.shape[:3])
    terms = arguments[:, :, _FIRST_TERM:]
    signs = np.sign(terms[..., 0])
    roots = np.sqrt(np.abs(terms[..., :1]))
    divisors = np.where(roots > 0, roots, np.inf)
    sds = terms * signs[..., None] / (2 * divisors)
    sds[..., :1] = roots
    signature = population.signature
    if terms.shape[3] > 1 + signature.directions:
        products = sds[..., 1 : 1 + signature.curved, None] * sds[..., None, 1 : 1 + signature.directions]
        sds[..., signature.second] -= products / divisors[..., None]
    return sds, signs


def is_impossible(arguments: Floats) -> Bools:
    """Where an SD is not above 0, (rows, samples). It may vanish with the prediction, but for rounding."""
    sds = arguments[:, :, _SD, 0]
    vanishes = (sds > -EXACTLY_EQUAL) & (np.abs(arguments[:, :, PREDICTION, 0]) < EXACTLY_EQUAL)
    return ~(sds > 0) & ~vanishes


def _with_sd(model: Model) -> tuple[str, ...]:
    return tuple(name for name, output in model.outputs.items() if output.sd is not None)


@lru_cache(maxsize=128)
def _only_in_sds(system: Equations, outputs: tuple[str, ...], with_sd: tuple[str, ...]) -> frozenset[str]:
    behind_sds = influences(system, [variable_of(name, "sd") for name in with_sd])
    return frozenset(behind_sds - influences(system, outputs))


@lru_cache(maxsize=128)
def _system_with_terms(
    system: Equations, outputs: tuple[str, ...], with_sd: tuple[str, ...]
) -> tuple[Equations, _Variables]:
    """The equations with a definition of each term, and each output's hidden variables."""
    definitions = system.of_kind("define")
    variables: dict[str, tuple[str, ...]] = dict.fromkeys(outputs, ())
    added: list[Statement] = []
    for output in with_sd:
        sd = definitions[variable_of(output, "sd")]
        of_output = [
            dataclasses.replace(sd, name=f"term {number} of the {sd.name}", expression=term)
            for number, term in enumerate(_terms(_square(Name(sd.name), definitions), definitions), 1)
        ]
        variables[output] = (sd.name, *(statement.name for statement in of_output))
        added += of_output
    if len(added) == len(with_sd):
        return system, variables
    others = [statement for statement in system.statements if statement.kind != "define"]
    return dataclasses.replace(system, statements=(*definitions.values(), *added, *others)), variables


def _square(sd: Expression, definitions: Mapping[str, Statement]) -> Expression:
    match _defined(sd, definitions):
        case Call("sqrt", (variance,)) | Call("^", (variance, Number(0.5))):
            return variance
    return Call("*", (sd, sd))


def _terms(variance: Expression, definitions: Mapping[str, Statement]) -> Iterator[Expression]:
    """The terms of a sum. A name counts as one term, unless it stands for the whole sum."""
    pending = [_defined(variance, definitions)]
    while pending:
        match pending.pop():
            case Call("+", operands):
                pending += operands
            case term:
                yield term


def _defined(expression: Expression, definitions: Mapping[str, Statement]) -> Expression:
    while isinstance(expression, Name) and expression.name in definitions:
        expression = definitions[expression.name].expression
    return expression
