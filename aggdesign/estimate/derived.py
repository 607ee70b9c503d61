"""The standard errors of derived quantities, by the delta method."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.results import Table
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import with_units
from aggdesign.population.population import Population
from aggdesign.study import Study

if TYPE_CHECKING:
    from aggdesign.population.derived import DerivedValues


def derived_of(study: Study, population: Population, theta: Floats) -> "DerivedValues | None":
    """A resolved study's derived quantities at `theta`, with their gradients. None if it has none."""
    if not study.derived:
        return None
    from aggdesign.population.derived import derived_at

    return derived_at(study, population, theta)


def derived_uncertainty(derived: "DerivedValues | None", of_parameters: Uncertainty) -> Uncertainty | None:
    """That of those quantities, with every warning about them. None if there are none."""
    if derived is None:
        return None
    found = of_parameters.propagated(derived.names, derived.values, derived.gradients)
    return replace(found, warnings=(*derived.warnings, *found.warnings))


def derived_standard_errors(derived: "DerivedValues", theta: Floats, hessian: Floats, free: Bools) -> Floats:
    """Those of one fit, (quantities,). As in `standard_errors`, one that is not determined gets infinity.

    Args:
        derived: The quantities at the estimates.
        theta: The estimates.
        hessian: Of the objective, (parameters, parameters).
        free: False for a parameter at a bound, which counts as known.
    """
    if not np.isfinite(hessian[np.ix_(free, free)]).all():
        return np.full(len(derived.names), np.nan)
    unnamed = ("",) * len(theta)
    of_parameters = Uncertainty.of(unnamed, theta, hessian / 2, free)
    errors = of_parameters.propagated(derived.names, derived.values, derived.gradients).errors
    return np.where(of_parameters.undetermined(derived.gradients), np.inf, errors)


def derived_fields(uncertainty: Uncertainty | None) -> dict[str, object]:
    """The JSON key `derived`, with the fields of `parameters`. No key if there are no such quantities."""
    return {} if uncertainty is None else {"derived": uncertainty.by_name()}


def derived_tables(study: Study, uncertainty: Uncertainty | None) -> list[Table]:
    """The table "derived". No table if there are no such quantities."""
    if uncertainty is None:
        return []
    note = "Standard errors are by the delta method. rse is in percent."
    table = Table(
        "derived", "Derived quantities", ("quantity", "value", "se", "rse"), uncertainty.rows(), note
    )
    return [with_units(table, study)]


def precision_tables(
    study: Study, of_parameters: Uncertainty, of_derived: Uncertainty | None, title: str, note: str
) -> list[Table]:
    """The table "parameters" with this title and note, "derived" if there are any, and "correlations"."""
    parameters, correlations = of_parameters.tables(title, note)
    return [with_units(parameters, study), *derived_tables(study, of_derived), correlations]
