"""`simulate`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from aggdesign.api.studies import FilePath, StudyLike, as_study, placing_faults
from aggdesign.assess.simulation.replicates import stream
from aggdesign.assess.sizes.check import check_size_without_method
from aggdesign.core.errors import InputError
from aggdesign.core.results import Result, Table
from aggdesign.core.text.files import check_writable
from aggdesign.engine.compiler.traits import model_traits
from aggdesign.files.data.writing.records import records_table
from aggdesign.files.data.writing.summaries import summaries_table
from aggdesign.files.tables.cells import MAX_CELLS
from aggdesign.generators.expected import expected_data
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.moments.summaries import summarise
from aggdesign.study import Arm, Study, limits
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData, Summary

MOST_RECORDS = 5_000_000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Simulation(Result):
    """Simulated data. `fit` takes this result as it is, and `to_frame` gives its table."""

    command: ClassVar[str] = "simulate"

    kind: str
    data: Dataset
    records: Table
    out: str | None

    def conclusion(self) -> str:
        return f"{len(self.records.rows)} rows of {self.kind}" + (f" are in {self.out}." if self.out else ".")

    def tables(self) -> Sequence[Table]:
        return [self.records]

    def fields(self) -> Mapping[str, Any]:
        return {
            "kind": self.kind,
            "rows": len(self.records.rows),
            "columns": self.records.columns,
            "out": self.out,
        }


def simulate(
    study: StudyLike,
    aggregate: bool = False,
    expected: bool = False,
    out: FilePath | None = None,
    *,
    template: bool = False,
    seed: int = 0,
    jobs: int | None = None,
) -> Simulation:
    """One trial's records, its summary (`aggregate`), the `expected` summary, or a `template` with no
    observations.
    """
    study, seed = as_study(study), Integration(seed).seed
    if aggregate + expected + template > 1:
        raise InputError("aggregate, expected and template each ask for another table", "Choose one")
    if not study.arms:
        raise InputError(
            "The study has no arms", "Add [[arms]] with subjects, doses and samples", file=study.source
        )
    check_writable(out)
    data: Dataset
    with placing_faults(study):
        if expected or aggregate:
            _check_summarisable(study, expected)
        if expected:
            check_size_without_method("simulate --expected", study)
            data, _, _, notes = expected_data(study, seed, jobs=jobs)
            kind, table = (
                "expected summaries",
                summaries_table(study, list(zip(study.arms, data.summaries, strict=True)), "n"),
            )
        else:
            size = sum(arm.subjects * len(arm.schedule.events) for arm in study.arms)
            limits.at_most(MOST_RECORDS, size, "simulated records", "arms")
            check_size_without_method("simulate", study)
            data = TrialSimulator(study, every_covariate=not aggregate).draw(stream(seed, 0))
            notes = data.notes
            if aggregate:
                pairs = list(_by_arm(study, data))
                data = AggregateData(tuple(summary for _, summary in pairs))
                kind, table = "summaries", summaries_table(study, pairs, study.data.denominator)
            else:
                kind, table = (
                    "records without observations" if template else "records",
                    records_table(study, model_traits(study.model), data, template),
                )
                notes += (*_duration_warnings(table), *_size_warnings(table))
    result = Simulation(
        kind=kind,
        data=data,
        records=table,
        out=None if out is None else str(out),
        study=study,
        seed=seed,
        warnings=tuple(dict.fromkeys((*study.warnings, *notes))),
    )
    if out is not None:
        result.to_csv(out)
    return result


def _check_summarisable(study: Study, expected: bool) -> None:
    for number, arm in enumerate(study.arms, 1):
        if used := [name for name in arm.distributions if name in study.model.covariate_names]:
            cause = (
                f"The model uses '{used[0]}', which differs between subjects, so one summary cannot "
                "describe the arm"
            )
            raise InputError(cause, "Give it one value, or simulate records", f"arms[{number}].covariates")
        if arm.subjects < 2 and not expected:
            raise InputError("One subject has no spread", "Simulate records", f"arms[{number}].subjects")


def _by_arm(study: Study, trial: IndividualData) -> Iterator[tuple[Arm, Summary]]:
    for index, (name, arm) in enumerate(zip(study.arm_names, study.arms, strict=True)):
        rows = (trial.schedule_of == index) & ~np.isnan(trial.values).all(axis=1)
        own = replace(
            trial,
            schedule_of=trial.schedule_of[rows],
            values=trial.values[rows],
            limits=None if trial.limits is None else trial.limits[rows],
        )
        yield (
            arm,
            replace(max(summarise(study.model, own).summaries, key=lambda one: one.subjects), name=name),
        )


def _size_warnings(records: Table) -> tuple[str, ...]:
    cells = (len(records.rows) + 1) * len(records.columns)
    if cells <= MAX_CELLS:
        return ()
    return (f"These records have {cells:,} cells, and `fit` reads a file of at most {MAX_CELLS:,}.",)


def _duration_warnings(records: Table) -> tuple[str, ...]:
    if "DUR" not in records.columns:
        return ()
    return (
        "Infusions whose rate f() scales are written with RATE -2, and their length in DUR. In NONMEM, set "
        "the compartment's duration parameter to DUR.",
    )
