"""What the steps of each family of methods cost.

The factors are seconds of one core, fitted to runs of a one-compartment model with up to 2,000 samples,
100 arms or 15 random effects. They err on the low side, so that nothing is refused which would soon end.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from aggdesign.assess.sizes.shape import Shape
from aggdesign.core.arrays import Floats
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.methods.aggregate_gh import MOST_POINTS
from aggdesign.likelihood.monte_carlo import SCRAMBLES
from aggdesign.likelihood.quadrature.rules import FEWEST_NODES
from aggdesign.likelihood.quadrature.rules import MOST_POINTS as MOST_ADAPTIVE_POINTS

FLOAT = 8
"""Bytes."""
USUAL_DRAWS = 2048
"""What a method is taken to draw where the user has set no number."""
_FIRST_SIMULATED = 1024
_FEWEST_POINTS = 16


@dataclass(frozen=True)
class Cost:
    """What some work takes. `a + b` is one after the other, and `n * a` is the same work n times.

    Attributes:
        seconds: Of one core.
        memory: The most bytes in use at once.
    """

    seconds: float = 0.0
    memory: float = 0.0

    def __add__(self, later: "Cost") -> "Cost":
        return Cost(self.seconds + later.seconds, max(self.memory, later.memory))

    def __rmul__(self, times: float) -> "Cost":
        return Cost(times * self.seconds, self.memory)


def in_turn(seconds: Floats, memory: Floats | float = 0.0) -> Cost:
    """The cost of groups that are worked on one after another."""
    return Cost(float(seconds.sum()), float(np.max(memory)))


def linearised_information(shape: Shape) -> Floats:
    """Seconds to invert one subject's covariance matrix and project the derivatives on it."""
    samples = shape.samples
    vectors = shape.parameters + shape.effects
    return 1.5e-6 + 2e-10 * samples * (samples**2 + 4 * vectors * samples + vectors**2)


def normal_likelihood(shape: Shape) -> Floats:
    """Seconds for the likelihood of one mean and covariance matrix, with a matrix product a parameter."""
    samples = shape.samples
    return 3e-6 + 3e-10 * samples**2 * ((shape.parameters + 4) * samples + shape.parameters**2)


def moments_memory(shape: Shape) -> Floats:
    """Bytes of a covariance matrix with its derivatives."""
    return FLOAT * (shape.parameters + 1) * shape.samples**2


class Costs(ABC):
    """The formulas of one family of methods, for the three steps from which every command is made.

    Attributes:
        search_share: The share of `candidate`'s cost that a search pays, where it mostly works with fewer
            draws.
    """

    search_share = 1.0

    @abstractmethod
    def information(self, shape: Shape) -> Cost:
        """Of the whole design."""

    @abstractmethod
    def candidate(self, shape: Shape) -> Floats:
        """Seconds for each group's information at other times, once the model is solved."""

    @abstractmethod
    def objective(self, shape: Shape) -> Cost:
        """One evaluation, with its gradient, on a trial of this shape."""


class FirstOrderCosts(Costs):
    """Only the typical subject is solved, with second derivatives."""

    def information(self, shape: Shape) -> Cost:
        """One solve and one linearised information for each stratum."""
        seconds = shape.strata * (shape.solving(2) + linearised_information(shape))
        # Arms are solved together, each padded to the longest.
        solution_bytes = FLOAT * shape.strata.sum() * shape.samples.max() * shape.components(2)
        return in_turn(seconds, 2 * solution_bytes)

    def candidate(self, shape: Shape) -> Floats:
        """One linearised information for each stratum."""
        return shape.strata * linearised_information(shape)

    def objective(self, shape: Shape) -> Cost:
        """Subjects share a solve, unless their covariates differ."""
        schedules = np.where(shape.strata > 1, shape.subjects, 1.0)
        return in_turn(schedules * (shape.solving(2) + normal_likelihood(shape)), 2.5 * moments_memory(shape))


class SampledMomentsCosts(Costs):
    """Means and covariances are taken over draws of the random effects.

    Attributes:
        order: Of the derivatives that each draw is solved with.
        sets: The independent sets of draws from which `information` takes its error.
    """

    order = 1
    sets = SCRAMBLES

    def draws(self, shape: Shape) -> float:
        """The number of points of the random effects."""
        return shape.draws or USUAL_DRAWS

    def moments(self, shape: Shape) -> Floats:
        """Seconds to solve all the draws of each group, and to sum their moments."""
        samples = shape.samples
        products = (shape.parameters + 1) * samples * (1e-8 + 4e-11 * samples)
        return self.draws(shape) * (shape.solving(self.order) + products)

    def draws_memory(self, shape: Shape) -> Floats:
        """Bytes of all the draws' predictions and derivatives."""
        predictions = shape.samples * (shape.components(self.order) + 1.5 * (shape.parameters + 1))
        moves = shape.parameters * shape.components(1)
        return FLOAT * self.draws(shape) * (predictions + moves)

    def information(self, shape: Shape) -> Cost:
        """The moments of every set are kept, but the draws of only one."""
        seconds = shape.strata * (self.moments(shape) + self.sets * normal_likelihood(shape))
        kept = (2 * self.sets + 1) * shape.strata.sum() * moments_memory(shape).max()
        return in_turn(seconds, np.maximum(kept, self.draws_memory(shape) / self.sets))

    def candidate(self, shape: Shape) -> Floats:
        """The moments are known, so no draw is touched."""
        return shape.strata * normal_likelihood(shape)

    def objective(self, shape: Shape) -> Cost:
        """It does not grow with the subjects."""
        memory = self.draws_memory(shape) + 3 * moments_memory(shape)
        return in_turn(self.moments(shape) + normal_likelihood(shape), memory)


class LinearisedDrawsCosts(SampledMomentsCosts):
    """Each draw is linearised too, which takes second derivatives."""

    order = 2


class QuadratureCosts(SampledMomentsCosts):
    """One grid of nodes stands in for the draws."""

    sets = 1

    def draws(self, shape: Shape) -> float:
        """More points than it allows are refused by the method itself, in its own words."""
        affordable = int(4097 ** (1 / max(shape.effects, 1)))  # nodes a random effect, for 4,096 points
        nodes = shape.nodes or min(max(affordable, 3), 15)
        points = nodes**shape.effects
        return points if points <= MOST_POINTS else 0


class ConditionalCosts(Costs):
    """The model is linearised at each subject's own random effects."""

    search_share = 1 / 16

    def information(self, shape: Shape) -> Cost:
        """A solve and a linearised information for each draw."""
        draws = shape.draws or USUAL_DRAWS
        seconds = draws * shape.sets * (shape.solving(2) + linearised_information(shape))
        memory = FLOAT * draws / SCRAMBLES * shape.samples * (shape.components(2) + shape.parameters)
        return in_turn(seconds, memory)

    def candidate(self, shape: Shape) -> Floats:
        """A linearised information for each draw, of which a search keeps only so many."""
        draws = min(shape.draws or USUAL_DRAWS, 4096)
        return draws * shape.sets * linearised_information(shape)

    def objective(self, shape: Shape) -> Cost:
        """About two solves find a subject's mode, from where it last was."""
        effects = shape.effects
        algebra = 1.5e-8 * shape.samples * effects * (effects + shape.parameters)
        return in_turn(shape.subjects * (2 * shape.solving(2) + algebra))


class ImportanceSamplingCosts(Costs):
    """Each subject's likelihood is integrated over draws of its own."""

    def information(self, shape: Shape) -> Cost:
        """Subjects are simulated, and each is integrated over 128 draws, unless there is a quicker way."""
        if not shape.is_classical:
            return in_turn(self._quick_information(shape, shape.draws or _FIRST_SIMULATED))
        subjects = shape.draws or 2 * USUAL_DRAWS
        return in_turn(subjects * 128 * self._draw(shape))

    def candidate(self, shape: Shape) -> Floats:
        """For a classical model, a search uses the first-order information instead."""
        if shape.is_classical:
            return FirstOrderCosts().candidate(shape)
        return self._quick_information(shape, 1)

    def objective(self, shape: Shape) -> Cost:
        """Every point of every subject is solved."""
        return in_turn(shape.subjects * self._points(shape) * self._draw(shape))

    def _points(self, shape: Shape) -> float:
        """Those at which one subject's likelihood is taken."""
        return shape.draws or 512

    def _quick_information(self, shape: Shape, subjects: int) -> Floats:
        """Seconds with the fewest points a simulated subject. Without random effects none is simulated."""
        points = subjects * _FEWEST_POINTS if shape.effects else 1
        return shape.sets * points * self._draw(shape)

    def _draw(self, shape: Shape) -> Floats:
        """Seconds for the density of one subject's data at one draw."""
        return shape.solving(1) + 5e-7 + 3e-8 * shape.samples


class AdaptiveQuadratureCosts(ImportanceSamplingCosts):
    """Each subject's likelihood is integrated over a grid of its own."""

    def _points(self, shape: Shape) -> float:
        """More points than it allows are refused by the method itself, in its own words."""
        points = (shape.nodes or FEWEST_NODES) ** shape.effects
        return points if points <= MOST_ADAPTIVE_POINTS else 0


_COSTS: dict[str, Costs] = {
    "first-order": FirstOrderCosts(),
    "sampled-moments": SampledMomentsCosts(),
    "linearised-draws": LinearisedDrawsCosts(),
    "quadrature": QuadratureCosts(),
    "conditional": ConditionalCosts(),
    "adaptive-quadrature": AdaptiveQuadratureCosts(),
    "importance-sampling": ImportanceSamplingCosts(),
}


def costs_of(method: Method) -> Costs:
    """The formulas for the kind of cost that the method declares."""
    return _COSTS[method.cost]
