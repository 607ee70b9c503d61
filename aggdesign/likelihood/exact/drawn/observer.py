"""What a trial would record of drawn subjects, from as few of their normal numbers as can be.

Most samples take one number each. Repeated events are many counts that are mostly 0, which would waste Sobol
points. So one number draws their total, and a few more say where the first of them fall.
"""

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.subjects import USUAL, Outcomes, Subjects
from aggdesign.observation.events.series import after_final
from aggdesign.population.arguments import PREDICTION, further_of

_FEWEST_SPARSE = 12  # counts of one output
_PLACED = 6  # events whose places are quasi-random


class Observer:
    """Draws some samples.

    Args:
        subjects: The model on its schedule.
        columns: The samples.
        at_pilots: Their arguments, (pilots, samples, arguments).

    Attributes:
        sparse: For each output whose total is drawn first, its places among the samples.
        dimension: The normal numbers that a subject's observations take.
        means: Of each sample, over the usual pilots.
    """

    def __init__(self, subjects: Subjects, columns: Ints, at_pilots: Floats) -> None:
        self._subjects = subjects
        self._columns = columns
        self._outputs = subjects.outputs[columns]
        self._at_pilots = at_pilots[:USUAL]
        self.means = self._means(self._at_pilots, slice(None)).mean(axis=0)
        counts = np.unique(self._outputs[subjects.model.adds_up(self._outputs)])
        of_outputs = [np.flatnonzero(self._outputs == output) for output in counts]
        self.sparse = [own for own in of_outputs if len(own) >= _FEWEST_SPARSE and self.means[own].mean() < 1]
        self._plain = np.setdiff1d(
            range(len(columns)), [place for own in self.sparse for place in own]
        ).astype(np.int64)
        # The samples that stand for those that are drawn directly, and then for the totals.
        self._direct = np.array([*self._plain, *(own[0] for own in self.sparse)], np.int64)
        self.dimension = len(self._direct) + _PLACED * len(self.sparse)

    def slopes(self, effects: tuple[int, ...]) -> Floats:
        """(dimension, effects): how far the mean of what each number draws moves with z, in its SDs."""
        arguments = self._with_totals(self._at_pilots)
        question = arguments[..., PREDICTION], self._outputs[self._direct], further_of(arguments)
        with np.errstate(all="ignore"):
            variances = np.nan_to_num(self._subjects.model.variances(*question)).mean(axis=0)
            means = np.nan_to_num(
                self._means(arguments, self._direct) / np.sqrt(variances), posinf=0.0, neginf=0.0
            )
        slopes = np.zeros((self.dimension, len(effects)))
        slopes[: len(self._direct)] = (np.linalg.pinv(self._subjects.pilots[:USUAL]) @ means).T[:, effects]
        return slopes

    def outcomes(self, arguments: Floats, normals: Floats, generator: np.random.Generator) -> Outcomes:
        """From arguments (subjects, samples, arguments) and normals (subjects, dimension)."""
        subjects = self._subjects
        direct, for_places = np.hsplit(normals, [len(self._direct)])
        of_direct = subjects.quantiles(self._with_totals(arguments), self._columns[self._direct], direct)
        drawn = np.zeros(arguments.shape[:2])
        drawn[:, self._plain] = of_direct[:, : len(self._plain)]
        for number, own in enumerate(self.sparse):
            totals = np.nan_to_num(of_direct[:, len(self._plain) + number]).astype(np.int64)
            placing = for_places[:, number * _PLACED : (number + 1) * _PLACED]
            drawn[:, own] = _shared_out(totals, self._means(arguments[:, own], own), placing, generator)
        drawn[after_final(subjects.model, self._outputs, subjects.times[self._columns], drawn)] = np.nan
        lower, upper = subjects.limits(self._columns)
        sides = (drawn < lower).astype(np.int64) - (drawn > upper)
        return Outcomes(np.clip(drawn, lower, upper), sides)

    def _with_totals(self, arguments: Floats) -> Floats:
        totals = [arguments[:, own].sum(axis=1, keepdims=True) for own in self.sparse]
        return np.concatenate([arguments[:, self._plain], *totals], axis=1)

    def _means(self, arguments: Floats, places: Ints | slice) -> Floats:
        means = self._subjects.model.means(
            arguments[..., PREDICTION], self._outputs[places], further_of(arguments)
        )
        return np.nan_to_num(means, posinf=0.0, neginf=0.0)


def _shared_out(totals: Ints, means: Floats, normals: Floats, generator: np.random.Generator) -> Ints:
    """Counts (subjects, samples) with these totals, in which each event falls by the shares of the means."""
    from scipy.special import ndtr

    shares = np.maximum(means, 1e-300)
    shares /= shares.sum(axis=1, keepdims=True)
    counts = generator.multinomial(np.maximum(totals - _PLACED, 0), shares)
    bounds = shares.cumsum(axis=1)[:, :-1]
    for event, chances in enumerate(ndtr(normals).T):
        rows = np.flatnonzero(totals > event)
        counts[rows, (bounds[rows] < chances[rows, None]).sum(axis=1)] += 1
    return counts
