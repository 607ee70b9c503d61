"""The criteria by which `compare` ranks designs. Each owns its direction, its label and its efficiency.

These judge a distribution of estimates. Those that `optimize` maximises are in `search.criteria`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from aggdesign.assess.simulation.empirical import bootstrap_d, case_weights, d_criterion
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.core.arrays import Floats


class RankingCriterion(ABC):
    """A positive number that sums up a design's estimates.

    Methods that take `chosen` get the places, in `outcome.all_names`, of the quantities that count.

    Attributes:
        name: In JSON and in tables.
        label: In sentences.
        higher_is_better: Its direction.
        unit: As in "percent". Empty if it has none.
    """

    name: str
    label: str
    higher_is_better: bool
    unit: str = ""

    @abstractmethod
    def parameters(self, outcomes: Sequence[Outcome]) -> tuple[str, ...]:
        """The quantities that count, which are the same for all the designs that are compared."""

    @abstractmethod
    def from_formula(self, outcome: Outcome, chosen: list[int]) -> tuple[float, float]:
        """Its value for an outcome of the large-sample formula, and the Monte Carlo error of its log.

        The parameters' errors are added as if they moved together, which errs on the wide side.
        """

    @abstractmethod
    def bootstrap(self, outcome: Outcome, chosen: list[int], resamples: int, seed: int) -> Floats:
        """Its value for an outcome of fits, followed by that of each resample of them, (1 + resamples,)."""

    def efficiency(self, values: Floats, against: Floats) -> Floats:
        """One design's values against another's, as ratios that are above 1 where it is the better."""
        ratios = values / against
        return ratios if self.higher_is_better else 1 / ratios

    def best(self, values: Mapping[str, float]) -> str:
        """The label of the best of these values; among equals, the first."""
        choose = max if self.higher_is_better else min
        return choose(values, key=values.__getitem__)

    def explanation(self, parameters: Sequence[str]) -> str:
        """A sentence on how to read its values, for the note of a table."""
        unit = f"in {self.unit}, " if self.unit else ""
        direction = "higher" if self.higher_is_better else "lower"
        return f"{self.name} is {unit}over {', '.join(parameters)}; {direction} is better."


class DCriterion(RankingCriterion):
    """det(covariance)^(-1/p) of the estimates of p parameters. Their spread counts, and not their bias."""

    name = "D"
    label = "D-criterion"
    higher_is_better = True

    def parameters(self, outcomes: Sequence[Outcome]) -> tuple[str, ...]:
        """All but those that some design leaves mostly at a bound.

        A parameter that a design cannot determine stays in, so that this design gets no criterion.
        """
        at_bound = {
            name
            for outcome in outcomes
            for name, counted, sd in zip(
                outcome.names, outcome.counted, outcome.statistics["sd"], strict=True
            )
            if not counted and np.isfinite(sd)
        }
        return tuple(name for name in outcomes[0].names if name not in at_bound)

    def from_formula(self, outcome: Outcome, chosen: list[int]) -> tuple[float, float]:
        """The error of its log is twice the mean relative error of the SDs."""
        covariance = outcome.covariance[np.ix_(chosen, chosen)]
        relative_errors = outcome.statistics["sd_mcse"][chosen] / outcome.statistics["sd"][chosen]
        return d_criterion(covariance[None])[0], float(2 * np.mean(relative_errors))

    def bootstrap(self, outcome: Outcome, chosen: list[int], resamples: int, seed: int) -> Floats:
        """The resamples are scaled to have the value as their median."""
        return bootstrap_d(outcome.estimates[:, chosen], resamples, seed)


class RelativeRmse(RankingCriterion):
    """The root of the mean squared relative error of the parameters of interest. Bias counts."""

    name = "rmse"
    label = "relative RMSE"
    higher_is_better = False
    unit = "percent"

    def parameters(self, outcomes: Sequence[Outcome]) -> tuple[str, ...]:
        """Those that the first design's `[optimize]` names, derived ones too, or else the typical values.

        One whose reference value is 0 has no relative error, and is left out.
        """
        first = outcomes[0]
        named = [name for name in first.study.optimize.parameters or () if name in first.all_names]
        typical = [name for name in first.names if name in first.study.model.parameters]
        return tuple(name for name in named or typical or first.names if first.reference.values[name] != 0)

    def from_formula(self, outcome: Outcome, chosen: list[int]) -> tuple[float, float]:
        """The error is by the delta method."""
        rmses = outcome.statistic("relative_rmse")[chosen]
        errors = outcome.statistic("relative_rmse_mcse")[chosen]
        value = np.sqrt(np.mean(rmses**2))
        return value, np.mean(rmses * errors) / value**2

    def bootstrap(self, outcome: Outcome, chosen: list[int], resamples: int, seed: int) -> Floats:
        """Fits that are left out carry no weight."""
        relative_errors = np.hstack([part.relative_errors for part in outcome.parts()])
        squares = (relative_errors[:, chosen] ** 2).mean(axis=1)
        terms = np.column_stack([np.nan_to_num(squares), np.isfinite(squares)])
        sums = np.concatenate([weights @ terms for weights in case_weights(len(terms), resamples, seed)])
        totals, counts = sums.T
        return np.sqrt(totals / np.where(counts > 0, counts, np.nan))


_D = DCriterion()
_RMSE = RelativeRmse()
RANKING_CRITERIA = {criterion.name: criterion for criterion in (_D, _RMSE)}
"""Every comparison reports each of these, in this order."""


def deciding_criterion(has_generator: bool) -> RankingCriterion:
    """The one that names the best design. Under a generator, D would reward precisely wrong estimates."""
    return _RMSE if has_generator else _D
