"""A study: the model that will be fitted, the design, and optionally what really produces the data."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SkipValidation, ValidationInfo
from pydantic.json_schema import SkipJsonSchema

from aggdesign.core.errors import InputError
from aggdesign.core.text.decimal_commas import AmbiguousList
from aggdesign.core.text.files import path_from
from aggdesign.core.text.places import within
from aggdesign.core.warnings import Warnings
from aggdesign.study.base import Frozen, FrozenDict, Named, Real
from aggdesign.study.checks.cross_checks import check_study
from aggdesign.study.checks.warnings import structural_warnings, value_warnings
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.arm_changes import changed_arm, index_of_arm
from aggdesign.study.model.derived import DerivedEntry
from aggdesign.study.model.model import Model
from aggdesign.study.paths import NamedFile, changed_fields
from aggdesign.study.settings.analysis import Analysis
from aggdesign.study.settings.data_mapping import DataMapping
from aggdesign.study.settings.generator import Generator, generator_for
from aggdesign.study.settings.optimize import Optimize
from aggdesign.study.settings.protocol import ProtocolSettings
from aggdesign.study.settings.questions import Questions


def _dotted(table: Any, levels: int = 2) -> Any:
    """TOML reads `iiv_var.CL = 0.1` as a table in a table; results call it "iiv_var.CL"."""
    if not isinstance(table, Mapping) or not levels:
        return table
    flat: dict[str, Any] = {}
    for key, item in table.items():
        if isinstance(item, Mapping):
            inner = _dotted(item, levels - 1)
            flat |= {f"{key}.{inner_key}": value for inner_key, value in inner.items()}
        else:
            flat[key] = item
    return flat


def _generator_keys(given: Any, info: ValidationInfo) -> Any:
    """A Model serves as a generator, and outputs inherit from the study's model."""
    return generator_for(given, info.data.get("model"))


def _included_from(folder: str, table: Any) -> Any:
    """A table's `file` is looked for in the study's folder, as its other paths are, before anywhere else."""
    if not isinstance(table, Mapping) or not isinstance(table.get("file"), str | os.PathLike):
        return table
    beside = path_from(folder, table["file"])
    return {**table, "file": beside} if os.path.exists(beside) else table


def _moved(old: str, new: str, path: NamedFile) -> NamedFile:
    """The paths that started from a study's folder follow it."""
    return path.starting_from(os.path.abspath(new)) if path.folder == os.path.abspath(old) else path


class Study(Frozen):
    """A model and a design. Its parts may be given as objects or as dicts with the study file's keys.

    A study is frozen, and is checked when it is made. `replace`, `with_arm` and `with_values` give changed
    copies.

    Examples:
        >>> import aggdesign as ad
        >>> model = ad.Model(
        ...     "cp = central / V\\nd/dt(central) = -CL * cp",
        ...     parameters={"CL": {"value": 2, "iiv_sd": 0.3}, "V": {"value": 20}},
        ...     outputs={"cp": {"prop_sd": 0.1}},
        ... )
        >>> dose = {"amount": 100, "to": "central"}
        >>> study = ad.Study(model, [{"subjects": 24, "doses": [dose], "samples": {"cp": [1, 24]}}])
        >>> study.with_values({"CL": 3}).model.values["CL"]
        3.0
    """

    title: str = Field("", description="Shown above results.")
    time_unit: Literal["s", "min", "h", "day"] = Field("h", description="The unit of all times.")
    units: Annotated[Named[str], BeforeValidator(_dotted)] = Field(
        FrozenDict(), description="Labels for tables and plots, by name. They convert nothing."
    )
    model: Model = Field(description="The model that will be fitted.")
    generator: Annotated[Generator | None, BeforeValidator(_generator_keys)] = Field(
        None, description="What produces the data, when that is not the model."
    )
    reference: Annotated[Named[Real], BeforeValidator(_dotted)] = Field(
        FrozenDict(), description="The values that bias is measured against."
    )
    arms: tuple[Arm, ...] = Field((), description="The design. A file used only for fitting needs none.")
    derived: Named[DerivedEntry] = Field(FrozenDict(), description="Quantities such as AUC and Cmax.")
    analysis: Analysis = Field(default_factory=Analysis, description="How the trial will be analysed.")
    protocol: ProtocolSettings = Field(default_factory=ProtocolSettings, description="The clinic's clock.")
    optimize: Optimize = Field(default_factory=Optimize, description="What `optimize` may change, and why.")
    data: DataMapping = Field(default_factory=DataMapping, description="How a data set maps to the model.")
    questions: Questions = Field(default_factory=Questions, description="Settings of the further commands.")
    source: str = Field("", exclude=True, repr=False, description="The file it was read from, as named.")
    folder: str = Field("", exclude=True, repr=False, description="The absolute folder its paths start from.")
    text: str = Field("", exclude=True, repr=False, description="That file's text.")
    ambiguous_lists: SkipJsonSchema[SkipValidation[tuple[AmbiguousList, ...]]] = Field(
        (), exclude=True, repr=False
    )
    """The lists in that text that may hold a decimal comma."""

    def __init__(self, /, model: Any = None, arms: Any = None, **keys: Any) -> None:
        given = {"model": model, "arms": arms}
        keys = {key: value for key, value in given.items() if value is not None} | keys
        if isinstance(keys.get("folder"), str | os.PathLike) and keys["folder"]:
            keys["folder"] = os.path.abspath(keys["folder"])
            for key in keys.keys() & {"model", "generator"}:
                keys[key] = _included_from(keys["folder"], keys[key])
        super().__init__(**keys)
        self.__dict__.update(changed_fields(self, self._placed))

    def _placed(self, path: NamedFile) -> NamedFile:
        """A path that is new to the study starts from its folder, or else from the working directory."""
        return path if path.folder else path.starting_from(os.path.abspath(self.folder))

    def description(self) -> "Study":
        """The study alone, without anything that a command has read for it."""
        return self

    @cached_property
    def warnings(self) -> Warnings:
        """Things that are allowed, but are usually mistakes."""
        of_text = (ambiguous.warning for ambiguous in self.ambiguous_lists)
        return (*of_text, *value_warnings(self.model), *self._structural_warnings)

    @cached_property
    def _structural_warnings(self) -> Warnings:
        return tuple(dict.fromkeys(structural_warnings(self)))

    @cached_property
    def arm_names(self) -> tuple[str, ...]:
        """A distinct label for each arm: its name, or "arm 2"."""
        uses = Counter(arm.name for arm in self.arms)
        labels = []
        for number, arm in enumerate(self.arms, 1):
            if not arm.name:
                labels.append(f"arm {number}")
            elif uses[arm.name] == 1:
                labels.append(arm.name)
            else:
                labels.append(f"{arm.name} ({number})")
        return tuple(labels)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with these keys changed. A warning about a list goes when that list does."""
        copy = super().replace(**changes)
        if copy.folder != self.folder:
            copy = copy.unchecked(**changed_fields(copy, partial(_moved, self.folder, copy.folder)))
        if copy.ambiguous_lists:
            keys = copy.model_dump(warnings=False)
            remaining = tuple(ambiguous for ambiguous in copy.ambiguous_lists if ambiguous.is_among(keys))
            copy = copy.unchecked(ambiguous_lists=remaining)
        return copy

    def with_arm(self, arm: str | int | None = None, /, **changes: Any) -> Self:
        """A validated copy with one arm changed.

        Args:
            arm: Its name, or its index in `arms`. It may be left out if there is only one.
            **changes: Keys of an `Arm`, such as `subjects`, `samples` and `doses`. `samples` takes the place
                of any visits too, and may be a plain list if one output is sampled. `amount` changes the
                amount alone: one number, or a list with one for each entry of the doses.

        Examples:
            >>> import aggdesign as ad
            >>> study = ad.load("examples/warfarin.toml").with_arm(subjects=48, samples=[1, 24], amount=50)
            >>> study.arms[0].subjects, study.arms[0].samples, study.arms[0].doses[0].amount
            (48, {'cp': (1.0, 24.0)}, 50.0)
        """
        return self._with_changed_arms([index_of_arm(arm, self.arm_names)], changes)

    def with_arms(self, **changes: Any) -> Self:
        """A validated copy with the changes of `with_arm` made to every arm."""
        index_of_arm(0, self.arm_names)
        return self._with_changed_arms(range(len(self.arms)), changes)

    def _with_changed_arms(self, indices: Iterable[int], changes: Mapping[str, Any]) -> Self:
        arms = list(self.arms)
        for index in indices:
            try:
                arms[index] = changed_arm(arms[index], changes)
            except InputError as error:
                raise within(f"arms[{index + 1}]", error) from None
        return self.replace(arms=arms)

    def with_values(self, values: Mapping[str, float]) -> Self:
        """A validated copy with other values of the model's population parameters.

        Args:
            values: By their names in results, such as "CL" or "iiv_var.CL". Typical values are on their
                natural scale, and spreads are variances.
        """
        values = dict(values)  # It may be a pandas Series.
        copy = self.unchecked(model=self.model.with_values(values))
        if values.keys() <= self.model.parameters.keys():
            # No check across tables and no structural warning looks at a typical value.
            copy.__dict__["_structural_warnings"] = self._structural_warnings
        else:
            copy._verify()
        return copy

    def at_values(self, values: Mapping[str, float]) -> Self:
        """For inner loops: `with_values` without the bounds and limits, which a trial point may pass."""
        return self.unchecked(model=self.model.at_values(values))

    def _verify(self) -> None:
        check_study(self)
