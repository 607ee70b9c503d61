"""The moves of a search over sampling times: exchange over a grid, polish, and hops between optima."""

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.search.algorithms.best_so_far import Leader
from aggdesign.search.algorithms.polish import Landscape, polish, polish_apart
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables.time_space import Box, TimeSpace

_NUDGES = np.array([-0.25, -0.05, 0.05, 0.25])


class Climber(Landscape):
    """Moves many vectors of times in step, so that each call of the scorer is a large batch."""

    def __init__(self, space: TimeSpace, scorer: Scorer, leader: Leader, points: int, seed: object) -> None:
        self.space, self.scorer, self.leader, self.points = space, scorer, leader, points
        self.step, self.tolerance = scorer.step, scorer.tolerance
        self.rng = np.random.default_rng(seed)  # type: ignore[arg-type]
        self.spent = 0
        """Candidates scored so far."""

    def at(self, vectors: Floats) -> Floats:
        self.spent += vectors.size // self.space.size * len(self.space.blocks)
        return self.scorer.score_times(self.space.design, [vectors[..., own] for own in self.space.columns])

    def moved(self, vectors: Floats, coordinates: Ints, values: Floats) -> Floats:
        """Only the groups that a move touches are scored anew."""
        space = self.space
        if len(space.blocks) == 1:
            return super().moved(vectors, coordinates, values)
        self.spent += values.size
        scores, blocks = np.empty(values.shape), space.block_of[coordinates]
        still = [vectors[:, None, own] for own in space.columns]
        for block in set(blocks.tolist()):
            moves, times = np.flatnonzero(blocks == block), list(still)
            for position in space.blocks[block]:
                hit = coordinates[moves, None] == space.columns[position]
                times[position] = np.where(hit, values[:, moves, None], still[position])
            scores[:, moves] = self.scorer.score_times(space.design, times)
        return scores

    def grids(self) -> list[Floats]:
        """A new grid for each kind of coordinate, without the times at which the model has no value."""
        grids = []
        for kind, members in enumerate(self.space.kinds):
            position, column = self.space.owner[members[0]]
            grid, group = self.space.grid(kind, self.points, self.rng), self.space.design[position]
            usable = self.scorer.usable(group, int(group.outputs[column]), grid)
            grids.append(grid[usable] if usable.any() else grid)
        return grids

    def random_starts(self, count: int) -> Floats:
        vectors = np.empty((count, self.space.size))
        for members, grid in zip(self.space.kinds, self.grids(), strict=True):
            vectors[:, members] = self.rng.choice(grid, (count, len(members)))
        return (
            np.array([self.space.repaired(row) for row in vectors]) if self.space.gap and count else vectors
        )

    def keep(self, vectors: Floats, scores: Floats) -> None:
        best = scores.argmax()
        if scores[best] > self.leader.record(self.scorer):
            self.leader.offer(self.scorer, scores[best], self.space.design_at(vectors[best]))

    def sweep(self, vectors: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Move each sample in turn to the best time on a grid."""
        vectors, scores, grids = vectors.copy(), scores.copy(), self.grids()
        for coordinate in self.rng.permutation(self.space.size).tolist():
            grid = grids[self.space.kind_of[coordinate]]
            times = np.broadcast_to(grid, (len(vectors), len(grid)))
            found = self._tried(vectors, np.full(len(grid), coordinate), times)
            better = found.max(axis=1) > scores
            vectors[better, coordinate] = grid[found.argmax(axis=1)[better]]
            scores = np.maximum(scores, found.max(axis=1))
            self.keep(vectors, scores)
        return vectors, scores

    def _tried(self, vectors: Floats, coordinates: Ints, times: Floats) -> Floats:
        """The scores of moves, and -inf for those that break `min_gap`."""
        found = self.moved(vectors, coordinates, times)
        for coordinate in set(coordinates.tolist()) if self.space.gap else ():
            moves = coordinates == coordinate
            close = self.space.too_close(vectors, coordinate, times[:, moves])
            found[:, moves] = np.where(close, -np.inf, found[:, moves])
        return found

    def settle(self, vectors: Floats, scores: Floats, rival: float = -np.inf) -> tuple[Floats, Floats]:
        """Climb from each vector to the nearest optimum."""
        space = self.space
        if space.is_list:
            vectors, scores = self._step_along_list(vectors.copy(), scores.copy())
        elif space.gap:
            vectors, scores = vectors.copy(), scores.copy()
            for row, limits in enumerate(zip(*space.box(vectors), strict=True)):
                found = polish_apart(self, vectors[row], scores[row], Box(*limits), space.series, space.gap)
                found = space.repaired(found)
                if (score := self.at(found[None])[0]) > scores[row]:
                    vectors[row], scores[row] = found, score
        else:
            vectors, scores = polish(self, vectors, scores, space.box(vectors), rival)
        self.keep(vectors, scores)
        return vectors, scores

    def _step_along_list(self, vectors: Floats, scores: Floats) -> tuple[Floats, Floats]:
        space, rows = self.space, np.arange(len(vectors))
        longest = max(len(region.lows) for region in space.regions)
        strides = [
            sign * 3**power for power in range(6) for sign in (-1, 1) if 30 * (3**power - 1) <= longest
        ]
        coordinates = np.repeat(np.arange(space.size), len(strides))
        while len(rows):
            times = np.empty((len(rows), space.size, len(strides)))
            for members in space.kinds:
                region = space.regions[members[0]]
                places = region.stretch(vectors[rows][:, members])[:, :, None] + strides
                times[:, members] = region.lows.take(places, mode="clip")
            times = times.reshape(len(rows), -1)
            found = self._tried(vectors[rows], coordinates, times)
            better = found.max(axis=1) > scores[rows] + self.tolerance
            best, rows = found.argmax(axis=1)[better], rows[better]
            vectors[rows, coordinates[best]], scores[rows] = times[better, best], found[better, best]
        return vectors, scores

    def hop(self, vector: Floats, score: float, count: int) -> tuple[Floats, Floats]:
        """The optima reached after moving one sample to another peak, for the `count` most promising moves.

        Most optima differ in how replicates are shared among the same few times. Moving one replicate
        loses at first, and may gain once the other times have adjusted.
        """
        space, grids = self.space, self.grids()
        reach = vector - space.box(vector).anchor
        movers: list[int] = []
        for members in space.kinds:
            order = members[np.argsort(vector[members])]
            movers += order[np.append(True, np.diff(vector[order]) > 0.01 * reach[order[1:]])].tolist()
        targets = [
            self._targets(vector, mover, grids[space.kind_of[mover]], reach[mover]) for mover in movers
        ]
        coordinates, times = np.repeat(movers, [len(row) for row in targets]), np.concatenate(targets)
        found = self._tried(vector[None], coordinates, times[None])[0]
        edge = coordinates[1:] != coordinates[:-1]
        peaks = np.append(True, edge | (found[1:] > found[:-1])) & np.append(
            edge | (found[:-1] >= found[1:]), True
        )
        away = np.abs(times - vector[coordinates]) > 0.02 * reach[coordinates]
        moves = np.flatnonzero(peaks & (away | (found > score + self.tolerance)) & np.isfinite(found))
        moves = moves[np.argsort(-found[moves], kind="stable")[:count]]
        if not len(moves):
            return vector[None], np.array([score])
        vectors = np.repeat(vector[None], len(moves), axis=0)
        vectors[np.arange(len(moves)), coordinates[moves]] = times[moves]
        return self.settle(vectors, found[moves], score)

    def _targets(self, vector: Floats, mover: int, grid: Floats, reach: float) -> Floats:
        space = self.space
        taken = vector[space.series[space.series_of[mover]]]
        beside = [taken - space.gap, taken + space.gap] if space.gap else [taken]
        times = np.concatenate([grid, *beside, vector[mover] + reach * _NUDGES, vector[mover : mover + 1]])
        times = np.sort(space.pieces[space.kind_of[mover]].nearest(times))
        return times[np.append(True, np.diff(times) > 1e-3 * space.delay + 1e-7 * np.abs(times[1:]))]
