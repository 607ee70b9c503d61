"""`laplace`: each subject's likelihood from the height and the true curvature of its peak."""

from collections.abc import Sequence
from functools import partial

from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.joint import with_summaries
from aggdesign.likelihood.method import (
    Information,
    InformationOverTimes,
    InformationRequest,
    Integration,
    Method,
    Objective,
    Stretches,
)
from aggdesign.likelihood.methods.aggregate_mc import AGGREGATE_MC
from aggdesign.likelihood.methods.exact import EXACT
from aggdesign.likelihood.methods.foce import FOCEI
from aggdesign.population.population import Population
from aggdesign.study import Arm, Model, Output
from aggdesign.study.datasets import Dataset


class Laplace(Method):
    """NONMEM's LAPLACIAN with interaction, for outputs of every kind."""

    name = "laplace"
    needs_individuals = True
    cost = "conditional"
    refit_stand_in = "foi"
    information_options = ("samples", "seed")

    def serves(self, output: Output) -> bool:
        """It needs only a density."""
        return True

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """Any summaries beside the individual data are fitted by `aggregate-mc`."""
        of_individuals = partial(ConditionalObjective, population, true_hessian=True)
        return with_summaries(self.name, data, of_individuals, AGGREGATE_MC, integration)

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """That of `focei` for a classical model, and otherwise that of `exact`."""
        return _informing(request.population.model).information(request, arms)

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float], stretches: Stretches = None
    ) -> InformationOverTimes:
        """From the same method as `information`."""
        return _informing(request.population.model).information_over_times(request, arm, span, stretches)


def _informing(model: Model) -> Method:
    return FOCEI if model.is_classical else EXACT


LAPLACE = Laplace()
