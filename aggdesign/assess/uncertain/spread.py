"""The spread of a design's RMSE over drawn generators, and how designs compare on the same draws."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aggdesign.assess.schedule import arm_fields, times_of
from aggdesign.assess.uncertain.classical import has_classical_data
from aggdesign.core.arrays import Floats
from aggdesign.core.results import Table
from aggdesign.estimate.wording import listed
from aggdesign.study import Study

_CLEAR = 2.0
"""A gain of so many standard errors is beyond Monte Carlo error."""


class Spread(NamedTuple):
    """Quantiles of the relative RMSE in percent. One that falls among draws without a fit is infinite.

    Attributes:
        median: Half of the drawn generators give less.
        low: A tenth give less.
        high: A tenth give more.
        median_mcse: The Monte Carlo standard error of the median.
        failed: How many draws have no usable fit. They count as the worst.
    """

    median: float
    low: float
    high: float
    median_mcse: float
    failed: int

    @classmethod
    def of(cls, rmses: Floats) -> "Spread":
        """From each draw's, (draws,), which is infinite where the fit failed.

        The share of draws below the true median is binomial, which gives the error of the median.
        """
        reach = min(1 / math.sqrt(len(rmses)), 0.5)  # two standard errors of that share
        shares = (0.5, 0.1, 0.9, 0.5 - reach, 0.5 + reach)
        median, low, high, below, above = (_quantile(rmses, share) for share in shares)
        error = (above - below) / 4 if math.isfinite(above) else math.inf
        return cls(median, low, high, error, int(np.isinf(rmses).sum()))


def _quantile(values: Floats, share: float) -> float:
    if math.isinf(np.quantile(values, share, method="higher")):
        return math.inf
    return float(np.quantile(np.minimum(values, values[np.isfinite(values)].max()), share))


class Gain(NamedTuple):
    """One design's mean log efficiency against another's, from their differences on the same draws.

    Attributes:
        mean: Above 0 where it is the better.
        mcse: Its Monte Carlo standard error, as if the draws were independent. Quasi-random ones do better.
    """

    mean: float
    mcse: float

    @classmethod
    def of(cls, scores: Floats, against: Floats) -> "Gain":
        """From the two designs' finite scores, (draws,)."""
        differences = scores - against
        return cls(float(differences.mean()), float(differences.std(ddof=1)) / math.sqrt(len(differences)))

    @property
    def is_clear(self) -> bool:
        """Whether the design is the better beyond Monte Carlo error."""
        return self.mean > _CLEAR * self.mcse

    @property
    def efficiencies(self) -> tuple[float, float, float]:
        """The geometric mean of the efficiency, and the ends of its 95% interval."""
        reach = _CLEAR * self.mcse
        return math.exp(self.mean), math.exp(self.mean - reach), math.exp(self.mean + reach)


class JudgedDesign(NamedTuple):
    """One design on the drawn generators.

    Attributes:
        label: Its name in tables.
        study: The study with this design.
        spread: Of its relative RMSE.
        gain: Against the first design, by the criterion of the search.
    """

    label: str
    study: Study
    spread: Spread
    gain: Gain

    def fields(self) -> dict[str, Any]:
        """Its entry under `designs` in the JSON key `uncertain`."""
        efficiency, *interval = self.gain.efficiencies
        return {
            "label": self.label,
            "arms": arm_fields(self.study),
            **self.spread._asdict(),
            "efficiency": efficiency,
            "efficiency_interval": interval,
        }


@dataclass(frozen=True)
class Uncertain:
    """What a design will deliver over the draws of `[generator.uncertainty]`, none of which a search saw.

    Attributes:
        designs: Any that it is set beside, and last the design itself.
        draws: How many generators were drawn.
        method: The name of the method that fitted each one's expected data.
        quantities: Those that the RMSE is over.
        criterion: The name of the criterion that the gains are by.
        includes_bias: Whether that is the mean squared error.
        keeps_start: Whether a search found nothing clearly better than its starting design.
    """

    designs: tuple[JudgedDesign, ...]
    draws: int
    method: str
    quantities: tuple[str, ...]
    criterion: str
    includes_bias: bool
    keeps_start: bool = False

    @property
    def spread(self) -> Spread:
        """That of the design itself."""
        return self.designs[-1].spread

    @property
    def is_better(self) -> bool:
        """Whether the design is better than the first beyond Monte Carlo error."""
        return not self.keeps_start and self.designs[-1].gain.is_clear

    def only(self, label: str) -> "Uncertain":
        """The figures of one of the designs alone."""
        designs = tuple(design for design in self.designs if design.label == label)
        return replace(self, designs=designs, keeps_start=False)

    def fields(self) -> Mapping[str, Any]:
        """The JSON key `uncertain`."""
        fields = {
            **self.spread._asdict(),
            "draws": self.draws,
            "method": self.method,
            "quantities": self.quantities,
        }
        if len(self.designs) > 1:
            fields["is_better"] = self.is_better
            fields["designs"] = [design.fields() for design in self.designs]
        return fields

    def findings(self) -> list[str]:
        """The spread, and how the design compares with the first."""
        sentences = [self._of_spread()]
        if self.spread.failed:
            sentences.append(
                f"For {self.spread.failed} of them the fit fails or leaves a parameter undetermined, which "
                "counts as the worst outcome."
            )
        if len(self.designs) > 1:
            sentences.append(self._of_comparison())
        return sentences

    def _of_spread(self) -> str:
        median, low, high, error, _ = self.spread
        unseen = " that the search did not see" if len(self.designs) > 1 else ""
        over = f"Over {self.draws} drawn generators{unseen}"
        if math.isinf(median):
            return f"{over}, the design cannot be relied on to estimate {listed(self.quantities)}."
        monte_carlo = f" (Monte Carlo error {error:.2g})" if math.isfinite(error) else ""
        reach = f"8 in 10 lie between {low:.3g}% and {high:.3g}%"
        if math.isinf(high):
            reach = f"1 in 10 lie below {low:.3g}%"
        return (
            f"{over}, the relative RMSE of {listed(self.quantities)} has a median of {median:.3g}%"
            f"{monte_carlo}; {reach}."
        )

    def _of_comparison(self) -> str:
        first = self.designs[0]
        if self.keeps_start:
            return "No design is better than the starting one beyond Monte Carlo error, so that one is kept."
        efficiency, low, high = self.designs[-1].gain.efficiencies
        ratio = f"{efficiency:.2f} times as efficient (95% interval {low:.2f} to {high:.2f})"
        if self.includes_bias:
            ratio += ", which is a ratio of mean squared errors and not of subjects"
        figures = (
            f"The {first.label} design {_median_in_words(first.spread.median)}. By criterion "
            f"{self.criterion} on the same draws, this one is {ratio}."
        )
        if self.is_better:
            return figures
        if high < 1:
            return f"{figures} So it is worse than the {first.label} design."
        return f"{figures} So it is no better than the {first.label} design beyond Monte Carlo error."

    def tables(self) -> Sequence[Table]:
        """The table "uncertain", with a row for each design."""
        is_comparison = len(self.designs) > 1
        rows = []
        for label, study, spread, gain in self.designs:
            schedules = [times_of(times) for arm in study.arms for times in arm.sample_times.values()]
            figures = [figure if math.isfinite(figure) else None for figure in spread]
            efficiency = gain.efficiencies[:1] if is_comparison else ()
            rows.append((label, " | ".join(schedules), *figures, *efficiency))
        columns = ("design", "times", *Spread._fields, *(("efficiency",) if is_comparison else ()))
        note = (
            f"low and high: the 10% and 90% points. Each generator's expected data are fitted by "
            f"{self.method}, against its own reference, and the variances are large-sample ones. failed: "
            "those without a usable fit, which count as the worst."
        )
        title = f"Relative RMSE in percent, over {self.draws} drawn generators"
        return [Table("uncertain", title, columns, rows, note)]


def _median_in_words(rmse: float) -> str:
    return f"has a median of {rmse:.3g}%" if math.isfinite(rmse) else "fails for most of them"


def exactness_sentence(study: Study, uncertain: object) -> str:
    """What a conclusion must say after figures that take the generator as true. "" without a generator.

    Args:
        study: That of the result.
        uncertain: The result's figures over drawn generators, or None if it has none.
    """
    generator = study.generator
    if generator is None:
        return ""
    if uncertain is not None:
        return "All but the figures over drawn generators hold only if the generator is exact."
    if generator.uncertainty:
        return "These figures hold only if the generator is exact: they leave out [generator.uncertainty]."
    if generator.profiles or not has_classical_data(study):
        return "These figures hold only if the generator is exact."
    return "These figures hold only if the generator is exact; [generator.uncertainty] allows for its errors."
