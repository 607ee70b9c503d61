"""The plots of a fit that has responses, counts, scores or events."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from aggdesign.estimate.diagnostics import Diagnostics
from aggdesign.estimate.fitted import Fit
from aggdesign.estimate.predictive.events import event_checks
from aggdesign.estimate.predictive.groups import groups_of
from aggdesign.estimate.predictive.intervals import highest_value, mean_interval
from aggdesign.estimate.predictive.outcomes import OutcomeCheck, outcome_checks
from aggdesign.report.plots.outcomes import categories, events, means
from aggdesign.report.plots.outcomes.look import Panel, axis_label, mean_label
from aggdesign.report.plots.style import colour_of, draw_identity, panels, shared_legend
from aggdesign.study import Study

_PRED = "Population prediction (PRED)"
_MOST_LEGEND_ENTRIES = 7


def check_panels(result: Fit, diagnostics: Diagnostics) -> Iterator[list[Panel]]:
    """For each output that is not continuous, its panels: as a rule, one for each treatment group."""
    study = result.study
    data = diagnostics.observations
    fit = data, result.uncertainty.values, result.seed or 0
    groups = groups_of(data)
    by_time = list(outcome_checks(*fit, groups=groups))
    followed = list(event_checks(*fit, groups=groups))
    for name in study.model.outputs:
        checks = [check for check in by_time if check.output == name]
        if len(checks) == 1 and len(checks[0].centres) == 1:  # One visit, and no groups to compare.
            by_prediction = outcome_checks(*fit, against=diagnostics.columns["PRED"])
            yield _binned_panels(study, [check for check in by_prediction if check.output == name], _PRED)
        elif checks:
            yield _binned_panels(study, checks, axis_label(study))
        elif curves := [check for check in followed if check.output == name]:
            yield [partial(events.draw_check, study, check) for check in curves]


def calibration(result: Fit) -> Figure | None:
    """Observed proportions and means, in bins of the typical subject's prediction, on the 95% ranges that
    the fit implies. Random effects take a population's mean away from that prediction.
    """
    if result.diagnostics is None:
        return None
    data = result.diagnostics.observations
    against = result.diagnostics.columns["PRED"]
    checks = list(outcome_checks(data, result.uncertainty.values, result.seed or 0, against))
    if not checks:
        return None
    figure, grid = panels(len(checks), height=3.4)
    for axes, check in zip(grid, checks, strict=False):
        means.draw_check(result.study, check, _PRED, axes)
    shared_legend(figure)
    return figure


def summaries(result: Fit) -> Figure | None:
    """Published proportions and means, with 95% intervals, against the fitted means over subjects."""
    outputs = result.study.model.outputs
    points: dict[str, dict[str, list[tuple[float, ...]]]] = {}
    for summary, predicted, covariance in result.moments():
        for place, sample in enumerate(summary.schedule.samples):
            output = outputs[sample.output]
            mean = float(summary.mean[place])
            if output.form.is_continuous or np.isnan(mean):
                continue
            highest = highest_value(output)
            variance = mean * (1 - mean) if highest == 1 else summary.variance[place]
            if np.isnan(variance):
                variance = covariance[place, place]
            size = summary.sizes[place]
            interval = mean_interval(mean, np.sqrt(variance / size), size, highest)
            of_study = points.setdefault(sample.output, {}).setdefault(summary.name, [])
            of_study.append((predicted[place], mean, *interval))
    if not points:
        return None
    names = list(dict.fromkeys(name for studies in points.values() for name in studies))
    figure, grid = panels(len(points), height=3.6)
    for axes, (name, studies) in zip(grid, points.items(), strict=False):
        for source, rows in studies.items():
            table = np.array(rows)
            label = source if len(names) <= _MOST_LEGEND_ENTRIES else None
            colour = colour_of(names.index(source))
            means.draw_intervals(axes, table[:, 0], table[:, 1], table[:, 2:], color=colour, label=label)
        axes.set(xlabel="Fitted", ylabel="Published", title=mean_label(result.study, name))
        draw_identity(axes)
    shared_legend(figure, 4)
    return figure


def _binned_panels(study: Study, checks: Sequence[OutcomeCheck], along: str) -> list[Panel]:
    if study.model.outputs[checks[0].output].cumulative:
        return [partial(categories.draw_check, check, along) for check in checks]
    if all(len(check.centres) == 1 for check in checks):
        return [partial(means.draw_groups, study, checks)]
    return [partial(means.draw_check, study, check, along) for check in checks]
