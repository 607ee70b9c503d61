"""Plots of `evaluate` and `optimize`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aggdesign.assess.bands import Band, band_of
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.schedule import axis_of, support_points
from aggdesign.report.plots.style import COLOURS, name_ticks, new_figure, panels, shared_legend
from aggdesign.study import Arm, Study


def _series(study: Study) -> list[tuple[int, Arm, str]]:
    return [
        (index, arm, output)
        for index, arm in enumerate(study.arms)
        for output, times in arm.samples.items()
        if times
    ]


def draw_band(axes: Any, study: Study, index: int, output: str) -> Band:
    band = band_of(study, study.arms[index], output)
    source = "generator" if study.generator else "population"
    axes.fill_between(
        band.times,
        band.low,
        band.high,
        color=COLOURS[0],
        alpha=0.18,
        linewidth=0,
        label=f"{source}, central 90%",
    )
    axes.plot(band.times, band.median, color=COLOURS[0], label=f"{source} median")
    axes.set(
        xlabel=axis_of(study),
        ylabel=output,
        title=f"{study.arm_names[index]}, {study.arms[index].subjects} subjects",
    )
    sampled = np.interp(study.arms[index].samples[output], band.times, band.median)
    sampled = sampled[sampled > 0]
    if study.model.outputs[output].transform and len(sampled) and band.median.max() > 30 * sampled.min():
        axes.set_yscale("log")
        axes.set_ylim(max(sampled.min() / 10, band.high.max() * 1e-9), 2 * band.high.max())
    return band


def _mark_samples(axes: Any, arm: Arm, output: str, times: Any, heights: Any) -> None:
    points, counts = np.array(support_points(arm, output)).T
    levels = np.interp(points, times, heights)
    axes.plot(
        points,
        levels,
        "o",
        color=COLOURS[1],
        markeredgecolor="white",
        markersize=8,
        label="samples",
        clip_on=False,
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
                color=COLOURS[1],
            )


def schedule(result: Precision) -> Figure:
    """The population's median and central 90%, without residual error, with the samples on the median."""
    study, start = result.resolved or result.study, getattr(result, "start", None)
    figure, grid = panels(len(_series(study)))
    for axes, (index, arm, output) in zip(grid, _series(study), strict=False):
        band = draw_band(axes, study, index, output)
        _mark_samples(axes, arm, output, band.times, band.median)
        if start is not None:
            before = start.study.arms[getattr(result, "origins", ())[index]].samples[output]
            axes.plot(
                before,
                [0.025] * len(before),
                "^",
                color="0.4",
                markersize=5,
                transform=axes.get_xaxis_transform(),
                label="starting samples",
            )
    shared_legend(figure, 4)
    return figure


def precision(result: Precision) -> Figure | None:
    """The expected relative standard error of each parameter."""
    start, names = getattr(result, "start", None), list(result.uncertainty.names)
    series = (
        [("starting design", start, "0.65"), ("best design", result, COLOURS[0])]
        if start
        else [("this design", result, COLOURS[0])]
    )
    errors = np.array([one.uncertainty.relative_errors for _, one, _ in series])
    if not np.isfinite(errors).any():
        return None
    figure, grid = new_figure(1, 1, 7.0, 1.4 + len(names) * (0.14 + 0.12 * len(series)))
    axes, height = grid[0, 0], 0.8 / len(series)
    limit = min(np.nanmax(errors), 250.0)
    for row, ((label, _, colour), values) in enumerate(zip(series, errors, strict=True)):
        bars = axes.barh(
            np.arange(len(names)) - 0.4 + height * (row + 0.5),
            np.minimum(np.nan_to_num(values), limit),
            height,
            color=colour,
            label=label,
        )
        axes.bar_label(
            bars,
            [f"{value:.3g}" if np.isfinite(value) else "none" for value in values],
            padding=3,
            fontsize=8,
        )
    name_ticks(axes, names)
    axes.set(
        xlabel="Relative standard error (%)",
        xlim=(0, 1.12 * limit),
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
    figure, grid = panels(len(_series(study)))
    for axes, (index, arm, output) in zip(grid, _series(study), strict=False):
        truth, ours = band_of(study, arm, output), band_of(fitted, arm, output)
        shown = (truth.median > 1e-9 * truth.median.max()) & (
            truth.times >= min(*arm.samples[output], *np.ravel(study.optimize.times or [np.inf]))
        )
        times = truth.times[shown]
        for key, style, label in (
            ("high", "--", "95th percentile"),
            ("median", "-", "median"),
            ("low", ":", "5th percentile"),
        ):
            with np.errstate(all="ignore"):
                gap = 100 * (
                    np.interp(times, ours.times, getattr(ours, key)) / getattr(truth, key)[shown] - 1
                )
            axes.plot(times, gap, style, color=COLOURS[0], label=label)
            if key == "median" and len(times):
                _mark_samples(axes, arm, output, times, gap)
        axes.axhline(0, color="0.4", linewidth=0.8)
        axes.set(
            xlabel=axis_of(study),
            ylabel=f"Fitted {output} against the generator's (%)",
            title=study.arm_names[index],
            ylim=np.clip(axes.get_ylim(), -105, 200),
        )
        if len(times) and times[-1] > 50 * times[0] > 0 and arm.dose_count == 1:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:.10g}")
    shared_legend(figure, 4)
    return figure


def equivalence(result: Precision) -> Figure | None:
    """The equivalence theorem in the first arm: at the optimum no schedule's sensitivity is above 1."""
    bound = getattr(result, "bound", None)
    if bound is None:
        return None
    figure, grid = new_figure(1, 1)
    axes, last = grid[0, 0], -bound.support
    axes.plot(
        bound.times[:last],
        bound.sensitivities[:last],
        ".",
        color="0.6",
        markersize=4,
        label="random schedules",
    )
    axes.plot(
        bound.times[last:], bound.sensitivities[last:], "o", color=COLOURS[1], label="schedules with weight"
    )
    axes.axhline(1, color=COLOURS[0], linewidth=1)
    axes.set(
        xlabel=f"The schedule's median {axis_of(result.study)}",
        ylabel="Relative sensitivity",
        title=f"Efficiency at least {bound.before:.4f} before merging and rounding",
    )
    shared_legend(figure)
    return figure


PLOTS = {"schedule": schedule, "precision": precision, "misfit": misfit, "equivalence": equivalence}
