"""Data sets from files, frames, simulations and published models."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from aggdesign.api.studies import StudyLike, as_study, described, placing_faults
from aggdesign.core.errors import InputError
from aggdesign.core.text.ledger import note_input
from aggdesign.engine.compiler.traits import model_traits
from aggdesign.files.data.reading import read_datasets
from aggdesign.study import Generator, Study
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData


def read_data(model: StudyLike, data: Any, covariance: Any = None) -> Dataset:
    """Records or summaries from a file or a DataFrame, read as the model's [data] table says."""
    return datasets_of(as_study(model), [data], covariance)[0]


def datasets_of(study: Study, given: Sequence[Any], covariance: Any, seed: int = 0) -> list[Dataset]:
    given = [one.data if getattr(type(one), "command", "") == "simulate" else one for one in given]
    models = [
        isinstance(x, Study) or (isinstance(x, str | os.PathLike) and os.fspath(x).lower().endswith(".toml"))
        for x in given
    ]
    ready = [isinstance(one, IndividualData | AggregateData) for one in given]
    for one in compress(given, ready):
        if one.source:
            note_input(one.source)
    sources = [x for x, *other in zip(given, models, ready, strict=True) if not any(other)]
    tables = iter(read_datasets(sources, study, covariance, model_traits(study.model)))
    return [
        _published(study, described(one), seed) if is_model else one if is_ready else next(tables)
        for one, is_model, is_ready in zip(given, models, ready, strict=True)
    ]


def _published(study: Study, published: Study, seed: int) -> AggregateData:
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
    target = study.data.dose_to if isinstance(study.data.dose_to, str) else None
    absent = {dose.to for arm in published.arms for dose in arm.doses} - set(study.model.system.states)
    generator = published.generator or Generator(
        **{key: getattr(published.model, key) for key in published.model.model_fields_set}
    )
    arms = published.arms
    if target and len(absent) == 1:
        generator = generator.replace(
            rename={**generator.rename, target: generator.rename.get(*[min(absent)] * 2)}
        )
        arms = tuple(
            arm.replace(doses=[x.replace(to=target) if x.to in absent else x for x in arm.doses])
            for arm in arms
        )
        generator = generator.replace(
            rename={key: value for key, value in generator.rename.items() if key not in absent}
        )
    with placing_faults(published):
        implied = Study(study.model, arms, generator=generator, time_unit=study.time_unit)
        found = expected_data(as_study(implied), seed)
    summaries = tuple(replace(summary, source=published.source) for summary in found.data.summaries)
    return AggregateData(summaries, published.source, found.warnings)
