"""The quantities of interest under a generator: their true values, and the model's at each fit."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.generators.derived import true_derived
from aggdesign.population.population import Population
from aggdesign.search.criteria.interest import (
    QuantitiesOfInterest,
    dosing_key,
    following_the_design,
    with_dosing,
)
from aggdesign.search.design import Design
from aggdesign.study import Study

_MOST_KEPT = 256


class Target(NamedTuple):
    """What one design's estimates aim at.

    Attributes:
        quantities: As functions of the model's parameters.
        truth: Their reference values, (quantities,).
    """

    quantities: QuantitiesOfInterest
    truth: Floats


class Targets:
    """The target of each design. It differs between them only where the search chooses doses or covariates.

    A reference is found as `assess.truth.reference` finds it: in `[reference]`, or else from the generator's
    own curves, or else from the model at the parameters' reference values.

    Args:
        study: A resolved study with a generator. Its [optimize] names the quantities.
        population: The fitted model.
        reference: The parameters' reference values, (parameters,).
        seed: Of the generator's subjects.
    """

    def __init__(self, study: Study, population: Population, reference: Floats, seed: int) -> None:
        self.study = study
        self.population = population
        self.reference = reference
        self.seed = seed
        self.following = following_the_design(study)
        self._targets: dict[Hashable, Target] = {}
        for name in self.following:
            if name in study.reference:
                cause = f"{name} changes with the doses or covariates that the search chooses"
                raise InputError(cause, "Remove its one reference value", f"reference.{name}")

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process starts with an empty cache."""
        return {**self.__dict__, "_targets": {}}

    def of(self, design: Design) -> Target:
        """With the doses and covariates of this design."""
        key = dosing_key(design) if self.following else None
        if key not in self._targets:
            if len(self._targets) >= _MOST_KEPT:
                self._targets.clear()
            self._targets[key] = self._target(with_dosing(self.study, design))
        return self._targets[key]

    def _target(self, study: Study) -> Target:
        quantities = QuantitiesOfInterest(study, self.population, near=self.reference)
        of_model = quantities.at(self.reference).values
        of_parameters = dict(zip(self.population.names, self.reference.tolist(), strict=True))
        known = {**true_derived(study, self.seed, of_parameters, quantities.derived_names), **study.reference}
        truth = [known.get(name, value) for name, value in zip(quantities.names, of_model, strict=True)]
        return Target(quantities, np.array(truth))
