"""A population parameter, and the covariance between two random effects."""

import math
import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import Fault, shown
from aggdesign.study.base import Flag, Frozen, Named, Real
from aggdesign.study.model.spreads import Estimable, Spread

Link = Literal["log", "identity", "logit"]
_LINKS: dict[str, Link] = {"lognormal": "log", "normal": "identity", "logit": "logit"}


class Parameter(Estimable):
    """A typical value and its variability.

    A subject's value is `value * exp(η)`, or as `distribution` says. Spreads are those of η, so
    `iiv_sd=0.3` is a CV of about 30%. Every number is estimated unless `fixed` lists its key.

    Examples:
        >>> import aggdesign as ad
        >>> ad.Parameter(value=0.15, iiv_sd=0.5, fixed=["iiv_sd"]).iiv
        0.25
    """

    value: Real = Field(description="Typical value.")
    distribution: Literal["lognormal", "normal", "logit"] | None = Field(
        None, description="How the random effect enters. The default is lognormal."
    )
    iiv_var: Spread | None = Field(None, description="Variance of the random effect between subjects.")
    iiv_sd: Spread | None = Field(None, description="SD of the random effect between subjects.")
    iov_var: Spread | None = Field(None, description="Variance of the random effect between occasions.")
    iov_sd: Spread | None = Field(None, description="SD of the random effect between occasions.")
    lower: Real | None = Field(None, description="Lower bound on the estimate of the typical value.")
    upper: Real | None = Field(None, description="Upper bound on the estimate of the typical value.")

    @cached_property
    def iiv(self) -> float | None:
        """The variance between subjects, however it was typed. None if absent or fixed at 0."""
        return self._variance(self.iiv_var, self.iiv_sd, "iiv_var")

    @cached_property
    def iov(self) -> float | None:
        """The variance between occasions, however it was typed. None if absent or fixed at 0."""
        return self._variance(self.iov_var, self.iov_sd, "iov_var")

    @cached_property
    def link(self) -> Link:
        """The scale on which the random effect is added and the typical value is estimated."""
        if self.iiv is None and self.iov is None:
            if "value" in self.fixed:
                return "identity"
            is_not_positive = self.value is not None and self.value <= 0
            may_be_negative = (self.lower or 0) < 0
            if (is_not_positive or may_be_negative) and self.distribution is None:
                return "identity"
        return _LINKS[self.distribution or "lognormal"]

    def with_value(self, value: float) -> Self:
        """Another typical value, on the same link where that allows it."""
        copy = self.unchecked(value=value)
        vars(copy).update(iiv=self.iiv, iov=self.iov)  # These cached properties do not depend on the value.
        if self.value <= 0 and copy.link != self.link:
            return copy.unchecked(distribution="normal")
        if not 0 < value < 1:
            copy._check_value()
        return copy

    def _verify(self) -> None:
        self._check_keys(("iiv", "iov"), ("value",))
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise InputError(
                "lower must be below upper", 'To fix the value, write fixed = ["value"]', "lower"
            )
        if self.value is None:
            return
        self._check_value()
        self.check_bounds()

    def check_bounds(self) -> None:
        """Refuse a typical value outside `lower` and `upper`."""
        if self.lower is not None and self.value < self.lower:
            raise InputError(f"The value {self.value:g} is below lower = {self.lower:g}", place="value")
        if self.upper is not None and self.value > self.upper:
            raise InputError(f"The value {self.value:g} is above upper = {self.upper:g}", place="value")

    def _check_value(self) -> None:
        if self.value <= 0 and self.link == "log":
            cause = f"A lognormal parameter must be above 0, not {self.value:g}"
            raise InputError(cause, 'For either sign, write distribution = "normal"', "value")
        if not 0 < self.value < 1 and self.link == "logit":
            cause = f"A logit parameter must lie between 0 and 1, not {self.value:g}"
            raise InputError(cause, "Give it as a fraction", "value")


def constant_or_table(entry: Any) -> Any:
    """A bare number stands for a fixed constant."""
    if isinstance(entry, str | bool | list):
        cause = f"Expected a number or a table such as {{ value = 1 }}, not {shown(entry)}"
        raise Fault(cause, "Numbers go without quotes, and formulas go in the equations")
    return {"value": entry, "fixed": ("value",)} if isinstance(entry, numbers.Real) else entry


Parameters = Named[
    Annotated[Parameter, BeforeValidator(constant_or_table, json_schema_input_type=float | Parameter)]
]


class Covariance(Frozen):
    """The covariance between two parameters' random effects between subjects.

    Examples:
        >>> import aggdesign as ad
        >>> ad.Covariance(between=["CL", "V"], corr=0.5).name
        'iiv_cov.CL.V'
    """

    between: tuple[str, str] = Field(description="The two parameters.")
    cov: Real | None = Field(None, description="Their covariance.")
    corr: Annotated[float, Field(strict=True, ge=-1, le=1)] | None = Field(
        None, description="Their correlation. It is still estimated as a covariance."
    )
    fixed: Flag = Field(False, description="Known and not estimated.")

    @property
    def name(self) -> str:
        """Its name in results."""
        return "iiv_cov." + ".".join(self.between)

    def value(self, parameters: Mapping[str, Parameter]) -> float:
        """The covariance, however it was typed."""
        if self.cov is not None:
            return self.cov
        first, second = (parameters[name].iiv or 0.0 for name in self.between)
        return (self.corr or 0.0) * math.sqrt(first * second)

    def _verify(self) -> None:
        if (self.cov is None) == (self.corr is None):
            raise InputError("Give exactly one of cov and corr")
        if self.between[0] == self.between[1]:
            raise InputError("The two parameters are the same", "A variance goes in iiv_var", "between")
