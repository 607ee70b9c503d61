"""`fo` and `foi`: the model linearised at the typical subject."""

from collections.abc import Sequence

from aggdesign.likelihood.information.linearised import at_typical, can_be_linearised, linearisation_for
from aggdesign.likelihood.information.linearised_over_times import LinearisedOverTimes
from aggdesign.likelihood.method import (
    Information,
    InformationOverTimes,
    InformationRequest,
    Integration,
    Method,
    Objective,
    Stretches,
)
from aggdesign.likelihood.moments.first_order import FirstOrderRule
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.likelihood.moments.stated_sd import refuse_random_sds
from aggdesign.likelihood.moments.summaries import is_censored, summarise_trial
from aggdesign.population.population import Population
from aggdesign.study import Arm, Model, Output
from aggdesign.study.datasets import Dataset, IndividualData


class FirstOrder(Method):
    """The first-order approximation: NONMEM's FO, and the usual information of PopED and PFIM.

    The predictions are taken as linear in the random effects about 0, which makes a subject's observations
    normal. Their likelihood then needs only means and covariances, so individual data and their summaries
    give the same answer (Välitalo 2021).

    It is by far the quickest method, and good where the variability between subjects is small or the model
    is nearly linear in it. Elsewhere its estimates are biased, however many subjects there are.

    Args:
        name: What the user calls it.
        interaction: Whether the residual variance is averaged over the linearised random effects.
    """

    is_first_order = True
    cost = "first-order"

    def __init__(self, name: str, interaction: bool) -> None:
        self.name = name
        self.interaction = interaction

    def serves(self, output: Output) -> bool:
        """It takes normal errors. Two moments say nothing of the tails of any other."""
        return can_be_linearised(output)

    def check(self, model: Model) -> None:
        """It also refuses a random effect that bears only on an `sd`."""
        super().check(model)
        refuse_random_sds(model)

    def data_from(self, model: Model, trial: IndividualData) -> list[Dataset]:
        """The whole trial, unless its subjects with censored values must be set apart."""
        return [summarise_trial(model, trial) if is_censored(trial) else trial]

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """The normal likelihood of the linearised means and covariances."""
        if population.has_arguments:
            self.check(population.model)
        return MomentObjective(FirstOrderRule(population, self.interaction), data, self.name)

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """That of the linearised model, which has no Monte Carlo error."""
        return at_typical(linearisation_for(request, self.interaction), arms)

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float], stretches: Stretches = None
    ) -> InformationOverTimes:
        """From the typical subject's curves on a grid."""
        return LinearisedOverTimes(
            linearisation_for(request, self.interaction), arm, span, stretches=stretches
        )


FO = FirstOrder("fo", interaction=False)
FOI = FirstOrder("foi", interaction=True)
