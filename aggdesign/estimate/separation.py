"""Estimates that are infinite or at an edge: separation, no events, or a category that was never seen.

The likelihood then rises for ever along some direction, as fitted chances or means go to 0 or 1. A search
ends far along it, where the objective has almost no curvature although the fitted values still move on their
natural scale, such as the logit. That tells it from a direction in which the fitted values stay still, which
is a lack of identifiability. The objective itself then confirms it, by being steep on one side.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.covariance import Covariance
from aggdesign.estimate.identifiability import FlatDirections, Status
from aggdesign.estimate.optimiser.minimise import Minimum
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.optimiser.step import LINEAR
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.integration_error import whitener_of
from aggdesign.likelihood.method import Objective
from aggdesign.observation.densities import densities
from aggdesign.observation.model import observation_model
from aggdesign.population.arguments import ArgumentSolver
from aggdesign.population.population import Population
from aggdesign.population.samples import NO_OUTPUT, samples_for
from aggdesign.study.design.schedule import Schedule

_FLAT = 0.01
"""A curvature below this, for a unit change in a logit or a log, is worth a two-hundredth of an event."""
_VANISHED = 1e-4
"""Below this, no search could tell a minimum from none."""
_EXPECTED_RISE = 0.01
"""The objective is probed on both sides, where its curvature predicts this rise."""
_STEEP_RISE = 0.1
_LEAST_CURVATURE = 1e-12
_INVOLVED = 0.01
"""A parameter's share in a flat direction, from which it is named."""
_PLAIN_SLOPE = 1e-6
_ENDLESS_SD = 25.0
"""Of a logit or a log, between subjects."""
_UNINFORMED = 1e-3
"""A parameter has ceased to matter if a change by its own size has a curvature below this."""


class Separation(NamedTuple):
    """The parameters that have no finite estimate.

    Attributes:
        parameters: Which they are, (parameters,).
        held: The fewest of those that must be taken as known, for the others to have a covariance.
    """

    parameters: Bools
    held: Bools

    def warning(self, names: Sequence[str]) -> WarningText:
        """For the user. `names` are those of all the parameters."""
        named = list(compress(names, self.parameters))
        text = (
            "The data have complete or quasi-complete separation, no events, or a category that was never "
            "seen: the likelihood keeps rising as fitted chances or means go to 0 or 1. The estimates of "
            f"{listed(named)} are infinite, at an edge or undetermined. Their values are only where the "
            "search stopped, and they have no standard errors. Fix or bound them, merge categories, or add "
            "data."
        )
        return WarningText(WarningKind.SEPARATION, text, named)

    def without_errors(self, covariance: Covariance) -> Covariance:
        """The covariance with none for these parameters, nor for any quantity that depends on them."""
        lost = self.parameters
        directions = FlatDirections(np.zeros(len(lost)), np.zeros(covariance.matrix.shape), lost)
        return covariance._replace(
            matrix=np.where(lost | lost[:, None], np.nan, covariance.matrix),
            log_det=math.nan,
            status=max(covariance.status, Status.NOT_IDENTIFIABLE),
            flat=(*covariance.flat, directions),
        )


@np.errstate(all="ignore")
def separation_at(objective: Objective, minimum: Minimum, schedules: Sequence[Schedule]) -> Separation | None:
    """What the search that ended at `minimum` was running away along. None for an ordinary fit.

    Args:
        objective: Of any method. It is evaluated only if a direction is suspiciously flat.
        minimum: Where its search ended, whether or not it converged.
        schedules: Those of the data.
    """
    population = objective.population
    is_continuous = not population.model.has_outcomes
    if is_continuous or not math.isfinite(minimum.ofv) or not objective.may_be_separated():
        return None
    space = space_of(population)
    x = space.coordinates(minimum.theta)
    jacobian = space.natural(x)[1]
    walls = objective.walls(minimum.theta)
    curvature = jacobian.T @ (minimum.curvature if walls is None else minimum.curvature + walls) @ jacobian
    is_inside = (space.least < minimum.theta) & (minimum.theta < space.most)

    in_phi, at_edge = _slopes_at_end(population, minimum.theta, schedules)
    slopes = np.zeros((len(in_phi), len(x)))  # A typical value's coordinate is its column of phi.
    slopes[:, : population.typical] = in_phi[:, population.columns] * is_inside[: population.typical]
    is_lost = _of_endless_spread(population, minimum.theta, in_phi)
    directions = [
        direction
        for direction, bend in _flat_directions(slopes, curvature)
        if is_lost.any() or _is_endless(objective, minimum, x, direction, bend)
    ]
    if not directions:
        is_blocked = np.zeros(len(x), np.bool_)
        is_blocked[: population.typical] = at_edge[population.columns] & (not minimum.converged)
        return Separation(is_blocked, is_blocked) if is_blocked.any() else None

    shares = np.array(directions) * np.abs(slopes).max(axis=0)
    units = np.where(space.links == LINEAR, np.maximum(np.abs(x), space.size), 1.0)
    is_lost |= is_inside & (curvature.diagonal() * units**2 < _UNINFORMED)
    is_involved = (np.abs(shares) > _INVOLVED).any(axis=0)
    return Separation(is_involved | is_lost, _pivots(shares * ~is_lost) | is_lost)


def _slopes_at_end(
    population: Population, theta: Floats, schedules: Sequence[Schedule]
) -> tuple[Floats, Bools]:
    """The natural slopes as rows (values, directions), and the directions that have met an edge head on.

    A value that has reached 0 or 1 to the last digit has none, so it gets those at the model's own values.
    If it still has a plain slope, as a chance that is linear in a parameter does, that one is at an edge.
    """
    plain, natural = _slopes(population, theta, schedules)
    is_saturated = ~natural.any(axis=(1, 2))
    if is_saturated.any():
        natural[is_saturated] = _slopes(population, population.theta, schedules)[1][is_saturated]
        is_saturated &= natural.any(axis=(1, 2))
    samples, arguments, directions = natural.shape
    at_edge = np.abs(plain[is_saturated]).max(axis=(0, 1), initial=0) > _PLAIN_SLOPE
    return natural.reshape(samples * arguments, directions), at_edge


def _slopes(population: Population, theta: Floats, schedules: Sequence[Schedule]) -> tuple[Floats, Floats]:
    """The plain and the natural slopes in phi of the typical subject, each (samples, arguments, directions).

    A slope times the information about its argument is that of the natural parameter: the logit of a chance,
    or the log of a mean. Samples of continuous outputs are left out.
    """
    solver = population.predictor.bind(schedules)
    count = len(schedules)
    phi = population.mu(theta)[None].repeat(count, axis=0)
    solutions = ArgumentSolver(population, solver).solve(phi, 1, np.arange(count), strict=False)
    outputs = samples_for(solver).outputs
    is_continuous = np.array([output.form.is_continuous for output in population.model.outputs.values()])
    is_used = (outputs != NO_OUTPUT) & ~is_continuous[outputs]
    solutions = solutions[is_used]
    zeros = np.zeros(len(solutions))
    model = observation_model(population, theta)
    weights = densities(model, zeros, zeros.astype(np.int64), outputs[is_used], solutions[:, :, 0], 2).weights
    plain = np.nan_to_num(solutions[:, :, 1:], posinf=0.0, neginf=0.0)
    return plain, np.nan_to_num(weights @ plain, posinf=0.0, neginf=0.0)


def _of_endless_spread(population: Population, theta: Floats, in_phi: Floats) -> Bools:
    """The entries of omega for random effects that leave each subject's outcomes all but certain."""
    steepest = np.abs(in_phi[:, : population.effects]).max(axis=0, initial=0)
    sds = steepest * np.sqrt(population.omega(theta).diagonal())
    return np.asarray(population.omega_basis[:, sds > _ENDLESS_SD].any(axis=(1, 2)))


def _flat_directions(slopes: Floats, curvature: Floats) -> list[tuple[Floats, float]]:
    """Directions with little curvature, each with that curvature. Each moves some fitted value by a unit."""
    whitener = whitener_of(slopes.T @ slopes)
    bends, vectors = np.linalg.eigh(whitener.T @ curvature @ whitener)
    directions = whitener @ vectors
    sizes = np.abs(slopes @ directions).max(axis=0, initial=0.0)
    bends = np.maximum(bends / sizes**2, _LEAST_CURVATURE)
    return [(directions[:, k] / sizes[k], float(bends[k])) for k in np.flatnonzero(bends < _FLAT)]


def _is_endless(objective: Objective, minimum: Minimum, x: Floats, direction: Floats, bend: float) -> bool:
    """Whether the objective is steep on one side, within a small part of a standard error, and level beyond.

    An ordinary fit may have a flat direction too, where one outlying covariate makes the unit tiny. It is
    then steep on neither side. One that is only nearly separated is steep on both.
    """
    space = space_of(objective.population)
    step = direction * math.sqrt(2 * _EXPECTED_RISE / bend)
    if bend <= _LEAST_CURVATURE:  # The search may have gone any distance, so the step must span that.
        travelled = abs((x - space.coordinates(objective.population.theta)) @ direction)
        step += 2 * direction * travelled / (direction @ direction)
    ends = [space.natural(np.clip(end, space.lower, space.upper))[0] for end in (x + step, x - step)]
    lesser, greater = sorted(objective(theta).ofv - minimum.ofv for theta in ends)
    # The way to infinity may be curved, or end at the edge of the model, so that a straight step rises.
    is_unresolved = bend < max(_VANISHED, objective.resolution) or not minimum.converged
    return greater > _STEEP_RISE and (lesser < _EXPECTED_RISE / 2 or is_unresolved)


def _pivots(directions: Floats) -> Bools:
    """One parameter for each direction, such that holding them all stops every one."""
    chosen = np.zeros(directions.shape[1], np.bool_)
    remaining = directions.copy()
    while np.abs(remaining).max() > _INVOLVED:
        row, column = np.unravel_index(np.abs(remaining).argmax(), remaining.shape)
        chosen[column] = True
        remaining -= np.outer(remaining[:, column], remaining[row]) / remaining[row, column]
    return chosen
