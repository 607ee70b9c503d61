"""Kaplan-Meier curves, and mean cumulative events where events are repeated."""

from matplotlib.axes import Axes

from aggdesign.estimate.predictive.events import EventCheck
from aggdesign.report.plots.outcomes.look import axis_label, group_title, set_height
from aggdesign.report.plots.outcomes.means import EXPECTED, SIMULATED
from aggdesign.study import Study


def draw_check(study: Study, check: EventCheck, axes: Axes) -> None:
    """One group's curve on the simulated band, which has steps too if events are seen only at samples."""
    is_timed = study.model.outputs[check.output].is_timed
    low, high = check.simulated.T
    axes.fill_between(check.steps, low, high, step=None if is_timed else "post", **SIMULATED)
    axes.plot(check.steps, check.expected, drawstyle="default" if is_timed else "steps-post", **EXPECTED)
    if not is_timed:  # The last step has no length.
        axes.vlines(check.steps[-1], low[-1], high[-1], **SIMULATED).set_linewidth(8)
    axes.step(check.times, check.observed, where="post", color="0.15", linewidth=1.2, label="observed")
    ends = check.times[check.censored], check.observed[check.censored]
    axes.plot(*ends, "|", color="0.15", markersize=6, markeredgewidth=0.7, label="end of follow-up")
    axes.set(xlabel=axis_label(study), title=group_title(check.group, check.subjects))
    set_height(axes, study, check.output)
