"""`exact`, also called `saem`: the true likelihood of individual data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from aggdesign.likelihood.exact.reported import reported_information
from aggdesign.likelihood.exact.searched import SearchedInformation
from aggdesign.likelihood.importance.information import information_from_scores
from aggdesign.likelihood.importance.objective import ImportanceObjective
from aggdesign.likelihood.joint import with_summaries
from aggdesign.likelihood.method import (
    Cost,
    Information,
    InformationOverTimes,
    InformationRequest,
    Integration,
    Method,
    Objective,
    Stretches,
)
from aggdesign.likelihood.methods.aggregate_mc import AGGREGATE_MC
from aggdesign.likelihood.methods.first_order import FO
from aggdesign.likelihood.monte_carlo import Precision, until_precise, with_warnings
from aggdesign.observation.model import observation_model
from aggdesign.population.population import Population
from aggdesign.population.strata import Strata
from aggdesign.study import Arm, Model, Output
from aggdesign.study.datasets import Dataset

_TOLERANCE = 0.012
# Simulated subjects in each scramble:
_FIRST_IN_AN_ARM = 512
_FEWEST_IN_A_STRATUM = 64
_FEWEST_IN_A_TEAM = 16  # in each of the strata that have different subjects
_MOST_IN_A_STRATUM = 2048


class Exact(Method):
    """Maximum likelihood with no linearisation, so that its only error is Monte Carlo error.

    SAEM (Kuhn and Lavielle 2005) comes near to the estimates, and a gradient search on an importance-sampling
    objective finishes the fit. It is the slowest method, and the one for sparse data, large variances, and
    subjects with several modes.

    Its information is the covariance of simulated subjects' scores (Riviere, Ueckert and Mentré 2016). For a
    classical model that suits the check of a final design. For any other, `likelihood.exact` makes it quick
    enough to search on.

    Args:
        name: What the user calls it.
    """

    needs_individuals = True
    cost: Cost = "importance-sampling"
    refit_stand_in = "foi"
    information_stand_in: str | None = FO.name
    objective_options: tuple[str, ...] = ("samples", "seed")
    information_options = ("samples", "seed")

    def __init__(self, name: str) -> None:
        self.name = name

    def serves(self, output: Output) -> bool:
        """It takes every kind."""
        return True

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """`samples` are the draws for each subject. Any summaries get `aggregate-mc` with its own number."""
        of_individuals = partial(ImportanceObjective, population, integration=integration)
        for_summaries = replace(integration, samples=None)
        return with_summaries(self.name, data, of_individuals, AGGREGATE_MC, for_summaries, population)

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """To the precision that the request's effort asks for. A classical model is always precise."""
        if not _is_integrated(request.population.model):
            return self._from_scores(request, arms)
        if request.integration.effort == "report":
            return reported_information(request, arms)
        return [Information(SearchedInformation(request, arm).of_arm()) for arm in arms]

    def _from_scores(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """From enough simulated subjects to be precise. The warnings are those of the typical subject."""
        observation_model(request.population, request.theta)  # It refuses by name what cannot be combined.
        design = Strata(request.population, arms)
        first_order = FO.information(request._replace(fim="block"), arms)
        has_teams = len(design.teams) < len(design.arms)
        fewest = _FEWEST_IN_A_TEAM if has_teams else _FEWEST_IN_A_STRATUM
        first = max(fewest, _FIRST_IN_AN_ARM * len(arms) // len(design.arms))
        precision = Precision(first, _MOST_IN_A_STRATUM, _TOLERANCE)
        from_scrambles = partial(information_from_scores, request, design)
        by_arm = until_precise(from_scrambles, request.integration.samples, precision)
        return with_warnings(by_arm, [information.warnings for information in first_order])

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float], stretches: Stretches = None
    ) -> InformationOverTimes:
        """Its own. For a classical model, the block matrix of `fo` stands in."""
        if not _is_integrated(request.population.model):
            return FO.information_over_times(request._replace(fim="block"), arm, span, stretches)
        return SearchedInformation(request, arm)

    def stand_in_for(self, model: Model) -> str | None:
        """`fo`, for a classical model or correlated errors."""
        return None if _is_integrated(model) else self.information_stand_in

    def seconds_a_schedule(self, request: InformationRequest, arm: Arm) -> float:
        """By the outcomes and the nodes that the arm's own schedule has."""
        return (
            SearchedInformation(request, arm).plan.seconds
            if _is_integrated(request.population.model)
            else 0.0
        )

    def is_approximate(self, request: InformationRequest, arm: Arm) -> bool:
        """So it is in a search, where the outcomes are too many to list."""
        return _is_integrated(request.population.model) and SearchedInformation(request, arm).is_approximate


def _is_integrated(model: Model) -> bool:
    """Whether `likelihood.exact` serves. It needs independent errors."""
    return not (model.is_classical or any(output.autocorrelation for output in model.outputs.values()))


EXACT = Exact("exact")
SAEM = Exact("saem")
