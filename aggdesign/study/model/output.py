"""An observed variable, and the keys of its distribution.

This is the one place in a study that knows those keys. Other code asks an `Output` for its
`error_parameters` and its `arguments`, and `aggdesign.observation` gives them their meaning.
"""

import math
import numbers
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import Fault, shown
from aggdesign.study import limits
from aggdesign.study.base import Flag, Positive, Real
from aggdesign.study.model.distributions import FORMS, OWN_KEYS, SCALE_KEYS, Form, takers_of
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

ERROR_COLUMNS = (*ERROR_KINDS, "adds_sds", "arguments", "repeated", "at_samples")
"""The columns of the error table: the error parameters, then the settings that are never estimated."""

_LARGEST_USUAL_PROPORTIONAL_VARIANCE = 1
_LARGEST_USUAL_LOG_VARIANCE = 4
_POSITIVE_KEYS = ("sd", "df", "trials")


def _known_distribution(name: Any) -> Any:
    if isinstance(name, str) and name not in FORMS:
        raise Fault(f"There is no distribution {shown(name)}", suggestion(name, FORMS))
    return name


def _number_or_text(value: Any) -> Any:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number and not (isinstance(value, str) and value.strip()):
        fix = "To estimate it, give the name of a parameter, in quotes"
        raise Fault(f"Expected a number or an expression, not {shown(value)}", fix)
    return value


Argument = Annotated[float | str, BeforeValidator(_number_or_text)]
"""A constant, or an expression of anything in the model, such as the name of a parameter."""


class Output(Estimable):
    """How an observed variable is distributed. By default it is normal about its prediction.

    The variance is then `add_var + prop_var * abs(f)^(2 * power)`, where f is the prediction after any
    `transform`. Those numbers are estimated unless `fixed` lists their keys. A number under `sd`, `df`,
    `trials` or `dispersion` is a constant: to estimate one, name a parameter there.

    Examples:
        >>> import aggdesign as ad
        >>> ad.Output(add_sd=0.5, prop_var=0.01, lloq=0.2).error_parameters
        (('add_var', 0.25), ('prop_var', 0.01))
    """

    distribution: Annotated[str, BeforeValidator(_known_distribution)] = Field(
        "normal",
        description="Says what the variable is: a prediction, a probability, a mean or a hazard.",
        json_schema_extra={"enum": [*FORMS]},
    )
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
    uloq: Real | None = Field(None, description="Upper limit of quantification, on the natural scale.")
    sd: Argument | None = Field(None, description="Instead of the additive and proportional parts: the SD.")
    df: Argument | None = Field(
        None,
        description="For t: the degrees of freedom. The error's other keys then give its scale, not its SD.",
    )
    trials: Argument | None = Field(None, description="For binomial: the trials in each observation.")
    dispersion: Argument | None = Field(
        None, description="For negative-binomial: the variance is mean + dispersion * mean^2."
    )
    cumulative: tuple[Argument, ...] | None = Field(
        None, min_length=1, description="For ordered: the chances of at least 1, at least 2, and so on."
    )
    repeated: Flag = Field(False, description="For hazard: whether a subject can have further events.")
    seen: Literal["exactly", "at-samples"] = Field(
        "exactly", description="For hazard: at-samples if an event is known only to lie between two samples."
    )
    source: str | None = Field(
        None, alias="from", description="In a generator: the column or SBML id that gives this output."
    )
    scale: Positive = Field(1.0, description="In a generator: a factor into the study's units.")

    @property
    def form(self) -> Form:
        """What its distribution makes of the variable, and which keys it takes."""
        return FORMS[self.distribution]

    @property
    def is_classical(self) -> bool:
        """Whether it is normal, with additive and proportional errors and at most a lower limit."""
        return self.distribution == "normal" and self.sd is None and self.uloq is None

    @property
    def is_timed(self) -> bool:
        """Whether it has events that are seen exactly, so that each subject's records have own times."""
        return self.form.is_followed and self.seen == "exactly"

    @cached_property
    def arguments(self) -> dict[str, float | str]:
        """What its distribution reads besides the prediction, in order, by key. Any `sd` is the last.

        The integral of a hazard since its last sample is no expression. It holds its place with a 0.
        """
        if self.form.is_followed:
            return {"gain": 0.0}
        given = {"df": self.df, "trials": self.trials, "dispersion": self.dispersion}
        given |= {f"cumulative[{number}]": chance for number, chance in enumerate(self.cumulative or (), 1)}
        given["sd"] = self.sd
        return {key: value for key, value in given.items() if value is not None}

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
        row["arguments"] = len(self.arguments)
        row["repeated"] = float(self.repeated)
        row["at_samples"] = float(self.seen == "at-samples")
        return [row[column] for column in ERROR_COLUMNS]

    @property
    def error_form(self) -> tuple[object, ...]:
        """Every key that bears on the likelihood and is no error parameter. Caches key on it."""
        limits = self.lloq, self.uloq
        events = self.repeated, self.seen
        return self.distribution, self.transform, self.combine, *limits, *events, *self.arguments.items()

    @property
    def states_error(self) -> bool:
        """Whether the file gives it any residual error, even one of 0, or a distribution that needs none."""
        sizes = self.add_var, self.add_sd, self.prop_var, self.prop_sd, self.sd
        return not self.form.is_continuous or any(size is not None for size in sizes)

    @property
    def has_additive_error(self) -> bool:
        """Whether an observation may vary where the prediction is 0 on the scale of the error."""
        return bool(self.add) or self.sd is not None or not self.form.is_continuous

    @property
    def needs_relative_accuracy(self) -> bool:
        """Whether all its error may be proportional, so that even tiny predictions must have their digits."""
        if isinstance(self.sd, str):
            return self.transform is None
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
        self._check_distribution_keys()
        self._check_constants()
        plain_keys = [name for name, kind in ERROR_KINDS.items() if not kind.is_variance]
        constants = [key for key in OWN_KEYS if isinstance(self.arguments.get(key), float)]
        self._check_keys(("add", "prop"), (*plain_keys, *constants))
        if self.power is not None and self.prop_var is None and self.prop_sd is None:
            raise InputError("power applies to the proportional error", "Add prop_var or prop_sd", "power")
        if self.autocorrelation and self.sd is not None:
            fix = "Give the error by add_sd and prop_sd, or remove autocorrelation"
            raise InputError("autocorrelation cannot be used with sd", fix, "autocorrelation")
        for key, limit in (("lloq", self.lloq), ("uloq", self.uloq)):
            if self.transform and limit is not None and limit <= 0:
                raise InputError(f"Under a {self.transform} transform {key} must be above 0", place=key)
        if self.lloq is not None and self.uloq is not None and self.uloq <= self.lloq:
            raise InputError(f"uloq ({self.uloq:g}) is not above lloq ({self.lloq:g})", "Correct one", "uloq")

    def _check_distribution_keys(self) -> None:
        fields = type(self).model_fields
        given = [key for key in OWN_KEYS if getattr(self, key) != fields[key].default]
        for key in given:
            if self.distribution not in takers_of(key):
                fix = f"Remove it, or set distribution to {' or '.join(takers_of(key))}"
                raise InputError(f"The {self.distribution} distribution takes no {key}", fix, key)
            if key in SCALE_KEYS and self.sd is not None:
                raise InputError(f"Both sd and {key} give the size of the error", "Keep one", key)
        for key in self.form.needs:
            if key not in given:
                meaning = (fields[key].description or "").partition(": ")[2].removesuffix(".")
                raise InputError(f"The {self.distribution} distribution needs {key}", f"Add {key}: {meaning}")

    def _check_constants(self) -> None:
        limits.at_most(limits.CATEGORIES, len(self.cumulative or ()) + 1, "categories", "cumulative")
        for key, value in self.arguments.items():
            if isinstance(value, str):
                continue
            if value < 0 or (value == 0 and key in _POSITIVE_KEYS):
                least = "above 0" if key in _POSITIVE_KEYS else "at least 0"
                raise InputError(f"{key} must be {least}, not {value:g}", place=key)
        if isinstance(self.trials, float) and self.trials % 1:
            raise InputError(f"trials must be a whole number, not {self.trials:g}", place="trials")
