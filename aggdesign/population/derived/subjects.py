"""Subjects of a model, and what their parameters and covariates give without solving anything."""

from bisect import bisect_right
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.population.derived.people import People
from aggdesign.population.derived.sloped import Sloped, calculated
from aggdesign.population.population import Population
from aggdesign.study.design.covariates.joint import START
from aggdesign.study.language.equations import Equations, Statement
from aggdesign.study.language.expressions import Expression
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import names_behind
from aggdesign.study.model.derived_terms import Setting


class Subjects(NamedTuple):
    """A batch of subjects, a row each.

    Attributes:
        population: Their model.
        phi: (rows, inputs).
        phi_slopes: The derivatives of its leading columns, (rows, directions, columns).
        people: Gives covariates and doses.
        persons: Which of the people each subject is, (rows,).
    """

    population: Population
    phi: Floats
    phi_slopes: Floats
    people: People
    persons: Ints

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return len(self.phi), self.phi_slopes.shape[2]

    def value(
        self, expression: Expression, setting: Setting, time: float = START, clock: float = 0.0
    ) -> Sloped:
        """An expression that reads no state.

        Args:
            expression: Of the model's names.
            setting: The arm and its covariates.
            time: When the covariates and the occasion are looked up.
            clock: The value of the independent variable.
        """
        model = self.population.model
        definitions, leaves = needed_for(model.system, expression)
        values = {model.independent: Sloped.constant(clock, self.shape)}
        if covariate_names := [
            name for name in leaves if name not in model.parameters and name not in values
        ]:
            covariates = self.people.covariates(setting, time)
            for name in covariate_names:
                of_people = np.broadcast_to(covariates[name], self.people.count)
                values[name] = Sloped.constant(of_people[self.persons], self.shape)
        occasion = max(bisect_right(self.people.arms[setting.arm].occasions, time) - 1, 0)
        values |= {name: self._parameter(name, occasion) for name in leaves if name in model.parameters}
        for statement in definitions:
            values[statement.name] = calculated(statement.expression, values, self.shape)
        return calculated(expression, values, self.shape)

    def _parameter(self, name: str, occasion: int) -> Sloped:
        """On its natural scale."""
        signature = self.population.signature
        linked = np.zeros(len(self.phi))
        slopes = np.zeros(self.shape)
        for column, item in enumerate(signature.inputs):
            if item.name == name and item.occasion in (None, occasion):
                linked += self.phi[:, column]
                if column < signature.directions:
                    slopes += self.phi_slopes[:, column]
        link = self.population.model.parameters[name].link
        if link == "identity":
            return Sloped(linked, slopes)
        value = np.exp(linked) if link == "log" else 1 / (1 + np.exp(-linked))
        rate = value if link == "log" else value * (1 - value)
        return Sloped(value, slopes * rate[:, None])


@lru_cache(maxsize=4096)
def needed_for(system: Equations, expression: Expression) -> tuple[tuple[Statement, ...], tuple[str, ...]]:
    """The definitions behind an expression, in order, and the other names that it or they read."""
    if not any(names_in(expression)):
        return (), ()
    behind = names_behind(system, Statement("define", "", expression, "", 0))
    definitions = system.of_kind("define")
    in_order = tuple(statement for name, statement in definitions.items() if name in behind)
    return in_order, tuple(sorted(behind - definitions.keys()))


def typical_phi(population: Population, thetas: Floats) -> Floats:
    """The typical subject's row of phi at each theta. A value outside its link's range gives NaN."""
    phi = np.tile(population.mu_start, (len(thetas), 1))
    for place, column in enumerate(population.columns.tolist()):
        link = population.signature.inputs[column].link
        values = thetas[:, place]
        if link != "identity":
            values = np.log(values if link == "log" else values / (1 - values))
        phi[:, column] = values
    return phi


def typical_slopes(population: Population, theta: Floats) -> Floats:
    """The derivatives (directions, parameters) of the typical subject's phi."""
    slopes = np.zeros((population.signature.directions, len(theta)))
    with suppress(ZeroDivisionError):  # Such a theta has no phi either.
        slopes[population.columns, np.arange(population.typical)] = population.mu_slope(theta)
    return slopes
