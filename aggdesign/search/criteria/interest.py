"""The quantities of interest, as linear functions of the estimated parameters."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.engine.compiler.formula import Formula
from aggdesign.population.population import Population, entries
from aggdesign.study import Study
from aggdesign.study.language.parser import parse_expression


class Interest(NamedTuple):
    names: tuple[str, ...]
    values: Floats
    gradients: Floats
    """A row for each quantity, a column for each estimated parameter."""


def interest_of(study: Study, population: Population, theta: Floats) -> Interest:
    """The `parameters` and the `derived` quantities; every parameter where neither is given."""
    settings = study.optimize
    names = tuple(dict.fromkeys((*settings.parameters, *settings.derived))) or population.names
    values, gradients = np.zeros(len(names)), np.zeros((len(names), len(theta)))
    for row, name in enumerate(names):
        if name in settings.derived:
            values[row], gradients[row] = _derived(name, settings.derived[name], population, theta)
        elif name in population.names:
            column = population.names.index(name)
            values[row], gradients[row, column] = theta[column], 1.0
        elif any(entry.name == name for entry in entries(study.model)):
            fix = "Remove it from the list, or estimate it"
            raise InputError(f"'{name}' is fixed, so it has no precision", fix, place="optimize.parameters")
        else:
            fix = suggestion(name, (*population.names, *settings.derived))
            raise InputError(f"There is no parameter '{name}'", fix, place="optimize.parameters")
    return Interest(names, values, gradients)


def values_of(study: Study, population: Population, thetas: Floats) -> Floats:
    """The same quantities at each row of `thetas`."""
    settings, columns = study.optimize, []
    for name in tuple(dict.fromkeys((*settings.parameters, *settings.derived))) or population.names:
        if name in settings.derived:
            formula, points = _formula(settings.derived[name], population, thetas)
            columns.append(formula.value(points))
        else:
            columns.append(thetas[:, population.names.index(name)])
    return np.column_stack(columns)


@lru_cache(maxsize=64)
def _parsed(text: str, names: tuple[str, ...]) -> Formula:
    return Formula(parse_expression(text), names)


def _formula(text: str, population: Population, thetas: Floats) -> tuple[Formula, Floats]:
    """A formula of the typical values, estimated ones first, and those values at each theta."""
    estimated = population.names[: population.typical]
    fixed = {name: item.value for name, item in population.model.parameters.items() if name not in estimated}
    points = np.column_stack(
        [thetas[:, : population.typical], np.tile(list(fixed.values()), (len(thetas), 1))]
    )
    return _parsed(text, (*estimated, *fixed)), points


def _derived(name: str, text: str, population: Population, theta: Floats) -> tuple[float, Floats]:
    place, typical = f"optimize.derived.{name}", population.typical
    try:
        formula, point = _formula(text, population, theta[None])
    except InputError as error:
        raise error.at(place=place) from None
    value, gradient = float(formula.value(point)[0]), np.zeros(len(theta))
    gradient[:typical] = formula.gradient(point)[0, :typical]
    if not np.isfinite([value, *gradient]).all():
        raise InputError("It is not finite at the model's values", place=place)
    if not gradient.any():
        raise InputError("It depends on no estimated parameter, so no design can improve it", place=place)
    return value, gradient
