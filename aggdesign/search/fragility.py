"""Warnings for an optimum that exploits the model in a way that no real study can."""

from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Bools
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.search.design import Design, Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.study import Model

_ALMOST_TOGETHER = 0.05
"""As a share of the half-life of the residual errors' correlation."""
_SHIFTS = (0.99, 1.01)
_MOST_LOSS = 0.02
_ALMOST_ONE_SCHEDULE = 0.02
"""As a share of the latest time of the two."""
_SINGULAR = 1e-10
"""The least eigenvalue of an information with a unit diagonal."""


def fragility_warnings(problem: Problem, scorer: Scorer, design: Design) -> Iterator[WarningText]:
    """Of samples that crowd together, or sit on the edge of a lag or an input time."""
    model = problem.study.model
    yield from _crowding_warnings(model, design)
    if not model.is_classical and isinstance(scorer, InformationScorer) and _is_singular(scorer, design):
        yield WarningText(
            WarningKind.SAMPLING_TIMES,
            "This optimum is all but singular: some schedules are almost the same, and taken as one they are "
            "too few to estimate every parameter. It serves the quantities of interest only if the assumed "
            "values are right. Add scenarios with other values, or name more in optimize.parameters.",
        )
    has_edges = model.system.of_kind("lag") or model.system.of_kind("dur")
    if has_edges and not problem.study.generator and _sits_on_edge(scorer, design):
        remedy = "--method foce, or criterion ED" if model.is_classical else "criterion ED"
        yield WarningText(
            WarningKind.SAMPLING_TIMES,
            "This optimum sits on the edge of the typical lag or input time: a 1% shift of the samples loses "
            f"over 2% of its efficiency, and real subjects' edges vary. Use {remedy}.",
        )


def _crowding_warnings(model: Model, design: Design) -> Iterator[WarningText]:
    for group in design:
        for index, (name, output) in enumerate(model.outputs.items()):
            half_life = output.autocorrelation or 0
            samples = sorted(group.samples_of(index), key=group.times.__getitem__)
            is_fixed = _is_fixed(group)[samples]
            gaps = np.diff(group.times[samples])[~(is_fixed[1:] & is_fixed[:-1])]
            if gaps.min(initial=np.inf) < _ALMOST_TOGETHER * half_life:
                yield WarningText(
                    WarningKind.SAMPLING_TIMES,
                    f"Some samples of {name} are almost together, which exploits the autocorrelation. Set "
                    "min_gap.",
                )


def _is_singular(scorer: InformationScorer, design: Design) -> bool:
    """Whether the information is, once schedules that hardly differ are made the same."""
    joined = tuple(
        group._replace(times=next(other.times for other in design if _are_almost_one(group, other)))
        for group in design
    )
    if all(np.array_equal(group.times, other.times) for group, other in zip(design, joined, strict=True)):
        return False
    total = scorer.totals([joined])[0, 0]
    if not np.isfinite(total).all():
        return False
    scales = np.sqrt(positive_diagonal(total))
    return bool(np.linalg.eigvalsh(total / np.outer(scales, scales))[0] < _SINGULAR)


def _are_almost_one(group: Group, other: Group) -> bool:
    if not np.array_equal(group.outputs, other.outputs):
        return False
    reach = np.abs([group.times, other.times]).max(initial=0)
    return bool((np.abs(group.times - other.times) <= _ALMOST_ONE_SCHEDULE * reach).all())


def _sits_on_edge(scorer: Scorer, design: Design) -> bool:
    full_score = scorer.score(design)
    shifted_designs = (tuple(_shifted(group, factor) for group in design) for factor in _SHIFTS)
    return any(scorer.score(shifted) < full_score - _MOST_LOSS for shifted in shifted_designs)


def _shifted(group: Group, factor: float) -> Group:
    """With each sample's time since the last dose scaled. A trough does not move past its dose.

    What the study fixes stays: it is no choice of the search.
    """
    doses = np.array(sorted({0.0, *(time for dose in group.arm.doses for time in dose.times)}))
    last_dose = doses[np.maximum(np.searchsorted(doses, group.times) - 1, 0)]
    stays = np.isin(group.times, doses) & (factor > 1)
    times = last_dose + (group.times - last_dose) * np.where(stays, 1, factor)
    return group._replace(times=np.where(_is_fixed(group), group.times, times))


def _is_fixed(group: Group) -> Bools:
    return np.array([group.arm.plan[limits.number].fixed for limits in group.limits])
