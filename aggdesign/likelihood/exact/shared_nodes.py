"""The information in a part whose subjects all share one rule of nodes, at which the model is solved once.

A *table* holds the chances of some outcomes at each node, and then their derivatives in theta. Its shape is
(1 + parameters, outcomes, nodes). The likelihood of every pair of outcomes from two tables is a product of
matrices. So the listed units are split between two tables. If some are drawn, their subjects fill one.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.drawn.likelihoods import MOST_ENTRIES, DrawnLikelihoods
from aggdesign.likelihood.exact.drawn.observer import Observer
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.pooling import Unit, information_in_shares
from aggdesign.likelihood.exact.rule import Rule

_ENTRIES_AT_ONCE = 2**18
_LEAST_CHANCE = 1e-250
_MOST_LISTED_BESIDE_DRAWS = 256
MOST_UNITS = 30  # that could ever be listed
_VALUES_A_MEAN = 15  # that drawn counts take, at most
_LARGEST_SHARED_MEAN = 50  # of a count whose values drawn subjects share

# Drawn subjects are taken in order, and each batch is weighed only on a window of nodes about its true z.
_MOST_WITHOUT_WINDOW = 800
_IN_A_WINDOW = 0.4  # of the nodes, usually
_FEWEST_AT_ONCE = 24
_FIRST_REACH = 0.5
_FURTHER = 1.3
_NEARER = 0.98
_AT_EDGES = 1e-4

# Seconds, roughly:
_A_DENSITY = 4e-8
_AN_ENTRY = 5e-9
_A_SUM = 7e-10
_A_PRODUCT = 1e-10


class SharedNodes:
    """A part on a rule.

    Args:
        part: The items.
        units: The same, pooled.
        rule: It must not have too many nodes.
    """

    def __init__(self, part: Part, units: Sequence[Unit], rule: Rule) -> None:
        self.part = part
        self.units = units
        self.rule = rule
        self.subjects = part.subjects
        self.nodes, self.weights = rule.points
        self._key = part.effects, rule
        self._width = 1 + len(self.subjects.theta)

    def outcomes_of(self, unit: Unit) -> float:
        """How many outcomes of a unit are worth listing. Those of a continuous one are endless."""
        values = self._values_of(unit)
        return math.comb(values + unit.repeats - 1, unit.repeats) if values else math.inf

    def few_outcomes(self) -> list[Unit]:
        """The units that are best listed for each drawn subject. At least one is left to be drawn."""
        columns = self.drawn_columns(())
        sparse = {column for own in self.observer(()).sparse for column in columns[own].tolist()}
        is_all_discrete = all(map(self.subjects.is_discrete, columns))
        most = 1 if is_all_discrete else _MOST_LISTED_BESIDE_DRAWS
        others = [unit for unit in self.units if unit.columns(self.subjects)[0] not in sparse]
        listed: list[Unit] = []
        for unit in sorted(others, key=self.outcomes_of)[: len(self.units) - 1]:
            is_series = len(unit.columns(self.subjects)) > 1
            if is_series or math.prod(map(self.outcomes_of, [*listed, unit])) <= most:
                listed.append(unit)
        return listed

    def seconds_to_list(self) -> float:
        """Roughly what `listed` costs."""
        if len(self.units) > MOST_UNITS:
            return math.inf
        sizes = [min(self.outcomes_of(unit), 1e30) for unit in self.units]
        if sum(map(math.log10, sizes)) > 20:
            return math.inf
        outcomes = math.prod(sizes)
        densities = sum(map(self._values_of, self.units))
        in_tables = 4 * max(math.sqrt(outcomes), *sizes) * self._width
        a_node = (
            self.subjects.seconds_to_integrate
            + densities * _A_DENSITY
            + in_tables * _AN_ENTRY
            + 2 * outcomes * self._width * _A_PRODUCT
        )
        return len(self.weights) * a_node + 3 * outcomes * self._width * _AN_ENTRY

    def seconds_a_subject(self, listed: Sequence[Unit]) -> float:
        """Roughly what one subject costs `drawn`."""
        means = self.observer(listed).means
        is_discrete = np.array(list(map(self.subjects.is_discrete, self.drawn_columns(listed))))
        is_shared = is_discrete & (means < _LARGEST_SHARED_MEAN)
        values = (2 + _VALUES_A_MEAN * means[is_shared]).sum()
        is_shared &= values * len(self.weights) * self._width <= MOST_ENTRIES
        a_node = float(np.where(is_shared, np.minimum(means, 1.0) * self._width * _A_SUM, _A_DENSITY).sum())
        products = 2 * math.prod(map(self.outcomes_of, listed)) * _A_PRODUCT
        nodes = max(min(len(self.weights), _MOST_WITHOUT_WINDOW), _IN_A_WINDOW * len(self.weights))
        return self.subjects.seconds_to_integrate + nodes * (
            a_node + self._width * (2 * _AN_ENTRY + products)
        )

    def listed(self) -> Floats:
        """The information in the units' outcomes, with all of them listed."""
        halves: tuple[list[Unit], list[Unit]] = [], []
        for unit in sorted(self.units, key=self.outcomes_of, reverse=True):
            min(halves, key=lambda half: math.prod(map(self.outcomes_of, half))).append(unit)
        left, right = map(self._joint_table, halves)
        step = max(_ENTRIES_AT_ONCE // (self._width * right.shape[1]), 16)
        rows = [left[:, start : start + step] * self.weights for start in range(0, left.shape[1], step)]
        return np.sum([_crossed(own, right).sum(axis=0) for own in rows], axis=0)

    @cached_property
    def in_shares(self) -> Floats:
        """The information that pooling took out of the units."""
        total = np.zeros((self._width - 1, self._width - 1))
        for unit in self.units:
            if len(unit.items) > 1:
                total += information_in_shares(self.subjects, unit, self._solution, self.weights)
        return total

    def drawn_columns(self, listed: Sequence[Unit]) -> Ints:
        """The samples that stand for the units that are not listed."""
        return np.concatenate([unit.columns(self.subjects) for unit in self._drawn(listed)])

    def observer(self, listed: Sequence[Unit]) -> Observer:
        """Of those samples."""
        at_pilots = self._drawn_part(self.subjects.at_pilots[..., 0], listed)
        return Observer(self.subjects, self.drawn_columns(listed), at_pilots)

    def _drawn_part(self, solution: Floats, listed: Sequence[Unit]) -> Floats:
        """The solution of those samples, from that of all."""
        return np.concatenate([unit.of(self.subjects, solution) for unit in self._drawn(listed)], axis=1)

    def drawn(self, listed: Sequence[Unit], normals: Floats, generator: np.random.Generator) -> Floats:
        """What each drawn subject adds to the information, (subjects, parameters, parameters).

        Args:
            listed: The units whose outcomes are all taken for each subject.
            normals: (subjects, effects + `Observer.dimension`): their z, and then those of the observer.
            generator: For any further random numbers.
        """
        subjects = self.subjects
        effects = len(self.part.effects)
        columns = self.drawn_columns(listed)
        own = subjects.solve(self.part.normals(normals[:, :effects]), 0)
        arguments = self._drawn_part(own, listed)[..., 0]
        is_sound = ~subjects.is_unsound(arguments, columns).any(axis=1)
        is_sound &= np.linalg.norm(normals[:, :effects], axis=1) < self.rule.drawn_radius
        places = np.flatnonzero(is_sound)
        places = places[np.argsort(normals[places, self.rule.narrowest])]
        outcomes = self.observer(listed).outcomes(arguments[places], normals[places, effects:], generator)
        solution = self._drawn_part(self._solution, listed)
        logs_of = DrawnLikelihoods(subjects, solution, columns, outcomes).at
        right = self._joint_table(listed)
        step = max(_ENTRIES_AT_ONCE // (self._width * max(right.shape[1:])), _FEWEST_AT_ONCE)
        matrices = np.zeros((len(normals), self._width - 1, self._width - 1))
        reach = _FIRST_REACH if len(self.weights) > _MOST_WITHOUT_WINDOW else math.inf
        for start in range(0, len(places), step):
            rows = slice(start, start + step)
            true = normals[places[rows], self.rule.narrowest]
            while True:
                window = self._window(true[0] - reach, true[-1] + reach)
                logs, scores = logs_of(rows, window)
                posteriors = self.weights[window] * np.exp(logs - logs.max(axis=1, keepdims=True))
                posteriors /= posteriors.sum(axis=1, keepdims=True)
                if not self._at_edges(posteriors, window) > _AT_EDGES:
                    break
                reach *= _FURTHER
            reach = max(reach * _NEARER, _FIRST_REACH)
            if listed:
                matrices[places[rows]] = _crossed(_table(posteriors, scores), right[:, :, window])
            else:
                means = posteriors[:, None] @ scores
                matrices[places[rows]] = means.swapaxes(1, 2) * means
        return matrices

    def _window(self, low: float, high: float) -> slice:
        """The nodes between two values of the narrowest effect, and one more of its values on each side."""
        along = self.nodes[:, self.rule.narrowest]
        first, last = np.clip(np.searchsorted(along, [low, high]) - [1, 0], 0, len(along) - 1)
        return slice(
            int(np.searchsorted(along, along[first])), int(np.searchsorted(along, along[last], "right"))
        )

    def _at_edges(self, posteriors: Floats, window: slice) -> float:
        """The most that any subject's posterior has on an edge of the window, if nodes lie beyond it."""
        along = self.nodes[:, self.rule.narrowest]
        own = along[window]
        is_edge = ((own == own[0]) & (own > along[0])) | ((own == own[-1]) & (own < along[-1]))
        return float((posteriors @ is_edge).max())

    @cached_property
    def _solution(self) -> Floats:
        """At the nodes, with its derivatives in theta."""

        def solve() -> Floats:
            normals = self.part.normals(self.nodes)
            return self.subjects.in_theta(self.subjects.solve(normals), normals)

        return self.subjects.kept(("solution", self._key), solve)

    def _drawn(self, listed: Sequence[Unit]) -> list[Unit]:
        return [unit for unit in self.units if unit not in listed for _ in range(unit.repeats)]

    def _values_of(self, unit: Unit) -> int:
        """How many values of one observation of a unit matter. 0 if it is continuous."""
        subjects = self.subjects
        columns = unit.columns(subjects)
        if not subjects.is_discrete(columns[0]):
            return 0
        if len(columns) > 1:
            return len(columns) + 1
        if len(unit.items) > 1:
            return int(self._value_counts(unit.of(subjects, self._solution), columns)[0])
        return int(subjects.kept(("values", self._key), self._all_value_counts)[columns[0]])

    def _all_value_counts(self) -> Floats:
        counts = np.zeros(len(self.subjects.outputs))
        columns = np.flatnonzero([self.subjects.is_discrete(column) for column in range(len(counts))])
        counts[columns] = self._value_counts(self._solution[:, columns], columns)
        return counts

    def _value_counts(self, solution: Floats, columns: Ints) -> Floats:
        from scipy.special import ndtri

        reaches = -ndtri(np.clip(self.rule.least_chance / self.weights, 1e-13, 0.5))
        largest = self.subjects.quantiles(solution[..., 0], columns, reaches[:, None])
        largest[self.subjects.is_unsound(solution[..., 0], columns)] = 0.0
        return 1 + np.nan_to_num(largest, posinf=1e30).max(axis=0).clip(0, None)

    def _unit_table(self, unit: Unit) -> Floats:
        subjects = self.subjects
        columns = unit.columns(subjects)
        count = self._values_of(unit)
        solution = unit.of(subjects, self._solution)
        logs, scores = (array[:, 0] for array in subjects.of_every_value(solution[None], columns, count))
        if unit.repeats > 1:
            tallies, log_orders = _tallies(count, unit.repeats)
            logs = tallies @ logs + log_orders[:, None]
            scores = np.tensordot(tallies, scores, 1)
        return self._likely(_table(np.exp(logs), scores))

    def _joint_table(self, units: Sequence[Unit]) -> Floats:
        """Of every combination of the units' outcomes."""
        tables = [self.subjects.kept((unit, self._key), lambda: self._unit_table(unit)) for unit in units]  # noqa: B023
        if tables:
            return reduce(self._joined, tables)
        return _table(np.ones((1, len(self.weights))), np.zeros((1, len(self.weights), self._width - 1)))

    def _joined(self, first: Floats, second: Floats) -> Floats:
        rows, others = np.nonzero((first[0] * self.weights) @ second[0].T > self.rule.least_chance)
        first = first[:, rows]
        second = second[:, others]
        joined = first * second[0]
        joined[1:] += first[0] * second[1:]
        return joined

    def _likely(self, table: Floats) -> Floats:
        return table[:, table[0] @ self.weights > self.rule.least_chance]


def _table(chances: Floats, scores: Floats) -> Floats:
    table = np.empty((1 + scores.shape[-1], *chances.shape))
    table[0] = chances
    np.multiply(chances, np.moveaxis(scores, -1, 0), out=table[1:])
    return table


def _crossed(weighted: Floats, table: Floats) -> Floats:
    """For each outcome of a table that holds the nodes' weights, the information summed over another's."""
    width, rows, nodes = weighted.shape
    products = (weighted.reshape(-1, nodes) @ table[0].T).reshape(width, rows, -1)
    slopes = products[1:] + weighted[0] @ table[1:].swapaxes(1, 2)
    slopes /= np.sqrt(np.maximum(products[0], _LEAST_CHANCE))
    return slopes.transpose(1, 0, 2) @ slopes.transpose(1, 2, 0)


def _tallies(values: int, repeats: int) -> tuple[Floats, Floats]:
    """How often each value comes in each outcome of some replicates, and the log of that outcome's orders."""
    from scipy.special import gammaln

    chosen = np.array(list(combinations_with_replacement(range(values), repeats)))
    tallies = np.zeros((len(chosen), values))
    np.add.at(tallies, (np.arange(len(chosen))[:, None], chosen), 1.0)
    return tallies, gammaln(repeats + 1) - gammaln(tallies + 1).sum(axis=1)
