"""The kinds of source. A module is imported only when a study needs it."""

import importlib

from pydantic import Field

from aggdesign.generators.source import Source
from aggdesign.generators.support import check_support
from aggdesign.study import Study
from aggdesign.study.resolved import ResolvedStudy, contents_of

SOURCES = {
    "equations": "equations:EquationSource",
    "profiles": "profiles:ProfileSource",
    "sbml": "sbml.source:SbmlSource",
    "function": "function:FunctionSource",
}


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
    generator = study.generator
    module, name = SOURCES["equations" if generator is None else generator.kind].split(":")
    kind = getattr(importlib.import_module(f"aggdesign.generators.sources.{module}"), name)
    warnings = check_support(study, kind.supports)
    source = kind(study)
    source.notes += warnings
    return source
