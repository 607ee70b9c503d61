"""The likelihood of drawn subjects at shared nodes, with its derivatives."""

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.subjects import Outcomes, Subjects

MOST_ENTRIES = 2**24
_SUBJECTS_A_VALUE = 4  # at least, for a sample's values to be worked out once each
_LEAST_LOG = -1e4  # of a value's chance, so that differences keep their digits
_IMPOSSIBLE = -1e200


class DrawnLikelihoods:
    """A sample whose subjects share their values has each value's terms worked out once.

    They are kept as differences from its least value's, so that counts of 0 cost nothing.

    Args:
        subjects: The model on its schedule.
        solution: At the nodes, in theta, (nodes, samples, arguments, components).
        columns: Those samples.
        outcomes: The subjects' observations of them.
    """

    def __init__(self, subjects: Subjects, solution: Floats, columns: Ints, outcomes: Outcomes) -> None:
        from scipy.sparse import csr_array

        self._subjects = subjects
        places, sides, outcomes = _with_limits_apart(outcomes)
        solution = solution[:, places]
        self._columns = columns[places]
        count = len(outcomes.values)
        distinct = [np.unique(own, return_inverse=True) for own in outcomes.values.T]
        sizes = np.array([len(values) for values, _ in distinct])
        is_shared = _SUBJECTS_A_VALUE * sizes < count
        is_shared &= sizes[is_shared].sum() * len(solution) * solution.shape[-1] <= MOST_ENTRIES
        self._others = np.flatnonzero(~is_shared)
        self._solution = solution[:, self._others]
        self._outcomes = Outcomes(outcomes.values[:, self._others], outcomes.sides[:, self._others])

        shared = np.flatnonzero(is_shared)
        starts = np.cumsum([0, *sizes[shared]])
        # The last row is the sum of the least values' terms, which every subject has.
        self._terms = np.zeros((starts[-1] + 1, len(solution), solution.shape[-1]))
        for place, start, end in zip(shared, starts, starts[1:], strict=False):
            own = distinct[place][0][:, None]
            values = Outcomes(own, np.full(own.shape, sides[place]))
            logs, scores = self._logs(solution[:, [place]], np.array([place]), values)
            self._terms[start:end, :, 0] = np.maximum(logs, _LEAST_LOG)
            self._terms[start:end, :, 1:] = scores
            self._terms[-1] += self._terms[start]
            self._terms[start + 1 : end] -= self._terms[start]
        ranks = np.column_stack([*(distinct[place][1] for place in shared), np.ones(count, np.int64)])
        rows, samples = np.nonzero(ranks)
        cells = np.minimum(starts[samples] + ranks[rows, samples], starts[-1])
        self._seen = csr_array((np.ones(len(cells)), (rows, cells)), shape=(count, len(self._terms)))

    def at(self, rows: slice, nodes: slice) -> tuple[Floats, Floats]:
        """Some subjects' log-likelihoods at some nodes, (subjects, nodes), and their derivatives in theta."""
        if len(self._terms) == 1:
            return self._logs(self._solution[nodes], self._others, self._outcomes.rows(rows))
        seen = self._seen[rows]
        cells = np.unique(seen.indices)
        terms = self._terms[cells, nodes]
        sums = (seen[:, cells] @ terms.reshape(len(cells), -1)).reshape(-1, *terms.shape[1:])
        if not len(self._others):
            return sums[..., 0], sums[..., 1:]
        logs, scores = self._logs(self._solution[nodes], self._others, self._outcomes.rows(rows))
        return logs + sums[..., 0], np.add(scores, sums[..., 1:], out=scores)

    def _logs(self, solution: Floats, places: Ints, outcomes: Outcomes) -> tuple[Floats, Floats]:
        loss = self._subjects.loss(solution[None], self._columns[places], outcomes)
        scores = np.add(loss.in_phi, loss.in_theta, out=loss.in_phi)
        scores *= -0.5
        return np.maximum(-loss.value / 2, _IMPOSSIBLE), scores


def _with_limits_apart(outcomes: Outcomes) -> tuple[Ints, Ints, Outcomes]:
    """A column for each sample and side of its limits, which subjects share. Both are given too."""
    pairs = [
        (place, side) for place, own in enumerate(outcomes.sides.T) for side in np.union1d(own, [0]).tolist()
    ]
    places, sides = np.array(pairs).T
    values = np.where(outcomes.sides[:, places] == sides, outcomes.values[:, places], np.nan)
    return places, sides, Outcomes(values, np.broadcast_to(sides, values.shape).copy())
