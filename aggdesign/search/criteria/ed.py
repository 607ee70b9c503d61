"""ED: the log-determinant, averaged over what is not known about the parameters."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.population.draws import normal_draws
from aggdesign.population.population import Entry, Population, entries
from aggdesign.search.criteria.base import Refusal, Scenario
from aggdesign.search.criteria.d import LogDeterminant
from aggdesign.study.settings.uncertainty import Uncertainty

_PLACE = "optimize.uncertainty"
_LEAST_EIGENVALUE = -1e-12
"""Of Ω. Anything lower is not rounding error."""


class ED(LogDeterminant):
    """The mean of ln det M over draws from `optimize.uncertainty`."""

    name = "ED"
    label = "expected log_det"
    keys = ("uncertainty",)
    generator_refusal = Refusal(
        "ED averages over the model's values, but a generator makes the data", "Use rmse"
    )

    def scenarios(self, seed: int) -> list[Scenario]:
        """One model for each quasi-random draw. Fixed parameters may be uncertain too."""
        draws = self._draws(seed)
        scenarios = []
        for row in zip(*draws.values(), strict=True):
            model = self.study.model.at_values(dict(zip(draws, row, strict=True)))
            population = Population(
                model, self.population.occasions, self.population.varying, self.study.model
            )
            _check_correlations(population)
            scenarios.append(Scenario(population, population.theta))
        return scenarios

    def _draws(self, seed: int) -> dict[str, list[float]]:
        """The drawn values of each uncertain parameter, on its natural scale."""
        settings = self.study.optimize
        if not settings.uncertainty:
            cause = "Criterion ED needs the uncertainty of at least one parameter"
            fix = f"Add for example uncertainty = {{ {self.population.names[0]} = {{ rse = 30 }} }}"
            raise InputError(cause, fix, place=_PLACE)
        known = {entry.name: entry for entry in entries(self.study.model)}
        normals = normal_draws(settings.draws, len(settings.uncertainty), seed)
        draws = {}
        for column, (name, uncertainty) in enumerate(settings.uncertainty.items()):
            if name not in known:
                raise InputError(f"There is no parameter '{name}'", suggestion(name, known), place=_PLACE)
            values = _drawn(known[name], uncertainty, normals[:, column])
            self._check_domain(known[name], values)
            draws[name] = values.tolist()
        return draws

    def _check_domain(self, entry: Entry, values: Floats) -> None:
        """Refuse draws that the parameter cannot take."""
        link = self.study.model.parameters[entry.name].link if entry.kind == "value" else "log"
        if entry.error_kind is not None and not entry.is_variance:
            link = entry.error_kind.link
        if link == "identity" or entry.kind == "iiv_cov":
            return
        if values.min() <= 0 or (link == "logit" and values.max() >= 1):
            domain = "between 0 and 1" if link == "logit" else "above 0"
            cause = f"Its draws run from {values.min():.3g} to {values.max():.3g}, and it must stay {domain}"
            raise InputError(cause, f"Give a range that stays {domain}", f"{_PLACE}.{entry.name}")


def _check_correlations(population: Population) -> None:
    if not population.effects:
        return
    if np.linalg.eigvalsh(population.omega(population.theta))[0] < _LEAST_EIGENVALUE:
        cause = "Some draws give random effects a correlation beyond 1"
        raise InputError(cause, "State less uncertainty", place=_PLACE)


def _drawn(entry: Entry, uncertainty: Uncertainty, normals: Floats) -> Floats:
    """Draws whose mean is the parameter's value and whose SD is the stated one, or uniform draws."""
    if uncertainty.range is not None:
        low, high = uncertainty.range
        uniforms = np.array([math.erfc(-normal / math.sqrt(2)) / 2 for normal in normals])
        return low + (high - low) * uniforms
    place = f"{_PLACE}.{entry.name}"
    sd = uncertainty.sd or abs(entry.value) * (uncertainty.rse or 0.0) / 100
    if sd == 0:
        raise InputError("A relative error of the value 0 is no uncertainty", "Give sd instead", place)
    if uncertainty.distribution == "normal" or (uncertainty.distribution is None and entry.value <= 0):
        return entry.value + sd * normals
    if entry.value <= 0:
        raise InputError("A lognormal distribution needs a value above 0", 'Use "normal"', place)
    log_variance = 2 * math.log(math.hypot(1.0, sd / entry.value))
    return entry.value * np.exp(math.sqrt(log_variance) * normals - log_variance / 2)
