"""Simulated records as a table that `fit` reads with the same study. NONMEM and nlmixr2 read it too."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggdesign.core.arrays import Bools, ColumnRows, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.files.data.mapping import RECORD_COLUMNS, as_key
from aggdesign.files.data.traits import Traits
from aggdesign.files.data.writing.design_records import DesignRecord, design_records
from aggdesign.study import Arm, Output, Study
from aggdesign.study.datasets import IndividualData
from aggdesign.study.language.expressions import Name

_Columns = dict[str, NDArray[Any]]
_Codes = Mapping[str, int | str]
"""What CMT holds for each state, or DVID for each output."""
_COLUMN_ORDER = "ID TIME DV AMT EVID MDV CMT DVID RATE DUR II ADDL SS CENS OCC ARM"


class _ArmPart(NamedTuple):
    """One arm's share of the table: the records of one subject, and the columns of all."""

    records: list[DesignRecord]
    columns: _Columns


def records_table(study: Study, traits: Traits, data: IndividualData, template: bool) -> Table:
    """A simulated trial as event records, with only the columns that it needs.

    CMT counts the model's states and DVID its outputs, from 1, unless [data] gives them other codes.

    Args:
        study: Its arms give the doses and the samples.
        traits: What the model's equations imply for its records.
        data: A trial of these arms, with their subjects in order.
        template: Leave DV empty, with MDV 0, for another program to fill.
    """
    covariates = list(dict.fromkeys(name for arm in study.arms for name in arm.covariates))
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
    }


def _check_covariate_names(study: Study, covariates: list[str], written: list[str]) -> None:
    """A covariate is a column, so it cannot have the name of one that means something else."""
    reserved = {name.casefold() for name in (*RECORD_COLUMNS.split(), *written)} - {"arm"}
    for name in covariates:
        if name.casefold() not in reserved or _is_duration_of_every_dose(study, name):
            continue
        arm_number = next(number for number, arm in enumerate(study.arms, 1) if name in arm.covariates)
        cause = f"In records, a column {name} would not be read as a covariate alone"
        raise InputError(cause, "Give the covariate another name", f"arms[{arm_number}].covariates.{name}")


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
        subjects = slice(first_subject, first_subject + arm.subjects)
        covariate_values = _covariate_values(arm, data, subjects)
        records = design_records(study, traits, arm.schedule, covariate_values)
        shared = _shared_columns(records, state_codes, output_codes)
        columns = {name: np.tile(values, arm.subjects) for name, values in shared.items()}
        columns |= _observation_columns(study, data, subjects, records, template)
        ids = np.arange(subjects.start, subjects.stop) + 1
        columns["ID"] = np.repeat(ids, len(records))
        columns["ARM"] = np.full(arm.subjects * len(records), arm_number)
        for name in covariates:
            values = covariate_values.get(name, np.full(arm.subjects, np.nan))
            columns[name] = np.repeat(values, len(records))
        yield _ArmPart(records, columns)
        first_subject = subjects.stop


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


def _covariate_values(arm: Arm, data: IndividualData, subjects: slice) -> dict[str, Floats]:
    """The arm's covariates, each of shape (subjects,)."""
    schedule_indices, of_subject = np.unique(data.schedule_of[subjects], return_inverse=True)
    schedules = [data.schedules[index] for index in schedule_indices.tolist()]
    values = np.array([[value for _, value in schedule.covariates] for schedule in schedules])
    return {name: values[of_subject, column] for column, (name, _) in enumerate(arm.schedule.covariates)}


def _shared_columns(records: list[DesignRecord], state_codes: _Codes, output_codes: _Codes) -> _Columns:
    """The columns that are the same for every subject of the arm. An output that is a state has its CMT."""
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
        "SS": np.array([int(record.steady) for record in records]),
        "OCC": np.array([record.occasion + 1 for record in records]),
    }


def _code_column(names: list[str], codes: _Codes) -> NDArray[Any]:
    cells = [codes.get(name, 0) for name in names]
    has_text = any(isinstance(cell, str) for cell in cells)
    return np.array(cells, dtype=object if has_text else np.int64)


def _observation_columns(
    study: Study, data: IndividualData, subjects: slice, records: list[DesignRecord], template: bool
) -> _Columns:
    """DV, MDV and CENS of an arm's subjects, one subject after another."""
    shape = (subjects.stop - subjects.start, len(records))
    dv = np.full(shape, np.nan)
    mdv = np.ones(shape, dtype=np.int64)
    cens = np.zeros(shape, dtype=np.int64)
    for index, record in enumerate(records):
        sample = record.sample
        if sample is None:
            continue
        if template:
            mdv[:, index] = 0
            continue
        values = data.values[subjects, sample.column]
        can_be_fitted = _can_be_fitted(study.model.outputs[sample.output], values)
        dv[can_be_fitted, index] = values[can_be_fitted]
        mdv[:, index] = ~can_be_fitted
        if data.limits is not None:
            cens[:, index] = np.isfinite(data.limits[subjects, sample.column])
    return {"DV": dv.ravel(), "MDV": mdv.ravel(), "CENS": cens.ravel()}


def _can_be_fitted(output: Output, values: Floats) -> Bools:
    """Which values the output's error can describe. 0 is none under a log or a purely proportional error."""
    is_finite = np.isfinite(values)
    if output.transform:
        return is_finite & (values > 0)
    if output.has_additive_error:
        return is_finite
    return is_finite & (values != 0)
