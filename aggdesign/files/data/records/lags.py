"""Steady-state doses whose lag is longer than their interval, which NONMEM does not allow for.

It takes the amounts at such a record from the curve after a dose that has not arrived yet, run backwards,
and they can be negative. Its predictions are sound again from the lag less one interval after the record.
"""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.files.data.traits import Traits
from aggdesign.study import Model
from aggdesign.study.language.statements import names_behind

_ROUNDING = 1e-12
"""A lag may be too long by this share of itself."""


def typical_lags(
    model: Model, traits: Traits, state: str, times: Floats, covariates: Mapping[str, Floats]
) -> Floats:
    """The typical subject's lag for doses to a state, shaped as `times`. NaN if it depends on the states.

    `covariates` has the values at each of the doses.
    """
    typical = {name: parameter.value for name, parameter in model.parameters.items()}
    return traits.lags(state, times, {**typical, **covariates})


def check_lags(
    table: MappedTable,
    traits: Traits,
    subjects: Subjects,
    times: Floats,
    doses: Doses,
    is_observed: Bools,
    covariates: Mapping[str, Floats],
) -> None:
    """Refuse observations that NONMEM would predict otherwise. An estimated lag only gets a warning.

    Each array has shape (rows,).
    """
    model = table.study.model
    for state, statement in model.system.of_kind("lag").items():
        intervals = _steady_intervals(doses, state)
        rows = np.flatnonzero(intervals)
        if not len(rows):
            continue
        covariates_at_doses = {name: values[rows] for name, values in covariates.items()}
        lags = typical_lags(model, traits, state, times[rows], covariates_at_doses)
        sound_after = lags * (1 - _ROUNDING) - intervals[rows]
        next_samples = subjects.next_marked(is_observed)[rows]
        time_to_sample = np.where(next_samples >= 0, times[next_samples] - times[rows], -1.0)
        is_sampled_too_soon = np.zeros(len(times), dtype=np.bool_)
        is_sampled_too_soon[rows] = (time_to_sample >= 0) & (sound_after > time_to_sample)

        cause = f"lag({state}) is longer than II at a steady state, which NONMEM does not allow for"
        fix = "Put the SS record earlier by enough intervals to cover the lag, and add as many to ADDL"
        parameters = names_behind(model.system, statement) & model.parameters.keys()
        if any(model.parameters[name].estimates("value") for name in parameters):
            text = f"{cause}, so its next predictions would differ from these. {fix}."
            table.sheet.warn_of_rows(is_sampled_too_soon, text)
        else:
            table.sheet.refuse(is_sampled_too_soon, table.column("SS"), f"The {cause}", fix)


def _steady_intervals(doses: Doses, state: str) -> Floats:
    """The interval of each row that is a steady-state dose to this state, and 0 for the others."""
    return doses.per_row(lambda dose: dose.steady_interval if dose.state == state else 0.0, 0.0)
