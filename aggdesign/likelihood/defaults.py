"""Which method serves a model when the user names none, and whether a named one can."""

from aggdesign.likelihood.method import Fim, Method
from aggdesign.likelihood.quadrature.rules import MOST_QUADRATURE_EFFECTS
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import Population
from aggdesign.study import Model


def method_for(model: Model, name: str) -> Method:
    """The method of this name. It is refused if it cannot serve the model."""
    method = method_named(name)
    if not model.is_classical:  # Every method serves one that is.
        method.check(model)
    return method


def information_method(model: Model, name: str | None = None) -> Method:
    """The method of this name, or else `fo` for a classical model and `exact` for any other."""
    if name is None:
        name = "fo" if model.is_classical else "exact"
    return method_for(model, name)


def usual_estimator(population: Population, if_classical: str) -> Method:
    """The estimator for a model whose study plans none. For a classical model, each command has its own."""
    if population.model.is_classical:
        return method_named(if_classical)
    return method_named("quadrature" if population.effects <= MOST_QUADRATURE_EFFECTS else "saem")


def usual_fim(model: Model) -> Fim:
    """Only in a classical model do typical values and variances share little information."""
    return "block" if model.is_classical else "full"
