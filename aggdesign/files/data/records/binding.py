"""Which record's covariates the dosing statements of a dose read, when the dose arrives after its record.

An additional dose has the lag, duration and rate of its own record. So has its bioavailability, as under
NONMEM's $BIND DOSE, unless [data] asks for NONMEM's default, which takes that from the next record.
"""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.mapping import Mapped
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.study import Model, Study
from aggdesign.study.design.schedule import Covariates, DoseOrigin
from aggdesign.study.language.equations import Kind
from aggdesign.study.language.statements import names_behind

Conditions = tuple[Covariates, int]
"""A record's covariates and occasion."""
_TIMING: tuple[Kind, ...] = ("lag", "dur", "infusion_rate")


class Binding:
    """Gives an additional dose its record, where that makes a difference."""

    def __init__(self, study: Study) -> None:
        self._model = study.model
        self._binds_fraction = study.data.addl_bioavailability == "dose-record"
        self._kinds: tuple[Kind, ...] = (*_TIMING, "f") if self._binds_fraction else _TIMING
        self._reads = {
            (kind, state): _names_read(study.model, kind, state)
            for kind in (*_TIMING, "f")
            for state in study.model.system.states
        }

    def origin(self, state: str, own: Conditions, in_force: Conditions) -> DoseOrigin | None:
        """None if the record in force gives the same dose."""
        parameters = self._model.parameters
        differs = any(self._differs(kind, state, own, in_force) for kind in self._kinds)
        if not differs and own[1] != in_force[1]:
            timing = (name for kind in _TIMING for name in self._reads[kind, state])
            differs = any(name in parameters and parameters[name].iov is not None for name in timing)
        return DoseOrigin(*own, self._kinds) if differs else None

    def departs_from_nonmem(self, state: str, own: Conditions, in_force: Conditions) -> bool:
        """Whether NONMEM's default would give this additional dose another bioavailability."""
        return self._binds_fraction and self._differs("f", state, own, in_force)

    def _differs(self, kind: Kind, state: str, own: Conditions, in_force: Conditions) -> bool:
        names = self._reads[kind, state]
        return any(a != b and a[0] in names for a, b in zip(own[0], in_force[0], strict=True))


def note_late_changes(
    table: Mapped, subjects: Subjects, doses: Doses, covariates: Mapping[str, Floats]
) -> None:
    """Name the doses for which NONMEM would read a later record: a lagged dose's f(), and any rate()."""
    model = table.study.model
    if not covariates:
        return

    def next_change(kind: Kind, state: str) -> np.ndarray:
        changes = np.zeros(len(table.sheet), dtype=np.bool_)
        for name in _names_read(model, kind, state) & covariates.keys():
            changes |= covariates[name] != covariates[name][subjects.previous]
        return subjects.upcoming(changes)

    for state in model.system.of_kind("lag").keys() & model.system.of_kind("f").keys():
        change = next_change("f", state)
        on_next_row = (change >= 0) & (subjects.previous[change] == np.arange(len(change)))
        table.sheet.note(
            _doses_to(doses, state) & on_next_row,
            f"f({state}) reads a covariate that differs on the next row. This lagged dose has its own row's "
            "value; NONMEM does the same only with $BIND.",
        )
    for state in model.system.of_kind("infusion_rate"):
        table.sheet.note(
            _doses_to(doses, state, ("modelled rate", "default"))
            & (next_change("infusion_rate", state) >= 0),
            f"rate({state}) reads a covariate that changes later. The infusion keeps the rate of its own "
            "row; in NONMEM it would change while it runs.",
        )


def _doses_to(doses: Doses, state: str, forms: tuple[str, ...] = ()) -> Bools:
    events = [kind.event for kind in doses.kinds]
    chosen = [event.state == state and (not forms or event.form in forms) for event in events]
    return np.array([*chosen, False])[doses.kind_of]


def _names_read(model: Model, kind: Kind, state: str) -> set[str]:
    statement = model.system.of_kind(kind).get(state)
    return set() if statement is None else names_behind(model.system, statement)
