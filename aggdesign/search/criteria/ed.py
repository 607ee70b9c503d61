"""ED: the log-determinant, averaged over what is not known about the parameters."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.population.draws import normal_draws
from aggdesign.population.population import Entry, Population, entries
from aggdesign.search.criteria.d import D
from aggdesign.study.settings.optimize import Optimize, Uncertainty


class ED(D):
    keys = ("uncertainty",)
    label = "expected log_det"

    def scenarios(self, seed: int) -> list[tuple[Population, Floats]]:
        """One model for each quasi-random draw. Fixed parameters may be uncertain too."""
        model, settings = self.study.model, self.study.optimize or Optimize()
        if not settings.uncertainty:
            fix = f"Add for example uncertainty = {{ {self.population.names[0]} = {{ rse = 30 }} }}"
            cause = "Criterion ED needs the uncertainty of at least one parameter"
            raise InputError(cause, fix, place="optimize.uncertainty")
        known = {entry.name: entry for entry in entries(model)}
        normals = normal_draws(settings.draws, len(settings.uncertainty), seed)
        columns = {}
        for column, (name, uncertainty) in enumerate(settings.uncertainty.items()):
            if name not in known:
                cause = f"There is no parameter '{name}'"
                raise InputError(cause, suggestion(name, known), place="optimize.uncertainty")
            columns[name] = _drawn(known[name], uncertainty, normals[:, column])
            self._check_domain(known[name], columns[name])
        drawn = [
            {name: float(values[row]) for name, values in columns.items()} for row in range(len(normals))
        ]
        shape = self.population.occasions, self.population.varying
        populations = [Population(model.at_values(values), *shape) for values in drawn]
        for population in populations:
            if population.effects and np.linalg.eigvalsh(population.omega(population.theta))[0] < -1e-12:
                cause = "Some draws give random effects a correlation beyond 1"
                raise InputError(cause, "State less uncertainty", place="optimize.uncertainty")
        return [(population, population.theta) for population in populations]

    def _check_domain(self, entry: Entry, values: Floats) -> None:
        link = self.study.model.parameters[entry.name].link if entry.kind == "value" else "log"
        if link == "identity" or entry.kind in ("iiv_cov", "power"):
            return
        if values.min() <= 0 or (link == "logit" and values.max() >= 1):
            limits = "between 0 and 1" if link == "logit" else "above 0"
            cause = f"Its draws run from {values.min():.3g} to {values.max():.3g}, and it must stay {limits}"
            raise InputError(cause, f"Give a range that stays {limits}", f"optimize.uncertainty.{entry.name}")


def _drawn(entry: Entry, uncertainty: Uncertainty, normals: Floats) -> Floats:
    """Draws whose mean is the parameter's value and whose SD is the stated one, or uniform draws."""
    if uncertainty.range is not None:
        low, high = uncertainty.range
        return low + (high - low) * np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in normals])
    place = f"optimize.uncertainty.{entry.name}"
    sd = uncertainty.sd or abs(entry.value) * (uncertainty.rse or 0.0) / 100
    if sd == 0:
        raise InputError("A relative error of the value 0 is no uncertainty", "Give sd instead", place)
    if uncertainty.distribution == "normal" or (uncertainty.distribution is None and entry.value <= 0):
        return entry.value + sd * normals
    if entry.value <= 0:
        raise InputError("A lognormal distribution needs a value above 0", 'Use "normal"', place)
    variance = 2 * math.log(math.hypot(1.0, sd / entry.value))
    return entry.value * np.exp(math.sqrt(variance) * normals - variance / 2)
