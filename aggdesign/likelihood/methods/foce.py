"""`foce` and `focei`: the model linearised at each subject's own random effects."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.information.linearised import (
    DrawnSubjectsInformation,
    drawn_etas,
    linearisation_for,
)
from aggdesign.likelihood.information.linearised_over_times import LinearisedOverTimes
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
from aggdesign.likelihood.moments.stated_sd import refuse_random_sds
from aggdesign.likelihood.monte_carlo import SCRAMBLES, Precision, until_precise, with_warnings
from aggdesign.population.population import Population
from aggdesign.study import Arm
from aggdesign.study.datasets import Dataset

_PRECISION = Precision(first=256, most=8192, tolerance=0.004)
_MOST_SAMPLES_OVER_TIMES = 4096
_FEWEST_SAMPLES_IN_SCRAMBLES = 1024


class Conditional(Method):
    """First-order conditional estimation, as in NONMEM (Wang 2007; gradient by Almquist et al. 2015).

    Each subject's likelihood is approximated about the mode of their random effects. That is good where a
    subject's data determine those well, and makes this the usual method for individual data. It is poorer
    with sparse data, large variances or several modes, and cannot see a prediction that jumps.

    Its information is PopED's: the mean over subjects of that in the model linearised at each.

    Args:
        name: What the user calls it.
        interaction: Whether the residual variance follows the subject's own prediction.
    """

    needs_individuals = True
    cost = "conditional"
    refit_stand_in = "foi"
    information_options = ("samples", "seed")

    def __init__(self, name: str, interaction: bool) -> None:
        self.name = name
        self.interaction = interaction

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """Any summaries beside the individual data are fitted by `aggregate-mc`."""
        if not self.interaction:  # The typical subject's SD then serves everybody.
            refuse_random_sds(population.model)
        of_individuals = partial(ConditionalObjective, population, interaction=self.interaction)
        return with_summaries(self.name, data, of_individuals, AGGREGATE_MC, integration, population)

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """The mean over enough drawn subjects to be precise."""
        linearisation = linearisation_for(request, self.interaction)
        drawn = DrawnSubjectsInformation(linearisation, arms, request.integration.seed)
        by_arm = until_precise(drawn.from_scrambles, request.integration.samples, _PRECISION)
        return with_warnings(by_arm, drawn.warnings())

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float], stretches: Stretches = None
    ) -> InformationOverTimes:
        """The mean over a limited number of subjects, as each one's curves are held on a whole grid."""
        integration = request.integration
        linearisation = linearisation_for(request, self.interaction)
        samples = min(integration.samples or _MOST_SAMPLES_OVER_TIMES, _MOST_SAMPLES_OVER_TIMES)
        drawn_as_in_information = samples == integration.samples and samples >= _FEWEST_SAMPLES_IN_SCRAMBLES
        scrambles = SCRAMBLES if drawn_as_in_information else 1
        count = -(-samples // scrambles)
        etas = [
            drawn_etas(linearisation.omega, count, integration.seed, scramble)
            for scramble in range(scrambles)
        ]
        return LinearisedOverTimes(linearisation, arm, span, np.concatenate(etas), stretches)


FOCE = Conditional("foce", interaction=False)
FOCEI = Conditional("focei", interaction=True)
