"""Between the natural scale of an output and the scale that its error is added on."""

import math
from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats


def to_error_scale(values: Floats, transforms: Sequence[str | None]) -> Floats:
    """A copy of values (..., samples) on the scale of each sample's error. The log of 0 or less is -inf.

    `transforms` has "log", "log10" or None for each sample.
    """
    scaled = np.array(values, dtype=np.float64)
    for name, logarithm in (("log", np.log), ("log10", np.log10)):
        if name in transforms:
            columns = _columns_with(name, transforms)
            # In place, as a search under a generator transforms thousands of subjects at every candidate.
            chosen = scaled[..., columns]
            np.maximum(chosen, 0.0, out=chosen)
            with np.errstate(divide="ignore"):
                logarithm(chosen, out=chosen)
            if not isinstance(columns, slice):  # A mask gives a copy.
                scaled[..., columns] = chosen
    return scaled


def to_natural_scale(values: Floats, transforms: Sequence[str | None]) -> Floats:
    """The inverse of `to_error_scale`."""
    natural = np.array(values, dtype=np.float64)
    for name, log_of_base in (("log", 1.0), ("log10", math.log(10))):
        if name in transforms:
            columns = _columns_with(name, transforms)
            with np.errstate(over="ignore"):
                natural[..., columns] = np.exp(log_of_base * natural[..., columns])
    return natural


def _columns_with(name: str, transforms: Sequence[str | None]) -> slice | list[bool]:
    """A slice where it can be, which is much quicker than a mask."""
    chosen = [transform == name for transform in transforms]
    return slice(None) if all(chosen) else chosen
