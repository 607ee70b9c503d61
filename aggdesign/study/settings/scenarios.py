"""`optimize.scenarios`: other models, values or generators that one design should serve too."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field
from pydantic.json_schema import SkipJsonSchema

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import place_of
from aggdesign.core.warnings import Warnings
from aggdesign.study.base import Frozen, FrozenDict, Label, Named, Positive, Real
from aggdesign.study.model.derived import DerivedEntry
from aggdesign.study.model.model import Model
from aggdesign.study.paths import NamedFile
from aggdesign.study.ranges import listed
from aggdesign.study.settings.generator import Generator

if TYPE_CHECKING:
    from aggdesign.study.study import Study

MOST_SCENARIOS = 20
OWN_NAME = "study"
"""What results call the scenario that the study itself states."""


def _by_result_names(table: Any) -> Any:
    """TOML reads `iiv_var.CL = 0.1` as a table in a table; results call it "iiv_var.CL"."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for key, item in table.items():
        if isinstance(item, Mapping) and item:
            flat |= {f"{key}.{name}": value for name, value in _by_result_names(item).items()}
        else:
            flat[key] = item
    return flat


class Scenario(Frozen):
    """Something else that may be true. It replaces only what it states, and keeps the study's arms."""

    name: Label = Field("", description="For results. Default: the file's name, and the values.")
    file: NamedFile | None = Field(None, description="A study file with a [model], a [generator] or both.")
    model: Model | None = Field(None, description="Instead of file: the keys of a [model].")
    generator: Generator | None = Field(None, description="Instead of file: the keys of a [generator].")
    values: Annotated[Named[Real], BeforeValidator(_by_result_names)] = Field(
        FrozenDict(), description="Other values of the generator if there is one, or else of the model."
    )
    derived: Named[DerivedEntry] = Field(
        FrozenDict(), description="Its own formulas for quantities of interest, as under [derived]."
    )
    weight: Positive = Field(1.0, le=1e6, description="In the mean, where the study's own has weight 1.")
    study: SkipJsonSchema[Any] = Field(None, exclude=True, repr=False)
    """The Study that was given in Python for `model` and `generator`. It is treated as a file's would be."""

    def _verify(self) -> None:
        has_table = self.model is not None or self.generator is not None
        if not (self.file or has_table or self.values or self.derived):
            raise InputError("This scenario states nothing", "Give file, values or both")
        if self.file and has_table:
            raise InputError("A scenario with a file takes no model or generator", "Put them in the file")


def _is_study(given: Any) -> bool:
    return isinstance(given, Frozen) and "arms" in type(given).model_fields


def _scenario_keys(given: Any) -> Any:
    """A path, a Model, a Generator or a Study serves as a scenario, and a Study as its `model`."""
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        return {"file": given}
    if isinstance(given, Model):
        return {"model": given}
    if isinstance(given, Generator):
        return {"generator": given}
    if _is_study(given):
        given = {"study": given}
    if isinstance(given, Mapping) and _is_study(given.get("study")):
        study = given["study"].description()
        return {"model": study.model, "generator": study.generator, **given, "study": study}
    if isinstance(given, Mapping) and given.get("study") is not None:
        raise InputError("study takes a Study, in Python", "Name a study file with file", "study")
    return given


Scenarios = Annotated[
    tuple[Annotated[Scenario, BeforeValidator(_scenario_keys, json_schema_input_type=str | Scenario)], ...],
    Field(max_length=MOST_SCENARIOS),
    BeforeValidator(listed),
]
OverScenarios = Literal["mean", "worst"]


class ResolvedScenario(NamedTuple):
    """A scenario once its files are read.

    Attributes:
        name: Distinct among the study's scenarios.
        stated: The scenario, with the model and the generator that its file holds.
        study: The resolved study with what the scenario states in the place of its own, and no [optimize].
        warnings: Of what the scenario's file holds and plays no part.
    """

    name: str
    stated: Scenario
    study: "Study"
    warnings: Warnings = ()


def in_scenario(error: InputError, name: str, index: int) -> InputError:
    """A fault of one scenario, as a fault of the study that lists it at this index."""
    where = ", ".join(filter(None, (error.file, error.place)))
    cause = f"Scenario '{name}' cannot be used{f' ({where})' if where else ''}. {error.cause}"
    return InputError(cause, error.fix, place_of("optimize", "scenarios", index))
