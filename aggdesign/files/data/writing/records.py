"""Simulated records as a table that `fit` reads with the same study. NONMEM and nlmixr2 read it too."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggdesign.core.arrays import ColumnRows, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.files.data.mapping import RECORD_COLUMNS, code
from aggdesign.files.data.traits import Traits
from aggdesign.files.data.writing.design_records import DesignRecord, design_records
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import IndividualData
from aggdesign.study.language.expressions import Name

Columns = dict[str, NDArray[Any]]
_ORDER = "ID TIME DV AMT EVID MDV CMT DVID RATE DUR II ADDL SS CENS OCC ARM"


def records_table(study: Study, traits: Traits, data: IndividualData, template: bool) -> Table:
    """CMT counts the model's states and DVID its outputs, from 1, unless [data] gives them other codes."""
    covariates = list(dict.fromkeys(name for arm in study.arms for name in arm.covariates))
    arms = list(_arms(study, traits, data, covariates, template))
    records = [record for own, _ in arms for record in own]
    wanted = _optional_columns(study, records) | {"CENS": data.limits is not None and not template}
    names = [name for name in _ORDER.split() if wanted.get(name, True)]
    _check_covariates(study, covariates, names)
    names += [name for name in covariates if name not in names]
    columns = [np.concatenate([own.pop(name) for _, own in arms]) for name in names]
    return Table("data", "Records", names, ColumnRows(columns, absent="."), shown=False)


def _optional_columns(study: Study, records: list[DesignRecord]) -> dict[str, bool]:
    model = study.model
    modelled = model.system.of_kind("dur").keys() | model.system.of_kind("infusion_rate").keys()
    has_occasions = any(len(arm.occasions) > 1 for arm in study.arms)
    varies = any(parameter.iov is not None for parameter in model.parameters.values())
    is_steady = any(record.steady for record in records)
    return {
        "DVID": len(model.outputs) > 1 or isinstance(study.data.observed, Mapping),
        "RATE": any(record.rate or record.state in modelled for record in records),
        "DUR": any(record.duration for record in records),
        "II": is_steady,
        "ADDL": any(record.additional for record in records),
        "SS": is_steady,
        "OCC": has_occasions or varies or study.data.occasion is not None,
    }


def _check_covariates(study: Study, covariates: list[str], written: list[str]) -> None:
    """A covariate is a column, so it cannot have the name of one that means something else."""
    reserved = {name.casefold() for name in (*RECORD_COLUMNS.split(), *written)} - {"arm"}
    durations = study.model.system.of_kind("dur")
    doses = [dose for arm in study.arms for dose in arm.doses]
    for name in covariates:
        is_the_duration = name.casefold() == "dur" and all(
            dose.to in durations
            and durations[dose.to].expression == Name(name)
            and dose.duration is dose.rate is None
            for dose in doses
        )
        if name.casefold() in reserved and not is_the_duration:
            number = next(k for k, arm in enumerate(study.arms, 1) if name in arm.covariates)
            cause = f"In records, a column {name} would not be read as a covariate alone"
            raise InputError(cause, "Give the covariate another name", f"arms[{number}].covariates.{name}")


def _arms(
    study: Study, traits: Traits, data: IndividualData, covariates: list[str], template: bool
) -> Iterator[tuple[list[DesignRecord], Columns]]:
    """Each arm's records, and its part of every column."""
    model = study.model
    dosed = {dose.to for arm in study.arms for dose in arm.doses}
    sampled = {name for arm in study.arms for name, times in arm.samples.items() if times}
    compartments = _codes(model.system.states, study.data.dose_to, dosed)
    outputs = _codes(tuple(model.outputs), study.data.observed, sampled)
    first = 0
    for number, arm in enumerate(study.arms, 1):
        subjects = slice(first, first + arm.subjects)
        own = _covariates(arm, data, subjects)
        records = design_records(study, traits, arm.schedule, own)
        shared = _shared_columns(records, compartments, outputs)
        columns = {name: np.tile(values, arm.subjects) for name, values in shared.items()}
        columns |= _observations(study, data, subjects, records, template)
        columns["ID"] = np.repeat(np.arange(first, subjects.stop) + 1, len(records))
        columns["ARM"] = np.full(len(columns["ID"]), number)
        for name in covariates:
            columns[name] = np.repeat(own.get(name, np.full(arm.subjects, np.nan)), len(records))
        first = subjects.stop
        yield records, columns


def _codes(names: Sequence[str], stated: str | Mapping[str, str] | None, used: set[str]) -> dict[str, Any]:
    """The code by which [data] knows each state or output: a number if it can, and otherwise the name."""
    codes: dict[str, Any] = {name: number for number, name in enumerate(names, 1)}
    if isinstance(stated, Mapping):
        numbers = {name: int(code(key)) for key, name in stated.items() if code(key).lstrip("0").isdigit()}
        return codes | {name: name for name in used} | numbers
    return codes if stated is None or used <= {stated} else {name: name for name in names}


def _covariates(arm: Arm, data: IndividualData, subjects: slice) -> dict[str, Floats]:
    distinct, place = np.unique(data.schedule_of[subjects], return_inverse=True)
    values = np.array([[value for _, value in data.schedules[k].covariates] for k in distinct.tolist()])
    return {name: values[place, k] for k, (name, _) in enumerate(arm.schedule.covariates)}


def _shared_columns(
    records: list[DesignRecord], compartments: dict[str, Any], outputs: dict[str, Any]
) -> Columns:
    """The columns that are the same for every subject of the arm."""

    def coded(codes: list[Any]) -> NDArray[Any]:
        return np.array(codes, dtype=object if any(isinstance(one, str) for one in codes) else np.int64)

    observed = [record.sample.output if record.sample else "" for record in records]
    states = [record.state or output for record, output in zip(records, observed, strict=True)]
    return {
        "TIME": np.array([record.time for record in records], dtype=np.float64),
        "AMT": np.array([record.amount for record in records], dtype=np.float64),
        "EVID": np.array([record.evid for record in records]),
        "CMT": coded([compartments.get(state, 0) for state in states]),
        "DVID": coded([outputs.get(output, 0) for output in observed]),
        "RATE": np.array([record.rate for record in records], dtype=np.float64),
        "DUR": np.array([record.duration for record in records], dtype=np.float64),
        "II": np.array([record.interval for record in records], dtype=np.float64),
        "ADDL": np.array([record.additional for record in records]),
        "SS": np.array([int(record.steady) for record in records]),
        "OCC": np.array([record.occasion + 1 for record in records]),
    }


def _observations(
    study: Study, data: IndividualData, subjects: slice, records: list[DesignRecord], template: bool
) -> Columns:
    """A value that the output's error cannot describe is missing: 0 under a log or a proportional error."""
    shape = (subjects.stop - subjects.start, len(records))
    values = np.full(shape, np.nan)
    missing = np.ones(shape, dtype=np.int64)
    censored = np.zeros(shape, dtype=np.int64)
    for place, record in enumerate(records):
        if record.sample is None:
            continue
        if template:
            missing[:, place] = 0
            continue
        output = study.model.outputs[record.sample.output]
        own = data.values[subjects, record.sample.column]
        usable = np.isfinite(own) & (own > 0 if output.transform else (own != 0) | bool(output.add))
        values[usable, place] = own[usable]
        missing[:, place] = ~usable
        if data.limits is not None:
            censored[:, place] = np.isfinite(data.limits[subjects, record.sample.column])
    return {"DV": values.ravel(), "MDV": missing.ravel(), "CENS": censored.ravel()}
