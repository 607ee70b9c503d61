"""The rules of the distributions, as messages that say where one is broken, and by which values."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.observation.distribution import Distribution, Given, Rule
from aggdesign.observation.model import ObservationModel
from aggdesign.population.arguments import PREDICTION, further_of
from aggdesign.population.samples import Samples
from aggdesign.study import Output
from aggdesign.study.datasets import IndividualData

NamedOutputs = Sequence[tuple[str, Output]]
"""The outputs with their names, in the order that numbers them."""

_MOST_VALUES_SHOWN = 12


class _Breach(NamedTuple):
    """A rule, and where it is broken, (subjects, samples)."""

    rule: Rule
    is_broken: Bools


def breaks_a_rule(model: ObservationModel, outputs: Ints, arguments: Floats) -> Bools:
    """Which samples' arguments (subjects, samples, arguments) break a rule. `outputs` is (samples,)."""
    is_broken = np.zeros(arguments.shape[:2], np.bool_)
    for breach in _argument_breaches(model, outputs, arguments):
        is_broken |= breach.is_broken
    return is_broken


def check_arguments(
    model: ObservationModel,
    named: NamedOutputs,
    samples: Samples,
    arguments: Floats,
    whose: str = "a subject",
    table: str = "model",
    independent: str = "t",
) -> None:
    """Raise an `InputError` with the time and the values, at the first arguments that break a rule.

    Args:
        model: The outputs' distributions.
        named: The same outputs, for the message.
        samples: A row for each subject, or one row that they all share.
        arguments: (subjects, samples, arguments), as `ArgumentSolver` gives their values. NaN is passed over.
        whose: Who those subjects are, as in "the typical subject of arm 2".
        table: The key of the study that holds the outputs.
        independent: The name of the independent variable.
    """
    outputs = np.broadcast_to(samples.outputs, arguments.shape[:2])
    times = np.broadcast_to(samples.times, arguments.shape[:2])
    for rule, is_broken in _argument_breaches(model, outputs, arguments):
        first = tuple(np.argwhere(is_broken)[0])
        name, output = named[outputs[first]]
        values = _values_text(name, output, arguments[first])
        cause = f"{rule.cause}, but at {independent} = {times[first]:g} {whose} has {values}"
        raise InputError(cause, rule.fix or "Correct the equations or the values", f"{table}.outputs.{name}")


def check_observations(
    model: ObservationModel, named: NamedOutputs, data: IndividualData, samples: Samples, arguments: Floats
) -> None:
    """Raise an `InputError` with the row, at the first observation that its distribution cannot give.

    Args:
        model: The outputs' distributions.
        named: The same outputs, for the message.
        data: One data set.
        samples: A row for each of its subjects.
        arguments: (subjects, samples, arguments): any that are possible for them, such as the typical ones.
    """
    observed = data.values[:, : arguments.shape[1]]
    outputs = samples.outputs[:, : observed.shape[1]]

    def rules_of(distribution: Distribution, given: Given, chosen: Bools) -> list[Rule]:
        return distribution.observation_rules(given, observed[chosen])

    breaches = list(_breaches(model, outputs, arguments, ~np.isnan(observed), rules_of))
    breaches += _series_breaches(model, named, samples, observed)
    if not breaches:
        return
    order = np.arange(observed.size).reshape(observed.shape) if data.rows is None else data.rows
    order = order[:, : observed.shape[1]]
    rule, is_broken = min(breaches, key=lambda breach: order[breach.is_broken].min())
    subject, column = np.argwhere(is_broken)[order[is_broken].argmin()]
    name, output = named[outputs[subject, column]]
    label = data.ids[subject] if data.ids else subject + 1
    cause = f"{rule.cause}, but {name} is {observed[subject, column]:.10g} for subject {label}"
    cause += f" at {samples.times[subject, column]:g}"
    if (others := int(is_broken.sum()) - 1) > 0:
        cause += f" (and likewise in {others:,} more)"
    place = "" if data.rows is None else f"row {data.rows[subject, column]}"
    fix = rule.fix or f"Correct it, or give {name} a distribution other than {output.distribution}"
    raise InputError(cause, fix, place, file=data.source)


def _series_breaches(
    model: ObservationModel, named: NamedOutputs, samples: Samples, observed: Floats
) -> Iterator[_Breach]:
    """Where the records of an output that is followed over time do not fit together."""
    for place, (name, output) in enumerate(named):
        if not output.form.is_followed:
            continue
        is_own = samples.outputs[:, : observed.shape[1]] == place
        own_times = np.where(is_own, samples.times[:, : observed.shape[1]], np.nan)
        order = np.argsort(own_times, axis=1, kind="stable")
        times = np.take_along_axis(own_times, order, axis=1)
        records = np.take_along_axis(np.where(is_own, observed, np.nan), order, axis=1)
        is_missed = np.isnan(records)
        # The time at risk up to a missed record would be lost.
        follows_a_gap = np.logical_or.accumulate(is_missed, axis=1)
        rules = [
            Rule(~follows_a_gap, f"No record of {name} can follow one without a value", "Remove that one")
        ]
        parameters = np.array(output.error_row)
        for rule in [*model.distribution_of(place).series_rules(parameters, times, records), *rules]:
            is_broken = np.zeros(observed.shape, np.bool_)
            np.put_along_axis(is_broken, order, ~rule.holds & ~is_missed, axis=1)
            if is_broken.any():
                yield _Breach(rule, is_broken)


def _argument_breaches(model: ObservationModel, outputs: Ints, arguments: Floats) -> Iterator[_Breach]:
    is_known = np.asarray(~np.isnan(arguments).any(axis=-1))
    outputs = np.broadcast_to(outputs, is_known.shape)
    return _breaches(
        model, outputs, arguments, is_known, lambda distribution, given, _: distribution.rules(given)
    )


def _breaches(
    model: ObservationModel,
    outputs: Ints,
    arguments: Floats,
    is_asked: Bools,
    rules_of: Callable[[Distribution, Given, Bools], list[Rule]],
) -> Iterator[_Breach]:
    for output in range(outputs.max(initial=-1) + 1):
        chosen = is_asked & (outputs == output)
        own = arguments[chosen]
        given = model.given(own[:, PREDICTION], np.array([output]), further_of(own))
        for rule in rules_of(model.distribution_of(output), given, chosen):
            if not rule.holds.all():
                is_broken = np.zeros_like(chosen)
                is_broken[chosen] = ~rule.holds
                yield _Breach(rule, is_broken)


def _values_text(name: str, output: Output, arguments: Floats) -> str:
    """As in "pain = 1.4, P1 = 0.6, P2 = 0.8". Constants are left out, as they were checked when read."""
    prediction, *further = arguments.tolist()
    shown = [f"{name} = {_number(prediction)}"]
    for (key, typed), value in zip(output.arguments.items(), further, strict=False):
        if isinstance(typed, str):
            shown.append(f"{typed if typed.isidentifier() else key} = {_number(value)}")
    return ", ".join(shown[:_MOST_VALUES_SHOWN])


def _number(value: float) -> str:
    """Four digits, or all of them where four would make it a whole number that it is not."""
    text = f"{value:.4g}"
    return repr(value) if float(text) % 1 == 0 and value % 1 != 0 and abs(value) < 1000 else text
