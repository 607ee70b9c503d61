"""Proportions, mean counts and mean scores, with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aggdesign.core.arrays import Floats
from aggdesign.estimate.predictive.outcomes import OutcomeCheck
from aggdesign.report.plots.outcomes.look import group_title, set_height
from aggdesign.report.plots.style import BLUE
from aggdesign.study import Study

SIMULATED: dict[str, Any] = {"color": BLUE, "alpha": 0.22, "linewidth": 0, "label": "simulated, central 95%"}
EXPECTED: dict[str, Any] = {"color": BLUE, "linewidth": 1.2, "label": "simulated mean"}


def draw_intervals(axes: Axes, places: Floats, means: Floats, intervals: Floats, **look: Any) -> None:
    """A dot at each mean, on a line across its interval (means, 2), which need not hold it."""
    # As one line, a legend avoids them.
    heights = np.pad(intervals, ((0, 0), (0, 1)), constant_values=np.nan)
    axes.plot(places.repeat(3), heights.ravel(), color=look["color"], linewidth=1.2, zorder=4)
    dots: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 5, "zorder": 5, **look}
    axes.plot(places, means, **dots)


def draw_check(study: Study, check: OutcomeCheck, along: str, axes: Axes) -> None:
    """One group's observed means on the simulated band. `along` says what the bins are by."""
    if len(check.centres) == 1:
        draw_groups(study, [check], axes)
        return
    axes.fill_between(check.centres, *check.simulated_means.T, **SIMULATED)
    axes.plot(check.centres, check.expected_means, **EXPECTED)
    _draw_observed(axes, check.centres, check)
    axes.set(xlabel=along, title=group_title(check.group, check.subjects))
    set_height(axes, study, check.output)


def draw_groups(study: Study, checks: Sequence[OutcomeCheck], axes: Axes) -> None:
    """Side by side, groups that each have one bin."""
    for place, check in enumerate(checks):
        sides = [place - 0.25, place + 0.25]
        axes.fill_between(sides, *check.simulated_means[0], **SIMULATED)
        axes.plot(sides, check.expected_means.repeat(2), **EXPECTED)
        _draw_observed(axes, np.array([place]), check)
    names = [f"{check.group}\nn = {check.subjects}".strip() for check in checks]
    axes.set_xticks(range(len(checks)), names, parse_math=False, fontsize=9)
    axes.set_xlim(-0.6, len(checks) - 0.4)
    set_height(axes, study, checks[0].output)


def _draw_observed(axes: Axes, places: Floats, check: OutcomeCheck) -> None:
    label = "observed, with 95% interval"
    draw_intervals(axes, places, check.means, check.intervals, color="0.15", label=label)
