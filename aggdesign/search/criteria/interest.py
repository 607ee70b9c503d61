"""The quantities of interest: `optimize.parameters` and `optimize.derived`, with their gradients."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.engine.compiler.formula import Formula
from aggdesign.population.population import Population, entries
from aggdesign.study import Optimize, Study
from aggdesign.study.language.parser import parse_expression

_PLACE = "optimize.parameters"


class Interest(NamedTuple):
    """The quantities of interest, linearised at one set of parameter values.

    Attributes:
        names: The parameters first, then the derived quantities.
        values: On their natural scale, (quantities,).
        gradients: In the estimated parameters, (quantities, parameters).
    """

    names: tuple[str, ...]
    values: Floats
    gradients: Floats

    def relative_gradients(self, criterion: str) -> Floats:
        """Each gradient over its quantity's value. A value of 0 is refused in the name of `criterion`."""
        zero = [name for name, value in zip(self.names, self.values, strict=True) if value == 0]
        if zero:
            cause = f"Criterion {criterion} uses relative errors, and the value of {', '.join(zero)} is 0"
            raise InputError(cause, "List the other parameters, or use Ds", place=_PLACE)
        return self.gradients / self.values[:, None]


def interest_of(study: Study, population: Population, theta: Floats) -> Interest:
    """The `parameters` and the `derived` quantities at `theta`; every parameter where neither is given."""
    settings = study.optimize
    names = _names(settings, population)
    values = np.zeros(len(names))
    gradients = np.zeros((len(names), len(theta)))
    for row, name in enumerate(names):
        if name in settings.derived:
            values[row], gradients[row] = _derived(name, settings.derived[name], population, theta)
        elif name in population.names:
            column = population.names.index(name)
            values[row] = theta[column]
            gradients[row, column] = 1.0
        elif any(entry.name == name for entry in entries(study.model)):
            fix = "Remove it from the list, or estimate it"
            raise InputError(f"'{name}' is fixed, so it has no precision", fix, place=_PLACE)
        else:
            fix = suggestion(name, (*population.names, *settings.derived))
            raise InputError(f"There is no parameter '{name}'", fix, place=_PLACE)
    return Interest(names, values, gradients)


def values_of(study: Study, population: Population, thetas: Floats) -> Floats:
    """The quantities of interest (rows, quantities) at each of many parameter vectors (rows, parameters)."""
    settings = study.optimize
    columns = []
    for name in _names(settings, population):
        if name in settings.derived:
            formula, points = _formula(settings.derived[name], population, thetas)
            columns.append(formula.value(points))
        else:
            columns.append(thetas[:, population.names.index(name)])
    return np.column_stack(columns)


def with_default_interest(study: Study, population: Population) -> Study:
    """The study with the typical values as its quantities of interest, unless it names its own."""
    settings = study.optimize
    if settings.parameters or settings.derived:
        return study
    typical_names = population.names[: population.typical]
    return study.unchecked(optimize=settings.unchecked(parameters=typical_names))


def _names(settings: Optimize, population: Population) -> tuple[str, ...]:
    named = dict.fromkeys((*settings.parameters, *settings.derived))
    return tuple(named) or population.names


@lru_cache(maxsize=64)
def _parsed(text: str, names: tuple[str, ...]) -> Formula:
    return Formula(parse_expression(text), names)


def _formula(text: str, population: Population, thetas: Floats) -> tuple[Formula, Floats]:
    """A formula of the typical values, estimated ones first, and those values at each theta."""
    estimated = population.names[: population.typical]
    parameters = population.model.parameters
    fixed = {name: parameter.value for name, parameter in parameters.items() if name not in estimated}
    fixed_columns = np.tile(list(fixed.values()), (len(thetas), 1))
    points = np.column_stack([thetas[:, : population.typical], fixed_columns])
    return _parsed(text, (*estimated, *fixed)), points


def _derived(name: str, text: str, population: Population, theta: Floats) -> tuple[float, Floats]:
    """The value of a derived quantity, and its gradient in all estimated parameters."""
    place = f"optimize.derived.{name}"
    try:
        formula, point = _formula(text, population, theta[None])
    except InputError as error:
        raise error.at(place=place) from None
    value = float(formula.value(point)[0])
    gradient = np.zeros(len(theta))
    gradient[: population.typical] = formula.gradient(point)[0, : population.typical]
    if not np.isfinite([value, *gradient]).all():
        raise InputError("It is not finite at the model's values", place=place)
    if not gradient.any():
        raise InputError("It depends on no estimated parameter, so no design can improve it", place=place)
    return value, gradient
