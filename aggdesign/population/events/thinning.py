"""A quadrature rule with few nodes, chosen from one with many.

Under repeated doses a rule needs several nodes for every dose, though what it integrates is much the same
from one dose to the next. Functions that span r dimensions are integrated just as well by r of the nodes with
new weights, all positive (Carathéodory's theorem). Non-negative least squares finds them.
"""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.compiler.derivatives import TINY
from aggdesign.engine.inputs import FIRST_DERIVATIVE, VALUE

_LEAST_SHARE = 1e-6
"""A dimension below this share of the largest is lost in the rounding of its square."""
_MOST_FUNCTIONS = 600


def thinning_factors(chances: Floats, tolerance: float) -> Floats:
    """What each node's weight is multiplied by. Most are 0.

    The chance of an event keeps its value, its derivatives and its information, for each of some subjects.

    Args:
        chances: (subjects, nodes, components): the chance of an event at each node, with first derivatives.
        tolerance: Dimensions that are smaller than this share of the largest are left out.
    """
    from scipy.optimize import nnls

    functions = _functions(chances)
    masses = np.abs(functions).mean(axis=0)
    is_used = masses > 0
    if not is_used.any():
        return np.zeros(len(masses))
    roots = np.sqrt(masses[is_used])
    scaled = functions[:, is_used] / roots
    if len(scaled) > _MOST_FUNCTIONS:  # Random mixtures span the same leading dimensions.
        scaled = np.random.default_rng(0).standard_normal((_MOST_FUNCTIONS, len(scaled))) @ scaled
    squares, vectors = np.linalg.eigh(scaled @ scaled.T)
    is_kept = squares > max(tolerance, _LEAST_SHARE) ** 2 * squares[-1]
    basis = (vectors[:, is_kept] / np.sqrt(squares[is_kept])).T @ scaled
    basis = np.vstack([basis, roots])
    factors = np.zeros(len(masses))
    factors[is_used] = nnls(basis, basis @ roots, maxiter=100 * len(basis) + len(roots))[0] / roots
    return factors


def _functions(chances: Floats) -> Floats:
    """(functions, nodes): each subject's chance times 1, its scores and their products, all of one size."""
    values = np.maximum(chances[..., VALUE, None], 0.0)
    scores = np.where(values > TINY, chances[..., FIRST_DERIVATIVE:], 0.0) / np.maximum(values, TINY)
    factors = np.concatenate([np.ones_like(values), scores], axis=-1)
    left, right = np.triu_indices(factors.shape[-1])
    functions = (
        (values * factors[..., left] * factors[..., right]).swapaxes(1, 2).reshape(-1, chances.shape[1])
    )
    return functions / np.maximum(np.abs(functions).sum(axis=1, keepdims=True), TINY)
