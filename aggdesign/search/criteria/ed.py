"""ED: the log-determinant, averaged over what is not known about the parameters."""

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.core.warnings import Warnings
from aggdesign.population.domains import domains_of
from aggdesign.population.population import Population
from aggdesign.population.uncertainty import drawn_values, uncertainty_warnings
from aggdesign.search.criteria.base import ParameterSet
from aggdesign.search.criteria.d import LogDeterminant
from aggdesign.study.resolved import uncertainty_of

_PLACE = "optimize.uncertainty"
_LEAST_EIGENVALUE = -1e-12
"""Of Ω. Anything lower is not rounding error."""


class ED(LogDeterminant):
    """The mean of ln det M over draws from `optimize.uncertainty`.

    Under a generator, `search.uncertain` chooses what is drawn, and takes the mean.
    """

    name = "ED"
    label = "expected log_det"
    keys = ("uncertainty",)

    @property
    def warnings(self) -> Warnings:
        """Where the draws from a fit are not simply that fit's."""
        if self.study.generator is not None:
            return ()
        spreads = uncertainty_of(self.study, "optimize")
        return uncertainty_warnings(spreads, domains_of(self.study.model), _PLACE)

    def parameter_sets(self, seed: int) -> list[ParameterSet]:
        """One model for each quasi-random draw. Fixed parameters may be uncertain too."""
        study = self.study
        if not study.optimize.uncertainty:
            cause = "Criterion ED needs the uncertainty of at least one parameter"
            fix = f"Add for example uncertainty = {{ {self.population.names[0]} = {{ rse = 30 }} }}"
            raise InputError(cause, fix, place=_PLACE)
        spreads = uncertainty_of(study, "optimize")
        sets = []
        for values in drawn_values(spreads, domains_of(study.model), study.optimize.draws, seed, _PLACE):
            model = study.model.at_values(values)
            population = Population(model, self.population.occasions, self.population.varying, study.model)
            _check_correlations(population)
            sets.append(ParameterSet(population, population.theta))
        return sets


def _check_correlations(population: Population) -> None:
    if not population.effects:
        return
    if np.linalg.eigvalsh(population.omega(population.theta))[0] < _LEAST_EIGENVALUE:
        cause = "Some draws give random effects a correlation beyond 1"
        raise InputError(cause, "State less uncertainty", place=_PLACE)
