"""The coordinates that the optimiser moves in, where every constraint is a bound."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.estimate.optimiser.blocks import blocks
from aggdesign.estimate.optimiser.step import LINEAR, LOG, LOGIT, to_natural
from aggdesign.likelihood.method import Evaluation
from aggdesign.population.population import Entry, Population

_LINKS = {"identity": LINEAR, "log": LOG, "logit": LOGIT}
_VARIANCES = ("iiv_var", "iov_var", "add_var", "prop_var")
_REACH = {LINEAR: math.inf, LOG: 150.0, LOGIT: 25.0}


class Point(NamedTuple):
    """An objective at the coordinates `x`, with its derivatives in them."""

    x: Floats
    theta: Floats
    ofv: float
    gradient: Floats
    curvature: Floats
    evaluation: Evaluation
    """The same derivatives in theta."""


class Space:
    """Typical values on their link scale, lone variances as they are, and Cholesky factors of the rest.

    A variance is not logged: scoring steps are then nearly exact, and 0 is an ordinary bound.
    """

    def __init__(self, population: Population) -> None:
        ranges = [_range(population, entry) for entry in population.entries]
        self.links = np.array([link for link, _, _ in ranges], dtype=np.int64)
        self.least = np.array([low for _, low, _ in ranges], dtype=np.float64)
        self.most = np.array([high for _, _, high in ranges], dtype=np.float64)
        """`least` and `most` bound theta; `lower` and `upper` bound the coordinates."""
        self.lower = np.array([_linked(low, link) for link, low, _ in ranges], dtype=np.float64)
        self.upper = np.array([_linked(high, link) for link, _, high in ranges], dtype=np.float64)
        self.size = np.where(population.theta != 0, np.abs(population.theta), 0.1)
        """The order of magnitude of each linear coordinate."""
        self.blocks = tuple(blocks(population))
        for block in self.blocks:
            self.lower[block.indices], self.upper[block.indices] = block.lower, block.upper
            self.size[block.indices] = block.size

    def coordinates(self, theta: Floats) -> Floats:
        """The nearest point within the bounds."""
        x = np.array(list(map(_linked, theta.tolist(), self.links.tolist())), dtype=np.float64)
        for block in self.blocks:
            x[block.indices] = block.coordinates(theta[block.indices])
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def natural(self, x: Floats) -> tuple[Floats, Floats]:
        """Theta and its Jacobian in the coordinates."""
        theta, jacobian = np.empty(len(x)), np.zeros((len(x), len(x)))
        to_natural(x, self.links, self.least, self.most, theta, jacobian)
        for block in self.blocks:
            inside = np.ix_(block.indices, block.indices)
            theta[block.indices], jacobian[inside] = block.entries(x[block.indices])
        return theta, jacobian

    def pull_back(self, jacobian: Floats, gradient: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """A gradient and a curvature in theta, as those in the coordinates."""
        curvature = jacobian.T.dot(curvature).dot(jacobian)
        for block in self.blocks:
            curvature[np.ix_(block.indices, block.indices)] += block.bend(gradient[block.indices])
        return gradient.dot(jacobian), curvature

    def at_bound(self, x: Floats) -> Bools:
        """Which entries of theta are on the edge of their range."""
        edge = (x <= self.lower) | (x >= self.upper)
        for block in self.blocks:
            edge[block.indices] = block.at_bound(x[block.indices])
        return edge


_spaces: WeakKeyDictionary[Population, Space] = WeakKeyDictionary()


def space_of(population: Population) -> Space:
    """The space of a population, built once."""
    if population not in _spaces:
        _spaces[population] = Space(population)
    return _spaces[population]


def bounds(population: Population) -> tuple[Floats, Floats]:
    """The least and the greatest value of each entry of theta."""
    space = space_of(population)
    return space.least, space.most


def _range(population: Population, entry: Entry) -> tuple[int, float, float]:
    """An entry's link and its bounds on the natural scale."""
    if entry.kind == "value":
        parameter = population.model.parameters[entry.name]
        link = _LINKS[parameter.link]
        low, high = -math.inf if link == LINEAR else 0.0, 1.0 if link == LOGIT else math.inf
        low = low if parameter.lower is None else max(low, parameter.lower)
        return link, low, high if parameter.upper is None else min(high, parameter.upper)
    if entry.kind == "autocorrelation":
        return LOG, 0.0, math.inf
    return LINEAR, 0.0 if entry.kind in (*_VARIANCES, "power") else -math.inf, math.inf


def _linked(value: float, link: int) -> float:
    if link == LINEAR:
        return value
    if value <= 0 or (link == LOGIT and value >= 1):
        return math.copysign(_REACH[link], value - 0.5)
    return max(-_REACH[link], min(_REACH[link], math.log(value if link == LOG else value / (1 - value))))
