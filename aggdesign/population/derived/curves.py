"""Any variable of a model as a curve that the engine solves, with its sensitivities."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.inputs import Signature
from aggdesign.engine.predictor import Predictor, Solver, predictor_for
from aggdesign.population.derived.knots import model_knots
from aggdesign.population.derived.people import Dosing, People
from aggdesign.population.derived.pieces import Accuracy, Curve, Knots
from aggdesign.population.derived.subjects import Subjects, needed_for
from aggdesign.study.design.schedule import Schedule
from aggdesign.study.language.equations import Equations, Statement
from aggdesign.study.language.expressions import Expression, Name
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import influences
from aggdesign.study.model.derived_terms import COMPARISONS, Setting, calls_in

_ADDED_NAME = "the curve"
"""No equation can define this name."""
_KEPT_SOLVERS = 16

_solvers: WeakKeyDictionary[People, dict[tuple[object, ...], Solver]] = WeakKeyDictionary()
"""A search asks for the same times at one theta after another, and binding costs more than solving."""


class ModelCurve(Curve):
    """An expression of a model's names, on its natural scale.

    Args:
        subjects: Whose curves they are.
        expression: Under the model's own names.
        setting: The arm and its covariates.
        accuracy: How closely it is solved and followed.
    """

    def __init__(
        self, subjects: Subjects, expression: Expression, setting: Setting, accuracy: Accuracy
    ) -> None:
        self.subjects = subjects
        self.expression = expression
        self.setting = setting
        self.accuracy = accuracy
        population = subjects.population
        self.predictor, needed = _predictor(population.model.system, population.signature, expression)
        arms, kinds = subjects.people.dosing(setting, needed)
        self.dosing = Dosing(arms, kinds[subjects.persons])
        self._own_covariates = subjects.people.own_covariates(setting, needed)

    def sample(self, times: Floats) -> Floats:
        """Subjects who differ only in their parameters share a schedule, if their times are the same."""
        subjects = self.subjects
        kinds = subjects.persons if self._own_covariates else self.dosing.kinds
        firsts, schedule_of = distinct_schedules(kinds, times)
        solver = self._solver(firsts, times[firsts])
        order = 1 if subjects.shape[1] else 0
        solution = solver.solve(subjects.phi, order, schedule_of, strict=False)
        if not order:
            return solution
        if _switches_with_a_state(subjects.population.model.system, self.expression):
            solution[..., 1:] = np.nan
        return np.concatenate([solution[..., :1], solution[..., 1:] @ subjects.phi_slopes], axis=2)

    def knots(self) -> Knots:
        """They are worked out once."""
        return self._knots

    @cached_property
    def _knots(self) -> Knots:
        return model_knots(self.subjects, self.expression, self.setting, self.dosing)

    def _solver(self, rows: Ints, times: Floats) -> Solver:
        kept = _solvers.setdefault(self.subjects.people, {})
        persons = self.subjects.persons[rows]
        key = self.predictor, self.setting, self.accuracy, persons.tobytes(), times.tobytes()
        if key not in kept or kept[key].widened:
            if len(kept) >= _KEPT_SOLVERS:
                kept.clear()
            kept[key] = Solver(self.predictor, tuple(self._schedules(rows, times)), self.accuracy.solver)
        return kept[key]

    def _schedules(self, rows: Ints, times: Floats) -> Iterator[Schedule]:
        """Those with the same doses and times share their events, which the engine then reads once."""
        outputs = self.predictor.outputs * times.shape[1]
        kinds = self.dosing.kinds[rows]
        firsts, places = distinct_schedules(kinds, times)
        shared = [
            self.subjects.people.schedule(self.dosing.arms[kind].schedule_at(outputs, of_kind))
            for kind, of_kind in zip(kinds[firsts].tolist(), times[firsts].tolist(), strict=True)
        ]
        for person, place in zip(self.subjects.persons[rows].tolist(), places.tolist(), strict=True):
            events, covariates = shared[place]
            own = {name: values[person] for name, values in self._own_covariates.items()}
            yield Schedule(events, tuple((dict(covariates) | own).items()))


def distinct_schedules(kinds: Ints, times: Floats) -> tuple[Ints, Ints]:
    """The first row of each distinct pair of a kind and times (rows, samples), and each row's pair."""
    if (times == times[0]).all():
        labels = kinds
    else:
        numbers: dict[tuple[int, bytes], int] = {}
        pairs = zip(kinds.tolist(), map(np.ndarray.tobytes, times), strict=True)
        labels = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs])
    _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
    return firsts, places


@lru_cache(maxsize=256)
def _switches_with_a_state(system: Equations, expression: Expression) -> bool:
    """Whether an equation behind it jumps when a state passes a level. Sensitivities miss that this moves."""
    needed = influences(system, names_in(expression))
    for statement in (statement for statement in system.statements if statement.name in needed):
        for call in calls_in(statement.expression):
            if call.function in (*COMPARISONS, "floor") and set(needed_for(system, call)[1]) & set(
                system.states
            ):
                return True
    return False


@lru_cache(maxsize=256)
def _predictor(system: Equations, signature: Signature, expression: Expression) -> tuple[Predictor, set[str]]:
    """The predictor of this one curve, and the names behind it. A model's only output needs no new code."""
    needed = influences(system, names_in(expression))
    definitions = system.of_kind("define")
    variables = {*definitions, *system.states}
    if isinstance(expression, Name) and expression.name in variables:
        name = expression.name
    else:
        name = _ADDED_NAME
        added = Statement("define", name, expression, name, 0)
        others = (statement for statement in system.statements if statement.kind != "define")
        free_names = [used for used in names_in(expression) if used not in {*variables, system.independent}]
        system = replace(
            system,
            statements=(*definitions.values(), added, *others),
            free_names=tuple(dict.fromkeys([*system.free_names, *free_names])),
        )
    if signature.outputs != ((name, None),):
        signature = replace(signature, outputs=((name, None),), relative=())
    return predictor_for(system, signature), needed
