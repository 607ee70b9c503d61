"""The mean of a term over a model's subjects, with its derivatives, also where the term jumps.

A subject's random effects are L z, for Cholesky's factor L of omega and standard normal z. The subjects lie
on parallel *lines* in z, at positions s. Each line is cut where a comparison turns, and every stretch gets
its exact normal probability. A derivative is then the mean of the subjects' own, plus for each cut the jump
of the term, times the normal density there, times the speed at which the cut moves. This is conditional Monte
Carlo. It holds alike for variances and for typical values that have no random effect.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.population.derived.curves import ModelCurve
from aggdesign.population.derived.evaluation import Evaluation
from aggdesign.population.derived.pieces import COARSE, Curve
from aggdesign.population.derived.sloped import Sloped
from aggdesign.population.derived.subjects import Subjects
from aggdesign.population.derived.switches import Switch, names_behind_term, switches_in
from aggdesign.population.draws import normal_draws, smooth_root
from aggdesign.population.population import Population
from aggdesign.study.language.expressions import Expression
from aggdesign.study.model.derived_terms import ModelValue, PopulationValue, Setting, SubjectMean, Term

_SCAN = np.array([-6.0, -3.0, -1.5, -0.5, 0.5, 1.5, 3.0, 6.0])
"""The positions between which a change of sign is looked for."""
_CUT_TOLERANCE = 1e-5
_ASIDE = 1e-4
"""How far to either side of a cut the jump is measured."""
_MOST_STEPS = 128
"""Of a floor(), on the average line. With more it is nearly smooth, and differences give the derivatives."""
_POINTS_A_LINE = 8
_POINTS_A_STRETCH = 2
_PILOTS = 64
_MOST_FAILED = 0.01
"""The share of the subjects who may have no value, and be left out."""
_TINY = 1e-300


class _Places(NamedTuple):
    """Subjects, each by their line and their position on it. Lines are numbered theta after theta."""

    lines: Ints
    s: Floats


class Mean:
    """One term's mean, at each theta.

    Args:
        term: For one subject.
        typical: The typical subject of each theta. Derivatives are taken if it has any.
        thetas: (thetas, parameters).
        shared: Gives a term that belongs to the population, for each theta.
        count: The number of lines for each theta, a power of two.
        direction: That of the lines. By default it is chosen at the first theta.

    Attributes:
        faults: Why a term has no value.
        caveats: What the user should know about the mean, as clauses.
        extent: The least and the greatest value of any subject.
    """

    def __init__(
        self,
        term: Term,
        typical: Subjects,
        thetas: Floats,
        shared: Callable[[Term], Sloped],
        count: int,
        direction: Floats | None = None,
    ) -> None:
        self.term = term
        self.typical = typical
        self.shared = shared
        self.count = count
        self.population = population = typical.population
        self.faults: dict[Term, str] = {}
        self.caveats: list[str] = []
        self.extent = (-np.inf, np.inf)
        self._has_uncut_steps = False
        self.total_lines = count * len(thetas)
        self.roots = np.array([_root(population, theta) for theta in thetas])
        self.root_slopes: Floats = np.zeros((0, population.effects, population.effects))
        if typical.shape[1] and np.isfinite(self.roots).all():
            self.root_slopes = smooth_root(population, thetas[0])[1]

        dimension = max(arm.joint_covariates.dimension for arm in typical.people.arms)
        normals = _normals(count, dimension + max(population.effects, 1))
        self.people = typical.people.sample(normals[:, :dimension])
        self.switches = self._random_switches()
        self.direction, self.origins, self.shifts = self._lines(normals[:, dimension:], direction)

    def value(self) -> Sloped:
        """The mean (thetas,), and its derivatives in theta."""
        from scipy.special import ndtr, ndtri

        cuts = self._cuts()
        stretches, upper = _stretches(cuts, self.total_lines)
        points = _POINTS_A_STRETCH if self.switches else _POINTS_A_LINE
        lower_chances = ndtr(stretches.s)[:, None]
        chances = ndtr(upper)[:, None] - lower_chances
        fractions = (np.arange(points) + self.shifts[stretches.lines % self.count, None]) / points
        s = np.clip(ndtri(lower_chances + chances * fractions), -8.0, 8.0)
        places = _Places(stretches.lines.repeat(points), s.ravel())
        [found] = self._evaluated([self.term], places, self.typical.shape[1] > 0)

        has_value = np.isfinite(found.value)
        weights = chances.repeat(points)[has_value] / (points * self.count)
        owners = places.lines[has_value] // self.count
        shares = np.bincount(owners, weights, len(self.roots))
        means = np.bincount(owners, weights * found.value[has_value], len(self.roots)) / shares
        if has_value.any():
            self.extent = (found.value[has_value].min(), found.value[has_value].max())
        if not has_value.all():
            self.caveats.append(
                f"{100 * (1 - shares.min()):.1g}% of the subjects have no value, and are left out"
            )
            self.faults.setdefault(self.term, "it is not finite for some of the subjects")
        slopes = np.full(self.typical.shape, np.nan)
        if slopes.size and not self._has_uncut_steps:
            slopes[0] = (weights @ found.slopes[has_value, :-1] + self._from_cuts(cuts)) / shares[0]
        return Sloped(np.where(shares >= 1 - _MOST_FAILED, np.clip(means, *self.extent), np.nan), slopes)

    def _random_switches(self) -> list[Switch]:
        """Those that a random effect can turn."""
        population = self.population
        random = {item.name for item in population.signature.inputs[: population.effects]}
        covariates_vary = self.people.scores is not None and self.people.scores.size > 0
        switches = []
        for switch in switches_in(self.term, population.model):
            names = names_behind_term(switch.difference, population.model)
            if names & random:
                switches.append(switch)
            elif covariates_vary and names.intersection(population.names):
                self.caveats = [
                    "no random effect moves one of its comparisons, so its standard error leaves out that "
                    "other subjects would pass it at other parameter values"
                ]
        return switches

    def _lines(self, normals: Floats, direction: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Their direction (effects,), each one's point at s = 0, and where in a stretch its points lie."""
        from scipy.special import ndtr

        effects = self.population.effects
        shifts = ndtr(normals[:, 0])
        if not effects:
            return np.zeros(0), np.zeros((self.count, 0)), shifts
        if direction is None:
            direction = self._direction()
        across = np.linalg.qr(np.column_stack([direction, np.eye(effects)]))[0][:, 1:]
        standardised = (normals[:, 1:] - normals[:, 1:].mean(axis=0)) / normals[:, 1:].std(axis=0)
        return direction, standardised @ across.T, shifts

    def _direction(self) -> Floats:
        """One in which every comparison, or else the term, changes fast, as opposite subjects show."""
        effects = self.population.effects
        pilots = _normals(max(_PILOTS, 4 * effects), effects)
        lines = np.tile(np.arange(len(pilots)) % self.count, 2)
        terms = [switch.difference for switch in self.switches] or [self.term]
        direction = np.zeros(effects)
        for found in self._at_normals(terms, lines, np.vstack([pilots, -pilots]), None):
            ranks = np.searchsorted(np.sort(found.value), found.value)
            trend = np.linalg.lstsq(pilots, np.subtract(*np.split(ranks, 2)))[0]
            if trend.any():
                direction += np.copysign(1.0, direction @ trend) * trend / np.linalg.norm(trend)
        if not direction.any():
            direction[:] = 1.0
        return direction / np.linalg.norm(direction)

    def _cuts(self) -> _Places:
        """Where any comparison turns, in order along one line after another."""
        from scipy.optimize.elementwise import find_root

        lines = [np.zeros(0, np.int64)]
        positions = [np.zeros(0)]
        scan = _Places(np.arange(self.total_lines).repeat(len(_SCAN)), np.tile(_SCAN, self.total_lines))
        differences = [switch.difference for switch in self.switches]
        for switch, found in zip(self.switches, self._evaluated(differences, scan, False), strict=True):
            scanned = found.value.reshape(-1, len(_SCAN))
            turning, steps, levels = self._brackets(switch, scanned)
            if len(turning):
                signed = partial(self._signed_at, switch, scanned)
                tolerances = {"xatol": _CUT_TOLERANCE, "fatol": 0.0, "frtol": 0.0}
                roots = find_root(
                    signed, (_SCAN[steps], _SCAN[steps + 1]), args=(turning, levels), tolerances=tolerances
                )
                lines.append(turning[roots.success])
                positions.append(roots.x[roots.success])
        cuts = _Places(np.concatenate(lines), np.concatenate(positions))
        order = np.lexsort((cuts.s, cuts.lines))
        cuts = _Places(cuts.lines[order], cuts.s[order])
        is_new = (np.diff(cuts.lines, prepend=-1) != 0) | (np.diff(cuts.s, prepend=-np.inf) > _ASIDE)
        return _Places(cuts.lines[is_new], cuts.s[is_new])

    def _brackets(self, switch: Switch, scanned: Floats) -> tuple[Ints, Ints, Floats]:
        """The line, the step of the scan and the level of each crossing. `scanned` is (lines, positions)."""
        if not switch.is_floor:
            signs = np.sign(_signed(scanned, switch))
            lines, steps = np.nonzero(signs[:, 1:] * signs[:, :-1] < 0)
            return lines, steps, np.zeros(len(lines))
        floors = np.floor(scanned)
        counts = np.nan_to_num(np.abs(np.diff(floors)), posinf=0.0).ravel()
        if counts.sum() > _MOST_STEPS * len(scanned):
            self._has_uncut_steps = True
            counts[:] = 0
        brackets = np.arange(len(counts)).repeat(counts.astype(np.int64))
        lines, steps = np.divmod(brackets, len(_SCAN) - 1)
        earlier_in_bracket = np.arange(len(brackets)) - np.searchsorted(brackets, brackets)
        return lines, steps, np.maximum(floors[lines, steps], floors[lines, steps + 1]) - earlier_in_bracket

    def _signed_at(
        self, switch: Switch, scanned: Floats, s: Floats, lines: Ints | Floats, levels: Floats
    ) -> Floats:
        """A switch's signed distance from the levels at these places. The scan is not worked out again."""
        places = _Places(lines.astype(np.int64), s)
        if np.isin(s, _SCAN).all():
            return _signed(scanned[places.lines, np.searchsorted(_SCAN, s)] - levels, switch)
        [found] = self._evaluated([switch.difference], places, False)
        return _signed(found.value - levels, switch)

    def _from_cuts(self, cuts: _Places) -> Floats:
        """What the movement of the cuts adds to the derivatives, (parameters,)."""
        count = len(cuts.s)
        if not count:
            return np.zeros(self.typical.shape[1])
        sides = _Places(np.tile(cuts.lines, 2), np.concatenate([cuts.s - _ASIDE, cuts.s + _ASIDE]))
        differences = [switch.difference for switch in self.switches]
        found, *of_switches = self._evaluated([self.term, *differences], sides, True)
        jumps = np.nan_to_num(found.value[:count] - found.value[count:], posinf=0.0, neginf=0.0)

        # The cut belongs to the comparison whose root is nearest, on a side where it is not flat.
        values = np.array([switch.value for switch in of_switches])
        are_floors = [switch.is_floor for switch in self.switches]
        values[are_floors] -= values[are_floors].round()
        values = values.reshape(-1, count)
        slopes = np.array([switch.slopes for switch in of_switches]).reshape(len(values), count, -1)
        distances = np.abs(values / slopes[..., -1])
        nearest = np.where(distances > 0, distances, np.inf).argmin(axis=0)
        chosen = slopes[nearest, np.arange(count)]
        speeds = -chosen[:, :-1] / chosen[:, -1:]
        densities = np.exp(-(cuts.s**2) / 2) / np.sqrt(2 * np.pi)
        jumping = jumps != 0
        return (densities * jumps)[jumping] @ speeds[jumping] / self.count

    def _evaluated(self, terms: Sequence[Term], places: _Places, has_slopes: bool) -> list[Sloped]:
        """The terms for these subjects. Their derivatives are in theta, and then in s."""
        if not terms:
            return []
        normals = self.origins[places.lines % self.count] + np.outer(places.s, self.direction)
        return self._at_normals(terms, places.lines, normals, self.direction if has_slopes else None)

    def _at_normals(
        self, terms: Sequence[Term], lines: Ints, normals: Floats, direction: Floats | None
    ) -> list[Sloped]:
        batches = []
        size = self.people.batch_size
        for rows in (slice(first, first + size) for first in range(0, len(lines), size)):
            owners, persons = np.divmod(lines[rows], self.count)
            subjects = self._subjects(owners, persons, normals[rows], direction)
            evaluation = _RandomEvaluation(subjects, owners, self.shared)
            batches.append([evaluation.of(term) for term in terms])
            self.faults |= evaluation.faults
        return [
            Sloped(*map(np.concatenate, zip(*parts, strict=True))) for parts in zip(*batches, strict=True)
        ]

    def _subjects(self, owners: Ints, persons: Ints, normals: Floats, direction: Floats | None) -> Subjects:
        effects = self.population.effects
        phi = self.typical.phi[owners]
        phi[:, :effects] += np.einsum("rij,rj->ri", self.roots[owners], normals)
        columns = 0 if direction is None else self.typical.shape[1] + 1
        slopes = np.zeros((len(phi), self.population.signature.directions, columns))
        if direction is not None:
            slopes[..., :-1] = self.typical.phi_slopes
            slopes[:, :effects, : len(self.root_slopes)] += np.einsum(
                "pij,rj->rip", self.root_slopes, normals
            )
            slopes[:, :effects, -1] = self.roots[0] @ direction
        return Subjects(self.population, phi, slopes, self.people, persons)


class _RandomEvaluation(Evaluation):
    """Terms for subjects with random effects. `owners` gives each one's theta."""

    def __init__(self, subjects: Subjects, owners: Ints, shared: Callable[[Term], Sloped]) -> None:
        super().__init__(subjects.shape)
        self.subjects = subjects
        self.owners = owners
        self.shared = shared

    def model_value(self, term: ModelValue) -> Sloped:
        """On the first occasion."""
        return self.subjects.value(term.expression, term.setting)

    def curve(self, expression: Expression, setting: Setting) -> Curve:
        """Solved by the engine."""
        return ModelCurve(self.subjects, expression, setting, COARSE)

    def shared_value(self, term: PopulationValue | SubjectMean) -> Sloped:
        """It does not change along a line."""
        of_thetas = self.shared(term)
        slopes = np.zeros(self.shape)
        if slopes.size:
            slopes[:, :-1] = of_thetas.slopes
        return Sloped(of_thetas.value[self.owners], slopes)


def _stretches(cuts: _Places, lines: int) -> tuple[_Places, Floats]:
    """The start of each stretch of each line, and its end."""
    all_lines = np.concatenate([np.arange(lines), cuts.lines])
    starts = np.concatenate([np.full(lines, -np.inf), cuts.s])
    order = np.lexsort((starts, all_lines))
    ends = np.roll(starts[order], -1)
    return _Places(all_lines[order], starts[order]), np.where(ends == -np.inf, np.inf, ends)


def _signed(differences: Floats, switch: Switch) -> Floats:
    """Never 0, so that a root is found also at the edge of a stretch where the two sides are equal."""
    return np.where(differences == 0, switch.side_of_zero * _TINY, differences)


def _root(population: Population, theta: Floats) -> Floats:
    try:
        return smooth_root(population, theta)[0]
    except np.linalg.LinAlgError:
        return np.full((population.effects, population.effects), np.nan)


@lru_cache(maxsize=32)
def _normals(count: int, dimension: int) -> Floats:
    return normal_draws(count, dimension, 0)
