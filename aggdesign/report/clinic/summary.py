"""All that the first page says of a design. `templates/clinic.html` lays it out."""

from collections.abc import Sequence
from typing import NamedTuple

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.visit_wording import asked_of_each, has_assessments, nouns_of, recording_sentences
from aggdesign.assess.wording import counted
from aggdesign.core.results import Result, Table
from aggdesign.core.warnings import WarningKind, Warnings
from aggdesign.estimate.wording import listed
from aggdesign.report.clinic.doses import dosing_sentences
from aggdesign.report.clinic.estimates import Estimate, estimates_of
from aggdesign.report.clinic.figures import measured, rounded
from aggdesign.report.clinic.robustness import Robustness, generator_sentences, robustness_of
from aggdesign.report.clinic.schedule import samples_each, visit_table
from aggdesign.report.clinic.subjects import drawn_subjects, population_sentences
from aggdesign.report.windows import Windowed
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.clock import ASSUMED_START_NOTE, Clock, has_clock
from aggdesign.study.units import unit_of

_CANNOT_DELIVER = (WarningKind.NOT_IDENTIFIABLE, WarningKind.IMPRECISE)
_MOST_IN_HEADLINE = 3


class Group(NamedTuple):
    """One arm, in words. The only arm of a study has no name unless it was given one."""

    name: str
    text: str


class ClinicalSummary(NamedTuple):
    """The first page.

    Attributes:
        title: The page's, if the study has none.
        alerts: The warnings that the design cannot deliver. They come before all else.
        shortfall: What they come to, in plain words. Empty if there are none.
        further_warnings: How many others the modeller's part has.
        headline: The size of the trial, and the precision of what matters most.
        robustness: How it fares if the model or the generator is off, where a search allowed for that.
        groups: Who is studied, and how they are dosed and sampled.
        schedule: By visit. Its note says what the windows cost, and what the clock assumes.
        estimates: The derived quantities, and then the typical values.
        assumptions: What those figures rest on.
    """

    title: str
    alerts: Warnings
    shortfall: str
    further_warnings: int
    headline: str
    robustness: Robustness
    groups: Sequence[Group]
    schedule: Table
    estimates: Sequence[Estimate]
    assumptions: str


def clinical_summary(result: Result) -> ClinicalSummary | None:
    """For any result that gives one design's precision. Other results have no such page."""
    if not isinstance(result, Precision):
        return None
    study = result.resolved or result.study
    alerts = tuple(warning for warning in result.warnings if warning.kind in _CANNOT_DELIVER)
    derived, typical = estimates_of(result)
    groups = [
        Group(label if arm.name or len(study.arms) > 1 else "", _group_text(study, arm))
        for label, arm in zip(study.arm_names, study.arms, strict=True)
    ]
    table = visit_table(result)
    note = " ".join(filter(None, (table.note, *_schedule_remarks(result))))
    so_far = getattr(result, "subjects_so_far", 0)
    achievement = _achievement(derived or typical, is_exact=study.generator is None)
    return ClinicalSummary(
        title="Trial plan" if has_assessments(study) else "Sampling plan",
        alerts=alerts,
        shortfall=_shortfall(study, alerts, [*derived, *typical]),
        further_warnings=len(result.warnings) - len(alerts),
        headline=" ".join(
            [_size(study, so_far), *achievement, *generator_sentences(result, [*derived, *typical])]
        ),
        robustness=robustness_of(result, [*derived, *typical]),
        groups=groups,
        schedule=Table(table.name, table.title, table.columns, table.rows, note),
        estimates=[*derived, *typical],
        assumptions=_assumptions(study, so_far),
    )


def _shortfall(study: Study, alerts: Warnings, estimates: Sequence[Estimate]) -> str:
    if not alerts:
        return ""
    concerned = {name for alert in alerts for name in alert.parameters}
    names = [estimate.name.in_sentence for estimate in estimates if estimate.name.name in concerned]
    what = _first_few(names) if names else "some parts of the model"
    data = "data" if has_assessments(study) else "samples"
    return f"Its {data} say too little about {what}. Settle that with the modeller before it is used."


def _first_few(names: Sequence[str]) -> str:
    if len(names) <= _MOST_IN_HEADLINE:
        return listed(names)
    return listed([*names[:_MOST_IN_HEADLINE], f"{len(names) - _MOST_IN_HEADLINE} more"])


def _group_text(study: Study, arm: Arm) -> str:
    drawn = drawn_subjects(arm)
    subjects = counted(arm.subjects, "subject")
    if has_assessments(study):
        size = f"{subjects}, each with {asked_of_each(study, [arm])}{_dose_words(study, arm)}."
    else:
        size = f"{subjects}, with {samples_each(study, arm)} from each."
    return " ".join([size, *population_sentences(study, arm, drawn), *dosing_sentences(study, arm, drawn)])


def _dose_words(study: Study, arm: Arm) -> str:
    """As in ", at dose 10, 20 and 50", where the independent variable is not time."""
    if has_clock(study):
        return ""
    places = dict.fromkeys(rounded(time, 4) for time in sorted(sample.time for sample in arm.plan))
    along = study.model.independent
    return f", at {along} {measured(listed(list(places)), unit_of(study, along))}"


def _size(study: Study, so_far: int) -> str:
    """After an interim fit to so many subjects, the arms are only those still to come."""
    arms = study.arms
    subjects = counted(sum(arm.subjects for arm in arms), "subject")
    groups = f" in {len(arms)} groups" if len(arms) > 1 else ""
    fewest = min(len(arm.plan) for arm in arms)
    most = max(len(arm.plan) for arm in arms)
    samples = counted(most, "sample") if fewest == most else f"{fewest} to {most} samples"
    if any(arm.collections for arm in arms):
        samples += ", counting collections,"
    each = (
        f"each with {asked_of_each(study, arms)}" if has_assessments(study) else f"with {samples} from each"
    )
    if so_far:
        earlier = counted(so_far, "subject")
        return f"After the {earlier} so far, the trial has {subjects} more{groups}, {each}."
    return f"The trial has {subjects}{groups}, {each}."


def _achievement(estimates: Sequence[Estimate], is_exact: bool) -> list[str]:
    """A few quantities are each named. Of more, the best and the worst are.

    Unless the model `is_exact`, bias may take an estimate beyond its margin, so no confidence is stated.
    """
    known = [estimate for estimate in estimates if estimate.within]
    lost = [estimate.name.in_sentence for estimate in estimates if not estimate.within and estimate.width]
    sentences = []
    if lost:
        sentences.append(f"It cannot determine {_first_few(lost)}.")
    if len(known) > _MOST_IN_HEADLINE:
        best, *_, worst = sorted(known, key=lambda estimate: estimate.width)
        sentences.append(f"The most precise result should be {best.name.in_sentence}, {_margin(best)}.")
        sentences.append(f"The least precise should be {worst.name.in_sentence}, {_margin(worst)}.")
    elif known:
        phrases = [f"{estimate.name.in_sentence} {_margin(estimate)}" for estimate in known]
        sentences.append(f"It should determine {listed(phrases)}.")
    if known and is_exact:
        sentences.append("That is with 95% confidence.")
    elif known:
        sentences.append("Those are 95% margins for chance alone.")
    return sentences


def _margin(estimate: Estimate) -> str:
    """A margin that is not a share of the value says little without that value."""
    return estimate.within if estimate.is_ratio else f"{estimate.within} (it is expected at {estimate.value})"


def _schedule_remarks(result: Precision) -> list[str]:
    study = result.study
    things, kind = ("visits", "visit") if has_assessments(study) else ("samples", "sampling")
    remarks = []
    if isinstance(result, Windowed):
        remarks += recording_sentences(study)
        if result.efficiency_with_windows > 0:
            remarks.append(
                f"With {things} anywhere in their windows, the schedule is "
                f"{result.efficiency_with_windows:.1%} as efficient as the optimum at exact, unrounded times."
            )
    elif has_clock(study):
        remarks += recording_sentences(study) if has_assessments(study) else []
        remarks.append(f"For {kind} windows, run aggdesign protocol.")
    if has_clock(study) and Clock.of(study).is_assumed:
        remarks.append(ASSUMED_START_NOTE)
    if has_clock(study) and "time_unit" not in study.model_fields_set and not study.units:
        remarks.append("The study gives no time_unit, so its times are read as hours.")
    return remarks


def _assumptions(study: Study, so_far: int) -> str:
    done = f"{listed(nouns_of(study))} made" if has_assessments(study) else "sample taken"
    sentences = [
        "Values are for a typical subject unless a row says otherwise.",
        f"Each interval is what to expect if the trial finds that value, with every {done} as planned.",
    ]
    if so_far:
        sentences.append("It includes the information of the subjects so far.")
    if len(study.optimize.prior) > bool(so_far):
        sentences.append("It includes the information of earlier studies.")
    if study.generator is None:
        sentences.append("It assumes that the model is right, and leaves out bias.")
    else:
        sentences.append(
            "The model only approximates the assumed truth: the values are what its fit tends to, and the "
            "intervals leave out its bias. They hold only if that truth is exactly as assumed."
        )
    return " ".join(sentences)
