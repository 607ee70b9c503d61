"""Covariates that differ between subjects. Each is a function of one standard normal score."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.study.base import Frozen, NonNegative, Real
from aggdesign.study.language.evaluation import ExpressionText, Values, names_used, number_or_text, value_of
from aggdesign.study.ranges import Pair

_SHARE_TOLERANCE = 1.5e-3  # Three thirds may be typed as 0.333.
_FARTHEST_RANGE = 5.0
"""In SDs from the mean. A range that lies wholly beyond holds under one subject in a million."""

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

    def check(self, others: Values) -> None:
        """Refuse subjects for whom it cannot be drawn, given their values of the `uses`."""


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
        with np.errstate(all="ignore"):
            if self.range is not None:
                normal = _truncated(normal, *(self._score_of(limit, mean) for limit in self.range))
            if self.distribution == "normal":
                values = mean + self._sd(mean) * normal
            else:
                log_variance = self._log_variance(mean)
                values = mean * math.e ** (np.sqrt(log_variance) * normal - log_variance / 2)
            if self.range is None:
                return values
            return np.clip(np.where(self._sd(mean) == 0, mean, values), *self.range)

    def _sd(self, mean: Any) -> Any:
        return np.abs(mean) * self.cv if self.cv is not None else np.float64(self.sd or 0.0)

    def _log_variance(self, mean: Any) -> Any:
        """ln(1 + CV²), safe from overflow. NaN where the mean is not above 0."""
        return 2 * np.log(np.hypot(1, self._sd(mean) / np.where(mean > 0, mean, np.nan)))

    def _score_of(self, value: float, mean: Any) -> Any:
        """The normal score at which it would have this value, were it not truncated."""
        if self.distribution == "normal":
            return (value - mean) / self._sd(mean)
        log_variance = self._log_variance(mean)
        return (np.log(max(value, 0.0) / mean) + log_variance / 2) / np.sqrt(log_variance)

    def check(self, others: Values) -> None:
        """A lognormal mean must be above 0 for everybody, and a range must hold somebody."""
        mean = np.asarray(value_of(self.mean, others))
        if self.distribution == "lognormal" and (mean <= 0).any():
            subject = whose(self.uses, others, mean <= 0)
            cause = f"A lognormal covariate needs a mean above 0, and it is {mean[mean <= 0][0]:.4g}{subject}"
            fix = "Bound it with max(), or narrow the covariates that it uses with range"
            raise InputError(cause, fix, "mean")
        if self.range is None:
            return
        with np.errstate(all="ignore"):
            low, high = (self._score_of(limit, mean) for limit in self.range)
        is_a_point = self.varies and self.range[0] == self.range[1]
        if is_a_point or np.all((low > _FARTHEST_RANGE) | (high < -_FARTHEST_RANGE)):
            cause = f"With this mean and spread, nobody lies within [{self.range[0]:g}, {self.range[1]:g}]"
            raise InputError(cause, "Widen the range, or check that it has the unit of the mean", "range")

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
        if self.range is not None and not self.uses:
            self.check({})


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
        return low + (high - low) * chances_of(normal)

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
        return np.array(list(chances))[np.searchsorted(upper_ends, chances_of(normal), side="right")]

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


def whose(names: Iterable[str], values: Values, is_faulty: Any) -> str:
    """As in " for a subject with AGE = 0.5", of the first who is at fault. Empty without any names."""
    first = int(np.argmax(is_faulty))
    listed = [f"{name} = {np.take(values[name], first, mode='clip'):.4g}" for name in names]
    return f" for a subject with {', '.join(listed)}" if listed else ""


def chances_of(normal: Floats) -> Floats:
    """The chance that a standard normal number lies below each of these."""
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
