"""What the names in `[derived]` stand for, and the faults that show without any numerics."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown
from aggdesign.study import limits
from aggdesign.study.base import FrozenDict
from aggdesign.study.design.arm import Arm
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import influences
from aggdesign.study.model.derived import Derived
from aggdesign.study.model.derived_terms import (
    CURVE_FUNCTIONS,
    ENDLESS,
    Arithmetic,
    CurveFeature,
    ModelValue,
    PopulationValue,
    Setting,
    SubjectMean,
    Term,
    as_typed,
    calls_in,
    changing_names,
    parse_derived,
)

if TYPE_CHECKING:
    from aggdesign.study.study import Study

MOST_QUANTITIES = 200
MOST_NESTED = 30
"""Quantities and functions of curves within one another."""
_MOST_SETTINGS = 5_000
_INFINITY = "inf"


def derived_terms(study: "Study", names: Iterable[str] | None = None) -> dict[str, Term]:
    """The term of each of these quantities, which may be in `optimize.derived`. Default: `[derived]`."""
    return _Resolver(study).terms(study.derived if names is None else names)


def check_derived(study: "Study") -> None:
    """Raise `InputError` at the first fault in `[derived]`."""
    if study.derived:
        derived_terms(study)


def names_in_derived(study: "Study") -> set[str]:
    """Every name that the texts of `[derived]` hold."""
    texts = (as_table(entry).of for entry in study.derived.values())
    return {name for text in texts for name in names_in(parse_derived(text))}


def place_of(study: "Study", name: str) -> str:
    """The key under which a quantity is defined."""
    return f"derived.{name}" if name in study.derived else f"optimize.derived.{name}"


def with_split_arms(study: "Study", arms: tuple[Arm, ...], origins: Sequence[int]) -> "Study":
    """The study with arms that come from those at `origins`. A quantity follows its arm to its first part."""
    changed = study.unchecked(arms=arms)
    if len(arms) == len(study.arms) or not study.derived:
        return changed
    entries = dict(study.derived)
    for name, entry in study.derived.items():
        if isinstance(entry, Derived) and entry.arm is not None:
            first = origins.index(arm_index(study, entry.arm, ""))
            entries[name] = entry.unchecked(arm=changed.arm_names[first])
    return changed.unchecked(derived=FrozenDict(entries))


def as_table(entry: str | Derived) -> Derived:
    """A quantity that is given as text alone, in its longer form."""
    return _PLAIN.unchecked(of=entry) if isinstance(entry, str) else entry


_PLAIN = Derived(of="0")


def _model_variables(study: "Study") -> list[str]:
    system = study.model.system
    return [*system.of_kind("define"), *system.states, system.independent]


class _Resolver:
    """Looks names up. A quantity takes any arm and covariates that it lacks from the one that uses it.

    Attributes:
        path: The quantities that are being looked up, outermost first.
    """

    def __init__(self, study: "Study") -> None:
        self.study = study
        self.system = study.model.system
        self.values = study.model.values
        self.variables = _model_variables(study)
        self.changing = changing_names(self.system)
        self.entries = {name: as_table(entry) for name, entry in study.derived.items()}
        self.path: list[str] = []
        self._depth = 0
        self._quantities: dict[tuple[str, Setting], Term] = {}
        self._model_values: dict[tuple[str, Setting], Term] = {}

    def terms(self, names: Iterable[str]) -> dict[str, Term]:
        """These quantities, for the first arm unless it says otherwise."""
        limits.at_most(MOST_QUANTITIES, len(self.study.derived), "derived quantities", "derived")
        for name in self.study.derived:
            self._check_name(name)
        return {name: self._quantity(name, Setting()) for name in names}

    def _check_name(self, name: str) -> None:
        place = place_of(self.study, name)
        if name in self.values:
            cause = f"'{name}' is already a parameter"
            raise InputError(cause, "Give the derived quantity another name", place)
        if name == _INFINITY or not name.strip():
            raise InputError(f"{shown(name)} cannot be the name of a quantity", "Choose another", place)
        if name in self.study.optimize.derived:
            raise InputError(f"'{name}' is also defined in optimize.derived", "Keep one of the two", place)

    def _quantity(self, name: str, outer: Setting) -> Term:
        if name in self.path:
            circle = " uses ".join([*self.path[self.path.index(name) :], name])
            raise InputError(f"These quantities are defined in a circle: {circle}", "Write one of them out")
        entry = self.entries.get(name) or as_table(self.study.optimize.derived[name])
        self.path.append(name)
        try:
            setting = self._setting(entry, outer)
            if (name, setting) not in self._quantities:
                limits.at_most(
                    _MOST_SETTINGS, len(self._quantities), "quantities with their arms and covariates"
                )
                term = self._term(parse_derived(entry.of), setting)
                self._quantities[name, setting] = SubjectMean(term) if entry.over else term
        except InputError as error:
            raise InputError(
                as_typed(error.cause), error.fix, error.place or place_of(self.study, name)
            ) from None
        self.path.pop()
        return self._quantities[name, setting]

    def _setting(self, entry: Derived, outer: Setting) -> Setting:
        if entry.arm is None and not entry.covariates:
            return outer
        place = place_of(self.study, self.path[-1])
        arm = outer.arm if entry.arm is None else arm_index(self.study, entry.arm, f"{place}.arm")
        for name in entry.covariates:
            if name in self.values or name in self.variables:
                cause = f"'{name}' belongs to the model, and is not a covariate"
                raise InputError(cause, "Give values to covariates only", f"{place}.covariates.{name}")
            if self.study.arms and not self._is_covariate(name, Setting(arm)):
                fix = (
                    suggestion(name, self.study.arms[arm].joint_covariates.order)
                    or "Add it to the arm's covariates"
                )
                raise InputError(f"There is no covariate {shown(name)}", fix, f"{place}.covariates.{name}")
        return Setting(arm, tuple(sorted({**dict(outer.covariates), **entry.covariates}.items())))

    def _check_doses(self, setting: Setting) -> None:
        """Refuse stated covariates at which a dose is negative or has no value."""
        arm = self.study.arms[setting.arm]
        if not setting.covariates or not arm.dose_covariates or arm.awaits_rows:
            return
        try:
            _ = arm.for_subject(dict(setting.covariates)).regimen
        except InputError as error:
            stating = next(name for name in reversed(self.path) if self.entries.get(name, _PLAIN).covariates)
            place = f"{place_of(self.study, stating)}.covariates"
            raise InputError(
                error.cause, "Give values at which the arm's doses can be given", place
            ) from None

    def _is_covariate(self, name: str, setting: Setting) -> bool:
        """The study is checked again when a population file has been read."""
        if name in dict(setting.covariates):
            return True
        if not self.study.arms:
            return False
        arm = self.study.arms[setting.arm]
        return arm.awaits_rows or name in arm.joint_covariates.order

    def _term(self, expression: Expression, setting: Setting) -> Term:
        self._depth += 1
        limits.at_most(MOST_NESTED, self._depth, "quantities and functions of curves within one another")
        inputs: dict[str, Term] = {}
        rest = self._with_inputs(expression, setting, inputs)
        self._depth -= 1
        return inputs[rest.name] if isinstance(rest, Name) else Arithmetic(rest, inputs)

    def _with_inputs(self, expression: Expression, setting: Setting, inputs: dict[str, Term]) -> Expression:
        """The expression with a name in the place of each function of a curve. It fills `inputs`."""
        if isinstance(expression, Number):
            return expression
        if isinstance(expression, Name):
            inputs[expression.name] = self._named(as_typed(expression.name), setting)
            return expression
        if expression.function in CURVE_FUNCTIONS:
            name = f"#{len(inputs)}"
            inputs[name] = self._feature(expression, setting)
            return Name(name)
        arguments = [self._with_inputs(argument, setting, inputs) for argument in expression.arguments]
        return Call(expression.function, tuple(arguments))

    def _named(self, name: str, setting: Setting) -> Term:
        """A quantity may bear the name of one of the model's own, which it then means in its own text."""
        is_models = name in self.variables or name in self.study.model.covariate_names
        if name in self.entries and name not in self.values and not (is_models and name == self.path[-1]):
            entry = self.entries[name]
            if is_models and name not in self.changing and entry != _PLAIN.unchecked(of=name):
                cause = f"'{name}' may mean the model's own or the derived quantity of that name"
                raise InputError(cause, f"Give {place_of(self.study, name)} another name")
            return self._quantity(name, setting)
        if name in self.values and name not in self.study.model.parameters:
            return PopulationValue(name)
        if name == _INFINITY and not is_models and name not in self.values:
            raise InputError("inf can only be the end of an interval", "Write, for example, auc(cp, 0, inf)")
        if name in self.changing:
            cause = f"'{name}' changes with {self.system.independent}, so it has no single value"
            raise InputError(cause, f"Write, for example, at({name}, 12) or cmax({name}, 0, 24)")
        if (name, setting) not in self._model_values:
            self._check_known(Name(name), setting, self.entries)
            self._model_values[name, setting] = ModelValue(Name(name), setting)
        return self._model_values[name, setting]

    def _check_known(self, expression: Expression, setting: Setting, others: Mapping[str, Derived]) -> None:
        """Refuse a name that is unknown, and a covariate that has no value."""
        model = self.study.model
        for name in sorted(influences(self.system, names_in(expression))):
            is_models = name in model.parameters or name in self.variables or name in self.changing
            if is_models or self._is_covariate(name, setting):
                continue
            if name in model.covariate_names:
                cause = f"This needs the covariate '{name}', and the study has no arm to give it"
                raise InputError(cause, f'Write {{ of = "...", covariates = {{ {name} = ... }} }}')
            covariates = self.study.arms[setting.arm].joint_covariates.order if self.study.arms else ()
            known = [*self.values, *self.variables, *covariates, *others, _INFINITY]
            cause = (
                f"There is no parameter {shown(as_typed(name))}, and no variable or covariate of that name"
            )
            raise InputError(cause, suggestion(as_typed(name), known))

    def _feature(self, call: Call, setting: Setting) -> CurveFeature:
        curve, *arguments = call.arguments
        self._check_curve(call.function, curve, setting)
        is_endless = arguments[-1] == Name(_INFINITY)
        if is_endless and call.function in ("at", "cmin"):
            raise InputError(f"{call.function} cannot run to inf", "Give a time")
        finite = arguments[:-1] if is_endless else arguments
        terms = [self._term(argument, setting) for argument in finite]
        if call.function != "at" and not is_endless:
            _check_interval(call.function, *arguments[-2:])
        for time in finite[1:] if call.function == "time_above" else finite:
            if isinstance(time, Number) and time.value > limits.TIME:
                raise InputError(f"The limit of a time is {limits.TIME:g}", "For no end, write inf")
        return CurveFeature(call.function, curve, setting, (*terms, ENDLESS) if is_endless else tuple(terms))

    def _check_curve(self, function: str, curve: Expression, setting: Setting) -> None:
        names = set(names_in(curve))
        own = {*self.variables, *self.study.model.parameters, *self.study.model.covariate_names}
        has_feature = any(call.function in CURVE_FUNCTIONS for call in calls_in(curve))
        if has_feature or not names or (names - own) & self.entries.keys():
            cause = f"The first argument of {function} is a curve, made of the model's own names"
            raise InputError(cause, f"Write, for example, {next(iter(self.study.model.outputs))} there")
        self._check_known(curve, setting, {})
        if self.study.arms:
            self._check_doses(setting)
            return
        starting_empty = set(self.system.states) - self.system.of_kind("initial").keys()
        if starting_empty & influences(self.system, names):
            cause = f"{function} needs doses, and the study has no arm to give them"
            raise InputError(cause, "Add [[arms]] with the dosing that the quantity is about")


def arm_index(study: "Study", given: str | int, place: str) -> int:
    """A whole number is an arm's name if one has that name, as an arm may be named by its dose."""
    arms = study.arms
    labels = study.arm_names
    named = [index for index, arm in enumerate(arms) if arm.name == str(given)]
    is_number = isinstance(given, int) and given <= len(arms)
    if len(named) > 1:
        raise InputError(f"Several arms are named {shown(given)}", "Give the arm's number, from 1", place)
    if named and is_number and named[0] + 1 != given:
        cause = f"{given} is the number of one arm and the name of another"
        raise InputError(cause, f'For the name write "{given}", or else rename that arm', place)
    if named:
        return named[0]
    if is_number:
        return int(given) - 1
    if given in labels:
        return labels.index(given)
    fix = suggestion(str(given), labels) or "The study has no arms"
    raise InputError(f"There is no arm {shown(given)}", fix, place)


def _check_interval(function: str, start: Expression, end: Expression) -> None:
    """Limits that are expressions are checked when they have values."""
    first = _literal(start)
    last = _literal(end)
    if last <= first:
        cause = f"The interval of {function} runs from {first:g} to {last:g}"
        raise InputError(cause, "Give its start, and then a later end")


def _literal(expression: Expression) -> float:
    """A number with or without a sign; NaN for anything else."""
    if isinstance(expression, Call) and expression.function == "neg":
        return -_literal(expression.arguments[0])
    return expression.value if isinstance(expression, Number) else math.nan
