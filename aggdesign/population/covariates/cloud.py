"""Thousands of weighted subjects, who stand for an arm's population far more closely than any result needs.

A file's rows and independent categories are listed in full. Everything else is drawn by Sobol's sequence.
"""

import itertools
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.study.design.covariates.checks import FARTHEST_SCORE
from aggdesign.study.design.covariates.distributions import Categories
from aggdesign.study.design.covariates.joint import JointCovariates

_DRAWS = 8192
_MOST_DRAWS = 65_536
_DRAWS_IN_A_CATEGORY = 512  # that is not listed
_MOST_LISTED = 2048
"""Combinations of categories, each with every row of a file. Further categories are drawn."""
_RAKINGS = 20


class Cloud(NamedTuple):
    """Distinct subjects.

    Attributes:
        drawn: The values of the covariates that were asked for, (subjects,) each.
        shares: (subjects,). They sum to 1.
        is_complete: Whether these are all the subjects that there can be.
    """

    drawn: Mapping[str, Floats]
    shares: Floats
    is_complete: bool

    def taken(self, chosen: Ints, shares: Floats) -> "Cloud":
        """Some of the subjects, with new shares."""
        drawn = {name: values[chosen] for name, values in self.drawn.items()}
        return Cloud(drawn, shares / shares.sum(), is_complete=False)


def cloud_of(joint: JointCovariates, names: Collection[str]) -> Cloud:
    """The population in these drawn covariates, which must include all that are `linked` to them."""
    scored = [name for name in joint.scored if name in names]
    categories = {name: item for name in scored if isinstance(item := joint.covariates[name], Categories)}
    rows = joint.rows.count if joint.columns and joint.columns[0] in names else 1
    listed = _to_list(joint, categories, rows)
    sampled = [name for name in scored if name not in listed]

    combinations = list(itertools.product(*(_scores_and_shares(item) for item in listed.values())))
    table = np.array(combinations).reshape(len(combinations), len(listed), 2)
    cell_shares = np.repeat(table[:, :, 1].prod(axis=1), rows) / rows
    rarest = min(
        (min(categories[name].chances.values()) for name in sampled if name in categories), default=1.0
    )
    draws = min(max(_DRAWS, _DRAWS_IN_A_CATEGORY / rarest), _MOST_DRAWS)
    cells, counts = _allotted(cell_shares, draws) if sampled else (np.arange(len(cell_shares)), 1)
    normals = np.zeros((len(cells), len(joint.scored)))
    normals[:, [joint.scored.index(name) for name in listed]] = table[cells // rows, :, 0]
    if sampled:
        normals[:, [joint.scored.index(name) for name in sampled]] = _sobol(len(cells), len(sampled))
    drawn = joint.subjects(normals, cells % rows)

    shares = cell_shares[cells] / counts
    for _ in range(_RAKINGS if categories.keys() - listed.keys() else 0):
        for name, item in categories.items():
            shares = _raked(shares, drawn[name], item)
    return _distinct(Cloud({name: drawn[name] for name in names}, shares, is_complete=not sampled))


def _to_list(
    joint: JointCovariates, categories: Mapping[str, Categories], rows: int
) -> dict[str, Categories]:
    """The categories that are correlated with nothing, as far as there is room, and the rarest first."""
    correlated = {name for pair in joint.correlations for name in pair.between}
    listed = {}
    cells = rows
    for name, item in sorted(categories.items(), key=lambda entry: min(entry[1].chances.values())):
        if name not in correlated and cells * len(item.chances) <= _MOST_LISTED:
            listed[name] = item
            cells *= len(item.chances)
    return listed


def _scores_and_shares(item: Categories) -> list[tuple[float, float]]:
    """For each category, a normal score that gives it, and its share."""
    from scipy.special import ndtri

    shares = np.array(list(item.chances.values()))
    return list(zip(ndtri(shares.cumsum() - shares / 2).tolist(), shares.tolist(), strict=True))


def _allotted(shares: Floats, draws: float) -> tuple[Ints, Ints]:
    """The cell of each draw, and the number of draws in that cell. A rare cell gets more than its share.

    The numbers are powers of two, from the largest down, so that each cell has an even run of Sobol points.
    """
    wanted = draws * np.sqrt(shares) / np.sqrt(shares).sum()
    counts = 2 ** np.ceil(np.log2(np.maximum(wanted, 1)) - 1e-9).astype(np.int64)
    order = np.argsort(-counts, kind="stable")
    cells = np.repeat(order, counts[order])
    return cells, counts[cells]


def _sobol(count: int, dimension: int) -> Floats:
    """Standard normal rows, no further out than those for which the arm was checked."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, rng=np.random.default_rng(0))
    uniforms = sequence.random_base2((count - 1).bit_length())[:count]
    return np.clip(ndtri(uniforms), -FARTHEST_SCORE, FARTHEST_SCORE)


def _raked(shares: Floats, values: Floats, item: Categories) -> Floats:
    """The shares, scaled within each category to add up to the category's own."""
    category = np.searchsorted(list(item.chances), values)
    wanted = np.array(list(item.chances.values()))
    return shares * wanted[category] / np.bincount(category, shares)[category]


def _distinct(cloud: Cloud) -> Cloud:
    """With equal subjects joined, in rising order."""
    order = np.lexsort(list(cloud.drawn.values()))
    differs = [values[order[1:]] != values[order[:-1]] for values in cloud.drawn.values()]
    firsts = np.flatnonzero(np.append(True, np.any(differs, axis=0)))
    joined = cloud.taken(order[firsts], np.add.reduceat(cloud.shares[order], firsts))
    return joined._replace(is_complete=cloud.is_complete)
