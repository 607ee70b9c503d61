"""What every test offers, to the formula for its power and to simulated trials."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aggdesign.assess.simulation.trial_fits import Fitted, Fitting, TrialFits
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.questions.power.nulls import Null
from aggdesign.study.settings.questions import PowerQuestion

PLACE = "questions.power"
VARIANCE_AT_BOUND = WarningText(
    WarningKind.AT_BOUND,
    "A variance is tested at its bound of 0, where the usual test is conservative and this power is rough.",
)
_LEAST_NONCENTRALITY = 1e-12
_CERTAIN_NONCENTRALITY = 1e4


class Experiment(NamedTuple):
    """What simulated trials of a test need.

    Attributes:
        models: Those that are fitted to each trial. The first is the study's own.
        nulls: The cases in which the null hypothesis is true. The type I error is that of the worst.
    """

    models: Sequence[Fitted]
    nulls: Sequence[Null]


class HypothesisTest(ABC):
    """A test, ready to be run on a study of any size. It rejects where its statistic exceeds `cut_off`.

    Attributes:
        question: Its level and its sides.
        tested: The parameters and derived quantities that the null hypothesis restricts.
        estimator: The sentence that names what the formula rests on.
        warnings: Those that hold at any size.
        tables: About what is tested, at the study's own size.
        statistic: What `statistics` gives, in words.
        no_size: Why no number of subjects may reach the target.
        with_separation: What it makes of simulated trials with complete separation or no events.
    """

    question: PowerQuestion
    tested: list[str]
    estimator: str
    warnings: Warnings
    tables: Sequence[Table] = ()
    statistic: str
    no_size = "The effect is at or too near its null value, so there is no sample size."
    with_separation = (
        "Where that leaves the tested quantity no standard error, they count as trials that do not reject, "
        "however large the effect. A likelihood-ratio test is still valid in them."
    )

    @abstractmethod
    def chance(self, factor: float) -> float:
        """That the test rejects with `factor` times the study's subjects, by large-sample theory."""

    @abstractmethod
    def finding(self, chance: str) -> str:
        """The test and that chance in words, as a clause."""

    @abstractmethod
    def fields(self) -> Mapping[str, Any]:
        """The JSON keys that describe the test."""

    @property
    @abstractmethod
    def cut_off(self) -> float:
        """The one that gives the test its level in a large trial."""

    @abstractmethod
    def level_at(self, cut_off: float) -> float:
        """The nominal level that goes with a cut-off."""

    @abstractmethod
    def experiment(self, fitting: Fitting) -> Experiment:
        """What to fit to simulated trials, and where those under the null hypothesis come from."""

    @abstractmethod
    def statistics(self, fits: Sequence[TrialFits], case: Null) -> Floats:
        """Of each trial of a case, from the fits of the experiment's models. NaN where one gives none."""


class ChiSquaredTest(HypothesisTest):
    """A test whose statistic is chi-squared. With one side, it is the signed root of that.

    Attributes:
        kind: Its name among the options.
        name: What the field calls it.
        df: The degrees of freedom.
        hypothesis: What is tested, in words.
    """

    kind: str
    name: str
    hypothesis: str

    def __init__(self, question: PowerQuestion, df: int) -> None:
        if question.sides == 1 and df > 1:
            raise InputError("A one-sided test is of one parameter", "Use two sides", f"{PLACE}.sides")
        self.question = question
        self.df = df

    @abstractmethod
    def noncentrality(self, factor: float) -> float:
        """Of the chi-squared statistic, with `factor` times the study's subjects."""

    def chance(self, factor: float) -> float:
        """From the non-central distribution."""
        from scipy.stats import ncx2, norm

        noncentrality = max(self.noncentrality(factor), _LEAST_NONCENTRALITY)
        if self.question.sides == 1:
            return float(norm.sf(self.cut_off - math.sqrt(noncentrality)))
        if noncentrality < _CERTAIN_NONCENTRALITY:
            return float(ncx2.sf(self.cut_off, self.df, noncentrality))
        return 1.0

    def finding(self, chance: str) -> str:
        """With its sides and its level."""
        sides = "one-sided" if self.question.sides == 1 else "two-sided"
        return (
            f"the {sides} {self.name} test of {self.hypothesis} at level {self.question.alpha:g} has a power "
            f"of {chance}"
        )

    def fields(self) -> Mapping[str, Any]:
        """With the non-centrality at the study's own size."""
        return {
            "test": self.kind,
            "tested": self.tested,
            "null": self.question.null,
            "df": self.df,
            "alpha": self.question.alpha,
            "sides": self.question.sides,
            "noncentrality": self.noncentrality(1.0),
        }

    @property
    def cut_off(self) -> float:
        """A quantile of the central distribution."""
        return float(self._under_null().isf(self.question.alpha))

    def level_at(self, cut_off: float) -> float:
        """The tail of the central distribution."""
        return float(self._under_null().sf(cut_off))

    def _under_null(self) -> Any:
        from scipy.stats import chi2, norm

        return norm if self.question.sides == 1 else chi2(self.df)


def null_in_words(question: PowerQuestion, assumed: Mapping[str, float]) -> str:
    """The null values, with the side that a one-sided test looks to and the values taken as true."""
    text = listed([f"{name} = {value:.10g}" for name, value in question.null.items()])
    if question.sides == 1:
        name, value = next(iter(question.null.items()))
        side = "<" if assumed[name] < value else ">"
        text += f" against {name} {side} {value:.10g}"
    truth = listed([f"{name} is {assumed[name]:.4g}" for name in question.null])
    return f"{text} (when {truth})"
