"""A smooth approximation to a part's information, for a search where its outcomes are too many to list.

Each pilot subject's data are taken to be normal about its own parameters, with their exact information. That
is near the truth where data are rich, which is where outcomes are many. It is never reported.
"""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.exact.conditional import at_pilots
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.subjects import USUAL


def large_sample_information(part: Part) -> Floats:
    """(parameters, parameters): the mean over the pilots of a linear mixed model's information."""
    subjects = part.subjects
    to_theta = subjects.to_theta
    items = list(part.items)
    of_items, spreads = (array[items, :USUAL] for array in at_pilots(subjects))
    count, pilots, size = spreads.shape
    effects = len(part.effects)
    root = np.zeros((size, effects))
    root[: subjects.effects] = part.root

    total = of_items.sum(axis=0)
    with_z = root.T @ total
    covariances = np.linalg.inv(with_z @ root + np.eye(effects))
    conditional = to_theta.T @ (total - with_z.swapaxes(1, 2) @ covariances @ with_z).mean(axis=0) @ to_theta

    # What a sample's spread tells is partly spent on the random effects, by its leverage.
    shares = covariances @ (root.T @ of_items @ root)
    leverages = np.trace(shares, axis1=2, axis2=3)
    spreads = spreads @ to_theta
    flat = spreads.reshape(count * pilots, -1)
    spent = 2 * (flat.T * leverages.ravel()) @ flat / pilots
    through_spreads = spreads.transpose(1, 2, 0) @ shares.reshape(count, pilots, -1).swapaxes(0, 1)
    through_spreads = np.sqrt(2) * through_spreads.reshape(pilots, -1, effects, effects)

    variance_slopes = part.variance_slopes()
    through_variances = (np.eye(effects) - covariances)[:, None] @ variance_slopes
    between = _mean_traces(
        through_spreads @ covariances[:, None], np.broadcast_to(variance_slopes, through_spreads.shape)
    )
    second_order = _mean_traces(through_spreads, through_spreads) + _mean_traces(
        through_variances, through_variances
    )
    return conditional - spent + (second_order + between + between.T) / 2


def _mean_traces(first: Floats, second: Floats) -> Floats:
    """The mean of tr(first[p] second[q]), for arrays (pilots, parameters, effects, effects)."""
    return np.tensordot(first, second, ([0, 2, 3], [0, 3, 2])) / len(first)
