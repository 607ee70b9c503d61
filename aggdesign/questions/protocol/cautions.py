"""What a user should know of a schedule before it goes into a protocol."""

from collections.abc import Iterator, Sequence

from aggdesign.assess.schedule import times_of
from aggdesign.assess.wording import typed_percent
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.questions.protocol.rows import NO_WINDOW, ProtocolRow
from aggdesign.search.problem import Problem
from aggdesign.study import Study
from aggdesign.study.clinic.clock import Clock
from aggdesign.study.clinic.dosing import administrations

_MOST_NAMED = 3
_POOR_EFFICIENCY = 0.8
_OTHER_CHOICES = ("doses", "durations", "intervals", "covariates", "subjects", "budget", "sample_counts")


def efficiency_warnings(
    study: Study, planned: float, with_windows: float, keep: bool, correction: float
) -> Iterator[WarningText]:
    """Of a schedule that misses the stated efficiency or, if none is stated, that is far from the optimum.

    The efficiencies include the `correction` that a closer look made after the windows were chosen.
    """
    stated = study.protocol.efficiency
    remedy = "let the times move" if keep else "relax the hours, the grid or the limits on times"
    if stated is not None and with_windows < stated:
        reason = f"Narrower ones would not reach that, as the planned times give {planned:.1%}."
        if with_windows / correction >= stated:
            reason = "They were chosen by a formula, which further refits do not quite bear out."
        text = (
            f"protocol.efficiency asks for {typed_percent(stated)}, and this schedule keeps "
            f"{with_windows:.1%} with its windows. {reason} Ask for less, or {remedy}."
        )
        yield WarningText(WarningKind.UNMET_GOAL, text)
    elif stated is None and planned < _POOR_EFFICIENCY:
        text = f"These times are only {planned:.1%} as efficient as the optimum. To gain more, {remedy}."
        yield WarningText(WarningKind.SAMPLING_TIMES, text)


def search_warnings(problem: Problem, known: Sequence[WarningText], keep: bool) -> Iterator[WarningText]:
    """Those `known` from the searches, and what the efficiencies do and do not say."""
    yield from (warning for warning in known if not keep or warning.kind is not WarningKind.SAMPLING_TIMES)
    if keep and problem.study.protocol.grid is not None:
        yield WarningText(WarningKind.UNUSED_SETTING, "protocol.grid plays no part when the times are kept.")
    if not keep and _other_choices(problem):
        yield WarningText(WarningKind.COMPARISON, _of_other_choices(problem))
    if problem.settings.prior:
        yield WarningText(
            WarningKind.COMPARISON, "The efficiencies are those of the prior and this study together."
        )


def optimum_notes(problem: Problem, known: Sequence[WarningText]) -> Iterator[str]:
    """For a schedule that is kept. The limits of the search then bear only on its efficiency."""
    for warning in known:
        if warning.kind is WarningKind.SAMPLING_TIMES:
            yield f"Of the optimum that it is compared with: {warning}"
    if keys := _other_choices(problem):
        yield f"The optimum that it is compared with was free to use {listed(keys)}."


def _other_choices(problem: Problem) -> list[str]:
    return [f"optimize.{key}" for key in _OTHER_CHOICES if getattr(problem.settings, key)]


def _of_other_choices(problem: Problem) -> str:
    keys = listed(_other_choices(problem))
    text = f"The search also used {keys}, and did not round what it chose there: see the table of arms."
    is_held = any(
        limits.fixed and not sample.fixed
        for arm, of_arm in zip(problem.study.arms, problem.limits, strict=True)
        for sample, limits in zip(arm.plan, of_arm, strict=True)
    )
    if is_held:
        text += " Samples with no range keep their times. Give optimize.times to put them on the grid."
    return text


def misread_grid_warning(times: Sequence[float]) -> WarningText:
    """For times of `protocol.grid` that seem meant to count from time 0."""
    text = (
        f"protocol.grid counts from the latest dose, so no sample can take {times_of(times)}. "
        "Times that count from time 0 belong in optimize.allowed_times."
    )
    return WarningText(WarningKind.SUSPECT_INPUT, text)


def window_warnings(study: Study, rows: Sequence[ProtocolRow]) -> Iterator[WarningText]:
    """Of samples in open hours that must be taken on the minute."""
    clock = Clock.of(study)
    labels = [row.label for row in rows if row.window == NO_WINDOW and clock.is_open(row.time)]
    if labels := list(dict.fromkeys(labels)):
        more = f", and {len(labels) - 1} more" if len(labels) > 1 else ""
        text = (
            f"The limits on times leave no window for {labels[0]}{more}. Widen the range or the hours there."
        )
        yield WarningText(WarningKind.SAMPLING_TIMES, text)


def blinding_warnings(study: Study) -> Iterator[WarningText]:
    """Of arms without doses beside arms with them."""
    undosed = [name for name, arm in zip(study.arm_names, study.arms, strict=True) if not arm.doses]
    if 0 < len(undosed) < len(study.arms):
        text = (
            f"There are no doses in {listed(undosed)}, so the labels and windows there differ from the other "
            "arms'. For a blinded placebo, give the same doses with amount = 0."
        )
        yield WarningText(WarningKind.SAMPLING_TIMES, text)


def hours_warnings(study: Study) -> Iterator[WarningText]:
    """Of doses and samples in closed hours. Without `hours`, of samples at night."""
    clock = Clock.of(study)
    sampled = [sample.time for arm in study.arms for sample in arm.plan]
    sampled += [start for arm in study.arms for start in arm.collections.values()]
    if study.protocol.hours is None:
        if at_night := _outside_hours(clock.or_daytime(), sampled):
            text = f"Some samples fall at night: {at_night}. To keep free ones out, set hours in [protocol]."
            yield WarningText(WarningKind.SAMPLING_TIMES, text)
        return
    hours = " to ".join(study.protocol.hours)
    doses = [dose for arm in study.arms for dose in administrations(arm, study.model)]
    if closed := _outside_hours(clock, [dose.time for dose in doses if not dose.is_implied]):
        text = (
            f"Some doses fall outside the clinic's hours, {hours}: {closed}. Unless they are taken at home, "
            "move them, or change start or hours in [protocol]."
        )
        yield WarningText(WarningKind.SAMPLING_TIMES, text)
    if closed := _outside_hours(clock, sampled):
        text = (
            f"Some samples that may not move fall outside the clinic's hours, {hours}, and have no window: "
            f"{closed}. Move them, or change start or hours in [protocol]."
        )
        yield WarningText(WarningKind.SAMPLING_TIMES, text)


def _outside_hours(clock: Clock, times: Sequence[float]) -> str:
    """The first few, in words."""
    closed = sorted({time for time in times if not clock.is_open(time)})
    names = [clock.day_and_time(time) for time in closed[:_MOST_NAMED]]
    if len(closed) > _MOST_NAMED:
        names.append(f"{len(closed) - _MOST_NAMED} more")
    return listed(names) if names else ""
