"""`laplace`: each subject's likelihood from the height and the true curvature of its peak."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.importance.objective import ImportanceObjective
from aggdesign.likelihood.integration_error import IntegrationError, generalised_inverse, positive_diagonal
from aggdesign.likelihood.joint import with_summaries
from aggdesign.likelihood.method import (
    Information,
    InformationOverTimes,
    InformationRequest,
    Integration,
    Objective,
    Stretches,
)
from aggdesign.likelihood.methods.aggregate_mc import AGGREGATE_MC
from aggdesign.likelihood.methods.exact import Exact
from aggdesign.likelihood.methods.foce import FOCEI
from aggdesign.likelihood.monte_carlo import with_warnings
from aggdesign.likelihood.quadrature.objective import QuadratureObjective
from aggdesign.likelihood.quadrature.rules import MOST_QUADRATURE_EFFECTS
from aggdesign.population.population import Population
from aggdesign.study import Arm, Output
from aggdesign.study.datasets import Dataset

_MOST_EFFECTS_BY_NODES = 2  # With more, importance sampling is the quicker check.
_NOTABLE_GAP = 1.0  # in the objective
_NO_GAP = 0.01  # Under separation both objectives are flat, and a shift means nothing.
_NOTABLE_SHIFT = 0.25  # of an estimate, in its standard errors
_INFORMATION_OF_EXACT = WarningText(
    WarningKind.APPROXIMATION,
    "laplace has no information of its own for this model. This is that of exact, which describes a fit by "
    "quadrature or saem.",
)


class LaplaceObjective(ConditionalObjective):
    """A conditional objective that warns where the true likelihood is far from it."""

    def check(self, theta: Floats) -> Warnings:
        """Without the comparison, which says little at starting values."""
        return *self.check_data(theta), *super().caveats(theta)

    def caveats(self, theta: Floats) -> Warnings:
        """Those about modes, and one if the true objective differs in its value or in its minimum."""
        return *super().caveats(theta), *self._disagreement(theta)

    def _disagreement(self, theta: Floats) -> Warnings:
        own = self(theta)
        effects = self.population.effects
        if not (effects and math.isfinite(own.ofv)):
            return ()
        by_nodes = effects <= _MOST_EFFECTS_BY_NODES
        checker = "quadrature" if by_nodes else "importance sampling"
        kind = QuadratureObjective if by_nodes else ImportanceObjective
        reference = kind(self.population, self.observations.parts, Integration())
        true = reference(theta)
        if not math.isfinite(true.ofv):
            text = (
                f"laplace could not be checked, as the objective by {checker} is not finite at these values."
            )
            return (WarningText(WarningKind.APPROXIMATION, text),)

        gap = true.ofv - own.ofv
        inverse = generalised_inverse(true.curvature)
        shifts = np.abs(inverse @ (true.gradient - own.gradient)) / np.sqrt(2 * positive_diagonal(inverse))
        shift = float(shifts.max(initial=0))
        if abs(gap) < _NO_GAP or (abs(gap) < _NOTABLE_GAP and shift < _NOTABLE_SHIFT):
            return ()
        error = reference.integration_error(theta) or IntegrationError(0, 0.0, 0.0)
        has_moved = shift > _NOTABLE_SHIFT + error.estimates
        if abs(gap) < _NOTABLE_GAP + error.ofv and not has_moved:
            return ()
        text = (
            f"The Laplace approximation is poor here, and {checker} disagrees: at these values its objective "
            f"is {abs(gap):.2f} {'higher' if gap > 0 else 'lower'}"
        )
        moved = [self.population.names[int(shifts.argmax())]] if has_moved else []
        if moved:
            text += f", and it would move {moved[0]} by about {shift:.2g} SE"
        text += f". Use --method {'quadrature' if effects <= MOST_QUADRATURE_EFFECTS else 'saem'}."
        return (WarningText(WarningKind.APPROXIMATION, text, moved),)


class Laplace(Exact):
    """NONMEM's LAPLACIAN with interaction (Wang 2007), for outputs of every kind.

    It is quadrature with one node. That is good where each subject's data say much, as counts do, and poor
    for a few responses with a large variance. So a fit is checked against the true likelihood.

    Its information is that of `focei` for a classical model, and otherwise that of `exact`.
    """

    cost = "conditional"
    information_stand_in = None
    objective_options = ()

    def serves(self, output: Output) -> bool:
        """It needs only a density."""
        return True

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """Any summaries beside the individual data are fitted by `aggregate-mc`."""
        of_individuals = partial(LaplaceObjective, population, true_hessian=True)
        return with_summaries(self.name, data, of_individuals, AGGREGATE_MC, integration, population)

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """That of `exact` comes with a warning, as the estimates of `laplace` may be less precise."""
        if request.population.model.is_classical:
            return FOCEI.information(request, arms)
        by_arm = super().information(request, arms)
        if not request.population.effects:  # Nothing is approximated.
            return by_arm
        return with_warnings(
            by_arm, [(*information.warnings, _INFORMATION_OF_EXACT) for information in by_arm]
        )

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float], stretches: Stretches = None
    ) -> InformationOverTimes:
        """From the same method as `information`."""
        if request.population.model.is_classical:
            return FOCEI.information_over_times(request, arm, span, stretches)
        return super().information_over_times(request, arm, span, stretches)


LAPLACE = Laplace("laplace")
