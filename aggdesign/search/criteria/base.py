"""What a criterion is. The search asks it for what it needs, and never tests its name."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from aggdesign.assess.evaluate import Precision
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.population.population import Population
from aggdesign.search.criteria.factorisation import RIDGE
from aggdesign.search.criteria.interest import dosing_key, following_the_design, with_dosing
from aggdesign.search.design import Design
from aggdesign.study import Study

OPTIONAL_KEYS = ("parameters", "derived", "uncertainty")
"""The keys of [optimize] that only some criteria read."""
_MOST_KEPT = 256


class Refusal(NamedTuple):
    """Why a request cannot be met and what to do instead, in the words of an `InputError`."""

    cause: str
    fix: str


class ParameterSet(NamedTuple):
    """A model with the values that are taken as true, on their natural scale, (parameters,)."""

    population: Population
    theta: Floats


class Assessed(NamedTuple):
    """What is known of a design once the search is over, besides its score.

    Attributes:
        precision: What `evaluate` gives, or None if it could not evaluate the design.
        rmse: The relative RMSE in percent from refits of resampled trials, or None without a generator.
    """

    precision: Precision | None
    rmse: float | None


class Verdict(NamedTuple):
    """The optimum's value on the scale of `Criterion.measure`, and its efficiency against the start."""

    value: float
    efficiency: float


class Criterion(ABC):
    """A way to score an information matrix.

    A score is the logarithm of a concave function of the information that doubles when the information
    does. Higher is always better, so a criterion that the field minimises changes the sign in `values`
    and changes it back in `measure`. Differences of scores are log efficiencies, and the equivalence
    theorem applies (Pukelsheim 2006, Optimal Design of Experiments, chapter 5).

    A new criterion gives `name`, `label`, `values` and `measure`, and gets a line in `registry.CRITERIA`.
    It then works under a generator too. To serve `max_arms`, it also gives `slope` and
    `multiplicative_exponent`.

    Args:
        study: Its [optimize] table holds the criterion's settings. The constructor refuses unusable ones.
        population: The model's estimated parameters, in the order of the information's rows.
        theta: Their values on the natural scale, (parameters,).
    """

    name: ClassVar[str]
    """Its key in the registry."""
    label: ClassVar[str]
    """What `measure` gives, as results name it."""
    keys: ClassVar[tuple[str, ...]] = ()
    """Those of `OPTIONAL_KEYS` that it reads. The user is told of others that were given."""
    multiplicative_exponent: ClassVar[float | None] = None
    """The power of the sensitivities by which the multiplicative algorithm scales the weights of schedules.
    With None, `max_arms` is refused."""
    generator_refusal: ClassVar[Refusal | None] = None
    """Why it cannot be used under a generator, if it cannot."""
    includes_bias: ClassVar[bool] = False
    """Whether under a generator it is the mean squared error of the quantities of interest, and no function
    of the information. Resampled trials then choose among the best designs, and a prior is refused."""
    is_given_by_evaluate: ClassVar[bool] = False
    """Whether the result of `evaluate` shows its value already, by the method that the user asked for."""
    held_information: ClassVar[float] = 1e30
    """The information that stands for a parameter held at a bound, which counts as known."""

    def __init__(self, study: Study, population: Population, theta: Floats) -> None:
        self.study = study
        self.population = population
        self.theta = theta
        self._by_dosing: dict[Hashable, Criterion] = {}

    @cached_property
    def following(self) -> tuple[str, ...]:
        """Its quantities of interest that change with the doses or covariates that the search chooses."""
        return following_the_design(self.study) if "parameters" in self.keys else ()

    @property
    def warnings(self) -> Warnings:
        """What the user should know about the criterion's value."""
        if not self.following:
            return ()
        text = (
            f"The search chooses doses or covariates, and so changes {', '.join(self.following)} too. Each "
            "design is judged by the relative error of its own values, so check that those are wanted."
        )
        return (WarningText(WarningKind.COMPARISON, text, self.following),)

    def for_design(self, design: Design) -> "Criterion":
        """The criterion that scores this design: itself, unless a quantity such as AUC follows the doses."""
        if not self.following:
            return self
        key = dosing_key(design)
        if key not in self._by_dosing:
            if len(self._by_dosing) >= _MOST_KEPT:
                self._by_dosing.clear()
            try:
                self._by_dosing[key] = type(self)(
                    with_dosing(self.study, design), self.population, self.theta
                )
            except InputError:
                self._by_dosing[key] = _Unusable(self.study, self.population, self.theta)
        return self._by_dosing[key]

    @abstractmethod
    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        """Score many information matrices at once.

        Args:
            information: Of whole studies, on the parameters' natural scale, (..., p, p).
            ridge: The share by which to raise the diagonal. A design whose score moves with it is taken
                to be unable to estimate what the criterion asks for.

        Returns:
            The scores (...), with -inf for a matrix that is not finite.
        """

    @abstractmethod
    def measure(self, score: float) -> float:
        """A score on the scale that the field quotes, which `label` names."""

    def slope(self, information: Floats) -> Floats:
        """The derivative (p, p) of one matrix's score in that matrix. Only `max_arms` needs it."""
        raise NotImplementedError(f"Criterion {self.name} has no slope")

    def parameter_sets(self, seed: int) -> list[ParameterSet]:
        """The parameter values that scores are averaged over: by default, the study's own alone."""
        return [ParameterSet(self.population, self.theta)]

    @classmethod
    def verdict(cls, by_scores: Verdict, start: Assessed, optimum: Assessed) -> Verdict:
        """The figures to report: those from the search's scores, unless the assessments hold better ones."""
        return by_scores


class _Unusable(Criterion):
    """For a dosing at which a quantity of interest has no precision, as when a level is never exceeded."""

    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        """-inf, whatever the information."""
        return np.full(information.shape[:-2], -np.inf)

    def measure(self, score: float) -> float:
        """There is none."""
        return np.nan

    def slope(self, information: Floats) -> Floats:
        """No schedule helps."""
        return np.zeros(information.shape)
