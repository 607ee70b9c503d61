"""The categories of a score, stacked with the highest at the bottom."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from aggdesign.core.arrays import Floats
from aggdesign.estimate.predictive.outcomes import OutcomeCheck
from aggdesign.report.plots.outcomes.look import group_title

_MOST_IN_LEGEND = 11
_BAR = 0.38


def draw_chances(axes: Axes, name: str, times: Floats, chances: Floats) -> None:
    """The chances (times, categories) as areas."""
    axes.stackplot(times, chances.T[::-1], colors=_colours(chances.shape[1])[::-1], linewidth=0)
    axes.margins(x=0.02)
    _finish(axes, name, chances.shape[1])


def draw_check(check: OutcomeCheck, along: str, axes: Axes) -> None:
    """For each bin, a bar of the observed shares and one of the predicted."""
    places = np.arange(len(check.centres))
    colours = _colours(check.shares.shape[1])
    for offset, shares, hatch in ((-_BAR / 2, check.shares, ""), (_BAR / 2, check.expected_shares, "//")):
        bottoms = 1 - shares.cumsum(axis=1)
        for share, bottom, colour in zip(shares.T, bottoms.T, colours, strict=True):
            axes.bar(places + offset, share, _BAR, bottom, color=colour, hatch=hatch, ec="white", lw=0.5)
    axes.set_xticks(places, [f"{float(f'{centre:.3g}'):g}" for centre in check.centres])
    axes.set(
        xlabel=f"{along}; observed, then predicted (hatched)", title=group_title(check.group, check.subjects)
    )
    _finish(axes, check.output, len(colours))


def _colours(count: int) -> Sequence[tuple[float, float, float, float]]:
    return [colormaps["YlGnBu"](level) for level in np.linspace(0.18, 0.9, count).tolist()]


def _finish(axes: Axes, name: str, count: int) -> None:
    colours = _colours(count)
    shown = np.unique(np.linspace(0, count - 1, _MOST_IN_LEGEND).round().astype(np.int64)).tolist()
    handles = [Patch(color=colours[score], label=str(score)) for score in shown]
    axes.legend(
        handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, handlelength=1
    )
    axes.set(ylim=(0, 1), ylabel=f"{name}: share with each score")
    axes.grid(False)
