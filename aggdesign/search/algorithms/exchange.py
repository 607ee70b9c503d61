"""The moves of a search over sampling times: exchange over a grid, polish, and hops between optima."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.search.algorithms.best_so_far import BestSoFar
from aggdesign.search.algorithms.polish import Landscape, polish, polish_apart
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables.time_space import TimeSpace

# These three are shares of a time's reach, which is about the time since the last dose.
_NUDGES = np.array([-0.25, -0.05, 0.05, 0.25])
_REPLICATES_WITHIN = 0.01
_SAME_PEAK_WITHIN = 0.02


class Climber(Landscape):
    """Moves many vectors of times in step, so that each call of the scorer is a large batch.

    Its moves take vectors (vectors, coordinates) with their scores (vectors,), and give new ones.

    Args:
        space: What the vectors mean, and their constraints.
        scorer: Judges them.
        best_so_far: Is offered the best vector after each move.
        points: Grid times for a single dose.
        seed: Of the grids, the starts and the order of a sweep.

    Attributes:
        spent: The candidates scored so far, counting each block of groups as one.
    """

    def __init__(
        self, space: TimeSpace, scorer: Scorer, best_so_far: BestSoFar, points: int, seed: int | Sequence[int]
    ) -> None:
        self.space = space
        self.scorer = scorer
        self.best_so_far = best_so_far
        self.points = points
        self.step = scorer.step
        self.tolerance = scorer.tolerance
        self.rng = np.random.default_rng(seed)
        self.spent = 0

    def scores(self, vectors: Floats) -> Floats:
        """Asks the scorer, and counts the cost."""
        space = self.space
        self.spent += vectors.size // space.size * len(space.blocks)
        return self.scorer.score_times(space.design, space.times_at(vectors))

    def scores_of_moves(self, vectors: Floats, coordinates: Ints, values: Floats) -> Floats:
        """Only the groups that a move touches are scored anew."""
        space = self.space
        if len(space.blocks) == 1:
            return super().scores_of_moves(vectors, coordinates, values)
        self.spent += values.size
        scores = np.empty(values.shape)
        block_of_move = space.block_of[coordinates]
        unmoved = space.times_at(vectors[:, None])
        for block in set(block_of_move.tolist()):
            moves = np.flatnonzero(block_of_move == block)
            times = list(unmoved)
            for position in space.blocks[block]:
                is_moved = coordinates[moves, None] == space.columns[position]
                times[position] = np.where(is_moved, values[:, moves, None], unmoved[position])
            scores[:, moves] = self.scorer.score_times(space.design, times)
        return scores

    def _scores_keeping_gap(self, vectors: Floats, coordinates: Ints, times: Floats) -> Floats:
        """The scores of moves, and -inf for those that break `min_gap`."""
        scores = self.scores_of_moves(vectors, coordinates, times)
        if not self.space.has_gaps:
            return scores
        for coordinate in set(coordinates.tolist()):
            moves = coordinates == coordinate
            is_too_close = self.space.too_close(vectors, coordinate, times[:, moves])
            scores[:, moves] = np.where(is_too_close, -np.inf, scores[:, moves])
        return scores

    def _grids(self) -> list[Floats]:
        """A new grid for each kind of coordinate, without the times at which the model has no value."""
        grids = []
        for kind, members in enumerate(self.space.kinds):
            coordinate = self.space.coordinates[members[0]]
            group = self.space.design[coordinate.position]
            grid = self.space.grid(kind, self.points, self.rng)
            usable = self.scorer.usable(group, int(group.outputs[coordinate.sample]), grid)
            grids.append(grid[usable] if usable.any() else grid)
        return grids

    def _offer_best(self, vectors: Floats, scores: Floats) -> None:
        best = scores.argmax()
        if scores[best] > self.best_so_far.score_to_beat(self.scorer):
            self.best_so_far.offer(self.scorer, scores[best], self.space.design_at(vectors[best]))

    def random_starts(self, count: int) -> Floats:
        """Vectors (count, coordinates) drawn from the grids, which meet every constraint."""
        vectors = np.empty((count, self.space.size))
        for members, grid in zip(self.space.kinds, self._grids(), strict=True):
            vectors[:, members] = self.rng.choice(grid, (count, len(members)))
        if self.space.has_gaps and count:
            return np.array([self.space.repaired(vector) for vector in vectors])
        return vectors

    def sweep(self, vectors: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Coordinate exchange: move each sample in turn to the best time on a grid."""
        vectors = vectors.copy()
        grids = self._grids()
        for coordinate in self.rng.permutation(self.space.size).tolist():
            grid = grids[self.space.kind_of[coordinate]]
            times = np.broadcast_to(grid, (len(vectors), len(grid)))
            trial_scores = self._scores_keeping_gap(vectors, np.full(len(grid), coordinate), times)
            best_scores = trial_scores.max(axis=1)
            improves = best_scores > scores
            vectors[improves, coordinate] = grid[trial_scores.argmax(axis=1)[improves]]
            scores = np.maximum(scores, best_scores)
            self._offer_best(vectors, scores)
        return vectors, scores

    def settle(
        self, vectors: Floats, scores: Floats, score_to_beat: float = -np.inf
    ) -> tuple[Floats, Floats]:
        """Climb to the nearest optima. A vector that cannot pass `score_to_beat` may stop short."""
        if self.space.is_list:
            vectors, scores = self._step_along_list(vectors.copy(), scores.copy())
        elif self.space.has_gaps:
            vectors, scores = self._polish_each_apart(vectors.copy(), scores.copy())
        else:
            vectors, scores = polish(self, vectors, scores, self.space.box(vectors), score_to_beat)
        self._offer_best(vectors, scores)
        return vectors, scores

    def _polish_each_apart(self, vectors: Floats, scores: Floats) -> tuple[Floats, Floats]:
        space = self.space
        box = space.box(vectors)
        for row in range(len(vectors)):
            polished = polish_apart(self, vectors[row], scores[row], box.rows(row), space.series, space.gaps)
            polished = space.repaired(polished)
            score = self.scores(polished[None])[0]
            if score > scores[row]:
                vectors[row] = polished
                scores[row] = score
        return vectors, scores

    def _step_along_list(self, vectors: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Make the best move of one sample along the allowed times, until none gains."""
        space = self.space
        strides = _strides(max(len(region.lows) for region in space.regions))
        coordinates = np.repeat(np.arange(space.size), len(strides))
        active = np.arange(len(vectors))
        while len(active):
            times = np.empty((len(active), space.size, len(strides)))
            for members in space.kinds:
                region = space.regions[members[0]]
                indices = region.stretch(vectors[active][:, members])[:, :, None] + strides
                times[:, members] = region.lows.take(indices, mode="clip")
            times = times.reshape(len(active), -1)
            trial_scores = self._scores_keeping_gap(vectors[active], coordinates, times)
            improves = trial_scores.max(axis=1) > scores[active] + self.tolerance
            best = trial_scores.argmax(axis=1)[improves]
            active = active[improves]
            vectors[active, coordinates[best]] = times[improves, best]
            scores[active] = trial_scores[improves, best]
        return vectors, scores

    def hop(self, vector: Floats, score: float, count: int) -> tuple[Floats, Floats]:
        """The optima reached after moving one sample to another peak, for the `count` most promising moves.

        Most optima differ in how replicates are shared among the same few times. Moving one replicate
        loses at first, and may gain once the other times have adjusted.
        """
        space = self.space
        grids = self._grids()
        reach = space.reach(vector)
        movers = self._one_of_each_time(vector, reach)
        targets = [
            self._targets(vector, mover, grids[space.kind_of[mover]], reach[mover]) for mover in movers
        ]
        coordinates = np.repeat(movers, [len(times) for times in targets])
        times = np.concatenate(targets)
        trial_scores = self._scores_keeping_gap(vector[None], coordinates, times[None])[0]

        is_elsewhere = np.abs(times - vector[coordinates]) > _SAME_PEAK_WITHIN * reach[coordinates]
        gains_already = trial_scores > score + self.tolerance
        is_promising = _peaks(trial_scores, coordinates) & (is_elsewhere | gains_already)
        moves = np.flatnonzero(is_promising & np.isfinite(trial_scores))
        moves = moves[np.argsort(-trial_scores[moves], kind="stable")[:count]]
        if not len(moves):
            return vector[None], np.array([score])
        vectors = np.repeat(vector[None], len(moves), axis=0)
        vectors[np.arange(len(moves)), coordinates[moves]] = times[moves]
        return self.settle(vectors, trial_scores[moves], score)

    def _one_of_each_time(self, vector: Floats, reach: Floats) -> list[int]:
        """The coordinates worth moving. Replicates are interchangeable, so the first of them will do."""
        movers: list[int] = []
        for members in self.space.kinds:
            order = members[np.argsort(vector[members])]
            is_new_time = np.diff(vector[order]) > _REPLICATES_WITHIN * reach[order[1:]]
            movers += order[np.append(True, is_new_time)].tolist()
        return movers

    def _targets(self, vector: Floats, mover: int, grid: Floats, reach: float) -> Floats:
        """Where a sample may hop to, in order: the grid, the other samples, and around its own time."""
        space = self.space
        taken = vector[space.series[space.series_of[mover]]]
        gap = space.gaps[space.series_of[mover]]
        beside_others = [taken - gap, taken + gap] if gap else [taken]
        nudged = vector[mover] + reach * _NUDGES
        times = np.concatenate([grid, *beside_others, nudged, vector[mover : mover + 1]])
        times = np.sort(space.pieces[space.kind_of[mover]].nearest(times))
        is_new_time = np.diff(times) > 1e-3 * space.delay + 1e-7 * np.abs(times[1:])
        return times[np.append(True, is_new_time)]


def _strides(length: int) -> list[int]:
    """Steps either way along a list of this length: 1, and for a long list 3, 9 and so on."""
    sizes = [3**power for power in range(6)]
    return [sign * size for size in sizes if 30 * (size - 1) <= length for sign in (-1, 1)]


def _peaks(scores: Floats, coordinates: Ints) -> Bools:
    """Which moves score higher than the moves of the same coordinate on either side of them."""
    is_boundary = coordinates[1:] != coordinates[:-1]
    above_previous = np.append(True, is_boundary | (scores[1:] > scores[:-1]))
    not_below_next = np.append(is_boundary | (scores[:-1] >= scores[1:]), True)
    return above_previous & not_below_next
