"""Plots of `evaluate` and `optimize`."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aggdesign.assess.bands import Band, band_of
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.schedule import axis_of, support_points
from aggdesign.core.arrays import Floats
from aggdesign.report.plots.style import BLUE, VERMILION, name_ticks, new_figure, panels, shared_legend
from aggdesign.study import Arm, Study

_NEGLIGIBLE = 1e-9
"""The share of a curve's peak below which it is not shown."""
_LOG_HEIGHT_RATIO = 30
"""An output with a transform gets a log axis if its peak is this many times its lowest sample."""
_LOG_TIME_RATIO = 50
"""A single dose gets a log axis of time if its last time is this many times its first."""
_LONGEST_BAR = 250.0
"""In percent. A longer one is cut, and its label still gives its value."""
_MISFIT_RANGE = (-105, 200)
"""In percent."""


class _Series(NamedTuple):
    """One output that is sampled in one arm. Each gets a panel."""

    arm_index: int
    arm: Arm
    output: str

    @property
    def times(self) -> tuple[float, ...]:
        """Those of its samples."""
        return self.arm.sample_times[self.output]


def schedule(result: Precision) -> Figure:
    """The population's median and central 90%, without residual error, with the samples on the median."""
    study = result.resolved or result.study
    all_series = _series_of(study)
    figure, grid = panels(len(all_series))
    for axes, series in zip(grid, all_series, strict=False):
        band = band_of(study, series.arm, series.output)
        _draw_band(axes, study, series, band)
        _mark_samples(axes, series, band.times, band.median)
        _mark_starting_samples(axes, result, series)
    shared_legend(figure, 4)
    return figure


def precision(result: Precision) -> Figure | None:
    """The expected relative standard error of each parameter."""
    start = _start_of(result)
    if start:
        designs = [("starting design", start, "0.65"), ("best design", result, BLUE)]
    else:
        designs = [("this design", result, BLUE)]
    relative_errors = np.array([design.uncertainty.relative_errors for _, design, _ in designs])
    if not np.isfinite(relative_errors).any():
        return None
    names = list(result.uncertainty.names)
    figure, grid = new_figure(1, 1, width=7.0, height=1.4 + len(names) * (0.14 + 0.12 * len(designs)))
    axes = grid[0, 0]
    thickness = 0.8 / len(designs)
    longest = min(np.nanmax(relative_errors), _LONGEST_BAR)
    for index, (label, _, colour) in enumerate(designs):
        percents = relative_errors[index]
        places = np.arange(len(names)) - 0.4 + thickness * (index + 0.5)
        lengths = np.minimum(np.nan_to_num(percents), longest)
        bars = axes.barh(places, lengths, thickness, color=colour, label=label)
        texts = [f"{percent:.3g}" if np.isfinite(percent) else "none" for percent in percents]
        axes.bar_label(bars, texts, padding=3, fontsize=8)
    name_ticks(axes, names)
    axes.set(
        xlabel="Relative standard error (%)",
        xlim=(0, 1.12 * longest),
        title=f"Expected precision by {result.method}, {result.fim} information",
    )
    if start:
        shared_legend(figure)
    return figure


def misfit(result: Precision) -> Figure | None:
    """Where the model that is fitted to this design departs from the generator, with the samples."""
    study = result.resolved or result.study
    if study.generator is None:
        return None
    values = dict(zip(result.uncertainty.names, result.uncertainty.values.tolist(), strict=True))
    fitted = study.at_values(values).unchecked(generator=None)
    all_series = _series_of(study)
    figure, grid = panels(len(all_series))
    for axes, series in zip(grid, all_series, strict=False):
        _draw_misfit(axes, study, fitted, series)
    shared_legend(figure, 4)
    return figure


def equivalence(result: Precision) -> Figure | None:
    """The equivalence theorem in the first arm: at the optimum no schedule's sensitivity is above 1."""
    bound = getattr(result, "bound", None)
    if bound is None:
        return None
    figure, grid = new_figure(1, 1)
    axes = grid[0, 0]
    random = slice(None, -bound.support)
    weighted = slice(-bound.support, None)
    axes.plot(
        bound.times[random],
        bound.sensitivities[random],
        ".",
        color="0.6",
        markersize=4,
        label="random schedules",
    )
    axes.plot(
        bound.times[weighted],
        bound.sensitivities[weighted],
        "o",
        color=VERMILION,
        label="schedules with weight",
    )
    axes.axhline(1, color=BLUE, linewidth=1)
    axes.set(
        xlabel=f"The schedule's median {axis_of(result.study)}",
        ylabel="Relative sensitivity",
        title=f"Efficiency at least {bound.before:.4f} before merging and rounding",
    )
    shared_legend(figure)
    return figure


PLOTS = {"schedule": schedule, "precision": precision, "misfit": misfit, "equivalence": equivalence}


def _series_of(study: Study) -> list[_Series]:
    return [
        _Series(index, arm, output)
        for index, arm in enumerate(study.arms)
        for output, times in arm.sample_times.items()
        if times
    ]


def _start_of(result: Precision) -> Precision | None:
    """The precision of the starting design, which only a result of `optimize` has."""
    return getattr(result, "start", None)


def _draw_band(axes: Axes, study: Study, series: _Series, band: Band) -> None:
    source = "generator" if study.generator else "population"
    axes.fill_between(
        band.times, band.low, band.high, color=BLUE, alpha=0.18, linewidth=0, label=f"{source}, central 90%"
    )
    axes.plot(band.times, band.median, color=BLUE, label=f"{source} median")
    axes.set(
        xlabel=axis_of(study),
        ylabel=series.output,
        title=f"{study.arm_names[series.arm_index]}, {series.arm.subjects} subjects",
    )
    sampled = np.interp(series.times, band.times, band.median)
    positive = sampled[sampled > 0]
    if not study.model.outputs[series.output].transform or not len(positive):
        return
    if band.median.max() > _LOG_HEIGHT_RATIO * positive.min():
        peak = band.high.max()
        axes.set_yscale("log")
        axes.set_ylim(max(positive.min() / 10, peak * _NEGLIGIBLE), 2 * peak)


def _mark_samples(axes: Axes, series: _Series, times: Floats, curve: Floats, clip: bool = False) -> None:
    """A dot on the curve at each sampling time, with the number of samples where there are several.

    A dot on the edge of the axes is drawn whole. Where the curve may leave them, ask to `clip`, or the layout
    tries to make room for a dot that is far outside.
    """
    points, counts = np.array(support_points(series.arm, series.output)).T
    levels = np.asarray(np.interp(points, times, curve))
    axes.plot(
        points,
        levels,
        "o",
        color=VERMILION,
        markeredgecolor="white",
        markersize=8,
        label="samples",
        clip_on=clip,
        zorder=5,
    )
    for point, level, count in zip(points, levels, counts, strict=True):
        if count > 1:
            axes.annotate(
                f"×{count:.0f}",
                (point, level),
                xytext=(0, 8),
                ha="center",
                textcoords="offset points",
                color=VERMILION,
            )


def _mark_starting_samples(axes: Axes, result: Precision, series: _Series) -> None:
    """Along the axis of time, the samples of the starting arm that this arm came from."""
    start = _start_of(result)
    if start is None:
        return
    origin = getattr(result, "origins", ())[series.arm_index]
    times = start.study.arms[origin].sample_times[series.output]
    axes.plot(
        times,
        [0.025] * len(times),
        "^",
        color="0.4",
        markersize=5,
        transform=axes.get_xaxis_transform(),
        label="starting samples",
    )


def _draw_misfit(axes: Axes, study: Study, fitted: Study, series: _Series) -> None:
    """The fitted model's percentiles against the generator's, from the first time that may be sampled."""
    true_band = band_of(study, series.arm, series.output)
    fitted_band = band_of(fitted, series.arm, series.output)
    earliest = min(*series.times, *np.ravel(study.optimize.times or [np.inf]))
    is_measurable = true_band.median > _NEGLIGIBLE * true_band.median.max()
    shown = is_measurable & (true_band.times >= earliest)
    times = true_band.times[shown]

    def percent_off(fitted_curve: Floats, true_curve: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return 100 * (np.interp(times, fitted_band.times, fitted_curve) / true_curve[shown] - 1)

    of_median = percent_off(fitted_band.median, true_band.median)
    axes.plot(times, percent_off(fitted_band.high, true_band.high), "--", color=BLUE, label="95th percentile")
    axes.plot(times, of_median, "-", color=BLUE, label="median")
    if len(times):
        _mark_samples(axes, series, times, of_median, clip=True)
    axes.plot(times, percent_off(fitted_band.low, true_band.low), ":", color=BLUE, label="5th percentile")
    axes.axhline(0, color="0.4", linewidth=0.8)
    axes.set(
        xlabel=axis_of(study),
        ylabel=f"Fitted {series.output} against the generator's (%)",
        title=study.arm_names[series.arm_index],
        ylim=np.clip(axes.get_ylim(), *_MISFIT_RANGE),
    )
    if len(times) and times[-1] > _LOG_TIME_RATIO * times[0] > 0 and series.arm.dose_count == 1:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:.10g}")
