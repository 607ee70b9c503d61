"""Plots of `predict`, `sse` and `compare`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from aggdesign.assess.performance import Performance
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.report.plots.style import COLOURS, name_ticks, new_figure

_BOX = {"whislo": "ree_q025", "q1": "ree_q25", "med": "ree_median", "q3": "ree_q75", "whishi": "ree_q975"}
_WILD = 300.0


def errors(result: Performance) -> Figure:
    """Each parameter's relative estimation error, a box for each design: open if predicted, else filled."""
    outcomes = list(result.outcomes())
    labels = [design.label for design in result.designs]
    names = [name for name in result.outcome.names if any(_box(one, name) for _, _, one in outcomes)]
    figure, grid = new_figure(1, 1, width=7.0, height=1.7 + len(names) * (0.2 + 0.14 * len(outcomes)))
    axes, step, legend = grid[0, 0], 0.8 / len(outcomes), []
    for index, (label, source, outcome) in enumerate(outcomes):
        colour = COLOURS[labels.index(label) % len(COLOURS)]
        look: dict[str, Any] = {
            "facecolor": to_rgba(colour, 0.45 * (source == "simulated")),
            "edgecolor": colour,
        }
        legend.append(Patch(label=f"{label}, {source}", **look))
        for row, name in enumerate(names):
            if box := _box(outcome, name):
                _draw(axes, box, row - 0.4 + step * (index + 0.5), 0.75 * step, look)
    axes.axvline(0, color="0.4", linewidth=0.8, zorder=0)
    name_ticks(axes, names)
    wild = np.abs(axes.get_xlim()).max() > _WILD
    if wild:
        axes.set_xscale("symlog", linthresh=100, linscale=2)
        axes.set_xlim(1.1 * min(axes.dataLim.x0, -10), 1.3 * max(axes.dataLim.x1, 10))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_xlabel("Relative estimation error (%)" + ", logarithmic beyond 100" * bool(wild))
    axes.set_title(f"Estimates by {result.method}: median, quartiles, central 95% and mean (◆)")
    figure.legend(handles=legend, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _box(outcome: Outcome, name: str) -> dict[str, float]:
    index = outcome.names.index(name)
    box = {part: outcome.statistics[key][index] for part, key in (_BOX | {"mean": "relative_bias"}).items()}
    return box if np.isfinite(list(box.values())).all() else {}


def _draw(axes: Axes, box: dict[str, float], place: float, height: float, look: dict[str, Any]) -> None:
    colour = look["edgecolor"]
    axes.barh(place, box["q3"] - box["q1"], height, left=box["q1"], **look)
    axes.hlines(
        [place, place], [box["whislo"], box["q3"]], [box["q1"], box["whishi"]], color=colour, linewidth=1
    )
    axes.vlines(box["med"], place - height / 2, place + height / 2, color=colour, linewidth=1.5)
    axes.plot(box["mean"], place, "D", color="0.15", markersize=3)


def criteria(result: Performance) -> Figure | None:
    """Each design's D-criterion and relative RMSE, with 95% intervals."""
    if not result.rankings:
        return None
    labels = [design.label for design in result.designs]
    figure, grid = new_figure(1, 2, width=8.0, height=1.8 + 0.45 * len(labels))
    panels = {"D": grid[0, 0], "rmse": grid[0, 1]}
    for ranking in result.rankings:
        simulated, axes = ranking.source == "simulated", panels[ranking.criterion]
        values, lows, highs = np.array(list(ranking.values.values())).T
        places = np.arange(len(labels)) + (0.12 if simulated else -0.12) * (len(result.rankings) > 2)
        axes.hlines(places, lows, highs, color=COLOURS[0])
        fill = COLOURS[0] if simulated else "white"
        axes.plot(values, places, "o", color=COLOURS[0], markerfacecolor=fill, label=ranking.source)
        axes.set_ylim(len(labels) - 0.5, -0.5)
    name_ticks(panels["D"], labels)
    panels["rmse"].set_yticks(range(len(labels)), [""] * len(labels))
    panels["D"].set_xlabel("D-criterion, higher is better")
    panels["rmse"].set_xlabel("Relative RMSE (%), lower is better")
    figure.suptitle(f"Designs fitted by {result.method}, with 95% intervals")
    figure.legend(
        *panels["D"].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


PLOTS = {"errors": errors, "criteria": criteria}
