"""The warning that a design cannot deliver: a typical value whose standard error is over half of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.assess.checks.added_sample import best_added_sample
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import listed
from aggdesign.study import Study
from aggdesign.study.time_text import time_text

LARGEST_RSE = 50.0
"""In percent. Beyond it, the 95% interval of a normal estimate holds 0."""
_CONFOUNDING = 0.7
"""The least correlation of two estimates that counts as confounding."""
_MOST_PARTNERS = 3
_MOST_NAMED = 6
_NOT_ESTIMABLE = 1e5
"""A relative standard error, in percent, beyond which a figure says nothing."""


def weak_design_sentence(study: Study, uncertainty: Uncertainty) -> str:
    """The start of a conclusion, or nothing where every typical value is determined well enough."""
    weak = _weak(study, uncertainty)
    if not weak:
        return ""
    names = _some([uncertainty.names[index] for index in weak])
    return f"This design cannot determine {names} to a relative standard error of {LARGEST_RSE:g}%."


def weak_design_warnings(study: Study, uncertainty: Uncertainty, information: Floats) -> Warnings:
    """One warning that names the weak typical values, what they are confounded with, and the best cure.

    Args:
        study: A resolved study.
        uncertainty: What its design gives.
        information: The matrix that `uncertainty` comes from, with any prior.
    """
    weak = _weak(study, uncertainty)
    if not weak:
        return _cure_of_lost(study, uncertainty, information)
    names = [uncertainty.names[index] for index in weak]
    figures = map(_percent, uncertainty.relative_errors[weak].tolist())
    with_figures = [f"{name} ({figure})" for name, figure in zip(names, figures, strict=True)]
    sentences = [
        f"The relative standard error is over {LARGEST_RSE:g}% for {_some(with_figures)}.",
        *_confounding(uncertainty, weak),
        _cure(study, uncertainty, information, weak),
    ]
    return (WarningText(WarningKind.IMPRECISE, " ".join(sentences), names),)


def _weak(study: Study, uncertainty: Uncertainty) -> list[int]:
    """The indices of the typical values whose relative standard error is too large, the largest first."""
    rses = uncertainty.relative_errors
    too_large = np.flatnonzero(rses > LARGEST_RSE).tolist()
    typical = [index for index in too_large if uncertainty.names[index] in study.model.parameters]
    return sorted(typical, key=lambda index: -rses[index])


def _confounding(uncertainty: Uncertainty, weak: Sequence[int]) -> Iterator[str]:
    """A sentence for each weak value that an earlier sentence has not named."""
    names = uncertainty.names
    correlations = np.nan_to_num(uncertainty.correlations)
    np.fill_diagonal(correlations, 0.0)
    named: set[int] = set()
    for index in weak[:_MOST_NAMED]:
        if index in named:
            continue
        row = correlations[index]
        strongest = np.argsort(-np.abs(row), kind="stable")[:_MOST_PARTNERS].tolist()
        partners = [other for other in strongest if abs(row[other]) >= _CONFOUNDING]
        named.update(partners)
        if partners:
            texts = [f"{names[other]} (correlation {row[other]:.2f})" for other in partners]
            yield f"{names[index]} is confounded with {listed(texts)}."
        elif round(row[strongest[0]], 2):
            nearest = f"{names[strongest[0]]} ({row[strongest[0]]:.2f})"
            yield f"{names[index]} is not much confounded: its largest correlation is with {nearest}."
        else:
            yield f"{names[index]} is confounded with no other parameter."


def _cure(study: Study, uncertainty: Uncertainty, information: Floats, weak: Sequence[int]) -> str:
    """The added sample that helps most, and what else to do if it is not enough."""
    further = f"Fix {uncertainty.names[weak[0]]}, change more of the design, or add subjects."
    found = _best_sample(study, uncertainty, information, weak)
    if found is None:
        return f"No single sample can be added within the study's limits. {further}"
    sample, rses = found
    figures = _some(list(map(_percent, rses)))
    sentence = f"The added sample that would help most is {sample}, which would leave about {figures}."
    return sentence if max(rses) <= LARGEST_RSE else f"{sentence} {further}"


def _cure_of_lost(study: Study, uncertainty: Uncertainty, information: Floats) -> Warnings:
    """For typical values that have no standard error at all, if one sample would give them one.

    The uncertainty's own warnings say what they cannot be told from.
    """
    faults = (warning for warning in uncertainty.warnings if warning.kind is WarningKind.NOT_IDENTIFIABLE)
    named = {name for warning in faults for name in warning.parameters}
    names = [name for name, parameter in study.model.parameters.items() if name in named and parameter.value]
    found = _best_sample(study, uncertainty, information, list(map(uncertainty.names.index, names)))
    if found is None or max(found[1]) >= _NOT_ESTIMABLE:
        return ()
    sample, rses = found
    text = (
        f"{_some(names)} cannot be estimated. The added sample that would help most is {sample}, which would "
        f"leave about {_some(list(map(_percent, rses)))} as the relative standard error."
    )
    return (WarningText(WarningKind.IMPRECISE, text, names),)


def _best_sample(
    study: Study, uncertainty: Uncertainty, information: Floats, weak: Sequence[int]
) -> tuple[str, list[float]] | None:
    """The sample in words, and the relative standard errors that the `weak` values have with it."""
    if not weak:
        return None
    theta = uncertainty.values
    added = best_added_sample(study, population_of(study), theta, information, np.array(weak))
    if added is None:
        return None
    independent = study.model.independent
    unit = f" {study.time_unit}" if independent in ("t", "time") else ""
    arm = f" in '{study.arm_names[added.arm]}'" if len(study.arms) > 1 else ""
    rses = 100 * added.errors[weak] / np.abs(theta[weak])
    return f"{added.output} at {independent} = {time_text(added.time)}{unit}{arm}", rses.tolist()


def _percent(rse: float) -> str:
    return f"{rse:.0f}%" if rse < _NOT_ESTIMABLE else f"{_NOT_ESTIMABLE:,.0f}% or more"


def _some(texts: Sequence[str]) -> str:
    if len(texts) <= _MOST_NAMED:
        return listed(texts)
    return f"{', '.join(texts[:_MOST_NAMED])} and {len(texts) - _MOST_NAMED} more"
