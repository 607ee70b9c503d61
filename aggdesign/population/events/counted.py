"""Designs whose events are seen exactly, as designs with a finite list of outcomes. See `nodes.py`."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.derivatives import TINY
from aggdesign.engine.inputs import VALUE
from aggdesign.engine.predictor import TOLERANCE, Solver
from aggdesign.population.arguments import FIRST_FURTHER, PREDICTION, ArgumentSolver
from aggdesign.population.draws import matrix_root
from aggdesign.population.events.gains import reads_doses
from aggdesign.population.events.nodes import Sensitivities
from aggdesign.population.events.panels import finer_edges, first_edges, nodes_of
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
_MOST_ROUNDS = 24
MOST_NODES = 20_000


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
    probes = _probes(population, theta)
    edges = {name: _settled_edges(population, probes, schedules, name, tolerance) for name in timed}
    with_nodes = []
    for place, schedule in enumerate(schedules):
        nodes = {name: _nodes(edges[name][place]) for name in timed}
        with_nodes.append(_with_nodes(schedule, nodes))
    outputs = {name: model.outputs[name].unchecked(seen="at-samples") for name in timed}
    at_samples = model.unchecked(outputs=FrozenDict({**model.outputs, **outputs}))
    return Population(at_samples, population.occasions, population.varying, population.nominal), tuple(
        with_nodes
    )


def _probes(population: Population, theta: Floats) -> Floats:
    """The phi of the typical subject, and then of one far out on either side in each random effect."""
    steps = _PROBE_SDS * matrix_root(population.omega(theta)).T
    return population.phi(theta, np.concatenate([np.zeros((1, population.effects)), steps, -steps]))


def _settled_edges(
    population: Population, probes: Floats, schedules: Sequence[Schedule], name: str, tolerance: float
) -> list[Floats]:
    """For each schedule, panels on which the nodes agree with the solver's own integrals."""
    heeds_doses = reads_doses(population.model.system, (name,))
    edges = [_first_edges(schedule, name, heeds_doses) for schedule in schedules]
    unsettled = [place for place, own in enumerate(edges) if len(own) > 1]
    for _ in range(_MOST_ROUNDS):
        if not unsettled or max(len(edges[place]) for place in unsettled) * len(_SHARES) > MOST_NODES:
            break
        trials = [(schedules[place], edges[place]) for place in unsettled]
        errors = dict(zip(unsettled, _errors(population, probes, trials, name), strict=True))
        unsettled = [place for place in unsettled if errors[place].sum() > tolerance]
        for place in unsettled:
            edges[place] = finer_edges(edges[place], errors[place], tolerance, _POWER)
    if unsettled:
        cause = (
            f"The information in the exact times of {name} cannot be found: its hazard jumps at a time that "
            f"moves with the parameters, or changes too often for {MOST_NODES:,} points to follow it"
        )
        fix = 'Fix the time of a jump or smooth it, shorten the follow-up, or set seen = "at-samples"'
        raise InputError(cause, fix, f"model.outputs.{name}")
    return edges


def _first_edges(schedule: Schedule, name: str, heeds_doses: bool) -> Floats:
    own = [sample for sample in schedule.samples if sample.output == name]
    for sample in own:
        check_followed(sample)
    end = max((sample.time for sample in own), default=0.0)
    events = [event for event in schedule.events if heeds_doses or type(event) is ChangeEvent]
    return first_edges(events, [end], _POWER) if end > 0 else np.zeros(min(len(own), 1))


def _nodes(edges: Floats) -> tuple[Floats, Floats]:
    """Their times and weights. A follow-up of no length keeps one sample, which tells nothing."""
    if len(edges) < 2:
        return edges, edges
    times, stretches = nodes_of(edges, _SHARES, _POWER)
    times[:, -1] = edges[1:]
    return times.ravel(), (stretches * _WEIGHTS).ravel()


def _errors(
    population: Population, probes: Floats, trials: Sequence[tuple[Schedule, Floats]], name: str
) -> list[Floats]:
    """For each schedule and its edges, each panel's worst error, as a share of the whole integral."""
    nodes = [_nodes(edges) for _, edges in trials]
    schedules = []
    for (schedule, _), (times, _) in zip(trials, nodes, strict=True):
        unsampled = tuple(event for event in schedule.events if type(event) is not SampleEvent)
        schedules.append(_with_nodes(schedule._replace(events=unsampled), {name: (times, 0 * times)}))
    solver = ArgumentSolver(population, Solver(population.predictor, tuple(schedules), TOLERANCE))
    places = np.arange(len(trials))
    solution = solver.solve(np.tile(probes, (len(trials), 1)), 1, places.repeat(len(probes)), strict=False)
    if not np.isfinite(solution[:: len(probes)]).all():
        solver.solve(probes[:1].repeat(len(trials), axis=0), 1, places)  # It says why.

    rule = Sensitivities(population.signature.components(1))
    errors = []
    for own, (_, weights) in zip(np.split(solution, len(trials)), nodes, strict=True):
        solved = own[np.isfinite(own).all(axis=(1, 2, 3)), : len(weights)]
        terms = weights[:, None] * solved[:, :, PREDICTION]
        exact = solved[:, :, FIRST_FURTHER]
        if not population.model.outputs[name].repeated:
            survival = rule.survival(exact)
            terms = rule.product(terms, survival)
            before = np.concatenate([rule.survival(0 * exact[:, :1]), survival[:, :-1]], axis=1)
            exact = rule.product(before, _chance_of_any(exact, rule))
        by_panel = (terms - exact).reshape(len(solved), -1, len(_SHARES), solved.shape[-1]).sum(axis=2)
        sizes = (np.abs(terms) + np.abs(exact)).sum(axis=1, keepdims=True) / 2
        sizes += _ROUNDING * sizes.max(axis=2, keepdims=True) + TINY
        errors.append((np.abs(by_panel) / sizes).max(axis=(0, 2)))
    return errors


def _chance_of_any(gains: Floats, rule: Sensitivities) -> Floats:
    survival = np.exp(-gains[..., VALUE])
    return rule.function(gains, -np.expm1(-gains[..., VALUE]), survival, -survival)


def _with_nodes(schedule: Schedule, nodes: dict[str, tuple[Floats, Floats]]) -> Schedule:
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
