"""Draws of population parameters from what is known of them: a table of spreads, or a fit's covariance.

Draws lie about the study's own values. A fit gives their spread and their correlations, on scales without
limits: so a clearance that it knows to within 10% is drawn to within 10%, whatever the study's value.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.population.domains import Domain, Scale, is_possible
from aggdesign.population.draws import matrix_root, normal_draws
from aggdesign.study.settings.uncertainty import Estimates, Spreads, Uncertainty

WIDEST = 1.0
"""The greatest SD of draws on a log, logit or Fisher's z scale: 95% then lie within a factor of 7."""
_FAR = 2.0
"""A value is far from an estimate at this many standard errors."""
_SHRINKING = 0.8
_MOST_SHRINKINGS = 50


def drawn_values(
    spreads: Spreads, domains: Mapping[str, Domain], count: int, seed: int, place: str, scramble: int = 0
) -> list[dict[str, float]]:
    """Quasi-random sets of values, by name and on the natural scale, as `at_values` takes them.

    Args:
        spreads: As `uncertainty_of` gives them.
        domains: The parameters that may be drawn, with the values that the draws lie about.
        count: How many sets. A longer list begins with the shorter one.
        seed: Of the draws.
        place: The key that states the uncertainty, for messages.
        scramble: Each gives an independent list.

    Raises:
        InputError: A table names another parameter, or leaves a domain. A fit has none of the parameters.
    """
    if isinstance(spreads, Estimates):
        scale = Scale(_shared(spreads, domains, place), domains)
        normals = normal_draws(count, len(scale.names), seed, scramble)
        return about_values(scale, normals @ matrix_root(_narrowed(scale, _covariance(spreads, scale))).T)
    normals = normal_draws(count, len(spreads), seed, scramble)
    columns = []
    for name, of_name in zip(spreads, normals.T, strict=True):
        if name not in domains:
            raise InputError(f"There is no parameter '{name}'", suggestion(name, domains), place)
        values = _drawn(domains[name].value, spreads[name], of_name, f"{place}.{name}")
        _check_domain(domains[name], values, f"{place}.{name}")
        columns.append(values.tolist())
    return [dict(zip(spreads, row, strict=True)) for row in zip(*columns, strict=True)]


def about_values(scale: Scale, steps: Floats) -> list[dict[str, float]]:
    """The values at these steps (draws, names) from the centre of a scale.

    Correlations that are each possible may not be so together. Such a draw's steps in omega are shortened.
    """
    draws = []
    for step in steps:
        for _ in range(_MOST_SHRINKINGS):
            values = scale.moved(step)
            if is_possible(scale.domains, values):
                break
            step = np.where(scale.in_omega, _SHRINKING * step, step)
        else:
            values = scale.moved(np.where(scale.in_omega, 0.0, step))
        draws.append(values)
    return draws


def uncertainty_warnings(spreads: Spreads, domains: Mapping[str, Domain], place: str) -> Warnings:
    """Where the draws from a fit are not simply that fit's. A table has no such warnings."""
    if not isinstance(spreads, Estimates):
        return ()
    scale = Scale(_shared(spreads, domains, place), domains)
    return tuple(
        WarningText(kind, f"{place}: {text}", names)
        for kind, names, text in _departures(spreads, scale)
        if names
    )


def _departures(fit: Estimates, scale: Scale) -> Iterator[tuple[WarningKind, list[str], str]]:
    domains = scale.domains
    far = {} if fit.so_far else _far_from(fit, domains)
    text = (
        f"the draws lie about the study's values, which are far from the estimates of {fit.title}: "
        f"{'; '.join(far.values())}. To draw about the estimates, give the study those values."
    )
    yield WarningKind.SUSPECT_INPUT, list(far), text

    held = [name for name, domain in domains.items() if name not in scale.names]
    held = [name for name in held if domains[name].is_estimated or name in (*fit.names, *fit.without_se)]
    text = f"the draws do not vary {', '.join(held)}, for want of a usable standard error from {fit.title}."
    yield WarningKind.STANDARD_ERRORS, held, text

    has_spreads = any("." in name for name in domains)
    foreign = [name for name in fit.names if name not in domains and (has_spreads or "." not in name)]
    text = f"the draws leave out {', '.join(foreign)}, which only {fit.title} has."
    yield WarningKind.UNUSED_SETTING, foreign, text

    is_wide = scale.is_relative & (_covariance(fit, scale).diagonal() > WIDEST**2)
    wide = [name for name, flag in zip(scale.names, is_wide, strict=True) if flag]
    text = f"{fit.title} hardly determines {', '.join(wide)}, so the draws are narrowed to an RSE of 100%."
    yield WarningKind.IMPRECISE, wide, text


def _far_from(fit: Estimates, domains: Mapping[str, Domain]) -> dict[str, str]:
    """The typical values that a fit contradicts, each with a phrase such as "CL is 3 against 9.1"."""
    return {
        name: f"{name} is {domains[name].value:.3g} against {value:.3g}"
        for name, value, error in zip(fit.names, fit.values, fit.se, strict=False)
        if name in domains and "." not in name and abs(domains[name].value - value) > _FAR * error
    }


def _shared(fit: Estimates, domains: Mapping[str, Domain], place: str) -> list[str]:
    """The parameters whose errors in a fit can be carried over to the study's values."""
    names = [name for name in fit.names if name in domains and Scale.serves(name, domains, fit.by_name)]
    if not names:
        cause = f"There are standard errors for {', '.join(fit.names)}, and none of them can be drawn here"
        raise InputError(cause, "Use the same parameter names in the fit and in the study", place)
    return names


def _covariance(fit: Estimates, scale: Scale) -> Floats:
    """Of a fit's estimates on the scale, by the delta method at those estimates."""
    kept = [fit.names.index(name) for name in scale.names]
    natural = (np.array(fit.correlations) * np.outer(fit.se, fit.se))[np.ix_(kept, kept)]
    slopes = scale.slopes(fit.by_name)
    return slopes @ natural @ slopes.T


def _narrowed(scale: Scale, covariance: Floats) -> Floats:
    """With the same correlations, and no relative SD above `WIDEST`."""
    sds = np.sqrt(covariance.diagonal())
    factors = np.where(scale.is_relative, np.minimum(1.0, WIDEST / sds), 1.0)
    return covariance * np.outer(factors, factors)


def _check_domain(domain: Domain, values: Floats, place: str) -> None:
    """Refuse draws that the parameter cannot take."""
    if domain.may_be_any:
        return
    if values.min() <= 0 or (domain.link == "logit" and values.max() >= 1):
        within = "between 0 and 1" if domain.link == "logit" else "above 0"
        cause = f"Its draws run from {values.min():.3g} to {values.max():.3g}, and it must stay {within}"
        raise InputError(cause, f"Give a range that stays {within}", place)


def _drawn(value: float, uncertainty: Uncertainty, normals: Floats, place: str) -> Floats:
    """Draws whose mean is the parameter's value and whose SD is the stated one, or uniform draws."""
    if uncertainty.range is not None:
        low, high = uncertainty.range
        uniforms = np.array([math.erfc(-normal / math.sqrt(2)) / 2 for normal in normals])
        return low + (high - low) * uniforms
    sd = uncertainty.sd or abs(value) * (uncertainty.rse or 0.0) / 100
    if sd == 0:
        raise InputError("A relative error of the value 0 is no uncertainty", "Give sd instead", place)
    if uncertainty.distribution == "normal" or (uncertainty.distribution is None and value <= 0):
        return value + sd * normals
    if value <= 0:
        raise InputError("A lognormal distribution needs a value above 0", 'Use "normal"', place)
    log_variance = 2 * math.log(math.hypot(1.0, sd / value))
    return value * np.exp(math.sqrt(log_variance) * normals - log_variance / 2)
