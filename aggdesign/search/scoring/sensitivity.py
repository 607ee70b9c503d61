"""The sensitivity function of the equivalence theorem, as a scorer of single schedules."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.search.design import Design, Group
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables.spacing import keeps_gaps

LEAST_SENSITIVITY = 1e-300
_BUDGET = 20_000


class TriedSchedules:
    """Counts the distinct schedules that have been scored, whatever the order of their samples."""

    def __init__(self) -> None:
        self._hashes: set[int] = set()

    def __len__(self) -> int:
        return len(self._hashes)

    def add(self, group: Group, times: Floats) -> None:
        """`times` is (..., samples). Schedules that break `min_gap` are scored too, but never used."""
        outputs = group.outputs
        schedules = times.reshape(-1, len(outputs))
        by_output = [np.sort(schedules[:, outputs == output], axis=1) for output in np.unique(outputs)]
        allowed = np.concatenate(by_output, axis=1)[keeps_gaps(group, schedules)]
        self._hashes.update(hash(schedule.tobytes()) for schedule in allowed)


class SensitivityScorer(Scorer):
    """How fast a design's score would rise with subjects on one further schedule.

    It scores designs of one group, by the logarithm of the derivative in that group's subjects.

    Args:
        scorer: Gives the information and the criterion.
        design: Where the derivative is taken.
        tried: Is told of every schedule that is scored.

    Attributes:
        slopes: For each parameter set, the derivative (p, p) of the design's score in its information.
    """

    def __init__(self, scorer: InformationScorer, design: Design, tried: TriedSchedules) -> None:
        self.scorer = scorer
        self.budget = min(scorer.budget, _BUDGET)
        self.tried = tried
        totals = scorer.totals([design])[0]
        criterion = scorer.criterion.for_design(design)
        self.slopes = [criterion.slope(total) / len(scorer.parameter_sets) for total in totals]

    def of_prior(self) -> float:
        """The derivative of the score in a factor on the prior information."""
        return float(np.sum(np.array(self.slopes) * self.scorer.totals([()])[0]))

    def score(self, design: Design) -> float:
        """The log sensitivity of the one group's schedule."""
        return float(self.score_times(design, [design[0].times]))

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """ln trace(slope · one subject's information), with the traces summed over the parameter sets."""
        group = design[0]
        self.tried.add(group, times[0])
        by_set = (
            np.tensordot(self.scorer.information_at(index, group, times[0]), slope)
            for index, slope in enumerate(self.slopes)
        )
        return np.nan_to_num(np.log(np.maximum(sum(by_set), LEAST_SENSITIVITY)), nan=-np.inf)

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """As for the information."""
        return self.scorer.usable(group, output, times)
