"""What a design asks of its subjects, in words: samples, assessments, and follow-up for events."""

from collections.abc import Sequence

from aggdesign.assess.wording import counted
from aggdesign.estimate.wording import listed
from aggdesign.study import Arm, Output, Study
from aggdesign.study.clinic.clock import Clock, has_clock
from aggdesign.study.time_text import time_text


def noun_of(output: Output) -> str:
    """A measurement is a "sample". A response, a count, a score or a look for events is an "assessment"."""
    return "sample" if output.form.is_continuous else "assessment"


def nouns_of(study: Study) -> list[str]:
    """Those of the outputs that its arms observe, samples first."""
    outputs = study.model.outputs
    return sorted(
        {noun_of(outputs[sample.output]) for arm in study.arms for sample in arm.plan}, reverse=True
    )


def has_assessments(study: Study) -> bool:
    """Whether the word "sample" would be wrong for some of what is observed."""
    return "assessment" in nouns_of(study)


def asked_of_each(study: Study, arms: Sequence[Arm]) -> str:
    """As in "up to 7 samples, 4 assessments of pain and follow-up for relapse over 24 h"."""
    outputs = study.model.outputs
    samples = [sum(outputs[sample.output].form.is_continuous for sample in arm.plan) for arm in arms]
    parts = [_count_text(samples, "sample")] if any(samples) else []
    follow_ups = []
    for name, output in outputs.items():
        times = [arm.sample_times.get(name, ()) for arm in arms]
        if output.form.is_continuous or not any(times):
            continue
        if not output.is_timed:
            link = "for" if output.form.is_followed else "of"
            parts.append(f"{_count_text([len(own) for own in times], 'assessment')} {link} {name}")
            continue
        ends = {max(own, default=0.0) for own in times}
        limit = "up to " if len(ends) > 1 else ""
        follow_ups.append(f"follow-up for {name} over {limit}{_length_text(study, max(ends))}")
    return listed([*parts, *follow_ups])


def measure_text(study: Study, name: str, is_last: bool) -> str:
    """What is done about an output at one of its times. `is_last` says that the arm has no later one."""
    if not study.model.outputs[name].form.is_followed:
        return name
    return f"{name}: end of follow-up" if is_last else f"{name} since the last visit"


def recording_sentences(study: Study) -> list[str]:
    """What the clinic must write down."""
    outputs = study.model.outputs
    observed = {sample.output for arm in study.arms for sample in arm.plan}
    timed = [name for name, output in outputs.items() if output.is_timed and name in observed]
    sentences = []
    if observed.difference(timed):
        nouns = sorted({noun_of(outputs[name]) for name in observed.difference(timed)}, reverse=True)
        sentences.append(f"Record the actual time of each {listed(nouns)}.")
    for name in timed:
        which = "each event" if outputs[name].repeated else "the first event"
        sentences.append(f"For {name}, record the time of {which}, and when follow-up ended.")
    return sentences


def _count_text(counts: Sequence[int], noun: str) -> str:
    most = counted(max(counts), noun)
    if min(counts) == max(counts):
        return most
    return f"{min(counts)} to {most}" if min(counts) else f"up to {most}"


def _length_text(study: Study, length: float) -> str:
    return Clock.of(study).length_text(length) if has_clock(study) else time_text(length)
