"""A population's proportions, mean counts, categories and survival, and what a group will show of them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.generators.arguments import argument_curves
from aggdesign.generators.effort import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import cohort_of, curves_at
from aggdesign.observation.events.cumulative import SCANNED_SUBJECTS, cumulative_hazards, scanned_edges
from aggdesign.observation.model import ObservationModel
from aggdesign.population.arguments import PREDICTION, expand, further_of
from aggdesign.population.error_table import ErrorTable
from aggdesign.study import Arm, Study

_MOST_SUBJECTS = 2048
_FEWEST_SUBJECTS = 64
_MOST_VALUES = 1_000_000
_OBSERVATIONS = 8192
"""So many stand for the distribution of one observation over the population."""
_TRIALS = 4000
_CENTRAL_RANGE = (0.025, 0.975)
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Outcomes:
    """One output of an arm's population over time, from the study's generator, or else from its model.

    For a hazard, what is observed at a time is whether a subject has had no event yet, or if events are
    repeated, how many they have had. At a time where the model breaks its distribution's rules, all is NaN.

    Args:
        study: A resolved study.
        arm: Gives the doses, the covariates and any collections.
        name: An output that is not continuous.
        times: Ascending. Those of a hazard are from 0.
    """

    def __init__(self, study: Study, arm: Arm, name: str, times: Floats) -> None:
        source = source_for(study)
        output = source.outputs[name]
        subjects = min(_MOST_SUBJECTS, max(_MOST_VALUES // len(times), _FEWEST_SUBJECTS))
        normals = population_normals(source, arm, min(subjects, source.affordable // 16), 0)
        if not normals.shape[1]:
            normals = normals[:1]
        if output.form.is_followed:
            arguments = _event_arguments(source, arm, name, times, normals)
            output = output.unchecked(seen="at-samples")
        else:
            arguments = _arguments(source, arm, name, times, normals)
        self.times = times
        self._is_survival = output.form.is_followed and not output.repeated
        self._model = ObservationModel(ErrorTable({name: output}), np.zeros(0))
        self._outputs = np.zeros(len(times), np.int64)
        self._distribution = self._model.distribution_of(0)

        has_value = np.asarray(np.isfinite(arguments).all(axis=2))
        is_solved = has_value[:, has_value.any(axis=0)].all(axis=1)
        arguments = arguments[is_solved] if is_solved.any() else arguments
        self._given = self._model.given(arguments[..., PREDICTION], self._outputs, further_of(arguments))
        holds = [np.isfinite(arguments).all(axis=2)]
        holds += [rule.holds for rule in self._distribution.rules(self._given)]
        self._is_valid = np.all(np.broadcast_arrays(*holds), axis=(0, 1))

    def means(self) -> Floats:
        """The expected observation, over the subjects, (times,)."""
        with np.errstate(all="ignore"):
            means = np.where(self._is_valid, self._distribution.mean(self._given).mean(axis=0), np.nan)
        return 1 - means if self._is_survival else means

    def chances(self, categories: int) -> Floats:
        """Those of 0, of 1, and so on, (times, categories). The last holds all that is higher."""
        shape = self._given.predictions.shape
        at_most = [
            self._distribution.chance_at_most(self._given, np.full(shape, float(score))).mean(axis=0)
            for score in range(categories - 1)
        ]
        chances = np.diff(np.column_stack(at_most), axis=1, prepend=0.0, append=1.0)
        return np.where(self._is_valid[:, None], chances, np.nan)

    def intervals(self, places: Sequence[int], sizes: Sequence[int]) -> Floats:
        """The central 95% of the mean of so many subjects at each of these places in `times`, (places, 2)."""
        intervals = np.array([self._interval(*pair) for pair in zip(places, sizes, strict=True)])
        return 1 - intervals[:, ::-1] if self._is_survival else intervals

    def _interval(self, place: int, size: int) -> Floats:
        """Each subject gives evenly spaced quantiles of their observation, from an offset of their own."""
        from scipy.special import ndtri

        if not self._is_valid[place]:
            return np.full(2, np.nan)
        predictions = self._given.predictions[:, [place]]
        repeats = -(-_OBSERVATIONS // len(predictions))
        offsets = (0.5 + _GOLDEN_RATIO * np.arange(len(predictions))) % 1
        normals = ndtri((np.arange(repeats)[:, None] + offsets) / repeats)[..., None]
        further = self._given.further[:, None, :, place : place + 1].repeat(repeats, axis=1)
        drawn = self._model.draw(
            predictions[None].repeat(repeats, axis=0), normals, self._outputs[:1], further
        )
        values, counts = np.unique(drawn, return_counts=True)
        rng = np.random.default_rng(0)
        if size < len(values):
            totals = rng.choice(drawn.ravel(), (_TRIALS, size)).sum(axis=1)
        else:
            totals = rng.multinomial(size, counts / drawn.size, _TRIALS) @ values
        return np.quantile(totals, _CENTRAL_RANGE, method="inverted_cdf") / size


def _arguments(source: Source, arm: Arm, name: str, times: Floats, normals: Floats) -> Floats:
    """(subjects, times, arguments)."""
    starts = [arm.collections.get((name, time)) for time in times.tolist()]
    schedule = arm.schedule_at([name] * len(times), times.tolist(), starts)
    expansion = expand([schedule], argument_curves({name: source.outputs[name]}))
    cohort = cohort_of(source, arm, normals, expansion.schedules[0])
    curves = source.cohort_curves(cohort, normals[:, : source.dimension])
    return expansion.gather(curves[:, :, None], np.zeros(len(curves), np.int64))[..., 0]


def _event_arguments(source: Source, arm: Arm, name: str, times: Floats, normals: Floats) -> Floats:
    """Those of a subject who is seen at one of the times alone: a hazard that plays no part, and its gain."""
    arguments = np.zeros((len(normals), len(times), 2))
    if times[-1] > 0:
        curves = partial(_hazards, source, arm, normals)
        rows = np.flatnonzero(np.isfinite(curves(name, times[-1:], np.arange(len(normals)))))
        arguments[:] = np.nan
        edges = (
            scanned_edges(curves, name, arm.schedule, rows[:SCANNED_SUBJECTS]) if len(rows) else np.zeros(0)
        )
        ends = [*edges[edges < times[-1]], times[-1]]
        for batch in cumulative_hazards(curves, name, arm.schedule, rows, ends, source.table):
            arguments[batch.rows] = np.maximum(batch.at(times), 0.0)[..., None] * [0.0, 1.0]
    return arguments


def _hazards(source: Source, arm: Arm, normals: Floats, name: str, times: Floats, rows: Ints) -> Floats:
    return curves_at(source, arm, normals[rows], [name] * len(times), times.tolist())
