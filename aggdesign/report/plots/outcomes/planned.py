"""The panels of a design's responses, counts, scores and events, and of its doses in dose finding."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from aggdesign.assess.bands import band_of, span_of, traced_times
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.outcome_bands import Outcomes
from aggdesign.assess.schedule import clusters
from aggdesign.core.arrays import Floats
from aggdesign.report.plots.outcomes.categories import draw_chances
from aggdesign.report.plots.outcomes.look import Panel, axis_label, group_title, own_legend, set_height
from aggdesign.report.plots.outcomes.means import draw_intervals
from aggdesign.report.plots.style import BLUE, COLOURS, VERMILION
from aggdesign.report.windows import start_of, windows_of
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.clock import has_clock
from aggdesign.study.units import with_unit

_WHO_AND_HOW_DOSED = {"doses", "covariates", "correlations", "population", "occasions"}
_BAND_STEPS = 40
_MOST_NAMES = 2
_DODGE = 0.008
"""The share of the axis by which the intervals of different curves are set apart."""


class _Point(NamedTuple):
    """A time at which some subjects each have so many samples."""

    time: float
    subjects: int
    repeats: int


class _Curve(NamedTuple):
    """One output in the arms that differ only in their samples and sizes."""

    study: Study
    output: str
    indices: Sequence[int]

    @property
    def arms(self) -> list[Arm]:
        """Those at its indices."""
        return [self.study.arms[index] for index in self.indices]

    @property
    def subjects(self) -> int:
        """Of all its arms."""
        return sum(arm.subjects for arm in self.arms)

    @property
    def title(self) -> str:
        """Its arms and their subjects."""
        names = [self.study.arm_names[index] for index in self.indices]
        name = " and ".join(names) if len(names) <= _MOST_NAMES else f"{len(names)} groups"
        return group_title(name, self.subjects)

    @property
    def is_followed(self) -> bool:
        """Whether the output is a hazard."""
        return self.study.model.outputs[self.output].form.is_followed

    @property
    def span(self) -> tuple[float, float]:
        """A hazard's is its follow-up."""
        if self.is_followed:
            return 0.0, max(max(arm.sample_times[self.output]) for arm in self.arms)
        lows, highs = zip(*(span_of(self.study, arm) for arm in self.arms), strict=True)
        return min(lows), max(highs)

    def points(self) -> list[_Point]:
        """The arms' support points, in order. Arms that share one pool their subjects."""
        owners = [index for index in self.indices for _ in self.study.arms[index].sample_times[self.output]]
        times = [time for arm in self.arms for time in arm.sample_times[self.output]]
        points = []
        for places in clusters(self.arms[0], times):
            repeats = Counter(owners[place] for place in places)
            subjects = sum(self.study.arms[index].subjects for index in repeats)
            points.append(_Point(times[places[len(places) // 2]], subjects, min(repeats.values())))
        return points

    def outcomes(self, study: Study) -> Outcomes:
        """In this study, which has the same arms. Its times include those of the points."""
        times = [point.time for point in self.points()]
        low, high = self.span
        if self.is_followed:
            times += [*np.linspace(0, high, 2 * _BAND_STEPS + 1), *(high * np.geomspace(1e-3, 1e-2, 3))]
        elif low < high and not _collections(self.arms[0], self.output):
            times += traced_times(self.arms[0], [(low, high)]).tolist()
        return Outcomes(study, study.arms[self.indices[0]], self.output, np.unique(times))


def has_own_panels(study: Study, output: str) -> bool:
    """Whether an output is drawn here: it is not continuous, or each of several arms has one dose of it."""
    if not study.model.outputs[output].form.is_continuous:
        return True
    if has_clock(study) or any(len(set(arm.sample_times.get(output, ()))) > 1 for arm in study.arms):
        return False
    curves = _curves(study, output)
    return any(len(curve.indices) > 1 for curve in curves) and not any(arm.collections for arm in study.arms)


def design_panels(result: Precision, study: Study) -> Iterator[Panel]:
    """Curves of means and survival share a panel, as far as there are colours. Others each have their own."""
    for name, output in study.model.outputs.items():
        curves = _curves(study, name) if has_own_panels(study, name) else []
        if output.form.is_continuous:
            yield from (partial(_draw_doses, result, curve) for curve in curves)
        elif output.cumulative:
            yield from (partial(_draw_categories, result, curve) for curve in curves)
        else:
            yield from (partial(_draw_means, result, together) for together in _by_panel(curves))


def misfit_panels(study: Study, fitted: Study) -> Iterator[Panel]:
    """For each output that is not continuous, the generator's means beside those of the `fitted` model."""
    for name, output in study.model.outputs.items():
        if not output.form.is_continuous:
            yield from (partial(_draw_misfit, fitted, curves) for curves in _by_panel(_curves(study, name)))


def _collections(arm: Arm, output: str) -> dict[float, float]:
    return {end: start for (name, end), start in arm.collections.items() if name == output}


def _curves(study: Study, output: str) -> list[_Curve]:
    """The band of events depends on the follow-up, so there arms share a curve only if they share that."""
    is_followed = study.model.outputs[output].form.is_followed
    indices_of: dict[str, list[int]] = {}
    for index, arm in enumerate(study.arms):
        if times := arm.sample_times.get(output):
            own = sorted(times) if is_followed else _collections(arm, output)
            key = repr((arm.model_dump(include=_WHO_AND_HOW_DOSED), own))
            indices_of.setdefault(key, []).append(index)
    return [_Curve(study, output, indices) for indices in indices_of.values()]


def _by_panel(curves: Sequence[_Curve]) -> list[Sequence[_Curve]]:
    return [curves[first : first + len(COLOURS)] for first in range(0, len(curves), len(COLOURS))]


def _draw_means(result: Precision, curves: Sequence[_Curve], axes: Axes) -> None:
    study, name, _ = curves[0]
    width = max(high - low for low, high in (curve.span for curve in curves))
    for number, (curve, colour) in enumerate(zip(curves, COLOURS, strict=False)):
        outcomes = curve.outcomes(study)
        means = outcomes.means()
        points = curve.points()
        places = np.searchsorted(outcomes.times, [point.time for point in points]).tolist()
        axes.plot(outcomes.times, means, color=colour, label=curve.title)
        times = outcomes.times[places]
        if study.model.outputs[name].is_timed:
            _draw_followed_band(axes, curve, outcomes, colour)
            axes.plot(times, means[places], "o", color=colour, markersize=5)
        else:
            sizes = [point.subjects for point in points]
            times = times + _DODGE * width * (number - (len(curves) - 1) / 2)
            draw_intervals(axes, times, means[places], outcomes.intervals(places, sizes), color=colour)
        _label_points(axes, curve, times, means[places], colour)
        _mark_axis(axes, result, curve)
    axes.set_xlabel(axis_label(study))
    set_height(axes, study, name)
    own_legend(axes)


def _draw_followed_band(axes: Axes, curve: _Curve, outcomes: Outcomes, colour: str) -> None:
    """With no loss before the end of a follow-up, the Kaplan-Meier estimate is a plain share."""
    places = np.unique(np.linspace(0, len(outcomes.times) - 1, _BAND_STEPS).round().astype(np.int64))
    intervals = outcomes.intervals(places.tolist(), [curve.subjects] * len(places))
    axes.fill_between(outcomes.times[places], *intervals.T, color=colour, alpha=0.18, linewidth=0)


def _draw_categories(result: Precision, curve: _Curve, axes: Axes) -> None:
    study, name, _ = curve
    outcomes = curve.outcomes(study)
    draw_chances(
        axes, name, outcomes.times, outcomes.chances(len(study.model.outputs[name].cumulative or ()) + 1)
    )
    times = np.array([point.time for point in curve.points()])
    axes.vlines(times, 0, 1, color=VERMILION, linewidth=1.2)
    axes.plot(times, np.ones(len(times)), "o", color=VERMILION, markeredgecolor="white", ms=8, clip_on=False)
    _label_points(axes, curve, times, np.full(len(times), 0.9), VERMILION)
    _mark_axis(axes, result, curve)
    axes.set(xlabel=axis_label(study), title=curve.title)


def _draw_doses(result: Precision, curve: _Curve, axes: Axes) -> None:
    """A continuous output, as `schedule` draws it for one arm."""
    study, name, _ = curve
    band = band_of(study, curve.arms[0], name, [curve.span])
    source = "generator" if study.generator else "population"
    label = f"{source}, central 90%"
    axes.fill_between(band.times, band.low, band.high, color=BLUE, alpha=0.18, linewidth=0, label=label)
    axes.plot(band.times, band.median, color=BLUE, label=f"{source} median")
    if len(band.times):
        times = np.array([point.time for point in curve.points()])
        levels = np.interp(times, band.times, band.median)
        axes.plot(times, levels, "o", color=VERMILION, markeredgecolor="white", ms=8, label="samples")
        _label_points(axes, curve, times, levels, VERMILION)
    _mark_axis(axes, result, curve)
    axes.set(xlabel=axis_label(study), ylabel=with_unit(study, name), title=curve.title)


def _draw_misfit(fitted: Study, curves: Sequence[_Curve], axes: Axes) -> None:
    study, name, _ = curves[0]
    for curve, colour in zip(curves, COLOURS, strict=False):
        true = curve.outcomes(study)
        means = true.means()
        places = np.searchsorted(true.times, [point.time for point in curve.points()])
        axes.plot(true.times, means, "o-", color=colour, markevery=places.tolist(), label=curve.title)
        axes.plot(true.times, curve.outcomes(fitted).means(), "--", color=colour)
    axes.set(xlabel=axis_label(study), title="The generator (solid) and the fitted model (dashed)")
    set_height(axes, study, name)
    own_legend(axes)


def _label_points(axes: Axes, curve: _Curve, times: Floats, levels: Floats, colour: str) -> None:
    """With their subjects and any dose, where arms share the curve, and with any repeats."""
    look: dict[str, Any] = {"xytext": (6, -11), "textcoords": "offset points", "fontsize": 8, "color": colour}
    for point, time, level in zip(curve.points(), times, levels, strict=True):
        dose = "" if has_clock(curve.study) else f"{float(f'{point.time:.3g}'):g}: "
        size = f"{dose}n = {point.subjects}" if len(curve.indices) > 1 else ""
        repeats = f"×{point.repeats}" if point.repeats > 1 else ""
        if text := f"{size} {repeats}".strip():
            axes.annotate(text, (time, level), zorder=6, **look)


def _mark_axis(axes: Axes, result: Precision, curve: _Curve) -> None:
    """Any windows, and the samples of the starting arms that these came from."""
    rows = [row for index in curve.indices for row in windows_of(result, index) if row]
    for low, high in {
        (row.low, row.high) for row in rows if row.output == curve.output and row.low < row.high
    }:
        axes.axvspan(low, high, color=VERMILION, alpha=0.16, linewidth=0, label="windows", zorder=1.5)
    if start := start_of(result):
        origins = [start.study.arms[getattr(result, "origins", ())[index]] for index in curve.indices]
        times = [time for arm in origins for time in arm.sample_times.get(curve.output, ())]
        along = axes.get_xaxis_transform()
        axes.plot(
            times, [0.025] * len(times), "^", color="0.4", ms=5, transform=along, label="starting samples"
        )
