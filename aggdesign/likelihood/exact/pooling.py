"""Items whose outcomes can be taken together, which leaves far fewer to list or to draw.

Counts whose means stay in proportion from subject to subject tell about the random effects only through their
total. How that total is shared out does not depend on the effects, so its information has a closed form.
Replicates of any other item tell the same in any order.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.subjects import Subjects
from aggdesign.population.arguments import PREDICTION, further_of

_SAME = 1e-7  # a relative difference that the solver's error could make
_ROUGHLY_SAME = 1e-4


class Unit(NamedTuple):
    """What gives one outcome.

    Attributes:
        items: One item, or the counts of which only the total is taken.
        repeats: How often it is observed.
    """

    items: tuple[int, ...]
    repeats: int = 1

    def columns(self, subjects: Subjects) -> Ints:
        """The samples that stand for it."""
        return subjects.items[self.items[0]]

    def of(self, subjects: Subjects, solution: Floats) -> Floats:
        """The solution of those samples, from that of all."""
        if len(self.items) == 1:
            return solution[:, self.columns(subjects)]
        return sum(solution[:, subjects.items[item]] for item in self.items)  # type: ignore[return-value]


def units_of(part: Part) -> list[Unit]:
    """The part's items, pooled as far as they can be."""
    subjects = part.subjects
    units: list[Unit] = []
    for item in part.items:
        for place, unit in enumerate(units):
            if _adds_to(subjects, unit.items[0], item):
                units[place] = Unit((*unit.items, item))
                break
            if _repeats(subjects, unit.items[0], item):
                units[place] = Unit(unit.items, unit.repeats + 1)
                break
        else:
            units.append(Unit((item,)))
    return units


def information_in_shares(subjects: Subjects, unit: Unit, solution: Floats, weights: Floats) -> Floats:
    """What the sharing out of a unit's total tells, from the solution in theta at weighted nodes."""
    columns = np.concatenate([subjects.items[item] for item in unit.items])
    means = _means(subjects, solution, columns)
    is_sound = (means[..., 0] > 0).all(axis=1) & np.isfinite(means).all(axis=(1, 2))
    means = means[is_sound]
    totals = means.sum(axis=1, keepdims=True)
    scores = means[..., 1:] / means[..., :1] - totals[..., 1:] / totals[..., :1]
    return np.einsum("k,kj,kjp,kjq->pq", weights[is_sound], means[..., 0], scores, scores, optimize=True)


def _repeats(subjects: Subjects, first: int, item: int) -> bool:
    if first == item:
        return True
    columns = subjects.items[first][0], subjects.items[item][0]
    if subjects.outputs[columns[0]] != subjects.outputs[columns[1]]:
        return False
    texts = subjects.kept("bytes", lambda: [own.tobytes() for own in subjects.at_pilots.swapaxes(0, 1)])
    return texts[columns[0]] == texts[columns[1]]


def _adds_to(subjects: Subjects, first: int, item: int) -> bool:
    """Whether both are counts that add up, and their ratio and its slopes are the same in all subjects."""
    columns = [subjects.items[first][0], subjects.items[item][0]]
    output, other = subjects.outputs[columns].tolist()
    if (
        output != other
        or not subjects.kept("adds", lambda: subjects.model.adds_up(subjects.outputs))[columns[0]]
    ):
        return False
    ends = subjects.kept("ends", lambda: _at_ends(subjects))
    if not abs(ends[columns[0]] - ends[columns[1]]) < _ROUGHLY_SAME:
        return False
    logs = subjects.kept("logs", lambda: _log_means(subjects))
    ratios = logs[:, columns[0]] - logs[:, columns[1]]
    tolerance = _SAME * (np.abs(logs[:, columns[0]]).max(axis=0) + np.abs(logs[:, columns[1]]).max(axis=0))
    in_effects = slice(1, 1 + subjects.effects)
    is_steady = (np.ptp(ratios, axis=0) <= tolerance).all()
    return bool(is_steady and (np.abs(ratios[:, in_effects]) <= tolerance[in_effects]).all())


def _at_ends(subjects: Subjects) -> list[float]:
    """A contrast of each sample's log mean between pilots, which quickly tells most samples apart."""
    logs = subjects.kept("logs", lambda: _log_means(subjects))[..., 0]
    return (logs[0] + logs[1] - logs[2] - logs[-1]).tolist()


def _log_means(subjects: Subjects) -> Floats:
    """(pilots, samples, components): the log of each mean count, and its derivatives."""
    with np.errstate(all="ignore"):
        means = _means(subjects, subjects.at_pilots, np.arange(len(subjects.outputs)))
        logs = np.concatenate([np.log(means[..., :1]), means[..., 1:] / means[..., :1]], axis=-1)
    return np.where(np.isfinite(logs), logs, np.nan)


def _means(subjects: Subjects, solution: Floats, columns: Ints) -> Floats:
    """(subjects, samples, components). The mean of a count that adds up is linear in its arguments."""
    arguments = np.moveaxis(solution[:, columns], -1, 0)
    means = subjects.model.means(arguments[..., PREDICTION], subjects.outputs[columns], further_of(arguments))
    return np.moveaxis(means, 0, -1)
