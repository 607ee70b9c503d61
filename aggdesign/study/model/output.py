"""An observed variable, and the keys of its residual error.

This is the one place in a study that knows those keys. Other code asks an `Output` for its
`error_parameters`, and `aggdesign.observation` gives them their meaning.
"""

import math
from functools import cached_property
from typing import Literal, NamedTuple

from pydantic import Field

from aggdesign.core.errors import InputError
from aggdesign.study.base import Positive, Real
from aggdesign.study.model.spreads import Estimable, Spread


class ErrorKind(NamedTuple):
    """A kind of error parameter: a number of an output that can be estimated.

    Attributes:
        sd_key: For a variance, the key under which its square root may be typed instead.
        when_absent: The value that stands for it in the error table where an output does not give it.
        link: The scale that the optimiser moves it on.
        lower: The least estimate, on the natural scale.
        upper: The greatest estimate.
    """

    sd_key: str | None = None
    when_absent: float = 0.0
    link: Literal["identity", "log"] = "identity"
    lower: float = 0.0
    upper: float = math.inf

    @property
    def is_variance(self) -> bool:
        """Whether it is a variance, which a test against 0 finds on its boundary."""
        return self.sd_key is not None


ERROR_KINDS = {
    "add_var": ErrorKind(sd_key="add_sd"),
    "prop_var": ErrorKind(sd_key="prop_sd"),
    "power": ErrorKind(when_absent=1.0),
    "autocorrelation": ErrorKind(link="log"),
}
"""By their keys, in the order of results. Results name them as in `add_var.cp`."""

ERROR_COLUMNS = (*ERROR_KINDS, "adds_sds")
"""The columns of the error table: the error parameters, then the settings that are never estimated."""

_LARGEST_USUAL_PROPORTIONAL_VARIANCE = 1
_LARGEST_USUAL_LOG_VARIANCE = 4


class Output(Estimable):
    """An observed variable's residual error, whose variance is `add_var + prop_var * abs(f)^(2 * power)`.

    Here f is the prediction, after any `transform`. Every number is estimated unless `fixed` lists its key.

    Examples:
        >>> import aggdesign as ad
        >>> ad.Output(add_sd=0.5, prop_var=0.01, lloq=0.2).error_parameters
        (('add_var', 0.25), ('prop_var', 0.01))
    """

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

    @property
    def distribution(self) -> str:
        """The name of the observations' distribution, and of its file in `observation/distributions`."""
        return "normal"

    @cached_property
    def add(self) -> float | None:
        """The additive variance, however it was typed. None if absent or fixed at 0."""
        return self._variance(self.add_var, self.add_sd, "add_var")

    @cached_property
    def prop(self) -> float | None:
        """The proportional variance, however it was typed. None if absent or fixed at 0."""
        return self._variance(self.prop_var, self.prop_sd, "prop_var")

    @cached_property
    def error_parameters(self) -> tuple[tuple[str, float], ...]:
        """The kind and value of each error parameter that it has, estimated or fixed, in results' order."""
        values = {kind: getattr(self, kind) for kind in ERROR_KINDS}
        values["add_var"] = self.add
        values["prop_var"] = self.prop
        return tuple((kind, value) for kind, value in values.items() if value is not None)

    @property
    def error_row(self) -> list[float]:
        """Its row of the error table, with `ERROR_COLUMNS`."""
        row = {name: kind.when_absent for name, kind in ERROR_KINDS.items()}
        row.update(self.error_parameters)
        row["adds_sds"] = float(self.combine == "sd")
        return [row[column] for column in ERROR_COLUMNS]

    @property
    def error_form(self) -> tuple[object, ...]:
        """Every key that bears on the likelihood and is no error parameter. Caches key on it."""
        return self.distribution, self.transform, self.combine, self.lloq

    @property
    def states_error(self) -> bool:
        """Whether the file gives it any residual error, even one of 0."""
        return any(given is not None for given in (self.add_var, self.add_sd, self.prop_var, self.prop_sd))

    @property
    def has_additive_error(self) -> bool:
        """Whether an observation still varies where the prediction is 0 on the scale of the error."""
        return bool(self.add)

    @property
    def needs_relative_accuracy(self) -> bool:
        """Whether all its error is proportional, so that even tiny predictions must have their digits."""
        return self.add is None and self.prop is not None

    @property
    def likely_percentages(self) -> tuple[str, ...]:
        """The relative errors, "prop" or "add", so large that they were probably typed in percent."""
        spreads = []
        if (self.prop or 0) > _LARGEST_USUAL_PROPORTIONAL_VARIANCE and self.power in (None, 1):
            spreads.append("prop")
        if self.transform and (self.add or 0) > _LARGEST_USUAL_LOG_VARIANCE:
            spreads.append("add")
        return tuple(spreads)

    def _verify(self) -> None:
        plain_keys = tuple(name for name, kind in ERROR_KINDS.items() if not kind.is_variance)
        self._check_keys(("add", "prop"), plain_keys)
        if self.power is not None and self.prop_var is None and self.prop_sd is None:
            raise InputError("power applies to the proportional error", "Add prop_var or prop_sd", "power")
        if self.transform and self.lloq is not None and self.lloq <= 0:
            raise InputError(f"Under a {self.transform} transform lloq must be above 0", place="lloq")
