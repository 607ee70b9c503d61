"""The samples that a hazard can have. It is followed from time 0 to its last."""

from aggdesign.core.errors import InputError
from aggdesign.study.design.schedule import SampleEvent


def check_followed(sample: SampleEvent, place: str = "") -> None:
    """Refuse a sample of a hazard that is a collection, or that precedes time 0."""
    if sample.since is not None:
        cause = f"The hazard '{sample.output}' cannot be observed as a collection, from one time to another"
        raise InputError(cause, 'Give single times. With seen = "at-samples" each ends an interval', place)
    if sample.time < 0:
        cause = f"The hazard '{sample.output}' is followed from time 0, but has a sample at {sample.time:g}"
        raise InputError(cause, "Remove that sample, or count time from the start of follow-up", place)
