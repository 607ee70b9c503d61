"""Simulated records as a table that `fit` reads with the same study. NONMEM and nlmixr2 read it too."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggdesign.core.arrays import Bools, ColumnRows, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.files.data.mapping import RECORD_COLUMNS, as_key
from aggdesign.files.data.traits import Traits
from aggdesign.files.data.writing.arm_rows import ArmRows, arm_rows
from aggdesign.files.data.writing.design_records import DesignRecord
from aggdesign.study import Model, Study
from aggdesign.study.datasets import IndividualData
from aggdesign.study.language.expressions import Name

_Columns = dict[str, NDArray[Any]]
_Codes = Mapping[str, int | str]
"""What CMT holds for each state, or DVID for each output."""
_COLUMN_ORDER = "ID TIME DV AMT EVID MDV CMT DVID RATE DUR II ADDL SS CENS OCC ARM COLLECTED_FROM"


class _ArmPart(NamedTuple):
    """One arm's share of the table: its distinct records, and the columns of all its rows."""

    records: list[DesignRecord]
    columns: _Columns


def records_table(study: Study, traits: Traits, data: IndividualData, template: bool) -> Table:
    """A simulated trial as event records, with only the columns that it needs.

    CMT counts the model's states and DVID its outputs, from 1, unless [data] gives them other codes.

    Args:
        study: Its arms give the number of subjects.
        traits: What the model's equations imply for its records.
        data: A trial of these arms, with their subjects in order, each with their own doses and covariates.
        template: Leave DV empty, with MDV 0, for another program to fill.
    """
    covariates = _covariate_names(study)
    parts = list(_arm_parts(study, traits, data, covariates, template))
    is_needed = _optional_columns(study, [record for part in parts for record in part.records])
    is_needed["CENS"] = data.limits is not None and not template
    names = [name for name in _COLUMN_ORDER.split() if is_needed.get(name, True)]
    _check_covariate_names(study, covariates, names)
    names += [name for name in covariates if name not in names]
    # Each part is let go as it is joined, so that the table is not in memory twice.
    columns = [np.concatenate([part.columns.pop(name) for part in parts]) for name in names]
    return Table("data", "Records", names, ColumnRows(columns, absent="."), shown=False)


def _optional_columns(study: Study, records: list[DesignRecord]) -> dict[str, bool]:
    """Whether each of the columns that may be left out is needed."""
    model = study.model
    infused_states = model.system.of_kind("dur").keys() | model.system.of_kind("infusion_rate").keys()
    has_occasions = any(len(arm.occasions) > 1 for arm in study.arms)
    varies_between_occasions = any(parameter.iov is not None for parameter in model.parameters.values())
    has_steady_state = any(record.steady for record in records)
    return {
        "DVID": len(model.outputs) > 1 or isinstance(study.data.observed, Mapping),
        "RATE": any(record.rate or record.state in infused_states for record in records),
        "DUR": any(record.duration for record in records),
        "II": has_steady_state,
        "ADDL": any(record.additional for record in records),
        "SS": has_steady_state,
        "OCC": has_occasions or varies_between_occasions or study.data.occasion is not None,
        "COLLECTED_FROM": any(arm.collections for arm in study.arms),
    }


def _covariate_names(study: Study) -> list[str]:
    """Those that are typed, and then those of population files, whose IDs and the like are left out."""
    typed = [name for arm in study.arms for name in arm.covariates]
    reserved = {name.casefold() for name in (*RECORD_COLUMNS.split(), *_COLUMN_ORDER.split())}
    used = study.model.covariate_names
    in_files = [name for arm in study.arms for name in arm.joint_covariates.columns]
    kept = [name for name in in_files if name in used or name.casefold() not in reserved]
    return list(dict.fromkeys([*typed, *kept]))


def _check_covariate_names(study: Study, covariates: list[str], written: list[str]) -> None:
    """A covariate is a column, so it cannot have the name of one that means something else."""
    reserved = {name.casefold() for name in (*RECORD_COLUMNS.split(), *written)} - {"arm"}
    for name in covariates:
        if name.casefold() not in reserved or _is_duration_of_every_dose(study, name):
            continue
        number, arm = next(
            pair for pair in enumerate(study.arms, 1) if name in pair[1].joint_covariates.order
        )
        key = f"covariates.{name}" if name in arm.covariates else "population"
        cause = f"In records, a column {name} would not be read as a covariate alone"
        raise InputError(cause, "Give the covariate another name", f"arms[{number}].{key}")


def _is_duration_of_every_dose(study: Study, covariate: str) -> bool:
    """Whether it is called DUR, and means to the model just what a column DUR means."""
    if covariate.casefold() != "dur":
        return False
    statements = study.model.system.of_kind("dur")
    states = {state for state, statement in statements.items() if statement.expression == Name(covariate)}
    doses = [dose for arm in study.arms for dose in arm.doses]
    return all(dose.to in states and dose.duration is None and dose.rate is None for dose in doses)


def _arm_parts(
    study: Study, traits: Traits, data: IndividualData, covariates: list[str], template: bool
) -> Iterator[_ArmPart]:
    model = study.model
    dosed = {dose.to for arm in study.arms for dose in arm.doses}
    sampled = {name for arm in study.arms for name, times in arm.sample_times.items() if times}
    state_codes = _codes(model.system.states, study.data.dose_to, dosed)
    output_codes = _codes(tuple(model.outputs), study.data.observed, sampled)
    first_subject = 0
    for arm_number, arm in enumerate(study.arms, 1):
        rows = arm_rows(study, traits, data, slice(first_subject, first_subject + arm.subjects))
        of_records = _record_columns(rows.records, state_codes, output_codes)
        columns = {name: values[rows.record_of] for name, values in of_records.items()}
        subject_of = first_subject + rows.subject_of
        columns |= _observation_columns(study, data, subject_of, rows, template)
        columns["ID"] = subject_of + 1
        columns["ARM"] = np.full(len(subject_of), arm_number)
        period_of = np.array([record.period for record in rows.records])[rows.record_of]
        for name in covariates:
            if name in rows.covariates:
                columns[name] = rows.covariates[name][period_of, rows.subject_of]
            else:
                columns[name] = np.full(len(subject_of), np.nan)
        yield _ArmPart(rows.records, columns)
        first_subject += arm.subjects


def _codes(names: Sequence[str], stated: str | Mapping[str, str] | None, used: set[str]) -> _Codes:
    """The code by which [data] knows each state or output: a number if it can, and otherwise the name.

    Args:
        names: The model's states, or its outputs.
        stated: `[data] dose_to`, or `observed`.
        used: Those that the arms dose, or sample.
    """
    codes: dict[str, int | str] = {name: number for number, name in enumerate(names, 1)}
    if isinstance(stated, Mapping):
        codes.update({name: name for name in used})
        for key, name in stated.items():
            is_positive_integer = as_key(key).lstrip("0").isdigit()
            if is_positive_integer:
                codes[name] = int(as_key(key))
        return codes
    if stated is None or used <= {stated}:
        return codes
    return {name: name for name in names}


def _record_columns(records: list[DesignRecord], state_codes: _Codes, output_codes: _Codes) -> _Columns:
    """What these records say of any subject who has them. An output that is a state has its CMT."""
    starts = [record.sample.since if record.sample else None for record in records]
    outputs = [record.sample.output if record.sample else "" for record in records]
    states = [record.state or output for record, output in zip(records, outputs, strict=True)]
    return {
        "TIME": np.array([record.time for record in records], dtype=np.float64),
        "AMT": np.array([record.amount for record in records], dtype=np.float64),
        "EVID": np.array([record.evid for record in records]),
        "CMT": _code_column(states, state_codes),
        "DVID": _code_column(outputs, output_codes),
        "RATE": np.array([record.rate for record in records], dtype=np.float64),
        "DUR": np.array([record.duration for record in records], dtype=np.float64),
        "II": np.array([record.interval for record in records], dtype=np.float64),
        "ADDL": np.array([record.additional for record in records]),
        "SS": np.array([record.steady for record in records]),
        "OCC": np.array([record.occasion + 1 for record in records]),
        "COLLECTED_FROM": np.array(starts, dtype=np.float64),
    }


def _code_column(names: list[str], codes: _Codes) -> NDArray[Any]:
    cells = [codes.get(name, 0) for name in names]
    has_text = any(isinstance(cell, str) for cell in cells)
    return np.array(cells, dtype=object if has_text else np.int64)


def _observation_columns(
    study: Study, data: IndividualData, subject_of: Ints, rows: ArmRows, template: bool
) -> _Columns:
    """DV, MDV and CENS of an arm's rows. `subject_of` gives each row's subject among all the trial's."""
    dv = np.full(len(subject_of), np.nan)
    mdv = np.ones(len(subject_of), dtype=np.int64)
    cens = np.zeros(len(subject_of), dtype=np.int64)
    samples = [record.sample for record in rows.records]
    column_of = np.array([sample.column if sample else -1 for sample in samples])[rows.record_of]
    for name in study.model.outputs:
        observes_it = np.array([sample is not None and sample.output == name for sample in samples])
        observed = np.flatnonzero(observes_it[rows.record_of])
        if template:
            mdv[observed] = 0
            continue
        cells = subject_of[observed], column_of[observed]
        can_be_fitted = _can_be_fitted(study.model, name, data.values[cells])
        dv[observed] = np.where(can_be_fitted, data.values[cells], np.nan)
        mdv[observed] = ~can_be_fitted
        if data.limits is not None:
            cens[observed] = data.sides[cells]
    return {"DV": dv, "MDV": mdv, "CENS": cens}


def _can_be_fitted(model: Model, output: str, values: Floats) -> Bools:
    """Which values the output's error can describe. 0 is none under a log or a purely proportional error."""
    is_finite = np.isfinite(values)
    if model.outputs[output].transform:
        return is_finite & (values > 0)
    if model.has_additive_error(output):
        return is_finite
    return is_finite & (values != 0)
