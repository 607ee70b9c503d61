"""A study together with what its files held when a command began.

A Study only describes. A command resolves it once and passes the resolved study down, also to workers that
cannot see the files. Results hold the description again, so their study reads its files afresh.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pydantic import Field

from aggdesign.core.errors import InputError
from aggdesign.core.warnings import Warnings
from aggdesign.study.paths import NamedFile
from aggdesign.study.settings.scenarios import ResolvedScenario
from aggdesign.study.settings.uncertainty import Estimates, Spreads
from aggdesign.study.study import Study

if TYPE_CHECKING:
    from aggdesign.core.arrays import Floats
    from aggdesign.study.datasets import Dataset
    from aggdesign.study.model.model import Model


@dataclass(frozen=True, eq=False)
class Profiles:
    """An exported population: one simulated curve for each subject.

    Attributes:
        source: The file, for messages.
        ids: Each subject's label.
        times: (subjects, points), padded with NaN to the longest curve.
        values: For each column of the file, the curves in the shape of `times`.
        time_unit: The unit that the file states, if any.
        warnings: About how the file was read.
    """

    source: str
    ids: tuple[str, ...]
    times: "Floats"
    values: Mapping[str, "Floats"]
    time_unit: str | None = None
    warnings: Warnings = ()


@dataclass(frozen=True)
class SbmlText:
    """An SBML file's path and text."""

    source: str
    text: str


@dataclass(frozen=True, eq=False)
class DataSoFar:
    """The data of an interim analysis, whose design stands in for the prior that summarises them.

    Attributes:
        readings: Each model that was fitted, the study's own first, with the data as they were read for it.
    """

    readings: "tuple[tuple[Model, tuple[Dataset, ...]], ...]"

    def read_for(self, model: "Model") -> "tuple[Dataset, ...]":
        """The data with the covariates and doses that these equations take; else as the study's own does."""
        matching = (data for fitted, data in self.readings if fitted.system == model.system)
        return next(matching, self.readings[0][1])


PriorSource = Study | Estimates | DataSoFar
"""What an entry of `optimize.prior` stands for."""


@dataclass(frozen=True, eq=False)
class Contents:
    """What the files of a study hold."""

    generator: Profiles | SbmlText | None = None
    generator_digest: str = ""
    """The SHA-256 of the generator's file."""
    priors: tuple[PriorSource, ...] = ()
    """One for each entry of `optimize.prior`."""
    uncertainties: Mapping[str, Estimates] = field(default_factory=dict)
    """The fit in the file that a table's `uncertainty` names, by the table's name."""
    scenarios: tuple[ResolvedScenario, ...] = ()
    """One for each of `optimize.scenarios`."""


class ResolvedStudy(Study):
    """A study within one command. `unchecked` and `at_values` keep the contents; `replace` does not."""

    contents: Any = Field(None, exclude=True, repr=False)

    @classmethod
    def of(cls, study: Study, contents: Contents) -> "ResolvedStudy":
        """The study with these contents attached. Nothing is checked again."""
        return study.recast(cls, contents=contents)

    def description(self) -> Study:
        """The study alone, as a result holds it."""
        study = self.recast(Study)
        if any(arm.population for arm in self.arms):
            return study.unchecked(arms=tuple(arm.description() for arm in self.arms))
        return study

    def replace(self, **changes: Any) -> Study:  # type: ignore[override]
        """A changed description. It may name other files, so it has to be resolved again."""
        return self.recast(Study).replace(**changes)


def names_files(study: Study) -> bool:
    """Whether there is anything to resolve. A study that names no prior, population or generator is whole."""
    return has_contents(study) or any(arm.population for arm in study.arms)


def has_contents(study: Study) -> bool:
    """Whether it names a prior, scenarios, a fit as an uncertainty, or a generator's file."""
    of_generator = study.generator and study.generator.file_name
    return bool(study.optimize.prior or study.optimize.scenarios or of_generator or uncertainty_files(study))


def uncertainty_files(study: Study) -> dict[str, NamedFile]:
    """The tables whose `uncertainty` names a file, each with that file."""
    stated = {table: _stated_uncertainty(study, table) for table in ("optimize", "generator")}
    return {table: file for table, file in stated.items() if isinstance(file, NamedFile)}


def uncertainty_of(study: Study, table: str) -> Spreads:
    """The `uncertainty` of "optimize" or "generator" in a resolved study, with a fit in place of its file."""
    stated = _stated_uncertainty(study, table)
    return contents_of(study).uncertainties[table] if isinstance(stated, NamedFile) else stated


def _stated_uncertainty(study: Study, table: str) -> Spreads | NamedFile:
    keys = getattr(study, table)
    return vars(keys).get("uncertainty", {}) if keys else {}


def contents_of(study: Study) -> Contents:
    """What the study's files held when it was resolved. Its arms carry those of their populations."""
    if isinstance(study, ResolvedStudy):
        return study.contents
    if has_contents(study):
        raise InputError("The study's files have not been read", "Pass it to one of aggdesign's commands")
    return Contents()
