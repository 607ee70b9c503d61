"""One outcome as results give it: in sentences, in JSON keys and in a table of its fits."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aggdesign.assess.simulation.empirical import d_criterion
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.assess.simulation.replicates import columns
from aggdesign.core.results import Cell, Table


def subjects_of(outcome: Outcome) -> int:
    """In all the arms of its design."""
    return sum(arm.subjects for arm in outcome.study.arms)


def largest_errors(outcome: Outcome, of_what: str) -> Iterator[str]:
    """A sentence on the largest relative RMSE, and one on the largest relative bias."""
    rmses = outcome.statistics["relative_rmse"]
    if np.isfinite(rmses).any():
        worst = int(np.nanargmax(rmses))
        yield f"The largest relative RMSE{of_what} is {rmses[worst]:.3g}%, for {outcome.names[worst]}."
    biases = outcome.statistics["relative_bias"]
    if np.isfinite(biases).any():
        worst = int(np.nanargmax(np.abs(biases)))
        sentence = f"The largest relative bias{of_what} is {biases[worst]:.3g}%, for {outcome.names[worst]}"
        monte_carlo_error = outcome.statistics["relative_bias_mcse"][worst]
        if abs(biases[worst]) < 2 * monte_carlo_error:
            sentence += f", which is within twice its Monte Carlo error of {monte_carlo_error:.2g}%"
        yield f"{sentence}."


def figures_of(outcome: Outcome, name: str) -> dict[str, Cell]:
    """One name's statistics as plain numbers, with None for one that does not exist."""
    index = outcome.names.index(name)
    values = {key: column[index].item() for key, column in outcome.statistics.items()}
    return {key: value if np.isfinite(value) else None for key, value in values.items()}


def outcome_fields(outcome: Outcome) -> dict[str, Any]:
    """Its JSON keys. An SSE has its counts of fits, and a prediction says what it rests on."""
    derived = {"derived": _by_name(outcome.derived)} if outcome.derived else {}
    head: dict[str, Any] = {"parameters": _by_name(outcome), **derived, "subjects": subjects_of(outcome)}
    counts = outcome.counts()
    if "separated" in counts:
        head["separation"] = outcome.separated.rows()
    if outcome.basis == "simulated":
        return {**head, **counts, "empirical_d": outcome.empirical_d._asdict()}
    covariance = outcome.covariance[np.ix_(outcome.counted, outcome.counted)]
    criterion = d_criterion(covariance[None])[0] if covariance.size else None
    refits = counts.pop("replicates")
    return {**head, "basis": outcome.basis, "refits": refits, **counts, "d_criterion": criterion}


def _by_name(outcome: Outcome) -> dict[str, dict[str, Cell]]:
    return {
        name: figures_of(outcome, name) | {"reference_from": outcome.reference.origins[name]}
        for name in outcome.names
    }


def replicates_table(outcome: Outcome) -> Table:
    """The columns of a saved run, then any derived quantities, with the standard errors that an SSE gives."""
    heads = columns(outcome.names)
    numbers = outcome.replicates.rows
    if derived := outcome.derived:
        heads += [*derived.names, *(f"se.{name}" for name in derived.names)]
        numbers = np.column_stack([numbers, derived.replicates.estimates, derived.replicates.errors])
    rows = [[int(number), int(status), *rest] for number, status, *rest in numbers.tolist()]
    return Table("replicates", "Every fit", heads, rows, shown=False)
