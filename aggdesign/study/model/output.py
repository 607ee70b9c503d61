"""An observed variable and its residual error."""

from functools import cached_property
from typing import Literal

from pydantic import Field

from aggdesign.core.errors import InputError
from aggdesign.study.base import Positive, Real
from aggdesign.study.model.spreads import Estimable, Spread


class Output(Estimable):
    """Residual variance is add_var + prop_var * abs(f)^(2 * power)."""

    add_var: Spread | None = Field(None, description="Variance of the additive error.")
    add_sd: Spread | None = Field(None, description="SD of the additive error.")
    prop_var: Spread | None = Field(None, description="Variance of the proportional error: 0.01 is 10%.")
    prop_sd: Spread | None = Field(None, description="SD of the proportional error: 0.1 is 10%.")
    power: Real | None = Field(None, description="Power of the prediction in the proportional SD.")
    combine: Literal["var", "sd"] = Field("var", description="Whether variances or SDs are added.")
    autocorrelation: Positive | None = Field(
        None, description="Half-life of the correlation between a subject's errors."
    )
    transform: Literal["log", "log10"] | None = Field(None, description="The scale the error is on.")
    lloq: Real | None = Field(None, description="Lower limit of quantification, on the natural scale.")
    source: str | None = Field(
        None, alias="from", description="In a generator: the column or SBML id that gives this output."
    )
    scale: Positive = Field(1.0, description="In a generator: a factor into the study's units.")

    @cached_property
    def add(self) -> float | None:
        """The additive variance, however it was typed. None if absent or fixed at 0."""
        return self._variance(self.add_var, self.add_sd, "add_var")

    @cached_property
    def prop(self) -> float | None:
        """The proportional variance, however it was typed. None if absent or fixed at 0."""
        return self._variance(self.prop_var, self.prop_sd, "prop_var")

    @property
    def states_error(self) -> bool:
        return any(given is not None for given in (self.add_var, self.add_sd, self.prop_var, self.prop_sd))

    def _verify(self) -> None:
        self._check_keys(("add", "prop"), ("power", "autocorrelation"))
        if self.power is not None and self.prop_var is None and self.prop_sd is None:
            raise InputError("power applies to the proportional error", "Add prop_var or prop_sd", "power")
        if self.transform and self.lloq is not None and self.lloq <= 0:
            raise InputError(f"Under a {self.transform} transform lloq must be above 0", place="lloq")
