"""Plots of `predict`, `sse` and `compare`."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from aggdesign.assess.performance import Performance
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.report.plots import Plots
from aggdesign.report.plots.style import BLUE, colour_of, name_ticks, new_figure, rule_above_derived

_WIDEST_LINEAR_AXIS = 300.0
"""In percent. An axis that reaches further is logarithmic beyond 100."""


class _Box(NamedTuple):
    """A distribution, such as that of a relative error in percent. `low` and `high` hold its central 95%."""

    low: float
    lower_quartile: float
    median: float
    upper_quartile: float
    high: float
    mean: float


_BOX_STATISTICS = ("ree_q025", "ree_q25", "ree_median", "ree_q75", "ree_q975", "relative_bias")
"""The statistic of an outcome for each field of a box."""


def errors(result: Performance) -> Figure:
    """The relative error of each estimate, a box for each design or model: open if predicted, else filled."""
    outcomes = list(result.outcomes())
    if result.choice:
        outcomes = [(model.name, "simulated", model.outcome) for model in result.choice.models]
    labels = list(dict.fromkeys(label for label, _, _ in outcomes))
    every_name = dict.fromkeys(name for _, _, outcome in outcomes for name in outcome.all_names)
    parameters = {name for _, _, outcome in outcomes for name in outcome.names}
    names = [name for name in every_name if any(_box_of(outcome, name) for _, _, outcome in outcomes)]
    names.sort(key=lambda name: name not in parameters)
    figure, grid = new_figure(1, 1, width=7.0, height=1.7 + len(names) * (0.2 + 0.14 * len(outcomes)))
    axes = grid[0, 0]
    axes.use_sticky_edges = False
    step = 0.8 / len(outcomes)
    legend = []
    for index, (label, source, outcome) in enumerate(outcomes):
        colour = colour_of(labels.index(label))
        opacity = 0.45 if source == "simulated" else 0.0
        look: dict[str, Any] = {"facecolor": to_rgba(colour, opacity), "edgecolor": colour}
        legend.append(Patch(label=f"{label}, {source}", **look))
        for row, name in enumerate(names):
            box = _box_of(outcome, name)
            if box:
                place = row - 0.4 + step * (index + 0.5)
                _draw_box(axes, box, place, 0.75 * step, look)
    axes.axvline(0, color="0.4", linewidth=0.8, zorder=0)
    name_ticks(axes, names)
    rule_above_derived(axes, sum(name in parameters for name in names), len(names))
    _scale_error_axis(axes)
    axes.set_title(f"Estimates by {result.method}: median, quartiles, central 95% and mean (◆)")
    figure.legend(handles=legend, loc="outside lower center", ncols=2, frameon=False)
    return figure


def criteria(result: Performance) -> Figure | None:
    """Each design's D-criterion and relative RMSE, with 95% intervals."""
    if not result.rankings:
        return None
    labels = [design.label for design in result.designs]
    figure, grid = new_figure(1, 2, width=8.0, height=1.8 + 0.45 * len(labels))
    d_axes, rmse_axes = grid[0]
    axes_of = {"D": d_axes, "rmse": rmse_axes}
    has_both_sources = len(result.rankings) > len(axes_of)
    gap = 0.12 if has_both_sources else 0.0
    for ranking in result.rankings:
        axes = axes_of[ranking.criterion]
        simulated = ranking.source == "simulated"
        values, lows, highs = np.array(list(ranking.values.values())).T
        places = np.arange(len(labels)) + (gap if simulated else -gap)
        axes.hlines(places, lows, highs, color=BLUE)
        fill = BLUE if simulated else "white"
        axes.plot(values, places, "o", color=BLUE, markerfacecolor=fill, label=ranking.source)
        axes.set_ylim(len(labels) - 0.5, -0.5)
    name_ticks(d_axes, labels)
    rmse_axes.set_yticks(range(len(labels)), [""] * len(labels))
    d_axes.set_xlabel("D-criterion, higher is better")
    rmse_axes.set_xlabel("Relative RMSE (%), lower is better")
    figure.suptitle(f"Designs fitted by {result.method}, with 95% intervals")
    figure.legend(*d_axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def models(result: Performance) -> Figure | None:
    """How often each model is chosen, and each alternative's objective less that of the study's model."""
    if result.choice is None:
        return None
    fitted = result.choice.models
    figure, grid = new_figure(1, 2, width=8.0, height=2.0 + 0.5 * len(fitted))
    share_axes, delta_axes = grid[0]
    places = np.arange(len(fitted))
    for index, criterion in enumerate(("aic", "bic")):
        shares = [100 * share.value for share in result.choice.chosen(criterion)]
        offset = 0.36 * index - 0.18
        share_axes.barh(places + offset, shares, 0.34, color=colour_of(index), label=criterion.upper())
    name_ticks(share_axes, [model.name for model in fitted])
    share_axes.set_xlim(0, 100)
    share_axes.set_xlabel("Trials that choose the model (%)")
    look: dict[str, Any] = {"facecolor": to_rgba("0.35", 0.3), "edgecolor": "0.35"}
    for place, model in enumerate(fitted[1:], 1):
        deltas = model.delta_ofv[np.isfinite(model.delta_ofv)]
        if len(deltas):
            quantiles = np.quantile(deltas, (0.025, 0.25, 0.5, 0.75, 0.975)).tolist()
            _draw_box(delta_axes, _Box._make([*quantiles, deltas.mean()]), place, 0.5, look)
    delta_axes.axvline(0, color="0.4", linewidth=0.8, zorder=0)
    delta_axes.use_sticky_edges = False
    delta_axes.set_yticks(places, [""] * len(fitted))
    delta_axes.set_ylim(share_axes.get_ylim())
    delta_axes.set_xlabel("Difference in objective; below 0 fits better")
    figure.suptitle(f"Models fitted to the same trials by {result.method}")
    figure.legend(*share_axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def plots_for(result: Performance) -> Plots:
    """They are the same for every study."""
    return {"models": models, "errors": errors, "criteria": criteria}


def _box_of(outcome: Outcome, name: str) -> _Box | None:
    """None where a relative error does not exist, as for a reference of 0 or another design's quantity."""
    if name not in outcome.all_names:
        return None
    index = outcome.all_names.index(name)
    box = _Box(*(outcome.statistic(statistic)[index] for statistic in _BOX_STATISTICS))
    return box if np.isfinite(box).all() else None


def _draw_box(axes: Axes, box: _Box, place: float, height: float, look: dict[str, Any]) -> None:
    colour = look["edgecolor"]
    axes.barh(place, box.upper_quartile - box.lower_quartile, height, left=box.lower_quartile, **look)
    whisker_starts = [box.low, box.upper_quartile]
    whisker_ends = [box.lower_quartile, box.high]
    axes.hlines([place, place], whisker_starts, whisker_ends, color=colour, linewidth=1)
    axes.vlines(box.median, place - height / 2, place + height / 2, color=colour, linewidth=1.5)
    reach = box.high - box.low
    if not reach or box.low - reach <= box.mean <= box.high + reach:
        axes.plot(box.mean, place, "D", color="0.15", markersize=3)
        return
    # A few wild trials have dragged the mean away. It is written, so that it does not stretch the axis.
    end, side = (box.high, "right") if box.mean > box.high else (box.low, "left")
    text = f"mean {box.mean:,.4g}"
    axes.annotate(text, (end, place), xytext=(0, 2), textcoords="offset points", ha=side, fontsize=8)


def _scale_error_axis(axes: Axes) -> None:
    """Label the axis, and compress its far ends where one wild parameter would flatten the other boxes."""
    label = "Relative estimation error (%)"
    if np.abs(axes.get_xlim()).max() > _WIDEST_LINEAR_AXIS:
        axes.set_xscale("symlog", linthresh=100, linscale=2)
        axes.set_xlim(1.1 * min(axes.dataLim.x0, -10), 1.3 * max(axes.dataLim.x1, 10))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        label += ", logarithmic beyond 100"
    axes.set_xlabel(label)
