"""The kinds of source. A module is imported only when a study needs it."""

import importlib

from pydantic import Field

from aggdesign.generators.source import Source
from aggdesign.generators.sources.computed import ComputingSource, ReadingSource
from aggdesign.generators.support import check_support
from aggdesign.study import Study
from aggdesign.study.resolved import ResolvedStudy, contents_of

SOURCES = {
    "equations": "equations:EquationSource",
    "profiles": "profiles:ProfileSource",
    "sbml": "sbml.source:SbmlSource",
    "function": "function:FunctionSource",
}
"""Each kind of generator, with the module in `sources` and the class in it."""


class StudyOnSource(ResolvedStudy):
    """A resolved study whose subjects come from a source that is already in hand, within one search."""

    population: Source = Field(exclude=True, repr=False)


def on_source(study: Study, source: Source) -> Study:
    """The study with this source in the place of its generator's."""
    return study.recast(StudyOnSource, contents=contents_of(study), population=source)


def source_for(study: Study) -> Source:
    """What produces a resolved study's data: its generator, or else its model."""
    if isinstance(study, StudyOnSource):
        return study.population
    kind = "equations" if study.generator is None else study.generator.kind
    module, name = SOURCES[kind].split(":")
    source_type = getattr(importlib.import_module(f"aggdesign.generators.sources.{module}"), name)
    unsupported = check_support(study, source_type.supports)
    source = source_type(study)
    source.warnings += unsupported
    if isinstance(source, ReadingSource) and source.plan.computed:
        return ComputingSource(source)
    return source
