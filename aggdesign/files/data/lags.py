"""Steady-state doses whose lag is longer than their interval, which NONMEM does not allow for.

It takes the amounts at such a record from the curve after a dose that has not arrived yet, run backwards,
and they can be negative. Its predictions are sound again from the lag less one interval after the record.
"""

from collections.abc import Mapping

import numpy as np

from aggdesign.arrays import Bools, Floats
from aggdesign.engine.formula import Formula
from aggdesign.files.data.dose_records import Doses
from aggdesign.files.data.mapping import Mapped
from aggdesign.files.data.subjects import Subjects
from aggdesign.study import Model
from aggdesign.study.parser import names_in
from aggdesign.study.statements import names_behind


def typical_lags(model: Model, state: str, times: Floats, covariates: Mapping[str, Floats]) -> Floats:
    """The typical subject's lag for doses at these times. NaN if it depends on the states."""
    system = model.system
    lag = system.of_kind("lag").get(state)
    if lag is None:
        return np.zeros(len(times))
    known = {name: np.full(len(times), parameter.value) for name, parameter in model.parameters.items()}
    known |= {name: np.full(len(times), np.nan) for name in system.states}
    known |= {**covariates, system.independent: times}
    needed = names_behind(system, lag)
    definitions = [one for one in system.of_kind("define").values() if one.name in needed]
    for statement in (*definitions, lag):
        names = tuple(dict.fromkeys(names_in(statement.expression)))
        points = np.array([known[name] for name in names]).reshape(len(names), len(times)).T
        known[statement.name] = Formula(statement.expression, names).value(points)
    return known[state]


def check_lags(
    table: Mapped,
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
        lags = typical_lags(model, state, times[rows], {name: x[rows] for name, x in covariates.items()})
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
