"""The distribution of derived quantities, from that of the estimates which they follow from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from aggdesign.assess.simulation.outcome import (
    Outcome,
    fit_statistics,
    mostly_undetermined,
    shape_warnings,
    truth_of,
)
from aggdesign.assess.simulation.replicates import Replicates
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.population.population import Population
from aggdesign.study import Study


def quantities_at(study: Study, population: Population, thetas: Floats) -> Floats:
    """The derived quantities (rows, quantities) at each row of estimates. NaN where one does not exist."""
    from aggdesign.population.derived import derived_values

    return derived_values(study, population, thetas)


def derived_fits(study: Study, population: Population, fits: Replicates) -> Replicates:
    """The same fits, with the derived quantities in the place of the parameters. They have no starts."""
    estimates = quantities_at(
        study, population, np.where(fits.has_estimates[:, None], fits.estimates, np.nan)
    )
    starts = np.full_like(estimates, np.nan)
    return fits.with_blocks(estimates, fits.derived_errors, np.zeros_like(estimates), starts)


def with_derived_fits(outcome: Outcome, study: Study, population: Population) -> Outcome:
    """An outcome of fits, with the derived quantities of each fit summarised as its parameters are.

    A fit in which a quantity does not exist is left out for that quantity alone.
    """
    if not study.derived:
        return outcome
    names = tuple(study.derived)
    fits = derived_fits(study, population, outcome.replicates)
    reference = outcome.reference.of(names)
    truth = truth_of(names, outcome.reference, outcome.truths, len(fits))
    is_summarised = np.isfinite(outcome.estimates[:, 0])
    shifted = np.where(is_summarised[:, None], fits.estimates + (reference - truth), np.nan)
    exists = np.isfinite(shifted)

    of_each = [_statistics(fits, index, exists[:, index], reference, truth) for index in range(len(names))]
    statistics = {key: np.concatenate([part[key] for part in of_each]) for key in of_each[0]}
    statistics["at_bound"] = np.zeros(len(names), np.int64)
    undetermined = mostly_undetermined(fits.errors[is_summarised])
    complete = shifted[exists.all(axis=1)]
    derived = replace(
        outcome,
        names=names,
        statistics=statistics,
        covariance=np.atleast_2d(np.cov(complete.T)) if len(complete) > 1 else np.diag(statistics["sd"] ** 2),
        counted=np.isfinite(statistics["sd"]),
        replicates=fits,
        estimates=shifted,
        warnings=(),
    )
    lacking = (is_summarised[:, None] & ~exists).sum(axis=0)
    warnings = (*_lacking_warning(names, lacking.tolist()), *shape_warnings(names, statistics, undetermined))
    return replace(outcome, derived=derived, warnings=(*outcome.warnings, *warnings))


def _statistics(
    fits: Replicates, index: int, used: Bools, reference: Floats, truth: Floats
) -> dict[str, Floats]:
    """Of one quantity, each with shape (1,). They are NaN if it exists in fewer than two fits."""
    column = [index]
    if used.sum() < 2:
        nothing = np.full((2, 1), np.nan)
        return fit_statistics(nothing, nothing, reference[column], nothing)
    block = used, slice(index, index + 1)
    return fit_statistics(fits.estimates[block], fits.errors[block], reference[column], truth[block])


def _lacking_warning(names: Sequence[str], lacking: Sequence[int]) -> Iterator[WarningText]:
    if counts := {name: count for name, count in zip(names, lacking, strict=True) if count}:
        by_name = ", ".join(f"{name} in {count}" for name, count in counts.items())
        text = f"Some fits give a derived quantity no finite value ({by_name}), and are left out for it."
        yield WarningText(WarningKind.FAILURES, text, counts)
