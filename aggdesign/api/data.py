"""Data sets from files, frames, simulations and published models."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from aggdesign.api.studies import StudyLike, as_study, described, placing_faults
from aggdesign.core.errors import InputError
from aggdesign.core.text.ledger import note_input
from aggdesign.engine.compiler.traits import model_traits
from aggdesign.files.data.reading import read_datasets
from aggdesign.study import Arm, Generator, Study
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData
from aggdesign.study.settings.generator import as_generator


def read_data(model: StudyLike, data: Any, covariance: Any = None) -> Dataset:
    """Read individual records or summaries once, for several fits.

    Args:
        model: A `Study`, or the path of a study file. Its `[data]` table says how the columns map to its
            model.
        data: The path of a CSV, text or xlsx file, or a DataFrame.
        covariance: A table of covariance matrices for the summaries, as a path or a DataFrame. Default: none.

    Returns:
        `IndividualData` for records, or `AggregateData` for summaries. `fit` takes either.

    Raises:
        InputError: The table cannot be read, is ambiguous, or does not suit the model.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> trial = ad.simulate(study, out="trial.csv")
        >>> records = ad.read_data(study, "trial.csv")
        >>> records.values.shape  # subjects, samples
        (32, 8)
    """
    (dataset,) = datasets_of(as_study(model), [data], covariance)
    return dataset


def datasets_of(study: Study, given: Sequence[Any], covariance: Any, seed: int = 0) -> list[Dataset]:
    """One data set for each entry of `given`, in its order.

    Args:
        study: The study that is to be fitted.
        given: Tables, data sets, results of `simulate`, and studies of published models.
        covariance: A table of covariance matrices for the summaries among the tables, or None.
        seed: For the draws behind a published model's summaries.
    """
    entries = [entry.data if _is_simulation(entry) else entry for entry in given]
    sources = []
    for entry in entries:
        if isinstance(entry, IndividualData | AggregateData):
            if entry.source:
                note_input(entry.source)
        elif not _is_study(entry):
            sources.append(entry)
    # The tables are read together, because they share the covariance matrices.
    tables = iter(read_datasets(sources, study, covariance, model_traits(study.model)))
    datasets: list[Dataset] = []
    for entry in entries:
        if _is_study(entry):
            datasets.append(_published_summaries(study, described(entry), seed))
        elif isinstance(entry, IndividualData | AggregateData):
            datasets.append(entry)
        else:
            datasets.append(next(tables))
    return datasets


def _is_simulation(entry: Any) -> bool:
    """Asked of the class, because a DataFrame has its columns as attributes."""
    return getattr(type(entry), "command", "") == "simulate"


def _is_study(entry: Any) -> bool:
    if isinstance(entry, str | os.PathLike):
        return os.fspath(entry).lower().endswith(".toml")
    return isinstance(entry, Study)


def _published_summaries(study: Study, published: Study, seed: int) -> AggregateData:
    """The summaries that a published model implies for its own arms."""
    from aggdesign.generators.expected import expected_data

    if not published.arms:
        raise InputError(
            "A published model counts as data only with its design", "Add its [[arms]]", file=published.source
        )
    if published.time_unit != study.time_unit:
        raise InputError(
            f"Its times are in {published.time_unit}, and the model's in {study.time_unit}",
            "Use one unit",
            file=published.source,
        )
    generator = published.generator or as_generator(published.model)
    arms = published.arms
    dosed_states = {dose.to for arm in arms for dose in arm.doses}
    unknown_states = dosed_states - set(study.model.system.states)
    model_state = study.data.dose_to
    if isinstance(model_state, str) and model_state and len(unknown_states) == 1:
        (published_state,) = unknown_states
        generator = _with_state_renamed(generator, published_state, model_state)
        arms = tuple(_with_doses_moved(arm, published_state, model_state) for arm in arms)
    with placing_faults(published):
        data = {"columns": published.data.columns}  # They name those of its population files too.
        implied = Study(study.model, arms, generator=generator, time_unit=study.time_unit, data=data)
        expected = expected_data(as_study(implied), seed)
    summaries = tuple(replace(summary, source=published.source) for summary in expected.data.summaries)
    return AggregateData(summaries, published.source, expected.warnings)


def _with_state_renamed(generator: Generator, published_state: str, model_state: str) -> Generator:
    """The generator, with doses into `model_state` entering where those into `published_state` did."""
    rename = dict(generator.rename)
    rename[model_state] = rename.get(published_state, published_state)
    rename.pop(published_state, None)
    return generator.replace(rename=rename)


def _with_doses_moved(arm: Arm, published_state: str, model_state: str) -> Arm:
    doses = [dose.replace(to=model_state) if dose.to == published_state else dose for dose in arm.doses]
    return arm.replace(doses=doses)
