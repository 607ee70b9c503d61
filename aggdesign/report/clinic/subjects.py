"""Who an arm's subjects are, in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggdesign.assess.schedule import population_text
from aggdesign.core.arrays import Floats
from aggdesign.estimate.wording import listed
from aggdesign.population.draws import normal_draws
from aggdesign.report.clinic.figures import measured, moment, rounded, typed
from aggdesign.report.clinic.names import covariate_name
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.clock import Clock, has_clock
from aggdesign.study.design.covariates.changing import Changing
from aggdesign.study.design.covariates.distributions import Categories, CovariateDistribution, Uniform
from aggdesign.study.units import unit_of

_DRAWS = 8192
_MOST_LISTED = 6
"""Of a covariate's values. With more, only their range is given."""


def drawn_subjects(arm: Arm) -> dict[str, Floats]:
    """The drawn covariates of enough subjects to give their ranges to two or three digits."""
    joint = arm.joint_covariates
    return joint.draw(normal_draws(_DRAWS, joint.dimension, 0)) if joint.drawn else {}


def population_sentences(study: Study, arm: Arm, drawn: Mapping[str, Floats]) -> list[str]:
    """Where the subjects come from, and their covariates. `drawn` is from `drawn_subjects`."""
    joint = arm.joint_covariates
    values = joint.values(drawn)
    sentences = []
    if arm.population is not None:
        sentences.append(f"They resemble {population_text(arm)}.")
    for name in (*joint.columns, *arm.covariates):
        words = _covariate_words(study, arm, name, values[name])
        sentences.append(f"{covariate_name(name, begins_sentence=True)} {words}.")
    for pair in arm.correlations:
        first, second = map(covariate_name, pair.between)
        sentences.append(f"The correlation of {first} and {second} is {pair.corr:g}.")
    return sentences


def central_range(values: Floats, unit: str) -> str:
    """As in "about 52 to 107 kg"."""
    low, high = np.quantile(values, [0.05, 0.95], method="inverted_cdf").tolist()
    digits = 2 if high - low > 0.3 * abs(high) and abs(high) < 100 else 3
    return f"about {rounded(low, digits)} to {measured(rounded(high, digits), unit)}"


def _covariate_words(study: Study, arm: Arm, name: str, values: Any) -> str:
    """A form that can be stated simply is. Any other is described by the subjects that it gives."""
    unit = unit_of(study, name)
    joint = arm.joint_covariates
    match arm.covariates.get(name):
        case Changing() as changing:
            return _changes(study, changing.steps(arm.occasions), unit)
        case Uniform(range=(low, high)) if low < high:
            return f"ranges evenly from {typed(low)} to {measured(typed(high), unit)}"
        case Categories() as categories if 1 < len(categories.chances) <= _MOST_LISTED:
            return _shares(categories.chances, unit)
        case CovariateDistribution(mean=float() as mean, range=None, sd=sd, cv=cv) if sd or cv:
            spread = typed(sd) if sd else rounded(abs(mean) * (cv or 0.0))
            return f"averages {measured(typed(mean), unit)} (SD {spread})"
    words = _as_drawn(np.atleast_1d(values), unit)
    if name in joint.changing:
        words += " at first"
    uses = list(map(covariate_name, joint.uses[name]))
    return f"{words}, depending on {listed(uses)}" if uses else words


def _as_drawn(values: Floats, unit: str) -> str:
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 1:
        return f"is {measured(rounded(distinct[0], 6), unit)}"
    if len(distinct) <= _MOST_LISTED:
        shares = np.round(counts / len(values), 3)
        return _shares(dict(zip(distinct.tolist(), shares.tolist(), strict=True)), unit)
    return f"is {central_range(values, unit)} in 90% of them"


def _shares(chances: Mapping[float, float], unit: str) -> str:
    parts = [
        f"{measured(rounded(value, 6), unit)} in {rounded(100 * share)}%" for value, share in chances.items()
    ]
    return f"is {listed(parts)}"


def _changes(study: Study, steps: list[tuple[float, float]], unit: str) -> str:
    values = [value for _, value in steps]
    if len(steps) > _MOST_LISTED:
        return f"changes over time, between {typed(min(values))} and {measured(typed(max(values)), unit)}"
    parts = [measured(typed(values[0]), unit)]
    for time, value in steps[1:]:
        when = moment(Clock.of(study), time) if has_clock(study) else typed(time)
        parts.append(f"{measured(typed(value), unit)} from {when}")
    return f"is {', then '.join(parts)}"
