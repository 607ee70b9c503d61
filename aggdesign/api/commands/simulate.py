"""`simulate`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aggdesign.api.studies import FilePath, StudyLike, as_study, placing_faults
from aggdesign.assess.simulation.replicates import stream
from aggdesign.assess.sizes.check import check_size_without_method
from aggdesign.core.errors import InputError
from aggdesign.core.results import Result, Table
from aggdesign.core.text.files import check_writable
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.engine.compiler.traits import model_traits
from aggdesign.files.data.summaries.design import pooled_covariates, pooling_text
from aggdesign.files.data.writing.records import records_table
from aggdesign.files.data.writing.summaries import summaries_table
from aggdesign.files.tables.cells import MAX_CELLS
from aggdesign.generators.expected import check_summarised, expected_data
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.moments.summaries import summarise
from aggdesign.study import Study, limits
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData, Summary

MOST_RECORDS = 5_000_000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Simulation(Result):
    """Simulated data. `fit` takes this result as it is, and `to_frame` gives its table.

    Attributes:
        kind: "records", "records without observations", "summaries" or "expected summaries".
        data: The data as `fit` uses them.
        records: The data as they are written to a file.
        out: That file, if one was asked for.
    """

    command: ClassVar[str] = "simulate"

    kind: str
    data: Dataset
    records: Table
    out: str | None

    def conclusion(self) -> str:
        """How many rows there are, and where."""
        rows = f"{len(self.records.rows)} rows of {self.kind}"
        return f"{rows} are in {self.out}." if self.out else f"{rows}."

    def tables(self) -> Sequence[Table]:
        """The data alone."""
        return [self.records]

    def fields(self) -> Mapping[str, Any]:
        """The shape of the table, without its cells."""
        return {
            "kind": self.kind,
            "rows": len(self.records.rows),
            "columns": self.records.columns,
            "out": self.out,
        }


class _Simulated(NamedTuple):
    """The part of a `Simulation` that depends on which table was asked for."""

    kind: str
    data: Dataset
    table: Table
    warnings: Warnings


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
    """One trial's records, its summary, or the summary that trials show on average.

    The data come from the study's generator, or else from its model. Records have NONMEM's columns.

    Args:
        study: A `Study`, or the path of a study file.
        aggregate: Give the trial's means and covariances for each arm, instead of its records.
        expected: Give the means and covariances that trials show on average.
        out: A CSV file for the table, which `fit` can read. Default: none.
        template: Give records with no observations, for simulation in another program.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use for `expected`. Default: all.

    Returns:
        The data. `fit` takes this result as it is, and `to_frame` gives its table.

    Raises:
        InputError: The study has a fault or no arms, more than one table is asked for, an arm of one
            subject is to be summarised, `out` cannot be used, or the work would be too large.
        ComputationError: Too many subjects cannot be simulated.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> print(ad.simulate(study, out="trial.csv").conclusion())
        288 rows of records are in trial.csv.
        >>> print(ad.simulate(study, aggregate=True).conclusion())
        8 rows of summaries.
    """
    study = as_study(study)
    checked_seed = Integration(seed).seed
    if sum((aggregate, expected, template)) > 1:
        raise InputError("aggregate, expected and template each ask for another table", "Choose one")
    if not study.arms:
        raise InputError(
            "The study has no arms", "Add [[arms]] with subjects, doses and samples", file=study.source
        )
    check_writable(out)
    with placing_faults(study):
        if expected:
            simulated = _expected_summaries(study, checked_seed, jobs)
        elif aggregate:
            simulated = _trial_summaries(study, checked_seed)
        else:
            simulated = _trial_records(study, checked_seed, template)
    result = Simulation(
        kind=simulated.kind,
        data=simulated.data,
        records=simulated.table,
        out=None if out is None else str(out),
        study=study,
        seed=checked_seed,
        warnings=tuple(dict.fromkeys((*study.warnings, *simulated.warnings))),
    )
    if out is not None:
        result.to_csv(out)
    return result


def _expected_summaries(study: Study, seed: int, jobs: int | None) -> _Simulated:
    check_size_without_method("simulate --expected", study)
    expected = expected_data(study, seed, jobs=jobs, pooled=True)
    return _summaries(study, "expected summaries", expected.data.summaries, "n", expected.warnings)


def _trial_summaries(study: Study, seed: int) -> _Simulated:
    for number, arm in enumerate(study.arms, 1):
        if arm.subjects < 2:
            raise InputError("One subject has no spread", "Simulate records", f"arms[{number}].subjects")
    check_summarised(study)
    trial = _draw_trial(study, seed, every_covariate=False)
    summaries = tuple(_summaries_by_arm(study, trial))
    return _summaries(study, "summaries", summaries, study.data.denominator, trial.notes)


def _summaries(
    study: Study, kind: str, summaries: tuple[Summary, ...], denominator: str, warnings: Warnings
) -> _Simulated:
    """From one summary an arm. A fit of them repeats the warnings about pooling."""
    data = AggregateData(summaries, notes=tuple(_pooling_warnings(study)))
    table = summaries_table(study, list(zip(study.arms, summaries, strict=True)), denominator)
    return _Simulated(kind, data, table, (*warnings, *data.notes))


def _trial_records(study: Study, seed: int, template: bool) -> _Simulated:
    trial = _draw_trial(study, seed, every_covariate=True, as_planned=template)
    kind = "records without observations" if template else "records"
    table = records_table(study, model_traits(study.model), trial, template)
    return _Simulated(kind, trial, table, (*trial.notes, *_record_warnings(study, table)))


def _draw_trial(study: Study, seed: int, every_covariate: bool, as_planned: bool = False) -> IndividualData:
    records = sum(arm.subjects * len(arm.schedule.events) for arm in study.arms)
    limits.at_most(MOST_RECORDS, records, "simulated records", "arms")
    check_size_without_method("simulate", study)
    return TrialSimulator(study, every_covariate, as_planned).draw(stream(seed, 0))


def _summaries_by_arm(study: Study, trial: IndividualData) -> Iterator[Summary]:
    """Each is on its typical subject's schedule. Where samples are missing, the largest group stands."""
    schedules = tuple(arm.schedule for arm in study.arms)
    arm_of = np.repeat(np.arange(len(schedules)), [arm.subjects for arm in study.arms])
    has_observations = ~np.isnan(trial.values).all(axis=1)
    for index, name in enumerate(study.arm_names):
        rows = (arm_of == index) & has_observations
        of_arm = replace(
            trial,
            schedules=schedules,
            schedule_of=arm_of[rows],
            values=trial.values[rows],
            limits=None if trial.limits is None else trial.limits[rows],
        )
        largest = max(summarise(study.model, of_arm).summaries, key=lambda summary: summary.subjects)
        yield replace(largest, name=name, arm=study.arms[index])


def _pooling_warnings(study: Study) -> Iterator[WarningText]:
    """For each arm whose summary is of subjects that the model tells apart."""
    for name, arm in zip(study.arm_names, study.arms, strict=True):
        if differing := pooled_covariates(study.model, arm):
            text = f"The summary of '{name}' {pooling_text(differing)} Simulate records to avoid that."
            yield WarningText(WarningKind.APPROXIMATION, text)


def _record_warnings(study: Study, records: Table) -> Iterator[WarningText]:
    """What to know before another program, or `fit`, reads the file."""
    has_endless_infusion = any(dose.is_endless for arm in study.arms for dose in arm.doses)
    if "DUR" in records.columns:
        text = (
            "Infusions whose rate f() scales are written with RATE -2, and their length in DUR. In NONMEM, "
            "set the compartment's duration parameter to DUR."
        )
        if has_endless_infusion:
            text += " With AMT 0, DUR is how long a steady-state infusion goes on, which NONMEM cannot read."
        yield WarningText(WarningKind.DATA_HANDLING, text)
    if "COLLECTED_FROM" in records.columns:
        yield WarningText(
            WarningKind.DATA_HANDLING,
            "A collection is written at its end, with its start in COLLECTED_FROM. NONMEM and nlmixr2 do not "
            "read that column: there, empty the compartment at each start.",
        )
    lines = len(records.rows) + 1  # with the header
    cells = lines * len(records.columns)
    if cells > MAX_CELLS:
        yield WarningText(
            WarningKind.DATA_HANDLING,
            f"These records have {cells:,} cells, and `fit` reads a file of at most {MAX_CELLS:,}.",
        )
