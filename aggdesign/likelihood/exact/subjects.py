"""The subjects of one schedule, as functions of standard normal numbers z. Their random effects are L z."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.conditional.data_loss import Loss, loss_given
from aggdesign.likelihood.method import InformationRequest
from aggdesign.observation.checks import breaks_a_rule, check_arguments
from aggdesign.observation.model import observation_model
from aggdesign.population.arguments import PREDICTION, ArgumentSolver, further_of
from aggdesign.population.draws import smooth_root, spread_points
from aggdesign.population.events.counted import counted
from aggdesign.population.samples import samples_for
from aggdesign.study.design.schedule import Event, SampleEvent, Schedule

Value = TypeVar("Value")

# Of the nodes over a follow-up for events, with random effects and without.
_FOLLOW_UP_ERRORS = {"report": 3e-4, "drawn": 3e-4, "search": 3e-4, "rough": 1e-2}
_EXACTLY = 1e-6

USUAL = 32
"""How many pilots stand for the population."""
_TAIL = 3.5
_A_STEP = 1e-3  # a relative change that is more than the solver's error
_FAR_QUANTILE = 6.0
_GREATEST_LOSS = 2e4  # Unlike inf, it can be multiplied by 0.
_SCOUTS = 32  # points far out, which show whether any subject could break a rule
_SCOUTS_BEYOND = 3.0  # the usual radius of z
_CENSUS = 4096  # the subjects that are then counted
_TOLERATED_SHARE = 1e-3  # of subjects that break a rule. They count as giving no information.


class Outcomes(NamedTuple):
    """Observations of some samples, a row a subject, on the scale of their errors.

    Attributes:
        values: (subjects, samples), with the limit where censored and NaN after a final event.
        sides: The same shape, as `IndividualData.sides`.
    """

    values: Floats
    sides: Ints

    @classmethod
    def uncensored(cls, values: Floats) -> "Outcomes":
        """Of values that lie within any limits."""
        return cls(values, np.zeros(values.shape, np.int64))

    def rows(self, chosen: slice | Ints) -> "Outcomes":
        """Those of some subjects."""
        return Outcomes(self.values[chosen], self.sides[chosen])


class Subjects:
    """A model at the values that are taken as true, on one schedule.

    An *item* is what has one outcome: a sample, or all the samples of an output that a final event ends.

    Attributes:
        population: The model, in which events that are seen exactly are counted at nodes of the follow-up.
        outputs: (samples,): each one's place among the model's outputs.
        times: (samples,).
        is_followed: (samples,): whether each is part of a follow-up for events.
        items: The columns of each.
        seconds_to_integrate: Roughly what hazards add to the cost of solving one subject.
        root: L, (effects, effects).
        root_slopes: Its derivatives in theta, (parameters, effects, effects).
        to_theta: (directions + errors, parameters): takes slopes in phi and in the error parameters to those
            in theta, with the random effects held.
    """

    def __init__(self, request: InformationRequest, schedule: Schedule) -> None:
        theta = request.theta
        tolerance = _FOLLOW_UP_ERRORS[request.integration.effort] if request.population.effects else _EXACTLY
        population, (schedule,) = counted(request.population, theta, [schedule], tolerance)
        self.population = population
        self.theta = theta
        self.model = observation_model(population, theta)
        self._plain_solver = population.predictor.bind([schedule])
        self._solver = ArgumentSolver(population, self._plain_solver)
        self.seconds_to_integrate = self._solver.seconds_to_integrate
        self._samples = samples_for(self._plain_solver)
        self.outputs = self._samples.outputs[0]
        self.times = self._samples.times[0]
        self.items = self._items()
        self.is_followed = np.array(
            [output.form.is_followed for output in population.model.outputs.values()]
        )[self.outputs]
        self.effects = population.effects
        self.directions = population.signature.directions
        self.root, self.root_slopes = smooth_root(population, theta)
        self.to_theta = self._to_theta()
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """What `make` gives, worked out once. The designs of a batch share most of their samples."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def solve(self, normals: Floats, order: int = 1) -> Floats:
        """From z to (subjects, samples, arguments, components). It is NaN where the model fails."""
        return self._solver.solve(self._phi(normals), order, strict=False)

    def with_only(self, columns: Ints) -> Callable[[Floats, int], Floats]:
        """`solve` for some samples. The others cost nothing, unless these include part of a follow-up."""
        if np.array_equal(columns, range(len(self.outputs))):
            return self.solve
        if self.is_followed[columns].any() or len(set(columns.tolist())) == len(self.outputs):
            return lambda normals, order: self.solve(normals, order)[:, columns]
        kept, places = np.unique(columns, return_inverse=True)
        schedule = with_only(self._plain_solver.schedules[0], np.isin(range(len(self.outputs)), kept))
        solver = ArgumentSolver(self.population, self.population.predictor.bind([schedule]))
        return lambda normals, order: solver.solve(self._phi(normals), order, strict=False)[:, places]

    def in_theta(self, solution: Floats, normals: Floats) -> Floats:
        """The same solution with its derivatives in theta, at fixed z, in the place of those in phi."""
        slopes = np.tile(self.to_theta[: self.directions], (len(normals), 1, 1))
        slopes[:, : self.effects] += (self.root_slopes @ normals.T).T
        rows = solution.reshape(len(solution), -1, solution.shape[-1])
        with np.errstate(invalid="ignore"):
            moved = np.concatenate([rows[..., :1], rows[..., 1:] @ slopes], axis=-1)
        return moved.reshape(*solution.shape[:-1], -1)

    @cached_property
    def pilots(self) -> Floats:
        """A few z. The first `USUAL` cover the population, and the rest lie in its tails."""
        if not self.effects:
            return np.zeros((1, 0))
        half = spread_points(USUAL // 2, self.effects)
        half = half / np.sqrt((half**2).mean(axis=0))
        tails = _TAIL * np.eye(self.effects)
        return np.concatenate([half, -half, tails, -tails])

    @cached_property
    def at_pilots(self) -> Floats:
        """Their solution."""
        return self.solve(self.pilots)

    def is_discrete(self, column: int) -> bool:
        """Whether the values of this sample can be listed."""
        return self.model.distribution_of(self.outputs[column]).is_discrete

    def outcomes_of(self, item: int) -> float:
        """How many outcomes of a discrete item any of the pilots could have."""
        columns = self.items[item]
        return len(columns) + 1 if len(columns) > 1 else 1 + float(np.nan_to_num(self.highest(columns))[0])

    def highest(self, columns: Ints) -> Floats:
        """The highest value of each of these samples that any of the pilots could have."""
        return np.fmax.reduce(
            self.quantiles(self.at_pilots[..., 0][:, columns], columns, np.array(_FAR_QUANTILE))
        )

    def limits(self, columns: Ints) -> tuple[Floats, Floats]:
        """The lower and upper limits of quantification of these samples, on the scale of their errors."""
        table = self.population.error_table
        return table.limits[self.outputs[columns]], table.upper_limits[self.outputs[columns]]

    def quantiles(self, arguments: Floats, columns: Ints, normals: Floats) -> Floats:
        """Of each observation, given its arguments (..., samples, arguments). No limit is applied."""
        with np.errstate(all="ignore"):
            outputs = self.outputs[columns]
            return self.model.draw(arguments[..., PREDICTION], normals, outputs, further_of(arguments))

    def loss(self, solutions: Floats, columns: Ints, outcomes: Outcomes) -> Loss:
        """As `loss_given`, for solutions and outcomes that hold only these columns."""
        outputs = np.tile(self.outputs[columns], (len(outcomes.values), 1))
        values = np.ascontiguousarray(outcomes.values)
        sides = np.ascontiguousarray(outcomes.sides)
        return loss_given(
            self.model, np.ascontiguousarray(solutions), values, sides, outputs, len(self.theta)
        )

    def of_every_value(self, solutions: Floats, columns: Ints, count: int) -> tuple[Floats, Floats]:
        """The log-chances of a discrete item's outcomes, with their slopes.

        Args:
            solutions: (subjects, points, columns, arguments, components), of the item's samples alone.
            columns: Those samples. A series has an outcome for each, and one more for no event.
            count: How many of the values 0, 1, 2, ... a single sample takes.

        Returns:
            (outcomes, subjects, points), and the same with a last axis for the components' directions. No
            discrete sample depends on an error parameter.
        """
        shape = solutions.shape[:2]
        flat = np.ascontiguousarray(solutions.reshape(-1, *solutions.shape[2:]).swapaxes(0, 1))
        by_sample = np.ascontiguousarray(flat.reshape(1, -1, 1, *flat.shape[2:]))
        values = np.arange(2.0 if len(columns) > 1 else count)[:, None]
        loss = self.loss(by_sample, columns[:1], Outcomes.uncensored(values))
        terms = np.concatenate([np.minimum(loss.value, _GREATEST_LOSS)[..., None], loss.in_phi], axis=-1)
        terms = terms.reshape(len(values), len(columns), *shape, -1) / -2
        if len(columns) > 1:
            none, event = terms[:, np.argsort(self.times[columns], kind="stable")]
            survived = np.cumsum(none, axis=0)
            event[1:] += survived[:-1]
            terms = np.concatenate([event, survived[-1:]])
        else:
            terms = terms[:, 0]
        return terms[..., 0], terms[..., 1:]

    def is_unsound(self, arguments: Floats, columns: Ints) -> Bools:
        """Where the model fails or breaks a rule, for arguments (subjects, samples, arguments)."""
        return np.isnan(arguments).any(axis=-1) | breaks_a_rule(self.model, self.outputs[columns], arguments)

    def unsound_share(self, columns: Ints) -> float:
        """The share of subjects in whom any of these samples is unsound, or 0 if that is negligible."""
        share = float(self._census[1][:, columns].any(axis=1).mean())
        return share if share > _TOLERATED_SHARE else 0.0

    def check(self, whose: str) -> None:
        """Raise the cause, if a share of the subjects that matters is unsound. `whose` is as " of arm 2"."""
        share = self.unsound_share(np.arange(len(self.outputs)))
        if not share:
            return
        normals, is_unsound = self._census
        unsound = normals[is_unsound.any(axis=1)]
        # The least extreme lies on the edge of the rule, where its values would not show what is wrong.
        in_order = unsound[np.argsort((unsound**2).sum(axis=1))]
        shown = in_order[[len(unsound) // 2 if in_order[0].any() else 0]]
        who = f"a subject{whose}, one of about {100 * share:.2g}% who break a rule,"
        if not shown.any():
            who = f"the typical subject{whose}"
        model = self.population.model
        arguments = self._solver.solve(self._phi(shown), strict=False)[..., 0]
        named = list(model.outputs.items())
        check_arguments(self.model, named, self._samples, arguments, who, independent=model.independent)
        self._solver.solve(self._phi(shown))

    def caveats(self) -> Warnings:
        """Warnings of steps that the derivatives miss, and so the information too."""
        warnings = self._solver.caveats(self.population.mu(self.theta))
        if not self.effects:
            return warnings
        far = _TAIL * np.diag(np.linalg.norm(self.root, axis=1))
        solution = self._solver.solve(
            self.population.phi(self.theta, np.vstack([-far, far])), 1, strict=False
        )
        names = []
        for effect, parameter in enumerate(self.population.signature.inputs[: self.effects]):
            ends = solution[effect :: self.effects]
            moves = np.abs(ends[1, ..., 0] - ends[0, ..., 0]) > _A_STEP * np.abs(ends[..., 0]).max(axis=0)
            is_flat = (ends[..., 1 + effect] == 0).all(axis=0) & (self.at_pilots[..., 1 + effect] == 0).all(
                axis=0
            )
            if (moves & is_flat).any() and parameter.name not in names:
                names.append(parameter.name)
        if not names:
            return warnings
        text = (
            f"An output jumps at a point that differs between subjects with {', '.join(names)}, and the "
            "derivatives miss that. Information and standard errors are wrong for this model: replace the "
            "jump by a steep smooth function."
        )
        return (*warnings, WarningText(WarningKind.APPROXIMATION, text, names))

    @cached_property
    def _census(self) -> tuple[Floats, Bools]:
        """Some z, and where each is unsound. They stand for the population only if any is."""
        typical = np.zeros((1, self.effects))
        scouts = spread_points(_SCOUTS // 2, self.effects)
        radius = _SCOUTS_BEYOND + np.sqrt(self.effects)
        scouts = (
            radius * scouts / np.linalg.norm(scouts, axis=1, keepdims=True) if self.effects else scouts[:0]
        )
        normals = np.concatenate([typical, scouts, -scouts])
        columns = np.arange(len(self.outputs))
        is_unsound = self.is_unsound(self.solve(normals, 0)[..., 0], columns)
        if self.effects and is_unsound.any():
            normals = np.concatenate([typical, spread_points(_CENSUS - 1, self.effects)])
            is_unsound = self.is_unsound(self.solve(normals, 0)[..., 0], columns)
        return normals, is_unsound

    def _phi(self, normals: Floats) -> Floats:
        return self.population.phi(self.theta, normals @ self.root.T)

    def _items(self) -> list[Ints]:
        is_series = self.model.ends_series(self.outputs)
        alone = np.flatnonzero(~is_series)[:, None]
        return [
            *alone,
            *(np.flatnonzero(self.outputs == output) for output in np.unique(self.outputs[is_series])),
        ]

    def _to_theta(self) -> Floats:
        population = self.population
        errors = len(self.theta) - population.first_error
        slopes = np.zeros((self.directions + errors, len(self.theta)))
        slopes[population.columns, np.arange(population.typical)] = population.mu_slope(self.theta)
        slopes[self.directions :, population.first_error :] = np.eye(errors)
        return slopes


def with_only(schedule: Schedule, is_kept: Bools) -> Schedule:
    """A schedule with the samples of some columns, which are numbered anew."""
    if is_kept.all():
        return schedule
    columns = np.cumsum(is_kept) - 1
    events: list[Event] = []
    for event in schedule.events:
        if not isinstance(event, SampleEvent):
            events.append(event)
        elif is_kept[event.column]:
            events.append(event._replace(column=int(columns[event.column])))
    return schedule._replace(events=tuple(events))
