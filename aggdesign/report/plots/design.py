"""Plots of `evaluate`, `optimize` and `protocol`."""

import numpy as np
from matplotlib.figure import Figure

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.schedule import axis_of
from aggdesign.report.plots import Plots
from aggdesign.report.plots.curves import misfit, outcome_schedule, schedule
from aggdesign.report.plots.style import (
    BLUE,
    VERMILION,
    name_ticks,
    new_figure,
    rule_above_derived,
    shared_legend,
)
from aggdesign.report.windows import start_of

_LONGEST_BAR = 250.0
"""In percent. A longer one is cut, and its label still gives its value."""


def precision(result: Precision) -> Figure | None:
    """The expected relative standard error of each parameter, and then of any derived quantities."""
    start = start_of(result)
    if start:
        designs = [("starting design", start, "0.65"), ("best design", result, BLUE)]
    else:
        designs = [("this design", result, BLUE)]
    names = list(_relative_errors(result))
    by_name = [_relative_errors(design) for _, design, _ in designs]
    relative_errors = np.array([[errors.get(name, np.nan) for name in names] for errors in by_name])
    if not np.isfinite(relative_errors).any():
        return None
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
    rule_above_derived(axes, len(result.uncertainty.names), len(names))
    axes.set(
        xlabel="Relative standard error (%)",
        xlim=(0, 1.12 * longest),
        title=f"Expected precision by {result.method}, {result.fim} information",
    )
    if start:
        shared_legend(figure)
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


def plots_for(result: Precision) -> Plots:
    """The design comes first."""
    main = outcome_schedule if result.study.model.has_outcomes else schedule
    return {"schedule": main, "precision": precision, "misfit": misfit, "equivalence": equivalence}


def _relative_errors(result: Precision) -> dict[str, float]:
    """In percent, of the parameters and then of any derived quantities."""
    parts = [part for part in (result.uncertainty, result.derived_uncertainty) if part is not None]
    return {name: rse for part in parts for name, rse in zip(part.names, part.relative_errors, strict=True)}
