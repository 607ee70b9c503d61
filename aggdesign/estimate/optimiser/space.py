"""The coordinates that the optimiser moves in, where every constraint is a bound."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.estimate.optimiser.blocks import blocks
from aggdesign.estimate.optimiser.step import LINEAR, LOG, LOGIT, CoordinateBox, to_natural
from aggdesign.likelihood.method import Evaluation
from aggdesign.population.population import Entry, Population

_LINKS = {"identity": LINEAR, "log": LOG, "logit": LOGIT}
_REACH = {LINEAR: math.inf, LOG: 150.0, LOGIT: 25.0}
"""How far from 0 a coordinate may go, by its link."""
_SIZE_OF_ZERO = 0.1
"""The order of magnitude that is assumed of a parameter whose value is 0."""


class Point(NamedTuple):
    """The objective at one point of a search.

    Attributes:
        x: The coordinates, (parameters,).
        theta: The same point on the natural scale.
        ofv: The objective, as -2 log-likelihood.
        gradient: Its gradient in the coordinates.
        curvature: The stand-in for its Hessian in the coordinates, (parameters, parameters).
        evaluation: The objective with its derivatives in theta.
    """

    x: Floats
    theta: Floats
    ofv: float
    gradient: Floats
    curvature: Floats
    evaluation: Evaluation


class Space:
    """Typical values on their link scale, lone variances as they are, and Cholesky factors of the rest.

    A variance is not logged: scoring steps are then nearly exact, and 0 is an ordinary bound.

    Attributes:
        links: LINEAR, LOG or LOGIT for each parameter. Like the next five, it has shape (parameters,).
        least: The lower bounds of theta, on the natural scale.
        most: Its upper bounds.
        lower: The lower bounds of the coordinates.
        upper: Their upper bounds.
        size: The order of magnitude of each linear coordinate.
        blocks: The groups of correlated random effects, which have coordinates of their own.
        box: The arrays that a step reads.
    """

    def __init__(self, population: Population) -> None:
        ranges = [_range(population, entry) for entry in population.entries]
        self.links = np.array([link for link, _, _ in ranges], dtype=np.int64)
        self.least = np.array([low for _, low, _ in ranges], dtype=np.float64)
        self.most = np.array([high for _, _, high in ranges], dtype=np.float64)
        self.lower = np.array([_linked(low, link) for link, low, _ in ranges], dtype=np.float64)
        self.upper = np.array([_linked(high, link) for link, _, high in ranges], dtype=np.float64)
        self.size = np.where(population.theta != 0, np.abs(population.theta), _SIZE_OF_ZERO)
        self.blocks = tuple(blocks(population))
        for block in self.blocks:
            self.lower[block.indices] = block.lower
            self.upper[block.indices] = block.upper
            self.size[block.indices] = block.size
        self.box = CoordinateBox(self.links, self.size, self.lower, self.upper)

    def coordinates(self, theta: Floats) -> Floats:
        """The coordinates of theta, or of the nearest point within the bounds."""
        x = np.array(list(map(_linked, theta.tolist(), self.links.tolist())), dtype=np.float64)
        for block in self.blocks:
            x[block.indices] = block.coordinates(theta[block.indices])
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def natural(self, x: Floats) -> tuple[Floats, Floats]:
        """Theta at these coordinates, and its Jacobian in them, with a row for each entry of theta."""
        theta = np.empty(len(x))
        jacobian = np.zeros((len(x), len(x)))
        to_natural(x, self.links, self.least, self.most, theta, jacobian)
        for block in self.blocks:
            inside = np.ix_(block.indices, block.indices)
            theta[block.indices], jacobian[inside] = block.entries(x[block.indices])
        return theta, jacobian

    def chain_rule(self, jacobian: Floats, gradient: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """A gradient and a curvature in theta, as those in the coordinates."""
        curvature = jacobian.T.dot(curvature).dot(jacobian)
        for block in self.blocks:
            curvature[np.ix_(block.indices, block.indices)] += block.added_curvature(gradient[block.indices])
        return gradient.dot(jacobian), curvature

    def at_bound(self, x: Floats) -> Bools:
        """Which entries of theta are on the edge of their range."""
        on_edge = (x <= self.lower) | (x >= self.upper)
        for block in self.blocks:
            on_edge[block.indices] = block.at_bound(x[block.indices])
        return on_edge


_spaces: WeakKeyDictionary[Population, Space] = WeakKeyDictionary()


def space_of(population: Population) -> Space:
    """The space of a population, built once."""
    if population not in _spaces:
        _spaces[population] = Space(population)
    return _spaces[population]


def _range(population: Population, entry: Entry) -> tuple[int, float, float]:
    """An entry's link and its bounds on the natural scale."""
    if entry.kind == "value":
        return _range_of_typical_value(population, entry.name)
    if entry.error_kind is not None:
        return _LINKS[entry.error_kind.link], entry.error_kind.lower, entry.error_kind.upper
    if entry.is_variance:
        return LINEAR, 0.0, math.inf
    return LINEAR, -math.inf, math.inf


def _range_of_typical_value(population: Population, name: str) -> tuple[int, float, float]:
    """What its link allows, narrowed by the user's bounds."""
    parameter = population.model.parameters[name]
    link = _LINKS[parameter.link]
    low = -math.inf if link == LINEAR else 0.0
    high = 1.0 if link == LOGIT else math.inf
    if parameter.lower is not None:
        low = max(low, parameter.lower)
    if parameter.upper is not None:
        high = min(high, parameter.upper)
    return link, low, high


def _linked(value: float, link: int) -> float:
    """A value on its link scale, within that link's reach."""
    if link == LINEAR:
        return value
    reach = _REACH[link]
    if value <= 0:
        return -reach
    if link == LOGIT and value >= 1:
        return reach
    linked = math.log(value if link == LOG else value / (1 - value))
    return max(-reach, min(reach, linked))
