"""Covariates that differ between subjects. Each is a function of one standard normal score."""

import math
from abc import abstractmethod
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.study.base import Frozen, NonNegative, Real
from aggdesign.study.language.evaluation import ExpressionText, Values, names_used, number_or_text, value_of
from aggdesign.study.ranges import Pair

_SHARE_TOLERANCE = 1e-6

RealOrExpression = Annotated[
    Annotated[Real, Tag("<number>")] | Annotated[ExpressionText, Tag("<expression>")],
    Discriminator(number_or_text),
]


class Drawn(Frozen):
    """A covariate that is drawn once for each subject. A new form is a subclass, named in `forms.py`."""

    @property
    def uses(self) -> tuple[str, ...]:
        """The other covariates that it depends on."""
        return ()

    @property
    @abstractmethod
    def varies(self) -> bool:
        """False if it has no spread of its own, so that it takes no normal score."""

    @abstractmethod
    def at(self, normal: Floats, others: Values) -> Floats:
        """Its values at these standard normal scores, which rise with them, given the `uses`."""

    @abstractmethod
    def typical(self, others: Values) -> Any:
        """Its value for the typical subject, given the `uses`."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for a table, such as "70 ± 10"."""


class CovariateDistribution(Drawn):
    """A normal or lognormal covariate. Its mean, SD and CV are arithmetic, and hold before any truncation."""

    mean: RealOrExpression = Field(description="Its mean: a number, or an expression of other covariates.")
    sd: NonNegative | None = Field(None, description="Its standard deviation.")
    distribution: Literal["normal", "lognormal"] = Field("normal", description="Its shape.")
    cv: NonNegative | None = Field(None, description="Instead of sd: the SD as a fraction of the mean.")
    range: Pair | None = Field(None, description="Nobody outside [low, high] is enrolled.")

    @property
    def uses(self) -> tuple[str, ...]:
        """Those in its mean."""
        return names_used(self.mean)

    @property
    def varies(self) -> bool:
        """Whether its SD is above 0."""
        return bool(self.sd or self.cv)

    def at(self, normal: Floats, others: Values) -> Floats:
        """With a `range`, the scores are first mapped to those of the truncated distribution."""
        mean = value_of(self.mean, others)
        sd = np.abs(mean) * self.cv if self.cv is not None else self.sd or 0.0
        with np.errstate(all="ignore"):
            if self.distribution == "normal":
                if self.range is not None:
                    low, high = self.range
                    normal = _truncated(normal, (low - mean) / sd, (high - mean) / sd)
                return mean + sd * normal
            log_variance = 2 * np.log(np.hypot(1, sd / mean))  # ln(1 + CV²), safe from overflow
            log_sd = np.sqrt(log_variance)
            if self.range is not None:
                low, high = (np.log(max(limit, 0.0) / mean) + log_variance / 2 for limit in self.range)
                normal = _truncated(normal, low / log_sd, high / log_sd)
            return mean * math.e ** (log_sd * normal - log_variance / 2)

    def typical(self, others: Values) -> Any:
        """Its mean, or the nearer end of a `range` that leaves the mean out."""
        mean = value_of(self.mean, others)
        return mean if self.range is None else np.clip(mean, *self.range)

    def describe(self) -> str:
        """As in "70 ± 10", or "4 * AGE (CV 20%), within 3 to 90"."""
        mean = self.mean if isinstance(self.mean, str) else f"{self.mean:g}"
        text = f"{mean} ± {self.sd:g}" if self.cv is None else f"{mean} (CV {100 * self.cv:g}%)"
        return text if self.range is None else f"{text}, within {self.range[0]:g} to {self.range[1]:g}"

    def _verify(self) -> None:
        if self.sd is None and self.cv is None:
            raise InputError("The key 'sd' is missing", "Add it, or cv", "sd")
        if self.sd is not None and self.cv is not None:
            raise InputError("Both sd and cv are given", "Keep one", "cv")
        if self.distribution == "lognormal" and not isinstance(self.mean, str) and self.mean <= 0:
            raise InputError("A lognormal covariate needs a mean above 0", place="mean")


class Uniform(Drawn):
    """A covariate with every value in a range equally likely."""

    range: Pair = Field(description="[low, high].")

    @property
    def varies(self) -> bool:
        """Whether the range has any width."""
        return self.range[0] < self.range[1]

    def at(self, normal: Floats, others: Values) -> Floats:
        """The quantile of each score's chance."""
        low, high = self.range
        return low + (high - low) * _chances(normal)

    def typical(self, others: Values) -> Any:
        """The middle of the range."""
        return sum(self.range) / 2

    def describe(self) -> str:
        """As in "1 to 12"."""
        return f"{self.range[0]:g} to {self.range[1]:g}"


class Categories(Drawn):
    """A covariate that takes one of a few values."""

    values: tuple[Real, ...] = Field(min_length=1, max_length=1000, description="The value of each category.")
    shares: tuple[NonNegative, ...] | None = Field(None, description="Of the subjects. Default: equal.")

    @property
    def chances(self) -> dict[float, float]:
        """The share of each value that occurs, from the lowest value up."""
        shares = self.shares or (1.0,) * len(self.values)
        total = sum(shares)
        return {
            value: share / total for value, share in sorted(zip(self.values, shares, strict=True)) if share
        }

    @property
    def varies(self) -> bool:
        """Whether more than one value occurs."""
        return len(self.chances) > 1

    def at(self, normal: Floats, others: Values) -> Floats:
        """The values take up the scores in rising order, so that a correlation has its usual sign."""
        chances = self.chances
        upper_ends = np.cumsum(list(chances.values()))[:-1]
        return np.array(list(chances))[np.searchsorted(upper_ends, _chances(normal), side="right")]

    def typical(self, others: Values) -> Any:
        """The commonest value. Of several, the first that is listed."""
        chances = self.chances
        return max(self.values, key=lambda value: chances.get(value, 0.0))

    def describe(self) -> str:
        """As in "0 (60%) or 1 (40%)"."""
        return " or ".join(f"{value:g} ({100 * share:.3g}%)" for value, share in self.chances.items())

    def _verify(self) -> None:
        if len(set(self.values)) < len(self.values):
            raise InputError("A value is listed twice", "List each once, with its whole share", "values")
        if self.shares is None:
            return
        if len(self.shares) != len(self.values):
            cause = f"There are {len(self.values)} values but {len(self.shares)} shares"
            raise InputError(cause, "Give one share for each value", "shares")
        total = sum(self.shares)
        if abs(total - 1) > _SHARE_TOLERANCE:
            fix = "Give fractions that sum to 1, such as [0.6, 0.4], or leave shares out for equal ones"
            raise InputError(f"The shares sum to {total:g}, not to 1", fix, "shares")


def _chances(normal: Floats) -> Floats:
    from scipy.special import ndtr

    return ndtr(normal)


def _truncated(normal: Floats, low: Any, high: Any) -> Floats:
    """The scores at the same quantiles of a standard normal that is cut off at `low` and `high`."""
    from scipy.special import ndtr, ndtri

    # Chances near 1 have few digits, so a range in the upper tail is mirrored into the lower.
    sign = np.where(low + high > 0, -1.0, 1.0)
    at_low = ndtr(sign * low)
    at_high = ndtr(sign * high)
    return np.clip(sign * ndtri(at_low + (at_high - at_low) * ndtr(normal)), low, high)
