"""What a limit of quantification takes from the information: samples below it count for nothing."""

from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.population.population import Population


def patterns(
    population: Population, theta: Floats, mean: Floats, variance: Floats, outputs: Ints
) -> Iterator[tuple[Floats, Floats]]:
    """Which samples are quantified (rows, samples), and the chance of that in each row.

    A sample's chance takes the additive error as normal and, on the natural scale, the rest as lognormal.
    Within a subject, samples drop below the limit in the order of those chances, as along a falling curve.
    """
    from scipy.special import exprel, ndtr

    limits, additive = population.limits[outputs], population.errors(theta)[outputs, 0]
    natural = np.array([output.transform is None for output in population.model.outputs.values()])[outputs]
    with np.errstate(all="ignore"):
        stretch = np.where(natural & (mean > 0) & (limits > 0), exprel(np.log(limits / mean)), 1.0)
        spread = np.sqrt(additive + np.maximum(variance - additive, 0.0) * stretch**2)
        chances = np.where(limits == -np.inf, 1.0, np.nan_to_num(ndtr((mean - limits) / spread)))
    levels = np.sort(chances, axis=1)
    for level, share in zip(levels.T, np.diff(levels, prepend=0.0).T, strict=True):
        if share.max() > 1e-12:
            yield (chances >= level[:, None]).astype(np.float64), np.ascontiguousarray(share)
