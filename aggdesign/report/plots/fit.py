"""Plots of `fit`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aggdesign.assess.schedule import axis_of
from aggdesign.estimate.fitted import Fit
from aggdesign.estimate.predictive import LEVELS, predictive_checks
from aggdesign.report.plots.style import COLOURS, new_figure, panels, shared_legend

_MOST_OUTPUTS = 4
_DOTS: dict[str, Any] = {
    "marker": "o",
    "linestyle": "",
    "markersize": 3.5,
    "alpha": 0.6,
    "markeredgewidth": 0,
}


def _identity(axes: Any) -> None:
    limits = min(axes.get_xlim()[0], axes.get_ylim()[0]), max(axes.get_xlim()[1], axes.get_ylim()[1])
    axes.plot(limits, limits, color="0.3", linewidth=0.8, zorder=0)


def goodness(result: Fit) -> Figure | None:
    """Observations against population and individual predictions, and conditional weighted residuals."""
    found = result.diagnostics
    if found is None:
        return None
    data, columns = found.observations, found.columns
    samples = data.samples.rows(data.schedule_of)
    observed = [
        (name, own)
        for k, name in enumerate(data.population.outputs)
        if (own := (samples.outputs == k) & ~np.isnan(data.values) & ~data.censored).any()
    ]
    shown = observed[:_MOST_OUTPUTS]
    figure, grid = new_figure(2 * len(shown), 2, 8.0, 6.2 * len(shown))
    left_out = f": the first {len(shown)} of {len(observed)} outputs" if len(shown) < len(observed) else ""
    figure.suptitle(f"The fit by {result.method}{left_out}")
    for (name, own), axes in zip(shown, grid.reshape(-1, 4), strict=True):
        for panel, key, label in zip(axes, ("PRED", "IPRED"), ("Population", "Individual"), strict=False):
            panel.plot(columns[key][own], columns["DV"][own], color=COLOURS[0], **_DOTS)
            panel.set(xlabel=f"{label} prediction ({key})", ylabel=f"Observed {name}")
            _identity(panel)
        for panel, values, label in zip(
            axes[2:],
            (samples.times, columns["PRED"]),
            (axis_of(result.study), "Population prediction (PRED)"),
            strict=True,
        ):
            panel.plot(values[own], columns["CWRES"][own], color=COLOURS[0], **_DOTS)
            panel.axhline(0, color="0.3", linewidth=0.8)
            panel.set(xlabel=label, ylabel=f"CWRES of {name}")
    return figure


def moments(result: Fit) -> Figure | None:
    """Observed against predicted means, SDs and covariances of the summaries, on the scale of each output's
    error.
    """
    found = list(result.moments())
    if not found:
        return None
    with_matrices = any(summary.covariance is not None for summary, _, _ in found)
    figure, grid = new_figure(1, 2 + with_matrices, 8.0 + 2 * with_matrices, 4.4)
    names = list(dict.fromkeys(summary.name for summary, _, _ in found))
    for summary, mean, variance in found:
        index, size, upper = names.index(summary.name), len(mean), np.triu_indices(len(mean), 1)
        look = _DOTS | {
            "color": COLOURS[index % len(COLOURS)],
            "marker": "os^D"[index // len(COLOURS) % 4],
            "markersize": 5,
            "alpha": 0.8,
        }
        grid[0, 0].plot(mean, summary.mean[:size], label=summary.name if len(names) <= 16 else None, **look)
        grid[0, 1].plot(np.sqrt(variance.diagonal()), np.sqrt(summary.variance[:size]), **look)
        if summary.covariance is not None:
            grid[0, 2].plot(variance[upper], summary.covariance[upper], **look)
    for axes, label in zip(grid[0], ("mean", "SD", "covariance"), strict=False):
        axes.set(xlabel=f"Predicted {label}", ylabel=f"Observed {label}")
        if axes.dataLim.xmax > 50 * min(axes.dataLim.xmin, axes.dataLim.ymin) > 0:
            axes.set(xscale="log", yscale="log")
        _identity(axes)
    shared_legend(figure, 4)
    return figure


def vpc(result: Fit) -> Figure | None:
    """Visual predictive check: the observed 10th, 50th and 90th percentiles, on the 95% ranges that the fit
    implies.
    """
    if result.diagnostics is None:
        return None
    checks = list(
        predictive_checks(result.diagnostics.observations, result.uncertainty.values, result.seed or 0)
    )
    figure, grid = panels(len(checks), 3.4)
    for axes, check in zip(grid, checks, strict=False):
        axes.plot(check.times, check.values, color="0.6", label="observations", **_DOTS | {"markersize": 2.5})
        for index, level in enumerate(LEVELS):
            colour, name = (COLOURS[1], "median") if level == 0.5 else (COLOURS[0], "10th and 90th")
            axes.fill_between(
                check.centres,
                *check.simulated[:, index].T,
                color=colour,
                alpha=0.22,
                linewidth=0,
                label=f"simulated {name}",
            )
            axes.plot(
                check.centres,
                check.observed[:, index],
                "-" if level == 0.5 else "--",
                color=colour,
                label=f"observed {name}",
            )
        axes.set(xlabel=axis_of(result.study), ylabel=check.output)
    shared_legend(figure)
    return figure


PLOTS = {"goodness": goodness, "moments": moments, "vpc": vpc}
