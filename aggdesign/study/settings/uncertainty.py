"""What is known of population parameters: a spread for each, or the estimates of a fit with their errors."""

import math
import os
from collections.abc import Mapping
from itertools import chain
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import Fault, shown
from aggdesign.study import limits
from aggdesign.study.base import Flag, Frozen, Named, Positive, Real
from aggdesign.study.paths import NamedFile
from aggdesign.study.ranges import Pair

_NOT_A_RESULT = "This is not a result with standard errors and correlations"
_MOST_NAMES = 2 * limits.PARAMETERS


class Uncertainty(Frozen):
    """How little is known of a population parameter: a spread about its value, or a uniform range."""

    sd: Positive | None = Field(None, description="The standard deviation, in the parameter's units.")
    rse: Positive | None = Field(None, description="The standard deviation, in percent of the value.")
    distribution: Literal["lognormal", "normal"] | None = Field(
        None, description="Default: lognormal for a positive value. Its mean is the value."
    )
    range: Pair | None = Field(None, description="Uniform from low to high.")

    def _verify(self) -> None:
        if sum(given is not None for given in (self.sd, self.rse, self.range)) != 1:
            raise InputError("Give exactly one of sd, rse and range")
        if self.range is not None and self.distribution is not None:
            raise InputError("A range is uniform", "Remove distribution, or give sd or rse instead of range")


class Estimates(Frozen):
    """The estimates of a fit with their covariance, as a study holds a result that it was given."""

    title: str = Field("the fit", description="What results call it.")
    names: tuple[str, ...] = Field(
        min_length=1, max_length=_MOST_NAMES, description="The parameters that have a standard error."
    )
    values: tuple[Real, ...] = Field((), description="Their estimates. Default: the values of the study.")
    se: tuple[Real, ...] = Field(description="Their standard errors.")
    correlations: tuple[tuple[Real, ...], ...] = Field(description="Of the estimates, a row for each.")
    without_se: tuple[str, ...] = Field((), description="Parameters that were estimated, and have none.")
    so_far: Flag = Field(
        False, description="It was written by `interim`, and the next `interim` replaces it."
    )

    def _verify(self) -> None:
        size = len(self.names)
        if len(set(self.names)) < size:
            raise InputError("A parameter is named twice", "Keep one", "names")
        lists: dict[str, list[tuple[Any, ...]]] = {
            "values": [self.values or self.names],
            "se": [self.se],
            "correlations": [self.correlations],
        }
        lists["correlations"] += self.correlations
        for key, of_key in lists.items():
            if any(len(items) != size for items in of_key):
                raise InputError(f"There are {size} names", "Give one entry for each", key)
        if not self._is_covariance():
            raise InputError("Its standard errors and correlations are not those of a covariance matrix")

    def _is_covariance(self) -> bool:
        """Whether they make a positive definite matrix that can be inverted without overflow."""
        import numpy as np  # Reading any other study does without it.

        if not all(1 / limits.SPREAD < error < limits.SPREAD for error in self.se):
            return False
        matrix = np.array(self.correlations)
        if np.abs(matrix).max() > 2 or not np.allclose(matrix, matrix.T):
            return False
        return np.allclose(matrix.diagonal(), 1) and bool(np.linalg.eigvalsh(matrix)[0] > 0)

    @property
    def by_name(self) -> dict[str, float]:
        """The estimates. Empty if it states none."""
        return dict(zip(self.names, self.values, strict=False))

    @classmethod
    def of_result(cls, keys: Any, title: str) -> "Estimates":
        """From the JSON keys `parameters` and `correlations` of a result.

        Raises:
            InputError: The keys are of another shape, or hold no standard error.
        """
        try:
            entries = keys["parameters"]
            names = [name for name, entry in entries.items() if entry["se"]]
            has_values = all("value" in entries[name] for name in names)
            values = [float(entries[name]["value"]) for name in names if has_values]
            errors = [float(entries[name]["se"]) for name in names]
            table = keys["correlations"] if names else {}
            correlations = [
                [1.0 if row == column else float(table[row][column]) for column in names] for row in names
            ]
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
            raise InputError(_NOT_A_RESULT) from None
        if not all(map(math.isfinite, [*values, *errors, *chain(*correlations)])):
            raise InputError(_NOT_A_RESULT)
        if not names:
            raise InputError("It holds no standard errors")
        lacking = (
            {"without_se": others} if (others := [name for name in entries if name not in names]) else {}
        )
        return cls(title=title, names=names, values=values, se=errors, correlations=correlations, **lacking)


def _held(given: Any) -> Any:
    """A result, or its JSON as a dict, becomes plain numbers. So the study can be sent and saved."""
    keys = given.to_dict() if hasattr(given, "conclusion") else given
    if not isinstance(keys, Mapping) or not isinstance(keys.get("command"), str):
        return given
    title = "the fit" if keys["command"] == "fit" else f"the result of {keys['command']}"
    try:
        return Estimates.of_result(keys, title)
    except InputError as error:
        raise Fault(error.cause, "Give a result of fit or evaluate that has standard errors") from None


def _form(given: Any) -> str | None:
    """Which member of a union it is, so that a fault is reported for that one alone."""
    if isinstance(given, str | os.PathLike):
        return "<file>"
    if isinstance(given, Mapping):
        return "<estimates>" if isinstance(given.get("names"), list | tuple) else "<table>"
    return "<estimates>" if isinstance(given, Estimates) else None


def _uncertainty(given: Any) -> Any:
    held = _held(given)
    if _form(held) is None:
        cause = f"Expected a table of parameters, or a fit or its JSON file, not {shown(given)}"
        raise Fault(cause, 'Write for example { CL = { rse = 30 } } or "fit.json"')
    return held


def _prior(given: Any) -> Any:
    held = _held(given)
    if _form(held) not in ("<file>", "<estimates>"):
        cause = f"Expected the name of a file or the result of a fit, not {shown(given)}"
        raise Fault(cause, 'Write for example "fit.json" or "earlier.toml"')
    return held


_File = Annotated[NamedFile, Tag("<file>")]
_Fit = Annotated[Estimates, Tag("<estimates>")]

UncertaintyOrFit = Annotated[
    Annotated[Named[Uncertainty], Tag("<table>")] | _File | _Fit,
    Discriminator(_form),
    BeforeValidator(_uncertainty),
]
"""The type of a key `uncertainty`: a table by parameter, a fit's JSON file, or a fit."""
Prior = Annotated[_File | _Fit, Discriminator(_form), BeforeValidator(_prior)]
"""An entry of `optimize.prior`: an earlier study's file, a result's JSON file, or a result."""
Spreads = Mapping[str, Uncertainty] | Estimates
"""An uncertainty once any file is read."""
