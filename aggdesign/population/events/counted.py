"""Designs whose events are seen exactly, as designs with a finite list of outcomes. See `nodes.py`."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.derivatives import TINY
from aggdesign.engine.inputs import VALUE
from aggdesign.engine.predictor import TOLERANCE, Solver
from aggdesign.population.arguments import FIRST_FURTHER, PREDICTION, ArgumentSolver
from aggdesign.population.draws import matrix_root, spread_points
from aggdesign.population.events.gains import reads_doses
from aggdesign.population.events.nodes import Sensitivities
from aggdesign.population.events.panels import finer_edges, first_edges, nodes_of
from aggdesign.population.events.thinning import thinning_factors
from aggdesign.population.population import Population
from aggdesign.study.base import FrozenDict
from aggdesign.study.design.follow_up import check_followed
from aggdesign.study.design.schedule import ChangeEvent, Event, SampleEvent, Schedule

# Radau's five points on (0, 1]. The last is the panel's end, where the solver gives its exact gain.
_SHARES = np.array([0.05710419611451768, 0.2768430136381238, 0.5835904323689168, 0.8602401356562195, 1.0])
_WEIGHTS = np.array([0.1437135607912259, 0.2813560151494621, 0.3118265229757413, 0.2231039010835707, 0.04])
_POWER = 4
_PROBE_SDS = 2.0
_ROUNDING = 1e-9
"""A derivative below this share of the largest may be nothing but rounding error."""
_MOST_ROUNDS = 36
MOST_NODES = 50_000
_FEW_NODES = 50
"""More than these are thinned."""
_FURTHER_PROBES = 16
_PROBE_WIDENING = 1.5


def counted(
    population: Population, theta: Floats, schedules: Sequence[Schedule], tolerance: float = 3e-4
) -> tuple[Population, tuple[Schedule, ...]]:
    """The same model and schedules, but that every hazard is seen at samples and tells as much as before.

    The samples of a hazard that is seen exactly give way to nodes, which follow the other samples' columns.

    Args:
        population: The model. The one that is given back has the same parameters.
        theta: Where the nodes should suit it.
        schedules: Each gets nodes of its own.
        tolerance: The relative error that is allowed in the chance of an event, and in its derivatives.

    Raises:
        InputError: If no nodes are that accurate.
    """
    model = population.model
    timed = [name for name, output in model.outputs.items() if output.is_timed]
    if not timed:
        return population, tuple(schedules)
    with_nodes = []
    for schedule in schedules:
        nodes = {name: _FollowUp(population, theta, schedule, name).nodes(tolerance) for name in timed}
        with_nodes.append(_with_nodes(schedule, nodes))
    outputs = {name: model.outputs[name].unchecked(seen="at-samples") for name in timed}
    at_samples = model.unchecked(outputs=FrozenDict({**model.outputs, **outputs}))
    counting = Population(at_samples, population.occasions, population.varying, population.nominal)
    return counting, tuple(with_nodes)


class _Nodes(NamedTuple):
    """In order of time. The last ends the follow-up."""

    times: Floats
    weights: Floats


class _FollowUp:
    """That of one hazard on one schedule."""

    def __init__(self, population: Population, theta: Floats, schedule: Schedule, name: str) -> None:
        self._population = population
        self._theta = theta
        self._name = name
        self._samples = [sample for sample in schedule.samples if sample.output == name]
        for sample in self._samples:
            check_followed(sample)
        unsampled = tuple(event for event in schedule.events if type(event) is not SampleEvent)
        self._schedule = schedule._replace(events=unsampled)
        self._rule = Sensitivities(population.signature.components(1))

    def nodes(self, tolerance: float) -> _Nodes:
        """A follow-up of no length keeps one sample, which tells nothing."""
        end = max((sample.time for sample in self._samples), default=0.0)
        if end == 0:
            at_start = np.zeros(min(len(self._samples), 1))
            return _Nodes(at_start, at_start)
        nodes = self._settled(end, tolerance)
        return nodes if len(nodes.times) <= _FEW_NODES else self._thinned(nodes, tolerance)

    def _settled(self, end: float, tolerance: float) -> _Nodes:
        """Panels are split until their nodes agree with the solver's own integrals."""
        population = self._population
        heeds_doses = reads_doses(population.model.system, (self._name,))
        events = [event for event in self._schedule.events if heeds_doses or type(event) is ChangeEvent]
        edges = first_edges(events, [end], _POWER)
        for _ in range(_MOST_ROUNDS):
            times, stretches = nodes_of(edges, _SHARES, _POWER)
            if times.size > MOST_NODES:
                break
            times[:, -1] = edges[1:]
            nodes = _Nodes(times.ravel(), (stretches * _WEIGHTS).ravel())
            errors = _panel_errors(*self._chances(nodes, _on_axes(population.effects)))
            if errors.sum() <= tolerance:
                return nodes
            edges = finer_edges(edges, errors, tolerance, _POWER)
        cause = (
            f"The information in the exact times of {self._name} cannot be found: its hazard jumps at a time "
            f"that moves with the parameters, or changes too often for {MOST_NODES:,} points to follow it"
        )
        fix = 'Fix the time of a jump or smooth it, shorten the follow-up, or set seen = "at-samples"'
        raise InputError(cause, fix, f"model.outputs.{self._name}")

    def _thinned(self, nodes: _Nodes, tolerance: float) -> _Nodes:
        effects = self._population.effects
        normals = _on_axes(effects)
        if effects:
            normals = np.concatenate([normals, _PROBE_WIDENING * spread_points(_FURTHER_PROBES, effects)])
        chances, _ = self._chances(nodes, normals)
        weights = nodes.weights * thinning_factors(chances, tolerance)
        weights[-1] = max(weights[-1], _ROUNDING * nodes.weights[-1])
        return _Nodes(nodes.times[weights > 0], weights[weights > 0])

    def _chances(self, nodes: _Nodes, normals: Floats) -> tuple[Floats, Floats]:
        """The events expected at each node, and truly since the one before, (subjects, nodes, components).

        The first of the subjects is the typical one. Any other for whom the model fails is left out.
        """
        population = self._population
        schedule = _with_nodes(self._schedule, {self._name: _Nodes(nodes.times, 0 * nodes.times)})
        solver = ArgumentSolver(population, Solver(population.predictor, (schedule,), TOLERANCE))
        phi = population.phi(self._theta, normals @ matrix_root(population.omega(self._theta)).T)
        solution = solver.solve(phi, order=1, strict=False)
        is_solved = np.asarray(np.isfinite(solution).all(axis=(1, 2, 3)))
        if not is_solved[0]:
            solver.solve(phi[:1], order=1)  # It says why.
        rates = nodes.weights[:, None] * solution[is_solved, :, PREDICTION]
        gains = solution[is_solved, :, FIRST_FURTHER]
        if population.model.outputs[self._name].repeated:
            return rates, gains
        rule = self._rule
        survival = rule.survival(gains)
        before = np.concatenate([rule.survival(0 * gains[:, :1]), survival[:, :-1]], axis=1)
        return rule.product(rates, survival), rule.product(before, _chance_of_any(gains, rule))


def _on_axes(effects: int) -> Floats:
    """The normal numbers of the typical subject, and of one far out on either side in each random effect."""
    steps = _PROBE_SDS * np.eye(effects)
    return np.concatenate([np.zeros((1, effects)), steps, -steps])


def _panel_errors(by_rule: Floats, exact: Floats) -> Floats:
    """Each panel's worst error, as a share of the whole integral."""
    subjects, _, components = exact.shape
    by_panel = (by_rule - exact).reshape(subjects, -1, len(_SHARES), components).sum(axis=2)
    sizes = (np.abs(by_rule) + np.abs(exact)).sum(axis=1, keepdims=True) / 2
    sizes += _ROUNDING * sizes.max(axis=2, keepdims=True) + TINY
    return np.asarray((np.abs(by_panel) / sizes).max(axis=(0, 2)))


def _chance_of_any(gains: Floats, rule: Sensitivities) -> Floats:
    survival = np.exp(-gains[..., VALUE])
    return rule.function(gains, -np.expm1(-gains[..., VALUE]), survival, -survival)


def _with_nodes(schedule: Schedule, nodes: dict[str, _Nodes]) -> Schedule:
    """A node comes before whatever else happens at its time, as it ends a panel."""
    kept = [sample.column for sample in schedule.samples if sample.output not in nodes]
    column_of = {column: place for place, column in enumerate(kept)}
    events: list[Event] = []
    for name, (times, weights) in nodes.items():
        rows = enumerate(zip(times.tolist(), weights.tolist(), strict=True), len(kept) + len(events))
        events += [SampleEvent(time, name, column, weight=weight) for column, (time, weight) in rows]
    for event in schedule.events:
        if type(event) is not SampleEvent:
            events.append(event)
        elif event.column in column_of:
            events.append(event._replace(column=column_of[event.column]))
    return schedule._replace(events=tuple(sorted(events, key=attrgetter("time"))))
