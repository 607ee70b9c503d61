"""Standard points from a t distribution, from which the importance sampler makes its draws."""

import math
from functools import lru_cache

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.population.draws import normal_draws

_DEGREES_OF_FREEDOM = 4
_SETS = 16
_ROTATIONS = 251  # a prime, so that few subjects share both a set and a rotation

# These keep the random numbers apart from others of the same seed.
_ROTATION_STREAM = 8
_RADIUS_STREAM = 9
_FIRST_SCRAMBLE = 100


def t_points(subjects: Ints, count: int, effects: int, seed: int, scramble: int) -> tuple[Floats, Floats]:
    """Points for these subjects, whose second half mirrors the first.

    Each subject gets them turned another way, so that the subjects' errors cancel instead of adding up.

    Returns:
        The points, (subjects, count, effects), and their log densities, (subjects, count). The densities lack
        the 2π term, and are scaled so that these very points integrate a standard normal exactly.
    """
    points, log_densities = _sets(count, effects, seed, scramble)
    sets = subjects % _SETS
    rotations = _rotations(effects, seed, scramble)[subjects % _ROTATIONS]
    return points[sets] @ rotations, log_densities[sets]


def t_log_density(squares: Floats, effects: int) -> Floats:
    """The log density of the standard t distribution at points of these squared lengths, less the 2π term."""
    exponent = (_DEGREES_OF_FREEDOM + effects) / 2
    half_freedom = _DEGREES_OF_FREEDOM / 2
    constant = math.lgamma(exponent) - math.lgamma(half_freedom) - effects / 2 * math.log(half_freedom)
    return constant - exponent * np.log1p(squares / _DEGREES_OF_FREEDOM)


@lru_cache(maxsize=32)
def _sets(count: int, effects: int, seed: int, scramble: int) -> tuple[Floats, Floats]:
    """Each set has one radius in every stratum, at an offset of its own. Subjects take the sets in turn."""
    from scipy.special import fdtri

    pairs = count // 2 if effects else 1
    normals = normal_draws(pairs, effects + 1, seed, _FIRST_SCRAMBLE + scramble)
    directions = normals[:, 1:] / np.linalg.norm(normals[:, 1:], axis=1, keepdims=True)

    # The squared radius over the dimension has an F distribution.
    rng = np.random.default_rng([seed, _RADIUS_STREAM, scramble])
    offsets = (rng.permutation(_SETS) + rng.random(_SETS))[:, None] / _SETS
    ranks = normals[:, 0].argsort().argsort()
    quantiles = (ranks + offsets) / pairs
    radii = np.sqrt(effects * fdtri(max(effects, 1), _DEGREES_OF_FREEDOM, quantiles))

    half = directions * radii[..., None]
    points = np.concatenate([half, -half], axis=1)
    squares = (points**2).sum(axis=2)
    log_densities = t_log_density(squares, effects)
    normal_integral = np.exp(-0.5 * squares - log_densities).mean(axis=1, keepdims=True)
    return points, log_densities + np.log(normal_integral)


@lru_cache(maxsize=32)
def _rotations(effects: int, seed: int, scramble: int) -> Floats:
    rng = np.random.default_rng([seed, _ROTATION_STREAM, scramble])
    orthogonal, _ = np.linalg.qr(rng.standard_normal((_ROTATIONS, effects, effects)))
    return orthogonal
