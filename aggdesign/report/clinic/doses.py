"""How an arm's subjects are dosed, in words."""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.estimate.wording import listed
from aggdesign.report.clinic.figures import measured, moment, rounded, typed
from aggdesign.report.clinic.names import covariate_name
from aggdesign.report.clinic.subjects import central_range
from aggdesign.study import Arm, Dose, Study
from aggdesign.study.clinic.clock import Clock, has_clock
from aggdesign.study.language.evaluation import parsed
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.units import unit_of

_MOST_DATES = 2
"""A dose that is given no more often than this has each of its days named."""


def dosing_sentences(study: Study, arm: Arm, drawn: Mapping[str, Floats]) -> list[str]:
    """A sentence for each of the arm's doses, in order of time. `drawn` is from `drawn_subjects`."""
    if not has_clock(study):
        return []
    if not arm.doses:
        return ["They get no drug."] if any(other.doses for other in study.arms) else []
    has_several_routes = len({dose.to for other in study.arms for dose in other.doses}) > 1
    sentences: list[str] = []
    for dose in sorted(arm.doses, key=lambda dose: dose.time):
        parts = [_what(study, dose)]
        if has_several_routes:
            parts.append(f"into {dose.to}")
        parts.append(_when(study, arm, dose))
        opening = "They also get" if sentences else "They get"
        sentences.append(f"{opening} {', '.join(parts)}.")
        sentences += _amounts_given(study, arm, dose, drawn)
    return sentences


def _what(study: Study, dose: Dose) -> str:
    unit = unit_of(study, "dose")
    parts = []
    if dose.amount is not None:
        amount = _quantity(study, dose.amount, unit)
        parts.append(amount if unit else f"a dose of {amount}")
    if dose.round_to is not None:
        parts.append(f"rounded to the nearest {measured(typed(dose.round_to), unit)}")
    if dose.rate is not None:
        rate = _quantity(study, dose.rate, f"{unit}/{study.time_unit}" if unit else f"1/{study.time_unit}")
        parts.append(f"a continuous infusion of {rate}" if dose.is_endless else f"given at {rate}")
    elif dose.duration:
        parts.append(f"given over {_length(study, dose.duration)}")
    return ", ".join(parts)


def _when(study: Study, arm: Arm, dose: Dose) -> str:
    clock = Clock.of(study)
    first = moment(clock, dose.time)
    if dose.is_endless:
        if dose.duration is None:
            return f"at steady state by {first}"
        if isinstance(dose.duration, str):
            return f"at steady state by {first} and stopped {_length(study, dose.duration)} later"
        return f"at steady state by {first} and stopped on {moment(clock, dose.time + dose.duration)}"
    times = dose.times
    if dose.every is None or (dose.count <= _MOST_DATES and not dose.steady_state):
        return f"on {listed([moment(clock, time) for time in times])}"
    every = f"every {clock.length_text(dose.every)}"
    if not dose.steady_state:
        return f"{every} from {first} to {clock.day_text(times[-1])} ({dose.count} doses)"
    words = f"{every}, at steady state by the dose on {first}"
    is_sampled_later = max(sample.time for sample in arm.plan) > times[-1] + dose.every
    if dose.count > 1:
        return f"{words}, until {moment(clock, times[-1])}"
    return f"{words}, which is the last" if is_sampled_later else words


def _length(study: Study, length: float | str) -> str:
    if isinstance(length, str):
        return measured(f"({length})", study.time_unit)
    return Clock.of(study).length_text(length)


def _quantity(study: Study, given: float | str, unit: str) -> str:
    """A number with its unit. An expression is put in words if it is a usual rule, or else quoted."""
    if not isinstance(given, str):
        return measured(typed(given), unit)
    return _rule(study, parsed(given), unit) or measured(f"({given})", unit)


def _rule(study: Study, expression: Expression, unit: str) -> str:
    """As in "15 mg per kg of body weight, at most 750 mg". Empty for any other kind of expression."""
    match expression:
        case Number(value):
            return measured(typed(value), unit)
        case Call("*", (Number(factor), Name(name)) | (Name(name), Number(factor))):
            each = unit_of(study, name)
            amount = measured(typed(factor), unit)
            what = covariate_name(name)
            return f"{amount} per {each} of {what}" if each else f"{amount} times {what}"
        case Call("min" | "max" as function, (inner, Number(limit)) | (Number(limit), inner)):
            rule = _rule(study, inner, unit)
            bound = "at most" if function == "min" else "at least"
            return rule and f"{rule}, {bound} {measured(typed(limit), unit)}"
    return ""


def _amounts_given(study: Study, arm: Arm, dose: Dose, drawn: Mapping[str, Floats]) -> list[str]:
    """What a rule or a rounding comes to."""
    if not isinstance(dose.amount, str) and dose.round_to is None:
        return []
    joint = arm.joint_covariates
    unit = unit_of(study, "dose")
    amounts = np.atleast_1d(dose.numbers_for(joint.values(drawn, dose.time))["amount"])
    may_change = dose.count > 1 and not set(dose.uses).isdisjoint(joint.changing)
    opening = "At first that is" if may_change else "That is"
    if amounts.min() == amounts.max():
        return [f"{opening} {measured(rounded(amounts[0], 6), unit)}."]
    low, high = np.quantile(amounts, [0.05, 0.95])
    if low == high:
        return [f"{opening} {measured(rounded(low, 6), unit)} for nearly all of them."]
    return [f"{opening} {central_range(amounts, unit)} for 90% of them."]
