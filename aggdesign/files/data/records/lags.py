"""Steady-state doses whose lag is longer than their interval, which NONMEM does not allow for.

It takes the amounts at such a record from the curve after a dose that has not arrived yet, run backwards,
and they can be negative. Its predictions are sound again from the lag less one interval after the record.
"""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.mapping import Mapped
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.files.data.traits import Traits
from aggdesign.study import Model
from aggdesign.study.language.statements import names_behind


def typical_lags(
    model: Model, traits: Traits, state: str, times: Floats, covariates: Mapping[str, Floats]
) -> Floats:
    """The typical subject's lag for doses at these times. NaN if it depends on the states."""
    typical = {name: parameter.value for name, parameter in model.parameters.items()}
    return traits.lags(state, times, {**typical, **covariates})


def check_lags(
    table: Mapped,
    traits: Traits,
    subjects: Subjects,
    times: Floats,
    doses: Doses,
    observed: Bools,
    covariates: Mapping[str, Floats],
) -> None:
    """Refuse observations that NONMEM would predict otherwise. A lag that is estimated only gets a note."""
    model = table.study.model
    for state, lag in model.system.of_kind("lag").items():
        periods = [kind.event.steady_interval if kind.event.state == state else 0.0 for kind in doses.kinds]
        intervals = np.array([*periods, 0.0])[doses.kind_of]
        rows = np.flatnonzero(intervals)
        if not len(rows):
            continue
        own = {name: values[rows] for name, values in covariates.items()}
        lags = typical_lags(model, traits, state, times[rows], own)
        samples = subjects.upcoming(observed)[rows]
        waited = np.where(samples >= 0, times[samples] - times[rows], -1.0)
        unsound = np.zeros(len(times), dtype=np.bool_)
        unsound[rows] = (waited >= 0) & (lags * (1 - 1e-12) - intervals[rows] > waited)
        cause = f"lag({state}) is longer than II at a steady state, which NONMEM does not allow for"
        fix = "Put the SS record earlier by enough intervals to cover the lag, and add as many to ADDL"
        used = names_behind(model.system, lag) & model.parameters.keys()
        if any(model.parameters[name].estimates("value") for name in used):
            table.sheet.note(unsound, f"{cause}, so its next predictions would differ from these. {fix}.")
        else:
            table.sheet.refuse(unsound, table.column("SS"), f"The {cause}", fix)
