"""Which record's covariates the dosing statements of a dose read, when the dose arrives after its record.

An additional dose has the lag, duration and rate of its own record. So has its bioavailability, as under
NONMEM's $BIND DOSE, unless [data] asks for NONMEM's default, which takes that from the next record.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.study import Model, Study
from aggdesign.study.design.schedule import Covariates, DoseOrigin
from aggdesign.study.language.equations import Kind
from aggdesign.study.language.statements import names_behind

_TIMING: tuple[Kind, ...] = ("lag", "dur", "infusion_rate")
_TIMING_AND_BIOAVAILABILITY: tuple[Kind, ...] = (*_TIMING, "f")


class Conditions(NamedTuple):
    """A record's covariates, and its occasion from 0."""

    covariates: Covariates
    occasion: int


class Binding:
    """Ties an additional dose to the record that it came from, where that makes a difference."""

    def __init__(self, study: Study) -> None:
        self._parameters = study.model.parameters
        self._binds_bioavailability = study.data.addl_bioavailability == "dose-record"
        self._bound_kinds = _TIMING_AND_BIOAVAILABILITY if self._binds_bioavailability else _TIMING
        self._names_read = {
            (kind, state): _names_read(study.model, kind, state)
            for kind in _TIMING_AND_BIOAVAILABILITY
            for state in study.model.system.states
        }

    def origin(self, state: str, at_record: Conditions, in_force: Conditions) -> DoseOrigin | None:
        """What an additional dose must remember of its record. None if it would be the same dose without.

        Args:
            state: Where the dose goes.
            at_record: The conditions on the record with the ADDL.
            in_force: The conditions when the dose is due.
        """
        differs = any(self._covariates_differ(kind, state, at_record, in_force) for kind in self._bound_kinds)
        if not differs and at_record.occasion != in_force.occasion:
            differs = self._timing_varies_between_occasions(state)
        if not differs:
            return None
        return DoseOrigin(at_record.covariates, at_record.occasion, self._bound_kinds)

    def departs_from_nonmem(self, state: str, at_record: Conditions, in_force: Conditions) -> bool:
        """Whether NONMEM's default would give this additional dose another bioavailability."""
        return self._binds_bioavailability and self._covariates_differ("f", state, at_record, in_force)

    def _covariates_differ(self, kind: Kind, state: str, at_record: Conditions, in_force: Conditions) -> bool:
        """Whether any covariate that this statement reads has changed."""
        names = self._names_read[kind, state]
        pairs = zip(at_record.covariates, in_force.covariates, strict=True)
        return any(before != after and name in names for (name, before), (_, after) in pairs)

    def _timing_varies_between_occasions(self, state: str) -> bool:
        names = (name for kind in _TIMING for name in self._names_read[kind, state])
        return any(name in self._parameters and self._parameters[name].iov is not None for name in names)


def warn_of_late_changes(
    table: MappedTable, subjects: Subjects, doses: Doses, covariates: Mapping[str, Floats]
) -> None:
    """Name the doses for which NONMEM would read a later record: a lagged dose's f(), and any rate()."""
    if not covariates:
        return
    sheet = table.sheet
    model = table.study.model

    def next_change(kind: Kind, state: str) -> Ints:
        """For each row, the subject's next row at which a covariate of this statement changes, or -1."""
        changes = np.zeros(len(sheet), dtype=np.bool_)
        for name in _names_read(model, kind, state) & covariates.keys():
            changes |= covariates[name] != covariates[name][subjects.previous]
        return subjects.next_marked(changes)

    for state in sorted(model.system.of_kind("lag").keys() & model.system.of_kind("f").keys()):
        change = next_change("f", state)
        changes_on_next_row = (change >= 0) & (subjects.previous[change] == np.arange(len(change)))
        sheet.warn_of_rows(
            _doses_to(doses, state) & changes_on_next_row,
            f"f({state}) reads a covariate that differs on the next row. This lagged dose has its own row's "
            "value; NONMEM does the same only with $BIND.",
        )
    for state in model.system.of_kind("infusion_rate"):
        has_modelled_rate = _doses_to(doses, state, forms=("modelled rate", "default"))
        changes_later = next_change("infusion_rate", state) >= 0
        sheet.warn_of_rows(
            has_modelled_rate & changes_later,
            f"rate({state}) reads a covariate that changes later. The infusion keeps the rate of its own "
            "row; in NONMEM it would change while it runs.",
        )


def _doses_to(doses: Doses, state: str, forms: tuple[str, ...] = ()) -> Bools:
    """The rows that dose this state, in one of these forms if any are given."""
    return doses.per_row(lambda dose: dose.state == state and (not forms or dose.form in forms), False)


def _names_read(model: Model, kind: Kind, state: str) -> set[str]:
    statement = model.system.of_kind(kind).get(state)
    return set() if statement is None else names_behind(model.system, statement)
