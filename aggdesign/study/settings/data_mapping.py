"""The `[data]` table: how a data set maps to the model."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown
from aggdesign.study.base import Frozen, FrozenDict, Named
from aggdesign.study.model.model import Model


def _text_keys(given: Any) -> Any:
    return {str(key): name for key, name in given.items()} if isinstance(given, Mapping) else given


NameOrTable = Annotated[str | Named[str], BeforeValidator(_text_keys)]


class DataMapping(Frozen):
    """How the columns and codes of a data set map to the model."""

    dose_to: NameOrTable | None = Field(
        None, description="The state that doses enter, or a table keyed by the value of CMT or route."
    )
    observed: NameOrTable | None = Field(
        None, description="The output observed, or a table keyed by the value of DVID or CMT."
    )
    occasion: str | None = Field(None, description="The column that numbers occasions.")
    columns: Named[str] = Field(FrozenDict(), description='Other names for columns: { DV = "conc" }.')
    denominator: Literal["n-1", "n"] = Field("n-1", description="Of reported SDs and covariances.")
    initial_values: Literal["time-zero", "first-record"] = Field(
        "time-zero", description="When the initial values hold. NONMEM sets them at the first record."
    )
    addl_bioavailability: Literal["dose-record", "next-record"] = Field(
        "dose-record",
        description="The record that f() reads for an ADDL dose. NONMEM without $BIND reads the next.",
    )

    def check(self, model: Model) -> None:
        """Refuse states and outputs that the model does not have."""
        _check_names("dose_to", self.dose_to, "state", model.system.states)
        _check_names("observed", self.observed, "output", tuple(model.outputs))


def _check_names(key: str, given: str | Mapping[str, str] | None, kind: str, known: tuple[str, ...]) -> None:
    if given is None:
        return
    names = [given] if isinstance(given, str) else given.values()
    for name in names:
        if name not in known:
            raise InputError(f"The model has no {kind} {shown(name)}", suggestion(name, known), f"data.{key}")
