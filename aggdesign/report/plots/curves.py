"""Plots of a design's samples on the population's curves."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aggdesign.assess.bands import Band, band_of
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.schedule import axis_of, clusters
from aggdesign.assess.wording import counted
from aggdesign.core.arrays import Floats
from aggdesign.report.plots.outcomes.look import Panel
from aggdesign.report.plots.outcomes.planned import design_panels, has_own_panels, misfit_panels
from aggdesign.report.plots.stretches import Mark, Stretch, at_most, dose_times, stretches_of
from aggdesign.report.plots.style import BLUE, MOST_PANELS, VERMILION, panels, shared_legend
from aggdesign.report.windows import start_of, windows_of
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.clock import Clock
from aggdesign.study.units import with_unit

_NEGLIGIBLE = 1e-9
"""The share of a curve's peak below which it is not shown."""
_LOG_HEIGHT_RATIO = 30
"""An output with a transform gets a log axis if its peak is this many times its lowest sample."""
_LOG_TIME_RATIO = 50
"""A single dose gets a log axis of time if its last time is this many times its first."""
_MISFIT_RANGE = (-105, 200)
"""In percent."""


class _Series(NamedTuple):
    """One output that is sampled in one arm, with the stretches of time that each get a panel."""

    arm_index: int
    arm: Arm
    output: str
    stretches: Sequence[Stretch]

    @property
    def is_collected(self) -> bool:
        """Whether its samples are collections over intervals."""
        return self.stretches[0].marks[0].sample.start is not None

    def band(self, study: Study) -> Band:
        """Over its stretches alone."""
        spans = [(stretch.low, stretch.high) for stretch in self.stretches]
        return band_of(study, self.arm, self.output, spans)


def schedule(result: Precision) -> Figure:
    """The population's median and central 90%, without residual error, with the samples on the median."""
    study = result.resolved or result.study
    by_arm = [series for series in _series_of(result, study) if not has_own_panels(study, series.output)]
    figure, layout = _layout(study, by_arm, list(design_panels(result, study)))
    for series, row in layout:
        band = series.band(study)
        for axes, stretch in zip(row, series.stretches, strict=True):
            if series.is_collected:
                _draw_collections(axes, study, stretch, band)
            else:
                part = band.within(_first_drawn(series.arm, stretch), stretch.high)
                _draw_band(axes, study, stretch, part)
                _mark_samples(axes, series.arm, stretch, part.times, part.median)
                _mark_starting_samples(axes, result, series, stretch)
            _mark_windows(axes, stretch)
            height = with_unit(study, series.output)
            axes.set(
                xlabel=_time_label(study, stretch),
                ylabel=f"{height}, collected" if series.is_collected else height,
                title=_title(study, series, stretch),
            )
        _scale_height(row[0], study, series, band)
    shared_legend(figure, 5)
    return figure


def outcome_schedule(result: Precision) -> Figure:
    """The population's proportions, mean counts, scores or share with no event, with the samples marked. A
    bar or a band holds what a group of that size will show in 95% of trials, from one observation a subject.
    A measurement has its median and central 90% of subjects, without residual error.
    """
    return schedule(result)


def misfit(result: Precision) -> Figure | None:
    """Where the model that is fitted to this design departs from the generator, with the samples."""
    study = result.resolved or result.study
    if study.generator is None:
        return None
    values = dict(zip(result.uncertainty.names, result.uncertainty.values.tolist(), strict=True))
    fitted = study.at_values(values).unchecked(generator=None)
    outputs = study.model.outputs
    by_arm = [series for series in _series_of(result, study) if outputs[series.output].form.is_continuous]
    figure, layout = _layout(study, by_arm, list(misfit_panels(study, fitted)))
    for series, row in layout:
        true_band = series.band(study)
        fitted_band = series.band(fitted)
        for axes, stretch in zip(row, series.stretches, strict=True):
            _draw_misfit(axes, study, series, stretch, true_band, fitted_band)
        row[0].set_ylim(*np.clip(row[0].get_ylim(), *_MISFIT_RANGE))
    shared_legend(figure, 4)
    return figure


def _layout(
    study: Study, wanted: Sequence[_Series], others: Sequence[Panel]
) -> tuple[Figure, list[tuple[_Series, list[Axes]]]]:
    """A figure, and each series that it has room for with its panels, which share their vertical axis.

    The other panels are drawn after those. They may take half of the room, and any that is left over.
    """
    room = MOST_PANELS - min(len(others), MOST_PANELS // 2)
    shown = wanted[:room]
    if sum(len(series.stretches) for series in shown) > room:
        most = room // len(shown)
        shown = [
            series._replace(stretches=at_most(most, study, series.arm, series.stretches)) for series in shown
        ]
    counts = [len(series.stretches) for series in shown]
    figure, grid = panels(sum(counts) + len(others), 3.4 if others else 3.0, max(counts, default=1))
    drawn = _sample_count(shown)
    if drawn < _sample_count(wanted):
        figure.suptitle(f"These panels show {drawn} of the design's {_sample_count(wanted)} samples")
    layout = []
    for series, count in zip(shown, counts, strict=True):
        row = grid[:count]
        del grid[:count]
        for axes in row[1:]:
            axes.sharey(row[0])
        layout.append((series, row))
    for axes, draw in zip(grid, others, strict=False):
        draw(axes)
    return figure, layout


def _series_of(result: Precision, study: Study) -> Iterator[_Series]:
    for index, arm in enumerate(study.arms):
        rows = windows_of(result, index)
        marks = [
            Mark(sample, row and (row.low, row.high)) for sample, row in zip(arm.plan, rows, strict=True)
        ]
        for output, times in arm.sample_times.items():
            if times:
                of_output = [mark for mark in marks if mark.sample.output == output]
                yield _Series(index, arm, output, stretches_of(study, arm, of_output))


def _sample_count(all_series: Sequence[_Series]) -> int:
    return sum(len(stretch.marks) for series in all_series for stretch in series.stretches)


def _time_label(study: Study, stretch: Stretch) -> str:
    return axis_of(study) if stretch.dose is None else f"time after dose ({study.time_unit})"


def _title(study: Study, series: _Series, stretch: Stretch) -> str:
    """A whole course has the arm's name. An interval has its dose's day, after any visit that it holds."""
    arm = series.arm
    name = study.arm_names[series.arm_index]
    if stretch.dose is None:
        return f"{name}, {counted(arm.subjects, 'subject')}"
    clock = Clock.of(study)
    when = clock.day_text(stretch.dose)
    if sum(clock.day(time) == clock.day(stretch.dose) for time in dose_times(study, arm)) > 1:
        when += f" at {clock.time_of_day(stretch.dose)}"
    numbers = {mark.sample.visit for mark in stretch.marks}
    visits = [visit for number, visit in enumerate(arm.visits) if number in numbers and visit.name]
    title = f"Dose on {when}"
    if len(visits) == 1 and visits[0].at != stretch.dose:
        title = f"{visits[0].name} (dose on {when})"
    elif len(visits) == 1 and visits[0].name != clock.day_text(stretch.dose):
        title = f"{visits[0].name} ({when})"
    return f"{name}: {title}" if len(study.arms) > 1 else title


def _first_drawn(arm: Arm, stretch: Stretch) -> float:
    """A window may begin before a steady state does. The model's curve there is not the subjects'."""
    first_sample = min(mark.sample.time for mark in stretch.marks)
    steady = [dose.time for dose in arm.doses if dose.steady_state is True and dose.time <= first_sample]
    return max([stretch.low, *steady])


def _source(study: Study) -> str:
    return "generator" if study.generator else "population"


def _draw_band(axes: Axes, study: Study, stretch: Stretch, band: Band) -> None:
    times = band.times - stretch.origin
    label = f"{_source(study)}, central 90%"
    axes.fill_between(times, band.low, band.high, color=BLUE, alpha=0.18, linewidth=0, label=label)
    axes.plot(times, band.median, color=BLUE, label=f"{_source(study)} median")


def _draw_collections(axes: Axes, study: Study, stretch: Stretch, band: Band) -> None:
    """Each as a bar across its interval at the median of what is collected, in a box of the central 90%."""
    counts = Counter((mark.sample.start or 0.0, mark.sample.time) for mark in stretch.marks)
    for (start, end), count in counts.items():
        of_end = band.within(end, end)
        if not len(of_end.times):
            continue
        ends = np.array([start, end]) - stretch.origin
        label = f"{_source(study)}, central 90%"
        axes.fill_between(ends, of_end.low[0], of_end.high[0], color=BLUE, alpha=0.18, lw=0, label=label)
        level = of_end.median[0]
        axes.plot(ends, [level, level], "|-", color=VERMILION, linewidth=2, markersize=9, label="collections")
        _mark_count(axes, ends.mean(), level, count)
    axes.update_datalim([(0.0, 0.0)])


def _scale_height(axes: Axes, study: Study, series: _Series, band: Band) -> None:
    if not study.model.outputs[series.output].transform or not len(band.times):
        return
    times = [mark.sample.time for stretch in series.stretches for mark in stretch.marks]
    sampled = np.interp(times, band.times, band.median)
    positive = sampled[sampled > 0]
    if len(positive) and band.median.max() > _LOG_HEIGHT_RATIO * positive.min():
        peak = band.high.max()
        axes.set_yscale("log")
        axes.set_ylim(max(positive.min() / 10, peak * _NEGLIGIBLE), 2 * peak)


def _mark_samples(
    axes: Axes, arm: Arm, stretch: Stretch, times: Floats, curve: Floats, clip: bool = False
) -> None:
    """A dot on the curve at each sampling time, with the number of samples where there are several.

    A dot on the edge of the axes is drawn whole. Where the curve may leave them, ask to `clip`, or the layout
    tries to make room for a dot that is far outside.
    """
    if not len(times):
        return
    sampled = [mark.sample.time for mark in stretch.marks]
    groups = clusters(arm, sampled)
    points = np.array([sampled[places[len(places) // 2]] for places in groups])
    levels = np.asarray(np.interp(points, times, curve))
    axes.plot(
        points - stretch.origin,
        levels,
        "o",
        color=VERMILION,
        markeredgecolor="white",
        markersize=8,
        label="samples",
        clip_on=clip,
        zorder=5,
    )
    for point, level, places in zip(points - stretch.origin, levels, groups, strict=True):
        _mark_count(axes, point, level, len(places))


def _mark_count(axes: Axes, time: float, level: float, count: int) -> None:
    if count > 1:
        axes.annotate(
            f"×{count}",
            (time, level),
            xytext=(0, 8),
            ha="center",
            textcoords="offset points",
            color=VERMILION,
        )


def _mark_windows(axes: Axes, stretch: Stretch) -> None:
    for low, high in {mark.window for mark in stretch.marks if mark.window}:
        if low < high:
            ends = (low - stretch.origin, high - stretch.origin)
            axes.axvspan(*ends, color=VERMILION, alpha=0.16, linewidth=0, label="windows", zorder=0.8)


def _mark_starting_samples(axes: Axes, result: Precision, series: _Series, stretch: Stretch) -> None:
    """Along the axis of time, the samples of the starting arm that this arm came from."""
    start = start_of(result)
    if start is None:
        return
    origin = getattr(result, "origins", ())[series.arm_index]
    times = start.study.arms[origin].sample_times.get(series.output, ())
    if stretch.dose is not None:
        times = [time for time in times if stretch.low <= time <= stretch.high]
    if not times:
        return
    axes.plot(
        np.array(times) - stretch.origin,
        [0.025] * len(times),
        "^",
        color="0.4",
        markersize=5,
        transform=axes.get_xaxis_transform(),
        label="starting samples",
    )


def _draw_misfit(
    axes: Axes, study: Study, series: _Series, stretch: Stretch, true_band: Band, fitted_band: Band
) -> None:
    """The fitted model's percentiles against the generator's, from the first time that may be sampled."""
    arm = series.arm
    earliest = min(*arm.sample_times[series.output], *np.ravel(arm.times or study.optimize.times or [np.inf]))
    is_measurable = true_band.median > _NEGLIGIBLE * true_band.median.max(initial=0.0)
    is_here = (true_band.times >= max(earliest, stretch.low)) & (true_band.times <= stretch.high)
    shown = is_measurable & is_here
    times = true_band.times[shown]

    def percent_off(fitted_curve: Floats, true_curve: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return 100 * (np.interp(times, fitted_band.times, fitted_curve) / true_curve[shown] - 1)

    along = times - stretch.origin
    of_median = percent_off(fitted_band.median, true_band.median)
    axes.plot(along, percent_off(fitted_band.high, true_band.high), "--", color=BLUE, label="95th percentile")
    axes.plot(along, of_median, "-", color=BLUE, label="median")
    _mark_samples(axes, arm, stretch, times, of_median, clip=True)
    axes.plot(along, percent_off(fitted_band.low, true_band.low), ":", color=BLUE, label="5th percentile")
    axes.axhline(0, color="0.4", linewidth=0.8)
    axes.set(
        xlabel=_time_label(study, stretch),
        ylabel=f"Fitted {series.output} against the generator's (%)",
        title=study.arm_names[series.arm_index] if stretch.dose is None else _title(study, series, stretch),
    )
    if len(times) and times[-1] > _LOG_TIME_RATIO * times[0] > 0 and arm.dose_count == 1:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:.10g}")
