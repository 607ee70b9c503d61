"""Plots of `fit`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aggdesign.assess.schedule import axis_of
from aggdesign.core.arrays import Floats
from aggdesign.estimate.diagnostics import Diagnostics
from aggdesign.estimate.fitted import Fit
from aggdesign.estimate.predictive.continuous import LEVELS, PredictiveCheck, predictive_checks
from aggdesign.report.plots import Plots
from aggdesign.report.plots.outcomes.fitted import calibration, check_panels, summaries
from aggdesign.report.plots.outcomes.look import Panel
from aggdesign.report.plots.style import (
    BLUE,
    COLOURS,
    VERMILION,
    colour_of,
    draw_identity,
    new_figure,
    panels,
    shared_legend,
)
from aggdesign.study import Study
from aggdesign.study.units import with_unit

_MOST_OUTPUTS = 4
_MOST_LEGEND_ENTRIES = 16
_MARKERS = "os^D"
"""The next is taken each time that the colours run out."""
_LOG_RATIO = 50
"""A panel of moments gets log axes if its largest value is this many times its smallest."""
_DOTS: dict[str, Any] = {
    "marker": "o",
    "linestyle": "",
    "markersize": 3.5,
    "alpha": 0.6,
    "markeredgewidth": 0,
}


def goodness(result: Fit) -> Figure | None:
    """Observations against population and individual predictions, and conditional weighted residuals."""
    if result.diagnostics is None:
        return None
    data = result.diagnostics.observations
    columns = result.diagnostics.columns
    samples = data.samples.rows(data.schedule_of)
    is_measured = ~np.isnan(data.values) & ~data.censored & data.is_continuous[data.schedule_of]
    observed = []
    for index, output in enumerate(data.population.outputs):
        of_output = (samples.outputs == index) & is_measured
        if of_output.any():
            observed.append((output, of_output))
    if not observed:
        return None
    shown = observed[:_MOST_OUTPUTS]
    figure, grid = new_figure(2 * len(shown), 2, width=8.0, height=6.2 * len(shown))
    title = f"The fit by {result.method}"
    if len(shown) < len(observed):
        title += f": the first {len(shown)} of {len(observed)} outputs"
    figure.suptitle(title)
    for index, (output, of_output) in enumerate(shown):
        top = grid[2 * index]
        bottom = grid[2 * index + 1]
        label = with_unit(result.study, output)
        observations = columns["DV"][of_output]
        population = columns["PRED"][of_output]
        individual = columns["IPRED"][of_output]
        residuals = columns["CWRES"][of_output]
        _draw_agreement(top[0], population, observations, "Population prediction (PRED)", label)
        _draw_agreement(top[1], individual, observations, "Individual prediction (IPRED)", label)
        _draw_residuals(bottom[0], samples.times[of_output], residuals, axis_of(result.study), output)
        _draw_residuals(bottom[1], population, residuals, "Population prediction (PRED)", output)
    return figure


def moments(result: Fit) -> Figure | None:
    """Observed against predicted means, SDs and covariances of the summaries, on the scale of each output's
    error.
    """
    predicted = list(result.moments())
    outputs = result.study.model.outputs
    sampled = {sample.output for summary, _, _ in predicted for sample in summary.schedule.samples}
    has_spreads = any(np.isfinite(summary.variance).any() for summary, _, _ in predicted)
    if not has_spreads and not any(outputs[name].form.is_continuous for name in sampled):
        return None
    summaries = [summary for summary, _, _ in predicted]
    if any(summary.covariance is not None for summary in summaries):
        figure, grid = new_figure(1, 3, width=10.0, height=4.4)
    else:
        figure, grid = new_figure(1, 2, width=8.0, height=4.4)
    row = grid[0]
    names = list(dict.fromkeys(summary.name for summary in summaries))
    for summary, mean, covariance in predicted:
        look = _look_of_study(names.index(summary.name))
        label = summary.name if len(names) <= _MOST_LEGEND_ENTRIES else None
        size = len(mean)
        row[0].plot(mean, summary.mean[:size], label=label, **look)
        row[1].plot(np.sqrt(covariance.diagonal()), np.sqrt(summary.variance[:size]), **look)
        if summary.covariance is not None:
            above_diagonal = np.triu_indices(size, 1)
            row[2].plot(covariance[above_diagonal], summary.covariance[above_diagonal], **look)
    for axes, moment in zip(row, ("mean", "SD", "covariance"), strict=False):
        axes.set(xlabel=f"Predicted {moment}", ylabel=f"Observed {moment}")
        smallest = min(axes.dataLim.xmin, axes.dataLim.ymin)
        if axes.dataLim.xmax > _LOG_RATIO * smallest > 0:
            axes.set(xscale="log", yscale="log")
        draw_identity(axes)
    shared_legend(figure, 4)
    return figure


def vpc(result: Fit) -> Figure | None:
    """Visual predictive check: the observed 10th, 50th and 90th percentiles, on the 95% ranges that the fit
    implies.
    """
    if result.diagnostics is None:
        return None
    rows = list(_percentile_panels(result, result.diagnostics))
    if result.study.model.has_outcomes:
        rows += check_panels(result, result.diagnostics)
    if not rows:
        return None
    figure, grid = panels(sum(map(len, rows)), height=3.4)
    for row in rows:
        own = grid[: len(row)]
        del grid[: len(row)]
        for axes in own[1:]:
            axes.sharey(own[0])
        for axes, draw in zip(own, row, strict=False):
            draw(axes)
    shared_legend(figure)
    return figure


def outcome_vpc(result: Fit) -> Figure | None:
    """Visual predictive check: the data, by treatment, beside trials that are simulated from the fit with the
    same subjects, visits and follow-up. Bands hold 95% of those trials. An event that is seen only at visits
    counts at the visit that shows it.
    """
    return vpc(result)


def plots_for(result: Fit) -> Plots:
    """Responses, counts and events say little one by one, so their predictive check comes first."""
    if not result.study.model.has_outcomes:
        return {"goodness": goodness, "moments": moments, "vpc": vpc}
    return {
        "vpc": outcome_vpc,
        "summaries": summaries,
        "calibration": calibration,
        "goodness": goodness,
        "moments": moments,
    }


def _percentile_panels(result: Fit, diagnostics: Diagnostics) -> Iterator[list[Panel]]:
    data = diagnostics.observations
    if data.is_continuous.any():
        for check in predictive_checks(data, result.uncertainty.values, result.seed or 0):
            yield [partial(_draw_check, result.study, check)]


def _draw_check(study: Study, check: PredictiveCheck, axes: Axes) -> None:
    small_dots: dict[str, Any] = _DOTS | {"markersize": 2.5}
    axes.plot(check.times, check.values, color="0.6", label="observations", **small_dots)
    _draw_percentiles(axes, check.centres, check.observed, check.simulated)
    axes.set(xlabel=axis_of(study), ylabel=with_unit(study, check.output))


def _draw_agreement(axes: Axes, predictions: Floats, observations: Floats, xlabel: str, output: str) -> None:
    axes.plot(predictions, observations, color=BLUE, **_DOTS)
    axes.set(xlabel=xlabel, ylabel=f"Observed {output}")
    draw_identity(axes)


def _draw_residuals(axes: Axes, against: Floats, residuals: Floats, xlabel: str, output: str) -> None:
    axes.plot(against, residuals, color=BLUE, **_DOTS)
    axes.axhline(0, color="0.3", linewidth=0.8)
    axes.set(xlabel=xlabel, ylabel=f"CWRES of {output}")


def _look_of_study(index: int) -> dict[str, Any]:
    marker = _MARKERS[index // len(COLOURS) % len(_MARKERS)]
    return _DOTS | {"color": colour_of(index), "marker": marker, "markersize": 5, "alpha": 0.8}


def _draw_percentiles(axes: Axes, centres: Floats, observed: Floats, simulated: Floats) -> None:
    """A line for each of `LEVELS`, on the range that simulated trials give for it.

    Args:
        axes: The output's panel.
        centres: The time of each bin, (bins,).
        observed: The data's percentiles, (bins, levels).
        simulated: The ends of each range, (bins, levels, 2).
    """
    for index, level in enumerate(LEVELS):
        is_median = level == 0.5
        colour = VERMILION if is_median else BLUE
        name = "median" if is_median else "10th and 90th"
        line = "-" if is_median else "--"
        low, high = simulated[:, index].T
        axes.fill_between(
            centres, low, high, color=colour, alpha=0.22, linewidth=0, label=f"simulated {name}"
        )
        axes.plot(centres, observed[:, index], line, color=colour, label=f"observed {name}")
