"""What the panels of outcomes share: their titles, and the vertical axis that suits each output."""

from collections.abc import Callable

from matplotlib.axes import Axes

from aggdesign.assess.schedule import axis_of
from aggdesign.assess.wording import counted
from aggdesign.estimate.predictive.intervals import highest_value
from aggdesign.study import Study
from aggdesign.study.clinic.clock import has_clock

Panel = Callable[[Axes], None]
"""Draws one panel."""


def axis_label(study: Study) -> str:
    """Where no output is continuous, time has a unit only if one is stated: hours would seldom be right."""
    is_stated = "time_unit" in study.model_fields_set or study.units
    is_measured = any(output.form.is_continuous for output in study.model.outputs.values())
    return "time" if has_clock(study) and not (is_stated or is_measured) else axis_of(study)


def mean_label(study: Study, name: str) -> str:
    """What the mean of an output's observations is, or for events the curve that sums them up."""
    output = study.model.outputs[name]
    if output.form.is_followed:
        return f"{name}: mean events so far" if output.repeated else f"{name}: share with no event yet"
    if output.trials is not None:
        return f"{name}: mean successes"
    return f"{name}: {'proportion' if highest_value(output) == 1 else output.form.variable}"


def set_height(axes: Axes, study: Study, name: str) -> None:
    """When all is drawn, label the vertical axis. It reaches 0, or for survival spans at least 0.9 to 1."""
    output = study.model.outputs[name]
    is_survival = output.form.is_followed and not output.repeated
    axes.update_datalim([(0.0, 0.9), (0.0, 1.0)] if is_survival else [(0.0, 0.0)], updatex=False)
    axes.autoscale_view()
    axes.set_ylabel(mean_label(study, name))


def group_title(name: str, subjects: int) -> str:
    """As in "Placebo, 100 subjects". The name may be empty."""
    return ", ".join(filter(None, (name, counted(subjects, "subject"))))


def own_legend(axes: Axes) -> None:
    """A legend within the panel, with each label once. `shared_legend` then passes the panel over."""
    handles, labels = axes.get_legend_handles_labels()
    handle_of = dict(zip(labels, handles, strict=True))
    axes.legend(handle_of.values(), handle_of.keys(), fontsize=8, framealpha=0.7, edgecolor="none")
