"""Standard points from a t distribution, from which the importance sampler makes its draws."""

import math
from functools import lru_cache

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.population.draws import normal_draws

_FREEDOM = 4
_SETS = 16
_ROTATIONS = 251  # a prime, so that few subjects share both a set and a rotation


def t_points(subjects: Ints, count: int, effects: int, seed: int, scramble: int) -> tuple[Floats, Floats]:
    """Points (subjects, count, effects), whose second half mirrors the first, and their log densities.

    Each subject gets them turned another way, so that the subjects' errors cancel instead of adding up. The
    densities lack the 2π term, and are scaled so that these very points integrate a standard normal exactly.
    """
    points, log_densities = _sets(count, effects, seed, scramble)
    sets = subjects % _SETS
    return points[sets] @ _rotations(effects, seed, scramble)[subjects % _ROTATIONS], log_densities[sets]


def t_log_density(squares: Floats, effects: int) -> Floats:
    """At points of these squared lengths, without the 2π term."""
    half = (_FREEDOM + effects) / 2
    constant = math.lgamma(half) - math.lgamma(_FREEDOM / 2) - effects / 2 * math.log(_FREEDOM / 2)
    return constant - half * np.log1p(squares / _FREEDOM)


@lru_cache(maxsize=32)
def _sets(count: int, effects: int, seed: int, scramble: int) -> tuple[Floats, Floats]:
    """Each set has one radius in every stratum, at an offset of its own. Subjects take the sets in turn."""
    from scipy.special import fdtri

    pairs = count // 2 if effects else 1
    rng = np.random.default_rng([seed, 9, scramble])
    normals = normal_draws(pairs, effects + 1, seed, 100 + scramble)
    directions = normals[:, 1:] / np.linalg.norm(normals[:, 1:], axis=1, keepdims=True)
    offsets = (rng.permutation(_SETS) + rng.random(_SETS))[:, None] / _SETS
    shares = (normals[:, 0].argsort().argsort() + offsets) / pairs
    points = directions * np.sqrt(effects * fdtri(max(effects, 1), _FREEDOM, shares))[..., None]
    points = np.concatenate([points, -points], axis=1)
    squares = (points**2).sum(axis=2)
    logs = t_log_density(squares, effects)
    return points, logs + np.log(np.exp(-0.5 * squares - logs).mean(axis=1, keepdims=True))


@lru_cache(maxsize=32)
def _rotations(effects: int, seed: int, scramble: int) -> Floats:
    normals = np.random.default_rng([seed, 8, scramble]).standard_normal((_ROTATIONS, effects, effects))
    return np.linalg.qr(normals)[0]
