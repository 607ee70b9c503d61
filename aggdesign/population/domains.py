"""The values that population parameters can take, and the scales on which they have no limits.

A positive value or a variance has its logarithm, a fraction its logit, and a covariance Fisher's z of its
correlation. Errors on these scales change little with the values, so they can be carried to other values.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.population import Entry, entries
from aggdesign.study import Model, Parameter

_LARGEST_CORRELATION = 1 - 1e-6


class Domain(NamedTuple):
    """A population parameter's value, and where else it may lie.

    Attributes:
        value: The study's, on the natural scale.
        link: The scale on which it has no limits.
        may_be_any: Whether the model takes any number for it, as it does for a constant.
        is_estimated: Whether the study estimates it.
        lower: The least value that the study allows.
        upper: The greatest.
        variances: For a covariance, the names of its two variances.
    """

    value: float
    link: Literal["log", "identity", "logit", "correlation"]
    may_be_any: bool = False
    is_estimated: bool = True
    lower: float = -math.inf
    upper: float = math.inf
    variances: tuple[str, ...] = ()


def domains_of(model: Model) -> dict[str, Domain]:
    """Every population parameter, fixed ones too, by its name in results."""
    typical = typical_domains(model.parameters)
    return {entry.name: typical.get(entry.name) or _domain_of_spread(entry) for entry in entries(model)}


def typical_domains(parameters: Mapping[str, Parameter]) -> dict[str, Domain]:
    """The typical values alone, as of a generator."""
    return {
        name: Domain(
            value=parameter.value,
            link=_link_if_estimated(parameter),
            may_be_any=parameter.link == "identity",
            is_estimated=parameter.estimates("value"),
            lower=-math.inf if parameter.lower is None else parameter.lower,
            upper=math.inf if parameter.upper is None else parameter.upper,
        )
        for name, parameter in parameters.items()
    }


def _link_if_estimated(parameter: Parameter) -> Literal["log", "identity", "logit"]:
    """A constant has no link, but a positive one is meant to stay so."""
    link = parameter.unchecked(fixed=()).link if parameter.link == "identity" else parameter.link
    return link if _is_within(link, parameter.value) else "identity"


def _domain_of_spread(entry: Entry) -> Domain:
    if entry.kind == "iiv_cov":
        variances = tuple(f"iiv_var.{owner}" for owner in entry.owners)
        return Domain(entry.value, "correlation", True, entry.estimated, variances=variances)
    kind = entry.error_kind
    if kind is None or kind.is_variance:
        return Domain(entry.value, "log", False, entry.estimated)
    return Domain(entry.value, kind.link, kind.link == "identity", entry.estimated, kind.lower, kind.upper)


def _is_within(link: str, value: float) -> bool:
    return {"log": value > 0, "logit": 0 < value < 1}.get(link, True)


def is_possible(domains: Mapping[str, Domain], values: Mapping[str, float]) -> bool:
    """Whether omega is positive definite with these values, and the study's for the others."""
    pairs = {name: domain.variances for name, domain in domains.items() if domain.variances}
    full = _completed(domains, values)
    linked = sorted({name for pair in pairs.values() for name in pair if full[name] > 0})
    omega = np.diag([full[name] for name in linked])
    for name, pair in pairs.items():
        if set(pair) <= set(linked):
            row, column = map(linked.index, pair)
            omega[row, column] = omega[column, row] = full[name]
    return not linked or bool(np.linalg.eigvalsh(omega)[0] > 0)


def _completed(domains: Mapping[str, Domain], values: Mapping[str, float]) -> dict[str, float]:
    return {name: values.get(name, domain.value) for name, domain in domains.items()}


def _correlation(name: str, domain: Domain, values: Mapping[str, float]) -> tuple[float, float]:
    """A covariance as a correlation, just short of ±1 at most, and as the product of the two SDs."""
    largest = math.sqrt(math.prod(values[variance] for variance in domain.variances))
    return float(np.clip(values[name] / largest, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)), largest


class Scale:
    """Some parameters on the scales of their links, with the study's values as the centre.

    Attributes:
        names: The parameters, in the order of all arrays.
        domains: Of every parameter.
        is_relative: (names,): whether a step of 1 is a large change whatever the units.
        in_omega: (names,): whether it is a variance or a covariance between subjects.
    """

    def __init__(self, names: Sequence[str], domains: Mapping[str, Domain]) -> None:
        self.names = tuple(names)
        self.domains = domains
        self.is_relative = np.array([domains[name].link != "identity" for name in names], np.bool_)
        self.in_omega = np.array([name.startswith(("iiv_var.", "iiv_cov.")) for name in names], np.bool_)

    @staticmethod
    def serves(name: str, domains: Mapping[str, Domain], values: Mapping[str, float]) -> bool:
        """Whether a parameter has a place on its scale, both at the study's values and at these."""
        return all(
            _is_within(domains[needed].link, value)
            for needed in (name, *domains[name].variances)
            for value in (domains[needed].value, values.get(needed, domains[needed].value))
        )

    def slopes(self, values: Mapping[str, float]) -> Floats:
        """The derivatives (names, names) of the scale in the natural values: these, or else the study's."""
        full = _completed(self.domains, values)
        slopes = np.eye(len(self.names))
        for row, name in enumerate(self.names):
            domain = self.domains[name]
            if domain.link == "log":
                slopes[row, row] = 1 / full[name]
            elif domain.link == "logit":
                slopes[row, row] = 1 / (full[name] * (1 - full[name]))
            elif domain.link == "correlation":
                correlation, largest = _correlation(name, domain, full)
                slopes[row, row] = 1 / largest
                for variance in set(domain.variances).intersection(self.names):
                    slopes[row, self.names.index(variance)] = -correlation / (2 * full[variance])
                slopes[row] /= 1 - correlation**2
        return slopes

    def step_to(self, values: Mapping[str, float]) -> Floats:
        """The step (names,) from the centre to these natural values, or else to the study's."""
        centre = _completed(self.domains, {})
        full = _completed(self.domains, values)
        return np.array([self._linked(name, full) - self._linked(name, centre) for name in self.names])

    def _linked(self, name: str, values: Mapping[str, float]) -> float:
        domain = self.domains[name]
        if domain.link == "correlation":
            return math.atanh(_correlation(name, domain, values)[0])
        if domain.link == "logit":
            return math.log(values[name] / (1 - values[name]))
        return math.log(values[name]) if domain.link == "log" else values[name]

    def moved(self, step: Floats) -> dict[str, float]:
        """The natural values at a step (names,) from the centre, within the study's bounds."""
        centre = _completed(self.domains, {})
        steps = dict(zip(self.names, step.tolist(), strict=True))
        values = {name: _moved(self.domains[name], steps[name]) for name in self.names}
        full = centre | values
        for name in self.names:
            domain = self.domains[name]
            if domain.variances:
                z = self._linked(name, centre) + steps[name]
                values[name] = math.tanh(z) * _correlation(name, domain, full)[1]
        return values


def _moved(domain: Domain, step: float) -> float:
    if domain.link == "log":
        value = domain.value * math.exp(step)
    elif domain.link == "logit":
        odds = domain.value / (1 - domain.value) * math.exp(step)
        value = min(odds / (1 + odds), math.nextafter(1.0, 0.0))
    else:
        value = domain.value + step
    return min(max(value, domain.lower), domain.upper)
