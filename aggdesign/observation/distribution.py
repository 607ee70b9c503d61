"""What a distribution of observations is.

To add one, list it in `study/model/distributions.py`, and write a `Distribution` in a file of
`distributions/` that has its name. Nothing else needs to know of it. `location_scale.py` does most of the
work for a continuous error, and `discrete.py` for a count.
"""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.compiled import c_function
from aggdesign.observation.terms import ARGUMENT_COUNT


class Ability(Enum):
    """What not every distribution can do. The value completes the sentence "It cannot be used with"."""

    CENSORING = "a limit of quantification"
    """Its `density` heeds `Terms.censored`, and it has `chance_reaching`."""
    AUTOCORRELATION = "autocorrelation in any output"
    """A subject's errors are jointly normal, as `correlated_normal.py` takes them to be."""
    NORMAL_MOMENTS = "the rmse criterion"
    """Its third and fourth moments are those of a normal distribution."""


class Given(NamedTuple):
    """All that some observations' distribution depends on.

    Attributes:
        parameters: Rows of the error table, (samples, columns).
        predictions: (..., samples).
        further: The further arguments, (arguments, ..., samples). Those past an output's own are 0.
    """

    parameters: Floats
    predictions: Floats
    further: Floats

    @property
    def argument_counts(self) -> Floats:
        """How many further arguments each sample's output has, (samples,)."""
        return self.parameters[..., ARGUMENT_COUNT]


class Rule(NamedTuple):
    """What must be true of each observation or of its arguments, and what to say where it is not."""

    holds: Bools
    cause: str
    fix: str = ""


class Distribution(ABC):
    """How an observation is distributed, given its arguments and its output's error parameters.

    `density` and `variance` are compiled, and answer the questions of `terms.py`. The other methods
    are NumPy's. Their `parameters` are rows of the error table, (..., columns), whose leading axes
    broadcast against the other arguments. Everything is on the scale of the error.
    """

    abilities: ClassVar[frozenset[Ability]] = frozenset()
    """A study that needs any other is refused."""
    is_discrete: ClassVar[bool] = False
    """Whether its observations are 0, 1, 2, ..., so that they can be listed."""

    @staticmethod
    @abstractmethod
    def density(address: int, count: int) -> None:
        """Fill in the loss and its derivatives, in `count` successive `Terms`. Numba compiles it."""

    @staticmethod
    @abstractmethod
    def variance(address: int, count: int) -> None:
        """Fill in the variance and its derivatives, in `count` successive `Terms`. Numba compiles it."""

    @abstractmethod
    def draw(self, given: Given, sds: Floats, normals: Floats) -> Floats:
        """Observations, each the quantile that its standard normal number is of the normal distribution.

        Drawing by quantiles lets Sobol points and quadrature nodes serve every distribution. `sds` are the
        square roots of `variance` at these predictions.
        """

    def mean(self, given: Given) -> Floats:
        """The expected observations."""
        return given.predictions

    def largest(self, given: Given) -> Floats:
        """The greatest possible observations: infinite for a count with no limit, and NaN if continuous."""
        return np.full(given.predictions.shape, np.nan)

    def chance_at_most(self, given: Given, counts: Floats) -> Floats:
        """The chance of an observation of at most each count. One that `is_discrete` needs it."""
        raise NotImplementedError

    def rules(self, given: Given) -> list[Rule]:
        """What its arguments must satisfy. Where they do not, `density` gives an infinite loss."""
        return []

    def observation_rules(self, given: Given, observed: Floats) -> list[Rule]:
        """What data must satisfy. `density` need not check these."""
        return []

    def series_rules(self, parameters: Floats, times: Floats, observed: Floats) -> list[Rule]:
        """What one output's records must satisfy together.

        `times` and `observed` are (subjects, records), in order of time, and NaN after a subject's last.
        """
        return []

    def ends_series(self, parameters: Floats) -> Bools:
        """Whether an observation above 0 is final, so that the output has no later ones."""
        return np.zeros(parameters.shape[:-1], np.bool_)

    def adds_up(self, parameters: Floats) -> Bools:
        """Whether it is a Poisson count whose mean is linear in its arguments: a sum of them is one too."""
        return np.zeros(parameters.shape[:-1], np.bool_)

    def constant_variance(self, parameters: Floats) -> Floats:
        """The part of the variance that does not depend on the prediction."""
        return np.zeros(parameters.shape[:-1])

    def has_constant_variance(self, parameters: Floats) -> Bools:
        """Whether that part is all of it."""
        return np.zeros(parameters.shape[:-1], np.bool_)

    def is_singular_at_zero(self, parameters: Floats) -> Bools:
        """Whether the density of an observation of 0 grows without limit as the prediction falls to 0."""
        return np.zeros(parameters.shape[:-1], np.bool_)

    def chance_reaching(self, given: Given, sds: Floats, limits: Floats) -> Floats:
        """The chance of an observation of at least each limit. `Ability.CENSORING` needs it."""
        raise NotImplementedError


@cache
def distribution_named(name: str) -> Distribution:
    """The distribution in the file of this name, with "_" for "-". Only that file is imported."""
    module = importlib.import_module(f"aggdesign.observation.distributions.{name.replace('-', '_')}")
    return module.DISTRIBUTION


_compiled: dict[Callable[[int, int], None], Any] = {}  # Compiled code lives only as long as its object.


def address_of(function: Callable[[int, int], None]) -> int:
    """The address of a distribution's `density` or `variance`, which is compiled or loaded on first use."""
    if function not in _compiled:
        _compiled.setdefault(function, c_function(function, 2))  # Another thread may have come first.
    return int(_compiled[function].address)
