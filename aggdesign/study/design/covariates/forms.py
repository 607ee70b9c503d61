"""The forms that a covariate takes in a study file, told apart by their keys."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Discriminator, Field, Tag

from aggdesign.core.errors import InputError
from aggdesign.study.base import Frozen, Real
from aggdesign.study.design.covariates.changing import ByOccasion, OverTime
from aggdesign.study.design.covariates.distributions import Categories, CovariateDistribution, Uniform
from aggdesign.study.language.evaluation import ExpressionText, number_or_text

_TELLING_KEYS: dict[type[Frozen], set[str]] = {
    CovariateDistribution: {"mean", "sd", "cv", "distribution"},
    ByOccasion: {"by_occasion"},
    OverTime: {"times"},
    Categories: {"values", "shares"},
    Uniform: {"range"},
}
"""A table is of the first form that has one of its keys here."""


def _form(given: Any) -> str:
    if isinstance(given, Frozen):
        return f"<{type(given).__name__}>"
    if not isinstance(given, Mapping):
        return number_or_text(given)
    forms = (form for form, keys in _TELLING_KEYS.items() if keys & given.keys())
    return f"<{next(forms, CovariateDistribution).__name__}>"


Covariate = Annotated[
    Annotated[Real, Tag("<number>")]
    | Annotated[ExpressionText, Tag("<expression>")]
    | Annotated[CovariateDistribution, Tag("<CovariateDistribution>")]
    | Annotated[Uniform, Tag("<Uniform>")]
    | Annotated[Categories, Tag("<Categories>")]
    | Annotated[ByOccasion, Tag("<ByOccasion>")]
    | Annotated[OverTime, Tag("<OverTime>")],
    Discriminator(_form),
]


def covariate_text(covariate: Covariate) -> str:
    """A covariate of any form, in a few words for a table."""
    if isinstance(covariate, float | int):
        return f"{covariate:g}"
    return covariate if isinstance(covariate, str) else covariate.describe()


class Correlation(Frozen):
    """The correlation of two covariates' normal scores, in a Gaussian copula."""

    between: tuple[str, str] = Field(description="The two covariates.")
    corr: Real = Field(gt=-1, lt=1, description="Between -1 and 1.")

    def _verify(self) -> None:
        if self.between[0] == self.between[1]:
            raise InputError("A covariate cannot be correlated with itself", "Name two", "between")
