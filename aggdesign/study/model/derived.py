"""The `[derived]` table: quantities such as AUC and Cmax, which follow from the parameters."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from aggdesign.study.base import Count, Frozen, FrozenDict, Named, Real


class Derived(Frozen):
    """A quantity whose precision is reported with that of the parameters."""

    of: str = Field(
        description="An expression of parameters, other quantities, and auc(cp, 0, 24) or its kin."
    )
    arm: str | Count | None = Field(None, description="By name, or by number from 1. Default: the first.")
    covariates: Named[Real] = Field(FrozenDict(), description="In the place of the arm's.")
    over: Literal["subjects"] | None = Field(
        None, description="The population's mean, not the typical value."
    )


def _form(given: Any) -> str:
    return "<Derived>" if isinstance(given, Mapping | Derived) else "<expression>"


DerivedEntry = Annotated[
    Annotated[str, Tag("<expression>")] | Annotated[Derived, Tag("<Derived>")], Discriminator(_form)
]
"""The type of an entry of `[derived]`. A fault is reported for the form that was meant."""
