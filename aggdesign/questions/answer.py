"""The result that the questions share, and the scaling of a study's size."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aggdesign.assess.wording import counted
from aggdesign.core.results import Result, Table
from aggdesign.study import Study, limits

FEW_SUBJECTS = 20
"""Below this, an answer from large-sample theory comes with a warning."""
_HALVINGS = 60
_TAIL = 0.025


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Answer(Result):
    """The answer to a question about a design.

    Attributes:
        command: The question that was asked.
        sentence: The answer in words.
        numbers: The JSON's keys, which can be read as attributes too.
        shown: The tables.
    """

    command: str  # type: ignore[misc]
    sentence: str
    numbers: Mapping[str, Any]
    shown: tuple[Table, ...]

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["numbers"][name]
        except KeyError:
            raise AttributeError(name) from None

    def conclusion(self) -> str:
        """The `sentence`."""
        return self.sentence

    def tables(self) -> Sequence[Table]:
        """Those that are `shown`."""
        return self.shown

    def fields(self) -> Mapping[str, Any]:
        """The `numbers`."""
        return self.numbers


def least_factor(study: Study, is_enough: Callable[[float], bool]) -> float | None:
    """The least factor on the study's size that passes a test; None if none within the limits does.

    It bisects, so any larger study must pass too.
    """
    low = 0.0
    high = largest_factor(study)
    if not is_enough(high):
        return None
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if is_enough(middle):
            high = middle
        else:
            low = middle
    return high


def largest_factor(study: Study) -> float:
    """The factor on the study's size that takes its largest arm to the limit on subjects."""
    return limits.SUBJECTS / max(arm.subjects for arm in study.arms)


def least_subjects(study: Study, is_enough: Callable[[float], bool]) -> list[int] | None:
    """The smallest arms in the study's proportions, given a test of the factor on its size."""
    factor = least_factor(study, is_enough)
    if factor is None:
        return None
    return [max(1, whole_subjects(factor * arm.subjects)) for arm in study.arms]


def whole_subjects(subjects: float) -> int:
    """Rounded up, unless only numerical error has carried it past a whole number."""
    return math.ceil(subjects - 1e-6)


def share_interval(count: int, trials: int, largest_of: int = 1) -> tuple[float, float]:
    """The exact (Clopper-Pearson) 95% interval of a chance that came true in `count` of the trials.

    Where the count is the largest of several, the lower end allows for that, by Bonferroni's rule.
    """
    from scipy.special import betaincinv

    low = betaincinv(count, trials - count + 1, _TAIL / largest_of) if count else 0.0
    high = betaincinv(count + 1, trials - count, 1 - _TAIL) if count < trials else 1.0
    return float(low), float(high)


def subjects_text(arms: Sequence[int]) -> str:
    """As in "48 subjects (24 + 24)"."""
    total = counted(sum(arms), "subject")
    return total if len(arms) == 1 else f"{total} ({' + '.join(map(str, arms))})"
