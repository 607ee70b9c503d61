"""Whether one model is a special case of another, and the cut-off of their likelihood-ratio test.

Names alone can mislead: two models may share all their parameters and differ in their equations. So the full
model must also reproduce the reduced one's predictions, at some values of the parameters that only it has.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.assess.simulation.alternatives.references import value_in
from aggdesign.assess.simulation.nesting import nesting_of
from aggdesign.core.arrays import Floats
from aggdesign.observation.model import observation_model
from aggdesign.population.arguments import FIRST_FURTHER, PREDICTION, ArgumentSolver, further_of
from aggdesign.population.population import Entry, entries, population_for
from aggdesign.population.samples import samples_for
from aggdesign.study import Model
from aggdesign.study.base import FrozenDict
from aggdesign.study.design.schedule import Schedule
from aggdesign.study.language.expressions import Call, Expression, Number

_MOST_SCHEDULES = 32
_MOST_TRIED = 512
_NEARLY_ZERO = 1e-10
"""Stands for 0 on a log or a logit scale."""
_SAME_PREDICTION = 1e-4
_SPREAD_OF_VALUES = 0.2


class SpecialCase(NamedTuple):
    """How a reduced model follows from a full one.

    Attributes:
        tested: The parameters that only the full model estimates. Their number is the degrees of freedom.
        zero_variances: How many of them are variances that the reduced model holds at 0.
        is_regular: False if a typical value is held on the edge of its range, or several variances are. The
            statistic's large-sample distribution is then only roughly known.
        held: The tested typical values at which the full model is the reduced one.
    """

    tested: tuple[str, ...]
    zero_variances: int
    is_regular: bool
    held: Mapping[str, float] = FrozenDict()

    def cutoff(self, alpha: float) -> float:
        """The fall in the objective above which the reduced model is rejected at this level.

        The estimate of a variance that is truly 0 ends there half of the time, and then gains nothing. So the
        statistic is a binomial mixture of chi-squared variables (Self & Liang 1987).
        """
        from scipy.optimize import brentq
        from scipy.stats import binom, chi2

        lost = np.arange(self.zero_variances + 1)
        weights = binom.pmf(lost, self.zero_variances, 0.5)
        degrees = len(self.tested) - lost

        def excess(fall: float) -> float:
            return float(weights[degrees > 0] @ chi2.sf(fall, degrees[degrees > 0])) - alpha

        return float(brentq(excess, 0, chi2.isf(alpha, len(self.tested)) + 1))


def special_case(full: Model, reduced: Model, schedules: Sequence[Schedule]) -> SpecialCase | None:
    """None unless the reduced model is shown to be the full one with some parameters held.

    Args:
        full: The model that may have more parameters.
        reduced: The other, with the same outputs.
        schedules: Of subjects in whom the predictions are compared.
    """
    nesting = nesting_of(full, reduced)
    if nesting.unmatched or not nesting.tested:
        return None
    old_names = {new: old for old, new in nesting.renamed.items()}
    if not _has_same_spreads(full, reduced, nesting.renamed):
        return None
    tested = [entry for entry in entries(full) if entry.name in nesting.tested]
    step = max(len(schedules) // _MOST_SCHEDULES, 1)
    held = _held_values(full, reduced, old_names, tested, schedules[::step])
    if held is None:
        return None
    variances = [entry for entry in tested if entry.is_variance]
    zero_variances = sum(value_in(reduced, _renamed(entry, old_names)) == 0 for entry in variances)
    is_on_edge = any(_is_on_edge(full, name, value) for name, value in held.items())
    is_regular = not is_on_edge and zero_variances < 2
    return SpecialCase(tuple(nesting.tested), zero_variances, is_regular, FrozenDict(held))


def _renamed(entry: Entry, names: Mapping[str, str]) -> Entry:
    return entry._replace(owners=tuple(names.get(owner, owner) for owner in entry.owners))


def _has_same_spreads(full: Model, reduced: Model, renamed: Mapping[str, str]) -> bool:
    """Whether the full model can give the random effects and the errors of the reduced one."""
    for name, output in reduced.outputs.items():
        other = full.outputs[name]
        has_both_errors = output.add is not None and output.prop is not None
        if output.transform != other.transform or (has_both_errors and output.combine != other.combine):
            return False
        if output.form.is_continuous and output.arguments.keys() != other.arguments.keys():
            return False
    for name, parameter in reduced.parameters.items():
        counterpart = full.parameters.get(renamed.get(name, name))
        if (parameter.iiv or parameter.iov) and (counterpart is None or counterpart.link != parameter.link):
            return False
    free = {(entry.kind, frozenset(entry.owners)) for entry in entries(full) if entry.estimated}
    for entry in (_renamed(entry, renamed) for entry in entries(reduced) if entry.kind != "value"):
        if (entry.kind, frozenset(entry.owners)) not in free and value_in(full, entry) != entry.value:
            return False
    old_names = {new: old for old, new in renamed.items()}
    fixed = [entry for entry in entries(full) if entry.kind != "value" and not entry.estimated]
    return all(value_in(reduced, _renamed(entry, old_names)) in (None, entry.value) for entry in fixed)


def _held_values(
    full: Model,
    reduced: Model,
    old_names: Mapping[str, str],
    tested: Sequence[Entry],
    schedules: Sequence[Schedule],
) -> dict[str, float] | None:
    """Typical values of the tested parameters at which the full model predicts as the reduced one does."""
    # The values are moved off any round numbers, at which different models might agree by chance.
    rng = np.random.default_rng(0)
    free = [name for name, parameter in reduced.parameters.items() if parameter.estimates("value")]
    moved = {name: _moved(reduced, name, rng) for name in free}
    reduced = reduced.at_values(moved)
    differing = [
        name
        for name, output in reduced.outputs.items()
        if output.distribution != full.outputs[name].distribution
    ]
    wanted = _predictions(reduced, schedules, differing)
    shared = {
        name: moved[old_names.get(name, name)]
        for name in full.parameters
        if old_names.get(name, name) in moved
    }
    names = [entry.name for entry in tested if entry.kind == "value"]
    choices = [_candidates(reduced, old_names.get(name, name)) for name in names]
    for values in itertools.islice(_simplest_first(choices), _MOST_TRIED):
        held = dict(zip(names, values, strict=True))
        within_range = {name: _within_range(full, name, value) for name, value in (shared | held).items()}
        found = _predictions(full.at_values(within_range), schedules, differing)
        if np.allclose(found, wanted, rtol=_SAME_PREDICTION, atol=_SAME_PREDICTION**2 * _size(wanted)):
            return held
    return None


def _size(predictions: Floats) -> float:
    return float(np.abs(predictions[np.isfinite(predictions)]).max(initial=0))


def _moved(model: Model, name: str, rng: np.random.Generator) -> float:
    """A little nearer to 0, which is within the range of every distribution."""
    return (model.parameters[name].value or 0.1) * rng.uniform(1 - _SPREAD_OF_VALUES, 1)


def _candidates(reduced: Model, name: str) -> list[float]:
    """What the reduced model may hold a parameter at: its constant, or else 0, 1 or any of its numbers."""
    if name in reduced.parameters:
        return [reduced.parameters[name].value]
    typed = [
        number for statement in reduced.system.statements for number in _numbers_in(statement.expression)
    ]
    values = [parameter.value for parameter in reduced.parameters.values()]
    return list(dict.fromkeys([0.0, 1.0, *typed, *values]))


def _numbers_in(expression: Expression) -> Iterator[float]:
    if isinstance(expression, Number):
        yield expression.value
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            for number in _numbers_in(argument):
                yield -number if expression.function == "neg" else number


def _simplest_first(choices: Sequence[Sequence[float]]) -> Iterator[tuple[float, ...]]:
    """The combinations of each one's first two choices, and then all of them."""
    yield from itertools.product(*(values[:2] for values in choices))
    yield from itertools.product(*choices)


def _within_range(model: Model, name: str, value: float) -> float:
    link = model.parameters[name].link
    if link == "identity":
        return value
    return min(max(value, _NEARLY_ZERO), 1 - _NEARLY_ZERO if link == "logit" else np.inf)


def _is_on_edge(model: Model, name: str, value: float) -> bool:
    parameter = model.parameters[name]
    is_at_lower = parameter.lower is not None and value <= parameter.lower
    is_at_upper = parameter.upper is not None and value >= parameter.upper
    return is_at_lower or is_at_upper or _within_range(model, name, value) != value


def _predictions(model: Model, schedules: Sequence[Schedule], differing: Sequence[str]) -> Floats:
    """The typical subject's on each schedule, on the scale of the errors. NaN where the model fails.

    The further arguments follow. For an output whose distribution is `differing` in the other model, the mean
    and the variance stand for them all: a Poisson count is a negative binomial one without dispersion.
    """
    population = population_for(model, schedules)
    phi = np.tile(population.mu_start, (len(schedules), 1))
    solver = population.predictor.bind(tuple(schedules))
    arguments = ArgumentSolver(population, solver).solve(phi, 0, np.arange(len(schedules)), strict=False)[
        ..., 0
    ]
    outputs = samples_for(solver).outputs
    observation = observation_model(population, population.theta)
    parts = []
    for name in sorted(model.outputs):
        place = np.array([population.outputs.index(name)])
        own = arguments[outputs == place][:, None, : FIRST_FURTHER + len(model.outputs[name].arguments)]
        if name in differing:
            given = own[..., PREDICTION], place, further_of(own)
            own = np.array([observation.means(*given), observation.variances(*given)])
        parts.append(own.ravel())
    return np.concatenate(parts)
