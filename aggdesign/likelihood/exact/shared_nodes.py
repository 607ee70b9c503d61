"""The information in a part whose subjects all share one rule of nodes, at which the model is solved once.

A *table* holds the chances of some outcomes at each node, and then their derivatives in theta: (1 + parameters,
outcomes, nodes). The likelihood of every pair of outcomes from two tables is a product of matrices. So the
units that are listed are split between two tables. If some units are drawn, their subjects fill one of the two.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.observer import Observer
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.pooling import Unit, information_in_shares
from aggdesign.likelihood.exact.rule import Rule
from aggdesign.likelihood.exact.subjects import Outcomes

_ENTRIES_AT_ONCE = 2**18
_MOST_ENTRIES = 2**24
_LEAST_LOG = -1e4  # of a chance, so that differences keep their digits
_MARGIN = 0.3  # in z. A subject who is drawn nearer to the edge of the nodes is left out.
_LEAST_CHANCE = 1e-250
_MOST_LISTED_BESIDE_DRAWS = 256
MOST_UNITS = 30  # that could ever be listed
_LARGEST_SHARED_MEAN = 50  # of a count whose values drawn subjects share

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
        a_node = float(np.where(is_shared, np.minimum(means, 1.0) * self._width * _A_SUM, _A_DENSITY).sum())
        products = 2 * math.prod(map(self.outcomes_of, listed)) * _A_PRODUCT
        return self.subjects.seconds_to_integrate + len(self.weights) * (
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
        return sum(_crossed(own, right).sum(axis=0) for own in rows)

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
            normals: (subjects, effects + `Observer.dimension`): their z, and then what draws their observations.
            generator: For any further random numbers.
        """
        subjects = self.subjects
        effects = len(self.part.effects)
        columns = self.drawn_columns(listed)
        own = subjects.solve(self.part.normals(normals[:, :effects]), 0)
        arguments = self._drawn_part(own, listed)[..., 0]
        is_sound = ~subjects.is_unsound(arguments, columns).any(axis=1)
        is_sound &= np.linalg.norm(normals[:, :effects], axis=1) < self.rule.radius - _MARGIN
        outcomes = self.observer(listed).outcomes(arguments[is_sound], normals[is_sound, effects:], generator)
        solution = self._drawn_part(self._solution, listed)
        logs_of = self._logs_by_row(solution, columns, outcomes)
        right = self._joint_table(listed)
        step = max(_ENTRIES_AT_ONCE // (self._width * max(right.shape[1:])), 4)
        matrices = np.zeros((len(normals), self._width - 1, self._width - 1))
        places = np.flatnonzero(is_sound)
        for start in range(0, len(places), step):
            rows = slice(start, start + step)
            logs, scores = logs_of(rows)
            posteriors = self.weights * np.exp(logs - logs.max(axis=1, keepdims=True))
            posteriors /= posteriors.sum(axis=1, keepdims=True)
            if listed:
                matrices[places[rows]] = _crossed(_table(posteriors, scores), right)
            else:
                means = posteriors[:, None] @ scores
                matrices[places[rows]] = means.swapaxes(1, 2) * means
        return matrices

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
        """How many values one observation of a unit can take, as far as they matter. 0 if it is continuous."""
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

    def _logs(self, solution: Floats, columns: Ints, outcomes: Outcomes) -> tuple[Floats, Floats]:
        """Each outcome's log-likelihood at each node, (outcomes, nodes), and its derivatives in theta."""
        loss = self.subjects.loss(solution[None], columns, outcomes)
        scores = np.add(loss.in_phi, loss.in_theta, out=loss.in_phi)
        scores *= -0.5
        return np.maximum(-loss.value / 2, -1e200), scores

    def _logs_by_row(
        self, solution: Floats, columns: Ints, outcomes: Outcomes
    ) -> Callable[[slice], tuple[Floats, Floats]]:
        """`_logs` of some rows. A discrete sample's are worked out once for each value that was drawn.

        They are kept as differences from its least value's, so that counts of 0 cost nothing.
        """
        from scipy.sparse import csr_array

        def of_some(places: Ints, own: Outcomes) -> tuple[Floats, Floats]:
            return self._logs(solution[:, places], columns[places], own)

        distinct = [np.unique(own, return_inverse=True) for own in outcomes.values.T]
        is_shared = np.array([4 * len(values) < len(outcomes.values) for values, _ in distinct])
        is_shared &= ~outcomes.sides.any(axis=0)
        shared = np.flatnonzero(is_shared)
        starts = np.cumsum([0, *(len(distinct[place][0]) for place in shared)])
        if not len(shared) or starts[-1] * len(self.weights) * self._width > _MOST_ENTRIES:
            return lambda rows: self._logs(solution, columns, outcomes.rows(rows))

        terms = np.empty((starts[-1] + 1, len(self.weights), self._width))
        terms[-1] = 0.0
        for place, start, end in zip(shared, starts, starts[1:], strict=False):
            logs, scores = of_some(np.array([place]), Outcomes.uncensored(distinct[place][0][:, None]))
            terms[start:end, :, 0] = np.maximum(logs, _LEAST_LOG)
            terms[start:end, :, 1:] = scores
            terms[-1] += terms[start]
            terms[start + 1 : end] -= terms[start]
        ranks = np.column_stack(
            [*(distinct[place][1] for place in shared), np.ones(len(outcomes.values), np.int64)]
        )
        subjects, samples = np.nonzero(ranks)
        cells = np.minimum(starts[samples] + ranks[subjects, samples], starts[-1])
        seen = csr_array((np.ones(len(cells)), (subjects, cells)), shape=(len(ranks), len(terms)))
        others = np.flatnonzero(~is_shared)

        def logs_of(rows: slice) -> tuple[Floats, Floats]:
            sums = (seen[rows] @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
            if not len(others):
                return sums[..., 0], sums[..., 1:]
            logs, scores = of_some(others, Outcomes(*(array[rows][:, others] for array in outcomes)))
            return logs + sums[..., 0], np.add(scores, sums[..., 1:], out=scores)

        return logs_of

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
